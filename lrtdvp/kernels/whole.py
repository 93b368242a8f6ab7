"""Products and Taylor steps for the whole equation, dy/dt = Σ_j c_j(t) A_j y."""

import numpy as np

from .arrays import Index, Real
from .dense import ADJOINT, PLAIN, gemm
from .jit import compiled, lean
from .tables import Terms

_ORDER = 30  # Higher orders take longer steps for their work, but lose digits to cancellation.
_ROUNDING = 1e-16


@lean
def multiply_rows(
    pointer: Index, column: Index, value: Real, first: int, last: int, x: Real, out: Real
) -> None:
    """Rows `first` to `last` of out = A x. Two sums at a time hide each other's latency."""
    for row in range(np.uintp(first), np.uintp(last)):
        entry, end, one = np.uintp(pointer[row]), np.uintp(pointer[row + np.uintp(1)]), np.uintp(1)
        even = odd = 0.0
        while entry + one < end:
            even += value[entry] * x[np.uintp(column[entry])]
            odd += value[entry + one] * x[np.uintp(column[entry + one])]
            entry += one + one
        if entry < end:
            even += value[entry] * x[np.uintp(column[entry])]
        out[row] = even + odd


@compiled
def _add_to_ket(terms: Terms, term: int, x: Real, out: Real) -> None:
    psi = x.view(np.complex128)
    for s in range(len(terms.sandwiches)):
        if terms.sandwiches[s, 0] == term:
            image = terms.operators[terms.sandwiches[s, 1]] @ psi
            for i in range(len(psi)):
                out[2 * i] += (terms.phases[s] * image[i]).real
                out[2 * i + 1] += (terms.phases[s] * image[i]).imag


@compiled
def add_sandwiches(terms: Terms, term: int, x: Real, out: Real) -> None:
    """out += what the dense operators contribute to A_term x."""
    if not len(terms.places):
        _add_to_ket(terms, term, x, out)
        return
    n, places, weights = (
        len(terms.places),
        terms.places.reshape(-1, 2),
        terms.weights.reshape(-1, 2),
    )
    rho, left, total = (
        np.empty(n * n, np.complex128),
        np.empty(n * n, np.complex128),
        np.zeros(n * n, np.complex128),
    )
    for i in range(n * n):
        rho[i] = complex(x[places[i, 0]] * weights[i, 0], x[places[i, 1]] * weights[i, 1])
    for s in range(len(terms.sandwiches)):
        if terms.sandwiches[s, 0] == term:
            a, b = terms.operators[terms.sandwiches[s, 1]].reshape(-1), terms.sandwiches[s, 2]
            gemm(PLAIN, PLAIN, n, n, n, a, n, rho, n, False, left, n)
            for i in range(n * n):
                left[i] *= terms.phases[s]
                if b < 0:
                    total[i] += left[i]
            if b >= 0:
                gemm(
                    PLAIN,
                    ADJOINT,
                    n,
                    n,
                    n,
                    left,
                    n,
                    terms.operators[b].reshape(-1),
                    n,
                    True,
                    total,
                    n,
                )
    for i in range(n * n):
        out[places[i, 0]] += 2 * weights[i, 0] * total[i].real
        out[places[i, 1]] += 2 * weights[i, 1] * total[i].imag


@lean
def _add(out: Real, factor: float, x: Real) -> None:
    for i in range(len(out)):
        out[i] += factor * x[i]


@lean
def _sum_series(terms: Real, count: int, fraction: float, out: Real) -> None:
    for i in range(len(out)):
        out[i] = terms[0, i]
    for k in range(1, count):
        _add(out, fraction**k, terms[k])


@compiled
def _recentred(polynomials: Real, centre: float, scale: float) -> Real:
    """The coefficients of p(centre + scale τ)."""
    out = polynomials.copy()
    for p in out:
        for k in range(len(p) - 1):
            for i in range(len(p) - 2, k - 1, -1):
                p[i] += centre * p[i + 1]
        for k in range(1, len(p)):
            p[k] *= scale**k
    return out


# fmt: off
@compiled
def _series(
    matrix: Terms, local: Real, norms: Real, h: float, allowed: float,
    terms: Real, sizes: Real, work: Real,
) -> int:
    """terms[k + 1] = h/(k + 1) Σ_j A_j Σ_i local[j, i] terms[k - i]. Returns how many it took."""
    pointer, column, value = matrix.pointer, matrix.column, matrix.value
    size, degrees = terms.shape[1], np.full(len(local), -1)
    for j in range(len(local)):
        for i in range(local.shape[1]):
            if abs(local[j, i]) * norms[j] * h > _ROUNDING:
                degrees[j] = i
    for k in range(_ORDER):
        new = terms[k + 1]
        new[:] = 0
        for j in range(len(local)):
            source, factor = terms[k], local[j, 0] * h / (k + 1)
            if degrees[j] > 0:
                source, factor = work[0], h / (k + 1)
                source[:] = 0
                for i in range(min(k, degrees[j]) + 1):
                    _add(source, local[j, i], terms[k - i])
            if degrees[j] >= 0:
                multiply_rows(pointer[j * size :], column, value, 0, size, source, work[1])
                if len(matrix.sandwiches):
                    add_sandwiches(matrix, j, source, work[1])
                _add(new, factor, work[1])
        total = 0.0
        for i in range(size):
            total += new[i] ** 2
        sizes[k + 1] = np.sqrt(total)
        if k > degrees.max() and sizes[k] + sizes[k + 1] <= allowed:
            return k + 2
    return _ORDER + 1


@compiled
def taylor_steps(
    matrix: Terms, norms: Real, panels: tuple[Real, Real, Real],
    limits: tuple[float, float, float], y: Real, times: Real, out: Real,
) -> tuple[float, float, int]:
    """Advance y in place through panels: their edges, the c_j as polynomials in -1 ≤ x ≤ 1, and
    a bound on the spectral radius in each.

    No step is rejected: the last terms of a series tell for what part of it the series holds.
    `out` gets y at `times`. Returns the time reached, the error, and the products taken.
    """
    (edges, polynomials, radii), (last, rate, most) = panels, limits
    terms, sizes, work = np.empty((_ORDER + 1, len(y))), np.ones(_ORDER + 1), np.empty((2, len(y)))
    t, error, products, given, panel = edges[0], 0.0, 0, 0, 0
    while t < last and products < most:
        panel += t >= edges[panel + 1]
        start, end = edges[panel], edges[panel + 1]
        width, stop = end - start, min(end, last)
        h = min(stop - t, _ORDER / radii[panel])
        allowed = max(rate * h / 8, _ROUNDING)  # A series holds for an eighth of h, or more.
        local = _recentred(polynomials[panel], 2 * (t - start) / width - 1, 2 * h / width)
        for i in range(len(y)):
            terms[0, i] = y[i]
        count = _series(matrix, local, norms, h, allowed, terms, sizes, work)
        fraction = 1.0
        for k in (count - 2, count - 1):
            if sizes[k] > allowed:
                fraction = min(fraction, (allowed / sizes[k]) ** (1 / k))
        reached = stop if fraction == 1 and h == stop - t else min(stop, t + fraction * h)
        if not reached > t:
            break
        while given < len(times) and times[given] <= reached:
            _sum_series(terms, count, (times[given] - t) / h, out[given])
            given += 1
        _sum_series(terms, count, (reached - t) / h, y)
        error += sizes[count - 1] * fraction ** (count - 1)
        for k in range(count):
            error += _ROUNDING * sizes[k] * fraction**k
        t, products = reached, products + count - 1
    return t, error, products
# fmt: on
