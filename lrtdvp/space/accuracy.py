"""The default accuracy: how much weight a calculation may lose when no `tol` is given.

A fixed trace distance of 1e-3 is more than the whole error of a good gate. But a state whose
weights fall fast is cheap to get right, so the weight allowed depends on the state.
"""

import numpy as np

from ..kernels.arrays import Index, Real
from .settings import TOL

#: The least weight aimed for. It resolves the photon pairs of a source with 1e-4 photons.
FINEST = 1e-10
#: Of the noise, the share that may be lost. Of a total noise ε, the many states of two jumps weigh
#: ε²/2. At this share they are needed no sooner than `TOL` needs them.
NOISE_SHARE = 0.03
#: A chain of this many calls loses no more than that share, even if a call shows no noise at all.
_CALLS = 1000
#: Up to this rank states cost little, in a space up to this size. Beyond, fewer do.
FREE_RANK, _FREE_SIZE = 24, 4096
#: The power of the rank by which the weight allowed falls below that: to 2e-7 at half of it.
_STEEPNESS = 12


def impurity(weights: Real) -> float:
    """The sum of all but the largest of these weights."""
    return float(np.sort(weights)[:-1].sum())


def own_share(impurity: float, noise: float) -> float:
    """The part of a state's `impurity` that is due to a call which makes this much `noise`."""
    return max(noise / impurity, 1 / _CALLS) if noise < impurity else 1.0


def allowed_loss(
    rank: Index | int, size: int, impurity: float, noise: float = 0.0, elapsed: float = 1.0
) -> Real:
    """The weight that one call may lose, for a state of this `rank` in dimension `size`.

    `impurity` is the weight outside the heaviest state, `noise` is the chance of a jump during the
    whole call, and `elapsed` is the share of the call that is over. The result has the shape of
    `rank`.
    """
    free_rank = FREE_RANK * min(1, _FREE_SIZE / size) ** 0.25
    for_rank = TOL * (rank / free_rank) ** _STEEPNESS * own_share(impurity, noise)
    # Damping may undo the jumps, so the impurity counts too: what it would come to at its pace.
    expected = min(noise, impurity / elapsed) if elapsed else noise
    for_noise = NOISE_SHARE * max(expected, impurity / _CALLS)
    return np.clip(np.minimum(for_rank, for_noise), FINEST, TOL)


def allowed_cut(weights: Real, size: int, share: float) -> float:
    """The weight that may be cut from a state with these eigenvalues.

    That is `share` of the loss allowed at the rank that is left.
    """
    rising = np.sort(weights.clip(0))
    allowed = share * allowed_loss(np.arange(len(rising))[::-1], size, rising[:-1].sum())
    cuts = np.cumsum(rising)
    return float(cuts[cuts <= allowed].max(initial=0))
