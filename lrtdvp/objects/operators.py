"""From QuTiP's operators, in every form of time dependence, to a checked `Lindbladian`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from qutip import Qobj, QobjEvo
from qutip.core.cy.coefficient import Coefficient, ConstantCoefficient, InterCoefficient
from qutip.core.data import CSR, Dia

from ..kernels.arrays import Complex, Real, noise
from ..space.lindbladian import Lindbladian, Term, sandwiches


def sparse(operator: Qobj, name: str) -> sp.csr_matrix:
    """It may share memory with the caller's object, so it is never changed in place."""
    data = operator.data
    # QuTiP's own conversions would drop NaN, and entries below its absolute tolerance.
    matrix = sp.csr_matrix(data.as_scipy() if isinstance(data, CSR | Dia) else data.to_array())
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return matrix if matrix.has_canonical_format else matrix.tocoo().tocsr()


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
        raise TypeError(
            f"{name} is a superoperator. The low-rank method needs H and the jump operators "
            "themselves: pass those, or use qutip.mesolve."
        )
    if not evo.isoper or evo._dims[0] != evo._dims[1]:
        raise TypeError(f"{name} must be a square operator, but has dims {evo.dims}.")
    if evo._feedback_functions or evo._solver_only_feedback:
        raise TypeError(
            f"{name} has feedback among its args. The error bound needs a linear equation: "
            "use qutip.mesolve, or change args between calls to MESolver.step."
        )
    return evo


def require_dims(name: str, operator: Qobj | QobjEvo, H: QobjEvo) -> None:
    space = H._dims[0]
    if operator._dims[0] != space or not (operator.isket or operator._dims[1] == space):
        raise DimensionError(f"{name} has dims {operator.dims}, which do not match H's {H.dims}.")


class DimensionError(TypeError, ValueError):
    """QuTiP raises one or the other for mismatched dimensions, depending on the argument."""


def _tables(part: Any) -> Iterator[tuple[Real, Complex, float]]:
    """The times, polynomials and assumed spacing of every array inside a coefficient.

    Sums and products hide their operands, except from pickling.
    """
    if isinstance(part, InterCoefficient):
        yield part.__reduce__()[1]
    elif isinstance(part, tuple):
        for item in part:
            yield from _tables(item)
    elif type(part).__name__ in (
        "SumCoefficient",
        "MulCoefficient",
        "ConjCoefficient",
        "NormCoefficient",
    ):
        yield from _tables(part.__reduce__()[1:])


def _repaired(coefficient: Coefficient, name: str) -> Coefficient:
    """QuTiP takes any grid finer than about 1e-8 for an even one, and looks up wrong values."""
    for times, polynomials, spacing in _tables(coefficient):
        if (
            spacing
            and np.abs(times - times[0] - spacing * np.arange(len(times))).max() > 1e-6 * spacing
        ):
            if isinstance(coefficient, InterCoefficient):
                return InterCoefficient.restore(times, polynomials, 0)
            raise ValueError(
                f"{name} combines an array on an uneven grid that QuTiP mistakes for an even one. "
                "Use an even grid, or a unit of time in which its steps are near 1."
            )
    return coefficient


class Operators:
    """H and the jump operators. `equation` follows later changes of `args`."""

    def __init__(self, H: QobjEvo, c_ops: Sequence[QobjEvo]) -> None:
        self.H = H
        self.named = {"H": H, **{f"c_ops[{i}]": c_op for i, c_op in enumerate(c_ops)}}
        for name, evo in self.named.items():
            require_dims(name, evo, H)
        self._probes = noise(np.random.default_rng(0), 2, H.shape[0], 1)
        self._coefficients: list[tuple[str, Coefficient]] = []
        hamiltonian, *jumps = (self._terms(name, evo) for name, evo in self.named.items())
        tables = [table for _, coefficient in self._coefficients for table in _tables(coefficient)]
        steps = [t[1 : len(f[0])][np.diff(f[0]) != 0] for t, f, _ in tables if len(f) == 1]
        self._matrices = Lindbladian(
            hamiltonian,
            jumps,
            knots=np.unique(np.concatenate([[], *(times for times, _, _ in tables)])),
            breaks=np.unique(np.concatenate([[], *steps])),
        )
        parts = [part for evo in self.named.values() for part in evo.to_list()]
        self._opaque = any(isinstance(p, list) and not isinstance(p[0], Qobj) for p in parts)
        self._prints = self._hermiticity_prints(hamiltonian)
        if self.equation.constant:
            self._require_hermitian(self._prints, np.ones(1), None)

    @property
    def equation(self) -> Lindbladian:
        # Stored, it would close a reference cycle, and a sweep would pile up dead operators.
        snapshot = self.snapshot if self._opaque else None
        return replace(self._matrices, coefficients=self.coefficients, snapshot=snapshot)

    def _terms(self, name: str, evo: QobjEvo) -> list[Term]:
        constant, terms = [], []
        for part in evo.to_list():
            if isinstance(part, Qobj):
                constant.append(sparse(part, name))
            elif isinstance(part[1], ConstantCoefficient) and np.isfinite(part[1](0)):
                constant.append(sparse(part[0], name) * part[1](0))
            elif isinstance(part[0], Qobj):
                self._coefficients.append((name, _repaired(part[1], name)))
                terms.append(Term(sparse(part[0], name), len(self._coefficients)))
        if constant or not terms:
            constant = constant or [sp.csr_matrix(evo.shape, dtype=complex)]
            terms.append(Term(sum(constant[1:], constant[0])))
        return terms

    def _hermiticity_prints(self, hamiltonian: list[Term]) -> Complex:
        """u†Hv and v†Hu, which are conjugates if H is Hermitian."""
        u, v = self._probes
        return sandwiches([hamiltonian], np.hstack([u, v]), np.hstack([v, u])).toarray()

    @staticmethod
    def _require_hermitian(prints: Complex, coefficients: np.ndarray, t: float | None) -> None:
        coefficients = coefficients[: prints.shape[1]]
        forth, back = prints @ coefficients
        if (
            abs(forth - back.conjugate())
            > 1e-12 * (np.abs(prints) @ np.abs(coefficients)).sum() + 1e-250
        ):
            when = "" if t is None else f" at t = {t:g}"
            raise ValueError(
                f"H is not Hermitian{when}. Add the missing conjugate term, put losses in "
                "c_ops, or use qutip.mesolve."
            )

    def _values(self, t: float) -> Complex:
        values = np.array([1, *(coefficient(t) for _, coefficient in self._coefficients)], complex)
        if not np.isfinite(values).all():
            name = self._coefficients[np.isfinite(values).argmin() - 1][0]
            raise ValueError(f"A coefficient of {name} is NaN or infinite at t = {t:g}.")
        return values

    def coefficients(self, t: float) -> Complex:
        values = self._values(t)
        if not self._opaque:
            self._require_hermitian(self._prints, values, t)
        return values

    def snapshot(self, t: float) -> Lindbladian:
        hamiltonian, *jumps = (
            [Term(sparse(evo(t), f"{name} at t = {t:g}"))] for name, evo in self.named.items()
        )
        u, v = self._probes[..., 0]
        matrix = hamiltonian[0].matrix
        prints = np.array([[np.vdot(u, matrix @ v)], [np.vdot(v, matrix @ u)]])
        self._require_hermitian(prints, np.ones(1), t)
        return Lindbladian(hamiltonian, jumps)

    def update(self, args: dict[str, Any]) -> None:
        self.named = {name: evolving(evo, name, args, None) for name, evo in self.named.items()}
        self._coefficients = [(name, c.replace_arguments(args)) for name, c in self._coefficients]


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
