"""The adaptive variational low-rank solver (LR-TDVP) for the Lindblad equation.

The method is that of L. Gravina and V. Savona, arXiv:2312.13676. The interface is QuTiP's.
Only the names in `__all__` are public.
"""

from . import ensemble, models, old_pickles  # noqa: F401
from .results.measures import entropy, factors, fidelity, overlap, state, tracedist
from .results.result import AccuracyWarning
from .solvers.channel import channel
from .solvers.correlations import (
    coherence_function_g1,
    coherence_function_g2,
    correlation_2op_1t,
    correlation_2op_2t,
    correlation_3op_1t,
    correlation_3op_2t,
    spectrum,
)
from .solvers.mesolve import MESolver, mesolve
from .solvers.slow_modes import slow_modes
from .solvers.steady import steadystate
from .storage import load, save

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
