"""The Lindblad equation in the user's basis, as sparse matrices and their coefficients.

It is dρ/dt = Kρ + ρK† + ΣΓρΓ†, with the jump operators Γ and the drift K = -iH - ½ΣΓ†Γ.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
from qutip import Qobj
from qutip.core import data as layer
from qutip.core.data import CSR, Data, Dense, Dia
from scipy.sparse import csr_array

from ..backend import Complex, Real, dagger, norm, probe, require_finite
from .coefficients import Drive

#: A sum of matrices, each under the place of its coefficient. Place 0 stands for the constant 1.
Operator = dict[int, csr_array]

#: H counts as Hermitian if H - H† is this small beside its terms: what rounding leaves in a sum.
_HERMITIAN = 1e-12
#: Smaller numbers count as zero, as in a pulse's far tail. It also keeps divisors from being zero.
UNDERFLOW = 1e-250


class NeedsQutip(TypeError, ValueError):
    """The low-rank method cannot treat this problem, but QuTiP's own solver can."""


def sparse(operator: Qobj, name: str = "An operator") -> csr_array:
    """Return a checked copy. QuTiP's own conversions would drop NaN and small entries."""
    matrix = csr_array(as_matrix(operator.data), copy=True)
    require_finite(name, matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def norm_bound(matrix: csr_array) -> float:
    """Return the largest sum of magnitudes in a row or a column, which bounds the 2-norm."""
    entries = matrix.tocoo()
    return max(np.bincount(side, abs(entries.data), 1).max() for side in entries.coords)


def parallel(A: csr_array, B: csr_array) -> bool:
    """Return whether A is a positive multiple of B, up to rounding."""
    a = norm(A.data)
    b = norm(B.data)
    return norm((b * A - a * B).data) <= _HERMITIAN * a * b


def total(matrices: Iterable) -> Any:
    """Return the sum of one or more sparse matrices. Adding them in pairs copies each seldom."""
    terms = list(matrices)
    half = len(terms) // 2
    return total(terms[:half]) + total(terms[half:]) if half else terms[0]


def name_of(place: int) -> str:
    """Return the user's name for the operator at this place."""
    return f"c_ops[{place - 1}]" if place else "H"


class Equation:
    """H and the jump operators, in that order, with their time dependence and QuTiP's `dims`.

    The matrices are on the host. Whatever is built from them goes to the `device`.
    """

    #: How far arrays on jump operators are from QuTiP's reading of them, and their noise.
    mismatch: Any = 0, 0

    def __init__(self, operators: list, drive: Any = None, dims: Any = None, device: str = "cpu"):
        self.operators, self.dims, self.device = operators, dims, device
        self.drive = drive or Drive()
        self.H, *self.jumps = operators
        self.size = self.H[0].shape[0]
        self.constant = not (self.drive.coefficients or self.drive.functions)

    @cached_property
    def sites(self) -> list:
        """The levels of each subsystem."""
        return sites_of(self.dims)

    @cached_property
    def drift(self) -> dict:
        """The terms of K. The key (a, b) stands for the coefficient conj(f[a]) f[b]."""
        terms = defaultdict(list)
        for jump in self.jumps:
            for a, b in product(jump, jump):
                terms[a, b].append(-0.5 * dagger(jump[a]).tocsr() @ jump[b])
        for place, matrix in self.H.items():
            terms[0, place].append(-1j * matrix)
        return {pair: total(matrices) for pair, matrices in terms.items()}

    @property
    def K(self) -> csr_array:
        """The constant part of the drift."""
        return self.drift[0, 0]

    @property
    def constant_jumps(self) -> list[csr_array]:
        """The jump operators of a constant equation."""
        return [jump[0] for jump in self.jumps]

    @cached_property
    def patterns(self) -> list[csr_array]:
        """Where K can have entries, and then each jump operator."""
        return [total(m != 0 for m in terms.values()) for terms in (self.drift, *self.jumps)]

    @cached_property
    def _rates(self) -> dict:
        """Bounds on how fast each term of `drift`, with its jumps, can change a state."""
        rates = defaultdict(float, {(0, b): norm_bound(m) for b, m in self.H.items()})
        for jump in self.jumps:
            norms = {place: norm_bound(matrix) for place, matrix in jump.items()}
            for a, b in product(jump, jump):
                rates[a, b] += norms[a] * norms[b]
        return rates

    @property
    def fastest(self) -> float:
        """About the fastest rate or frequency, if the coefficients are of order one."""
        return sum(self._rates.values())

    @cached_property
    def _probes(self) -> Complex:
        """Random vectors, between two of which an operator's element is about a typical rate."""
        return probe(4, self.size) / self.size**0.25

    @cached_property
    def _elements(self) -> Complex:
        """u†Hv and v†Hu for two random vectors, as rows that act on the coefficients."""
        u, v = self._probes[:2]
        elements = np.zeros((2, 1 + len(self.drive.coefficients)), complex)
        for place, matrix in self.H.items():
            elements[:, place] = np.vdot(u, matrix @ v), np.vdot(v, matrix @ u)
        return elements

    def sample(self, times: Any) -> Complex:
        """Return the coefficients f as an array [time, place], and check that H is Hermitian."""
        f = self.drive.sample(np.asarray(times, float).tolist())
        for when, place in np.argwhere(~np.isfinite(f)):
            name = name_of([place in operator for operator in self.operators].index(True))
            raise ValueError(f"A coefficient of {name} is NaN or infinite at t = {times[when]:g}.")
        forward, backward = self._elements
        sizes = abs(f).dot(abs(forward) + abs(backward))
        _require_hermitian(f.dot(forward) - f.dot(backward).conj(), sizes, times)
        return f

    def function(self, place: int, t: float) -> Any:
        """Return the checked value of an operator-valued function, dense or sparse as it comes."""
        matrix = as_matrix(self.drive.functions[place](t).data)
        u, v = self._probes[:2]
        require_finite(f"{name_of(place)} at t = {t:g}", image := matrix @ v)
        if place == 0:
            _require_hermitian(np.vdot(u, image) - np.vdot(matrix @ u, v), abs(u) @ abs(image), [t])
        return matrix

    def matrices(self, t: float) -> list:
        """Return H and the jump operators at time t."""
        (f,) = self.sample([t])
        return [
            self.function(place, t)
            if place in self.drive.functions
            else total(f[i] * matrix if i else matrix for i, matrix in operator.items())
            for place, operator in enumerate(self.operators)
        ]

    def at(self, t: float) -> "Equation":
        """Return the constant equation that holds at time t."""
        operators = [{0: csr_array(matrix)} for matrix in self.matrices(t)]
        return Equation(operators, None, self.dims, self.device)

    def signal(self, times: Any) -> Complex:
        """Return an array [time, term] of rates that follow whatever varies in the operators."""
        f = self.sample(times).T
        columns = [rate * f[a].conj() * f[b] for (a, b), rate in self._rates.items() if a or b]
        for place in self.drive.functions:
            images = [self.function(place, t) @ self._probes[0] for t in times]
            elements = np.inner(self._probes.conj(), images)
            columns.extend(abs(elements) ** 2 if place else elements)
        return np.transpose(columns)

    def mapped(self, function: Callable) -> "Equation":
        """Return the equation with this function applied to each of its matrices."""
        operators = [{i: function(m) for i, m in own.items()} for own in self.operators]
        return Equation(operators, self.drive, None, self.device)


def _require_hermitian(mismatch: Complex, size: Real, times: Any) -> None:
    if (broken := abs(mismatch) > _HERMITIAN * size + UNDERFLOW).any():
        raise NeedsQutip(
            f"H is not Hermitian at t = {times[broken.argmax()]:g}. A conjugate term may be "
            "missing; losses belong in c_ops."
        )


def as_matrix(data: Data) -> Any:
    """Return QuTiP's data as SciPy's or NumPy's matrix, if possible without a copy."""
    return data.as_scipy() if isinstance(data, CSR | Dia) else layer.to(Dense, data).as_ndarray()


def sites_of(dims: Any) -> list:
    """Return the levels of each subsystem. A space with restricted excitations is a single one."""
    sites = dims.as_list()[0]
    return sites if prod(sites) == dims[0].size else [dims[0].size]
