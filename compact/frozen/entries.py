"""The whole Liouvillian as a `Frozen` equation, and its steady state."""

import numpy as np
from scipy.sparse import csgraph, csr_array, eye_array
from scipy.sparse.linalg import splu

from ..backend import Complex, Index, Mask, Real, fixed_rng
from ..linear import liouvillian
from ..linear.exponential import EPSILON
from ..linear.packing import Packing
from ..problem.basis import Blocks
from ..problem.equation import Equation, total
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


def effort(equation: Equation, count: int, entries: float) -> tuple[float, bool]:
    """Return the cube root of the work for so many states and entries, and whether an LU is best.

    GMRES takes products of dense matrices. An LU is as dear if the Liouvillian's band, which is
    narrow for a single mode, is twice as wide as those.
    """
    K = equation.K
    jumps = equation.constant_jumps
    pattern = total(abs(matrix) for matrix in (K, *jumps))
    place = csgraph.reverse_cuthill_mckee(pattern).argsort()
    band = abs(np.subtract(*place[np.array(pattern.nonzero())])).max(initial=1)
    in_a_row = 2 * K.nnz / equation.size + sum((jump.nnz / equation.size) ** 2 for jump in jumps)
    by_lu = min(band * entries / count / 2, entries / 4)  # The band is at most the whole matrix.
    to_assemble = max((entries * in_a_row) ** (1 / 3), count / 8)  # The latter is for dense arrays.
    return max(min(by_lu, count), to_assemble), by_lu <= count or entries <= _FEW


class Entries(Frozen):
    """The equation for all entries on `states` that those marked in `start` lead to.

    With `direct`, a solve is by a sparse LU.
    """

    dark = 1e-4  # The typical rate counts the top of a Fock cut-off, which no state reaches.

    def __init__(self, equation: Equation, states: Index, start: Mask, direct: bool):
        support = liouvillian.support(equation, states, start | np.eye(len(states), dtype=bool))
        self.packing = Packing(equation.size, states, support, ())
        self.direct = direct
        self.L = liouvillian.Assembled(equation, self.packing).terms[0]
        self.k = {(0, 0): self.packing.inside(equation.K).toarray()}
        self.trace = self.packing.pack(np.eye(len(states)))
        quietest = np.where(self.trace, self.L.diagonal(), -np.inf).argmax()
        self.refill = np.eye(1, len(self.trace), int(quietest))[0]
        self._decay = csr_array(self.refill[:, None]) @ csr_array(self.trace[None])
        self._factorised: dict = {}

    def matrices(self, y: Complex) -> Blocks:
        return {(0, 0): self.packing.unpack(y)}

    def vector(self, matrices: Blocks) -> Complex:
        return self.packing.vector(matrices[0, 0])

    def apply(self, y: Complex) -> Complex:
        return self.L @ y

    def solve(self, shift: complex, source: Complex, reduction: float) -> Complex:
        if not self.direct:
            return super().solve(shift, source, reduction)
        if shift not in self._factorised:
            matrix = shift * eye_array(len(source)) - self.L + TRACE_DECAY * self.rate * self._decay
            try:
                self._factorised = {shift: splu(matrix.tocsc()).solve}
            except RuntimeError:
                raise NotUniqueError from None
        inverse = self._factorised[shift]
        source = self.traceless(source)
        x = inverse(source.real.astype(np.result_type(shift, float)))
        return x + 1j * inverse(source.imag.astype(x.dtype)) if source.imag.any() else x

    def steady(self, y: Real) -> tuple[Real, float, float, dict[str, float]]:
        """Refine a guess y until each entry is right by itself, however small.

        Return y, the relative error of its entries, the absolute error that GMRES may have left in
        any of them, and some `stats`.
        """
        last_digits = EPSILON * abs(self.L)
        before = np.inf
        while True:
            y = y / (self.trace @ y)
            residual = self.apply(y)
            rounding = last_digits @ abs(y)
            # Large entries that are right to their last digit must not drown the small ones.
            source = np.where(abs(residual) > 8 * rounding, residual, 0)
            left = float(np.linalg.norm(source)) / self.rate
            if not _FINEST < left < before / 2:
                break
            y = y + self.solve(0.0, source, max(_REDUCTION, _FINEST / left))
            before = left
        time = self.relaxation_time()
        shaken = residual + rounding * fixed_rng().normal(size=len(y))
        error = float(np.linalg.norm(self.solve(0.0, shaken, ROUGH)) / np.linalg.norm(y))
        if not (error < _UNRESOLVED and time * self.rate * EPSILON < _UNRESOLVED):
            raise NotUniqueError
        floor = 0.0 if self.direct else left * self.rate * time
        stats = {"residual": 2**0.5 * (abs(residual) + rounding).sum(), "relaxation_time": time}
        return y, error + EPSILON, floor, stats
