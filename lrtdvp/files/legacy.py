"""The module paths of release 0.1, which its pickles and some programs name."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import qutip

from ..objects.result import Result
from ..space.basis import Basis, Layout, Orbits
from ..space.factors import Factors

_MOVED = {
    "checkpoint": "files.checkpoint",
    "fingerprints": "files.fingerprints",
    "operators": "objects.operators",
    "options": "interface.options",
    "result": "objects.result",
    "solver": "interface.solver",
    "states": "objects.states",
    "steady": "interface.steady",
    "storage": "files.storage",
    "core": "space",
    "core.basis": "space.basis",
    "core.factors": "space.factors",
    "core.kernels": "kernels",
    "core.kernels.tables": "kernels.tables",
    "core.memory": "kernels.memory",
}


class _Record:
    """Takes the attributes of a pickled object, whatever its class has since become."""

    def __init__(self, *_: Any) -> None: ...


class _Factors:
    """Becomes today's `Factors`, built from the arrays that the file format holds too."""

    def __setstate__(self: Any, old: dict[str, Any]) -> None:
        basis = old["layout"].basis
        if not hasattr(basis, "rebuilt"):  # The states of a run share it.
            basis.rebuilt = Basis(Orbits(**vars(basis.orbits)), basis.labels)
        layout = Layout(basis.rebuilt, old["layout"].ranks)
        vars(self).update(vars(Factors(layout, old["z"], old["weights"])))
        self.__class__ = Factors


def _expect_at(operator: qutip.QobjEvo, t: float, state: qutip.Qobj) -> Any:
    return qutip.expect(operator(t), state)


#: The private names in old pickles.
_STAND_INS: dict[str, dict[str, Any]] = {
    "result": {"_expect_at": _expect_at},
    "core.basis": dict.fromkeys(("Basis", "Layout", "Orbits"), _Record),
    "core.factors": {"Factors": _Factors},
    "core.kernels.tables": {"Grid": _Record},
}


def set_attributes(result: Result, stored: dict[str, Any]) -> None:
    """A result that was stored without estimates of its errors gets NaN for each."""
    attributes = result.__dict__
    attributes.update(stored)
    if attributes.get("expect_error") is None:
        attributes["expect_error"] = np.full(len(result.e_data), np.nan)


def _look_up(module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(f"lrtdvp.{module}"), name)


def _open_old_paths() -> None:
    for old, new in _MOVED.items():
        module = sys.modules[f"lrtdvp.{old}"] = ModuleType(f"lrtdvp.{old}", f"Now lrtdvp.{new}.")
        vars(module).update(_STAND_INS.get(old, {}), __getattr__=partial(_look_up, new))
        parent, _, name = module.__name__.rpartition(".")
        setattr(sys.modules[parent], name, module)


_open_old_paths()
Result.__setstate__ = set_attributes
