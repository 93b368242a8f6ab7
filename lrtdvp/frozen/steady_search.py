"""The search for a low-rank steady state.

Each round extends the kept subspace, solves the stationary equation inside it, and keeps the
heaviest eigenvectors. `Progress.converged` says when the result counts as the steady state.

Of several metastable states, a stationary state would give all its weight to the one that the
subspace holds best, and so lose the others. The search then keeps a mixture of them all, until the
subspace leaks far more slowly than they exchange weight.
"""

from copy import deepcopy
from functools import cached_property

import numpy as np

from ..kernels import memory
from ..kernels.arrays import Complex
from ..space import leakage
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from ..space.settings import Settings
from .basis_growth import Growth, extended
from .bright_states import BrightStates
from .gmres import basis_length
from .projected import Subspace, trace_norm
from .relaxation import slowest_mode
from .steady_progress import Progress, Relaxation
from .trajectories import Trajectories, starts
from .uniqueness import NotUniqueError

# Shares of the tolerance.
_DISCARDED = 0.25  # For the weight that a round discards, at first.
_LEAKED = 0.5  # For the leak. Above it, less is discarded.
_UNSOLVED = 0.03  # For the solver inside the subspace.

# New states in one round. Fewer would cost more rounds, and more would cost more in each.
_CORRECTIONS, _LEAKS = 16, 8  # At least.
_NEW_SHARE = 0.5  # Of the rank, for each kind. With fewer leaks, poor states inflate the rank.
_SETTLED_SHARE = 0.125  # For the leaks, once the rank has stopped growing.
_NEARLY_ALL = 1.6  # A subspace that would be extended to the whole space, or nearly, becomes it.
_LEAST_EFFECT = 0.01  # Corrections that fail are taken to achieve this share of what is needed.
_FASTEST_CUT, _SLOWEST_CUT = 0.1, 0.7  # The factor on the discarded weight, in one round.

# At a cap, states may replace each other for ever. So the search ends after this many rounds in
# which neither the change nor the leak has fallen by this factor.
_STALLS, _FALLING = 4, 0.9
_RESTING = 3  # A state is at rest if it changes by less than this many times its error.
_GROWING = 4 / 3  # A rank that rises by this factor in a round needs no lower cutoff to go on.
_NEAR = 10  # The factor that "far more" and "far less" stand for.
# A larger subspace may hold a slower mode. It is timed again at the end if it has grown by the
# first factor, and at once if by the second.
_UNGROWN, _OUTGROWN = 1.1, 1.5

# Times, in typical decay times.
_LEAST_TIME = 3  # The relaxation time before it is measured.
_LOCAL_TIME = 50  # The most that relaxation inside one metastable state is taken to last.
_MIXTURE_STEP = 100  # An implicit step of a mixture.
DEEP = 1e6  # An exchange that takes longer is no artefact of a poor subspace.
_LONGEST = 1e13  # Rounding alone makes a mode decay faster than that.
_PATIENCE = 30  # The relaxation times in which a trajectory must arrive.

_BY_LEAKING = 0.1  # If this share of a mode's decay is the leak, its true time may be far longer.
_RESOLVED = 0.02  # A mixture is resolved if it leaks this weight in a relaxation time.
_MIXTURE_CUTOFF = 1e-3  # Until then it discards this weight, or less,
_MIXTURE_REDUCTION = 0.05  # and its steps are solved to this share of the residual.
# Stiff states inflate the typical rate, and such steps then leave the mixture unsettled. So a step
# may also last until this share of the relaxation time is over, or this weight has leaked.
_EXCHANGED, _DRAINED = 1e-4, 1e-3
_ROUNDING = 1e-14  # A leak below this many typical rates is noise, and so is such a weight.

# Without a given tol, accuracy is taken while it is nearly free:
_TINY_RANK = 8  # up to this rank,
_SMALL_RANK, _SMALL_FACTOR = 48, 2**18  # or up to this one, in a factor with so many entries;
FINEST, _TIGHTENING = 1e-14, 1e-3  # down to this error, by this factor in each round;
_CHEAPLY = 0.7  # and until `_STALLS` rounds have each left more than this share of the error.

_ROUND_COST = 4e7  # Python's share of a round, in multiply-adds that take as long.


