"""Check the `options` dictionary. docs/reference.md describes each entry."""

from collections.abc import Mapping
from copy import deepcopy
from difflib import get_close_matches
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from qutip import MESolver, Qobj
from qutip.ui.progressbar import progress_bars

from ..backend import free_memory, inf
from ..lowrank import CONTROLS
from ..problem import COARSEST, Settings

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
#: The `tol` that matches a tightened atol or rtol, over it. QuTiP's own error is about as large.
_TOL_PER = {"atol": 1000, "rtol": 10}


def _one_of(*names: Any) -> tuple:
    """Return the kind of value that is one of these."""
    return str | bool, f"one of {names}", lambda v: v in names


_integrators = MESolver.avail_integrators()
_count = Real, "a positive whole number", lambda v: 0 < v < inf and v % 1 == 0
#: Each group of options takes one kind of value: a type, a description, and perhaps a further test.
_GROUPS = {
    "tol expect_tol": (
        Real,
        "a number from 1e-12 up to, but not including, 1",
        lambda v: LEAST_TOL <= v < 1,
    ),
    "rank max_rank nsteps": _count,
    "eps_max pinv_atol": (Real, "a positive number", lambda v: 0 < v < inf),
    "eps_min checkpoint_interval pinv_rtol atol rtol": (
        Real,
        "a number that is not negative",
        lambda v: 0 <= v < inf,
    ),
    "max_step": (Real, "a number that is not negative", lambda v: v >= 0),
    "blocks store_states store_final_state normalize_output matrix_form": (
        int | np.bool_,
        "True or False",
        lambda v: v in (0, 1),
    ),
    "control": _one_of(*CONTROLS),
    "equations": _one_of("factor", "printed"),
    "pinv": _one_of("smooth", "hard"),
    "stepper": _one_of("auto", "explicit", "exponential", "split"),
    "device": _one_of("cpu", "gpu"),
    "symmetries": (list | tuple, "a list of Qobj", lambda v: all(isinstance(u, Qobj) for u in v)),
    "checkpoint_file": (str | PathLike, "a path"),
    "progress_bar": _one_of(*progress_bars),
    "progress_kwargs": (Mapping, "a dict"),
    "method": (
        str | type,
        "the name of a QuTiP integrator (it has no effect; see 'stepper')",
        lambda v: v in _integrators or callable(v),
    ),
}
# The options of QuTiP's own integrators are accepted, so that existing calls run unchanged.
_KINDS: dict = {
    name: (object, "") for own in _integrators.values() for name in own.integrator_options
} | {name: _GROUPS[names] for names in _GROUPS for name in names.split()}
#: The options that each of these contradicts.
_EXCLUDES = {"eps_max": "tol rank", "rank": "max_rank", "expect_tol": "tol rank eps_max"}


class UnknownOptionError(KeyError, ValueError):
    """A KeyError, as in QuTiP, that prints like any other error."""

    __str__ = ValueError.__str__


def asked(options: Mapping) -> dict:
    """Return the options without those that are None or only repeat QuTiP's defaults."""
    return {
        name: v for name, v in options.items() if v is not None and v != QUTIP_DEFAULTS.get(name)
    }


def checked_options(options: Mapping | None) -> dict:
    """Return a checked copy, with the keys that a `qutip.MESolver` shows. None means a default."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, not {type(options).__name__}.")
    given = {}
    for name, value in (options or {}).items():
        if name not in _KINDS:
            (nearest,) = get_close_matches(str(name), _KINDS, 1, 0)
            raise UnknownOptionError(f"options has no entry {name!r}. Did you mean {nearest!r}?")
        if value is not None:
            given[name] = value
            kind, description, *tests = _KINDS[name]
            typed = isinstance(value, kind) and (kind, type(value)) != (Real, bool)
            if not (typed and all(test(value) for test in tests)):
                raise ValueError(f"options[{name!r}] must be {description}, not {value!r}.")
    for name in given:
        for other in given.keys() & _EXCLUDES.get(name, "").split():
            raise ValueError(f"options {other!r} and {name!r} contradict each other.")
        if name in ("eps_min", "control", "checkpoint_interval") and "eps_max" not in given:
            raise ValueError(
                f"options[{name!r}] belongs to the threshold rule, and needs 'eps_max'."
            )
        if "pinv" in name and given.get("equations") != "printed":
            raise ValueError(
                f"options[{name!r}] applies only with options['equations'] = 'printed'."
            )
    if given.get("eps_min", -1) >= given.get("eps_max", 0):
        raise ValueError("options['eps_min'] must be below options['eps_max'].")
    if given.get("atol") == given.get("rtol") == 0:
        raise ValueError("options 'atol' and 'rtol' cannot both be zero.")
    return deepcopy(QUTIP_DEFAULTS) | given


def settings_of(options: Mapping | None, function: str = "", *refused: str) -> Settings:
    """Check the options of a `function`, to which those `refused` do not apply."""
    options = checked_options(options)
    given = asked(options)
    for name in filter(given.get, refused):
        if given[name] != "factor":
            raise ValueError(f"options[{name!r}] = {given[name]!r} does not apply to {function}.")
    settings = Settings(options)
    for name in given.keys() & Settings.__annotations__:
        convert = int if _KINDS[name] is _count else Settings.__annotations__[name]
        setattr(settings, name, convert(given[name]))
    try:
        free_memory(settings.device)
    except (ImportError, RuntimeError) as error:
        raise RuntimeError(
            "options['device'] = 'gpu' needs a GPU and CuPy, which comes with pip install "
            f'".[gpu]" in the folder of lrtdvp. {error}'
        ) from error
    if not settings.chosen:
        tightened = (
            factor * options[name]
            for name, factor in _TOL_PER.items()
            if 0 < options[name] < QUTIP_DEFAULTS[name]
        )
        settings.tol = max(LEAST_TOL, min([COARSEST, *tightened]))
        # The pseudo-inverse of the printed equations holds back very light states.
        settings.default_accuracy = settings.equations != "printed"
    if settings.tol == inf or given.keys() & _TOL_PER:  # States have norm 1, so the two add up.
        settings.step_tolerance = options["atol"] + options["rtol"]
    return settings


def require_choice(name: str, value: Any, *choices: str) -> None:
    """Refuse an argument that is none of these."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
