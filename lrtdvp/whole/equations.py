"""dy/dt of the whole equation: from its assembled terms, or from products of matrices."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Complex, Real, dagger, noise
from ..space.generator import Generator
from ..space.lindbladian import total
from ..space.liouvillian import Liouvillian, real_coefficients
from ..space.symmetry import Claims
from ..stepping import costs
from .kets import Schroedinger

_CALL = 2e4  # Entries of a dense product that take as long as one call of a sparse one.
_SPARSE_ENTRY = 4  # And as long as one entry of it.
_POWER_ITERATIONS = 6  # They find the largest singular value within a quarter, as a rule.


#: y → Ay, with the A of one moment.
MatVec = Callable[[Real], Real]


class Constant(NamedTuple):
    """The equation dy/dt = Ay of one moment."""

    apply: MatVec
    norm: float  # About the spectral radius of A, or above.


class WholeEquation(Protocol):
    #: The cost of one product, in the unit of `costs`.
    work: float

    def moments(self, log: list[bytes]) -> Callable[[float], MatVec]:
        """A function from a time to its product, which holds until the next call.

        Each call adds to `log` a few numbers that follow the operators.
        """

    def signal(self, log: list[bytes], times: Sequence[float]) -> np.ndarray:
        """Check such numbers, and return them as rates [time, term], which add up to the norm."""

    def look(self, times: list[float]) -> np.ndarray:
        """The `signal` at other times."""

    def at(self, t: float) -> Constant: ...

    def between(self, edges: Real) -> Iterator[Constant]:
        """`at` the middle of each interval."""


def _from_log(log: list[bytes]) -> Complex:
    return np.frombuffer(b"".join(log), complex).reshape(len(log), -1)


def _largest_row(matrix: sp.csr_matrix) -> float:
    """The largest sum of magnitudes. SciPy's `abs` would first sort every row."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    return float(np.add.reduceat(np.abs(matrix.data), starts).max(initial=0))


def _cheapest(matrix: sp.csr_matrix) -> Any:
    """The matrix in the form, sparse or dense, whose product is the faster."""
    dense = matrix.shape[0] * matrix.shape[1] < _CALL + _SPARSE_ENTRY * matrix.nnz
    return matrix.toarray() if dense else matrix


class Assembled:
    """dy/dt = Σ_j c_j(t) A_j y."""

    def __init__(self, generator: Generator, space: Liouvillian | Schroedinger) -> None:
        self.generator, self.drive = generator, generator.equation.drive
        self.labels, self.terms = space.labels, space.terms
        self.norms = np.array([_largest_row(term) for term in self.terms])
        # Half of the terms belong to imaginary parts, which as a rule vanish and are skipped.
        entries = [term.nnz for term in self.terms]
        self.work = entries[0] + sum(entries[1:]) / 2
        self._small = sum(entries) < len(entries) * _CALL / _SPARSE_ENTRY

    @cached_property
    def _factors(self) -> list[Any]:
        """All terms in one matrix if they are small, or else each by itself."""
        terms = [sp.vstack(self.terms, format="csr")] if self._small else self.terms
        return [_cheapest(term) for term in terms]

    def moments(self, log: list[bytes]) -> Callable[[float], MatVec]:
        # A small problem spends nearly all its time in here, so this avoids every extra call.
        functions, stack = self.drive.functions if self.drive else [], self._factors[0]
        f, numbered = np.ones(1 + len(functions), complex), list(enumerate(functions, 1))
        bra, ket, imaginary = np.array(self.labels, int).T
        places = 2 * np.arange(len(ket)) + imaginary
        # If no jump operator varies, A is linear in the real and imaginary parts of f.
        if linear := self._dense and not bra.any():
            matrix = np.empty(self.terms[0].shape)
            parts, flat, product = f.view(float), matrix.reshape(-1), matrix.dot
            terms = np.zeros((len(parts), matrix.size))
            terms[2 * ket + imaginary] = stack.reshape(len(ket), -1)

        def moment(t: float) -> MatVec:
            for place, function in numbered:
                f[place] = function(t)
            log.append(f.tobytes())
            if not linear:
                return self._product((f[bra].conj() * f[ket]).view(float)[places])
            parts.dot(terms, flat)
            return product

        return moment

    @property
    def _dense(self) -> bool:
        return self._small and isinstance(self._factors[0], np.ndarray)

    def _product(self, coefficients: Real) -> MatVec:
        if not self._dense:
            return partial(self._apply, coefficients)
        terms = self._factors[0].reshape(len(coefficients), -1)
        return coefficients.dot(terms).reshape(self.terms[0].shape).dot

    def _apply(self, coefficients: Real, y: Real) -> Real:
        factors = self._factors
        if self._small:
            return coefficients.dot(factors[0].dot(y).reshape(len(coefficients), -1))
        out = factors[0].dot(y)
        for coefficient, term in zip(coefficients[1:].tolist(), factors[1:], strict=True):
            if coefficient:
                out += coefficient * term.dot(y)
        return out

    def _coefficients(self, values: Complex, times: Sequence[float]) -> Real:
        if isinstance(self.generator.symmetries, Claims):
            for f, t in zip(values, times, strict=True):
                self.generator.check(f, t)
        return real_coefficients(self.labels, values)

    def signal(self, log: list[bytes], times: Sequence[float]) -> Real:
        values = _from_log(log)
        if self.drive:
            self.drive.check(values, times)
        return self._coefficients(values, times) * self.norms

    def look(self, times: list[float]) -> Real:
        return self._coefficients(self.generator.equation.sample(times), times) * self.norms

    def at(self, t: float) -> Constant:
        if len(self.terms) == 1:
            return Constant(self._factors[0].dot, self.norms[0])
        return next(self.between(np.array([t, t])))

    def between(self, edges: Real) -> Iterator[Constant]:
        times = ((edges[1:] + edges[:-1]) / 2).tolist()
        coefficients = self._coefficients(self.generator.equation.sample(times), times)
        norms = np.abs(coefficients).dot(self.norms).tolist()
        return map(Constant, map(self._product, coefficients), norms)