class Search:
    """In the groups of rows that the state `start` leads to, or without it in all of them."""

    def __init__(
        self, generator: Generator, dims: list[int], start: Factors | None, settings: Settings
    ) -> None:
        groups = np.ones(len(generator.basis.heights), bool)
        reachable = groups if start is None else generator.reachable(start.layout.widths > 0)
        self.generator, self.growth, self.start = generator, Growth(generator, dims), start
        self.tol, self.fixed_rank = settings.accuracy, bool(settings.rank)
        self.takes_free_accuracy = not (settings.tol_given or settings.cap)
        self.room = generator.basis.dimensions * reachable[:, None]
        #: Where trajectories set out. If jumps keep the sectors apart, `start` selects some.
        self.origins = (self.room > 0) & (start is None or start.layout.ranks.any(axis=0))
        self.size = int(self.room.sum())
        self.cap = min(settings.cap or self.size, self.size)
        #: Once it is finished, a sample of what the last round discarded, with that weight.
        self.cut: Factors | None = None
        # Some group of rows must be reached from every other, or there are several sinks.
        each = np.eye(len(groups), dtype=bool)[reachable]
        if not np.all([generator.reachable(group) for group in each], axis=0).any():
            raise NotUniqueError

    def begin(self) -> tuple[Factors, Progress]:
        """From the basis state that decays most slowly, unless a start is given."""
        basis, state = self.generator.basis, self.start
        progress = Progress(self.tol, _DISCARDED * self.tol)
        if state is None:
            (first,) = starts(self.generator, self.origins, np.zeros(1))
            state = Factors.pack(basis, {first.key: (first.psi[:, None], np.ones(1))})
        elif self.takes_free_accuracy:  # An earlier result has light states that only cost time.
            state = state.heaviest(_needed(state.weights, _FASTEST_CUT * progress.cutoff))
        what = f"A steady state of rank {state.layout.rank} in dimension {basis.size}"
        memory.require(self._workspace(state.layout), what, "Set max_rank, or leave out rho0.")
        return state, progress

    def lower_tol(self, progress: Progress, tol: float) -> None:
        """Let a finished search go on."""
        # A cutoff that was set while states were nearly free would now double the rank each round.
        needed = progress.cutoff if progress.aim >= self.tol else np.inf
        self.tol = progress.aim = tol
        progress.cutoff = min(needed, _DISCARDED * tol)
        progress.finished, progress.stalls, self.cut = False, 0, None

    def advance(self, state: Factors, before: Progress) -> tuple[Factors, Progress]:
        """Do one round, and decide how to go on."""
        progress, rank = deepcopy(before), state.layout.rank
        computed, state = self._round(state, progress)
        new, old = progress.errors, before.errors
        if progress.aim < self.tol:
            progress.stalls += progress.estimate > _CHEAPLY * before.estimate
        elif progress.limit or (progress.metastable and progress.cutoff < _ROUNDING / _NEAR):
            gained = new.change < _FALLING * old.change or new.leak < _FALLING * old.leak
            progress.stalls += not gained
        else:
            progress.stalls = 0
        progress.growing = state.layout.rank > _GROWING * rank
        self._discard_less(progress)
        if progress.mixing or not self._at_rest(progress):
            return state, progress
        if not progress.explored and (others := self._explore(state, progress)):
            _start_mixing(progress)
            return state.joined(others).normalised().diagonal(), progress
        if self.takes_free_accuracy and not progress.limit:
            if self._aim_higher(state.layout, progress):
                return state, progress
            state = computed.select(computed.weights > _ROUNDING / _NEAR).normalised()
        else:
            self.cut = _sample_of_discarded(computed, state, progress.errors.discarded)
        progress.finished = True
        return state, progress

    def _at_rest(self, progress: Progress) -> bool:
        """Within tol, or as close to it as rounding or a cap on the rank allows."""
        errors, relaxation = progress.errors, progress.relaxation
        if progress.estimate <= self.tol:
            return relaxation.current and bool(progress.limit or not self.fixed_rank)
        if not progress.limit:
            floor = _RESTING * _ROUNDING * progress.rate * relaxation.time
            stalled = progress.metastable and progress.stalls > 2 * _STALLS
            return progress.estimate < floor or stalled
        # The state has stopped changing, on the scale of any of the errors that are left.
        still = max(0.3 * self.tol, 0.5 * errors.discarded, 0.05 * progress.leak_error)
        return relaxation.rank > 0 and (errors.change < still or progress.stalls >= _STALLS)

    def _discard_less(self, progress: Progress) -> None:
        """If the state has come to rest with too large a leak, let the rank rise."""
        errors, excess = progress.errors, progress.leak_error / (_LEAKED * self.tol)
        resting = errors.change < _RESTING * max(self.tol, min(progress.leak_error, 1 / _NEAR))
        if progress.mixing or (progress.metastable and excess > 1):
            # Keep pace with the leak, which has many digits to go. Lighter states are mere errors.
            leaked = max(errors.leak / progress.rate, _ROUNDING)
            progress.cutoff = min(_SLOWEST_CUT * progress.cutoff, leaked)
        elif excess > 1 and resting and not progress.growing:
            cut = float(np.clip(excess**-2, _FASTEST_CUT, _SLOWEST_CUT))
            progress.cutoff = cut * min(progress.cutoff, errors.discarded or progress.cutoff)

    def _aim_higher(self, layout: Layout, progress: Progress) -> bool:
        """If that is nearly free. Returns whether it is."""
        small = layout.rank <= _SMALL_RANK and layout.size <= _SMALL_FACTOR
        small &= not progress.metastable  # Its solves are long, and its tail is already resolved.
        cheap = small or layout.rank <= _TINY_RANK
        if not cheap or progress.estimate <= FINEST or progress.stalls >= _STALLS:
            return False
        progress.aim = min(progress.aim, max(FINEST, _TIGHTENING * progress.estimate))
        progress.cutoff = min(progress.cutoff, _DISCARDED * progress.aim)
        return progress.aim < self.tol

    def _explore(self, state: Factors, progress: Progress) -> Factors | None:
        """The metastable states that this one lacks."""
        progress.explored = 1.0
        if progress.relaxation.rank >= self.size:
            return None
        time = min(progress.relaxation.time, _LOCAL_TIME / progress.rate)
        trajectories = Trajectories(self.generator, self.growth.adjoint, _PATIENCE * time)
        others = trajectories.lingering(state, self.origins, progress.estimate)
        progress.explored = trajectories.damping
        progress.spent += trajectories.spent
        return others

    def _workspace(self, layout: Layout) -> float:
        """Bytes for a round from these ranks, which it extends by about three quarters."""
        couplings = 3 * self.generator.couplings(layout, layout).size
        squares = 3 * layout.square_size
        return 16.0 * (14 * layout.size + 4 * couplings + (20 + basis_length(squares)) * squares)

    def _round(self, state: Factors, progress: Progress) -> tuple[Factors, Factors]:
        """All that the extended subspace holds, and the part of it that is kept."""
        rng, spent = np.random.default_rng(progress.rounds), self.growth.spent
        fits = memory.fits(3 * self._workspace(state.layout))
        wide, effect = self._extend(state, progress, rng)
        subspace = Subspace(self.generator, wide)
        before = subspace.diagonal(wide.weights)
        computed, rotations = subspace.spectrum(self._solve(subspace, before, progress, rng))

        weights, cap = computed.weights, self.cap if fits else min(self.cap, state.layout.rank)
        wanted = len(weights) + 1 if self.fixed_rank else _needed(weights, progress.cutoff)
        limit = "the cap on the rank" if fits else "there is no memory for more"
        progress.limit = limit if wanted > cap else ""
        keep = np.argsort(np.argsort(-weights, kind="stable")) < min(wanted, cap)
        progress.errors.discarded = float(np.abs(weights[~keep]).sum())
        weights = keep * weights.clip(0) / weights[keep].clip(0).sum()

        old, columns = wide.layout.squares(before), wide.layout.columns
        changes = {k: (v * weights[columns[k]]) @ v.conj().T - old[k] for k, v in rotations.items()}
        progress.errors.turned_before = progress.errors.turned
        progress.errors.change = 0.5 * trace_norm(changes) / effect
        moved = sum(np.abs(change.diagonal()).sum() for change in changes.values())
        progress.errors.moved = 0.5 * float(moved) / effect
        progress.rounds += 1
        progress.spent += _ROUND_COST + subspace.spent + self.growth.spent - spent
        return computed, Factors(computed.layout, computed.z, weights).select(keep)

    def _extend(
        self, state: Factors, progress: Progress, rng: np.random.Generator
    ) -> tuple[Factors, float]:
        """Add empty states. Also returns the share of the needed correction that they achieve."""
        rank = state.layout.rank
        if max(_NEARLY_ALL * rank, rank + _CORRECTIONS + _LEAKS) >= self.size:
            while state.layout.rank < self.size:
                state = self._with_random(state, self.size, rng)
            return state, np.inf
        if self.room[self.generator.reachable(state.layout.widths > 0)].sum() == rank:
            return self._with_random(state, 1, rng), 1.0  # It fills its groups, like a dark state.
        corrections = max(_CORRECTIONS, int(_NEW_SHARE * rank))
        leaks = max(_LEAKS, int((_NEW_SHARE if progress.growing else _SETTLED_SHARE) * rank))
        if (progress.metastable or progress.mixing) and self._bright.affordable:
            wider = extended(state, self._bright.corrections(state, corrections, progress.rate))
            progress.spent += self._bright.cost * min(corrections, rank)
            return extended(wider, self.growth.directions(state, 0, leaks, rng)), 1.0
        new = self.growth.directions(state, corrections, leaks, rng)
        return extended(state, new), max(1 - self.growth.unsolved, _LEAST_EFFECT)

    @cached_property
    def _bright(self) -> BrightStates:
        return BrightStates(self.generator)

    def _with_random(self, state: Factors, count: int, rng: np.random.Generator) -> Factors:
        """With up to this many more states in each block."""
        new = Layout(self.generator.basis, np.minimum(self.room - state.layout.ranks, count))
        return extended(state, new.blocks(leakage.random_columns(new, rng)))

    def _solve(
        self, subspace: Subspace, B: Complex, progress: Progress, rng: np.random.Generator
    ) -> Complex:
        """The next B: the stationary one, or a mixture until that can be trusted."""
        if self.size == 1:  # A dark state, alone in its block.
            progress.relaxation = Relaxation(rank=1, current=True)
            return B
        if not subspace.rate > 0:
            raise NotUniqueError
        progress.rate, leak = float(subspace.rate), progress.errors.leak
        if progress.metastable or progress.mixing or progress.aim < self.tol:
            subspace.refill = B  # Returned evenly, the leak would give every useless state weight.
        if progress.mixing:
            return self._weigh(subspace, B, progress, rng)
        leaky = progress.metastable and leak * progress.relaxation.time > self.tol
        if leaky and not progress.limit and leak > _NEAR * _ROUNDING * progress.rate:
            return _implicit_step(subspace, B, progress)
        B = self._stationary(subspace, B, progress)
        if not self._time_matters(subspace.layout.rank, progress):
            return B
        exchanging = _measure_time(subspace, B, progress, rng)
        by_leaking = subspace.leak(exchanging) * progress.relaxation.time > _BY_LEAKING
        if progress.metastable and by_leaking and progress.relaxation.resolved:
            _start_mixing(progress)
            return 0.5 * (B + exchanging)
        return self._stationary(subspace, B, progress)

    def _time_matters(self, rank: int, progress: Progress) -> bool:
        """Measuring the relaxation time costs several solves, so it waits until it decides."""
        errors, relaxation = progress.errors, progress.relaxation
        if progress.metastable:  # Only a far better subspace may change an exchange.
            better = _NEAR**2 * max(errors.leak, _ROUNDING * progress.rate) < relaxation.leak
            return better or not relaxation.current
        near = errors.change < _NEAR * max(self.tol, errors.discarded) or progress.stalls >= _STALLS
        if rank >= self.size or (near and rank > _OUTGROWN * relaxation.rank):
            return True
        relaxation.current &= bool(
            progress.explored or (near and rank < _UNGROWN * relaxation.rank)
        )
        return progress.estimate < 2 * self.tol and not relaxation.current

    def _stationary(self, subspace: Subspace, B: Complex, progress: Progress) -> Complex:
        aim, errors = progress.aim, progress.errors
        if subspace.layout.rank < self.size and aim >= self.tol and not progress.metastable:
            aim = max(aim, min(errors.change, 1) / _NEAR)  # The next round changes it anyway.
        time = max(progress.relaxation.time, _LEAST_TIME / progress.rate)
        B, errors.unsolved = subspace.stationary(B, _UNSOLVED * aim / time)
        errors.leak = abs(subspace.trace(subspace.leaking(B)))
        return B

    def _weigh(
        self, subspace: Subspace, B: Complex, progress: Progress, rng: np.random.Generator
    ) -> Complex:
        """The mixture, until it leaks far more slowly than the slowest mode decays."""
        B = _implicit_step(subspace, B, progress)
        errors, relaxation, leak = progress.errors, progress.relaxation, progress.errors.leak
        at_cap = progress.limit and errors.change < errors.discarded
        stuck = at_cap or progress.stalls >= _STALLS or leak < _ROUNDING * progress.rate
        if not (stuck or 2 * leak * relaxation.time < _RESOLVED):
            return B
        stationary = self._stationary(subspace, B, progress)
        exchanging = _measure_time(subspace, stationary, progress, rng)
        worst = max(leak, errors.leak, subspace.leak(exchanging))
        relaxation.resolved = bool(worst * relaxation.time <= _RESOLVED)
        if not (relaxation.resolved or stuck):
            errors.leak = leak
            return B
        if not (relaxation.resolved or progress.limit):
            raise NotUniqueError
        progress.mixing = False
        return self._stationary(subspace, stationary, progress)


