"""Models of the kinds that research programs run, and three published benchmarks."""

import math
from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import numpy as np
import qutip
import scipy.linalg
import scipy.special
from qutip import Qobj, QobjEvo, basis, destroy, qeye, sigmam, sigmax, sigmay, sigmaz

from . import peer
from .everyday import Problem, on_sites
from .libraries import lrtdvp
from .measure import Row, Solve, best_of

TAU = 2 * np.pi


def _modes(*levels: int) -> list[Qobj]:
    return [
        qutip.expand_operator(destroy(n), list(levels), i).to("CSR") for i, n in enumerate(levels)
    ]


def cat_cnot() -> Problem:
    """A CNOT between cats of four photons, with only the control stabilised."""
    (a, b), even = _modes(32, 32), (qutip.coherent(32, 2) + qutip.coherent(32, -2)).unit()
    H = 0.3 * (a + a.dag()) * (b.dag() * b - 4)
    parity = qutip.qdiags((-1.0) ** np.arange(32)) & qeye(32)
    return Problem(H, even & even, np.pi / 2.4, [a * a - 4], parity, outputs=100, checked=6)


def superradiant_chain(atoms: int = 10) -> Problem:
    """Inverted atoms, a fifth of a wavelength apart, that radiate into free space."""
    lower, green = on_sites(sigmam(), atoms), np.full((atoms, atoms), 0.5j)
    for i, j in combinations(range(atoms), 2):
        x = TAU * 0.2 * (j - i)
        green[i, j] = green[j, i] = 0.75 * np.exp(1j * x) * (1 / x + 1j / x**2 - 1 / x**3)
    pairs = product(range(atoms), repeat=2)
    H = sum(-green[i, j].real * lower[i].dag() * lower[j] for i, j in pairs if i != j)
    rates, patterns = np.linalg.eigh(2 * green.imag)
    weights = (patterns * np.sqrt(np.abs(rates))).T
    c_ops: list[Qobj] = [sum(w * s for w, s in zip(row, lower, strict=True)) for row in weights]
    emission = sum(c.dag() * c for c in c_ops) / atoms
    return Problem(H, basis([2] * atoms, [0] * atoms), 5, c_ops, emission, checked=2)


def rydberg_sweep() -> Problem:
    """Nine atoms on a square are swept into antiferromagnetic order, by a table in nanoseconds."""
    lower, grid = on_sites(sigmam(), 9), np.linspace(0, 1.552, 1553)
    n, places = [s.dag() * s for s in lower], [divmod(i, 3) for i in range(9)]
    pairs = combinations(range(9), 2)
    distances = {(i, j): math.dist(places[i], places[j]) for i, j in pairs}
    blockade = sum(TAU / r**6 * n[i] * n[j] for (i, j), r in distances.items())
    ramp = [0, 0.252, 1.052, 1.552]
    rabi, detuning = (TAU * np.interp(grid, ramp, v) for v in ([0, 1, 1, 0], [6, 6, -2, -2]))
    H = QobjEvo([blockade, [sum(on_sites(sigmax(), 9)), rabi], [sum(n), detuning]], tlist=grid)
    c_ops = [2 / 3 * p for p in n] + [0.1 * s for s in lower]
    return Problem(H, basis([2] * 9, [1] * 9), 1.552, c_ops, sum(n), outputs=98, checked=25)


def spin_circuit(spins: int = 7, layers: int = 40) -> Problem:
    """Rectangular pulses on a noisy chain: in each layer four rotations and one exchange."""
    X, Y, Z, lower = (on_sites(o, spins) for o in (sigmax(), sigmay(), sigmaz(), destroy(2)))
    exchange = [X[i] * X[i + 1] + Y[i] * Y[i + 1] for i in range(spins - 1)]
    controls = [
        *(np.pi / 2 * x for x in X),
        *(TAU * z for z in Z),
        *(TAU / 10 * e for e in exchange),
    ]
    rng, pulses = np.random.default_rng(1), []
    for i in rng.integers(spins - 1, size=layers):
        pulses += [(i, 0.5), (spins + i, 0.125), (i + 1, 0.5)]
        pulses += [(spins + i + 1, 0.0625 * rng.integers(1, 3)), (2 * spins + i, 1.25)]
    which, lengths = np.array(pulses).T
    grid = np.append(0, lengths.cumsum())
    tables = [[o, np.append(which == k, 0.0)] for k, o in enumerate(controls)]
    c_ops = [s / 5000**0.5 for s in lower] + [(7 / 60_000) ** 0.5 * z for z in Z]
    H, psi0 = QobjEvo(tables, tlist=grid, order=0), basis([2] * spins, [0] * spins)
    return Problem(H, psi0, grid[-1], c_ops, sum(Z), grid=grid, checked=30)


