"""What symmetry sectors and `steadystate` gain over a plain time evolution."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import qutip

import lrtdvp
from lrtdvp.models import Model
from paper.data import reference

from .measure import best_of
from .tune import TOLS


def sectors() -> dict[str, float]:
    """Seconds for one call at rank 450, from the steady state, with and without translations."""
    model = lrtdvp.models.xyz(4, 3, 1.06)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lrtdvp.AccuracyWarning)
        rho = lrtdvp.steadystate(
            model.H, model.c_ops, options={"rank": 450, "symmetries": model.symmetries}
        )

    def evolve(symmetries: list[qutip.Qobj]) -> Any:
        return lrtdvp.mesolve(
            model.H, rho, [0, 0.5], model.c_ops, options={"rank": 450, "symmetries": symmetries}
        )

    return {
        name: best_of(partial(evolve, used))[0]
        for name, used in (("with", model.symmetries), ("without", []))
    }


def _race(model: Model, accurate: Callable[[qutip.Qobj], bool]) -> dict[str, Any]:
    """Both ways use the model's symmetries, and the loosest tol that is accurate."""

    def evolve(options: dict[str, Any]) -> qutip.Qobj:
        return lrtdvp.mesolve(
            model.H, model.psi0, [0, 15], model.c_ops, options=options
        ).final_state

    figures: dict[str, Any] = {}
    for name, solve in (
        ("steadystate", partial(lrtdvp.steadystate, model.H, model.c_ops, None)),
        ("mesolve", evolve),
    ):
        for tol in TOLS:
            seconds, rho = best_of(partial(solve, {"tol": tol, "symmetries": model.symmetries}), 1)
            if accurate(rho):
                figures[name] = {
                    "tol": tol,
                    "seconds": seconds,
                    "rank": len(lrtdvp.factors(rho)[1]),
                }
                break
    return figures


def races() -> dict[str, Any]:
    """Accurate means within 0.2% in M_z or 2e-3 in g₁₂, and within 0.01 in the entropy."""
    spins, spin_values = (
        lrtdvp.models.xyz(4, 3, 1.02),
        reference("xyz").set_index(["nx", "ny", "jy"]).loc[4, 3, 1.02],
    )
    modes, mode_values = (
        lrtdvp.models.cavities(3, 20),
        reference("cavities").set_index(["cavities", "G"]).loc[3, 20],
    )

    def good_spins(rho: qutip.Qobj) -> bool:
        mz = qutip.expect(spins.observables["mz"], rho)
        return bool(
            abs(mz / spin_values.mz - 1) < 2e-3
            and abs(lrtdvp.entropy(rho) - spin_values.entropy) < 0.01
        )

    def good_modes(rho: qutip.Qobj) -> bool:
        hopping, photons = (
            qutip.expect(modes.observables[name], rho) for name in ("a1_dag_a2", "n1")
        )
        return bool(
            abs(hopping / photons - mode_values.g12) < 2e-3
            and abs(lrtdvp.entropy(rho) - mode_values.entropy) < 0.01
        )

    return {
        "XYZ 4×3, Jy = 1.02": _race(spins, good_spins),
        "3 cavities, G = 20": _race(modes, good_modes),
    }
