"""`channel`: the process map on a code space, from one time evolution.

An idle register of d levels is entangled with the d input kets. The evolved state is then the
channel's Choi matrix over d, and its rank is about the number of errors that the noise can make.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from ..kernels.arrays import Complex, Real, dagger
from ..objects import operators
from ..objects.private_qutip import dims_of
from ..objects.result import Result
from ..objects.states import LowRank, factors_of
from . import handover
from . import options as option_checks
from .checks import checked_times
from .solver import mesolve

_ORTHONORMAL = 1e-6  # Above the error of kets that come from a solver or a Fock cut-off.
_BAR_STEPS = 100


def with_register(operator: Qobj | QobjEvo, on_register: np.ndarray) -> Qobj | QobjEvo:
    """The tensor product of a matrix on a new first subsystem with the operator."""
    if isinstance(operator, QobjEvo):
        return operator.linear_map(lambda part: with_register(part, on_register))
    matrix = sp.kron(on_register, operators.sparse(operator, "An operator"), "csr")
    return Qobj(matrix, dims=[register_dims(operator, len(on_register))] * 2)


def register_dims(like: Qobj | QobjEvo, levels: int) -> list[int]:
    sites = like.dims[0]  # With restricted excitations, they do not multiply to the size.
    return [levels, *(sites if np.prod(sites) == like.shape[0] else like.shape[:1])]


def channel(
    H: Any,
    states: Sequence[Qobj],
    t: float | ArrayLike,
    c_ops: Any = None,
    *,
    outputs: Sequence[Qobj] | None = None,
    args: dict[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Qobj | list[Qobj]:
    """The evolution from time 0 to `t`, as a superoperator on a code space.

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
        As for `mesolve`. Here ``tol`` (1e-3) bounds the trace distance to the exact Choi state,
        and so the error of each Pauli probability. An entry may be off by d times as much.

    Returns
    -------
    Qobj, or a list with one for each time
        It acts on d x d matrices, with their columns stacked as in QuTiP. Its attribute ``stats``
        is that of the run, with ``stats["error_bound"]`` a bound on the error of each entry.

    Examples
    --------
    Of the levels 1 and 2 of a decaying mode, half of the first survives:

    >>> a, code = qutip.destroy(5), [qutip.basis(5, 1), qutip.basis(5, 2)]
    >>> E = lrtdvp.channel(0 * a, code, np.log(2), [a])
    >>> E(qutip.fock_dm(2, 0)).diag().round(6)
    array([0.5, 0. ])
    """
    times, checked = checked_times(np.atleast_1d(t), "t"), option_checks.checked(options)
    if times[0] < 0:
        raise ValueError(f"t must not be negative, since a channel starts at 0, but is {times[0]}.")
    for name in ("expect_tol", "symmetries"):
        if checked.get(name):
            raise ValueError(f"options[{name!r}] does not apply to a channel.")
    inputs = _columns(states, "states")
    finals = inputs if outputs is None else _columns(outputs, "outputs")
    if outputs is not None and dims_of(outputs[0]) != dims_of(states[0]):
        raise operators.DimensionError(
            f"outputs have dims {outputs[0].dims}, but states have {states[0].dims}."
        )
    grid = np.linspace(0, times[-1], _BAR_STEPS + 1) if checked["progress_bar"] else [0.0]
    grid = np.union1d(grid, times)
    checked |= {"store_states": False, "store_final_state": False}
    c_ops = operators.as_list(c_ops)
    try:
        evos = operators.read(H, c_ops, args, times if np.ndim(t) else None)
        operators.require_dims("states[0]", states[0], evos[0])
        operators.Operators(evos[0], evos[1:])  # It names a fault in the user's own dims.
        entries, result = _at_once(evos, inputs, finals, grid, times, checked)
    except operators.NeedsQutip as reason:
        handover.allow(reason, handover.dimension(H), checked)
        entries, result = _one_by_one(H, c_ops, args, states, finals, grid, checked)
    d, channels = len(states), []
    for i in grid.searchsorted(times):
        matrix = entries[i].transpose(3, 1, 2, 0).reshape(-1, d**2)
        E = Qobj(matrix, dims=[[[finals.shape[1]]] * 2, [[d]] * 2])
        # An entry is d times one of the Choi state, whose error is within the trace distance.
        E.stats = result.stats | {"error_bound": d * float(result.error_bound[i])}
        channels.append(E)
    return channels if np.ndim(t) else channels[0]


def _columns(kets: Sequence[Qobj], name: str) -> Complex:
    """The checked kets, as an array of shape (N, d)."""
    listed = isinstance(kets, Sequence | np.ndarray) and len(kets)
    if not (listed and all(isinstance(ket, Qobj) and ket.isket for ket in kets)):
        raise TypeError(f"{name} must be a list of kets, one for each level of the code space.")
    if any(dims_of(ket) != dims_of(kets[0]) for ket in kets):
        dims = [ket.dims[0] for ket in kets]
        raise operators.DimensionError(f"{name} must all have the dims of H, but have {dims}.")
    columns = np.hstack([ket.full() for ket in kets])
    if not np.isfinite(columns).all():
        raise ValueError(f"{name} contain NaN or infinity.")
    overlaps = dagger(columns) @ columns
    errors = np.abs(overlaps - np.eye(len(kets)))
    if errors.max() > _ORTHONORMAL:
        i, j = np.unravel_index(errors.argmax(), errors.shape)
        raise ValueError(
            f"{name} must be orthonormal, but the overlap of {name}[{i}] with {name}[{j}] is "
            f"{abs(overlaps[i, j]):.7g}. Normalise each with unit(), and orthogonalise them: for "
            "coherent states, take the even and odd cats, or their sum and difference."
        )
    return columns


def _at_once(
    evos: list[QobjEvo],
    inputs: Complex,
    finals: Complex,
    grid: Real,
    times: Real,
    options: dict[str, Any],
) -> tuple[list[Complex], Result]:
    """⟨k|E(|i⟩⟨j|)|l⟩ as an array [i, k, j, l] at those times of `grid` that are among `times`."""
    size, d = inputs.shape
    H, *jumps = (with_register(evo, np.eye(d)) for evo in evos)
    start = Qobj(inputs.T.ravel() / d**0.5, dims=[H.dims[0], [1] * len(H.dims[0])])

    def project(columns: Complex) -> Complex:
        return (dagger(finals) @ columns.reshape(d, size, -1)).reshape(-1, columns.shape[1])

    def entries(t: float, rho: Qobj) -> Complex:
        if t not in times:
            return np.empty(0, complex)
        if rho.isket or isinstance(rho.data, LowRank):
            held = factors_of(rho)
            z = project(held.columns())
            choi = (z * held.weights) @ dagger(z)
        else:
            choi = project(dagger(project(rho.full())))
        return d * choi.reshape(d, -1, d, finals.shape[1])

    result = mesolve(H, start, grid, jumps, [entries], options=options)
    tops = result.stats.get("top_level_weight", {})  # Subsystems are counted without the register.
    result.stats["top_level_weight"] = {site - 1: tops[site] for site in tops if site}
    return result.e_data[0], result


def _one_by_one(
    H: Any,
    c_ops: Any,
    args: dict[str, Any] | None,
    states: Sequence[Qobj],
    finals: Complex,
    grid: Real,
    options: dict[str, Any],
) -> tuple[list[Complex], Result]:
    """The same with a run for each |i⟩⟨j|, for an equation that only QuTiP can treat."""
    d, e_ops = len(states), [lambda t, rho: dagger(finals) @ rho.full() @ finals]
    entries = np.empty((len(grid), *(d, finals.shape[1]) * 2), complex)
    options = options | {"normalize_output": False}
    for i, j in product(range(d), repeat=2):
        result = mesolve(H, states[i] * states[j].dag(), grid, c_ops, e_ops, args, options)
        entries[:, i, :, j] = result.e_data[0]
    return list(entries), result
