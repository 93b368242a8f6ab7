"""Check the `options` dictionary. docs/reference.md describes each entry."""

import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import qutip
from qutip.ui.progressbar import progress_bars

from ..space.settings import ATOL, RTOL, TOL, Settings

DEFAULT_TOL = TOL
LEAST_TOL = 1e-12  # Rounding alone comes near this.

#: What a solver's `options` show for QuTiP's usual keys. At these values they ask for nothing.
QUTIP_DEFAULTS: dict[str, Any] = {
    "atol": ATOL,
    "rtol": RTOL,
    "nsteps": 2**31 - 1,
    "max_step": 0,
    "method": "adams",
    "normalize_output": True,
    "matrix_form": False,
    "order": 12,
    "first_step": 0,
    "min_step": 0,
}
#: The `tol` that matches a tightened atol or rtol, over it. QuTiP's own error is about as large.
_TOL_PER = {"atol": 1000, "rtol": 10}

Check = tuple[str, Callable[[Any], bool]]


def _real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)


def _one_of(*names: Any) -> Check:
    return "one of " + ", ".join(
        map(repr, names)
    ), lambda v: isinstance(v, str | bool) and v in names


_POSITIVE: Check = ("a positive number", lambda v: _real(v) and 0 < v < math.inf)
_NOT_NEGATIVE: Check = ("a number that is not negative", lambda v: _real(v) and 0 <= v < math.inf)
_COUNT: Check = ("a positive whole number", lambda v: _POSITIVE[1](v) and v == int(v))
_FLAG: Check = ("True or False", lambda v: isinstance(v, int | np.bool_) and v in (0, 1))
_ANYTHING: Check = ("", lambda v: True)

_TOLERANCE: Check = (
    "a number from 1e-12 up to, but not including, 1",
    lambda v: _real(v) and LEAST_TOL <= v < 1,
)
_INTEGRATORS = qutip.MESolver.avail_integrators()

_CHECKS: dict[str, Check] = {
    # These tune QuTiP's own integrators. They are accepted so that existing calls run unchanged.
    **{name: _ANYTHING for kind in _INTEGRATORS.values() for name in kind.integrator_options},
    "tol": _TOLERANCE,
    "expect_tol": _TOLERANCE,
    "rank": _COUNT,
    "max_rank": _COUNT,
    "eps_max": _POSITIVE,
    "eps_min": _NOT_NEGATIVE,
    "control": _one_of("leakage", "scaled_leakage", "residual", "population_ratio"),
    "checkpoint_interval": _NOT_NEGATIVE,
    "equations": _one_of("factor", "printed"),
    "pinv": _one_of("smooth", "hard"),
    "pinv_atol": _POSITIVE,
    "pinv_rtol": _NOT_NEGATIVE,
    "stepper": _one_of("auto", "explicit", "exponential", "split"),
    "blocks": _FLAG,
    "symmetries": (
        "a list of Qobj",
        lambda v: isinstance(v, list | tuple) and all(isinstance(u, qutip.Qobj) for u in v),
    ),
    "checkpoint_file": ("a path", lambda v: isinstance(v, str | os.PathLike)),
    "atol": _NOT_NEGATIVE,
    "rtol": _NOT_NEGATIVE,
    "max_step": ("a number that is not negative", lambda v: _real(v) and v >= 0),
    "nsteps": _COUNT,
    "store_states": _FLAG,
    "store_final_state": _FLAG,
    "progress_bar": _one_of(*(name for name in progress_bars if name is not None)),
    "progress_kwargs": ("a dict", lambda v: isinstance(v, Mapping)),
    "method": (
        "the name of a QuTiP integrator (it has no effect; see 'stepper')",
        lambda v: isinstance(v, type) or (isinstance(v, str) and v in _INTEGRATORS),
    ),
    "normalize_output": _FLAG,
    "matrix_form": _FLAG,
}

