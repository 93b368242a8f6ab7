"""The split method, for a fast Hamiltonian with weak damping.

H keeps the rank, so its part of the flow is dm/dt = -iHm, with no dense product. The dissipator's
part f(t, m) is the paper's flow with H = 0. A step follows H, and stops at the n Gauss nodes for
a *kick*: f is followed there, with the clock stopped, for as long as the node's weight.

In the interaction picture the kicks are Gauss's rule for ∫f dt. Lobatto's rule, whose n + 1 nodes
lie between them, errs by about as much with the other sign. Their difference is the error
estimate. It obeys the same equation as m between nodes, so two random combinations of its columns
are carried along beside m. The nodes crowd towards the ends of the step, so no frequency can be
in step with both rules.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import roots_jacobi, roots_legendre

from .. import kernels
from ..kernels.arrays import Complex, Real
from ..space.basis import Layout
from ..space.generator import Entries, Generator, drift_entries
from ..space.lindbladian import UNDERFLOW, Lindbladian, Term, total
from ..stepping.run import Run
from ..stepping.schedule import Resolved, Schedule, margin
from .equations import FactorEquations
from .step_control import PULSE_SHARE, allowance, evenly
from .steppers import Step, Stepper
from .unitary import Hamiltonian, UnitarySteps

#: Factors that a step holds at most: the stages for H, and two for outputs at each node.
ARRAYS = 160

_FEWEST_KICKS = 3  # A step needs these for its ends, and more in proportion to its length.
_MORE_KICKS = 29  # At most. Longer steps would save little, and delay the rank rule.
_MAP_ERROR = 1e-5  # Relative, in the integral of a slow f, that moving the nodes may cause.
_MOST_PULL = 0.9  # At 1 the nodes would be evenly spaced, and a frequency in step with them all.
_ORDER = 4  # Of the error in the kicks' spacing: 2 from the damping, far more from a frequency.
_AIM = 0.6  # Of the error allowed.
_MOST_GAIN, _LEAST_GAIN = 1.0, 0.01  # Of the span in a step; the latter just after a large error.
_BOLDER = 1.4  # The gain grows by this in each step.
_MOST_CUT = 0.3  # Of the span, after a large error.
_MOST_UNITARY_STEPS = 1000  # In a step, so that checkpoints and the rank rule have their turn.
_UNITARY_SHARE = 0.5  # Of the error allowed.
_OUTPUT_SHARE = 0.2  # Of the accuracy: the most that an output between kicks may add to the bound.
_FEW_OUTPUTS = 2  # With no more in reach, ending a step on the next one costs least.
_BETWEEN_KICKS = 2  # The error of an output there is 4/3 of the rules' difference up to it.
_REJECTED = 1.01  # An error ratio that rejects a step, and hardly shortens the next.
_EXTRA_RESERVE = 8  # Steps whose part of the reserve one may take, since repeating it is costly.
_FAINT = 1e-3  # |⟨Γ⟩|² h, summed over the jump operators, below which none is displaced.
_TABLE_COST = 150  # For each entry of K, in the unit of `costs`.


@dataclass
class Spacing:
    """What the split method has learnt about the spacing of its kicks and steps."""

    kick_span: float = 0.0  # The time that the most kicks can cover.
    kick_gain: float = _MOST_GAIN  # The share by which it may grow in the next step.
    unitary_h: float = 0.0  # The size of the steps for H.

    def begin(self, unitary_h: float) -> float:
        """Start anew, from a guess at the steps for H. Returns the first span."""
        self.unitary_h, self.kick_gain = unitary_h, _MOST_GAIN
        self.kick_span = _MORE_KICKS * unitary_h
        return self.kick_span

    def kicks(self, h: float) -> int:
        return _FEWEST_KICKS + min(round(_MORE_KICKS * h / self.kick_span), _MORE_KICKS)

    def adapt(self, h: float, error_ratio: float) -> None:
        """Once a frequency is not resolved the error leaps up, so that point is neared slowly."""
        more = self.kicks(h) - _FEWEST_KICKS
        factor = (_AIM / max(error_ratio, 1e-9)) ** (1 / _ORDER)
        if not error_ratio <= 1:
            tried = h * _MORE_KICKS / (more + 0.5)
            self.kick_span = min(self.kick_span, tried) * max(_MOST_CUT, factor)
            self.kick_gain = _LEAST_GAIN
        elif more:
            self.kick_span *= min(factor, 1 + self.kick_gain)
            self.kick_gain = min(_BOLDER * self.kick_gain, _MOST_GAIN)


class Parts:
    """The equation as a Hamiltonian and a dissipator. It lasts while the rank changes."""

    def __init__(self, generator: Generator) -> None:
        self.generator, equation = generator, generator.equation
        self.unitary = self._entries(replace(equation, jumps=[]))
        self.losses = self._entries(replace(equation, hamiltonian=[]))

    def _entries(self, equation: Lindbladian) -> list[Entries]:
        """The terms of its K, within the groups of rows."""
        basis, terms = self.generator.basis, []
        for row, column, value, bra, ket in drift_entries(equation, basis.orbits):
            keep = basis.group[row] == basis.group[column]
            terms.append(Entries(row[keep], column[keep], value[keep], bra, ket))
        return terms

    @cached_property
    def plain(self) -> tuple[Hamiltonian, Generator]:
        return self._moved([])

    def displaced(
        self, jumps: list[sp.csr_matrix], means: Complex
    ) -> tuple[Hamiltonian, Generator]:
        """With Γ - α for each Γ, and H + (i/2) Σ(α*Γ - αΓ†) for H. The equation is the same."""
        half = total([0.5j * a.conjugate() * jump for jump, a in zip(jumps, means, strict=True)])
        return self._moved(self._entries(Lindbladian([Term(half + half.conj().T)], [])))

    def _moved(self, terms: list[Entries]) -> tuple[Hamiltonian, Generator]:
        opposite = [term._replace(value=-term.value) for term in terms]
        hamiltonian = Hamiltonian(self.generator.basis, self.unitary + terms)
        return hamiltonian, self.generator.with_drift(self.losses + opposite)


@cache
def _nodes(kicks: int) -> tuple[Real, Real]:
    """The nodes from 0 to 1 and their weights: Lobatto's at even places, Gauss's at odd ones."""
    x, weights = np.zeros((2, 2 * kicks + 1))
    x[1::2], weights[1::2] = roots_legendre(kicks)
    x[2:-1:2], inner = roots_jacobi(kicks - 1, 1, 1)
    weights[2:-1:2] = inner / (1 - x[2:-1:2] ** 2)
    x[[0, -1]], weights[[0, -1]] = (-1, 1), 2 / (kicks * (kicks + 1))
    # Kosloff and Tal-Ezer's map moves them inwards, so that fewer resolve a given frequency.
    pull = min(_MOST_PULL, 1 / math.cosh(math.log(_MAP_ERROR) / (2 * kicks)))
    weights /= np.sqrt(1 - (pull * x) ** 2)
    for rule in weights[::2], weights[1::2]:
        rule /= rule.sum()
    x = np.arcsin(pull * x)
    return (x / x[-1] + 1) / 2, weights


class _Node(NamedTuple):
    """What outputs up to the next node need."""

    t: float
    m: Complex
    slope: Complex  # f there.
    damped_to: float  # The time up to which the kicks have accounted for f.


class Splitting(Stepper):
    """`equations` are those of the whole flow, and are evaluated only at the ends of steps."""

    order = _ORDER
    equations: FactorEquations

    def __init__(
        self, run: Run, equations: FactorEquations, parts: Parts, spacing: Spacing
    ) -> None:
        super().__init__(run, equations)
        self.parts, self.spacing, layout = parts, spacing, equations.layout
        self.pairs = Layout(layout.basis, 2 * (layout.ranks > 0))  # For the rules' difference.
        self.slope, self.next_slope = np.empty((2, layout.size), complex)
        self.kept: list[_Node] = []

    def start(self, t: float, y: Complex) -> None:
        self.y = y
        self.derivative(t, y, self.slope)

    def accept(self, y: Complex) -> None:
        self.y, self.slope, self.next_slope, self.kept = y, self.next_slope, self.slope, []

    def shortened(self, schedule: Schedule, t: float, end: float, stop: float) -> Resolved:
        self.schedule, spacing, times = schedule, self.spacing, schedule.times
        if not spacing.kick_span:
            spacing.begin(end - t)
        longest = min(end - t, spacing.kick_span, _MOST_UNITARY_STEPS * spacing.unitary_h)
        first, last = times.searchsorted([t, t + longest], side="right")
        # Only outputs that are known beforehand can be given, so no step goes past the last.
        end = min(stop, times[first] if last - first <= _FEW_OUTPUTS else schedule.end)
        dissipator = self.parts.plain[1]
        if dissipator.constant:
            return Resolved(evenly(t, end, longest))
        end = evenly(t, end, min(longest, self.run.settings.max_step or np.inf))
        missed = PULSE_SHARE * allowance(self.run, end - t)
        return schedule.resolved(dissipator.signal, t, end, missed)

    def attempt(self, t: float, h: float) -> Step:
        self.t, self.h, self.kept = t, h, []
        self.gap = margin(t, t + h)  # Times that are this close differ by rounding.
        layout, spacing = self.equations.layout, self.spacing
        hamiltonian, dissipator = self._split(t, h)
        weights = kernels.column_norms(layout.grid, self.y)
        lengths = np.sqrt(weights) * self.run.emphasis(weights)
        layouts = [layout, self.pairs]
        self.unitary = UnitarySteps(
            self.run, hamiltonian, self.schedule, self.window, layouts, lengths
        )
        allowed = _UNITARY_SHARE * allowance(self.run, h)
        self.unitary.begin(self.y, spacing.unitary_h, allowed, t, t + h)
        step = self._follow(FactorEquations(dissipator, layout), lengths)
        spacing.unitary_h, self.unitary_error = self.unitary.control.h, self.unitary.error
        self.end = step.y
        self.derivative(t + h, step.y, self.next_slope)
        return step._replace(error=step.error + self.unitary_error)

    def _follow(self, flow: FactorEquations, lengths: Real) -> Step:
        """Go through the nodes of a step. The error returned is that of the kicks.

        `lengths` are the |m_j|, each times the emphasis on its errors.
        """
        t, h = self.t, self.h
        fractions, weights = _nodes(self.spacing.kicks(h))
        times, durations = (t + h * fractions).tolist(), h * weights
        outputs_until = self.schedule.times.searchsorted(
            np.minimum(times, t + h - self.gap), "right"
        )
        has_outputs = outputs_until[-1] > outputs_until[0]
        clocks, leaks = np.zeros((2, 2))  # By Lobatto, and by Gauss.
        sizes = []  # Of the difference δm, at Lobatto's nodes.
        # By Cauchy and Schwarz, the norm of δm @ mixing bounds Σ|δm_j||m_j|, a trace distance.
        phases = np.exp(2j * np.pi * self.run.counts.rng().random((len(lengths), 2)))
        mixing = phases * np.sqrt(lengths * lengths.sum() / 2)[:, None]

        for i, (now, duration) in enumerate(zip(times, durations, strict=True)):
            self.unitary.advance(times[max(i - 1, 0)], now)
            m, kick = self.unitary.get(0), i % 2
            slope, second = np.empty_like(m), np.empty_like(m)
            chi = self.derivative(now, m, slope, flow)
            if kick:  # By Heun's method.
                second_chi = self.derivative(now, m + duration * slope, second, flow)
                slope, chi = (slope + second) / 2, (chi + second_chi) / 2
                if not duration**2 * _squared(slope) < 1:  # No steps for H could follow that.
                    return Step(self.y, np.inf, 0.0)
                m += duration * slope
                self.unitary.put(0, m)
            clocks[kick] += duration
            leaks[kick] += duration * chi
            if i + 1 < len(times) and outputs_until[i + 1] > outputs_until[i]:
                self.kept.append(_Node(now, m, slope, t + clocks[1]))

            # For a single tone δm vanishes at some frequencies. Its first moment in time does not
            # vanish with it, and enters as the imaginary part.
            last = self._mixed(slope, mixing * (1 + np.array([1j, -1j]) * (2 * fractions[i] - 1)))
            difference = self.unitary.get(1) + (duration if kick else -duration) * last
            self.unitary.put(1, difference)
            if not kick:  # Within the step, Gauss's sum covers less time.
                sizes.append(math.sqrt(_squared(difference + (clocks[0] - clocks[1]) * last)))

        error, largest = sizes[-1] + abs(leaks[1] - leaks[0]), max(sizes) if has_outputs else 0.0
        return Step(m, error, float(leaks.max()), _BETWEEN_KICKS * largest)

    def _mixed(self, slope: Complex, mixing: Complex) -> Complex:
        """Two combinations of each block's columns."""
        layout, out = self.equations.layout, np.empty(self.pairs.size, complex)
        pairs = self.pairs.blocks(out)
        for key, block in layout.blocks(slope).items():
            pairs[key][:] = block @ mixing[layout.columns[key]]
        return out

    def error_ratio(self, step: Step, h: float) -> float:
        """The error sets the spacing of the kicks, and the step control only hears the verdict.

        So a step that the rank rule keeps short has few kicks.
        """
        run = self.run
        room = _OUTPUT_SHARE * run.settings.accuracy * run.budget.stepping_scale
        if run.settings.tol:
            room = min(room, run.budget.left(run.settings.tol) - step.error - step.leak)
        allowed = allowance(run, h)
        left = max(allowed - self.unitary_error, (1 - _UNITARY_SHARE) * allowed)
        error, at_outputs = step.error - self.unitary_error, step.interpolation / max(room, left)
        self.spacing.adapt(h, max(error / left, at_outputs))
        reserve = allowance(run, h, _EXTRA_RESERVE) - allowed
        return 0.0 if error <= left + reserve and at_outputs <= 1 else _REJECTED

    def interpolate(self, fraction: float) -> Complex:
        """From the node before: what the kicks still owe, or have paid ahead, and then H."""
        t = self.t + fraction * self.h
        if t > self.t + self.h - 2 * self.gap:
            return self.end
        node = [node for node in self.kept if node.t <= t + self.gap][-1]
        m = node.m + (t - node.damped_to) * node.slope
        self.unitary.begin(m, self.spacing.unitary_h, self.unitary.allowed, self.t, self.t + self.h)
        self.unitary.advance(node.t, t)
        return self.unitary.get(0)

    def _split(self, t: float, h: float) -> tuple[Hamiltonian, Generator]:
        """Displace the jump operators by their means, so that a bright field counts as no noise.

        A mean that turns within the step, as in the laboratory frame, is left where it is.
        """
        jumps, state = self.run.generator.equation.jumps_at(self.inside(t)), self.equations.state
        means = np.array([state(self.y).expect(jump) for jump in jumps])
        if _squared(means) * h < _FAINT:
            return self.parts.plain
        ahead, behind = (state(self.y + sign * h / 2 * self.slope) for sign in (1, -1))
        changes = np.array([ahead.expect(jump) - behind.expect(jump) for jump in jumps])
        means *= (1 - np.abs(changes) ** 2 / np.maximum(np.abs(means) ** 2, UNDERFLOW)).clip(0)
        means[np.abs(means) ** 2 * h < _FAINT / len(means)] = 0  # Each adds entries to H.
        if not means.any():
            return self.parts.plain
        self.run.counts.work += _TABLE_COST * len(self.run.generator.drift.base)
        return self.parts.displaced(jumps, means)


def _squared(x: Complex) -> float:
    return float(np.vdot(x, x).real)
