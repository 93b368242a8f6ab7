"""The adaptive variational low-rank solver (LR-TDVP) for the Lindblad equation.

The method is that of L. Gravina and V. Savona, arXiv:2312.13676. The interface is QuTiP's.
Only the names below are public.
"""

from . import ensemble, models
from .solver import AccuracyWarning, MESolver, mesolve
from .states import entropy, factors, overlap, state
from .steady import steadystate
from .storage import load, save

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "MESolver",
    "ensemble",
    "entropy",
    "factors",
    "load",
    "mesolve",
    "models",
    "overlap",
    "save",
    "state",
    "steadystate",
]
