"""The whole way: every entry of ρ that can become non-zero, with no truncation."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..kernels import memory
from ..kernels.arrays import Complex, Index, Real
from ..space.basis import Basis
from ..space.factors import Factors
from ..space.lindbladian import total
from ..space.liouvillian import Liouvillian
from ..stepping import costs
from ..stepping.run import Run, StepError
from ..stepping.schedule import Schedule, margin
from .adams import Accuracy, Adams
from .equations import Assembled, MatrixForm, WholeEquation
from .kets import Schroedinger
from .krylov import Krylov
from .propagators import EPSILON, Advance, Dense, Propagator, Spectral, chunk

#: Of Krylov steps, over a run. They converge so fast that a looser one saves little.
_ACCURACY = 1e-10
#: At the default accuracy, the estimates of all steps may add up to this share of the impurity, or
#: to the second figure. The true error is over ten times smaller.
_OF_IMPURITY, _IF_PURE = 0.05, 3e-7
_ALWAYS_DENSE, _LARGEST_DENSE = 64, 1024  # Between these, a state is dense if it is well filled.
_FEW_ENTRIES, _MANY_PRODUCTS = 2000, 3000  # Otherwise no dense exponential is worth looking for.
_AT_ONCE = 0.5 * costs.SECOND  # A dearer exponential waits until steps have cost half as much.
_DENSE_COPIES = 40  # Of a part's matrix, for its exponential and the powers of that.

#: A state as factors, as a sparse or dense matrix, or a ket as a column.
Matrix: TypeAlias = Factors | sp.csr_matrix | Complex


def _entries(rho: Matrix) -> tuple[Index, Index]:
    """The rows and columns at which ρ is not zero."""
    if not isinstance(rho, Factors):
        x, y = rho.nonzero()
        return x, y
    filled = np.hstack([z != 0 for z, _ in rho.chunks()])
    rows = np.flatnonzero(filled.any(axis=1))
    patterns = filled[rows].astype(np.float32)
    x, y = np.nonzero(patterns @ patterns.T)
    return rows[x], rows[y]


class WholeOutputs(NamedTuple):
    times: Real
    ys: Real
    way: "Whole"
    bound: float
    chi: float = 0.0

    @property
    def rank(self) -> int:
        return self.way.rank

    def expect(self, operator: sp.csr_matrix) -> Complex:
        return self.way.expect(operator, self.ys)

    def state(self, i: int) -> Factors | Complex:
        return self.way.state(self.ys[i], self.times[i])


class Whole:
    """Carries a state from the run's present time on. Call `choose_propagator` first."""

    name = "whole"

    def __init__(
        self, run: Run, rho: Matrix, basis: Basis, accuracy: Accuracy, assembled: bool
    ) -> None:
        """States are handed on as blocks of `basis`. Unless `assembled`, it takes `MatrixForm`."""
        self.run, self.basis, self.accuracy, self.assembled = run, basis, accuracy, assembled
        self.propagator: Propagator | None = None
        self._last: Advance | None = None
        self._functionals: list[tuple[sp.csr_matrix, Any]] = []
        self._began, equation = run.budget.t, run.generator.equation
        everything = np.arange(basis.size)  # An operator-valued function may lead anywhere.
        self.space: Liouvillian | Schroedinger
        if run.ket:
            psi = rho.columns()[:, 0] * rho.weights[0] ** 0.5 if isinstance(rho, Factors) else rho
            psi = psi.ravel()
            # Without its mean energy a constant H takes fewer steps. A driven one keeps it, so
            # that the coefficients are seen as often as by QuTiP.
            energy = np.vdot(psi, self._hamiltonian @ psi).real if equation.constant else 0.0
            seeds = everything if equation.snapshot else np.flatnonzero(psi)
            self.space = Schroedinger(equation, seeds, float(energy))
            self.y = psi[self.space.states].view(float)
        else:
            rows, columns = np.triu_indices(basis.size) if equation.snapshot else _entries(rho)
            self.space = Liouvillian(equation, rows, columns, run.generator.permutations)
            self.y = self.space.pack(rho)

    @property
    def _hamiltonian(self) -> sp.csr_matrix:
        return total([term.matrix for term in self.run.generator.equation.hamiltonian])

    @cached_property
    def equation(self) -> WholeEquation:
        if self.assembled:
            return Assembled(self.run.generator, self.space)
        return MatrixForm(self.run.generator, self.space, self._began)

    @property
    def method(self) -> str:
        return self.propagator.name if self.propagator else "none"

    @property
    def rank(self) -> int:
        return 1 if self.run.ket else len(self.space.states)

    def _normalised(self, ys: Real) -> Real:
        """Rounding changes the trace a little in each step, and would add up."""
        if isinstance(self.space, Schroedinger):
            return ys / np.sqrt(np.vecdot(ys, ys))[..., None]
        return ys / (ys @ self.space.trace)[..., None]

    def expect(self, operator: sp.csr_matrix, ys: Real) -> Complex:
        """For each row of `ys`."""
        space = self.space
        known = next((form for key, form in self._functionals if key is operator), None)
        if isinstance(space, Schroedinger):
            if known is None:
                everything = len(space.states) == self.basis.size
                known = operator if everything else operator[space.states][:, space.states]
                self._functionals.append((operator, known))
            return np.vecdot(ys.view(complex), (known @ ys.view(complex).T).T)
        if known is None:
            w = space.functional(operator)
            known = np.flatnonzero(w), w[w != 0]
            self._functionals.append((operator, known))
        return ys[:, known[0]] @ known[1]

    def state(self, y: Real, t: float) -> Factors | Complex:
        """A ket as a column, a dense matrix, or factors if that would be large or mostly empty."""
        space, size = self.space, self.basis.size
        if isinstance(space, Schroedinger):
            psi = np.zeros((size, 1), complex)
            psi[space.states, 0] = space.unpack(y) * np.exp(-1j * space.energy * (t - self._began))
            return psi
        if size <= _ALWAYS_DENSE or size <= min(_LARGEST_DENSE, 4 * len(space.states)):
            return space.dense(y)
        return space.factors(y, self.basis)

    def eigenstates(self) -> Factors:
        y = self._normalised(self.y)
        if isinstance(self.space, Schroedinger):
            return Factors.plain(np.asarray(self.state(y, self.run.budget.t)), np.ones(1))
        return self.space.factors(y, self.run.generator.basis)

    def variables(self) -> dict[str, Any]:
        return {"state": partial(self.state, self.y, self.run.budget.t), "y": self.y}

    def resume(self, y: Real | None) -> None:
        """Take the very y of the state given, whose last digits would steer the steps otherwise."""
        if y is not None and len(y) == len(self.y) and not getattr(self.space, "energy", 0):
            self.y = y

    def outputs(self, times: Real, schedule: Schedule) -> Iterator[WholeOutputs]:
        most = chunk(self.space.size)
        for first in range(0, len(times), most):
            some = times[first : first + most]
            ys = self._last.at(some) if self._last else np.tile(self.y, (len(some), 1))
            yield WholeOutputs(some, self._normalised(ys), self, self.run.budget.bound)

    def settle(self, review: bool) -> None:
        self._last = None

    def choose_propagator(self, span: float, outputs: int, name: str = "") -> float:
        """Take the one that is cheapest for this stretch, or the one named. Returns its cost."""
        lindbladian, space = self.run.generator.equation, self.space
        options = {}
        if lindbladian.constant and lindbladian.closed:
            options[Spectral.name] = costs.closed(len(space.states), self.run.ket, outputs)
        dense = None
        # Those eigenvectors may take less than it would to assemble the equation.
        if name == Krylov.name or options.get(Spectral.name, np.inf) > costs.ASSEMBLED_AT_ONCE:
            equation, stepped = self.equation, lindbladian.stepped
            norm = equation.at(self.run.budget.t + margin(self.run.budget.t, span)).norm
            stepping = costs.stepping(equation.work, space.size, norm * span, stepped)
            options[Krylov.name if stepped else Adams.name] = stepping + costs.OUTPUT * outputs
            promising = space.size < _FEW_ENTRIES or stepping > _MANY_PRODUCTS * equation.work
            if lindbladian.constant and self.assembled and (promising or name == Dense.name):
                dense = Dense(space.terms[0], norm, self.y)
                cost, entries = dense.cost(span, outputs), sum(len(p) ** 2 for p in dense.parts)
                # Krylov steps may well reach a steady state before they have cost as much.
                due = name == Dense.name or cost <= max(_AT_ONCE, 2 * self.run.counts.work)
                if due and memory.fits(8 * _DENSE_COPIES * entries):
                    options[Dense.name] = cost
        if name not in options:
            name = min(options, key=options.__getitem__)
        if name != self.method:
            self.propagator = dense if name == Dense.name else self._propagator(name)
        return options[name]

    def _propagator(self, name: str) -> Propagator:
        if name == Spectral.name:
            return Spectral(self.space, self._hamiltonian)
        if name == Krylov.name:
            return Krylov(self.equation, self.space)
        return Adams(self.run, self.equation, self.space.size, self.accuracy)

    def step(self, schedule: Schedule, limit: float) -> None:
        run, budget, counts = self.run, self.run.budget, self.run.counts
        equation = run.generator.equation
        if not equation.constant and equation.stepped != (self.method == Krylov.name):
            self.choose_propagator(
                schedule.end - budget.t, 1
            )  # New args have brought other tables.
        assert self.propagator
        # A Frobenius norm times this bounds a trace distance. For a ket, the two are alike.
        to_distance = 1.0 if run.ket else len(self.space.states) ** 0.5 / 2
        rate = run.whole_share(schedule) / run.planned_span(schedule)
        exact = min(rate, min(_ACCURACY, run.settings.step_tolerance) / run.planned_span(schedule))
        rate = rate if self.method == Adams.name else exact
        rate /= to_distance
        if run.settings.adaptive and not run.ket:  # The norm of y is the root of the purity.
            allowed = max(_OF_IMPURITY * (1 - self.y @ self.y), _IF_PURE)
            rate = min(rate, allowed / run.planned_span(schedule))
        stop = schedule.end if schedule.final else max(schedule.end, budget.horizon)
        self._last = step = self.propagator.step(budget.t, self.y, schedule, stop, rate)
        if not np.isfinite(step.y).all():
            raise StepError(f"Rounding has swamped the state by t = {step.end:g}. Try steadystate.")
        elapsed = step.end - budget.t
        budget.unavoidable += EPSILON * (max(self.space.scale, step.norm) * elapsed + self.rank)
        # An estimate far below the aim is not to be trusted to its last digits.
        error = max(exact * elapsed, to_distance * step.error) + step.missed
        budget.stepping, budget.whole_steps = budget.stepping + error, budget.whole_steps + error
        budget.t, self.y = float(step.end), step.y
        counts.evaluations += step.products
        counts.work += step.work
        counts.peak_rank = max(counts.peak_rank, self.rank)
