"""From QuTiP's operators, in every form of time dependence, to a checked `Lindbladian`."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from qutip import Qobj, QobjEvo
from qutip.core.data import CSR, Dense, Dia, matmul

from ..kernels.arrays import Complex, Real, noise
from ..space.lindbladian import UNDERFLOW, Lindbladian, Tables, Term, total
from ..space.lindbladian import NeedsQutip as NeedsQutip
from . import rates
from .private_qutip import (
    Arrays,
    ConstantCoefficient,
    dims_of,
    has_feedback,
    recipe,
)

#: H counts as Hermitian if H - H† is this small beside its terms: what rounding leaves in a sum.
_HERMITIAN = 1e-12
#: The most by which arrays on jump operators may differ from QuTiP's reading of them: shares of
#: tol, and of the chance of their jumps.
_MISMATCH, _MISMATCH_OF_NOISE = 0.02, 1e-3
_ALWAYS_DENSE = 64  # Up to this dimension a dense product takes less than making a sparse matrix.


class DimensionError(TypeError, ValueError):
    """QuTiP raises one or the other for mismatched dimensions, depending on the argument."""


def sparse(operator: Qobj, name: str) -> sp.csr_matrix:
    """It may share memory with the caller's object, so it is never changed in place."""
    data = operator.data
    # QuTiP's own conversions would drop NaN, and entries below its absolute tolerance.
    matrix = sp.csr_matrix(data.as_scipy() if isinstance(data, CSR | Dia) else data.to_array())
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return matrix if matrix.has_canonical_format else matrix.tocoo().tocsr()


def require_dims(name: str, operator: Qobj | QobjEvo, H: QobjEvo) -> None:
    space, dims = dims_of(H)[0], dims_of(operator)
    if dims[0] != space or not (operator.isket or dims[1] == space):
        raise DimensionError(f"{name} has dims {operator.dims}, which do not match H's {H.dims}.")


def _refuse_feedback(evo: QobjEvo, name: str) -> None:
    if has_feedback(evo):
        raise NeedsQutip(
            f"{name} has feedback among its args, and the error bound needs a linear equation."
        )


def _mended(part: Any, name: str) -> tuple[Any, Arrays]:
    """A QobjEvo or args in which every array is looked up rightly, and those arrays."""
    arrays = Arrays()
    part = arrays.mended(part)
    if arrays.beyond_repair:
        raise ValueError(
            f"A function in {name} uses an array on an uneven grid that QuTiP mistakes for an even "
            "one. Use an even grid, or a unit of time in which its steps are near 1."
        )
    return part, arrays


def evolving(operator: Any, name: str, args: dict[str, Any] | None, tlist: Real | None) -> QobjEvo:
    # Compressing would merge or drop terms below QuTiP's absolute tolerance, whatever the units.
    try:
        evo = QobjEvo(operator, args=args, tlist=tlist, copy=False, compress=False)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} is not a valid operator: {error}") from error
    if not evo.num_elements:
        raise ValueError(f"{name} is an empty list.")
    if evo.issuper:
        raise NeedsQutip(
            f"{name} is a superoperator, and the low-rank method needs H and the jump operators "
            "themselves."
        )
    if not evo.isoper or dims_of(evo)[0] != dims_of(evo)[1]:
        raise TypeError(f"{name} must be a square operator, but has dims {evo.dims}.")
    _refuse_feedback(evo, name)
    return evo


def observable(e_op: Qobj | QobjEvo, name: str, H: QobjEvo) -> Qobj | QobjEvo:
    """Check one operator of e_ops, and return what to evaluate in its place."""
    if not e_op.isoper:
        raise TypeError(f"{name} must be an operator, not of type {e_op.type!r}.")
    require_dims(name, e_op, H)
    if isinstance(e_op, QobjEvo):
        _refuse_feedback(e_op, name)
        return _mended(e_op, name)[0]
    if isinstance(e_op.data, CSR | Dia | Dense):
        sparse(e_op, name)
    return e_op


