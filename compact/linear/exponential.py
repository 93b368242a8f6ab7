"""exp(Aτ)y for a constant A: by squaring a dense matrix, or in a Krylov space."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from ..backend import Index, Real
from ..problem.basis import places_by_key

EPSILON = float(np.finfo(float).eps)
#: The terms of a Taylor series that is exact to rounding where ‖A‖τ is at most 1.
_TAYLOR_TERMS = 19
#: Coupled parts below this size are joined, as their overhead would outweigh their arithmetic.
_SMALLEST_PART = 64
#: The least and the most Krylov vectors. Between these, the basis holds the third figure's numbers.
_FEWEST_VECTORS, _MOST_VECTORS, _BASIS_SIZE = 16, 60, 2**25
#: A new Krylov vector is made orthogonal to this many before it. The residual's formula holds for
#: any basis, and a fully orthogonal one takes twice the time for steps a tenth longer.
_WINDOW = 3
#: The residual is sampled at this many times in each doubling of τ.
_SAMPLES = 16
#: Each entry is also held to this share of √(p_x p_y) in a step, so that small populations p are
#: right beside their own size. Those below the second figure count as zero.
_RELATIVE, _LEAST_POPULATION = 1e-4, 1e-26


def propagate(A: Real, y: Real, taus: Real) -> Real:
    """Return exp(Aτ)y as a row for each τ, at a cost that grows only as log τ.

    Each τ is written in binary, in a unit that is short for A. A series makes up the fraction.
    Nothing but products is used, which leaves small entries right beside their own size.
    """
    norm = abs(A).sum(axis=1).max() or 1.0
    B, terms = A.T / norm, [y]
    counts, fractions = np.divmod(taus * norm, 1)
    for order in range(1, _TAYLOR_TERMS):
        terms.append(terms[-1] @ B / order)
    out = np.vander(fractions, _TAYLOR_TERMS, increasing=True) @ terms
    change = _series(B) if counts.any() else B
    while counts.any():
        counts, odd = np.divmod(counts, 2)
        out[odd > 0] += out[odd > 0] @ change
        change = 2 * change + change @ change if counts.any() else change
    return out


def _series(B: Real) -> Real:
    """Return exp(B) - 1, from a short series for B/16. The 1 would round slow rates away."""
    change = np.zeros_like(B)
    for order in range(9, 0, -1):
        change = (B + B @ change) / (16 * order)
    for _ in range(4):
        change = 2 * change + change @ change
    return change


def coupled_parts(A: csr_array, y: Real) -> list[Index]:
    """Return the sets of places in y that A keeps apart, without those that are empty."""
    labels = csgraph.connected_components(A, directed=False)[1]
    sizes = np.bincount(labels) * np.isin(np.arange(labels.max() + 1), labels[y != 0])
    joined = np.where(sizes, (sizes.cumsum() - sizes) // _SMALLEST_PART, -1)
    return [places for label, places in places_by_key(joined[labels]) if label >= 0]


class KrylovStep(NamedTuple):
    """Arnoldi's approximation exp(Aτ)y ≈ exp(Hτ)start @ basis, which holds up to `span`."""

    basis: Real
    H: Real
    start: Real
    span: float
    error: float  # In the Euclidean norm of y.

    def at(self, taus: Real) -> Iterator[Real]:
        """Yield y at each of these times."""
        for weights in propagate(self.H, self.start, taus):
            yield weights @ self.basis


def krylov_step(
    apply: Callable,
    y: Real,
    span: float,
    rate: float,
    envelope: Callable[[Real, float], Any] = lambda y, floor: np.inf,
) -> KrylovStep:
    """Go as far towards `span` as an error of `rate` per unit of time allows.

    With AV = VH + βve†, the residual of V exp(Hτ) start is βv times the last entry of
    exp(Hτ) start. Its integral bounds the error. Near a steady state the steps become very long.
    """
    count = int(np.clip(_BASIS_SIZE // len(y), _FEWEST_VECTORS, _MOST_VECTORS))
    basis = np.empty((count + 1, len(y)))
    H = np.zeros((count + 1, count))
    length = np.linalg.norm(y)
    scales = envelope(y, _LEAST_POPULATION)
    basis[0], series = y / length, 1.0
    for m in range(1, count + 1):
        new = apply(basis[m - 1])
        window = basis[max(0, m - _WINDOW) : m]
        H[m - len(window) : m, m - 1] = components = window @ new
        new -= components @ window
        H[m, m - 1] = beta = np.linalg.norm(new)
        basis[m] = new / (beta or 1)
        series = min(series * beta * span / m, 1e200)
        most = min(series, beta * span)  # No further vector can add more than this.
        if most <= rate * span / 2 and (most * abs(basis[m]) <= _RELATIVE * scales).all():
            break
    H, start = H[:m, :m], length * np.eye(m)[0]
    norm = abs(H).sum(axis=1).max() + beta
    doublings = int(np.log2(1 + norm * span)) + 4
    taus = np.geomspace(span / 2**doublings, span, _SAMPLES * doublings)
    with np.errstate(all="ignore"):  # A projection can make modes grow.
        weights = propagate(H, start, taus)
        residuals = beta * abs(np.append(start[-1], weights[:, -1]))
        errors = np.cumsum(np.maximum(residuals[1:], residuals[:-1]) * np.diff(taus, prepend=0))
    last = _last(errors <= max(rate, EPSILON * norm / 16) * taus)
    while last:
        scales = np.maximum(scales, envelope(weights[last] @ basis[:m], _LEAST_POPULATION))
        relative = errors[: last + 1] * (abs(basis[m]) / scales).max()
        if relative[last] <= _RELATIVE:
            break
        last = min(last - 1, _last(relative <= _RELATIVE / 2))
    error = errors[last] + EPSILON * abs(weights[last]).sum()
    return KrylovStep(basis[:m], H, start, float(taus[last]), error)


def _last(passed: Index) -> int:
    """Return the place before the first failure, but at least 0."""
    return max(int(np.append(passed, False).argmin()) - 1, 0)