def _start_mixing(progress: Progress) -> None:
    progress.mixing, progress.relaxation.resolved = True, False
    progress.cutoff, progress.errors.leak, progress.stalls = _MIXTURE_CUTOFF, np.inf, 0


def _measure_time(
    subspace: Subspace, B: Complex, progress: Progress, rng: np.random.Generator
) -> Complex:
    """Update the relaxation time. Returns the states between which the slowest mode flows."""
    time, mode = slowest_mode(subspace, subspace.pack(B), rng)
    relaxation = progress.relaxation
    # A slow mode cannot vanish from a mixture of its states, but rounding can hide it.
    # An earlier time counts only as far as its subspace held the state.
    earlier = relaxation.time / max(1.0, relaxation.leak * relaxation.time)
    hidden = progress.mixing and max(DEEP / progress.rate, _NEAR * time) < earlier
    if time * progress.rate > _LONGEST or hidden:
        raise NotUniqueError
    relaxation.time, relaxation.rank = time, subspace.layout.rank
    relaxation.leak, relaxation.current = progress.errors.leak, True
    states = subspace.magnitude(subspace.unpack(mode))
    return states / subspace.trace(states)


def _implicit_step(subspace: Subspace, B: Complex, progress: Progress) -> Complex:
    """It lets each metastable state settle, and is too short to move weight between them."""
    source, errors = subspace.derivative(B), progress.errors
    # What the solve leaves gives weight to useless states, so the leak would not fall below it.
    leak = max(errors.leak, _ROUNDING * progress.rate)
    aim = min(_MIXTURE_REDUCTION * float(np.linalg.norm(source)), leak)
    time = max(progress.relaxation.time, 1 / progress.rate)
    slowest = max(1 / (_EXCHANGED * time), errors.leak / _DRAINED)
    B = B + subspace.resolve(min(progress.rate / _MIXTURE_STEP, slowest), source, aim)[0]
    B /= subspace.trace(B)
    errors.leak, errors.unsolved = subspace.leak(B), subspace.norm(subspace.apply(subspace.pack(B)))
    return B


def _sample_of_discarded(computed: Factors, kept: Factors, weight: float) -> Factors | None:
    places = np.argsort(np.argsort(-computed.weights, kind="stable")) - kept.layout.rank
    chosen = (places >= 0) & (places < _LEAKS) & (computed.weights > 0)
    return computed.select(chosen).normalised().scaled(weight) if chosen.any() else None


def _needed(weights: np.ndarray, cutoff: float) -> int:
    """How many of the heaviest states leave no more than the weight `cutoff`."""
    light = np.searchsorted(np.cumsum(np.sort(weights.clip(0))), cutoff, side="right")
    return max(1, len(weights) - int(light))
