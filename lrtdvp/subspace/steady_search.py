"""The search for a low-rank steady state.

Each round extends the kept subspace, solves the stationary equation exactly inside it, and keeps
the heaviest eigenvectors. Slow modes cost nothing extra, as they would in a time evolution.
"""

from dataclasses import dataclass

import numpy as np

from ..kernels import memory
from ..kernels.arrays import Blocks, Complex, dagger
from ..space import leakage, onsite
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from . import trajectories
from .basis_growth import Residual
from .projected import Subspace, basis_length, trace_norm

_SMALL = 64  # Up to this dimension the whole space is solved at once, and nothing can hide.


class NotUniqueError(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "The steady state is not unique, or relaxes too slowly to tell, so steadystate cannot "
            "say which one is reached. Evolve rho0 with lrtdvp.mesolve instead, or give a rho0 "
            "inside one sector of the conserved quantity."
        )


@dataclass
class Progress:
    """Plain numbers only. With the state, this is all that is needed to resume a search."""

    spare: float  # The weight that a round may discard.
    rounds: int = 0
    chi: float = 0.0
    change: float = np.inf  # The trace distance between the last two states.
    discarded: float = 0.0
    unsolved: float = 0.0  # What the solver inside the subspace left of dB/dt.
    relaxation_time: float = 0.0
    timed_at_rank: int = 0
    timed: bool = False  # In the last round.
    growing: bool = True
    capped: bool = False
    out_of_memory: bool = False
    metastable: bool = False  # A long-lived state has shown up, so nothing is discarded.
    unresolved: bool = False  # The relaxation time is only a lower bound.
    done: bool = False

    @property
    def leak_error(self) -> float:
        """Misplaced weight lingers for up to the slowest relaxation time.

        Only a part of the leak feeds that slowest mode. A quarter overestimates it for the spin
        lattices and cavities whose exact states we know.
        """
        return (0.25 * self.chi + self.unsolved) * self.relaxation_time

    @property
    def estimate(self) -> float:
        return 1.0 if self.unresolved else self.change + self.discarded + self.leak_error


