"""Small systems, for which dense algebra is exact, and the spectators that enlarge them."""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy.special import gammaln

from .signals import decades, pick

X, Z, LOWER = np.array([[0.0, 1], [1, 0]]), np.diag([-1.0, 1]), np.array([[0.0, 1], [0, 0]])


@dataclass
class System:
    """Dense matrices, in units in which the rates or frequencies are of order one."""

    text: str
    dims: list
    H: np.ndarray
    jumps: list
    control: np.ndarray  # Hermitian: what a drive couples to.
    probe: np.ndarray  # The field whose moments and correlations are measured.
    drives: list = field(default_factory=list)  # Pairs of an operator and a Signal.
    driven_jumps: list = field(default_factory=list)

    @property
    def size(self):
        return len(self.H)


def destroy(n):
    return np.diag(np.sqrt(np.arange(1.0, n)), 1)


def on(dims, site, op):
    return reduce(np.kron, [op if i == site else np.eye(n) for i, n in enumerate(dims)])


def gaussian(rng, *shape):
    """Complex normal entries, with a Frobenius norm of one."""
    entries = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return entries / np.linalg.norm(entries)


def qubit(rng):
    w, tilt, rate = decades(rng, -0.5, 1), pick(rng, [0, 0, 0.7]), decades(rng, -3, 0.5)
    heat, dephasing = pick(rng, [0, 1e-6, 0.2]), pick(rng, [0, 0.5])
    jumps = [(rate * r) ** 0.5 * c for r, c in [(1, LOWER), (heat, LOWER.T), (dephasing, Z)] if r]
    text = f"qubit {w=:.3g} {tilt=} {rate=:.3g} {heat=} {dephasing=}"
    return System(text, [2], w / 2 * (Z + tilt * X), jumps, pick(rng, [X, X, Z]), LOWER)


def generic(rng):
    n, rate = int(rng.integers(3, 7)), decades(rng, -3, 0.5)
    H, control = (m + m.conj().T for m in (gaussian(rng, n, n), gaussian(rng, n, n)))
    jumps = [rate**0.5 * gaussian(rng, n, n) for _ in range(rng.integers(1, 4))]
    return System(f"random matrices {n=} {rate=:.3g}", [n], H, jumps, control, destroy(n))


def kerr(rng):
    """From photon blockade at a drive of 1e-5 to a field that fills the levels."""
    n, U, F = int(rng.integers(4, 13)), decades(rng, -2, 0), decades(rng, -5, 0)
    detuning, photons, a = pick(rng, [0, 0.7]), pick(rng, [1, 1, 2]), destroy(n)
    pump = np.linalg.matrix_power(a, photons)
    H = detuning * a.T @ a + U / 2 * a.T @ a.T @ a @ a + F * (pump + pump.T)
    text = f"Kerr {n=} {U=:.3g} {F=:.3g} {detuning=} {photons=}"
    return System(text, [n], H, [a], F * (a + a.T), a)


def filtered(rng):
    """A warm driven mode, read by a weakly coupled filter."""
    dims, g, heat = [int(rng.integers(4, 8)), 3], decades(rng, -3.5, -0.5), decades(rng, -3, -0.7)
    a, b = on(dims, 0, destroy(dims[0])), on(dims, 1, destroy(3))
    H = 0.3 * (a + a.T) + g * (a.T @ b + b.T @ a) + rng.uniform(0, 2) * b.T @ b
    jumps = [(1 + heat) ** 0.5 * a, heat**0.5 * a.T, b]
    return System(f"filter {dims} {g=:.3g} {heat=:.3g}", dims, H, jumps, 0.3 * (a + a.T), b)


def branch(rng):
    """A cavity that is bright only while a qubit is excited, which is rare."""
    dims, p, rate = [int(rng.integers(5, 10)), 2], decades(rng, -6, -1), decades(rng, -2, -0.5)
    a, s = on(dims, 0, destroy(dims[0])), on(dims, 1, LOWER)
    H = rng.uniform(2, 8) * a.T @ a @ s @ s.T + 0.7 * (a + a.T)
    jumps = [a, rate**0.5 * s, (rate * p) ** 0.5 * s.T]
    return System(f"bright branch {dims} {p=:.3g} {rate=:.3g}", dims, H, jumps, s + s.T, a)


