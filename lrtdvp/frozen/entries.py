"""The whole Liouvillian as a `Frozen` equation, and its steady state."""

from functools import partial

import numpy as np
from scipy.sparse import csgraph, csr_array, eye_array
from scipy.sparse.linalg import splu

from ..backend import Complex, Index, Mask, Real, fixed_rng, inf, norm, put
from ..linear import EPSILON, Assembled, Packing, support
from ..problem import Blocks, Equation, total
from .equation import ROUGH, TRACE_DECAY, Frozen
from .uniqueness import NotUniqueError

#: A whole solve is done at once up to the first `effort`, which takes a second. Where low rank is
#: in doubt, it is done up to the second, which takes a minute.
CHEAP, AFFORDABLE = 150, 600
#: So few entries get an LU whatever their band.
_FEW = 1200
#: The reduction of the residual in one pass of GMRES, and the residual at which the passes end.
_REDUCTION, _FINEST = 1e-8, 1e-26
#: A steady state that rounding moves by this much cannot be told from one of several.
_UNRESOLVED = 0.03


def effort(equation: Equation, count: int, entries: float) -> tuple:
    """Return the cube root of the work for so many states and entries, and whether an LU is best.

    GMRES takes products of dense matrices. An LU is as dear if the Liouvillian's band, which is
    narrow for a single mode, is twice as wide as those.
    """
    links = total(equation.patterns)
    place = csgraph.reverse_cuthill_mckee(links).argsort()
    band = np.ptp(place[np.array(links.nonzero())], 0).max(initial=1)
    drift, *jumps = (own.nnz / equation.size for own in equation.patterns)
    in_a_row = 2 * drift + norm(jumps) ** 2
    by_lu = entries * min(band / count / 2, 1 / 4)  # The band is at most the whole matrix.
    to_assemble = max(np.cbrt(entries * in_a_row), count / 8)  # The latter is for dense arrays.
    return max(min(by_lu, count), to_assemble), by_lu <= count or entries <= _FEW


class Entries(Frozen):
    """The equation for all entries on `states` that those marked in `start` lead to.

    With `direct`, a solve is by a sparse LU.
    """

    dark = 1e-4  # The typical rate counts the top of a Fock cut-off, which no state reaches.

    def __init__(self, equation: Equation, states: Index, start: Mask, direct: bool):
        unit = np.eye(len(states), dtype=bool)
        self.packing = Packing(equation.size, states, support(equation, states, start | unit))
        self.direct = direct
        equation = equation.mapped(self.packing.inside)
        self.L = Assembled(equation, self.packing).terms[0]
        self.trace = self.packing.pack(unit)
        self.refill = 0 * self.trace
        self.refill[np.where(self.trace, self.L.diagonal(), -inf).argmax()] = 1
        self._factorised: dict = {}
        placed = partial(put, "cpu" if direct else equation.device)
        self.apply = placed(self.L).dot
        self.k = Blocks({(0, 0): placed(equation.K.toarray())})
        self.packing.unpacking = placed(self.packing.unpacking)
        self.refill = placed(self.refill)

    def matrices(self, y: Complex) -> Blocks:
        return Blocks({(0, 0): self.packing.unpack(y)})

    def vector(self, matrices: Blocks) -> Complex:
        return self.packing.vector(matrices[0, 0])

    def solve(self, shift: complex, source: Complex, reduction: float) -> Complex:
        if not self.direct:
            return super().solve(shift, source, reduction)
        if shift not in self._factorised:
            decay = csr_array(self.refill[:, None]) @ csr_array(self.trace[None])
            matrix = shift * eye_array(len(source)) - self.L + TRACE_DECAY * self.rate * decay
            try:
                self._factorised = {shift: splu(matrix.tocsc()).solve}
            except RuntimeError:
                raise NotUniqueError from None
        inverse = self._factorised[shift]
        source = self.traceless(source)
        return inverse(source.real) + (1j * inverse(source.imag) if source.imag.any() else 0)

    def steady(self, y: Real) -> tuple:
        """Refine a guess y until each entry is right by itself, however small.

        Return y, the relative error of its entries, the absolute error that GMRES may have left in
        any of them, and some `stats`.
        """
        before = inf
        while True:
            residual = self.apply(y := self.normalised(y))
            rounding = EPSILON * (abs(self.L) @ abs(y))
            # Large entries that are right to their last digit must not drown the small ones.
            source = residual * (abs(residual) > 8 * rounding)
            if not _FINEST < (left := norm(source) / self.rate) < before / 2:
                break
            y = y + self.solve(0, source, max(_REDUCTION, _FINEST / left))
            before = left
        time = self.relaxation_time()
        shaken = residual + rounding * fixed_rng().normal(size=len(y))
        error = norm(self.solve(0, shaken, ROUGH)) / norm(y)
        if not error < _UNRESOLVED > time * self.rate * EPSILON:
            raise NotUniqueError
        floor = 0 if self.direct else left * self.rate * time
        stats = {"residual": 2**0.5 * (abs(residual) + rounding).sum(), "relaxation_time": time}
        return y, error + EPSILON, floor, stats
