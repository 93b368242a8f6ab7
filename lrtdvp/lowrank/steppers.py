"""Which method takes the steps of the flow. A plain rule picks it from the operators' norms."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import norm
from ..problem import Generator, Operators
from ..stepping import EIGHTH_ORDER, FIFTH_ORDER
from .exponential import Krogstad
from .flow import FactorFlow
from .splitting import Splitting
from .stiff_part import StiffPart, find_stiff_part

#: The exponential method is used if its steps have to resolve less than this share of K.
_STIFF = 0.4
#: Steps that turn the fastest phase by less are limited by accuracy, and gain from a high order.
_ACCURATE = 1.5


@dataclass
class Steppers:
    """The methods for one equation. `asked` is the user's choice."""

    generator: Generator
    asked: str
    constant: Generator  # The same, or for operator-valued functions its first value.
    radius = 0.0  # Of the constant K, counted from the state's energy.

    @cached_property
    def _stiff(self) -> StiffPart:
        return find_stiff_part(self.constant)

    def choose(self, now: Operators, t: float, flow: FactorFlow, h: float) -> Any:
        """Return the method for the start of a flow, at time t.

        h is the length at which the steps have settled, or infinite while the rank is changing.
        """
        drifted = now.drift(flow.m).flat()
        mean = np.vdot(flow.start, drifted)
        if self.asked == "split" and self.constant is self.generator:
            return Splitting(self.generator, flow, -mean.imag)
        self.radius = self.radius or StiffPart(self.constant, 1j * mean.imag).remainder
        drive = abs(self.constant.equation.signal([t])).sum()
        if self.asked != "exponential":
            if self.radius + drive < _ACCURATE / h:
                return EIGHTH_ORDER
            # No step can be long beside the drive, or beside the frequencies within the state.
            resolved = drive + 2 * norm(drifted - mean * flow.start)
            if self.asked != "auto" or self._stiff.remainder + resolved >= _STIFF * self.radius:
                return FIFTH_ORDER
        return Krogstad(self._stiff, flow.m, -mean.imag)
