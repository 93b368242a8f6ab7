"""Checkpoints of release 0.1, which had other defaults and carried the whole matrix differently.

The numbers under ``ledger`` still have the names that they had then.
"""

from typing import Any

import numpy as np

from ..space.factors import Factors

_TOL = 1e-3  # Then the default, whatever atol and rtol were.
_UNSAID = {"atol": 1e-8, "rtol": 1e-6, "max_step": 0}  # Values that now count as not given.


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    position = content["position"]
    if "ledger" not in position or "ways" in position:
        return content
    position |= {"ways": ["moving"], "looked": False, "tol": content["problem"]["options"]["tol"]}
    if position["ledger"]["whole"]:  # Each block of the variables is then one of ρ.
        held = position["variables"]
        parts = {key: np.linalg.eigh(rho)[::-1] for key, rho in held.blocks.items()}
        position["eigenstates"] = Factors.pack(held.layout.basis, parts)
    return content


def comparable(saved: dict[str, Any], problem: dict[str, Any]) -> dict[str, Any]:
    """The saved problem, with the options that the same call has today."""
    old, new = saved.get("options", {}), problem["options"]
    if "tol_given" in old:
        return saved
    options = {name: None if value == _UNSAID.get(name) else value for name, value in old.items()}
    if options.get("tol") == _TOL and not new["tol_given"]:
        options["tol"] = new["tol"]
    return saved | {"options": new | {"expect_tol": None} | options}
