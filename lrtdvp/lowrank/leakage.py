"""Where the leaked weight goes: the operator QJQ, from which new states are chosen.

Every `state` here has orthonormal columns, and `now` are the operators at its time.
"""

import numpy as np

from ..backend import (
    Blocks,
    Complex,
    Index,
    Real,
    column_products,
    column_weights,
    eigh,
    fixed_rng,
    host,
    noise,
    norm,
    overlap,
)
from ..problem import UNDERFLOW, Block, Factors, Operators

#: A direction whose squared length is below this share of the largest is rounding.
_DEPENDENT = 1e-12
#: The extra probes in each block that make a randomised range finder reliable.
_OVERSAMPLING = 2
#: The number of random columns in a sample of a state.
SAMPLE = 8


def nystrom(z: Complex, Az: Complex, floor: float, share: float = 0) -> Complex:
    """Return a factor of Az (z†Az)⁻¹ z†A, from the image Az of trial states under a positive A.

    Its columns follow the falling eigenvalues of z†Az. Those below the `floor`, or below this
    `share` of the largest, are left out. For A = 1 the columns are an orthonormal basis for z.
    """
    values, vectors = eigh(overlap(z, Az))
    least = (share * values[-1:]).clip(floor)  # There may be no values at all.
    kept = np.flatnonzero(host(values > least))[::-1]
    return Az @ (vectors[:, kept] / values[kept] ** 0.5)


def complement(state: Factors, blocks: Blocks) -> Factors:
    """Return orthonormal vectors, of unit weight, that span what these add to the state's span."""
    room = state.basis.dimensions - state.ranks

    def orthonormal(block: Block, x: Complex) -> Complex:
        x = x / (column_weights(x) + UNDERFLOW) ** 0.5
        for floor in _DEPENDENT, 0.25:  # The first round drops columns, and the second polishes.
            x = state.outside(block, x)
            x = nystrom(x, x, floor)[:, : room[block]]
        return x

    return Factors(state.basis, blocks.each(orthonormal))


def extended(state: Factors, blocks: Blocks) -> Factors:
    """Return the state with empty columns for these directions."""
    return state.joined(complement(state, blocks).scaled(0))


def sample(now: Operators, state: Factors, widths: Index, seed: int) -> Blocks:
    """Return random columns x, so many in each block, for which xx† averages to a multiple of J."""
    rng = np.random.default_rng(seed)
    x = Blocks(
        {
            b: state.basis.zeros(b, now.generator.drift[0].value, widths[b])
            for b in state.basis.blocks
            if widths[b]
        }
    )
    for block, rows, jumped in now.jumps(state.root(), x):
        x[block][rows] += jumped @ np.sign(noise(rng, jumped.shape[1], widths[block]))
    return x.each(state.basis.cleared)


def destination(now: Operators, state: Factors) -> Factors | None:
    """Return a sample of QJQ of unit trace, or None if that is only rounding."""
    width = -(-SAMPLE // len(state.basis.orbits.characters))
    leaking = Factors(
        state.basis, sample(now, state, 0 * state.ranks + width, 0).each(state.outside)
    )
    real = leaking.trace() / width > _DEPENDENT**2 * now.generator.equation.fastest
    return leaking.on_host().normalised() if real else None


def jumped_on(now: Operators, state: Factors, x: Blocks) -> Blocks:
    """Return Jx."""
    image = 0 * x
    for block, rows, jumped in now.jumps(state.root(), x):
        image[block][rows] += jumped @ overlap(jumped, x[block][rows])
    return image.each(state.basis.cleared)


def leading(now: Operators, state: Factors, count: int, seed: int) -> Factors:
    """Return up to `count` leading eigenvectors of QJQ, weighted by their rates.

    This is a randomised range finder, closed by a Nyström approximation.
    """
    trial = complement(state, sample(now, state, widths(state, count), seed).each(state.outside))
    floor = _DEPENDENT**1.5 * outflows(now, state) @ state.weights
    image = jumped_on(now, state, trial.z).each(state.outside)
    found = Factors(state.basis, trial.z.map(nystrom, image, floor, 100 * _DEPENDENT))
    found = found.diagonalised().heaviest(count)
    # Rounding leaves a trace of the kept states in the weakest directions.
    return Factors(state.basis, found.z.each(state.outside), found.p)


def padded(now: Operators, state: Factors, rank: int) -> Factors:
    """Return the state with empty columns up to `rank`, where the dynamics is likely to go next.

    These are the states that jumps or K lead to from any kept state, and after that random
    ones, mostly of the basis states that decay slowly.
    """
    rng = fixed_rng()
    fading = 1.0
    while (missing := rank - state.rank) > 0:
        fading = max(fading / 10, 1e-3)  # Each generation of empty states counts less.
        found = leading(now, state.weighted(state.weights.clip(fading)), missing, state.rank)
        found = found or complement(state, now.drift(state.z))
        if not found:
            order = (-now.generator.equation.K.diagonal().real).argsort().argsort()
            chances = state.basis.on_rows((1.0 + order) ** -2)
            found = complement(state, chances.map(lambda x: x * noise(rng, len(x), rank)))
        state = state.joined(found.heaviest(missing).scaled(0))
    return state


def outflows(now: Operators, state: Factors) -> Real:
    """Return Σ⟨Γ†Γ⟩ = -2 Re⟨K⟩ in each column."""
    return -2 * state.z.map(column_products, now.drift(state.z)).flat().real


def residual_norm(now: Operators, state: Factors, chi: float) -> float:
    """Return ‖dρ/dt - L(ρ)‖ in the Frobenius norm, from the Gram matrix of the columns QΓm."""
    square = chi**2 / state.rank
    for block, jumped in now.outcomes(m := state.root(), state.basis.blocks):
        x = state.outside(block, jumped)
        square += sum(norm(overlap(y, x[rows])) ** 2 for _, rows, y in now.jumps(m, [block]))
    return square**0.5


def widths(state: Factors, count: int) -> Index:
    """Return how many random columns each block needs, to find so many new states in all."""
    room = state.basis.dimensions - state.ranks
    shares = 1 / (np.count_nonzero(room) or 1) + state.ranks / state.rank
    return room.clip(max=np.ceil(count * shares.clip(max=1)).astype(int) + _OVERSAMPLING)
