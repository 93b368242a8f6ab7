"""Where the leaked weight goes: the operator QJQ, from which new states are chosen.

The states passed here have orthonormal columns, and the generator is already at their time.
"""

import numpy as np

from ..kernels import threads
from ..kernels.arrays import Blocks, Complex, Key, Real, dagger, hermitian_part, noise
from .basis import Layout
from .factors import Factors
from .generator import Generator


def project_out(state: Factors, layout: Layout, x: Complex) -> Complex:
    """x ← Qx, in place."""
    kept, blocks = state.blocks, layout.blocks(x)

    def remove(key: Key) -> None:
        blocks[key] -= kept[key] @ dagger(dagger(blocks[key]) @ kept[key])

    work = layout.basis.heights @ (state.layout.ranks * layout.ranks).sum(axis=1)
    threads.each(remove, [key for key in blocks if key in kept], 2 * work)
    return x


def complement(state: Factors, blocks: Blocks) -> Blocks:
    """Orthonormal vectors that span what these columns add to the state's subspace."""
    kept, basis = state.blocks, state.layout.basis

    def orthonormalise(key: Key) -> Complex:
        x, z = blocks[key], kept.get(key, blocks[key][:, :0])
        x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        # The first round drops dependent columns; the second restores full accuracy.
        for floor in (1e-12, 0.25):
            x = x - z @ (dagger(z) @ x)
            values, vectors = np.linalg.eigh(dagger(x) @ x)
            x = x @ (vectors[:, values > floor] / np.sqrt(values[values > floor]))
        return x[:, ::-1][:, : basis.dimensions[key] - z.shape[1]]

    work = sum(8 * x.size * x.shape[1] for x in blocks.values()) + state.layout.block_work
    return dict(zip(blocks, threads.each(orthonormalise, list(blocks), work), strict=True))


def random_columns(layout: Layout, rng: np.random.Generator) -> Complex:
    x = noise(rng, layout.size)
    layout.clear_forbidden(x)
    return x


def leading_leaks(
    generator: Generator, state: Factors, count: int, rng: np.random.Generator
) -> Factors:
    """Up to `count` leading eigenvectors of QJQ across all blocks, weighted by their rates.

    A randomised range finder with two passes, closed by a Nyström approximation.
    """
    layout, basis, channels = state.layout, state.layout.basis, generator.channels
    fed = np.zeros(len(layout.widths), bool)
    fed[channels.target[layout.widths[channels.source] > 0]] = True
    room = (basis.dimensions - layout.ranks) * fed[:, None]
    share = layout.ranks / layout.rank + 1 / max(1, int(np.count_nonzero(room)))
    probes = Layout(basis, np.minimum(room, np.minimum(count, np.ceil(count * share)) + 2))
    m = state.root()

    def leak(layout_of_x: Layout, x: Complex) -> Complex:
        jumped = generator.apply_jumps(generator.couplings(layout_of_x, layout), x, m)
        return project_out(state, layout_of_x, jumped)

    first = leak(probes, project_out(state, probes, random_columns(probes, rng)))
    probes, y = Layout.pack(basis, complement(state, probes.blocks(first)))
    images = probes.blocks(leak(probes, y))
    floor = (
        1e-15
        * np.abs(generator.jumps.sparse.value).max(initial=0) ** 2
        * state.weights.min().clip(1e-3)
    )
    parts = {}
    for key, trial in probes.blocks(y).items():
        values, vectors = np.linalg.eigh(hermitian_part(dagger(trial) @ images[key]))
        real = values > max(floor, 1e-10 * values[-1])
        if real.any():
            parts[key] = (
                images[key] @ (vectors[:, real] / np.sqrt(values[real])),
                np.ones(real.sum()),
            )
    found = Factors.pack(basis, parts).diagonal().heaviest(count)
    # Rounding leaves a trace of the kept states in the weakest directions.
    project_out(state, found.layout, found.z)
    return found


