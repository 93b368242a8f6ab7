"""The default accuracy: how much weight a calculation may lose when no `tol` is given.

A fixed trace distance of 1e-3 is more than the whole error of a good gate. But a state whose
weights fall fast is cheap to get right, so the weight allowed depends on the state.
"""

from typing import Any

import numpy as np

from ..backend import Real
from ..problem import COARSEST, impurity

#: The least loss that is aimed for. It resolves the photon pairs of a source with 1e-4 photons.
FINEST = 1e-10
#: The share of the noise that may be lost. Of a total noise ε, the many states of two jumps weigh
#: ε²/2. At this share they are needed no sooner than `COARSEST` needs them.
_NOISE_SHARE = 0.03
#: A chain of this many calls loses no more than that share, even if a call shows no noise at all.
_CALLS = 1000
#: Up to this rank states cost little, in a space up to this size. Beyond, fewer do.
_FREE_RANK, _FREE_SIZE = 24, 4096
#: The power of the rank by which the weight allowed falls below that: to 2e-7 at half of it.
_STEEPNESS = 12
#: The share of the loss allowed that the cut of an initial state may take.
_CUT_SHARE = 0.02


def own_share(impurity: float, noise: float) -> float:
    """Return the part of a state's `impurity` that is due to a call with this much `noise`."""
    return max(noise / impurity, 1 / _CALLS) if noise < impurity else 1.0


def allowed_loss(
    rank: Any, size: int, impurity: float, noise: float, elapsed: float = 1, finest: float = FINEST
) -> Real:
    """Return the weight that one call may lose, at each `rank` in dimension `size`.

    `impurity` is the weight outside the heaviest state, `noise` is the chance of a jump during the
    whole call, and `elapsed` is the share of the call that is over.
    """
    free_rank = _FREE_RANK * min(1, _FREE_SIZE / size) ** 0.25
    for_rank = COARSEST * (rank / free_rank) ** _STEEPNESS * own_share(impurity, noise)
    # Damping may undo the jumps, so the impurity counts too: what it would come to at its pace.
    expected = min(noise, impurity / elapsed) if elapsed else noise
    for_noise = _NOISE_SHARE * max(expected, impurity / _CALLS)
    return np.minimum(for_rank, for_noise).clip(finest, COARSEST)


def cut(state: Any, size: int, tol: Any, by_default: bool) -> Any:
    """Return `Factors` or `Columns` without their lightest. Empty ones are the user's, and stay."""
    order = state.weights.argsort()
    rising = state.weights[order].clip(0)
    if by_default:
        ranks = np.arange(len(order))[::-1]
        tol = allowed_loss(ranks, size, impurity(rising), 0).clip(max=tol)
    keep = state.weights == 0
    keep[order] |= rising.cumsum() > _CUT_SHARE * tol
    return state.select(keep)
