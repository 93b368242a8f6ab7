"""The linear equation for every entry that the state can reach, with no truncation."""

from .exponential import EPSILON, krylov_step
from .liouvillian import Assembled, Packed, Packing
from .whole import Whole, packed