def bistable_transmon() -> Problem:
    """A cavity with a transmon, driven into its bistable range. Rates are in GHz."""
    a, b = _modes(20, 5)
    H = -0.07992 * a.dag() * a - 1.11534 * b.dag() * b - 0.097 * b.dag() ** 2 * b**2
    H += 0.3096 * (a.dag() * b + b.dag() * a) + 0.004 * (a + a.dag())
    c_ops = [1.46e-3**0.5 * a, 8.33e-4**0.5 * b]
    return Problem(H, basis([20, 5]), 2000, c_ops, a.dag() * a, outputs=200, checked=60)


def fluxonium_reset() -> Problem:
    """Two tones pump a fluxonium into its resonator, for 6 ns in the dressed laboratory frame."""
    josephson, charging, inductive = 3.395, 0.479, 0.132
    spread = (8 * charging / inductive) ** 0.25
    bare = (8 * charging * inductive) ** 0.5 * qutip.num(110)
    levels, states = np.linalg.eigh(
        (bare + josephson * (spread * qutip.position(110)).cosm()).full()
    )
    charge = Qobj(states[:, :10].conj().T @ qutip.momentum(110).full() @ states[:, :10] / spread)
    a = qeye(10) & destroy(8)
    H = (qutip.qdiags(levels[:10]) & qeye(8)) + 5.7 * a.dag() * a
    energies, dressed = np.linalg.eigh((H + 0.4 * (charge & qeye(8)) * (a + a.dag())).full())
    g0, e0, e1, h0 = np.abs(dressed[[0, 8, 9, 24]]).argmax(axis=1)
    a = Qobj(dressed.conj().T @ a.full() @ dressed)
    x = a + a.dag()
    tones = [
        (0.002 / abs(x[i, j]), TAU * (energies[j] - energies[i])) for i, j in ((g0, h0), (h0, e1))
    ]

    def drive(t: float) -> float:
        return sum(size * np.cos(frequency * t) for size, frequency in tones)

    H, start = [Qobj(np.diag(TAU * energies)), [TAU * x, drive]], qutip.fock_dm(80, g0)
    rho0 = (start + qutip.fock_dm(80, e0)) / 2
    return Problem(H, rho0, 6, [0.003**0.5 * a], qutip.fock_dm(80, h0), outputs=4, checked=2)


def kerr_cat_gates() -> Problem:
    """Two warm Kerr cats are pumped up. Three gates follow, as strings with very steep edges."""
    kerr, pump, push, hop = TAU * np.array([6.7, 17.5, 6, 1])
    modes, low = _modes(15, 15), (1 + np.tanh(-2)) / 2
    (a, b), H = modes, [-kerr * sum(m.dag() ** 2 * m**2 for m in modes)]
    rise = f"((1 + tanh(12.5 * t - 2)) / 2 - {low}) / {1 - low}"
    H += [[pump * (m**2 + m.dag() ** 2), rise] for m in modes]
    gates = [
        (push * (a + a.dag()), np.pi / (8 * push) * (kerr / pump) ** 0.5),
        (-pump * (a**2 + a.dag() ** 2) - kerr * a.dag() * a, np.pi / (2 * kerr)),
        (hop * (a.dag() * b + b.dag() * a), np.pi * kerr / (8 * pump * hop)),
    ]
    t = 0.352
    for operator, length in gates:
        on, off = (f"tanh((t - {edge}) / {1e-5 * length})" for edge in (t, t + length))
        H.append([operator, f"({on} - {off}) / 2"])
        t += 1.1 * length
    warm = qutip.qdiags([0.96, 0.04] + [0] * 13)
    c_ops = [(1.04 / 15.5) ** 0.5 * m for m in modes] + [
        (0.04 / 15.5) ** 0.5 * m.dag() for m in modes
    ]
    return Problem(H, warm & warm, t, c_ops, a.dag() * a, outputs=201, checked=40)


