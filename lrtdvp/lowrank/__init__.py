"""LR-TDVP itself: the flow, the steppers that are particular to it, and the rank rules."""

from .accuracy import FINEST, allowed_loss, cut, own_share
from .exponential import find_stiff_part
from .flow import LIGHTEST
from .leakage import SAMPLE, destination, extended, jumped_on, leading, outflows, padded
from .moving import MovingBasis
from .rank import CONTROLS
