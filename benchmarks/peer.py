"""The low-rank method of dynamiqs, on problems that are posed with QuTiP's objects."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qutip import Qobj


def low_rank(
    H: Any, psi0: Qobj, c_ops: list[Qobj], observable: Qobj, rank: int, **tolerances: float
) -> Callable[[float], complex]:
    """Return the last expectation value as a function of the duration.

    H is an operator, or a list in which pairs of an operator and a function of JAX's follow one.
    """
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    dims = tuple(psi0.dims[0])

    def converted(operator: Qobj) -> Any:
        matrix = operator.to("CSR").data_as("csr_matrix").todia()
        return dq.sparsedia_from_dict({int(k): matrix.diagonal(k) for k in matrix.offsets}, dims)

    constant, *driven = H if isinstance(H, list) else [H]
    hamiltonian = sum((dq.modulated(f, converted(term)) for term, f in driven), converted(constant))
    call = hamiltonian, list(map(converted, c_ops)), dq.asqarray(psi0.full(), dims=dims)
    stepper = dq.method.Tsit5(max_steps=10**8, **tolerances)
    method = dq.method.LowRank(rank, stepper, dq.method.LowRank.cholesky, key=jax.random.key(0))
    keywords = {"exp_ops": [converted(observable)], "method": method}
    keywords |= {"save_states": False, "progress_meter": False}
    return lambda time: np.asarray(dq.mesolve(*call, [0.0, time], **keywords).expects)[0, -1]
