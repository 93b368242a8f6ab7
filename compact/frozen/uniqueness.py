"""Ways in which an equation has more than one steady state, whatever its time scales."""

import numpy as np
from scipy.sparse import csgraph, csr_array, eye_array

from ..backend import Complex, Index, dagger, fixed_rng, noise
from ..problem import groups
from ..problem.basis import places_by_key
from ..problem.equation import Equation, total

#: Up to this dimension the test for sectors takes only some seconds.
LARGEST = 2048
#: Relative couplings below this are the rounding of nearly equal eigenvalues.
_UNCOUPLED = 1e-9


class NotUniqueError(RuntimeError):
    def __init__(self, *_: object):
        super().__init__(
            "The steady state is not unique, or relaxes too slowly to tell, so steadystate cannot "
            "say which one is reached. Evolve rho0 with lrtdvp.mesolve instead, or give a rho0 "
            "inside one sector of the conserved quantity."
        )


def sinks(equation: Equation, states: Index) -> int:
    """Return the number of sets of these basis states that nothing leaves."""
    moves = total(m != 0 for m in (equation.K, *equation.constant_jumps))
    labels = csgraph.connected_components(moves, connection="strong")[1]
    target, source = labels[np.array(moves.nonzero())]
    return len(np.setdiff1d(labels[states], source[source != target]))


def sectors(equation: Equation, states: Index) -> list[Complex]:
    """Return an orthonormal basis, on `states`, of each sector that no operator leaves or enters.

    Each has a steady state of its own (Buča and Prosen, 2012). The eigenvectors of a random
    function of the operators each lie in one sector, and a second function connects them. The
    list is empty if there are too many states to tell.
    """
    if len(states) > LARGEST:
        return []
    rng = fixed_rng()
    unit = eye_array(len(states))
    inside = (operator[0][states][:, states] for operator in equation.operators)
    centred = [A - A.diagonal().mean() * unit for A in inside]

    def mixture() -> csr_array:
        mixed = total(noise(rng, 1)[0] / (abs(A).max() or 1) * A for A in centred)
        return mixed + dagger(mixed)

    product = mixture() + (1 + 1j) * mixture() @ mixture()
    vectors = np.linalg.eigh((product + dagger(product)).toarray())[1]
    couplings = abs(dagger(vectors) @ (mixture() @ vectors))
    labels = groups.connected(len(states), *np.nonzero(couplings > _UNCOUPLED * couplings.max()))
    return [vectors[:, own] for _, own in places_by_key(labels)]