_EXCLUSIVE = [("tol", "eps_max"), ("rank", "eps_max"), ("rank", "max_rank")]
_EXCLUSIVE += [("expect_tol", other) for other in ("tol", "rank", "eps_max")]
_NEEDS_THRESHOLD = ["eps_min", "control", "checkpoint_interval"]
_NEEDS_PRINTED = ["pinv", "pinv_atol", "pinv_rtol"]
_DEFAULTS: dict[str, Any] = {
    "store_states": None,
    "store_final_state": False,
    "progress_bar": "",
    "progress_kwargs": {},
}


def checked(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """A checked copy. As in QuTiP, None stands for an option's default."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {type(options).__name__}.")
    given = dict(options or {})
    for name, value in given.items():
        if name not in _CHECKS:
            nearest = difflib.get_close_matches(str(name), _CHECKS, 1, 0.0)[0]
            raise UnknownOptionError(f"options has no entry {name!r}. Did you mean {nearest!r}?")
        description, check = _CHECKS[name]
        if value is not None and value is not QUTIP_DEFAULTS.get(name) and not check(value):
            raise ValueError(f"options[{name!r}] must be {description}, not {value!r}.")
    given = {name: value for name, value in given.items() if value is not None}
    for one, other in _EXCLUSIVE:
        if one in given and other in given:
            raise ValueError(f"options {one!r} and {other!r} contradict each other. Give only one.")
    for name in given:
        if name in _NEEDS_THRESHOLD and "eps_max" not in given:
            raise ValueError(
                f"options[{name!r}] belongs to the threshold rule, and needs 'eps_max'."
            )
        if name in _NEEDS_PRINTED and given.get("equations") != "printed":
            raise ValueError(
                f"options[{name!r}] applies only with options['equations'] = 'printed'."
            )
    if given.get("eps_min", -1) >= given.get("eps_max", 0):
        raise ValueError("options['eps_min'] must be below options['eps_max'].")
    if given.get("atol") == given.get("rtol") == 0:
        raise ValueError("options 'atol' and 'rtol' cannot both be zero.")
    return _DEFAULTS | given


def for_solver(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The checked options, with all the keys that a `qutip.MESolver` shows."""
    return QUTIP_DEFAULTS | checked(options)


class UnknownOptionError(KeyError, ValueError):
    """A KeyError, as in QuTiP, that prints like any other error."""

    def __str__(self) -> str:
        return str(self.args[0])


def asked(options: Mapping[str, Any]) -> dict[str, Any]:
    """The checked options, without those that only repeat QuTiP's defaults."""
    return {
        name: value
        for name, value in options.items()
        if name not in QUTIP_DEFAULTS or value != QUTIP_DEFAULTS[name]
    }


def correlation_settings(options: Mapping[str, Any]) -> Settings:
    """For a correlation or a spectrum, whose `tol` is a relative error as `expect_tol` is."""
    found = settings(options)
    return replace(found, tol=found.expect_tol) if found.expect_tol else found


def settings(options: Mapping[str, Any]) -> Settings:
    """The part of the checked options that the solvers act on."""
    options = asked(options)
    values = {
        field.name: options[field.name] for field in fields(Settings) if field.name in options
    }
    for name, value in values.items():
        if not isinstance(value, str):
            values[name] = {_COUNT: int, _FLAG: bool}.get(_CHECKS[name], float)(value)
    named = (
        values.keys() & {"rank", "eps_max", "equations"} or values.get("stepper", "auto") != "auto"
    )
    values |= {"tol_given": "tol" in values, "moving_only": bool(named)}
    if not values.keys() & {"tol", "rank", "eps_max"}:
        tightened = [
            factor * values[name]
            for name, factor in _TOL_PER.items()
            if 0 < values.get(name, 0) < QUTIP_DEFAULTS[name]
        ]
        values["tol"] = max(LEAST_TOL, min([DEFAULT_TOL, *tightened]))
    return Settings(**values)
