"""The solver in its compact form. It is not installed, and is to take the place of `lrtdvp/`.

CONTRIBUTING.md says what it has so far. Only the names below are public.
"""

from .results.files import load, save
from .results.measures import entropy, factors, fidelity, overlap, state, tracedist
from .results.warning import AccuracyWarning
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
    "entropy",
    "factors",
    "fidelity",
    "load",
    "mesolve",
    "overlap",
    "save",
    "slow_modes",
    "spectrum",
    "state",
    "steadystate",
    "tracedist",
]
