"""The parts of QuTiP that it does not promise to keep. Look here first when a release breaks us.

Two more uses cannot move here. `result.Result` overrides the hooks ``_post_init`` and
``_e_op_func`` of `qutip.Result`, and sets its ``_integrator_return_copy`` and ``_final_state``.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
from qutip import MESolver, Qobj, QobjEvo, SESolver
from qutip.core.cy._element import _BaseElement, _FuncElement
from qutip.core.cy.coefficient import (
    Coefficient,
    ConstantCoefficient,
    FunctionCoefficient,
    InterCoefficient,
    MulCoefficient,
    StrFunctionCoefficient,
    SumCoefficient,
)
from qutip.core.dimensions import Compound, Dimensions, Space
from qutip.core.energy_restricted import EnrSpace

from ..kernels.arrays import Complex, Real

__all__ = ["Coefficient", "Compound", "ConstantCoefficient", "Dimensions", "EnrSpace", "Space"]
__all__ += ["InterCoefficient"]

#: The part of a step by which QuTiP may misplace a point of a grid that it takes for even.
_MISPLACED = 1e-6
_SHALLOW = 8  # A sum or product of so few coefficients is left as it is.


def dims_of(q: Qobj | QobjEvo) -> Dimensions:
    """Unlike the lists of ``q.dims``, this tells apart spaces with restricted excitations."""
    return q._dims


def has_feedback(evo: QobjEvo) -> bool:
    return bool(evo._feedback_functions or evo._solver_only_feedback)


class _Watched:
    """Notes the least trace or norm by which one of QuTiP's solvers divides its outputs."""

    least_norm = np.inf

    def _restore_state(self: Any, data: Any, *, copy: bool = True) -> Qobj:
        normalising, self._normalize_output = self._normalize_output, False
        state = super()._restore_state(data, copy=copy)  # type: ignore[misc]
        self._normalize_output = normalising
        if not normalising:
            return state
        norm = state.tr() if state.isoper else state.norm()
        self.least_norm = min(self.least_norm, abs(norm))
        return state * (1 / norm)


class WatchedMESolver(_Watched, MESolver):
    pass


class WatchedSESolver(_Watched, SESolver):
    pass


def recipe(part: Any, given: bool = False) -> object:
    """A key that only coefficients share which stay equal at all times, and under new args.

    What the user has `given` to one, and could change later, must be the very same object.
    """
    if isinstance(part, InterCoefficient):
        return tuple(np.asarray(field).tobytes() for field in part.__reduce__()[1])
    if isinstance(part, Coefficient):
        return type(part), recipe(part.__reduce__()[1:])
    if isinstance(part, tuple):
        return tuple(recipe(item, given) for item in part)
    if isinstance(part, dict) and not given:
        return frozenset((key, recipe(value, True)) for key, value in part.items())
    if isinstance(part, set) and not given:
        return frozenset(part)
    if isinstance(part, FunctionType):  # A lambda in a loop is a new object each time.
        cells = (part.__globals__, *(part.__closure__ or ()), part.__defaults__)
        return part.__code__, recipe(cells, True), recipe(part.__kwdefaults__)
    if part is None or isinstance(part, Number | str | MethodType):
        return type(part), part
    return MethodType(id, part)  # A bound method holds any object, and compares it by identity.


class Array(NamedTuple):
    """An array coefficient, as QuTiP holds it."""

    times: Real
    polynomials: Complex  # [power, interval]
    spacing: float  # Zero, unless QuTiP takes the grid for even and finds intervals by division.

    def misread(self, rounding: float = 0.0) -> bool:
        """QuTiP takes any grid finer than about 1e-8 for even, and then looks up wrong values."""
        assumed = self.times[0] + self.spacing * np.arange(len(self.times))
        allowed = _MISPLACED * self.spacing + rounding
        return bool(self.spacing) and np.abs(self.times - assumed).max() > allowed


def array_of(coefficient: InterCoefficient) -> Array:
    return Array(*coefficient.__reduce__()[1])


def rightly_read(coefficient: Coefficient) -> Coefficient:
    """The coefficient itself, unless it is an array that QuTiP misreads."""
    if isinstance(coefficient, InterCoefficient) and (array := array_of(coefficient)).misread():
        return InterCoefficient.restore(*array[:2], 0)
    return coefficient


