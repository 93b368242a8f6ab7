"""The adaptive variational low-rank solver (LR-TDVP) for the Lindblad equation.

The method is that of L. Gravina and V. Savona, arXiv:2312.13676. The interface is QuTiP's.
Only the names below are public.
"""

from . import ensemble, models
from .files.storage import load, save
from .interface.checks import AccuracyWarning
from .interface.correlations import (
    correlation_2op_1t,
    correlation_2op_2t,
    correlation_3op_1t,
    spectrum,
)
from .interface.modes import slow_modes
from .interface.solver import MESolver, mesolve
from .interface.steady import steadystate
from .objects.states import entropy, factors, overlap, state

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "MESolver",
    "correlation_2op_1t",
    "correlation_2op_2t",
    "correlation_3op_1t",
    "ensemble",
    "entropy",
    "factors",
    "load",
    "mesolve",
    "models",
    "overlap",
    "save",
    "slow_modes",
    "spectrum",
    "state",
    "steadystate",
]
