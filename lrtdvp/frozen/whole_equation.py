"""The whole Liouvillian as a `LinearEquation`, solved by an LU factorisation or by GMRES.

Costs are in the complex multiply-adds of dense products that take as long: some 5e9 in a second.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..kernels import memory
from ..kernels.arrays import Complex, Index, Real
from ..space.lindbladian import Lindbladian
from ..space.liouvillian import Liouvillian
from .gmres import basis_length
from .linear import LinearEquation
from .no_jump import NoJump
from .reduced import Reduced
from .uniqueness import matrices

#: What a search of a few rounds costs. A whole solve that costs less is done at once.
CHEAP = 5e9
#: The most that is spent on a whole solve where low rank is in doubt.
AFFORDABLE = 2e11
#: A search gives way to a whole solve that costs this many times what it has counted so far,
#: which is under half of its true cost.
RIVAL = 10
_TRIVIAL = 5e8  # An LU that costs less is taken without asking what GMRES would cost.
SPARSE_COST = 2.5  # Of each multiply-add inside the envelope of the matrix, after reordering.
_DISSECTED_COST = 45  # Times the cube of its width. On a plane of entries, that is less.
_DENSE_COST = 0.08  # Times the cube of the number of unknowns, for a dense real LU.
_LU_BYTES = 24  # For each entry of the envelope: both factors, with their indices.
_STEPS = 350  # Of GMRES for a steady state and its relaxation time, if things go slowly.
_ENTRY_COST = 10  # Of one entry in a sparse product.
_EPSILON = float(np.finfo(float).eps)
_NUDGES = (16 * _EPSILON, 1024 * _EPSILON)  # Relative. The second is for a pivot that cancels.
_NORMAL = 1.02  # A median condition number of K's eigenvalues below which damping counts as weak.
_TRACE_DECAY = 0.01  # In typical rates. Any value within some decades costs one step of GMRES.
_NARROW = 10  # Steps between jumps that their eigendecomposition costs as much as.
_KEPT = 4  # Factorisations.
_REUSES = 16  # Solves for which an LU at another shift does duty: they cost as much as a new one.


def envelope(matrix: sp.csr_matrix) -> Real:
    """How far each row reaches to the left of the diagonal, in a good order."""
    pattern = abs(matrix) + sp.identity(matrix.shape[0])
    pattern = (pattern + pattern.T).tocsr()
    place = np.argsort(sp.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return 1.0 + place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])


def entries_in_a_row(equation: Lindbladian) -> float:
    """Of the Liouvillian, roughly."""
    H, *jumps = (sum(term.matrix.nnz for term in op) / equation.size for op in equation.operators)
    return 1 + 2 * H + sum(jump**2 for jump in jumps)


def least_cost(sizes: Index, entries: float) -> float:
    """Below `WholeEquation.cost`, for a matrix with blocks of these sizes. Nothing is built."""
    unknowns = float((sizes**2).sum())
    products = _STEPS * _ENTRY_COST * entries * unknowns
    dense_products = _STEPS * 4 * float((sizes**3.0).sum())
    banded = _DISSECTED_COST * float(sizes.max()) ** 3
    return min(_DENSE_COST * unknowns**3, products + min(dense_products, banded))


class WholeEquation(LinearEquation):
    """A constant equation on all entries that those at (rows, columns) lead to."""

    dark = 1e-4  # The typical rate counts the top of a Fock cut-off, which no state reaches.

    def __init__(self, equation: Lindbladian, rows: Index, columns: Index) -> None:
        self.liouvillian = L = Liouvillian(equation, rows, columns)
        self.L, self.trace_row = L.matrix, L.trace
        #: The operators on the basis states that take part.
        _, drift, *jumps = matrices(equation)
        if len(L.states) < equation.size:
            drift, *jumps = (A[L.states][:, L.states] for A in (drift, *jumps))
        self.drift, self.jump_operators = drift, jumps
        self.rate = float(-2 * drift.diagonal().real.mean()) or 1.0
        self._factorised: dict[complex, Callable[[np.ndarray], np.ndarray]] = {}
        self._reuses = 0
        #: How many solves have missed their tolerance.
        self.stalls = 0

    def vector(self, matrix: Complex) -> Complex:
        """Of any matrix on the states that take part."""
        real, imaginary = (self.liouvillian.repack(x) for x in (matrix, -1j * matrix))
        return real + 1j * imaginary

    def matrix(self, y: np.ndarray) -> Complex:
        unpack = self.liouvillian.unpack
        return unpack(y) if np.isrealobj(y) else unpack(y.real) + 1j * unpack(y.imag)

    def apply(self, y: np.ndarray) -> np.ndarray:
        self.spent += _ENTRY_COST * self.L.nnz
        return self.L @ y

    @cached_property
    def blocks(self) -> list[Index]:
        """The sets of states, numbered among those that take part, that have no coherence."""
        rows, columns = np.searchsorted(self.liouvillian.states, self.liouvillian.entries)
        links = sp.csr_matrix((np.ones(len(rows)), (rows, columns)), self.drift.shape)
        count, labels = sp.csgraph.connected_components(links + abs(self.drift), directed=False)
        return [np.flatnonzero(labels == label) for label in range(count)]

    @cached_property
    def _envelope(self) -> Real:
        return envelope(self.L)

    @cached_property
    def _sparse_cost(self) -> float:
        widths, size = self._envelope, self.L.shape[0]
        dissected = _DISSECTED_COST * widths.max() * max(size, widths.max() ** 2)
        return float(min(SPARSE_COST * widths @ widths, dissected))

    @cached_property
    def lu_cost(self) -> float:
        """Of one real factorisation. Infinite if there is no memory for it."""
        if not memory.fits(_LU_BYTES * self._envelope.sum()):
            return np.inf
        return min(self._sparse_cost, _DENSE_COST * self.L.shape[0] ** 3)

    @cached_property
    def _step_cost(self) -> float:
        return 4.0 * sum(len(block) ** 3 for block in self.blocks)

    @cached_property
    def cost(self) -> float:
        """Of a steady state, by the cheaper method."""
        size = self.L.shape[0]
        if self.lu_cost < _TRIVIAL or not memory.fits(8.0 * size * basis_length(size)):
            return self.lu_cost
        return min(self.lu_cost, _STEPS * (self._step_cost + _ENTRY_COST * self.L.nnz))

    @cached_property
    def direct(self) -> bool:
        """Whether `solve` factorises. It becomes true if GMRES turns out to be dearer."""
        return self.lu_cost <= self.cost

    @cached_property
    def no_jump(self) -> list[NoJump]:
        """For each of the `blocks`."""
        dense = self.drift.toarray()
        first, *others = (NoJump.of(dense[np.ix_(block, block)]) for block in self.blocks)
        normal = np.median(np.linalg.norm(first.inverse, axis=1)) < _NORMAL
        if normal and first.triangle is None and not others:
            return [first.with_secular(self.jump_operators)]
        return [first, *others]

    def between_jumps(self, shift: complex, y: np.ndarray) -> np.ndarray:
        x = self.matrix(y)
        for block, no_jump in zip(self.blocks, self.no_jump, strict=True):
            square = np.ix_(block, block) if len(self.blocks) > 1 else ...
            x[square] = no_jump.resolve(shift, x[square])
        self.spent += self._step_cost
        return self.liouvillian.repack(x) if np.isrealobj(y) else self.vector(x)

    @cached_property
    def quietest(self) -> Real:
        """The basis state that decays most slowly."""
        rates = np.where(self.trace_row, self.L.diagonal(), -np.inf)
        return np.eye(1, len(rates), int(rates.argmax()))[0]

    def _apply_after(self, shift: complex, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Here a trace decays, or else -ρ would pass for the correction to any state ρ."""
        return self.apply(x) - _TRACE_DECAY * self.rate * (self.trace_row @ x) * self.quietest

    def _factorise(self, shift: complex) -> Callable[[np.ndarray], np.ndarray]:
        """(shift - L)⁻¹, with each decay rate raised in its last digits so that no pivot is 0."""
        rates = np.abs(self.L.diagonal())
        rates += rates[rates > 0].min(initial=rates.max() or 1.0)
        self.spent += self.lu_cost
        for nudge in _NUDGES:
            matrix = (sp.diags(shift + nudge * rates) - self.L).tocsc()
            if self.lu_cost < self._sparse_cost:
                (getrf,) = scipy.linalg.get_lapack_funcs(["getrf"], dtype=matrix.dtype)
                *factors, failed = getrf(matrix.toarray(), overwrite_a=True)
                if not failed:
                    return partial(scipy.linalg.lu_solve, factors, check_finite=False)
            else:
                with suppress(RuntimeError):
                    return splu(matrix).solve
        raise np.linalg.LinAlgError("The Liouvillian is singular.")

    def rough_inverse(self, shift: complex, y: np.ndarray) -> np.ndarray:
        """By an LU if L is narrow, or once the evolution between jumps has cost as much as some."""
        if self.spent + _NARROW * self._step_cost < _REUSES / 2 * self.lu_cost:
            return self.between_jumps(shift, y)
        self.direct = True
        return self.solve(self.near(shift), y, 0.0)[0]

    def towards(self, model: Reduced, shift: complex, y: np.ndarray) -> np.ndarray:
        return self.solve(shift, y, 0.0)[0] if self.direct else super().towards(model, shift, y)

    def near(self, shift: complex) -> complex:
        """The nearest shift that is factorised, until that has been tried for long enough."""
        nearest = min(self._factorised, key=lambda known: abs(known - shift), default=shift)
        self._reuses += abs(nearest - shift) > abs(shift.real) / 2
        return nearest if self._reuses <= _REUSES else shift

    def solve(
        self, shift: complex, source: np.ndarray, tolerance: float, known: Real | None = None
    ) -> tuple[np.ndarray, float]:
        if not self.direct:
            before = self.spent
            found = super().solve(shift, source, tolerance, known)
            self.direct = self.lu_cost < self.spent - before
            self.stalls += found[1] > 2 * tolerance
            return found
        if shift not in self._factorised:
            kept = _KEPT if memory.fits(_KEPT * _LU_BYTES * self._envelope.sum()) else 1
            while len(self._factorised) >= kept:
                del self._factorised[next(iter(self._factorised))]
            self._factorised[shift], self._reuses = self._factorise(shift), 0
        inverse = self._factorised[shift]
        if np.isrealobj(shift) and np.iscomplexobj(source):
            return inverse(source.real) + 1j * inverse(source.imag), 0.0
        return inverse(source.astype(np.result_type(shift, source))), 0.0
