"""The adaptive variational low-rank solver (LR-TDVP) for the Lindblad equation.

The method is that of L. Gravina and V. Savona, arXiv:2312.13676. The interface is QuTiP's.
Only the names below are public.
"""

from . import ensemble, models
from .files.storage import load, save
from .interface.checks import AccuracyWarning
from .interface.solver import MESolver, mesolve
from .interface.steady import steadystate
from .objects.states import entropy, factors, overlap, state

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
