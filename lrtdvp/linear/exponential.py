"""exp(Aτ)y for a constant A: by squaring a dense matrix, or in a Krylov space."""

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..backend import Index, Mask, Real, inf, norm
from ..problem import components, places_by_key

#: The spacing of floating-point numbers next to 1.
EPSILON = 2.0**-52
#: The terms of a Taylor series that is exact to rounding where ‖A‖τ is at most 1.
_TAYLOR_TERMS = 19
#: Coupled parts below this size are joined, as their overhead would outweigh their arithmetic.
_SMALLEST_PART = 64
#: The least and the most Krylov vectors.
_FEWEST_VECTORS = 16
_MOST_VECTORS = 60
#: Between those counts, the vectors hold so many numbers in all.
_BASIS_SIZE = 2**25
#: A new Krylov vector is made orthogonal to this many before it. The residual's formula holds for
#: any basis, and a fully orthogonal one takes twice the time for steps a tenth longer.
_WINDOW = 3
#: The residual is sampled at this many times in each doubling of τ.
_SAMPLES = 16
#: Each entry is also held to this share of √(p_x p_y) in a step, so that small populations p are
#: right beside their own size.
_RELATIVE = 1e-4


def propagate(A: Real, y: Real, taus: Real) -> Real:
    """Return exp(Aτ)y as a row for each τ, at a cost that grows only as log τ.

    Each τ is written in binary, in a unit that is short for A. A series makes up the fraction.
    Nothing but products is used, which leaves small entries right beside their own size.
    """
    size = norm(A, inf) or 1
    B = A.T / size
    counts, fractions = divmod(taus * size, 1)
    terms = accumulate(range(1, _TAYLOR_TERMS), lambda term, n: term @ B / n, initial=y)
    out = np.vander(fractions, _TAYLOR_TERMS, increasing=True) @ list(terms)
    # This is exp(B) - 1, from a short series for B/16. The 1 would round slow rates away.
    change = 0 * B
    for order in range(9, 0, -1):
        change = (B + B @ change) / (16 * order)
    for _ in range(4):
        change = 2 * change + change @ change
    # exp(B) is diag(ones) + change. Where an entry decays, its 1 would cancel, and is taken in.
    ones = np.ones(len(B))
    while any(counts):
        odd = counts % 2 > 0
        counts //= 2
        out[odd] = out[odd] * ones + out[odd] @ change
        decayed = ones * (change.diagonal() < -0.5)
        change += np.diag(decayed)
        ones -= decayed
        change = change * (ones + ones[:, None]) + change @ change
    return out


def coupled_parts(A: csr_array, y: Real) -> list:
    """Return the sets of places in y that A keeps apart, without those that are empty."""
    labels = components(A)
    sizes = np.bincount(labels) * (np.bincount(labels, y != 0) > 0)
    joined = np.where(sizes, (sizes.cumsum() - sizes) // _SMALLEST_PART, -1)[labels]
    return [part for part in places_by_key(joined) if y[part].any()]


class KrylovStep(NamedTuple):
    """Arnoldi's approximation to exp(Aτ)y, which holds for τ up to `span`."""

    at: Callable  # It takes an array of τ, and yields y at each.
    products: int  # How often A was applied.
    span: Real
    error: float  # In the Euclidean norm of y.


def krylov_step(
    apply: Callable, y: Real, span: float, rate: float, envelope: Callable = lambda y: inf
) -> KrylovStep:
    """Go as far towards `span` as an error of `rate` per unit of time allows.

    With AV = VH + βve†, the residual of V exp(Hτ) start is βv times the last entry of
    exp(Hτ) start. Its integral bounds the error. Near a steady state the steps become very long.

    `apply` multiplies by A, and `envelope` returns for any y the size beside which each of its
    entries must be right too.
    """
    count = np.clip(_BASIS_SIZE // len(y), _FEWEST_VECTORS, _MOST_VECTORS)
    basis = np.empty_like(y, shape=(count + 1, len(y)))
    H = np.zeros((count + 1, count))
    scales = envelope(y)
    basis[0] = y / norm(y)
    series = 1.0
    for m in range(1, count + 1):
        new = apply(basis[m - 1])
        window = slice(max(0, m - _WINDOW), m)
        H[window, m - 1] = column = basis[window] @ new
        new -= column @ basis[window]
        H[m, m - 1] = beta = norm(new)
        basis[m] = new / (beta or 1)
        series = min(series * beta * span / m, 1e200)
        most = min(series, beta * span)  # No further vector can add more than this.
        if most <= rate * span / 2 and (most * abs(basis[m]) <= _RELATIVE * scales).all():
            break
    H = H[:m, :m]
    start = norm(y) * np.eye(m)[0]
    size = norm(H, inf) + beta
    doublings = int(np.log2(1 + size * span)) + 4
    taus = np.geomspace(span / 2**doublings, span, _SAMPLES * doublings)
    with np.errstate(all="ignore"):  # A projection can make modes grow.
        weights = propagate(H, start, taus)
        residuals = beta * abs(np.append(start[-1], weights[:, -1]))
        errors = (np.maximum(residuals[1:], residuals[:-1]) * np.diff(taus, prepend=0)).cumsum()
    last = _last(errors <= max(rate, EPSILON * size / 16) * taus)
    while last:
        scales = np.maximum(scales, envelope(weights[last] @ basis[:m]))
        relative = errors[: last + 1] * (abs(basis[m]) / scales).max()
        if relative[last] <= _RELATIVE:
            break
        last = min(last - 1, _last(relative <= _RELATIVE / 2))
    error = errors[last] + EPSILON * abs(weights[last]).sum()

    def at(delays: Real) -> Iterator:
        return (row @ basis[:m] for row in propagate(H, start, delays))

    return KrylovStep(at, m, taus[last], error)


def _last(passed: Mask) -> Index:
    """Return the place before the first failure, but at least 0."""
    return max(passed.cumprod().sum() - 1, 0)
