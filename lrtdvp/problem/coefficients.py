"""The time dependence of an equation, read from QuTiP's coefficients."""

from io import BytesIO
from numbers import Number
from pickle import Pickler, Unpickler
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from qutip import QobjEvo
from qutip.core.cy._element import _BaseElement
from qutip.core.cy.coefficient import (
    Coefficient,
    ConjCoefficient,
    InterCoefficient,
    MulCoefficient,
    NormCoefficient,
    SumCoefficient,
)

from ..backend import Complex

#: The part of a step by which QuTiP may misplace a point of a grid that it takes for even.
_MISPLACED = 1e-6
#: What only holds other parts, and so is looked into.
_CONTAINERS = (
    tuple
    | list
    | dict
    | set
    | str
    | Number
    | QobjEvo
    | _BaseElement
    | None
    | SumCoefficient
    | MulCoefficient
    | ConjCoefficient
    | NormCoefficient
)


class Contents(Pickler):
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
        super().__init__(file := BytesIO())
        self.tables: list = []
        self.formula = self._misread = False
        self._leaves: dict = {}
        self.mended = coefficient
        try:
            self.dump(coefficient)
            self.key = file.getvalue()
            if self._misread:
                rebuilder: Any = Unpickler(BytesIO(self.key))
                rebuilder.persistent_load = self._leaves.get
                self.mended = rebuilder.load()
        except RecursionError:  # QuTiP nests a sum of n terms n deep.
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
        elif isinstance(part, _CONTAINERS):
            return None
        elif isinstance(part, Coefficient):
            self.formula = True
            return None
        elif isinstance(part, FunctionType):  # A loop makes a new one of the same parts each time.
            held = *(part.__closure__ or ()), *(part.__defaults__ or ()), part.__kwdefaults__
            name = tuple(map(id, [part.__code__, part.__globals__, *held]))
        else:
            name = id(part)
        self._leaves[name] = part
        return name


class RootOfRate(NamedTuple):
    """The coefficient that gives a jump operator the `rate` that QuTiP makes of an array c.

    QuTiP interpolates |c|², which between the points is not the square of the interpolant of c.
    """

    rate: Coefficient

    def __call__(self, t: float) -> float:
        return max(self.rate(t).real, 0) ** 0.5

    def replace_arguments(self, _: dict) -> "RootOfRate":
        """Return itself, since an array takes no `args`."""
        return self


class Drive:
    """All that depends on time in an equation.

    Attributes
    ----------
    coefficients : dict
        The scalar functions of time in the order of their places, by the key of their `Contents`.
        So equal ones appear once, which lets symmetries show.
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
        self.coefficients: dict = {}
        self.functions: dict = {}
        self.update({})

    def place(self, coefficient: Any) -> int:
        """Enter a coefficient, and return its place. Place 0 stands for the constant 1."""
        self.coefficients.setdefault(key := Contents(coefficient).key, coefficient)
        return 1 + list(self.coefficients).index(key)

    def update(self, args: dict) -> None:
        """Take new `args`, and read the tables, which these may have changed."""
        args = args and Contents(args).mended
        self.formula = bool(self.functions)
        tables = []
        for parts in self.coefficients, self.functions:
            for key, part in parts.items():
                if args and isinstance(part, QobjEvo):
                    part = QobjEvo(part, args, compress=False)
                elif args:
                    part = part.replace_arguments(args)
                contents = Contents(part)
                parts[key] = contents.mended
                self.formula |= contents.formula
                tables += contents.tables
        steps = [times[1 : c.size][np.diff(c[0]) != 0] for times, c in tables if len(c) == 1]
        self.knots = np.unique(np.r_[[], *(times for times, _ in tables)])
        self.breaks = np.unique(np.r_[[], *steps])
        self.stepped = not self.formula and len(steps) == len(tables)

    def sample(self, times: Any) -> Complex:
        """Return the coefficients as an array [time, place]."""
        return np.array(
            [[1, *(f(t) for f in self.coefficients.values())] for t in map(float, times)], complex
        )
