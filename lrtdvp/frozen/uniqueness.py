"""Ways in which an equation has more than one steady state, whatever its time scales."""

import numpy as np
from scipy.sparse import csr_array, eye_array

from ..backend import Index, dagger, eigh, fixed_rng, noise
from ..problem import Equation, coarse, components, places_by_key, total

#: Up to this dimension the test for sectors takes only some seconds.
_LARGEST = 2048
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
    labels = components(moves := total(equation.patterns), "strong")
    target, source = coarse(labels, moves).nonzero()
    return len(np.setdiff1d(labels[states], source[source != target]))


def closed_sectors(equation: Equation, states: Index) -> list:
    """Return an orthonormal basis, on `states`, of each sector that no operator leaves or enters.

    Each has a steady state of its own (Buča and Prosen, 2012). The eigenvectors of a random
    function of the operators each lie in one sector, and a second function connects them. The
    list is empty if there are too many states to tell.
    """
    if len(states) > _LARGEST:
        return []
    rng = fixed_rng()
    inside = (operator[0][states][:, states] for operator in equation.operators)
    centred = [A - A.diagonal().mean() * eye_array(len(states)) for A in inside]

    def mixed() -> csr_array:
        half = total(noise(rng) / (abs(A).max() or 1) * A for A in centred)
        return half + dagger(half)

    half = mixed() + (1 + 1j) * mixed() @ mixed()
    vectors = eigh((half + dagger(half)).toarray())[1]
    couplings = abs(dagger(vectors) @ (mixed() @ vectors))
    labels = components(couplings > _UNCOUPLED * couplings.max())
    return [vectors[:, own] for own in places_by_key(labels)]
