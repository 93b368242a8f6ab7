"""An equation together with a state: the symmetries and the blocks that both keep to."""

from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array

from ..backend import Index, Real, probe
from . import groups, lattice, symmetry
from .basis import Basis
from .columns import Columns
from .equation import Equation, NeedsQutip
from .factors import Factors
from .generator import Generator
from .symmetry import Permutation

#: Negative weight up to this share of the tolerance is an earlier solver's error.
_NEGATIVE = 0.02
#: A declared symmetry is refused if it is broken by more than this part of an operator or of the
#: state. That leaves room for operators that were built by exponentials.
_CLAIMED = 1e-10
#: A claim that does not hold term by term is not used. So many times are searched to refute it.
_CLAIM_TIMES = 1000
#: Below this dimension, the overhead of sectors that were not asked for outweighs their gain.
_SECTORS_FROM = 1000


def _excess_coherence(rho: csr_array) -> float:
    """Return the most negative weight that any two states show. That takes no diagonalisation."""
    a, b = rho.diagonal().real[np.array(rho.tocoo().coords)]
    return float(np.max(np.hypot((a - b) / 2, abs(rho.data)) - (a + b) / 2))


def _require_positive(negative: float, tol: float) -> None:
    if negative > _NEGATIVE * tol:
        raise NeedsQutip("rho0 is not positive semidefinite, so it has no low-rank factor.")


class Problem:
    """The structure that an equation has for one state of unit trace.

    Attributes
    ----------
    state : Factors or sparse matrix
        The state as it was given.
    columns : Columns
        The same in the user's basis.
    symmetries : list of Permutation
        The commuting symmetries that hold term by term and up to rounding.
    in_sectors : bool
        Whether the blocks of a factor follow those too, and not only the whole matrix.
    """

    def __init__(self, equation: Equation, state: Factors | csr_array, dims: list[int], tol: float):
        self.equation, self.state, self.dims = equation, state, dims
        _require_positive(0.0 if isinstance(state, Factors) else _excess_coherence(state), tol)
        self.columns = Columns.of(state)
        _require_positive(-self.columns.weights.clip(max=0).sum(), tol)
        self.symmetries: list[Permutation] = []
        self._partners: list[Index] = []
        self.in_sectors = equation.size >= _SECTORS_FROM

    def _state_change(self, unitary: Permutation) -> float:
        """Return Uρ - ρU relative to ρ, as a few random vectors see it."""
        probes = probe(self.equation.size, 3)
        U = unitary.matrix()
        image = self.columns.apply(probes)
        change = U @ image - self.columns.apply(U @ probes)
        return float(np.linalg.norm(change) / np.linalg.norm(image))

    def _adopt(self, unitary: Permutation) -> bool:
        """Use a symmetry if it is exact, and return whether it is."""
        if self._state_change(unitary) > 10 * symmetry.ROUNDED:
            return False
        if (partners := symmetry.partners(self.equation, unitary)) is None:
            return False
        if unitary.moves:
            self.symmetries.append(unitary)
            self._partners.append(partners)
        return True

    def find_symmetries(self) -> None:
        """Use the translations and reflections that the subsystems turn out to have."""
        if not self.equation.drive.functions:
            lattice.find(self.equation, self.columns.populations(), self.dims, self._adopt)

    def declare_symmetries(self, matrices: dict[str, csr_array], times: Real) -> None:
        """Use those of the user's symmetries that are exact, and refuse those that are broken."""
        if matrices and self.equation.drive.functions:
            raise ValueError(
                "options['symmetries'] cannot be checked for an operator-valued function. Write "
                "it as a list of [operator, coefficient] pairs, or leave the symmetries out."
            )
        claims = {name: Permutation.of(matrix, name) for name, matrix in matrices.items()}
        for (one, u), (other, v) in combinations(claims.items(), 2):
            if not u.then(v).equals(v.then(u)):
                raise ValueError(f"{one} and {other} do not commute.")
        self.in_sectors = True
        for name, unitary in claims.items():
            if self._adopt(unitary):
                continue
            if self._state_change(unitary) > _CLAIMED:
                raise ValueError(f"The initial state rho0 breaks {name}.")
            for t in self._strongest_times(times):
                now = self.equation.at(t)
                if symmetry.partners(Equation(now.operators[:1]), unitary, _CLAIMED) is None:
                    raise ValueError(f"H does not commute with {name} at t = {t:g}.")
                if symmetry.partners(now, unitary, _CLAIMED) is None:
                    raise ValueError(f"c_ops break {name} at t = {t:g}.")

    def _strongest_times(self, times: Real) -> Real:
        """Return the first time, and for each coefficient the one at which it is largest."""
        grid = np.union1d(times, np.linspace(times[0], times[-1], _CLAIM_TIMES))
        return grid[np.unique(abs(self.equation.sample(grid)).argmax(axis=0))]

    @cached_property
    def orbits(self) -> symmetry.Orbits:
        generators = self.symmetries if self.in_sectors else []
        return symmetry.orbits_of(generators, self.equation.size)

    @cached_property
    def sector_columns(self) -> Columns:
        return self.columns.in_sectors(self.orbits)

    @cached_property
    def labels(self) -> Index:
        """The finest group of each orbit, or -1 for those that the state cannot reach."""
        return groups.finest_groups(self.equation, self.orbits, self.sector_columns.z)

    @property
    def within_reach(self) -> Index:
        """Whether the state can ever reach each basis state."""
        return self.labels[self.orbits.orbit] >= 0

    @property
    def permutations(self) -> list[Index]:
        """The images of the symmetries that have no phases."""
        return [u.image for u in self.symmetries if np.allclose(u.phase, u.phase[0], 0, 1e-14)]

    @property
    def entries(self) -> float:
        """About how many independent real numbers the whole density matrix has."""
        sizes = np.bincount(self.labels[self.orbits.orbit][self.within_reach]).astype(float)
        return float(sizes @ sizes / np.prod([len(u.powers()) for u in self.symmetries]))

    def basis(self, blocks: bool) -> Basis:
        """Return the sectors, and with `blocks` also the groups."""
        return Basis(self.orbits, groups.merged(self.labels) if blocks else 0 * self.labels)

    def generator(self, basis: Basis) -> Generator:
        """Return the equation in that basis."""
        partners = self._partners if self.in_sectors else []
        return Generator(self.equation, basis, symmetry.representatives(self.equation, partners))
