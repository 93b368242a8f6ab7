"""Look for a long-lived state that a steady-state search has missed.

In a bistable cavity, nothing near one branch shows that the other exists. So quantum trajectories
set out from all over the Hilbert space, and each must arrive at the state that was found.
"""

from collections import deque

import numpy as np

from ..kernels.arrays import Blocks, Complex
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator

_MOST_STEPS = 20_000
_SNAPSHOTS = 48


def _jump(generator: Generator, psi: Factors, rng: np.random.Generator) -> Factors:
    """A random combination of the jump operators, and then one block drawn by its weight."""
    basis = generator.basis
    shape = generator.couplings(Layout(basis, (basis.dimensions > 0).astype(int)), psi.layout)
    phases = np.exp(2j * np.pi * rng.random(shape.size))
    blocks = shape.left.blocks(generator.expand(shape, phases, psi.z))
    weights = np.array([np.vdot(block, block).real for block in blocks.values()])
    if not weights.any():
        return psi
    key = list(blocks)[rng.choice(len(weights), p=weights / weights.sum())]
    return Factors.pack(basis, {key: (blocks[key] / np.linalg.norm(blocks[key]), np.ones(1))})


def stray(generator: Generator, psi: Factors, found: Factors, duration: float) -> Blocks:
    """Follow a trajectory from `psi`. Unless it arrives in time, return where it has lingered."""
    rng, kept = np.random.default_rng(0), found.blocks
    longest = 2 / generator.drift.sizes.sum()
    trail: deque[Factors] = deque(maxlen=_SNAPSHOTS)
    pause = min(duration, _MOST_STEPS * longest) / (2 * _SNAPSHOTS)
    t = due = 0.0
    for _ in range(_MOST_STEPS):
        (key,), z = psi.layout.keys, psi.z
        if key in kept and np.linalg.norm(z.conj() @ kept[key]) ** 2 > 0.5:
            return {}
        if t >= due:
            trail.append(psi)
            due = t + pause
        if t > duration:
            break
        term = generator.apply_drift(psi.layout, z)
        h = 1 / max(1 / longest, -5 * np.vdot(z, term).real)  # Rarely two jumps in one step.
        term *= h
        z = z + term
        for order in range(2, 12):
            term = generator.apply_drift(psi.layout, term) * (h / order)
            z += term
        norm, t = np.linalg.norm(z), t + h
        psi = Factors(psi.layout, z / norm, psi.weights)
        if rng.random() > norm**2:
            psi = _jump(generator, psi, rng)
    columns: dict[tuple[int, int], list[Complex]] = {}
    for snapshot in trail:
        columns.setdefault(snapshot.layout.keys[0], []).append(snapshot.z)
    return {key: np.column_stack(vectors) for key, vectors in columns.items()}
