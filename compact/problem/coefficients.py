"""The time dependence of an equation, read from QuTiP's coefficients."""

import io
import math
import pickle
from collections.abc import Sequence
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
from qutip import QobjEvo
from qutip.core.cy.coefficient import (
    Coefficient,
    ConjCoefficient,
    InterCoefficient,
    MulCoefficient,
    NormCoefficient,
    SumCoefficient,
)

from ..backend import Complex, Real

#: The part of a step by which QuTiP may misplace a point of a grid that it takes for even.
_MISPLACED = 1e-6


class Contents(pickle.Pickler):
    """Finds what a coefficient is made of. QuTiP shows that only to `pickle`.

    Attributes
    ----------
    key : bytes
        Two coefficients with the same key are equal, also under new `args`.
    tables : list of pairs
        The times and the polynomials [power, interval] of each array in it.
    formula : bool
        Whether it also holds a function or a string, of which no table tells.
    mended : Coefficient
        The same, with any uneven grid that QuTiP mistakes for an even one read rightly.
    """

    def __init__(self, coefficient: Any):
        super().__init__(file := io.BytesIO())
        self.tables: list[tuple[Real, Complex]] = []
        self.formula = self._misread = False
        self._leaves: dict[Any, Any] = {}
        self.mended = coefficient
        with suppress(RecursionError):  # QuTiP nests a sum of n terms n deep.
            self.dump(coefficient)
            self.key = file.getvalue()
            if self._misread:
                self.mended = _Rebuilder(self.key, self._leaves).load()
            return
        self.key = b"%d" % id(coefficient)
        self.formula = True

    def persistent_id(self, part: Any) -> Any:
        """Return None for a part to look into, and a name for one to take as it is."""
        if isinstance(part, InterCoefficient):
            times, polynomials, spacing = part.__reduce__()[1]
            self.tables.append((times, polynomials))
            assumed = times[0] + spacing * np.arange(len(times))
            if spacing and abs(times - assumed).max() > _MISPLACED * spacing:
                part = InterCoefficient.restore(times, polynomials, 0)
                self._misread = True
            name: Any = times.tobytes() + polynomials.tobytes()
        elif isinstance(part, Coefficient):
            combined = SumCoefficient | MulCoefficient | ConjCoefficient | NormCoefficient
            self.formula |= not isinstance(part, combined)
            return None
        elif part is None or isinstance(part, tuple | dict | set | str | Number):
            return None
        else:
            name = id(part)
        self._leaves[name] = part
        return name


class _Rebuilder(pickle.Unpickler):
    def __init__(self, pickled: bytes, leaves: dict[Any, Any]):
        super().__init__(io.BytesIO(pickled))
        self.leaves = leaves

    def persistent_load(self, name: Any) -> Any:
        return self.leaves[name]


class RootOfRate:
    """The coefficient that gives a jump operator the rate that QuTiP makes of an array c.

    QuTiP interpolates |c|², which between the points is not the square of the interpolant of c.
    """

    def __init__(self, array: InterCoefficient):
        self.rate = Contents(array * array.conj()).mended

    def __call__(self, t: float) -> float:
        return math.sqrt(max(self.rate(t).real, 0.0))


class Drive:
    """All that depends on time in an equation.

    Attributes
    ----------
    coefficients : list
        The scalar functions of time. Equal ones appear once, which lets symmetries show.
    rated : set of int
        The places, from 1 on, of those that stand for their `RootOfRate`.
    functions : dict
        The operators that hold an operator-valued function, by their place. H is at place 0.
    knots, breaks : array
        The times at which an array is tabulated, and those of them at which it jumps.
    formula : bool
        Whether anything but arrays takes part.
    stepped : bool
        Whether the operators are known to be constant between the `breaks`.
    """

    def __init__(self) -> None:
        self.coefficients: list[Coefficient] = []
        self.rated: set[int] = set()
        self.functions: dict[int, QobjEvo] = {}
        self._places: dict[tuple[bytes, bool], int] = {}
        self.update({})

    def place(self, coefficient: Coefficient, rated: bool) -> int:
        """Enter a coefficient, and return its place. Place 0 stands for the constant 1."""
        place = self._places.setdefault((Contents(coefficient).key, rated), 1 + len(self._places))
        if place > len(self.coefficients):
            self.coefficients.append(coefficient)
        if rated:
            self.rated.add(place)
        return place

    def update(self, args: dict) -> None:
        """Take new `args`, and read the tables, which these may have changed."""
        if args:
            args = Contents(args).mended
            self.coefficients = [c.replace_arguments(args) for c in self.coefficients]
            self.functions = {
                place: QobjEvo(evo, args, compress=False) for place, evo in self.functions.items()
            }
        found = [Contents(coefficient) for coefficient in self.coefficients]
        self._callables = [
            RootOfRate(contents.mended) if place in self.rated else contents.mended
            for place, contents in enumerate(found, 1)
        ]
        tables = [table for contents in found for table in contents.tables]
        steps = [(times, values[0]) for times, values in tables if len(values) == 1]
        breaks = [times[1 : len(values)][np.diff(values) != 0] for times, values in steps]
        self.knots = np.unique(np.concatenate([[], *(times for times, _ in tables)]))
        self.breaks = np.unique(np.concatenate([[], *breaks]))
        self.formula = bool(self.functions) or any(contents.formula for contents in found)
        self.stepped = not self.formula and len(steps) == len(tables)

    def sample(self, times: Sequence[float]) -> Complex:
        """Return the coefficients as an array [time, place]."""
        values = np.ones((len(times), 1 + len(self._callables)), complex)
        for place, function in enumerate(self._callables, 1):
            values[:, place] = list(map(function, times))
        return values
