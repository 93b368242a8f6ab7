"""The public functions on states. They keep to the factors wherever a state has them."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj
from scipy.special import entr

from ..backend import Complex, dagger, eigh, eigvalsh, norm, require_finite, require_memory
from ..problem import DimensionError, Factors, sparse
from .data import LowRank, multiplied
from .state import NEGATIVE, State

#: The relative asymmetry that rounding and an integrator can account for.
_HERMITIAN = 1e-9
#: This times the dimension is the relative size of an eigenvalue that stands for zero.
_ROUNDING = 1e-15


def _is_hermitian(matrix: Any) -> bool:
    return abs(matrix - dagger(matrix)).max() <= _HERMITIAN * abs(matrix).max()


def hermitian(rho: Any, name: str = "A state") -> Any:
    """Return the factors of a ket or a state, or else its matrix. None if that is not Hermitian."""
    if not isinstance(rho, Qobj):
        raise TypeError(f"{name} must be a Qobj.")
    if not (rho.isket or rho.isoper):
        raise TypeError(f"{name} must be a ket or a density matrix.")
    if rho.isket or isinstance(rho.data, LowRank):
        factors = Factors.plain(rho.full()) if rho.isket else rho.data.factors
        require_finite(name, factors.weights + factors.squares())
        return factors if rho.isket or rho.data.hermitian else None
    matrix = sparse(rho, name)
    return matrix if len(set(rho.shape)) == 1 and _is_hermitian(matrix) else None


def _checked(*states: Any) -> list:
    """Return Hermitian operators on one space. Kets and bras become factors.

    Factored states come first, so that the methods of the first keep to the factors if any can.
    """
    checked = []
    for given in states:
        rho = given.dag() if getattr(given, "isbra", False) else given
        if (held := hermitian(rho)) is None:
            raise ValueError("The states must be Hermitian.")
        checked.append(State.of(LowRank(held), [rho._dims[0]] * 2) if rho.isket else rho)
        if checked[-1]._dims != checked[0]._dims:
            raise DimensionError(
                f"The states have different dims, {states[0].dims} and {rho.dims}."
            )
    return sorted(checked, key=lambda rho: not isinstance(rho, State))


def _eigenstates(rho: Qobj) -> Factors:
    """Return them without those of an ordinary matrix that are zero within rounding."""
    if isinstance(rho.data, LowRank):
        return rho.data.factors.diagonalised()
    size = rho.shape[0]
    require_memory(64 * size**2, f"Diagonalising a {size} x {size} matrix", "Use lrtdvp.state.")
    weights, z = eigh(rho.full())
    return Factors.plain(z, weights).select(abs(weights) >= _ROUNDING * size * abs(weights).max())


def state(z: ArrayLike, B: ArrayLike, dims: Any = None) -> Qobj:
    """Build the density matrix z B z†, without ever forming it.

    Parameters
    ----------
    z : array of shape (N, M)
        The states, as columns. They need not be normalised, orthogonal or independent.
    B : array of shape (M, M)
        Their Hermitian population matrix. States with no population stay in the starting basis.
    dims : list, optional
        The dims of a ket, of a density matrix, or just of the subsystems, such as ``[2, 2, 2]``.
    """
    z = np.array(z, complex)
    z = z[:, None] if z.ndim == 1 else z
    B = np.array(B, complex, ndmin=2)
    if z.ndim != 2 or not z.size or B.shape != z.shape[1:] * 2:
        raise ValueError(f"z must be N x M and B must be M x M, not {z.shape} and {B.shape}.")
    require_finite("z", z)
    require_finite("B", B)
    if not _is_hermitian(B):
        raise ValueError("B must be Hermitian.")
    weights = B.diagonal().real
    if np.triu(B, 1).any():
        weights, rotation = eigh(B)
        weights[abs(weights) < _ROUNDING * len(B) * abs(weights).max()] = 0
        z = z @ rotation
    if isinstance(dims, list | tuple):
        space = dims[0] if dims and np.ndim(dims[0]) else dims
        if prod(space) != len(z):
            raise ValueError(f"dims {dims} do not match the {len(z)} rows of z.")
        dims = [list(space)] * 2
    return State.of(LowRank(Factors.plain(z, weights)), dims)


def factors(state: Qobj) -> tuple[Complex, Complex]:
    """Return (z, B), with ``state`` = z B z† in the user's basis.

    z has orthonormal columns, and B is diagonal with falling populations. An ordinary matrix is
    diagonalised, and the populations that are zero within rounding are left out.
    """
    found = _eigenstates(*_checked(state))
    order = found.places().argsort()
    return found.columns()[:, order], np.diag(found.weights[order] + 0j)


def entropy(state: Qobj) -> float:
    """Return the von Neumann entropy -Tr(ρ ln ρ)."""
    return float(sum(entr(_eigenstates(*_checked(state)).weights.clip(0))))


def overlap(a: Qobj, b: Qobj) -> float:
    """Return Tr(ab) / √(Tr(a²) Tr(b²)), which is 1 for equal states. Either may be a ket."""
    a, b = _checked(a, b)
    if not (norms := a.purity() * b.purity()):
        raise ValueError("The overlap needs states that are not zero.")
    return a.overlap(b).real / norms**0.5


def _require_positive(eigenvalues: Complex, trace: float) -> None:
    """Refuse eigenvalues with more negative weight than a solver's error explains."""
    if eigenvalues.clip(max=0).sum() < -NEGATIVE * abs(trace):
        raise ValueError("The fidelity needs positive states, but one has negative eigenvalues.")


def _root(rho: Qobj) -> Complex:
    """Return m, of shape (N, M), with ρ = mm†."""
    found = _eigenstates(rho)
    _require_positive(found.weights, found.trace())
    return found.columns() * found.weights.clip(0) ** 0.5


def fidelity(a: Qobj, b: Qobj) -> float:
    """Return Tr √(√a b √a), which as in QuTiP is not squared. Either may be a ket."""
    a, b = _checked(a, b)
    m = _root(a)
    if type(a) is type(b):
        return float(norm(dagger(m) @ _root(b), "nuc"))
    # The matrix b need not be diagonalised, since m†bm has the eigenvalues of √a b √a.
    squares = eigvalsh(dagger(m) @ multiplied(b.data, m))
    _require_positive(squares, a.tr() * b.tr())
    return float(sum(squares[squares > _ROUNDING * squares.max()] ** 0.5))


def tracedist(a: Qobj, b: Qobj) -> float:
    """Return half the trace norm of a - b. Either may be a ket."""
    a, b = _checked(a, b)
    return float(abs(_eigenstates(a - b).weights).sum() / 2)