def davies_oscillator(levels: int = 16) -> Problem:
    """An anharmonic mode and a spin in an ohmic bath: a dense jump operator for each transition."""
    n, x = qutip.num(levels) & qeye(2), qutip.position(levels) & qeye(2)
    H = n + 0.1 * n**2 + (qeye(levels) & sigmaz()) / 2 + 0.3 * x * (qeye(levels) & sigmax())
    (energies, states), c_ops = H.eigenstates(), []
    for (low, after), (high, before) in product(zip(energies, states, strict=True), repeat=2):
        if abs(element := x.matrix_element(after, before)) > 1e-10:
            gap = high - low
            rate = 0.3 * gap * np.exp(-abs(gap) / 8) / (1 - np.exp(-2 * gap))
            c_ops.append(rate**0.5 * element * after * before.dag())
    return Problem(H, basis([levels, 2], [levels - 1, 0]), 5, c_ops, n, outputs=40)


def grid_state_pulses(levels: int = 70) -> Problem:
    """Nine Rabi gates with steep edges turn a squeezed vacuum into a grid state."""
    x, p = sigmay() & qutip.position(levels), sigmax() & qutip.momentum(levels)
    root = np.pi**0.5
    rounds = [(0, -4 * root, -root / 16), (0.053, 2 * root, -root / 8), (0.033, root, -root / 4)]

    def window(start: float) -> Callable[[float], float]:
        erfc = scipy.special.erfc
        return lambda t: erfc(100 * (start - t)) * erfc(100 * (t - start - 6)) / 24

    gates = [size * o for sizes in rounds for size, o in zip(sizes, (x, p, x), strict=True)]
    H = [qeye([2, levels]), *([gate, window(8.0 * k)] for k, gate in enumerate(gates))]
    noise = [qeye(2) & destroy(levels), sigmam() & qeye(levels), sigmaz() & qeye(levels)]
    psi0 = basis(2, 0) & qutip.squeeze(levels, 1) * basis(levels, 0)
    c_ops = [1e-3**0.5 * c for c in noise]
    return Problem(H, psi0, 72, c_ops, qeye(2) & qutip.num(levels), outputs=200)


RESEARCH: dict[str, Callable[[], Problem]] = {
    "CNOT on two cats": cat_cnot,
    "superradiant chain": superradiant_chain,
    "Rydberg sweep": rydberg_sweep,
    "pulses on a spin chain": spin_circuit,
    "bistable transmon": bistable_transmon,
    "fluxonium reset": fluxonium_reset,
    "gates on Kerr cats": kerr_cat_gates,
    "Davies oscillator": davies_oscillator,
    "grid-state pulses": grid_state_pulses,
}


def toolbox_chain(spins: int = 8) -> Problem:
    """The spin chain of Mercurio et al.'s paper on QuantumToolbox.jl (arXiv:2504.21440)."""
    X, Z = on_sites(sigmax(), spins), on_sites(sigmaz(), spins)
    H = 50 * sum(Z) + 25 * sum(X[i] * X[i + 1] for i in range(spins - 1))
    psi0, c_ops = basis([2] * spins, [0] * spins), on_sites(sigmam(), spins)
    return Problem(H, psi0, 10, c_ops, Z[-1], outputs=100, checked=6)


