"""The slowest modes in a frozen basis that grows until they stop changing.

The basis is a single block, since a mode may be a coherence between any two. Inside it a reduced
model is improved by the resolvent at each mode's own eigenvalue (Jacobi-Davidson). A mode stays a
contender for as long as its error leaves room for it to be among the slowest.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..kernels.arrays import Complex, Real, dagger, noise
from ..space import onsite
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from .basis_growth import OUTFLOWS, Growth, extended
from .projected import AllStates, Subspace, fits, nuclear_norm
from .reduced import Reduced, Ritz

_BLOCK = (0, 0)
_GUARD = 8  # Contenders beyond those asked for. A conjugate pair counts once.
_FREQUENCIES = 6  # Beyond one for each mode asked for, that are probed.
_PROBE_WIDTH = 1e-4  # Of a typical rate: what is slower than this, a probe brings out alike.
_SEEDS = 16  # States of each kind that join the steady state's, beyond two for each mode.
_EXCITED = 4  # The heaviest states, whose excitations are among them.
_NEARER = 0.9  # The shift's share of a mode's decay. All of it would make the solve singular.
_SPREAD = 3.0  # A residual's trace norm over its mode's, in units of the Frobenius ratio.
_INSIDE = 0.15  # The share of an error that is left to the reduced model.
_CLEAR = 0.5  # A mode is too fast once its error is this share of its distance from the slow.
_PACE = 0.2  # What one round may hope to leave of the error.
_SOLVES = 12  # For each contender in one round.
_BETTER = 2.0  # Only a basis that loses this many times less is compared with an earlier one.
_WHOLE = 1.0  # Times N³. An evaluation with all states costs five times that, but in one round.
_LAST_ROUNDS = 3  # At the largest rank, in which states can still be exchanged for better ones.
_ROUNDING = 1e-14  # Of the largest entries of k: what a residual can be brought down to.


@dataclass
class Mode:
    """Of a conjugate pair, the one with a positive frequency. Errors are in the eigenvalue."""

    value: complex
    B: Complex  # Of unit trace norm.
    escape: float = 0.0  # The trace norm of the residual outside the basis.
    error: float = np.inf

    @property
    def rate(self) -> float:
        return -self.value.real


def _last_wanted(rates: Real, values: Complex, count: int) -> float:
    """The count-th smallest rate, where an oscillating mode counts twice."""
    ranked = np.sort(np.repeat(rates, 1 + (values.imag > 0)))
    return float(ranked[count - 1]) if len(ranked) >= count else np.inf


def first_basis(generator: Generator, dims: list[int], steady: Factors, count: int) -> Factors:
    """The steady state's eigenvectors, their excitations, and the states that decay most slowly."""
    z, number = steady.heaviest(_EXCITED).blocks[_BLOCK], _SEEDS + 2 * count
    raised = [sum(dagger(term.matrix) @ z for term in jump) for jump in generator.equation.jumps]
    part, size = onsite.find(generator, dims, 0.0), generator.basis.size
    quiet = np.zeros((size, min(number, size)), complex)
    quiet[np.argsort(-part.rates.real, kind="stable")[:number], range(quiet.shape[1])] = 1
    layout, flat = Layout.pack(generator.basis, {_BLOCK: quiet})
    part.rotate(layout, flat, flat)
    basis = extended(steady, layout.blocks(flat))
    # The heaviest state's excitations come first.
    excited = np.stack(raised, axis=-1)[:, ::-1].reshape(size, -1)[:, : max(number, len(raised))]
    return extended(basis, {_BLOCK: excited})


