"""The paper's models, as plain QuTiP objects. Each docstring gives its equations."""

from .bosons import cat_gate, cavities
from .model import Model
from .spins import ising, xyz

__all__ = ["Model", "cat_gate", "cavities", "ising", "xyz"]
