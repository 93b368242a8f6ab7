"""The way in use, and the handing of the state from one way to another. `choice` says when."""

from typing import Any, NamedTuple

import numpy as np

from ..frozen.long_steps import Leap, frozen_leap
from ..frozen.way import FrozenBasis
from ..kernels.arrays import Mask, hermitian_part
from ..moving.way import MovingBasis
from ..space.basis import Basis, Layout
from ..space.factors import Factors
from ..stepping import costs
from ..stepping.run import Run, Way
from ..stepping.schedule import Schedule
from ..whole.adams import Accuracy
from ..whole.way import Matrix, Whole
from .choice import Choice

_LEAP_SHARE = 0.85  # Of the budget left. The rest is for the moving basis, if the leap falls short.
_ROUNDING = 1e-13  # A weight that the blocks leave out of a state although it fits into them.


class Start(NamedTuple):
    """The initial state, of unit trace."""

    given: Matrix
    factors: Factors  # In blocks, with orthonormal columns.
    dropped: float  # The distance between the two.

    def groups(self) -> Mask:
        """The groups of rows on which it has any weight, however little."""
        basis, groups = self.factors.layout.basis, self.factors.layout.widths > 0
        if not isinstance(self.given, Factors):
            groups[basis.group[self.given.diagonal() != 0]] = True
        elif self.dropped:
            for z, _ in self.given.chunks():
                groups[basis.group[z.any(axis=1)]] = True
        return groups


def state_of(variables: dict[str, Any]) -> Matrix:
    """The state that the `variables` of a way stand for."""
    if "state" in variables:
        state = variables["state"]
        return state() if callable(state) else state  # The whole way unpacks it only on demand.
    held = variables.get("eigenstates") or variables["variables"]
    layout = held.layout
    if len(held.z) == layout.size:
        return held
    squares, parts = layout.squares(held.z[layout.size :]), {}  # The printed form has B after z.
    for key, z in held.blocks.items():
        weights, rotation = np.linalg.eigh(hermitian_part(squares[key]))
        parts[key] = z @ rotation, weights
    return Factors.pack(layout.basis, parts)