class Search:
    """The weights of `basis` are a rough steady state, to which leaked weight is returned."""

    def __init__(
        self,
        generator: Generator,
        dims: list[int],
        basis: Factors,
        count: int,
        tol: float,
        cap: int,
    ) -> None:
        self.generator, self.count, self.tol, self.cap = generator, count, tol, cap
        self.growth, self.rng = Growth(generator, dims), np.random.default_rng(0)
        self.subspace = self._first = Subspace(generator, basis)
        self._steady = self.subspace.diagonal(basis.weights)
        self.modes: list[Mode] = []
        self.history: list[list[tuple[complex, float]]] = []
        self._ranks: list[int] = []
        self.done = False
        #: Why the modes miss the tolerance, if they do.
        self.shortfall = "nsteps is reached"

    @property
    def rounding(self) -> float:
        return _ROUNDING * float(np.linalg.norm(self.subspace.k[_BLOCK]))

    def _allowed(self, rate: float) -> float:
        return max(self.tol * rate, self.rounding)

    def _frequencies(self) -> list[float]:
        """Of the coherences between no-jump eigenstates that decay most slowly, and zero."""
        subspace = self.subspace
        values, vectors, inverse, _ = subspace.modes[_BLOCK]
        c = subspace.shape.matrix(subspace.c, 0).reshape(len(values), -1, len(values))
        kept = np.einsum("ix,xji->ij", inverse, c @ vectors)  # A jump that changes nothing.
        estimates = (np.add.outer(values, values.conj()) + kept @ dagger(kept)).ravel()
        rates, frequencies, found = np.abs(estimates.real), np.abs(estimates.imag), [0.0]
        while len(found) <= _FREQUENCIES + self.count:
            rates[np.abs(frequencies - found[-1]) <= rates + self.rounding] = np.inf
            if rates.min() == np.inf:
                break
            found.append(float(frequencies[rates.argmin()]))
        return found

    def _probe(self, model: Reduced, frequency: float) -> None:
        """Bring out what decays slowly near this frequency, from noise."""
        subspace, rank = self.subspace, self.subspace.layout.rank
        shift = _PROBE_WIDTH * subspace.rate + self.rounding + (1j * frequency if frequency else 0)
        # Slow modes live on the occupied states, or on states that seldom jump.
        occupied = (noise(self.rng, rank, rank) @ subspace.refill.reshape(rank, -1)).ravel()
        quiet = noise(self.rng, rank**2)
        for _ in range(2):
            quiet = subspace.between_jumps(shift, quiet)
        x = occupied / np.linalg.norm(occupied) + quiet / np.linalg.norm(quiet)
        y = subspace.pack(x, hermitian=False) if frequency else subspace.pack(x, False).real
        for _ in range(2):
            y = subspace.towards(model, shift, y / (np.linalg.norm(y) or 1))
            model.add(y)

    def _settle(self, model: Reduced, aim: float, ceiling: float = np.inf) -> Ritz:
        """Improve the slowest Ritz modes until each is within `aim`, or is clearly too fast.

        Those with rates above `ceiling` are taken for artefacts of the model.
        """
        for left in range(_SOLVES * (self.count + _GUARD), -1, -1):
            values, vectors, residuals = model.ritz()
            order = [i for i in np.argsort(-values.real) if values[i].imag >= 0]
            kept = np.clip((-values[order].real <= ceiling).sum(), self.count, self.count + _GUARD)
            ritz = Ritz(*(x[..., order[:kept]] for x in (values, vectors, residuals)))
            rates, errors = -ritz.values.real, _SPREAD * np.linalg.norm(ritz.residuals, axis=0)
            lead = rates - _last_wanted(rates, ritz.values, self.count)
            aims = np.maximum(_INSIDE * np.maximum(aim, self.tol * rates), self.rounding)
            unsettled = np.flatnonzero(errors > np.maximum(aims, _CLEAR * lead))
            if not (left and len(unsettled)):
                break
            value, residual = ritz.values[unsettled[0]], ritz.residuals[:, unsettled[0]]
            shift = _NEARER * value.real + (1j * value.imag if value.imag else 0)
            residual = model.expand(residual if value.imag else residual.real)
            if not self.subspace.improve(model, shift, residual / np.linalg.norm(residual)):
                break
        return ritz

    def _assessed(self, model: Reduced, ritz: Ritz) -> list[Mode]:
        """The Ritz modes that may be among the slowest, with their errors."""
        subspace, modes = self.subspace, []
        for value, vector, residual in zip(
            ritz.values, ritz.vectors.T, ritz.residuals.T, strict=True
        ):
            B, left = (subspace.unpack(model.expand(x)) for x in (vector, residual))
            size = nuclear_norm(subspace.layout.squares(B))
            mode = Mode(complex(value), B / size)
            mode.error = nuclear_norm(subspace.layout.squares(left)) / size
            if subspace.layout.rank < self.generator.basis.size:
                leak = sum(map(subspace.leak, subspace.halves(mode.B, bool(value.imag))))
                turning = 2 * nuclear_norm(subspace.outside(mode.B))
                if value.imag:
                    turning = turning / 2 + nuclear_norm(subspace.outside(subspace.adjoint(mode.B)))
                mode.escape = leak + turning
                mode.error += leak + min(turning, self._change(mode))
            modes.append(mode)
        slowest = np.array([mode.rate + mode.error for mode in modes])
        threshold = _last_wanted(slowest, ritz.values, self.count)
        return [mode for mode in modes if mode.rate - mode.error <= threshold]

    def found(self) -> list[Mode]:
        """The contenders and their conjugates. A pair that errors could have split is made real."""
        subspace, modes = self.subspace, []
        for mode in self.modes:
            if mode.value.imag > min(mode.error, self._allowed(mode.rate)):
                modes += [
                    mode,
                    replace(mode, value=mode.value.conjugate(), B=subspace.adjoint(mode.B)),
                ]
            else:
                halves = subspace.halves(mode.B, bool(mode.value.imag))
                modes += [replace(mode, value=complex(-mode.rate), B=half) for half in halves]
        return modes

    def _change(self, mode: Mode) -> float:
        """How far the eigenvalue has moved since the last basis that was clearly worse.

        The states' need to turn acts on it in second order, so the residual says too little.
        """
        for earlier in reversed(self.history):
            value, escape = min(earlier, key=lambda entry: abs(entry[0] - mode.value))
            if escape > _BETTER * mode.escape:
                return abs(value - mode.value)
        return np.inf

    def _unfinished(self) -> list[Mode]:
        """The contenders that are wanted, or could be slower than those, and are not accurate."""
        values = np.array([mode.value for mode in self.modes])
        last = _last_wanted(-values.real, values, self.count)
        return [
            mode
            for mode in self.modes
            if mode.error > self._allowed(mode.rate) + max(0, mode.rate - last)
        ]

    def _explore(self, model: Reduced, frequencies: list[float]) -> None:
        """Probe again at the contenders' frequencies for as long as that turns up more of them."""
        while frequencies:
            for frequency in frequencies:
                self._probe(model, frequency)
            before, self.modes = len(self.modes), self._assessed(model, self._settle(model, 0))
            frequencies = []
            for mode in self.modes if before < len(self.modes) < self.count + _GUARD else []:
                if all(abs(mode.value.imag - known) > mode.rate for known in frequencies):
                    frequencies.append(mode.value.imag)

    def _grow(self) -> None:
        subspace = self.subspace
        behind = sorted(self._unfinished(), key=lambda mode: -mode.escape)
        recent = min(max(escape for _, escape in entry) for entry in self.history[-3:])
        aim = _PACE * min(recent, behind[0].escape)
        escaping = [(mode.B, mode.value) for mode in behind[: OUTFLOWS + self.count]]
        escaping += [
            (subspace.adjoint(B), value.conjugate()) for B, value in escaping if value.imag
        ]
        matrices = [
            B for mode in self.modes for B in subspace.halves(mode.B, bool(mode.value.imag))
        ]
        basis = self.growth.adapted(subspace, matrices, escaping, aim, self.cap, self.rng)
        if not fits(self.generator, basis.layout):
            self.done, self.shortfall = True, "there is no memory for a larger basis"
        elif self._all_states_pay(basis.layout):
            self.take_all_states()
        else:
            self._move(Subspace(self.generator, basis))

    def _all_states_pay(self, layout: Layout) -> bool:
        size = self.generator.basis.size
        dear = 2 * len(self.generator.channels.source) * layout.rank**3 > _WHOLE * size**3
        everything = Layout(layout.basis, layout.basis.dimensions)
        return (
            (dear or 2 * layout.rank > size)
            and self.cap == size
            and fits(self.generator, everything)
        )

    def _move(self, subspace: Subspace) -> None:
        for mode in self.modes:
            mode.B = subspace.carry(self.subspace, mode.B)
        self.subspace = subspace

    def take_all_states(self) -> None:
        self._move(AllStates(self.generator))

    def advance(self) -> None:
        """Do one round."""
        if self.history and self.subspace.layout.rank < self.generator.basis.size:
            self._grow()
        if self.done:
            return
        subspace, rank = self.subspace, self.subspace.layout.rank
        refill = subspace.carry(self._first, self._steady) + _ROUNDING * subspace.identity
        subspace.refill = refill / subspace.trace(refill)
        model = subspace.reduced(traceless=True)
        for mode in self.modes:
            model.add(subspace.pack(mode.B, not mode.value.imag))
        whole = rank == self.generator.basis.size
        if self.history:
            aim = 0.0 if whole else _CLEAR * max(mode.error for mode in self._unfinished())
            ceiling = max(mode.rate + mode.error for mode in self.modes)
            self.modes = self._assessed(model, self._settle(model, aim, ceiling))
        else:
            # What a jump makes of the steady state is close to the mode of a narrow line.
            c = subspace.shape.matrix(subspace.c, 0).reshape(rank, -1, rank)
            for jumped in np.moveaxis(c @ subspace.refill.reshape(rank, -1), 1, 0):
                model.add(subspace.pack(jumped.ravel() - jumped.trace() * subspace.refill, False))
            self._explore(model, self._frequencies())
        self.history.append([(mode.value, mode.escape) for mode in self.modes])
        self._ranks.append(rank)
        if not self._unfinished():
            self.done, self.shortfall = True, ""
        elif self._ranks.count(self.cap) > _LAST_ROUNDS:
            self.done, self.shortfall = (
                True,
                "the iteration stalls" if whole else "max_rank is reached",
            )
