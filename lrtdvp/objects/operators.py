"""From QuTiP's operators, in every form of time dependence, to a checked `Lindbladian`."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from qutip import Qobj, QobjEvo
from qutip.core.data import CSR, Dense, Dia

from ..kernels.arrays import Complex, Real, hermitian_part, noise
from ..space.lindbladian import UNDERFLOW, Lindbladian, Term, total
from ..space.lindbladian import NeedsQutip as NeedsQutip
from .private_qutip import (
    Array,
    Arrays,
    Coefficient,
    ConstantCoefficient,
    dims_of,
    has_feedback,
    recipe,
)

#: H counts as Hermitian if H - H† is this small beside its terms: what rounding leaves in a sum.
_HERMITIAN = 1e-12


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


def _mended(part: Any, name: str) -> tuple[Any, list[Array]]:
    """A QobjEvo or args in which every array is looked up rightly, and those arrays."""
    arrays = Arrays()
    part = arrays.mended(part)
    if arrays.beyond_repair:
        raise ValueError(
            f"A function in {name} uses an array on an uneven grid that QuTiP mistakes for an even "
            "one. Use an even grid, or a unit of time in which its steps are near 1."
        )
    return part, arrays.found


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
    """H and the jump operators. `equation` follows later changes of `args`."""

    def __init__(self, H: QobjEvo, c_ops: Sequence[QobjEvo]) -> None:
        self.named = {"H": H, **{f"c_ops[{i}]": c_op for i, c_op in enumerate(c_ops)}}
        self._varying = [name for name, evo in self.named.items() if not evo.isconstant]
        for name, evo in self.named.items():
            require_dims(name, evo, H)
        self._coefficients: list[tuple[str, Coefficient]] = []
        self._opaque = False  # Whether some term is an operator-valued function.
        self._matrices = Lindbladian([], [])
        for name in self._varying:
            self.named[name] = self._tabulated(self.named[name], name)
        places: dict[object, int] = {}
        hamiltonian, *jumps = (self._terms(name, evo, places) for name, evo in self.named.items())
        self._matrices = replace(self._matrices, hamiltonian=hamiltonian, jumps=jumps)
        self._probes = noise(np.random.default_rng(0), 2, H.shape[0])
        self._hermiticity = self._hermiticity_test(hamiltonian, 1 + len(self._coefficients))
        if "H" not in self._varying or self.equation.constant:
            _require_hermitian(self._hermiticity[:, :1], np.ones((1, 1), complex))

    @property
    def H(self) -> QobjEvo:
        return self.named["H"]

    @property
    def equation(self) -> Lindbladian:
        # Stored, it would close a reference cycle, and a sweep would pile up dead operators.
        equation = replace(self._matrices, coefficients=self.coefficients, batch=self.sample)
        if self._opaque:
            equation.snapshot, equation.dense = self.snapshot, self.dense
        return equation

    def _tabulated(self, part: Any, name: str) -> Any:
        """Mend the arrays in `part`, and note their times."""
        part, arrays = _mended(part, name)
        known = self._matrices
        for times, polynomials, _ in arrays:
            known.knots = np.union1d(known.knots, times)
            if len(polynomials) == 1:
                steps = times[1 : polynomials.shape[1]][np.diff(polynomials[0]) != 0]
                known.breaks = np.union1d(known.breaks, steps)
        return part

    def _terms(self, name: str, evo: QobjEvo, places: dict[object, int]) -> list[Term]:
        """One term for each coefficient. Equal ones share a place, which shows symmetries."""
        matrices: defaultdict[int, list[sp.csr_matrix]] = defaultdict(list)
        for part in evo.to_list():
            if isinstance(part, Qobj):
                matrices[0].append(sparse(part, name))
            elif not isinstance(part[0], Qobj):
                self._opaque = True
            elif isinstance(part[1], ConstantCoefficient) and np.isfinite(part[1](0)):
                matrices[0].append(sparse(part[0], name) * part[1](0))
            else:
                place = places.setdefault(recipe(part[1]), 1 + len(places))
                if place > len(self._coefficients):
                    self._coefficients.append((name, part[1]))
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

    def sample(self, times: Real | Sequence[float]) -> Complex:
        """The checked coefficients, as an array [time, coefficient]."""
        times = times.tolist() if isinstance(times, np.ndarray) else times
        values = np.empty((len(times), 1 + len(self._coefficients)), complex)
        values[:, 0] = 1
        for place, (_, coefficient) in enumerate(self._coefficients, 1):
            values[:, place] = list(map(coefficient, times))
        if np.count_nonzero(np.isfinite(values)) < values.size:
            when, place = np.argwhere(~np.isfinite(values))[0]
            name = self._coefficients[place - 1][0]
            raise ValueError(f"A coefficient of {name} is NaN or infinite at t = {times[when]:g}.")
        if not self._opaque:
            _require_hermitian(self._hermiticity, values, times)
        return values

    def coefficients(self, t: float) -> Complex:
        return self.sample([t])[0]

    def snapshot(self, t: float) -> Lindbladian:
        hamiltonian, *jumps = (
            [Term(sparse(evo(t), f"{name} at t = {t:g}"))] if name in self._varying else constant
            for (name, evo), constant in zip(
                self.named.items(), self._matrices.operators, strict=True
            )
        )
        _require_hermitian(self._hermiticity_test(hamiltonian, 1), np.ones((1, 1), complex), [t])
        return Lindbladian(hamiltonian, jumps)

    def dense(self, t: float) -> dict[int, Complex]:
        matrices = {
            i: evo(t).data.to_array()
            for i, (name, evo) in enumerate(self.named.items())
            if name in self._varying
        }
        sound = all(np.isfinite(matrix).all() for matrix in matrices.values())
        if sound and 0 in matrices:
            H, matrices[0] = matrices[0], hermitian_part(matrices[0])
            sound = np.abs(H - matrices[0]).max() <= _HERMITIAN * np.abs(H).max()
        if not sound:
            self.snapshot(t)  # It names the fault.
        return matrices

    def update(self, args: dict[str, Any]) -> None:
        args = self._tabulated(args, "args")
        changed = {name: QobjEvo(self.named[name], args, compress=False) for name in self._varying}
        for name, evo in changed.items():
            _refuse_feedback(evo, name)
        self.named.update(changed)
        self._coefficients = [(name, c.replace_arguments(args)) for name, c in self._coefficients]


def _require_hermitian(test: Complex, values: Complex, times: Sequence[float] = ()) -> None:
    """`values` has the coefficients at each time. If H is Hermitian, u†Hv is conjugate to v†Hu."""
    mismatch = np.abs(values.dot(test[0]) - values.dot(test[1]).conj())
    broken = mismatch > np.abs(values).dot(test[2].real)
    if np.count_nonzero(broken):
        when = f" at t = {times[broken.argmax()]:g}" if times else ""
        raise NeedsQutip(
            f"H is not Hermitian{when}. A conjugate term may be missing; losses belong in c_ops."
        )


def read(
    H: Any, c_ops: Any, args: dict[str, Any] | None = None, tlist: Real | None = None
) -> list[QobjEvo]:
    """H and then each jump operator, from anything that `qutip.mesolve` takes."""
    if args is not None and not isinstance(args, dict):
        raise TypeError(f"args must be a dict, not {type(args).__name__}.")
    if not isinstance(c_ops, list | tuple):
        c_ops = [] if c_ops is None else [c_ops]
    named = [("H", H), *((f"c_ops[{i}]", c_op) for i, c_op in enumerate(c_ops))]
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
