"""Check the `options` dictionary. docs/reference.md describes each entry."""

import difflib
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import qutip
from qutip.ui.progressbar import progress_bars

from ..lowrank.accuracy import COARSEST
from ..lowrank.rank import CONTROLS
from ..problem.equation import sparse
from ..problem.problem import Problem
from ..problem.reading import require_dims
from ..problem.settings import Settings

#: Rounding alone comes near this tolerance.
LEAST_TOL = 1e-12
#: What a solver's `options` show for QuTiP's usual keys. At these values they ask for nothing.
QUTIP_DEFAULTS: dict = {
    "atol": 1e-8,
    "rtol": 1e-6,
    "nsteps": 2**31 - 1,
    "max_step": 0,
    "method": "adams",
    "normalize_output": True,
    "matrix_form": False,
    "order": 12,
    "first_step": 0,
    "min_step": 0,
    "store_states": None,
    "store_final_state": False,
    "progress_bar": "",
    "progress_kwargs": {},
}
#: Up to this dimension a whole run takes hardly longer than the search for symmetries.
_SYMMETRIES_FROM = 64
#: The `tol` that matches a tightened atol or rtol, over it. QuTiP's own error is about as large.
_TOL_PER = {"atol": 1000, "rtol": 10}


class Kind(NamedTuple):
    """The values that an option takes."""

    description: str
    accepts: Callable[[Any], bool]
    convert: Callable[[Any], Any] = lambda value: value


def _number(description: str, accepts: Callable[[Any], bool], convert: type = float) -> Kind:
    return Kind(
        description,
        lambda v: isinstance(v, Real) and not isinstance(v, bool) and accepts(v),
        convert,
    )


def _one_of(*names: Any) -> Kind:
    listed = ", ".join(map(repr, names))
    return Kind(f"one of {listed}", lambda v: isinstance(v, str | bool) and v in names)


_positive = _number("a positive number", lambda v: 0 < v < math.inf)
_not_negative = _number("a number that is not negative", lambda v: 0 <= v < math.inf)
_count = _number("a positive whole number", lambda v: 0 < v < math.inf and v == int(v), int)
_tolerance = _number(
    "a number from 1e-12 up to, but not including, 1", lambda v: LEAST_TOL <= v < 1
)
_flag = Kind("True or False", lambda v: isinstance(v, int | np.bool_) and v in (0, 1), bool)
_integrators = qutip.MESolver.avail_integrators()

_KINDS: dict[str, Kind] = {
    # These tune QuTiP's own integrators. They are accepted so that existing calls run unchanged.
    **{
        name: Kind("", lambda v: True)
        for integrator in _integrators.values()
        for name in integrator.integrator_options
    },
    "tol": _tolerance,
    "expect_tol": _tolerance,
    "rank": _count,
    "max_rank": _count,
    "eps_max": _positive,
    "eps_min": _not_negative,
    "control": _one_of(*CONTROLS),
    "checkpoint_interval": _not_negative,
    "equations": _one_of("factor", "printed"),
    "pinv": _one_of("smooth", "hard"),
    "pinv_atol": _positive,
    "pinv_rtol": _not_negative,
    "stepper": _one_of("auto", "explicit", "exponential", "split"),
    "blocks": _flag,
    "symmetries": Kind(
        "a list of Qobj",
        lambda v: isinstance(v, list | tuple) and all(isinstance(u, qutip.Qobj) for u in v),
    ),
    "checkpoint_file": Kind("a path", lambda v: isinstance(v, str | os.PathLike)),
    "atol": _not_negative,
    "rtol": _not_negative,
    "max_step": _number("a number that is not negative", lambda v: v >= 0),
    "nsteps": _count,
    "store_states": _flag,
    "store_final_state": _flag,
    "progress_bar": _one_of(*(name for name in progress_bars if name is not None)),
    "progress_kwargs": Kind("a dict", lambda v: isinstance(v, Mapping)),
    "method": Kind(
        "the name of a QuTiP integrator (it has no effect; see 'stepper')",
        lambda v: isinstance(v, type) or (isinstance(v, str) and v in _integrators),
    ),
    "normalize_output": _flag,
    "matrix_form": _flag,
}
_EXCLUDES = {
    "eps_max": ["tol", "rank"],
    "rank": ["max_rank"],
    "expect_tol": ["tol", "rank", "eps_max"],
}


