"""Steps for weak noise: half a step without jumps, all its jumps at once, and the other half.

Between jumps the columns move by dm/dt = Km, which takes only sparse products. The dense products
of the dissipator are needed once in a step, and not at each of its stages.

The jumps make ρ' = ρ + hJ of ρ. With trial states z, that is replaced by ρ'z (z†ρ'z)⁻¹ z†ρ'
(Nyström). For the kept states this is the flow, to first order in h, but nothing is divided by a
small weight. It never exceeds ρ', so the trace that it lacks is its whole error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..backend import Blocks, Complex, Index, Real, column_products, column_weights, probe
from ..problem import UNDERFLOW, Factors, Operators
from ..stepping import EIGHTH_ORDER, Budget, Slope, Step
from .flow import LIGHTEST, FactorFlow
from .leakage import SAMPLE, extended, jumped_on, nystrom, outflows, sample, widths

#: The shares of the allowed leak for the midpoint rule in the time of a jump, and for the jumps of
#: light states that are not followed. Under weak noise, most states are that light.
_MIDPOINT, _UNFOLLOWED = 0.4, 0.25
#: A step leaks this share of what it may. States cost less now than when the savings are spent.
_AIM = 0.7
#: Any step may leak this much, since a smaller leak could not be told from rounding.
_ROUNDING = 1e-13
#: The random columns, in each block, on which the midpoint rule is checked.
_PROBES = 2
#: The most terms of a Taylor series. So few keep a half step short of a period of the motion,
#: which the probes could mistake for rest.
_TERMS = 10
#: So many columns drift together. They fit in the cache, and light ones need fewer terms.
_PANEL = 32
#: The share of a step's allowance at which a series ends. So it does not hold back the next step.
_SMALL = 0.01


class Drift(FactorFlow):
    """dm/dt = Km, in a frame that takes out the energy which each column has `now`."""

    def __init__(self, now: Operators, m: Blocks):
        self.m = m
        drifted = now.drift(m)
        rates = m.map(column_products, drifted) / (m.map(column_weights) + UNDERFLOW)
        self.frame = rates.map(np.imag) * -1j
        self.first = Slope((drifted + m * self.frame).flat())

    def slope(self, now: Operators, y: Complex) -> Slope:
        """Return Km in the frame, under the operators of one time."""
        m = self.m.like(y)
        return Slope((now.drift(m) + m * self.frame).flat())

    def series(self, now: Operators, h: float, small: float) -> tuple:
        """Return y after a time h under constant operators, and its errors.

        The Taylor series ends at the first term whose norm is below `small`.
        """
        term = h * self.first.value
        y = self.m.flat() + term
        for order in range(2, _TERMS + 1):
            term = self.slope(now, term).value
            term *= h / order
            y += term
            if self.weights(term).sum() < small**2:
                break
        return y, self.distances(term, y)


@dataclass
class Split:
    """The stepper for one step within this budget. The rank may rise in it, up to `cap`.

    So the y of its `Step` is a state with orthonormal columns. It has no interpolant.
    """

    budget: Budget
    cap: Index
    name = "split"
    order = 8

    def attempt(self, flow: FactorFlow, at: Callable, h: float, y: Complex, first: Slope) -> Step:
        """Take a step h from y. One whose first half errs too much ends there, to be rejected."""
        budget = self.budget
        allowed = _AIM * budget.leak_rate * h + _ROUNDING
        start, middle, end = nows = at([0, 0.5, 1])

        def drifted(state: Factors, half: int, errors: Real) -> Factors:
            """Return the columns after one half. Add their error, and how much that counts."""
            moved = []
            panels = np.arange(state.rank) // _PANEL
            for panel in np.unique(panels):
                own = state.select(panels == panel)
                system = Drift(nows[half], own.z)
                emphasis = budget.emphasis(own.squares()) / budget.step_allowance(h)
                if budget.schedule.equation.constant:
                    y, found = system.series(start, h / 2, _SMALL / max(emphasis))
                else:
                    y, _, found, *_ = EIGHTH_ORDER.attempt(
                        system, lambda x: at((half + x) / 2), h / 2, own.z.flat(), system.first
                    )
                errors += found.sum(), (found * emphasis).sum()
                moved.append(Factors(own.basis, own.z.like(y), own.p))
            return reduce(Factors.joined, moved)

        def probed(now: Operators, probes: Factors, weight: float) -> Factors:
            """Add a sample of J, for the state that the columns without weight stand for."""
            source = Factors(probes.basis, probes.select(probes.weights == 0).z)
            jumped = sample(now, source, 0 * source.ranks + _PROBES, budget.counts["steps"])
            return probes.joined(Factors(probes.basis, jumped).scaled(weight * h / 6 / _PROBES))

        # This is Simpson's rule less the midpoint rule, for the jumps of a sum of the columns.
        state = flow.state(y).normalised()  # Any drift of the trace would pass for a leak.
        sums = state.z.map(lambda m: m @ np.sign(probe(m.shape[1], 1)))
        probes = probed(start, Factors(state.basis, sums).scaled(0), 1)
        errors, ignored = np.zeros((2, 2))
        probes = probed(middle, drifted(probes, 0, ignored), -2)
        probes = probed(end, drifted(probes, 1, ignored), 1)
        state = drifted(state, 0, errors)
        if not errors[0] < budget.accuracy:
            return Step(y, first, errors[0], 0, self.order)
        gaps = probes.diagonalised().weights
        midpoint = (sum(abs(gaps)) + abs(sum(gaps))) / 2

        spare = allowed - min(midpoint, _MIDPOINT * allowed)
        state, leak = self._jumped(middle, state.diagonalised(), h, spare)
        state = drifted(state, 1, errors).diagonalised()
        lacking = 1 - state.weights.sum()
        midpoint += abs(lacking - leak)  # That is the chance of a second jump.
        state = state.weighted(state.weights + max(lacking, 0) / state.rank)
        strain = max((midpoint / _MIDPOINT / allowed) ** 4, errors[1])
        return Step(
            state, Slope(None, leak / h), errors[0], leak + midpoint, 2 * self.order, strain=strain
        )

    def _jumped(self, now: Operators, state: Factors, h: float, allowed: float) -> tuple:
        """Return ρ + hJ with enough states for the `allowed` leak, and its leak."""
        jumps = h * outflows(now, state) * state.weights
        sources = state.select(state.weighted(jumps).tails() > _UNFOLLOWED * allowed).scaled(h)
        count = SAMPLE + state.rank // 5
        most = min(self.cap - state.rank, sources.rank * len(now.generator.equation.jumps))
        while True:
            new = sample(now, sources, widths(state, count), self.budget.counts["steps"])
            trial = extended(state, new)
            image = trial.z * trial.p + jumped_on(now, sources, trial.z)
            found = Factors(state.basis, trial.z.map(nystrom, image, LIGHTEST, 100 * LIGHTEST))
            found = found.weighted(found.squares())
            leak = state.weights.sum() + sum(jumps) - found.weights.sum()
            if leak < allowed or count >= most:
                break
            count = min(3 * count, most)
        rank = min(max(state.rank, sum(found.tails() > allowed - leak)), self.cap)
        keep = found.places() < rank
        return Factors(state.basis, found.select(keep).z), abs(leak) + found.weights @ ~keep
