"""Adaptive time steps, and the error budget that they and the truncation share."""

from .budget import STEPPING_SHARE, TRUNCATION_SHARE, Budget
from .integrator import Integrator, StepError
from .runge_kutta import EIGHTH_ORDER, FIFTH_ORDER, Slope, Step
from .schedule import Schedule, between, margin
