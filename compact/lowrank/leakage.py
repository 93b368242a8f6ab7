"""Where the leaked weight goes: the operator QJQ, from which new states are chosen.

Every `state` here has orthonormal columns, and `now` are the operators at its time.
"""

import numpy as np

from ..backend import Complex, Real, column_weights, dagger, fixed_rng, mix, noise, overlap
from ..problem.basis import Block, Blocks
from ..problem.factors import Factors
from ..problem.generator import Operators

#: A direction whose squared length is below this share of the largest is rounding.
_DEPENDENT = 1e-12
#: The extra probes in each block that make a randomised range finder reliable.
_OVERSAMPLING = 2
#: The number of random columns in a sample of a state.
SAMPLE = 8


def outside(state: Factors, block: Block, x: Complex) -> Complex:
    """Return Qx."""
    x = state.basis.cleared(block, x)
    return x - mix(state.z[block], overlap(state.z[block], x)) if block in state.z else x


def _room(state: Factors) -> dict[Block, int]:
    """Return the number of further states that each block can hold, where there are any."""
    room = {block: int(state.basis.dimensions[block]) for block in state.basis.blocks}
    for block, z in state.z.items():
        room[block] -= z.shape[1]
    return {block: count for block, count in room.items() if count}


def complement(state: Factors, blocks: Blocks) -> Factors:
    """Return orthonormal vectors, of unit weight, that span what these add to the state's span."""
    parts, room = {}, _room(state)
    for block, x in blocks.items():
        x = x / np.sqrt(column_weights(x) + np.finfo(float).tiny)
        for floor in (_DEPENDENT, 0.25):  # The first round drops columns, and the second polishes.
            x = outside(state, block, x)
            values, vectors = np.linalg.eigh(overlap(x, x))
            kept = np.flatnonzero(values > floor)[::-1][: room.get(block, 0)]
            x = mix(x, vectors[:, kept] / np.sqrt(values[kept]))
        parts[block] = x, np.ones(x.shape[1])
    return Factors.of(state.basis, parts)


def sample(now: Operators, state: Factors, widths: dict[Block, int], seed: int) -> Blocks:
    """Return random columns x, so many in each block, for which xx† is QJQ on average."""
    rng = np.random.default_rng(seed)
    members = state.basis.members
    x = {block: np.zeros((len(members[block[0]]), n), complex) for block, n in widths.items()}
    for block, rows, jumped in now.jumps(state.root(), x):
        x[block][rows] += mix(jumped, noise(rng, jumped.shape[1], widths[block]))
    return {block: outside(state, block, x[block]) / widths[block] ** 0.5 for block in x}


def destination(now: Operators, state: Factors) -> Factors | None:
    """Return a sample of QJQ of unit trace, or None if that is only rounding."""
    width = -(-SAMPLE // len(state.basis.orbits.characters))
    z = sample(now, state, dict.fromkeys(state.basis.blocks, width), 0)
    leaking = Factors(state.basis, z, np.ones(width * len(z)))
    real = leaking.trace() > _DEPENDENT**2 * now.generator.equation.fastest
    return leaking.normalised() if real else None


def jumped_on(now: Operators, state: Factors, x: Blocks) -> Blocks:
    """Return Jx."""
    image = {block: np.zeros_like(own) for block, own in x.items()}
    for block, rows, jumped in now.jumps(state.root(), x):
        image[block][rows] += mix(jumped, overlap(jumped, x[block][rows]))
    return image


def leading(now: Operators, state: Factors, count: int, seed: int) -> Factors:
    """Return up to `count` leading eigenvectors of QJQ, weighted by their rates.

    This is a randomised range finder, closed by a Nyström approximation.
    """
    room, widths = _room(state), {}
    for block in room:
        share = 1 / len(room) + (state.z[block].shape[1] / state.rank if block in state.z else 0)
        widths[block] = min(room[block], min(count, int(np.ceil(count * share))) + _OVERSAMPLING)
    trial = complement(state, sample(now, state, widths, seed)).z
    image = jumped_on(now, state, trial)
    parts = {}
    strongest = -2 * drifts(now, state).real @ state.weights
    for block, x in trial.items():
        leaked = outside(state, block, image[block])
        rates, vectors = np.linalg.eigh(overlap(x, leaked))
        real = rates > max(100 * _DEPENDENT * rates[-1], _DEPENDENT**1.5 * strongest)
        parts[block] = mix(leaked, vectors[:, real] / np.sqrt(rates[real])), np.ones(real.sum())
    found = Factors.of(state.basis, parts).diagonalised().heaviest(count)
    # Rounding leaves a trace of the kept states in the weakest directions.
    z = {block: outside(state, block, x) for block, x in found.z.items()}
    return Factors(state.basis, z, found.weights)


def padded(now: Operators, state: Factors, rank: int) -> Factors:
    """Return the state with empty columns up to `rank`, where the dynamics is likely to go next.

    These are the states that jumps or K lead to from any kept state, and after that random
    ones, mostly of the basis states that decay slowly.
    """
    rng, fading = fixed_rng(), 1.0
    while (missing := rank - state.rank) > 0:
        fading = max(fading / 10, 1e-3)  # Each generation of empty states counts less.
        found = leading(now, state.weighted(state.weights.clip(fading)), missing, state.rank)
        if not found.rank:
            found = complement(state, now.drift(state.z))
        if not found.rank:
            rates = -now.generator.equation.K.diagonal().real[state.basis.orbits.leaders]
            chances = (1.0 + rates.argsort().argsort()[:, None]) ** -2
            own = {block: chances[state.basis.members[block[0]]] for block in _room(state)}
            random = {block: x * noise(rng, len(x), missing) for block, x in own.items()}
            found = complement(state, random)
        found = found.heaviest(missing)
        state = state.joined(found.weighted(0 * found.weights))
    return state


def drifts(now: Operators, state: Factors) -> Complex:
    """Return ⟨K⟩ = -i⟨H⟩ - ½Σ⟨Γ†Γ⟩ in each column."""
    drifted = now.drift(state.z)
    return np.concatenate([np.vecdot(z.T, drifted[block].T) for block, z in state.z.items()])


def inflows(now: Operators, state: Factors) -> Real:
    """Return the rate at which jumps from all the columns fill each one."""
    rates = {block: np.zeros(z.shape[1]) for block, z in state.z.items()}
    for block, rows, jumped in now.jumps(state.root(), state.z):
        rates[block] += (abs(overlap(state.z[block][rows], jumped)) ** 2).sum(axis=1)
    return np.concatenate(list(rates.values()))


def residual_norm(now: Operators, state: Factors, chi: float) -> float:
    """Return ‖dρ/dt - L(ρ)‖ in the Frobenius norm, from the Gram matrix of the columns QΓm."""
    square = chi**2 / state.rank
    m = state.root()
    for block in _room(state):
        for _, rows, jumped in now.jumps(m, [block]):
            x = np.zeros((len(state.basis.members[block[0]]), jumped.shape[1]), complex)
            x[rows] = jumped
            x = outside(state, block, x)
            for _, others, other in now.jumps(m, [block]):
                square += np.linalg.norm(dagger(other) @ x[others]) ** 2
    return float(square**0.5)