def padding(generator: Generator, state: Factors, count: int, rng: np.random.Generator) -> Factors:
    """`count` new states of zero weight, where the dynamics is likely to go next.

    These are the states that jumps or K lead to from any kept state, and random ones after that.
    """
    basis, original, goal = state.layout.basis, state.layout, state.layout.rank + count
    fading = 1.0
    while (missing := goal - state.layout.rank) > 0:
        layout, fading = state.layout, max(1e-3, 0.1 * fading)
        wider = Factors(layout, state.z, np.maximum(state.weights, fading))
        found = leading_leaks(generator, wider, missing, rng)
        if not found.layout.rank:
            found = _unit_weights(state, layout.blocks(generator.apply_drift(layout, state.z)))
        if not found.layout.rank:
            room = (basis.dimensions - layout.ranks) * generator.reachable(layout.widths > 0)[
                :, None
            ]
            free = Layout(
                basis, np.minimum(room if room.any() else basis.dimensions - layout.ranks, missing)
            )
            found = _unit_weights(state, free.blocks(random_columns(free, rng)))
        state = state.joined(found.heaviest(missing).scaled(0))
    new = np.ones(state.layout.rank, bool)
    for key, columns in state.layout.columns.items():
        new[columns][: original.ranks[key]] = False
    return state.select(new)


def _unit_weights(state: Factors, blocks: Blocks) -> Factors:
    parts = {key: (z, np.ones(z.shape[1])) for key, z in complement(state, blocks).items()}
    return Factors.pack(state.layout.basis, parts)


def population_flows(generator: Generator, state: Factors) -> tuple[Real, Real]:
    """For each state, the rate at which jumps from the others fill it, and its net growth."""
    shape = generator.couplings(state.layout, state.layout)
    couplings = np.abs(generator.project(shape, state.z, state.root())) ** 2
    inflow = np.concatenate([rows.sum(axis=1) for rows in shape.blocks(couplings).values()])
    return inflow, inflow - loss_rates(generator, state) * state.weights


def loss_rates(generator: Generator, state: Factors) -> Real:
    """⟨ΣΓ†Γ⟩ in each state."""
    drifted = state.layout.blocks(generator.apply_drift(state.layout, state.z))
    return -2 * np.concatenate(
        [np.vecdot(z.T, drifted[key].T).real for key, z in state.blocks.items()]
    )


def noise_rate(generator: Generator, state: Factors, t: float) -> float:
    """Σ(⟨Γ†Γ⟩ - |⟨Γ⟩|²): the rate of those jumps that change the state."""
    coherent = sum(abs(state.expect(jump)) ** 2 for jump in generator.equation.jumps_at(t))
    return max(float(loss_rates(generator, state) @ state.weights) - coherent, 0.0)


def residual_norm(generator: Generator, state: Factors, chi: float) -> float:
    """‖dρ/dt - L(ρ)‖ in the Frobenius norm, from ‖QJQ‖² = Σ ‖(QΓm)† Γ'm‖² over pairs Γ, Γ'."""
    layout, channels, m = state.layout, generator.channels, state.root()
    square = chi**2 / layout.rank
    for channel, (source, target) in enumerate(zip(channels.source, channels.target, strict=True)):
        width, ranks = layout.widths[source], np.zeros_like(layout.ranks)
        ranks[target] = width
        shape = generator.couplings(Layout(layout.basis, ranks), layout)
        picker = np.zeros(shape.size, complex)
        for rows in shape.blocks(picker).values():
            rows[:, shape.first[channel] :][:, :width] = np.eye(width)
        leaked = project_out(state, shape.left, generator.expand(shape, picker, m))
        square += np.linalg.norm(generator.project(shape, leaked, m)) ** 2
    return float(np.sqrt(square))


def energy(generator: Generator, state: Factors) -> float:
    """⟨H⟩. The columns need not be orthonormal."""
    drifted = generator.apply_drift(state.layout, state.z)
    return float(-np.vdot(state.layout.scaled(state.z, state.weights), drifted).imag)
