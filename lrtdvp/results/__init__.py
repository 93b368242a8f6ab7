"""What the solvers return: states as QuTiP objects, their algebra, and their errors."""

from .data import EXACT, LowRank, Siblings, multiplied
from .measures import hermitian
from .result import Result, attach, warn
from .sensitivity import (
    NEGLIGIBLE,
    SPOILT,
    Leak,
    Sensitivity,
    eigenvalue_range,
    has_one_sign,
    unit_of,
)
from .state import State, added, compressed, settled
