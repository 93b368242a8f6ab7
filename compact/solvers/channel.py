"""`channel`: the process map on a code space, from one time evolution.

An idle register of d levels is entangled with the d input kets. The evolved state is then the
channel's Choi matrix over d, and its rank is about the number of errors that the noise can make.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo
from scipy.sparse import kron

from ..backend import Complex, Real, dagger
from ..problem import reading
from ..problem.equation import NeedsQutip, sparse
from ..results.data import times as matrix_times
from ..results.result import Result
from . import options as option_checks
from .mesolve import checked_times, mesolve

#: The overlaps of orthonormal kets may be off by this, as from a solver or a Fock cut-off.
_ORTHONORMAL = 1e-6
#: A progress bar moves at output times, so it gets this many.
_BAR_STEPS = 100


def with_register(operator: Qobj | QobjEvo, on_register: Complex) -> Qobj | QobjEvo:
    """Return the tensor product of a matrix on a new first subsystem with the operator."""
    if isinstance(operator, QobjEvo):
        return operator.linear_map(lambda part: with_register(part, on_register))
    sites = operator.dims[0]  # With restricted excitations, they do not multiply to the size.
    dims = [
        len(on_register),
        *(sites if np.prod(sites) == operator.shape[0] else operator.shape[:1]),
    ]
    return Qobj(kron(on_register, sparse(operator, "An operator"), "csr"), dims=[dims, dims])


def channel(
    H: Any,
    states: Sequence[Qobj],
    t: float | ArrayLike,
    c_ops: Any = None,
    *,
    outputs: Sequence[Qobj] | None = None,
    args: dict | None = None,
    options: Mapping | None = None,
) -> Qobj | list[Qobj]:
    """Return the evolution from time 0 to `t`, as a superoperator on a code space.

    Parameters
    ----------
    H, c_ops, args
        As for `mesolve`.
    states : list of Qobj
        The d orthonormal kets that span the inputs.
    t : float or array_like
        The final time, or several in order.
    outputs : list of Qobj, optional
        The orthonormal kets that span the outputs; by default `states`. Weight that ends
        elsewhere is missing from the trace.
    options : dict, optional
        As for `mesolve`. Here ``tol`` bounds the trace distance to the exact Choi state, and so
        the error of each Pauli probability. An entry may be off by d times as much.

    Returns
    -------
    Qobj, or a list with one for each time
        It acts on d x d matrices, with their columns stacked as in QuTiP. Its attribute ``stats``
        is that of the run, with ``stats["error_bound"]`` a bound on the error of each entry.
    """
    times = checked_times(np.atleast_1d(t), "t")
    checked = option_checks.checked(options)
    if times[0] < 0:
        raise ValueError(f"t must not be negative, since a channel starts at 0, but is {times[0]}.")
    for name in ("expect_tol", "symmetries"):
        if checked.get(name):
            raise ValueError(f"options[{name!r}] does not apply to a channel.")
    inputs = _columns(states, "states")
    finals = inputs if outputs is None else _columns(outputs, "outputs")
    if outputs is not None and outputs[0]._dims != states[0]._dims:
        raise reading.DimensionError(f"outputs have dims {outputs[0].dims}, unlike the states.")
    grid = np.linspace(0, times[-1], 1 + _BAR_STEPS * bool(checked["progress_bar"]))
    grid = np.union1d(grid, times)
    checked |= {"store_states": False, "store_final_state": False, "normalize_output": False}
    evos = reading.evolving(H, c_ops, args, times if np.ndim(t) else None)
    try:
        reading.read(evos)  # It names a fault in the user's own dims.
    except NeedsQutip:
        entries, result = _one_by_one(evos, states, finals, grid, checked)
    else:
        reading.require_dims("states[0]", states[0], evos[0])
        entries, result = _at_once(evos, inputs, finals, grid, checked)
    d, channels = len(states), []
    for i in grid.searchsorted(times):
        matrix = entries[i].transpose(3, 1, 2, 0).reshape(-1, d**2)
        E = Qobj(matrix, dims=[[[finals.shape[1]]] * 2, [[d]] * 2])
        # An entry is d times one of the Choi state, whose error is within the trace distance.
        E.stats = result.stats | {"error_bound": d * float(result.error_bound[i])}
        channels.append(E)
    return channels if np.ndim(t) else channels[0]


def _columns(kets: Sequence[Qobj], name: str) -> Complex:
    """Return the checked kets as an array of shape (N, d)."""
    listed = isinstance(kets, Sequence | np.ndarray) and len(kets)
    if not (listed and all(isinstance(ket, Qobj) and ket.isket for ket in kets)):
        raise TypeError(f"{name} must be a list of kets, one for each level of the code space.")
    if any(ket._dims != kets[0]._dims for ket in kets):
        dims = [ket.dims[0] for ket in kets]
        raise reading.DimensionError(f"{name} must all have the dims of H, but have {dims}.")
    columns = np.hstack([ket.full() for ket in kets])
    if not np.isfinite(columns).all():
        raise ValueError(f"{name} contain NaN or infinity.")
    overlaps = dagger(columns) @ columns
    errors = abs(overlaps - np.eye(len(kets)))
    if errors.max() > _ORTHONORMAL:
        i, j = np.unravel_index(errors.argmax(), errors.shape)
        raise ValueError(
            f"{name} must be orthonormal, but the overlap of {name}[{i}] with {name}[{j}] is "
            f"{abs(overlaps[i, j]):.7g}. Normalise each with unit(), and orthogonalise them: for "
            "coherent states, take the even and odd cats, or their sum and difference."
        )
    return columns


def _at_once(
    evos: list[QobjEvo], inputs: Complex, finals: Complex, grid: Real, options: dict
) -> tuple[list[Complex], Result]:
    """Return ⟨k|E(|i⟩⟨j|)|l⟩ as an array [i, k, j, l] for each time, and the run's result."""
    d = inputs.shape[1]
    H, *jumps = (with_register(evo, np.eye(d)) for evo in evos)
    start = Qobj(inputs.T.ravel() / d**0.5, dims=[H.dims[0], [1] * len(H.dims[0])])
    code = np.kron(np.eye(d), finals)

    def entries(t: float, rho: Qobj) -> Complex:
        if rho.isket:
            choi = (amplitudes := dagger(code) @ rho.full()) @ dagger(amplitudes)
        else:
            choi = dagger(code) @ matrix_times(rho.data, code)
        return d * choi.reshape(d, -1, d, finals.shape[1])

    result = mesolve(H, start, grid, jumps, [entries], options=options)
    tops = result.stats.get("top_level_weight", {})  # Subsystems are counted without the register.
    result.stats["top_level_weight"] = {site - 1: tops[site] for site in tops if site}
    return result.e_data[0], result


def _one_by_one(
    evos: list[QobjEvo],
    states: Sequence[Qobj],
    finals: Complex,
    grid: Real,
    options: dict,
) -> tuple[list[Complex], Result]:
    """Return the same from a run for each |i⟩⟨j|, for an equation that only QuTiP can treat."""
    d = len(states)
    e_ops = [lambda t, rho: dagger(finals) @ rho.full() @ finals]
    entries = np.empty((len(grid), *(d, finals.shape[1]) * 2), complex)
    for i, j in product(range(d), repeat=2):
        start = states[i] * states[j].dag()
        result = mesolve(evos[0], start, grid, evos[1:], e_ops, options=options)
        entries[:, i, :, j] = result.e_data[0]
    return list(entries), result
