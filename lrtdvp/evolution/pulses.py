"""Keep steps from passing over what time-dependent operators do between the stages."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from ..kernels.arrays import Complex, Real, noise
from ..space.generator import Generator, drift_entries

_NODES = (1 - np.cos(np.pi * (np.arange(11) + 0.5) / 11)) / 2
_LAGRANGE = BarycentricInterpolator(_NODES, np.eye(len(_NODES)))


class Schedule:
    """Looks at the operators at every output time, and wherever a coefficient is tabulated.

    A step's error estimate knows only the times that the step samples. From a dark state it is
    zero, and steps would soon be longer than any pulse.
    """

    def __init__(self, generator: Generator, times: Real) -> None:
        self.generator, equation = generator, generator.equation
        self.points = np.empty(0) if generator.constant else np.union1d(times, equation.knots)
        self.widths = np.gradient(self.points) if len(self.points) > 1 else self.points * 0
        self.breaks = np.concatenate([[-np.inf], equation.breaks, [np.inf]])
        self._seen: dict[int, Complex] = {}
        if equation.snapshot:
            self._probes = noise(np.random.default_rng(0), 2, equation.size)

    def _signal(self, t: float) -> Complex:
        """Numbers that follow K(t), in its units."""
        equation, drift = self.generator.equation, self.generator.drift
        if equation.snapshot:
            left, right = self._probes
            terms = drift_entries(equation.snapshot(t), self.generator.basis.orbits)
            return np.array([sum((left[e.row] * e.value) @ right[e.column] for e in terms)])
        coefficients = equation.coefficients(t)
        return drift.sizes * coefficients[drift.bra].conj() * coefficients[drift.ket]

    def stretch(self, t: float) -> tuple[float, float]:
        """The times of the last discontinuity up to t, and of the next."""
        after = np.searchsorted(self.breaks, t, side="right")
        return float(self.breaks[after - 1]), float(self.breaks[after])

    def resolved(self, t: float, end: float, tolerance: float) -> float:
        """Move a step's end back until the operators are smooth at the points that it covers."""
        first = int(np.searchsorted(self.points, t, side="right"))
        self._seen = {i: signal for i, signal in self._seen.items() if i >= first}
        while (last := int(np.searchsorted(self.points, end))) > first:
            for i in range(first, last):
                if i not in self._seen:
                    self._seen[i] = self._signal(self.points[i])
            seen = np.array([self._seen[i] for i in range(first, last)])
            nodes = np.array([self._signal(t + (end - t) * node) for node in _NODES])
            smooth = _LAGRANGE((self.points[first:last] - t) / (end - t)) @ nodes
            missed = (np.abs(seen - smooth) - 1e-13 * np.abs(nodes).max(axis=0)).clip(0).sum(axis=1)
            if missed @ np.minimum(self.widths[first:last], end - t) <= tolerance:
                break
            end = max(float(self.points[first]), (t + end) / 2)
        return end