class MatrixForm:
    """dρ/dt = Kρ + ρK† + ΣΓρΓ†, for dense operators and for operator-valued functions.

    Assembled, the former would take N⁴ entries, and the latter would have to be assembled anew at
    each time.
    """

    def __init__(self, generator: Generator, space: Liouvillian | Schroedinger, t: float) -> None:
        """`t` is any time at which the operators may be evaluated."""
        self.generator, self.equation, self.space = generator, generator.equation, space
        n, self._ket = len(space.states), isinstance(space, Schroedinger)
        now = self.equation.snapshot(t) if self.equation.snapshot else self.equation
        operators = [self._inside(total([term.matrix for term in o])) for o in now.operators]
        self.work = costs.matrix_form([m.nnz for m in operators], n, self._ket, self.equation)
        #: The terms of the operators that have coefficients, by their place in `operators`.
        self._terms = {
            place: [(self._held(self._inside(matrix)), index) for matrix, index in operator]
            for place, operator in enumerate(now.operators)
            if any(term.coefficient for term in operator)
        }
        varying = self._varying(t)
        jumps = [matrix for place, matrix in enumerate(operators) if place and place not in varying]
        drift = 1j * getattr(space, "energy", 0.0) * sp.identity(n, format="csr")
        drift = sum((-0.5 * dagger(jump) @ jump for jump in jumps), drift)
        drift = sp.csr_matrix(drift if 0 in varying else drift - 1j * operators[0])
        self._drift, self._jumps = self._held(drift), [self._held(jump) for jump in jumps]
        self._norm = 2 * _radius(self._drift)
        self._probes = np.exp(2j * np.pi * np.random.default_rng(0).random((2, n))) / n**0.25

    def _inside(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        states = self.space.states
        return matrix if len(states) == matrix.shape[0] else matrix[states][:, states]

    def _held(self, matrix: sp.csr_matrix) -> Any:
        if self._ket:
            return _cheapest(matrix)
        return matrix.toarray() if costs.is_dense(matrix.nnz, matrix.shape[0]) else matrix

    def _varying(self, t: float) -> dict[int, Any]:
        """The checked operators that depend on time, by their place. H is at place 0."""
        if self.equation.snapshot and self.equation.drive:
            return self.equation.drive.matrices(t)
        if not self._terms:
            return {}
        f = self.equation.coefficients(t)
        self.generator.check(f, t)
        return {
            place: _sum([f[index] * matrix for matrix, index in terms])
            for place, terms in self._terms.items()
        }

    def _look(self, varying: dict[int, Any]) -> list[complex]:
        left, right = self._probes
        rates = [complex(left.dot(matrix.dot(right))) for matrix in varying.values()]
        return [self._norm, *(r * abs(r) if p else r for p, r in zip(varying, rates, strict=True))]

    def look(self, times: list[float]) -> Complex:
        return np.array([self._look(self._varying(t)) for t in times])

    def between(self, edges: Real) -> Iterator[Constant]:
        return map(self.at, (edges[1:] + edges[:-1]) / 2)

    def signal(self, log: list[bytes], times: Sequence[float]) -> Complex:
        return _from_log(log)

    def _apply(self, varying: dict[int, Any], y: Real) -> Real:
        state = self.space.unpack(y)
        half = self._drift.dot(state)  # For a matrix, dρ/dt is this plus its adjoint.
        if 0 in varying:
            half -= varying[0].dot(1j * state)
        if isinstance(self.space, Schroedinger):
            return half.view(float)
        for jump in self._jumps:
            half += jump.dot(0.5 * dagger(jump.dot(state)))
        for jump in (matrix for place, matrix in varying.items() if place):
            jumped = jump @ state
            half += 0.5 * (jump @ dagger(jumped) - dagger(jump) @ jumped)
        return 2 * self.space.repack(half)

    def moments(self, log: list[bytes]) -> Callable[[float], MatVec]:
        def moment(t: float) -> MatVec:
            varying = self._varying(t)
            log.append(np.array(self._look(varying), complex).tobytes())
            return partial(self._apply, varying)

        return moment

    def at(self, t: float) -> Constant:
        varying = self._varying(t)
        radii = (_radius(matrix) ** (2 if place else 1) for place, matrix in varying.items())
        return Constant(partial(self._apply, varying), self._norm + 2 * sum(radii))


def _sum(matrices: list[Any]) -> Any:
    """Of sparse and dense matrices. SciPy would give a `np.matrix`."""
    matrix = total(matrices)
    return matrix if sp.issparse(matrix) else np.asarray(matrix)


def _radius(matrix: Any) -> float:
    """The largest singular value, from above unless power iterations fall short by a quarter."""
    x = noise(np.random.default_rng(0), matrix.shape[0])
    for _ in range(_POWER_ITERATIONS):
        x = dagger(matrix) @ (matrix @ (x / (np.linalg.norm(x) or 1)))
    return 1.25 * float(np.linalg.norm(x)) ** 0.5
