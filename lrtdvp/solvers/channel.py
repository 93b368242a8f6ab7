"""`channel`: the process map on a code space, from one time evolution.

An idle register of d levels is entangled with the d input kets. The evolved state is then the
channel's Choi matrix over d, and its rank is about the number of errors that the noise can make.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo
from scipy.sparse import kron

from ..backend import Complex, Real, dagger, require_finite
from ..problem import NeedsQutip, evolving, read_equation, require_dims, sites_of, sparse
from ..results import multiplied
from .mesolve import checked_times, mesolve
from .options import settings_of

#: The overlaps of orthonormal kets may be off by this, as from a solver or a Fock cut-off.
_ORTHONORMAL = 1e-6
#: A progress bar moves at output times, so it gets this many.
_BAR_STEPS = 100


def with_register(operator: Any, on_register: Complex) -> Any:
    """Return the tensor product of a matrix on a new first subsystem with the operator."""
    if isinstance(operator, QobjEvo):
        return operator.linear_map(lambda part: with_register(part, on_register))
    dims = [len(on_register), *sites_of(operator._dims)]
    return Qobj(kron(on_register, sparse(operator), "csr"), [dims, dims])


def channel(
    H: Any,
    states: Sequence[Qobj],
    t: ArrayLike,
    c_ops: Any = None,
    *,
    outputs: Sequence[Qobj] | None = None,
    args: dict | None = None,
    options: Mapping | None = None,
) -> Any:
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
    options = settings_of(options, "a channel", "expect_tol", "symmetries").options
    options |= {"store_states": False, "store_final_state": False, "normalize_output": False}
    if times[0] < 0:
        raise ValueError(f"t must not be negative, since a channel starts at 0, but is {times[0]}.")
    H, *jumps = evos = evolving(H, c_ops, args, times if np.ndim(t) else None)
    dims = H._dims[0].oper if H.issuper else H._dims
    inputs = _columns(states, "states", dims)
    finals = inputs if outputs is None else _columns(outputs, "outputs", dims)
    grid: Real = np.union1d(
        np.linspace(0, times[-1], 1 + _BAR_STEPS * bool(options["progress_bar"])), times
    )
    d = len(states)
    d_out = finals.shape[1]
    try:
        read_equation(evos)  # It names a fault in the user's own dims.
    except NeedsQutip:  # QuTiP takes a run for each |i⟩⟨j|.
        runs = [
            mesolve(H, i * j.dag(), grid, jumps, partial(_between, finals), options=options)
            for j in states
            for i in states
        ]
        entries = np.transpose([run.e_data[0] for run in runs], (1, 3, 2, 0))
        result = runs[-1]
    else:
        H, *jumps = (with_register(evo, np.eye(d)) for evo in evos)
        start = Qobj(inputs.T.ravel() / d**0.5, [H._dims[0], [1]])
        choi = partial(_between, np.kron(np.eye(d), finals))
        result = mesolve(H, start, grid, jumps, choi, options=options)
        entries = d * result.expect[0].reshape(-1, d, d_out, d, d_out).transpose(0, 4, 2, 3, 1)
        tops = result.stats.get("top_level_weight", {})  # They are counted without the register.
        result.stats["top_level_weight"] = {site - 1: tops[site] for site in tops if site}
    channels = []
    for i in grid.searchsorted(times):
        E = Qobj(entries[i].reshape(-1, d**2), [[[d_out]] * 2, [[d]] * 2])
        # An entry is d times one of the Choi state, whose error is within the trace distance.
        E.stats = result.stats | {"error_bound": d * result.error_bound[i].item()}
        channels.append(E)
    return channels if np.ndim(t) else channels[0]


def _columns(kets: Any, name: str, dims: Any) -> Complex:
    """Return the checked kets as an array of shape (N, d)."""
    listed = isinstance(kets, Sequence | np.ndarray) and len(kets)
    if not (listed and all(isinstance(ket, Qobj) and ket.isket for ket in kets)):
        raise TypeError(f"{name} must be a list of kets, one for each level of the code space.")
    for i, ket in enumerate(kets):
        require_dims(f"The {name} have dims that do not fit: {name}[{i}]", ket, dims)
    require_finite(name, columns := np.hstack([ket.full() for ket in kets]))
    overlaps = dagger(columns) @ columns
    for i, j in np.argwhere(abs(overlaps - np.eye(len(kets))) > _ORTHONORMAL):
        raise ValueError(
            f"{name} must be orthonormal, but the overlap of {name}[{i}] with {name}[{j}] is "
            f"{abs(overlaps[i, j]):.7g}. Normalise each with unit(), and orthogonalise them: for "
            "coherent states, take the even and odd cats, or their sum and difference."
        )
    return columns


def _between(kets: Complex, t: float, rho: Qobj) -> Complex:
    """Return the matrix elements of a state between these columns."""
    if rho.isket:
        return (amplitudes := dagger(kets) @ rho.full()) @ dagger(amplitudes)
    return dagger(kets) @ multiplied(rho.data, kets)
