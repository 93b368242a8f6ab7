"""From QuTiP's operators, in every form of time dependence, to a checked `Equation`."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from qutip.core.cy.coefficient import ConstantCoefficient, InterCoefficient
from scipy.sparse import csr_array

from .coefficients import Contents, Drive
from .equation import Equation, NeedsQutip, name_of, norm_bound, sparse, total


class DimensionError(TypeError, ValueError):
    """QuTiP raises one or the other for mismatched dimensions, depending on the argument."""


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
    evos, args = [], Contents(args).mended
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
        arrays = [term for term in terms if place and _is_interpolated(term[1])]
        rated = len(arrays) == len(terms) == 1
        mismatch += _mismatch(arrays, rated)
        if not (terms and place):
            terms.append((csr_array(evo.shape, dtype=complex), None))
        sums = defaultdict(list)
        for matrix, coefficient in terms:
            if isinstance(coefficient, ConstantCoefficient) and np.isfinite(coefficient(0)):
                matrix, coefficient = coefficient(0) * matrix, None
            sums[drive.place(coefficient, rated) if coefficient else 0].append(matrix)
        operators.append({i: total(matrices) for i, matrices in sums.items()})
    drive.update({})
    equation = Equation(operators, drive, evos[0]._dims)
    equation.mismatch = mismatch
    return equation


def _is_interpolated(coefficient: Any) -> bool:
    """Return whether this is an array that varies between its points."""
    return isinstance(coefficient, InterCoefficient) and len(Contents(coefficient).tables[0][1]) > 1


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
