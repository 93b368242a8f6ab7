"""The whole Liouvillian as a `Frozen` equation: its steady state, and whether that is unique."""

import numpy as np
from scipy.sparse import csgraph, csr_array, eye_array
from scipy.sparse.linalg import splu

from ..backend import (
    Blocks,
    Complex,
    Index,
    Mask,
    Real,
    dagger,
    eigh,
    fixed_rng,
    inf,
    noise,
    norm,
    put,
)
from ..linear import EPSILON, Assembled, Packing
from ..problem import Equation, coarse, components, places_by_key, total
from .equation import ROUGH, TRACE_DECAY, Frozen

#: A whole solve is done at once up to the first `effort`, which takes a second. Where low rank is
#: in doubt, it is done up to the second, which takes a minute.
CHEAP, AFFORDABLE = 150, 600
#: So few entries get an LU whatever their band.
_FEW = 1200
#: The reduction of the residual in one pass of GMRES, and the residual at which the passes end.
_REDUCTION, _FINEST = 1e-8, 1e-26
#: A steady state that rounding moves by this much cannot be told from one of several.
_UNRESOLVED = 0.03
#: Up to this dimension the test for sectors takes only some seconds.
_LARGEST = 2048
#: Relative couplings below this are the rounding of nearly equal eigenvalues.
_UNCOUPLED = 1e-9


class NotUniqueError(RuntimeError):
    """The equation has several steady states, as far as rounding can tell."""

    def __init__(self, *_: object):
        super().__init__(
            "The steady state is not unique, or relaxes too slowly to tell, so steadystate cannot "
            "say which one is reached. Evolve rho0 with lrtdvp.mesolve instead, or give a rho0 "
            "inside one sector of the conserved quantity."
        )


def sinks(equation: Equation, states: Index) -> int:
    """Return the number of sets of these basis states that nothing leaves."""
    labels = components(moves := total(equation.patterns), "strong")
    target, source = coarse(labels, moves).nonzero()
    return len(np.setdiff1d(labels[states], source[source != target]))


def closed_sectors(equation: Equation, states: Index) -> list:
    """Return an orthonormal basis, on `states`, of each sector that no operator leaves or enters.

    Each has a steady state of its own (Buča and Prosen, 2012). The eigenvectors of a random
    function of the operators each lie in one sector, and a second function connects them. The
    list is empty if there are too many states to tell.
    """
    if len(states) > _LARGEST:
        return []
    rng = fixed_rng()
    inside = (operator[0][states][:, states] for operator in equation.operators)
    centred = [A - A.diagonal().mean() * eye_array(len(states)) for A in inside]

    def mixed() -> csr_array:
        half = total(noise(rng) / (abs(A).max() or 1) * A for A in centred)
        return half + dagger(half)

    half = mixed() + (1 + 1j) * mixed() @ mixed()
    _, vectors = eigh((half + dagger(half)).toarray())
    couplings = abs(dagger(vectors) @ (mixed() @ vectors))
    labels = components(couplings > _UNCOUPLED * couplings.max())
    return [vectors[:, own] for own in places_by_key(labels)]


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
    by_lu = entries * min(band / count / 2, 0.25)  # The band is at most the whole matrix.
    to_assemble = np.cbrt(entries * in_a_row)
    # Dense arrays of this size alone take an eighth of the effort of GMRES.
    return max(min(by_lu, count), to_assemble, count / 8), by_lu <= count or entries <= _FEW


class Entries(Frozen):
    """The equation for all entries on `states` that those marked in `start` lead to.

    With `direct`, a solve is by a sparse LU.
    """

    dark = 1e-4  # The typical rate counts the top of a Fock cut-off, which no state reaches.
    _shift: complex = inf  # That of the LU which is kept.

    def __init__(self, equation: Equation, states: Index, start: Mask, direct: bool):
        unit = np.eye(len(states), dtype=bool)
        self.packing = packing = Packing(equation, states, start | unit)
        self.direct = direct
        equation = equation.mapped(packing.inside)
        self.L = Assembled(equation, packing).terms[0]
        self.trace = packing.pack(unit)
        quietest = 0 * self.trace
        quietest[np.where(self.trace, self.L.diagonal(), -inf).argmax()] = 1
        device = "cpu" if direct else equation.device
        self.apply = put(device, self.L).dot
        self.k = Blocks({(0, 0): put(device, equation.K.toarray())})
        packing.unpacking = put(device, packing.unpacking)
        self.refill = put(device, quietest)

    def matrices(self, y: Complex) -> Blocks:
        return self.k.like(self.packing.unpacking @ y)

    def vector(self, matrices: Blocks) -> Complex:
        return self.packing.vector(matrices[0, 0])

    def solve(self, shift: complex, source: Complex, reduction: float) -> Complex:
        """Solve as `Frozen` does. If that is by an LU, the one for the last shift is kept."""
        if not self.direct:
            return super().solve(shift, source, reduction)
        if shift != self._shift:
            decay = csr_array([self.refill]).T @ csr_array([self.trace])
            matrix = shift * eye_array(len(source)) - self.L + TRACE_DECAY * self.rate * decay
            try:
                self._inverse = splu(matrix.tocsc()).solve
            except RuntimeError:
                raise NotUniqueError from None
            self._shift = shift
        source = self.traceless(source)
        x = self._inverse(source.real)
        return x + 1j * self._inverse(source.imag) if source.imag.any() else x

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
