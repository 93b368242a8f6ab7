"""The Lindblad equation in the user's basis, as sparse matrices and their coefficients.

It is dρ/dt = Kρ + ρK† + ΣΓρΓ†, with the jump operators Γ and the drift K = -iH - ½ΣΓ†Γ.
`evolving` and `read_equation` make it from QuTiP's operators, in every form of time dependence.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from qutip.core import data as layer
from qutip.core.cy.coefficient import ConstantCoefficient, InterCoefficient
from qutip.core.data import CSR, Data, Dense, Dia
from scipy.sparse import csr_array

from ..backend import Blocks, Complex, Real, dagger, norm, probe, require_finite
from .coefficients import Contents, Drive, RootOfRate

#: H counts as Hermitian if H - H† is this small beside its terms: what rounding leaves in a sum.
_HERMITIAN = 1e-12
#: Smaller numbers count as zero, as in a pulse's far tail. It also keeps divisors from being zero.
UNDERFLOW = 1e-250


class NeedsQutip(TypeError, ValueError):
    """The low-rank method cannot treat this problem, but QuTiP's own solver can."""


class DimensionError(TypeError, ValueError):
    """QuTiP raises one or the other for mismatched dimensions, depending on the argument."""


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

    Each of the `operators` is a sum of matrices, held as `Blocks` by the places of their
    coefficients in the `drive`. Place 0 stands for the constant 1. The matrices are on the host.
    Whatever is built from them goes to the `device`.
    """

    #: How far arrays on jump operators are from QuTiP's reading of them, and their noise.
    mismatch: Any = 0, 0

    def __init__(self, operators: list, drive: Any = None, dims: Any = None, device: str = "cpu"):
        self.operators = list(map(Blocks, operators))
        self.dims = dims
        self.device = device
        self.drive = drive or Drive()
        self.H, *self.jumps = self.operators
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
        return Blocks(terms).map(total)

    @property
    def K(self) -> csr_array:
        """The constant part of the drift."""
        return self.drift[0, 0]

    @property
    def constant_jumps(self) -> list:
        """The jump operators of a constant equation."""
        return [jump[0] for jump in self.jumps]

    @cached_property
    def patterns(self) -> list:
        """Where K can have entries, and then each jump operator."""
        return [total(m != 0 for m in terms.values()) for terms in (self.drift, *self.jumps)]

    @cached_property
    def _rates(self) -> dict:
        """Bounds on how fast each term of `drift`, with its jumps, can change a state."""
        rates = defaultdict(float, {(0, b): norm_bound(m) for b, m in self.H.items()})
        for jump in self.jumps:
            norms = jump.map(norm_bound)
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
        """u†Hv and v†Hu for two random vectors, as rows with an entry for each term of H."""
        u, v = self._probes[:2]
        return np.transpose([(np.vdot(u, m @ v), np.vdot(v, m @ u)) for m in self.H.values()])

    def sample(self, times: Any) -> Complex:
        """Return the coefficients f as an array [time, place], and check that H is Hermitian."""
        f = self.drive.sample(times)
        for when, place in np.argwhere(~np.isfinite(f)):
            name = name_of([place in operator for operator in self.operators].index(True))
            raise ValueError(f"A coefficient of {name} is NaN or infinite at t = {times[when]:g}.")
        forward, backward = self._elements
        h = f[:, list(self.H)]
        sizes = abs(h) @ (abs(forward) + abs(backward))
        _require_hermitian(h @ forward - np.conj(h @ backward), sizes, times)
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
        return Equation(
            [own.map(function) for own in self.operators], self.drive, None, self.device
        )


def _require_hermitian(mismatch: Complex, size: Real, times: Any) -> None:
    """Hand over an H if, at any of the times, an element of H - H† is more than rounding."""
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


def as_list(operators: Any) -> list:
    """Return a list, from one operator, none, or any iterable of them."""
    if isinstance(operators, Iterable) and not isinstance(operators, Qobj | QobjEvo | str):
        return list(operators)
    return [operators] * (operators is not None)


def require_dims(name: str, given: Qobj | QobjEvo, dims: Any) -> None:
    """Refuse a ket or an operator that does not belong to the `dims` of H."""
    if given._dims != dims and not (given.isket and given._dims[0] == dims[0]):
        raise DimensionError(f"{name} has dims {given.dims}, and the dims of H are {dims}.")


def require_linear(name: str, evo: QobjEvo) -> None:
    """Hand over an operator that depends on the state."""
    if evo._feedback_functions or evo._solver_only_feedback:
        raise NeedsQutip(f"{name} has feedback, and the error bound needs a linear equation.")


def evolving(H: Any, c_ops: Any, args: Any = None, times: Any = None, name: str = "") -> list:
    """Return H and the jump operators as `QobjEvo`s, from anything that `qutip.mesolve` takes."""
    if not isinstance(args, dict | None):
        raise TypeError(f"args must be a dict, not {type(args).__name__}.")
    args = Contents(args).mended
    evos = []
    for place, operator in enumerate([H, *as_list(c_ops)]):
        try:  # Compressing would drop terms below QuTiP's absolute tolerance, whatever the units.
            evos.append(QobjEvo(operator, args, tlist=times, copy=False, compress=False))
        except (TypeError, ValueError) as error:
            error.args = (f"{name or name_of(place)} is not a valid operator: {error}",)
            raise
        if not evos[-1].num_elements:
            raise ValueError(f"{name_of(place)} is an empty list.")
    return evos


def read_equation(evos: list) -> Equation:
    """Return the equation for H and the jump operators."""
    operators = []
    drive = Drive()
    mismatch = np.zeros(2)
    for place, evo in enumerate(evos):
        name = name_of(place)
        if evo.issuper:
            raise NeedsQutip(
                f"{name} is a superoperator, and the low-rank method needs H and the jump "
                "operators themselves."
            )
        if not evo.isoper or evo._dims[0] != evo._dims[1]:
            raise TypeError(f"{name} must be a square operator, but has dims {evo.dims}.")
        require_dims(name, evo, evos[0]._dims)
        require_linear(name, evo)
        parts = [[part, None] if isinstance(part, Qobj) else part for part in evo.to_list()]
        if not all(isinstance(part[0], Qobj) for part in parts):
            drive.functions[place] = evo
            parts = []
        terms = [(sparse(matrix, name), coefficient) for matrix, coefficient in parts]
        arrays = [  # Those on a jump operator that vary between their points.
            (matrix, c)
            for matrix, c in terms
            if place and isinstance(c, InterCoefficient) and len(Contents(c).tables[0][1]) > 1
        ]
        rated = len(arrays) == len(terms) == 1
        mismatch += _mismatch(arrays, rated)
        sums = defaultdict(list)
        for matrix, c in terms:
            if isinstance(c, ConstantCoefficient) and np.isfinite(c(0)):
                matrix = c(0) * matrix
                c = None
            elif rated and c:
                c = RootOfRate(c * c.conj())
            sums[drive.place(c) if c else 0].append(matrix)
        if not (terms and place):
            sums[0].append(csr_array(evo.shape, dtype=complex))
        operators.append(Blocks(sums).map(total))
    drive.update({})
    equation = Equation(operators, drive, evos[0]._dims)
    equation.mismatch = mismatch
    return equation


def _mismatch(arrays: list, rated: bool) -> Any:
    """Estimate how far a jump operator is from QuTiP's, as a trace distance, and its noise.

    QuTiP interpolates the products of these `arrays`. A `rated` one differs from that only where a
    spline makes its rate negative. The noise is the chance of a jump while the arrays last.
    """
    found = 0
    for (A, a), (B, b) in product(arrays, arrays):
        knots = Contents(both := a * b.conj()).tables[0][0]
        middles = (knots[1:] + knots[:-1]) / 2
        theirs, left, right = (np.vectorize(Contents(c).mended)(middles) for c in (both, a, b))
        ours = theirs.real.clip(0) if rated else left * right.conj()
        found += norm_bound(A) * norm_bound(B) * np.abs([theirs - ours, ours]) @ np.diff(knots)
    return found
