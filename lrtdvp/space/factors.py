"""A low-rank density matrix, and what can be computed from it without making it dense."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .. import kernels
from ..kernels import memory, threads
from ..kernels.arrays import Blocks, Complex, Key, Mask, Real, dagger
from .accuracy import impurity
from .basis import Basis, Layout

_CHUNK = 2**22  # Entries that are expanded to the user's basis at a time.

Spectrum = dict[Key, tuple[Complex, Real]]


@dataclass(frozen=True, eq=False)
class Factors:
    """ρ = Σ_j weights[j] |z_j⟩⟨z_j|. Never changed in place, so it is shared freely."""

    layout: Layout
    z: Complex
    weights: Real

    @classmethod
    def pack(cls, basis: Basis, parts: Spectrum) -> "Factors":
        layout, z = Layout.pack(basis, {key: part[0] for key, part in parts.items()})
        return cls(layout, z, np.concatenate([[], *(parts[key][1] for key in layout.keys)]))

    @classmethod
    def plain(cls, z: Complex, weights: Real) -> "Factors":
        return cls.pack(Basis.plain(len(z)), {(0, 0): (z, weights)})

    @property
    def blocks(self) -> Blocks:
        return self.layout.blocks(self.z)

    @property
    def parts(self) -> Spectrum:
        columns = self.layout.columns
        return {key: (z, self.weights[columns[key]]) for key, z in self.blocks.items()}

    @property
    def impurity(self) -> float:
        """The weight outside the heaviest state, if the columns are orthonormal."""
        return impurity(self.weights)

    def trace(self) -> float:
        layout, total = self.layout, 0.0
        for c in np.flatnonzero(layout.widths).tolist():
            z, first = layout.matrix(self.z, c).view(float), layout.grid.first_column[c]
            squares = np.einsum("xj,xj->j", z, z)
            total += self.weights[first : first + layout.widths[c]] @ (squares[::2] + squares[1::2])
        return float(total)

    def scaled(self, factor: float | Real) -> "Factors":
        return Factors(self.layout, self.z, self.weights * factor)

    def normalised(self) -> "Factors":
        return self.scaled(1 / self.trace())

    def root(self) -> Complex:
        """m, with ρ = m m†. Negative weights count as zero."""
        return self.layout.scaled(self.z, np.sqrt(self.weights.clip(0)))

    def select(self, keep: Mask) -> "Factors":
        columns = self.layout.columns
        parts = {
            key: (z[:, keep[columns[key]]], weights[keep[columns[key]]])
            for key, (z, weights) in self.parts.items()
        }
        return Factors.pack(self.layout.basis, parts)

    def heaviest(self, count: int) -> "Factors":
        order = np.argsort(-self.weights, kind="stable")
        return self.select(np.argsort(order) < count)

    def joined(self, other: "Factors") -> "Factors":
        """The sum of two operators in the same basis."""
        parts = self.parts
        for key, (z, weights) in other.parts.items():
            if key in parts:
                z, weights = np.hstack([parts[key][0], z]), np.append(parts[key][1], weights)
            parts[key] = z, weights
        return Factors.pack(self.layout.basis, parts)

    def diagonal(self) -> "Factors":
        """The same operator with orthonormal columns, so that the weights are its eigenvalues."""
        basis, parts = self.layout.basis, self.parts

        def diagonalise(key: Key) -> tuple[Complex, Real]:
            z, weights = parts[key]
            q, r = np.linalg.qr(z[basis.live(key)])
            if weights.min() >= 0:  # Singular values resolve far smaller weights.
                rotation, roots, _ = np.linalg.svd(r * np.sqrt(weights), full_matrices=False)
                values = roots**2
            else:
                values, rotation = np.linalg.eigh((r * weights) @ dagger(r))
            vectors = np.zeros((len(z), len(values)), complex)
            vectors[basis.live(key)] = q @ rotation
            return vectors, values

        spectra = threads.each(diagonalise, self.layout.keys, 8 * self.layout.block_work)
        return Factors.pack(basis, dict(zip(self.layout.keys, spectra, strict=True)))

    def chunks(self) -> Iterator[tuple[Complex, Real]]:
        """The columns in the user's basis with their weights, a few at a time."""
        layout, step = self.layout, max(1, _CHUNK // self.layout.basis.size)
        for group, width in enumerate(layout.widths):
            weights = self.weights[layout.grid.first_column[group] :]
            for first in range(0, width, step):
                columns = slice(first, min(width, first + step))
                z = np.zeros((layout.basis.size, columns.stop - first), complex)
                layout.lift(self.z, group, first, z)
                yield z, weights[columns]

    def columns(self) -> Complex:
        """All columns in the user's basis."""
        size, rank = self.layout.basis.size, self.layout.rank
        advice = "expect, ptrace, purity and lrtdvp.entropy work without it."
        memory.require(32 * size * rank, f"The {size} x {rank} factor z", advice)
        return np.hstack([np.empty((size, 0)), *(z for z, _ in self.chunks())])

    def apply(self, vectors: Complex) -> Complex:
        out = np.zeros_like(vectors)
        for z, weights in self.chunks():
            out += (z * weights) @ (dagger(z) @ vectors)
        return out

    def expect(self, operator: sp.csr_matrix) -> complex:
        grid, states = self.layout.grid, self.layout.basis.states
        pointer, column, value = operator.indptr, operator.indices, operator.data
        return kernels.expectation(pointer, column, value, grid, *states, self.z, self.weights)

    def partial_trace(self, dims: list[int], keep: list[int]) -> Complex:
        size = int(np.prod([dims[site] for site in keep]))
        advice = "Keep fewer subsystems."
        memory.require(32 * size**2, f"A dense {size} x {size} reduced state", advice)
        out = np.zeros((size, size), complex)
        for z, weights in self.chunks():
            kept = np.moveaxis(z.reshape(*dims, -1), keep, range(len(keep)))
            out += (kept * weights).reshape(size, -1) @ dagger(kept.reshape(size, -1))
        return out

    def inner(self, other: "Factors") -> float:
        """Tr(ρ σ)."""
        if self.layout.basis.same_as(other.layout.basis):
            theirs = other.parts
            pairs: Iterator[tuple[tuple[Complex, Real], tuple[Complex, Real]]] = (
                (part, theirs[key]) for key, part in self.parts.items() if key in theirs
            )
        else:
            pairs = ((mine, part) for mine in self.chunks() for part in other.chunks())
        return float(sum(p @ np.abs(dagger(z) @ w) ** 2 @ q for (z, p), (w, q) in pairs))
