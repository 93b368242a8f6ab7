"""Figure 10: phase-flip and bit-flip errors of Z, ZZ and ZZZ gates on cat qubits."""

import numpy as np
import qutip

import lrtdvp
from lrtdvp.models import Model, cat_gate

from . import Row


def flip_probability(sign: qutip.Qobj, rho: qutip.Qobj) -> float:
    """1 - ⟨sign ⊗ ... ⊗ sign⟩, applied mode by mode, since that product is dense."""
    z, B = lrtdvp.factors(rho)
    image = z.reshape(*rho.dims[0], -1)
    for mode in range(image.ndim - 1):
        image = np.moveaxis(np.tensordot(sign.full(), image, (1, mode)), 0, mode)
    return float(1 - np.vdot(z @ B, image).real / B.trace().real)


def _gate(model: Model, tol: float | None) -> qutip.Result:
    """With no `tol`, the full master equation."""
    times = [0, model.gate_time or 0]
    if tol:
        return lrtdvp.mesolve(model.H, model.psi0, times, model.c_ops, options={"tol": tol})
    options = {"atol": 1e-13, "rtol": 1e-11, "nsteps": 10**8, "method": "vern7"}
    return qutip.mesolve(model.H, model.psi0, times, model.c_ops, options=options)


def _row(modes: int, alpha2: float, tol: float | None, cutoff: int | None = None) -> Row:
    plus, zero = (cat_gate(modes, alpha2, start=start, cutoff=cutoff) for start in "+0")
    phase, bit = _gate(plus, tol), _gate(zero, tol)
    row = {
        "cutoff": plus.H.dims[0][0],
        "gate_time": plus.gate_time,
        "p_z": qutip.expect(plus.observables["p_z"], phase.final_state),
        "p_x_sign": flip_probability(zero.observables["sign"], bit.final_state),
        "p_x_sign_at_start": flip_probability(zero.observables["sign"], zero.psi0),
        "p_x_conserved": flip_probability(zero.observables["conserved"], bit.final_state),
        "entropy": lrtdvp.entropy(bit.final_state),
        "entropy_plus": lrtdvp.entropy(phase.final_state),
    }
    if tol:
        row |= {
            "rank": max(phase.rank[-1], bit.rank[-1]),
            "error_bound": max(phase.error_bound[-1], bit.error_bound[-1]),
        }
    return row


def run(modes: int, alpha2: float, tol: float, exact: bool) -> list[Row]:
    """The run at ten times `tol` gives an uncertainty. One mode also tries a larger cut-off."""
    rows = [
        {"run": "lrtdvp", **_row(modes, alpha2, tol)},
        {"run": "looser", **_row(modes, alpha2, 10 * tol)},
    ]
    if modes == 1:
        rows.append({"run": "larger_cutoff", **_row(modes, alpha2, tol, rows[0]["cutoff"] + 12)})
    if exact:
        rows.append({"run": "exact", **_row(modes, alpha2, None)})
    return rows
