"""Adaptive time steps, and the error budget that they and the truncation share."""

from .budget import (
    FINEST,
    LEAST_ERROR,
    STEPPING_SHARE,
    TRUNCATION_SHARE,
    Budget,
    allowed_loss,
    cut,
    own_share,
)
from .integrator import EIGHTH_ORDER, FIFTH_ORDER, Integrator, Slope, Step
from .schedule import NODES, TO_SERIES, Schedule, between, margin