def readout(level: int, xp: Any = np) -> Problem:
    """Goutte and Savona's transmon with a resonator and a Purcell filter (arXiv:2508.18114).

    It is in the frame of the drive, with the counter-rotating terms, and in nanoseconds. The
    coefficients take their functions from `xp`.
    """
    charging, coupling, hopping, strength = (TAU * x for x in (0.315, 0.15, 0.03, 0.15))
    carrier = 45.1158
    phases, ring = np.arange(300) * TAU / 300 - np.pi, np.roll(np.eye(300), 1, axis=1)
    step = phases[1] - phases[0]
    kinetic = 4 * (2 * np.eye(300) - ring - ring.T) / step**2
    energies, states = scipy.linalg.eigh(charging * (kinetic - 51 * np.diag(np.cos(phases))))
    elements = np.abs((states.T @ (ring - ring.T) @ states).diagonal(1)[:4]) / (2 * step)
    *normal, b = _modes(4, 100, 5)
    n = (qeye([4, 100]) & qutip.qdiags(elements, 1)).to("CSR")
    transmon = qeye([4, 100]) & qutip.qdiags(energies[:5] - energies[0] - carrier * np.arange(5))

    bare = TAU * np.array([7.2, 7.21])  # The resonator and the filter mix into two normal modes.
    link = 2 * hopping * np.sqrt(bare.prod())
    squares, mixing = scipy.linalg.eigh([[bare[0] ** 2, link], [link, bare[1] ** 2]])
    frequencies, mixing = np.sqrt(squares[::-1]), mixing[:, ::-1]
    ratios = np.sqrt(frequencies / bare[:, None])

    def mixed(weights: np.ndarray) -> Qobj:
        return weights[0] * normal[0] + weights[1] * normal[1]

    resonator, port = map(mixed, mixing / ratios)
    f = mixed(mixing[1] * (ratios[1] + 1 / ratios[1]) / 2)
    f += mixed(mixing[1] * (ratios[1] - 1 / ratios[1]) / 2).dag()

    def pulse(t: float) -> float:
        return 1 / ((1 + xp.exp(6 - 2 * t)) * (1 + xp.exp(2 * t - 74)))

    fields = sum((w - carrier) * c.dag() * c for w, c in zip(frequencies, normal, strict=True))
    swap, pair = 1j * coupling * n * resonator.dag(), -1j * coupling * n * resonator
    H = [
        transmon.to("CSR") + fields + swap + swap.dag(),
        [-strength / 2 * (port + port.dag()), pulse],
        [pair, lambda t: xp.exp(-2j * carrier * t)],
        [pair.dag(), lambda t: xp.exp(2j * carrier * t)],
        [strength / 2 * port, lambda t: pulse(t) * xp.exp(-2j * carrier * t)],
        [strength / 2 * port.dag(), lambda t: pulse(t) * xp.exp(2j * carrier * t)],
    ]
    c_ops = [(TAU * 0.03) ** 0.5 * f, (TAU * 8e-6) ** 0.5 * b]
    return Problem(H, basis([4, 100, 5], [0, 0, level]), 40, c_ops, f, outputs=81)


#: ⟨f⟩ at 10, 20, 30 and 40 ns for level 0, from the authors' solution of the full equation.
_READOUT = np.array(
    [0.60972 + 1.44427j, 0.56919 + 3.05381j, 0.90851 + 3.61754j, 1.00218 + 2.94238j]
)


def read_out(level: int, **options: Any) -> Solve:
    problem = readout(level)

    def solve(share: float) -> Row:
        times = share * problem.times
        values, result = problem.curve(lrtdvp, times, options)
        figures: Row = {key: result.stats[key] for key in ("way", "peak_rank", "error_bound")}
        if level == 0:
            figures["error"] = np.abs(values[20::20] - _READOUT).max() / np.abs(_READOUT).max()
        return figures | {"dimension": 2000}

    return solve


def dynamiqs_read_out(level: int, rank: int) -> Solve:
    """The authors' method and rank, in the library to which they gave it."""
    import jax

    p = readout(level, jax.numpy)
    evolve = peer.low_rank(p.H, p.psi0, p.c_ops, p.observable, rank)
    return lambda share: {"dimension": 2000, "largest": abs(evolve(share * p.duration))}


def sparse_products() -> Solve:
    """The time of 20,000 of SciPy's products of the readout's H with 20 columns, from 500."""
    H: Any = QobjEvo(readout(0).H)(20.0).to("CSR").data_as("csr_matrix")
    columns = np.random.default_rng(0).normal(size=(2000, 20)) + 0j

    def solve(share: float) -> Row:
        seconds = best_of(lambda: [(H @ columns)[0, 0] for _ in range(500)])[0]
        return {"seconds": 40 * seconds, "dimension": 2000}

    return solve
