"""Which method takes the steps of the flow. A plain rule picks it from the operators' norms."""

from functools import cached_property

import numpy as np

from ..backend import column_weights
from ..problem.generator import Generator, Operators
from ..stepping.runge_kutta import EIGHTH_ORDER, FIFTH_ORDER, Method
from . import splitting, stiff_part
from .exponential import Krogstad
from .flow import FactorFlow, PrintedFlow, shaped
from .stiff_part import StiffPart

#: The exponential method is used if its steps have to resolve less than this share of K.
_STIFF = 0.4
#: Steps that turn the fastest phase by less are limited by accuracy, and gain from a high order.
_ACCURATE = 1.5


class Steppers:
    """The methods for one equation. `asked` is the user's choice, and `dims` are the subsystems."""

    def __init__(self, generator: Generator, asked: str, dims: list[int]):
        self.generator, self.asked, self.dims = generator, asked, dims
        self.radius: float | None = None  # Of the constant K, counted from the state's energy.

    @cached_property
    def _stiff(self) -> tuple[StiffPart, float]:
        return stiff_part.find(self.generator.equation.K, self.dims, self.generator.basis)

    @cached_property
    def _halves(self) -> tuple[Generator, Generator]:
        return splitting.parts(self.generator)

    def choose(
        self, now: Operators, t: float, flow: FactorFlow, y: np.ndarray, h: float
    ) -> tuple[str, Method]:
        """Return the name of a method and the method, for the factor y of unit trace at time t.

        h is the length at which the steps have settled, or infinite while the rank is changing.
        """
        equation = self.generator.equation
        if isinstance(flow, PrintedFlow) or (self.asked == "split" and equation.drive.functions):
            return "explicit", FIFTH_ORDER
        m = shaped(y, flow.shapes)
        drifted = now.drift(m)
        mean = complex(sum(np.vdot(m[block], drifted[block]) for block in m))
        if self.asked == "split":
            return "split", splitting.Splitting(*self._halves, flow, -mean.imag)
        if self.radius is None:
            shift = StiffPart(np.full(equation.size, 1j * mean.imag))
            self.radius = shift.remainder(equation.K)
        # No step can be long beside the drive, or beside the frequencies within the state itself.
        square = sum(column_weights(x).sum() for x in drifted.values())
        drive = abs(equation.signal(np.array([t]))).sum()
        resolved = drive + 2 * abs(square - abs(mean) ** 2) ** 0.5
        if self.asked != "exponential" and h * (self.radius + drive) < _ACCURATE:
            return "explicit", EIGHTH_ORDER
        if self.asked != "explicit":
            part, remainder = self._stiff
            if remainder + resolved < _STIFF * self.radius or self.asked == "exponential":
                return "exponential", Krogstad(part, flow, -mean.imag)
        return "explicit", FIFTH_ORDER
