"""Look for a metastable state that a search has missed.

In a bistable cavity, nothing near one branch shows that the other exists. So quantum trajectories
set out from all over the space, and each must arrive at the state that was found. They only have to
end in the right places, so their steps are long and rough.
"""

from functools import reduce

import numpy as np

from ..backend import Mask, Real, column_weights, fixed_rng, overlap
from ..problem.basis import Blocks
from ..problem.equation import Equation, norm_bound
from ..problem.factors import Factors
from ..problem.generator import Generator

#: Each trajectory falls into one of two equal wells, so n of them miss one with a chance of 2⁻ⁿ.
#: Between the first two figures, their number times the entries of K is the third.
_FEWEST, _MOST, _ENTRIES = 8, 32, 2**19
#: The weight of the states that count as found. Lighter ones may be a hidden well's.
_HOME = 0.99
#: A smaller overlap with those may be that of a superposition of two wells.
_ARRIVED = 0.85
#: If the trajectories needed more steps, the damping is raised until they do not.
_MOST_STEPS = 30_000
#: The largest phase that K's couplings turn in one step, and the most jumps expected in one.
_TURN, _JUMPS = 3.0, 0.5
#: How often the trajectories are compared with the state found.
_LOOKS = 128


def starts(generator: Generator, sectors: Mask, quantiles: Real) -> Factors:
    """Return basis states by their decay rate, from the slowest at 0 to the fastest at 1."""
    basis, parts = generator.basis, []
    order = np.argsort(-generator.equation.K.diagonal().real[basis.orbits.leaders])
    turns = np.resize(np.flatnonzero(sectors & basis.dimensions.any(axis=0)), len(quantiles))
    for quantile, sector in zip(quantiles, turns.tolist(), strict=True):
        allowed = order[basis.orbits.allowed[order, sector]]
        orbit = allowed[round(quantile * (len(allowed) - 1))]
        group = int(basis.labels[orbit])
        column = (basis.members[group] == orbit)[:, None]
        parts.append(Factors.of(basis, {(group, sector): (column, np.ones(1))}))
    return reduce(Factors.joined, parts)


class Trajectories:
    """Trajectories for this `duration`, as the columns of one `Factors`.

    Attributes
    ----------
    damping : float
        The factor on all decay rates. Above 1, wells that need weak damping may be missed.
    """

    def __init__(self, generator: Generator, duration: float):
        basis = generator.basis
        H, *jumps = generator.equation.operators
        K = generator.equation.K.tocoo()
        gaps = abs(K.diagonal()[K.row] - K.diagonal()[K.col])
        K.data = K.data * (K.row != K.col)
        fastest = max(norm_bound(K), gaps.max(initial=0), _TURN * _LOOKS / duration)
        self.damping = max(1.0, duration * fastest / _TURN / _MOST_STEPS)
        self.longest = _TURN / fastest
        self.duration = duration / self.damping
        if self.damping > 1:
            equation = Equation([H, *({0: self.damping**0.5 * jump[0]} for jump in jumps)])
            generator = Generator(equation, basis, generator.jumps)
        (self.now,) = generator.at(np.zeros(1))
        self.rng = fixed_rng()
        diagonal = generator.equation.K.diagonal()[basis.orbits.leaders]
        self.diagonal = [diagonal[members, None] for members in basis.members]
        self.count = int(np.clip(_ENTRIES // (1 + K.nnz), _FEWEST, _MOST))

    def _drifted(self, x: Blocks, h: float) -> Blocks:
        """Return exp(Kh)x. The diagonal of K is split off, and the rest is a Taylor series."""
        halves = {block: np.exp(h / 2 * self.diagonal[block[0]]) for block in x}
        term = x = {block: halves[block] * x[block] for block in x}
        for order in range(1, 24):
            drifted = self.now.drift(term).items()
            term = {b: (Kx - self.diagonal[b[0]] * term[b]) * (h / order) for b, Kx in drifted}
            x = {block: x[block] + term[block] for block in x}
            if max(np.linalg.norm(own) for own in term.values()) < min(1e-3, h / self.duration):
                break
        return {block: halves[block] * x[block] for block in x}

    def _jumped(self, paths: Factors) -> Factors:
        """Let every column jump. Its outcome is the one that wins a race at the outcomes' rates."""
        basis, outcomes = paths.basis, []
        for source, psi in ((b, z[:, [j]]) for b, z in paths.z.items() for j in range(z.shape[1])):
            best = 0.0
            parts = {source: (psi, np.ones(1))}
            for block, rows, x in self.now.jumps({source: psi}, basis.blocks):
                column = np.zeros((len(basis.members[block[0]]), 1), complex)
                column[rows] = x
                speed = column_weights(basis.cleared(block, column))[0] / self.rng.exponential()
                if speed > best:
                    best = speed
                    parts = {block: (column, np.ones(1))}
            outcomes.append(Factors.of(basis, parts))
        return _units(reduce(Factors.joined, outcomes))

    def _travelled(self, paths: Factors, time: float) -> Factors:
        drifted = self.now.drift(paths.z)
        rates = np.array([-2 * np.vdot(paths.z[b], drifted[b]).real for b in drifted])
        while time > 0:
            h = min(self.longest, _JUMPS / max(rates.max(), 1 / self.duration))
            paths = Factors(paths.basis, self._drifted(paths.z, h), paths.weights)
            rates = -np.log(paths.squares().clip(1e-300)) / h
            paths = _units(paths)
            time = time - h
            jumping = self.rng.random(len(rates)) < h * rates
            if jumping.any():
                paths = paths.select(~jumping).joined(self._jumped(paths.select(jumping)))
        return paths

    def lingering(self, found: Factors, sectors: Mask, doubt: float) -> Factors | None:
        """Return the mixture of those from `sectors` that miss `found`, whose error is `doubt`."""
        # More set out from slow states, since they arrive sooner.
        paths = starts(self.now.generator, sectors, np.linspace(0, 1, self.count) ** 2)
        trail = []
        home = found.heaviest(1 + sum(np.sort(found.weights)[::-1].cumsum() < _HOME)).z
        for look in range(_LOOKS):
            overlaps = [
                column_weights(overlap(home[b], z)) if b in home else np.zeros(z.shape[1])
                for b, z in paths.z.items()
            ]
            paths = paths.select(np.concatenate(overlaps) <= max(0.5, _ARRIVED - doubt))
            if not paths.rank:
                return None
            paths = self._travelled(paths, self.duration / _LOOKS)
            trail += [paths] * (2 * look >= _LOOKS and (_LOOKS - 1 - look) % paths.rank == 0)
        mixture = reduce(Factors.joined, trail).normalised().diagonalised()
        return mixture.select(mixture.weights > 0.02 / paths.rank)


def _units(paths: Factors) -> Factors:
    z = {block: x / column_weights(x) ** 0.5 for block, x in paths.z.items()}
    return Factors(paths.basis, z, paths.weights)
