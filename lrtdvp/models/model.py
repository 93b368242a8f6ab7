"""What every model returns, and the site permutations that lattices share."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from qutip import Qobj
from scipy.sparse import eye_array


@dataclass(frozen=True)
class Model:
    """The arguments of a call to `mesolve`, with the observables that the paper plots."""

    H: Qobj
    c_ops: list[Qobj]
    psi0: Qobj
    observables: dict[str, Qobj]
    #: Permutations of the sites, for ``options["symmetries"]``.
    symmetries: list[Qobj]
    #: The duration of a gate; None for other models.
    gate_time: float | None = None


def require_count(**values: int) -> None:
    """Refuse, by its name, any of these that is not a positive whole number."""
    for name, value in values.items():
        if not isinstance(value, Integral) or value < 1:
            raise ValueError(f"{name} must be a positive whole number, not {value!r}.")


def require_rate(**values: float) -> None:
    """Refuse, by its name, any of these that is negative or not finite."""
    for name, value in values.items():
        if not 0 <= value < np.inf:
            raise ValueError(f"{name} must be finite and not negative, not {value!r}.")


def site_permutation(dimension: int, order: list) -> Qobj:
    """Return the unitary that puts the state of site order[i] on site i."""
    dims = [dimension] * len(order)
    source = np.arange(dimension ** len(order)).reshape(dims).transpose(order).ravel()
    return Qobj(eye_array(len(source), format="csr")[source], [dims, dims])
