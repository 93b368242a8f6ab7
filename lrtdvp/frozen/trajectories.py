"""Look for a metastable state that a search has missed.

In a bistable cavity, nothing near one branch shows that the other exists. So quantum trajectories
set out from all over the space, and each must arrive at the state that was found. They only have to
end in the right places, so their steps are long and rough.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import cycle
from typing import Any

import numpy as np

from ..backend import Blocks, column_weights, fixed_rng, norm
from ..lowrank import outflows
from ..problem import UNDERFLOW, Equation, Factors, Generator, norm_bound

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


def starts(generator: Generator, sectors: Any, quantiles: Any) -> Factors:
    """Return basis states by their decay rate, from the slowest at 0 to the fastest at 1."""
    basis = generator.basis
    order = np.argsort(-generator.equation.K.diagonal().real[basis.orbits.leaders])
    parts = []
    for quantile, sector in zip(quantiles, cycle(np.flatnonzero(sectors))):
        allowed = order[basis.orbits.allowed[order, sector]]
        orbit = allowed[round(quantile * (len(allowed) - 1))]
        group = basis.labels[orbit]
        parts.append(Factors(basis, {(group, sector): basis.members[group][:, None] == orbit}))
    return reduce(Factors.joined, parts)


class Trajectories:
    """Trajectories for this `duration`, as the columns of one `Factors`.

    Attributes
    ----------
    damping : float
        The factor on all decay rates. Above 1, wells that need weak damping may be missed.
    """

    def __init__(self, generator: Generator, duration: float):
        self.basis = generator.basis
        equation = generator.equation
        K = equation.K.tocoo()
        gaps = abs(K.diagonal()[K.row] - K.diagonal()[K.col])
        K.data = K.data * (K.row != K.col)
        fastest = max(norm_bound(K), gaps.max(initial=0), _TURN * _LOOKS / duration)
        self.damping = max(1, duration * fastest / _TURN / _MOST_STEPS)
        self.longest = _TURN * self.damping / fastest
        self.duration = duration
        if self.damping > 1:  # In units of the decay time, a stronger damping is a weaker H.
            slowed = Equation([{0: equation.H[0] / self.damping}, *equation.jumps])
            generator = Generator(slowed, self.basis, generator.jumps)
        self.now = generator.now(0)
        self.rng = fixed_rng()
        self.diagonal = self.basis.on_rows(generator.equation.K.diagonal())
        self.count = np.clip(_ENTRIES // (1 + K.nnz), _FEWEST, _MOST)

    def _units(self, z: Blocks) -> Factors:
        """Return these columns, each with unit norm and unit weight."""
        return Factors(self.basis, z / z.map(norm, None, 0))

    def _drifted(self, x: Blocks, h: float) -> Blocks:
        """Return exp(Kh)x. The diagonal of K is split off, and the rest is a Taylor series."""
        halves = (h / 2 * self.diagonal).map(np.exp)
        term = x = x * halves
        for order in range(1, 24):
            term = (self.now.drift(term) - term * self.diagonal) * (h / order)
            x += term
            if norm(term.flat()) < min(1e-3, h / self.duration):
                break
        return x * halves

    def _jumped(self, paths: Factors) -> Iterator:
        """Yield each column after a jump: the one that wins a race at the outcomes' rates."""
        for source, z in paths.z.items():
            for psi in z.T[:, :, None]:
                outcomes = self.now.outcomes({source: psi}, self.basis.blocks)
                stay = source, UNDERFLOW**0.5 * psi
                winner = max(
                    [stay, *outcomes], key=lambda own: norm(own[1]) ** 2 / self.rng.exponential()
                )
                yield self._units(Blocks([winner]))

    def _travelled(self, paths: Factors, time: float) -> Factors:
        """Return the trajectories after this much more time."""
        rates = outflows(self.now, paths)
        while time > 0:
            h = min(self.longest, _JUMPS / max(rates.max(), 1 / self.duration))
            z = self._drifted(paths.z, h)
            rates = -np.log(z.map(column_weights).flat() + UNDERFLOW) / h
            paths = self._units(z)
            time -= h
            if any(jumping := self.rng.random(paths.rank) < h * rates):
                paths = reduce(
                    Factors.joined, self._jumped(paths.select(jumping)), paths.select(~jumping)
                )
        return paths

    def lingering(self, found: Factors, sectors: Any, doubt: float) -> Factors | None:
        """Return the mixture of those from `sectors` that miss `found`, whose error is `doubt`."""
        # More set out from slow states, since they arrive sooner.
        paths = starts(self.now.generator, sectors, np.linspace(0, 1, self.count) ** 2)
        trail = []
        home = found.select(found.trace() - found.tails() < _HOME)
        for look in range(_LOOKS):
            away = paths.z.each(home.outside).map(column_weights).flat()
            if not (paths := paths.select(1 - away <= max(0.5, _ARRIVED - doubt))):
                return None
            paths = self._travelled(paths, self.duration / _LOOKS)
            if 2 * look >= _LOOKS and (_LOOKS - 1 - look) % paths.rank == 0:
                trail.append(paths)
        return reduce(Factors.joined, trail).normalised().diagonalised().above(0.02 / paths.rank)
