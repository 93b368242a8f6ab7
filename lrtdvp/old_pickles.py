"""The names by which the pickles of releases 0.1 to 0.3 call for our classes.

This module stands in for each of the modules that they name.
"""

import sys
from typing import Any

from qutip import QobjEvo

from .results import Result, State, added  # noqa: F401
from .solvers.slow_modes import SlowModes  # noqa: F401
from .storage import unpickle


class Factors:
    """Takes the attributes of a pickled object, whatever its class was."""

    def __init__(self, *_: Any): ...


Basis = Grid = Layout = Orbits = Factors


def LowRank(old: Any) -> Any:
    """Return today's data, from the arrays that the file format holds too."""
    basis = old.layout.basis
    return unpickle(1, "factors", vars(basis) | vars(basis.orbits) | vars(old.layout) | vars(old))


OscillatingMode = State


def LowRankPair(real: Any, imag: Any) -> Any:
    """Return the data of a mode that oscillates."""
    return added(real, imag.scaled(1j))


#: The e_ops of release 0.1 call this for an operator that depends on time.
_expect_at = QobjEvo.expect

_PATHS = """
    result states objects objects.modes core core.basis core.factors core.kernels
    core.kernels.tables
"""
for _path in _PATHS.split():
    sys.modules[f"lrtdvp.{_path}"] = sys.modules[__name__]
