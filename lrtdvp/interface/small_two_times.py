"""The rows of a small two-time correlation, without setting up a solver for each.

With constant operators B evolves in the Heisenberg picture, once for all rows. Otherwise the rows
are the columns of one matrix, which each joins at its own time t.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..frozen.regression import evolved, packed
from ..kernels.arrays import Complex, Mask, Real
from ..space.lindbladian import Lindbladian, norm_bound
from ..space.liouvillian import Liouvillian
from ..whole.quiet_ode import QuietOde

_RTOL, _ATOL = 1e-6, 1e-9  # Of one step, over tol. Their errors add up over many periods.
_LEAST_TOL = 1e-7  # Below it, the integrators would refuse their tolerance.
_FAINT = 1e-6  # Of the sizes of B and X: a value that the absolute tolerance may spoil.
_LOOKS = 500  # Steps over the delays at least, so that no pulse is passed over.
_MOST_STEPS = 1e5  # A run that needs more is left to the solver, which can take long steps.
_BATCH = 2**12  # Entries of the rows that evolve together. Every output interpolates them all.
_DENSE = 120  # The exponential of a matrix of this size takes as long as one small evolution.
_DIGITS = 13  # Of the whole time, to which two times count as the same.


class Unsuited(Exception):
    """The solver may do better, or else will name the cause."""


def values(
    equation: Lindbladian,
    kicked: Sequence[Complex],
    B: sp.csr_matrix,
    times: Real,
    delays: Real,
    wanted: Mask,
    tol: float,
    max_step: float | None,
) -> Complex:
    """Tr[B X(t + τ)] as an array [t, τ], with zeros where it is not `wanted`.

    `kicked` has the N x N matrix X for each of the `times` t, and `delays` rise from 0.
    """
    if equation.snapshot or not (np.any(kicked) and wanted.any()):
        raise Unsuited
    rows, columns = np.nonzero(np.any(kicked, axis=0))
    L, tol = Liouvillian(equation, rows, columns), max(tol, _LEAST_TOL)
    y, readout = np.array([packed(L, X) for X in kicked]), L.functional(B)
    sizes, reach = np.linalg.norm(y, axis=1, keepdims=True), np.abs(readout).max() or 1.0
    y /= np.where(sizes > 0, sizes, 1)
    if equation.constant:
        adjoint = L.matrix.T.tocsr()
        if readouts := _exact(adjoint, readout, delays, len(y)):
            return wanted * sizes * (y @ np.transpose(readouts))
        if norm_bound(adjoint) * delays[-1] > _MOST_STEPS:
            raise Unsuited
        steps = evolved(
            adjoint.astype(complex).dot, readout, delays, _RTOL * tol, _ATOL * tol * reach
        )
        found = np.transpose([y @ w for w in steps])
    else:
        later = np.where(wanted, times[:, None] + delays, np.nan)
        longest = np.diff(equation.knots).min(initial=min(delays[-1] / _LOOKS, max_step or np.inf))
        if longest * _MOST_STEPS < delays[-1]:
            raise Unsuited
        found = _driven(equation, L, y, readout, later, tol, longest)
    found *= wanted * sizes
    if 0 < np.abs(found).max() < _FAINT * sizes.max() * reach:
        raise Unsuited
    return found


def _exact(A: sp.csr_matrix, w: Complex, delays: Real, rows: int) -> list[Complex]:
    """exp(Aτ) w for each delay, or [] if dense exponentials cost more than so many evolutions."""
    end = delays[-1] or 1.0
    steps = (np.diff(delays) / end).round(_DIGITS)
    if len(set(steps)) * len(w) ** 3 > rows * _DENSE**3:
        return []
    exponentials = {step: scipy.linalg.expm(step * end * A.toarray()) for step in set(steps)}
    out = [w]
    for step in steps:
        out.append(exponentials[step] @ out[-1])
    return out


def _driven(
    equation: Lindbladian,
    L: Liouvillian,
    y: Complex,
    readout: Complex,
    later: Real,
    tol: float,
    max_step: float,
) -> Complex:
    """readout @ y at the times `later` [row, τ] that are not NaN. A row starts at its first."""
    assert equation.drive
    first, last = np.nanmin(later), np.nanmax(later)
    functions, stack = equation.drive.functions, L.matrix
    looks: dict[float, list[complex]] = {}  # The coefficients, which are checked afterwards.
    failures: list[BaseException] = []

    def derivative(elapsed: float, flat: Real) -> Real:
        t = min(first + elapsed, last)
        try:
            f = looks[t] = [1, *(function(t) for function in functions)]
        except BaseException as error:  # The integrator would go on calling, with it pending.
            failures.append(error)
        if failures:
            return np.full_like(flat, np.nan)
        products = ((f[bra].conjugate() * f[ket], imaginary) for bra, ket, imaginary in L.labels)
        coefficients = [value.imag if imaginary else value.real for value, imaginary in products]
        terms = stack @ flat.reshape(L.size, -1)  # Real and imaginary parts are columns.
        return np.dot(coefficients, terms.reshape(len(L.labels), -1))

    limits = {"max_step": max_step, "nsteps": int(_MOST_STEPS)}
    solver = QuietOde(derivative, "vode", rtol=_RTOL * tol, atol=_ATOL * tol, **limits)
    # On the usual grids many rows share their times, up to rounding.
    span, count = last - first or 1.0, max(1, _BATCH // L.size)
    elapsed = ((later - first) / span).round(_DIGITS) * span
    batches = (slice(row, row + count) for row in range(0, len(y), count))
    try:
        with np.errstate(all="ignore"):
            out = np.vstack([_together(solver, y[i], readout, elapsed[i]) for i in batches])
    finally:
        if failures:
            raise failures[0] from None
    if looks:
        equation.drive.check(np.array(list(looks.values()), complex), list(looks))
    return out


def _together(solver: QuietOde, y: Complex, readout: Complex, times: Real) -> Complex:
    """readout @ y at the `times` [row, τ] that are not NaN, from one pass through them all."""
    out, ends = np.zeros(times.shape, complex), np.fmax.reduce(times, axis=1)
    order = np.argsort(times, axis=None)[: np.count_nonzero(~np.isnan(times))]
    moments, edges = np.unique(times.flat[order], return_index=True)
    rows, delays = (np.split(x, edges[1:]) for x in np.unravel_index(order, times.shape))
    live, columns, starts, until = np.empty(0, int), y[:0].T, set(times[:, 0]), -np.inf
    for t, row, delay in zip(moments, rows, delays, strict=False):
        if t <= until:
            columns = solver.integrate(t).view(complex).reshape(columns.shape)
            if not (solver.successful() and np.isfinite(columns).all()):
                raise Unsuited
        if t in starts:
            going, joining = ends[live] >= t, np.flatnonzero(times[:, 0] == t)
            live = np.append(live[going], joining)
            columns, until = np.hstack([columns[:, going], y[joining].T]), ends[live].max()
            solver.set_initial_value(columns.ravel().view(float), t)
        out[row, delay] = readout @ columns[:, live.searchsorted(row)]
    return out