class Search:
    """`reachable` marks the groups of rows that take part. With `fixed`, the rank is `cap`."""

    def __init__(
        self,
        generator: Generator,
        dims: list[int],
        reachable: np.ndarray,
        tol: float,
        cap: int | None,
        fixed: bool,
    ) -> None:
        self.generator, self.tol, self.fixed = generator, tol, fixed
        self.room = generator.basis.dimensions * reachable[:, None]
        self.size = int(self.room.sum())
        self.cap = min(cap or self.size, self.size)
        self.dims, self.adjoint = dims, generator.adjoint_drift()
        self.part: onsite.OnSite | None = None
        # Some group of rows must be reached from every other, or there are several sinks.
        starts = np.eye(len(reachable), dtype=bool)[reachable]
        if not np.all([generator.reachable(start) for start in starts], axis=0).any():
            raise NotUniqueError

    def basis_state(self, quantile: float = 0.0, sector: int = 0) -> Factors:
        """A basis state, chosen by its decay rate: 0 is the slowest, and 1 the fastest."""
        basis = self.generator.basis
        rows = np.flatnonzero(
            np.repeat(self.room[:, sector] > 0, basis.heights) & basis.allowed[:, sector]
        )
        rates = self.generator.loss_rates()[rows]
        row = rows[np.argsort(rates, kind="stable")[round(quantile * (len(rows) - 1))]]
        group = int(np.searchsorted(basis.start, row, side="right")) - 1
        z = np.zeros((basis.heights[group], 1), complex)
        z[row - basis.start[group]] = 1
        return Factors.pack(basis, {(group, sector): (z, np.ones(1))})

    def _extend(
        self, state: Factors, progress: Progress, rng: np.random.Generator
    ) -> tuple[Factors, float]:
        """Add empty states. Also returns the share of the needed correction that they achieve."""
        rank, generator = state.layout.rank, self.generator
        if self.size <= _SMALL or 1.6 * rank >= self.size:
            while state.layout.rank < self.size:
                missing = Layout(generator.basis, self.room - state.layout.ranks)
                state = _with(state, missing.blocks(leakage.random_columns(missing, rng)))
            return state, np.inf
        if self.part is None:
            self.part = onsite.find(generator, self.dims, leakage.energy(generator, state))
        # A long-lived state must be resolved however light it seems: its weight is not yet known.
        guide = Factors(state.layout, state.z, state.weights + progress.metastable * 0.1 / rank)
        residual = Residual(generator, guide)
        new = residual.corrections(max(16, rank // 2), self.adjoint, self.part)
        count = min(max(8, rank // 2 if progress.growing else rank // 8), self.size - rank)
        for key, z in leakage.padding(generator, guide, count, rng).blocks.items():
            new[key] = np.hstack([new[key], z]) if key in new else z
        return _with(state, new), max(1 - residual.unsolved, 0.01)

    def _workspace(self, layout: Layout) -> float:
        """Bytes for a round from these ranks, which it extends by about three quarters."""
        couplings, squares = (
            3 * self.generator.couplings(layout, layout).size,
            3 * layout.square_size,
        )
        return 16.0 * (14 * layout.size + 4 * couplings + (20 + basis_length(squares)) * squares)

    def _solve(
        self, subspace: Subspace, B: Complex, progress: Progress, rng: np.random.Generator
    ) -> Complex:
        """The stationary B, and the relaxation time wherever that decides anything."""
        rank, whole = subspace.layout.rank, subspace.layout.rank >= self.size
        if self.size == 1:  # A dark state, alone in its block.
            progress.timed, progress.timed_at_rank = True, 1
            return B
        if not subspace.rate > 0:
            raise NotUniqueError

        def improve(B: Complex) -> Complex:
            aim = 0.03 * (self.tol if whole else max(self.tol, 0.1 * min(progress.change, 1)))
            rate = 1 / max(progress.relaxation_time, 3 / subspace.rate)
            B, progress.unsolved = subspace.stationary(B, aim * rate)
            progress.chi = abs(subspace.trace(subspace.leaking(B)))
            return B

        B = improve(B)
        near = progress.change < 10 * max(self.tol, progress.discarded)
        closing = progress.change + progress.discarded + progress.leak_error < 2 * self.tol
        outgrown = near and rank > 1.5 * progress.timed_at_rank
        progress.timed = whole or progress.metastable or closing or outgrown
        if progress.timed:
            time, leak = subspace.slowest_mode(B, rng)
            progress.relaxation_time, progress.timed_at_rank = time, rank
            if time == np.inf:
                raise NotUniqueError
            # If a slow mode relaxes mainly by leaking, its true time may be any amount longer.
            progress.unresolved = not whole and leak * time > 0.1 and time * subspace.rate > 50
            progress.metastable |= progress.unresolved
            B = improve(B)
            if whole and progress.leak_error > max(self.tol, 1e-3):
                raise NotUniqueError
        return B

    def _round(self, state: Factors, progress: Progress, cap: int) -> Factors:
        rng = np.random.default_rng(progress.rounds)
        wide, effect = self._extend(state, progress, rng)
        subspace = Subspace(self.generator, wide)
        before = subspace.diagonal(wide.weights)
        full, rotations = subspace.spectrum(self._solve(subspace, before, progress, rng))

        weights = full.weights.clip(0)
        spare = -1 if progress.metastable and effect < np.inf else progress.spare
        wanted = len(weights) - int(
            np.searchsorted(np.cumsum(np.sort(weights)), spare, side="right")
        )
        rank = cap if self.fixed else min(max(wanted, 1), cap)
        keep = np.argsort(np.argsort(-weights, kind="stable")) < rank
        progress.capped = wanted > cap or (self.fixed and len(weights) >= cap)
        progress.growing = (
            3 * (min(rank, len(weights)) - state.layout.rank) > len(weights) - state.layout.rank
        )
        progress.discarded = float(np.abs(full.weights[~keep]).sum())
        weights = weights * keep / weights[keep].sum()
        differences = {
            key: (v * weights[full.layout.columns[key]]) @ dagger(v) - old
            for (key, v), old in zip(
                rotations.items(), wide.layout.squares(before).values(), strict=True
            )
        }
        progress.change = 0.5 * trace_norm(differences) / effect
        progress.rounds += 1
        return Factors(full.layout, full.z, weights).select(keep)

    def _scout(self, state: Factors, progress: Progress) -> Factors:
        """The state, extended by any long-lived states that it lacks."""
        sector = int(state.layout.sector[state.weights.argmax()])
        for quantile in (0, 1, 0.7, 0.5, 0.35, 0.2):
            start = self.basis_state(quantile, sector)
            if trail := trajectories.stray(
                self.generator, start, state, 40 * progress.relaxation_time
            ):
                progress.metastable = True
                return _with(state, trail)
        return state

    def advance(self, state: Factors, progress: Progress) -> Factors:
        """Do one round, and decide how to go on."""
        layout, tol = state.layout, self.tol
        if not progress.rounds:
            what = f"A steady state of rank {layout.rank} in dimension {layout.basis.size}"
            memory.require(self._workspace(layout), what, "Set max_rank, or leave out rho0.")
        progress.out_of_memory = not memory.fits(3 * self._workspace(layout))
        state = self._round(
            state, progress, min(self.cap, layout.rank) if progress.out_of_memory else self.cap
        )

        excess = progress.leak_error / (0.5 * tol)
        if (
            excess > 1
            and progress.change < 3 * max(tol, min(progress.leak_error, 0.1))
            and not progress.growing
        ):
            progress.spare = min(progress.spare, progress.discarded) * min(
                0.7, max(0.1, excess**-2)
            )
        at_cap = progress.capped and progress.change < max(
            0.3 * tol, 0.5 * progress.discarded, 0.05 * progress.leak_error
        )
        within = progress.estimate <= tol and (progress.capped or not self.fixed)
        if (within and progress.timed) or (at_cap and not within and progress.timed_at_rank):
            rank = state.layout.rank
            if progress.timed_at_rank < self.size:
                state = self._scout(state, progress)
            progress.unresolved |= state.layout.rank > rank
            progress.done = state.layout.rank == rank or progress.capped
            state = state.heaviest(rank) if progress.done else state
        return state


def _with(state: Factors, blocks: Blocks) -> Factors:
    """The state with these directions added to its subspace, empty."""
    new = {key: (z, np.zeros(z.shape[1])) for key, z in leakage.complement(state, blocks).items()}
    return state.joined(Factors.pack(state.layout.basis, new))
