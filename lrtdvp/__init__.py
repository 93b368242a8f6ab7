"""The adaptive variational low-rank solver (LR-TDVP) for the Lindblad equation.

The method is that of L. Gravina and V. Savona, arXiv:2312.13676. The interface is QuTiP's.
Only the names below are public.
"""

from . import ensemble, models
from .files.storage import load, save
from .interface.channel import channel
from .interface.checks import AccuracyWarning
from .interface.correlations import (
    coherence_function_g1,
    coherence_function_g2,
    correlation_2op_1t,
    correlation_2op_2t,
    correlation_3op_1t,
    correlation_3op_2t,
    spectrum,
)
from .interface.modes import slow_modes
from .interface.solver import MESolver, mesolve
from .interface.steady import steadystate
from .objects.distances import fidelity, tracedist
from .objects.states import entropy, factors, overlap, state

__version__ = "0.4.0"

__all__ = [
    "AccuracyWarning",
    "MESolver",
    "channel",
    "coherence_function_g1",
    "coherence_function_g2",
    "correlation_2op_1t",
    "correlation_2op_2t",
    "correlation_3op_1t",
    "correlation_3op_2t",
    "ensemble",
    "entropy",
    "factors",
    "fidelity",
    "load",
    "mesolve",
    "models",
    "overlap",
    "save",
    "slow_modes",
    "spectrum",
    "state",
    "steadystate",
    "tracedist",
]