def ring(rng, sites=None, w=0.0):
    """Spins with a translation symmetry that holds, or nearly holds."""
    dims = [2] * (sites or pick(rng, [2, 3, 3]))
    s = [on(dims, i, LOWER) for i in range(len(dims))]
    x, z = [c + c.T for c in s], [c.T @ c for c in s]
    field, rate = pick(rng, [0, decades(rng, -2, 0)]), decades(rng, -2, 0.3)
    flaw, where = pick(rng, [0, decades(rng, -11, -2)]), pick(rng, ["H", "jump", "control"])
    hop, ising, pairs = *rng.uniform(0.1, 0.5, 2), pick(rng, [0, 0.2])
    H = sum(hop * (c.T @ d + d.T @ c) for c, d in zip(s, s[1:] + s[:1], strict=True))
    H += sum(ising * z[i] @ z[i - 1] + pairs * x[i] @ x[i - 1] for i in range(len(s)))
    H += w * sum(z) + field * sum(x) + flaw * (where == "H") * x[0]
    jumps = [rate**0.5 * c for c in s]
    jumps[0] *= 1 + flaw * (where == "jump")
    control = (sum(x) + flaw * (where == "control") * x[0]) / len(s)
    text = f"ring of {len(s)} {w=:.3g} {field=:.3g} {pairs=} {rate=:.3g} {flaw=:.3g} in {where}"
    return System(text, dims, H, jumps, control, s[0])


def chain(rng, n=None):
    """Biased incoherent hopping with dephasing, whose Liouvillian is far from normal."""
    n, back = n or int(rng.integers(3, 9)), decades(rng, -1.5, -0.1)
    sites = np.eye(n)
    hops = [np.outer(sites[i + 1], sites[i]) for i in range(n - 1)]
    jumps = hops + [back**0.5 * c.T for c in hops] + [2.2 * np.diag(site) for site in sites]
    shift = sum(hops)
    return System(f"chain {n=} {back=:.3g}", [n], 0 * sites, jumps, shift + shift.T, shift.T)


def transmon(rng, w):
    """An anharmonic mode in the laboratory frame, alone or coupled to a qubit."""
    dims = pick(rng, [[2], [3], [4], [3, 2]])
    a = on(dims, 0, destroy(dims[0]))
    H, jumps = w * a.T @ a - 0.025 * w * a.T @ a.T @ a @ a, [a, 0.5 * a.T @ a]
    if len(dims) > 1:
        s = on(dims, 1, LOWER)
        H, jumps = H + pick(rng, [1, 1.3]) * w * s.T @ s + 0.5 * (a + a.T) @ (s + s.T), [*jumps, s]
    return System(f"transmon {dims} {w=:.3g}", dims, H, jumps, a + a.T, a)


def shelved(rng):
    """A driven, dephased atom that seldom decays to a third level, and stays there."""
    dephasing, shelving = decades(rng, -4, -1), decades(rng, -8, -3)
    lower, shelve = np.outer(*np.eye(3)[[0, 1]]), np.outer(*np.eye(3)[[2, 1]])
    H = lower + lower.T + rng.uniform(0, 1) * lower.T @ lower
    jumps = [dephasing**0.5 * lower.T @ lower, shelving**0.5 * shelve]
    text = f"shelved atom {dephasing=:.3g} {shelving=:.3g}"
    return System(text, [3], H, jumps, lower + lower.T, shelve.T)


SYSTEMS = [qubit, qubit, generic, kerr, kerr, filtered, branch, ring, chain]


class Rotor:
    """A closed spectator, spread over all its levels. With one level, it stands for none."""

    def __init__(self, rng, n, w):
        self.text, self.size, self.jumps = f"rotor {n=} {w=:.3g}", n, []
        hopping = pick(rng, [0, 0.2]) * (np.eye(n, k=1) + np.eye(n, k=-1))
        self.H = w * (np.diag(rng.uniform(-0.5, 0.5, n)) + hopping) * (n > 1)
        self.energies, self.vectors = np.linalg.eigh(self.H)
        self.amplitudes = gaussian(rng, n) if n > 1 else np.ones(1)
        self.eigenvalues = np.zeros(1)

    def ket(self, t):
        return self.vectors @ (np.exp(-1j * self.energies * t) * self.amplitudes)

    def steady(self):
        return self.ket(0)


class Cavity:
    """A driven, damped spectator. It stays coherent, with amplitudes below 1e-12 at its cut-off."""

    def __init__(self, rng, n, w):
        n, rate, detuning = max(n, 24), w * decades(rng, -1, 0), w * rng.uniform(-0.2, 0.2)
        self.text, self.size = f"cavity {n=} {rate=:.3g} {detuning=:.3g}", n
        self.first, self.last, self.pole = *0.6 * gaussian(rng, 2), -1j * detuning - rate / 2
        a, force = destroy(n), -1j * self.pole * self.last
        self.H = detuning * a.T @ a + force * a.T + np.conj(force) * a
        self.jumps = [rate**0.5 * a]
        quanta = np.arange(5)
        self.eigenvalues = np.add.outer(quanta * self.pole, quanta * np.conj(self.pole)).ravel()

    def coherent(self, alpha):
        n = np.arange(self.size)
        return alpha**n * np.exp(-(abs(alpha) ** 2 + gammaln(n + 1)) / 2)

    def ket(self, t):
        return self.coherent(self.last + (self.first - self.last) * np.exp(self.pole * t))

    def steady(self):
        return self.coherent(self.last)