class Operators:
    """H and the jump operators. It is also their `Drive`, so `equation` follows `update`."""

    def __init__(self, H: QobjEvo, c_ops: Sequence[QobjEvo]) -> None:
        self.named = {"H": H, **{f"c_ops[{i}]": c_op for i, c_op in enumerate(c_ops)}}
        evos = enumerate(self.named.items())
        self.varying = {place: name for place, (name, evo) in evos if not evo.isconstant}
        for name, evo in self.named.items():
            require_dims(name, evo, H)
        self.functions: list[Any] = []
        self._owners: list[str] = []  # The name of the operator in which each first appears.
        self.opaque = False
        self._read_tables({name: self.named[name] for name in self.varying.values()})
        #: The jump operators that are one matrix with one array.
        self._rated: dict[str, tuple[Qobj, rates.RootOfRate]] = {}
        self.mismatch, self._noise = sum(map(self._read_rate, self.varying.values()), np.zeros(2))
        places: dict[object, int] = {}
        self._operators = [self._terms(name, evo, places) for name, evo in self.named.items()]
        self._probes = noise(np.random.default_rng(0), 2, H.shape[0])
        self._hermiticity = self._hermiticity_test(self._operators[0], 1 + len(self.functions))
        if 0 not in self.varying or self.equation.constant:
            _require_hermitian(self._hermiticity[:, :1], np.ones((1, 1), complex))

    @property
    def H(self) -> QobjEvo:
        return self.named["H"]

    @property
    def equation(self) -> Lindbladian:
        # Stored, it would close a reference cycle, and a sweep would pile up dead operators.
        return Lindbladian(self._operators[0], self._operators[1:], self)

    def _read_tables(self, evos: dict[str, QobjEvo]) -> None:
        """Take these as the operators that vary, with their arrays mended, and note the times."""
        mended = {name: _mended(evo, name) for name, evo in evos.items()}
        arrays = [array for _, found in mended.values() for array in found.found]
        steps = [array for array in arrays if len(array.polynomials) == 1]
        breaks = [t[1 : p.shape[1]][np.diff(p[0]) != 0] for t, p, _ in steps]
        self.tables = Tables(
            np.unique(np.concatenate([[], *(array.times for array in arrays)])),
            np.unique(np.concatenate([[], *breaks])),
            complete=not any(found.has_formula for _, found in mended.values()),
            stepped=len(steps) == len(arrays),
        )
        self.named |= {name: evo for name, (evo, _) in mended.items()}

    def _read_rate(self, name: str) -> Real:
        """Note whether this is a jump operator with one array. Returns `rates.mismatch`."""
        parts = [] if name == "H" else self.named[name].to_list()
        arrays = [p for p in parts if isinstance(p, list) and rates.is_interpolated(p[1])]
        if alone := len(arrays) == len(parts) == 1:
            self._rated[name] = parts[0][0], rates.RootOfRate(parts[0][1])
        return rates.mismatch([(sparse(matrix, name), array) for matrix, array in arrays], alone)

    def require_lindblad_form(self, tol: float) -> None:
        """Raise if no jump operators give the equation that QuTiP makes of their arrays."""
        if self.mismatch > min(_MISMATCH * tol, _MISMATCH_OF_NOISE * self._noise):
            raise NeedsQutip(
                "An array in c_ops is too coarse: between its points, QuTiP's interpolation makes "
                "a rate negative, or is not that of one jump operator. A finer grid, order=0 or a "
                "function avoids that."
            )

    def _terms(self, name: str, evo: QobjEvo, places: dict[object, int]) -> list[Term]:
        """One term for each coefficient. Equal ones share a place, which shows symmetries."""
        matrices: defaultdict[int, list[sp.csr_matrix]] = defaultdict(list)
        for part in evo.to_list():
            if isinstance(part, Qobj):
                matrices[0].append(sparse(part, name))
            elif not isinstance(part[0], Qobj):
                self.opaque = True
            elif isinstance(part[1], ConstantCoefficient) and np.isfinite(part[1](0)):
                matrices[0].append(sparse(part[0], name) * part[1](0))
            else:
                rated = name in self._rated
                place = places.setdefault((rated, recipe(part[1])), 1 + len(places))
                if place > len(self.functions):
                    self.functions.append(self._rated[name][1] if rated else part[1])
                    self._owners.append(name)
                matrices[place].append(sparse(part[0], name))
        terms = [Term(total(matrices[place]), place) for place in sorted(matrices, reverse=True)]
        return terms or [Term(sp.csr_matrix(evo.shape, dtype=complex))]

    def _hermiticity_test(self, hamiltonian: Sequence[Term], count: int) -> Complex:
        """u†Hv, v†Hu and their allowed mismatch, as rows that act on the coefficients."""
        u, v = self._probes
        test = np.zeros((3, count), complex)
        for matrix, place in hamiltonian:
            test[:2, place] = np.vdot(u, matrix @ v), np.vdot(v, matrix @ u)
        test[2] = _HERMITIAN * np.abs(test).sum(axis=0)
        test[2, 0] += UNDERFLOW
        return test

    def check(self, values: Complex, times: Sequence[float]) -> None:
        if np.count_nonzero(np.isfinite(values)) < values.size:
            when, place = np.argwhere(~np.isfinite(values))[0]
            name = self._owners[place - 1]
            raise ValueError(f"A coefficient of {name} is NaN or infinite at t = {times[when]:g}.")
        if not self.opaque:
            _require_hermitian(self._hermiticity, values, times)

    def _value(self, name: str, t: float) -> tuple[Qobj, complex]:
        """One operator at time t, checked, and its term of u†Kv."""
        (u, v), rated = self._probes, self._rated.get(name)
        value = rated[0] * rated[1](t) if rated else self.named[name](t)
        on_u, on_v = matmul(value.data, Dense(self._probes.T, copy=False)).to_array().T
        if not math.isfinite(size := np.abs(on_v).sum() / len(v) ** 0.5):
            raise ValueError(f"{name} at t = {t:g} contains NaN or infinity.")
        if name != "H":
            return value, complex(-0.5 * np.vdot(on_u, on_v))
        element = complex(np.vdot(u, on_v))
        if abs(element - np.vdot(on_u, v)) > _HERMITIAN * size + UNDERFLOW:
            raise _not_hermitian(f" at t = {t:g}")
        return value, -1j * element

    def elements(self, t: float) -> list[complex]:
        return [self._value(name, t)[1] for name in self.varying.values()]

    def matrices(self, t: float) -> dict[int, Complex | sp.csr_matrix]:
        found = {}
        for place, name in self.varying.items():
            value = self._value(name, t)[0]
            small = value.shape[0] <= _ALWAYS_DENSE
            found[place] = value.data.to_array() if small else sparse(value, name)
        return found

    def update(self, args: dict[str, Any]) -> None:
        """Take new `args`, and look for tables again. A function may hold others by now."""
        args = _mended(args, "args")[0]
        names = self.varying.values()
        changed = {name: QobjEvo(self.named[name], args, compress=False) for name in names}
        for name, evo in changed.items():
            _refuse_feedback(evo, name)
        self._read_tables(changed)
        self.functions = [function.replace_arguments(args) for function in self.functions]