class UnknownOptionError(KeyError, ValueError):
    """A KeyError, as in QuTiP, that prints like any other error."""

    def __str__(self) -> str:
        return str(self.args[0])


def asked(options: Mapping) -> dict:
    """Return the options without those that are None or only repeat QuTiP's defaults."""
    return {
        name: value
        for name, value in options.items()
        if value is not None and (name not in QUTIP_DEFAULTS or value != QUTIP_DEFAULTS[name])
    }


def checked(options: Mapping | None) -> dict:
    """Return a checked copy, with the keys that a `qutip.MESolver` shows. None means a default."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {type(options).__name__}.")
    given = {}
    for name, value in (options or {}).items():
        if name not in _KINDS:
            nearest = difflib.get_close_matches(str(name), _KINDS, 1, 0.0)[0]
            raise UnknownOptionError(f"options has no entry {name!r}. Did you mean {nearest!r}?")
        if value is None:
            continue
        if not _KINDS[name].accepts(value):
            raise ValueError(
                f"options[{name!r}] must be {_KINDS[name].description}, not {value!r}."
            )
        given[name] = value
    for name in given:
        if clashes := given.keys() & _EXCLUDES.get(name, ()):
            raise ValueError(f"options {clashes.pop()!r} and {name!r} contradict each other.")
        if name in ("eps_min", "control", "checkpoint_interval") and "eps_max" not in given:
            raise ValueError(
                f"options[{name!r}] belongs to the threshold rule, and needs 'eps_max'."
            )
        if name.startswith("pinv") and given.get("equations") != "printed":
            raise ValueError(
                f"options[{name!r}] applies only with options['equations'] = 'printed'."
            )
    if given.get("eps_min", -1) >= given.get("eps_max", 0):
        raise ValueError("options['eps_min'] must be below options['eps_max'].")
    if given.get("atol") == given.get("rtol") == 0:
        raise ValueError("options 'atol' and 'rtol' cannot both be zero.")
    return QUTIP_DEFAULTS | {"progress_kwargs": {}} | given


def stationary(options: Mapping | None, function: str, *refused: str) -> dict:
    """Return the checked options of a `function` that does no time evolution."""
    options = checked(options)
    for name in options.keys() & {"eps_max", "stepper", *refused}:
        raise ValueError(f"options[{name!r}] does not apply to {function}.")
    if options.get("equations") == "printed":
        raise ValueError(f"options['equations'] can only be 'factor' for {function}.")
    return options


def aim(settings: Settings) -> float:
    """Return the error aimed for where there are no time steps, and a rank does not replace it."""
    return settings.tol if settings.tol < np.inf else COARSEST


def use_symmetries(
    problem: Problem, options: Mapping, H: qutip.QobjEvo, times: Any, seek: bool
) -> None:
    """Give a problem the declared symmetries. If that option is not set, `seek` some."""
    if "symmetries" in options:
        named = {f"options['symmetries'][{i}]": u for i, u in enumerate(options["symmetries"])}
        for name, unitary in named.items():
            require_dims(name, unitary, H)
        problem.declare_symmetries({name: sparse(u, name) for name, u in named.items()}, times)
    elif seek and options.get("blocks", True) and problem.equation.size > _SYMMETRIES_FROM:
        problem.find_symmetries()


def settings(options: Mapping) -> Settings:
    """Return the part of the checked options that the solvers act on."""
    given = asked(options)
    names = given.keys() & {field.name for field in fields(Settings)}
    values = {name: _KINDS[name].convert(given[name]) for name in names}
    if not names & {"tol", "rank", "eps_max"}:
        tightened = [
            factor * options[name]
            for name, factor in _TOL_PER.items()
            if 0 < options[name] < QUTIP_DEFAULTS[name]
        ]
        values["tol"] = max(LEAST_TOL, min([COARSEST, *tightened]))
        # The pseudo-inverse of the printed equations holds back very light states.
        values["default_accuracy"] = given.get("equations") != "printed"
    if "tol" not in values or given.keys() & _TOL_PER:  # States have norm 1, so the two add up.
        values["step_tolerance"] = options["atol"] + options["rtol"]
    return Settings(**values)
