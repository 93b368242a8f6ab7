"""LR-TDVP itself: the flow, its steppers and the rank rules."""

from .exponential import find_stiff_part
from .flow import LIGHTEST
from .leakage import SAMPLE, destination, extended, jumped_on, leading, outflows, padded
from .moving import MovingBasis
from .rank import CONTROLS