def _require_hermitian(test: Complex, values: Complex, times: Sequence[float] = ()) -> None:
    """`values` has the coefficients at each time. If H is Hermitian, u†Hv is conjugate to v†Hu."""
    mismatch = np.abs(values.dot(test[0]) - values.dot(test[1]).conj())
    broken = mismatch > np.abs(values).dot(test[2].real)
    if np.count_nonzero(broken):
        when = f" at t = {times[broken.argmax()]:g}" if len(times) else ""
        raise _not_hermitian(when)


def _not_hermitian(when: str) -> NeedsQutip:
    return NeedsQutip(
        f"H is not Hermitian{when}. A conjugate term may be missing; losses belong in c_ops."
    )


def as_list(operators: Any) -> list[Any]:
    """From one operator, none, or any iterable of them."""
    if isinstance(operators, Iterable) and not isinstance(operators, Qobj | QobjEvo | str):
        return list(operators)
    return [] if operators is None else [operators]


def read(
    H: Any, c_ops: Any, args: dict[str, Any] | None = None, tlist: Real | None = None
) -> list[QobjEvo]:
    """H and then each jump operator, from anything that `qutip.mesolve` takes."""
    if args is not None and not isinstance(args, dict):
        raise TypeError(f"args must be a dict, not {type(args).__name__}.")
    named = [("H", H), *((f"c_ops[{i}]", c_op) for i, c_op in enumerate(as_list(c_ops)))]
    return [evolving(operator, name, args, tlist) for name, operator in named]


def unitaries(symmetries: Sequence[Qobj], operators: Operators) -> list[sp.csr_matrix]:
    if symmetries and operators.equation.snapshot:
        raise ValueError(
            "options['symmetries'] cannot be checked for an operator-valued function. Write it "
            "as a list of [operator, coefficient] pairs, or leave the symmetries out."
        )
    names = [f"options['symmetries'][{i}]" for i in range(len(symmetries))]
    for name, unitary in zip(names, symmetries, strict=True):
        require_dims(name, unitary, operators.H)
    return [sparse(unitary, name) for name, unitary in zip(names, symmetries, strict=True)]