class Ways:
    """Call `begin` or `resume` first."""

    current: Way

    def __init__(self, run: Run, start: Start) -> None:
        self.run, self.start = run, start
        self.moving, self.choice, self.accuracy = MovingBasis(run), Choice(run), Accuracy()
        self.used: list[str] = []
        #: The time and the last state of the moving basis, if the whole way has taken over.
        self.left_behind: tuple[float, Factors] | None = None

    @property
    def parts(self) -> tuple[Any, ...]:
        """Those whose numbers a run needs to go on exactly as it would have."""
        return self.choice, self.accuracy, *self.moving.parts

    def begin(self, schedule: Schedule) -> None:
        choice, start, run = self.choice, self.start, self.run
        choice.survey(start.groups(), schedule)
        if choice.starts_whole(schedule):
            whole, cost = self._whole(start.given, schedule)
            if cost <= choice.cheap:
                if run.generator.basis.orbits.order > 1:  # What is not symmetric is averaged away.
                    run.budget.unavoidable += start.dropped
                self._use(whole)
                return
        self._go_moving(start.factors, start.dropped)

    def resume(self, variables: dict[str, Any], schedule: Schedule) -> None:
        """From the moving basis's own variables, or else from the state alone."""
        run, choice = self.run, self.choice
        choice.survey(self.start.groups(), schedule)
        if self.used[-1] == FrozenBasis.name:  # The anchor is that of the way before the leap.
            self.used.pop()
        if "variables" in variables:
            self.moving.resume(variables["variables"])
            self._use(self.moving)
            return
        state = state_of(variables)
        if self.used[-1] == Whole.name:
            whole = self._whole(state, schedule, choice.propagator)[0]
            whole.resume(variables.get("y"))
            self._use(whole)
            return
        assert isinstance(state, Factors)
        state = Factors(Layout(run.generator.basis, state.layout.ranks), state.z, state.weights)
        self._go_moving(*((state, 0.0) if run.ket else choice.truncated(state.diagonal())))

    def reconsider(self, schedule: Schedule) -> None:
        """Change to another way, if that is cheaper from here on."""
        choice = self.choice
        if isinstance(self.current, FrozenBasis):
            self._go_moving(*choice.truncated(self.current.eigenstates()))
        elif not choice.measure():
            return
        elif self.current is self.moving:
            if not choice.freezing_effort(schedule) and choice.whole_wins(schedule):
                self._go_whole(schedule)
        elif choice.may_leave_whole(schedule):
            state, dropped = self._low_rank_state()
            if choice.moving_wins(state):
                self._go_moving(state, dropped)
        elif self.run.generator.constant:
            self.replan(schedule)

    def replan(self, schedule: Schedule) -> None:
        """The run has turned out longer, so another propagator may be cheaper."""
        if isinstance(self.current, Whole):
            self.current.choose_propagator(*self.choice.ahead(schedule))
            self._use(self.current)

    def step(self, schedule: Schedule, limit: float) -> None:
        run, t = self.run, self.run.budget.t
        if effort := self.choice.freezing_effort(schedule):
            self._try_freezing(schedule, effort)
        self.current.step(schedule, limit)
        run.counts.steps += 1
        run.budget.unavoidable += run.generator.asymmetry * (run.budget.t - t)

    def _use(self, way: Way) -> None:
        self.current, self.choice.propagator = way, way.method if isinstance(way, Whole) else ""
        if self.used[-1:] != [way.name]:
            self.used.append(way.name)

    def _whole(
        self, state: Matrix, schedule: Schedule, propagator: str = ""
    ) -> tuple[Whole, float]:
        """The whole way and its cost. With a `propagator`, in the form that it had before."""
        choice, basis = self.choice, self.run.generator.basis
        if self.start.dropped > _ROUNDING:  # What the blocks left out may lie between them.
            basis = Basis.plain(basis.size)
        if not propagator:
            routes = choice.routes(schedule)
            choice.assembled = routes.get("assembled", np.inf) <= routes.get("matrix form", np.inf)
        whole = Whole(self.run, state, basis, self.accuracy, choice.assembled)
        return whole, whole.choose_propagator(*choice.ahead(schedule), propagator)

    def _low_rank_state(self) -> tuple[Factors, float]:
        """The present state as the moving basis takes it, and the error made in that."""
        state = self.current.eigenstates()
        if self.current is self.moving or self.run.ket:
            return state.normalised(), 0.0
        state, dropped = self.choice.truncated(state)
        return state.normalised(), dropped + self.start.dropped * (self.used[0] == Whole.name)

    def _go_moving(self, state: Factors, dropped: float) -> None:
        self.run.budget.truncation += dropped
        self.moving.begin(state)
        self._use(self.moving)
        self.choice.switched()

    def _go_whole(self, schedule: Schedule) -> None:
        state = self._low_rank_state()[0]
        self.moving.release()
        self.left_behind = self.run.budget.t, state
        self._use(self._whole(state, schedule)[0])
        self.choice.switched()

    def _is_accurate(self, leap: Leap, end: float) -> bool:
        """Whether its error suits the state that it leads to, which may be far purer."""
        run, impurity = self.run, leap.at(leap.span).impurity
        allowed = run.allowed_loss(run.generator.basis.size, impurity, np.inf, end)
        return bool(leap.error(leap.span) <= allowed)

    def _try_freezing(self, schedule: Schedule, effort: float) -> None:
        run, budget = self.run, self.run.budget
        state, dropped = self._low_rank_state()
        end = schedule.end if schedule.final else budget.horizon
        left = budget.left(run.settings.accuracy) if schedule.final else budget.unscaled_left
        limits = _LEAP_SHARE * (left - dropped), self.moving.rule.cap, costs.multiply_adds(effort)
        impurity = state.impurity

        def wanted(rank: int) -> float:
            return float(run.allowed_loss(rank, impurity, np.inf, end)) / run.settings.aim

        leap = frozen_leap(run.generator, run.dims, state, end - budget.t, *limits, wanted)
        self.choice.tried_freezing(costs.from_multiply_adds(leap.work))
        if leap.span and (self.choice.must_freeze(effort) or self._is_accurate(leap, end)):
            budget.truncation += dropped
            self.moving.release()
            self._use(FrozenBasis(run, leap, end))
