"""Our solver and its models, for modules that a peer's process imports too.

Importing lrtdvp registers data types with QuTiP, which slows some of QuTiP's own calls. So a
peer is timed in a process that has never imported it.
"""

import sys
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any


class _OnFirstUse:
    """Stands for the package, and imports it when one of its names is needed."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module("lrtdvp"), name)


def _models() -> Any:
    """`lrtdvp.models` as a module of its own. It needs only QuTiP."""
    path = Path(__file__).parents[1] / "lrtdvp" / "models.py"
    spec: Any = spec_from_file_location("paper_models", path)
    sys.modules[spec.name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


lrtdvp: Any = _OnFirstUse()
models = _models()