def _within_reach(function: Any) -> Iterator[Any]:
    """What a function takes from its defaults, its closure and its module."""
    if isinstance(function, partial):
        yield from (function.func, *function.args, *function.keywords.values())
    elif isinstance(function, MethodType):
        attributes = getattr(function.__self__, "__dict__", {})
        names = getattr(getattr(function, "__code__", None), "co_names", ())
        yield from (function.__func__, *map(attributes.get, names))
    else:
        yield from function.__defaults__ or ()
        yield from map(function.__globals__.get, function.__code__.co_names)
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable is not yet assigned.
                yield cell.cell_contents


def _operands(chain: SumCoefficient | MulCoefficient) -> list[Coefficient]:
    """Of a sum of sums, or a product of products, in order."""
    operands, waiting = [], [chain]
    while waiting:
        if type(part := waiting.pop()) is type(chain):
            _, arguments, *state = part.__reduce__()
            fields = state[0] if state else arguments[-1]
            waiting += [field for field in fields if isinstance(field, Coefficient)][::-1]
        else:
            operands.append(part)
    return operands


def _balanced(kind: type, operands: list[Coefficient]) -> Coefficient:
    """QuTiP nests a sum of n terms n deep, which no recursion could follow."""
    if (half := len(operands) // 2) == 0:
        return operands[0]
    return kind(_balanced(kind, operands[:half]), _balanced(kind, operands[half:]))


class Arrays:
    """Finds the arrays inside time-dependent objects, and mends those that QuTiP misreads."""

    def __init__(self) -> None:
        self.found: list[Array] = []
        #: Whether one that is misread is held by a Python function, where it cannot be replaced.
        self.beyond_repair = False
        #: Whether some function or string takes part, of which no array tells.
        self.has_formula = False
        self._seen: dict[int, tuple[Any, Any]] = {}

    def mended(self, part: Any) -> Any:
        """`part` itself if all is well. The caller's objects are never changed."""
        if not isinstance(part, _CONTAINERS):
            return part
        if id(part) not in self._seen:
            self._seen[id(part)] = part, part  # This ends cycles, and keeps the id from reuse.
            self._seen[id(part)] = part, self._rebuilt(part)
        return self._seen[id(part)][1]

    def _rebuilt(self, part: Any) -> Any:
        if isinstance(part, InterCoefficient):
            self.found.append(array_of(part))
            return rightly_read(part)
        if isinstance(part, SumCoefficient | MulCoefficient):
            new = self.mended(old := _operands(part))
            return part if new is old and len(old) <= _SHALLOW else _balanced(type(part), new)
        self.has_formula |= isinstance(part, _FORMULAS)
        if isinstance(part, FunctionType | MethodType | partial):
            self._look_into(part)
            return part
        if isinstance(part, dict):
            new = self.mended(old := list(part.values()))
            return part if new is old else dict(zip(part, new, strict=True))
        if isinstance(part, tuple | list):
            new = [self.mended(item) for item in part]
            same = all(a is b for a, b in zip(new, part, strict=True))
            return part if same else new if isinstance(part, list) else tuple(new)
        return self._repickled(part)

    def _repickled(self, part: Any) -> Any:
        """Sums and products hide their operands, except from pickling."""
        if not type(part).__module__.startswith("qutip."):  # A string, compiled by QuTiP.
            self.has_formula = True
            return part
        build: Callable[..., Any]
        build, *old = part.__reduce__()
        if (new := self.mended(old)) is old:
            return part
        copy = build(*new[0])
        if len(new) > 1:
            copy.__setstate__(new[1])
        return copy

    def _look_into(self, function: Any) -> None:
        for value in _within_reach(function):
            library = str(getattr(value, "__module__", "")).startswith(("qutip", "numpy", "scipy"))
            if isinstance(value, FunctionType) and library:
                continue
            if isinstance(value, list | tuple | dict):  # Only of coefficients, not logs or data.
                first = next(iter(value.values() if isinstance(value, dict) else value), None)
                if not callable(first):
                    continue
            start = len(self.found)
            if self.mended(value) is not value:
                # The first step of an even grid is off by rounding, which adds up along it.
                self.beyond_repair |= any(
                    array.misread(len(array.times) * np.spacing(np.abs(array.times).max()))
                    for array in self.found[start:] or self.found
                )


_FORMULAS = FunctionCoefficient, StrFunctionCoefficient, _FuncElement
_CONTAINERS = (
    *(QobjEvo, _BaseElement, Coefficient),
    *(tuple, list, dict),
    *(FunctionType, MethodType, partial),
)
