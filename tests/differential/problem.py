"""A small system made large, in the form in which the solver gets it."""

from functools import reduce
from inspect import isfunction

import numpy as np
import qutip
from scipy import sparse

import lrtdvp

from . import exact
from .signals import FORMS, SHAPES, decades, draw_signal, pick
from .systems import Cavity, Rotor, gaussian

STARTS = ["empty", "empty", "ground", "level", "random", "mixed", "nearly pure"]


class Problem:
    """Independent copies of a system, beside a spectator that stays pure.

    A fixed unitary may entangle them all, so that the solver sees no product. `size` is the
    dimension aimed for; with 0 the system stays alone.
    """

    def __init__(self, rng, system, size=0, spectators=(Rotor, Cavity), copies=1, w=1.0):
        self.rng, self.system, self.copies = rng, system, copies
        self.complex = False  # Whether two drives are written as one term and its adjoint.
        self.unit = pick(rng, [1.0, 1.0, decades(rng, -6, 9)])
        system.H, system.control = self.unit * system.H, self.unit * system.control
        system.jumps = [self.unit**0.5 * c for c in system.jumps]
        levels = int(np.clip(size / system.size**copies, 2, 400))
        kind = pick(rng, spectators) if size else Rotor
        self.spectator = kind(rng, levels if size else 1, w * self.unit)
        self.dims = system.dims * copies + [self.spectator.size] * bool(size)
        self.size = int(np.prod(self.dims))
        self.frame, entangled = (
            sparse.eye_array(self.size, format="csr"),
            size and rng.random() < 0.3,
        )
        if entangled:
            row, level = np.divmod(np.arange(self.size), self.spectator.size)
            shifted = row * self.spectator.size + (level + row) % self.spectator.size
            phases = np.exp(2j * np.pi * rng.random(self.size))
            self.frame = sparse.csr_array((phases, (shifted, np.arange(self.size))))
        self.text = [system.text, f"dims {self.dims}, unit {self.unit:.3g}, {copies=}"]
        self.text += [self.spectator.text + ", entangled" * bool(entangled)] * bool(size)

    def lift(self, op, place=0):
        """A matrix of copy number `place`, or after the last copy of the spectator, as a Qobj."""
        before = self.system.size**place
        after = sparse.eye_array(self.size // before // len(op))
        whole = sparse.kron(sparse.kron(sparse.eye_array(before), sparse.csr_array(op)), after)
        whole = sparse.csr_matrix(self.frame @ whole @ self.frame.conj().T, dtype=complex)
        return qutip.Qobj(whole, dims=[self.dims] * 2)

    def each(self, op):
        return [self.lift(op, place) for place in range(self.copies)]

    def operators(self):
        """H and `c_ops`, in QuTiP's list format if they depend on time."""
        system, spectator = self.system, self.spectator
        with qutip.CoreOptions(auto_tidyup=False):  # In small units, that would change H.
            H = sum(self.each(system.H), self.lift(spectator.H, self.copies))
            drives = [(sum(self.each(op)), signal.given) for op, signal in system.drives]
        terms = [[op, f] for op, given in drives for f in given]
        if len(terms) == 2 and self.complex and all(isfunction(f) for _, f in terms):
            (X, x), (Y, y) = terms
            terms = [[(X - 1j * Y) / 2, lambda t: x(t) + 1j * y(t)]]
            terms += [[(X + 1j * Y) / 2, lambda t: x(t) - 1j * y(t)]]
        c_ops = [c for op in system.jumps for c in self.each(op)]
        c_ops += [self.lift(c, self.copies) for c in spectator.jumps]
        c_ops += [[c, s.given[0]] for op, s in system.driven_jumps for c in self.each(op)]
        return [H, *terms] if terms else H, c_ops

    def factor(self, m, ket):
        """The factor of the whole state, from the system's factor and the spectator's ket."""
        return self.frame @ reduce(np.kron, [m] * self.copies + [ket[:, None]])

    def state(self, m, ket):
        """The same as a Qobj: a ket, a dense matrix or factors."""
        m = self.factor(m, ket)
        if m.shape[1] == 1 and (self.size > 200 or self.rng.random() < 0.7):
            return qutip.Qobj(m, dims=[self.dims, [1] * len(self.dims)])
        if self.size > 200 or self.rng.random() < 0.2:
            return lrtdvp.state(m, np.eye(m.shape[1]), [self.dims] * 2)
        return qutip.Qobj(m @ m.conj().T, dims=[self.dims] * 2)

    def distance(self, state, rho, ket):
        """The trace distance from a Qobj to the exact state."""
        m = self.factor(exact.root(rho), ket)
        if self.size <= 128 and not state.isket:
            return exact.trace_norm(state.full() - m @ m.conj().T) / 2
        z, B = (state.full(), np.eye(1)) if state.isket else lrtdvp.factors(state)
        R = np.linalg.qr(np.hstack([z, m]), mode="r")
        ours, theirs = R[:, : len(B)], R[:, len(B) :]
        return (
            abs(np.linalg.eigvalsh(ours @ B @ ours.conj().T - theirs @ theirs.conj().T)).sum() / 2
        )

    def draw_start(self, kinds=STARTS):
        """The factor of the system's initial state."""
        rng, n = self.rng, self.system.size
        kind = pick(rng, kinds)
        self.text.append(f"start: {kind}")
        m = {
            "empty": np.eye(n, 1),
            "ground": self.eigenstates()[1][:, :1],
            "level": np.eye(n)[:, [rng.integers(n)]],
            "random": gaussian(rng, n, 1),
            "mixed": gaussian(rng, n, 2),
            "nearly pure": np.eye(n, 2) * [1, decades(rng, -5, -1)],
        }.get(kind)
        if kind == "rare top":
            m = np.eye(n)[:, [0, -1]] * [1, decades(rng, -3.5, -1)]
        return m / np.linalg.norm(m)

    def eigenstates(self):
        """Of the system's H, with the bias on which a weak tone rides."""
        bias = sum(op for op, signal in self.system.drives if "weak tone" in signal.text)
        return np.linalg.eigh(self.system.H + bias)

    def draw_drives(self, end, shapes=SHAPES, forms=FORMS):
        """Adds one or two terms to H, and at times a jump operator that depends on time."""
        rng, system = self.rng, self.system
        for _ in range(pick(rng, [1, 1, 2])):
            shape = pick(rng, shapes)
            op = system.control * decades(rng, *pick(rng, [(-1, 0.5)] * 3 + [(-6, -1)]))
            if system.drives and rng.random() < 0.5:
                phases = 1j ** np.arange(system.size)
                op, self.complex = phases[:, None] * op * phases.conj(), True
                self.text.append("two quadratures")
            energies = np.linalg.eigvalsh(system.H + op * (shape == "weak tone"))
            gap = np.clip(energies[1] - energies[0], 3 / end, 1000 / end)
            signal = draw_signal(
                rng, end, float(gap) * pick(rng, [1, 1, 1, 0.5, 1.37]), [shape], forms
            )
            system.drives.append((op, signal))
            self.text.append(f"drive of norm {np.linalg.norm(op, 2):.3g}, {signal.text}")
        if system.jumps and rng.random() < 0.25:
            shapes = [shape for shape in shapes if shape != "train"]
            signal = draw_signal(rng, end, float(gap), shapes, forms, on_jump=True)
            system.driven_jumps.append((system.jumps[0], signal))
            self.text.append(f"first jump again, times {signal.text}")

    def signals(self):
        return [signal for _, signal in self.system.drives + self.system.driven_jumps]

    def draw_times(self, end):
        """Even, uneven, or in step with the first drive."""
        rng, count = self.rng, pick(self.rng, [2, 3, 6, 11, 30])
        times = np.linspace(0, end, count)
        kind = pick(rng, ["even", "even", "uneven", "logarithmic", "in step"])
        if kind == "uneven":
            times[1:-1] = np.sort(rng.uniform(0, end, count - 2))
        elif kind == "logarithmic":
            times[1:] = np.geomspace(end, end / 1e3, count - 1)[::-1]
        elif kind == "in step" and self.signals():
            first = self.signals()[0]
            edges = (
                np.unique(first.knots)[::2]
                if first.knots
                else 2 * np.pi * first.width * np.arange(999)
            )
            edges = edges[(edges > 0) & (edges < end * 0.999)]
            times = np.r_[0, edges[:: len(edges) // 40 + 1], end]
        self.text.append(f"{len(times)} times, {kind}, up to {end:.4g}")
        return times

    def draw_observables(self):
        """The system's matrices by name: large and small values, of one sign and of both."""
        a, n = self.system.probe, self.system.size
        number, excited = a.conj().T @ a, self.eigenstates()[1][:, 1]
        choices = {
            "number": number,
            "pairs": a.conj().T @ number @ a,
            "field": a,
            "quadrature": a + a.conj().T,
            "excited": np.outer(excited, excited.conj()),
            "level": np.diag(np.eye(n)[self.rng.integers(min(n, 4))]),
        }
        return {
            name: op for name, op in choices.items() if op.any() and self.rng.random() < 0.7
        } or {"field": a}

    def slack(self, end):
        """The most by which the exact state at `end` may itself be off."""
        system = self.system
        pace = np.linalg.norm(system.H, 2) + sum(np.linalg.norm(op, 2) for op, _ in system.drives)
        pace += sum(np.linalg.norm(c, 2) ** 2 for c in system.jumps)
        rounding = (1e-12 if system.drives or system.size**2 > exact.DENSE else 1e-15) * pace * end
        noise = sum(s.noise * np.linalg.norm(op, 2) for op, s in system.drives)
        noise += sum(4 * s.noise * np.linalg.norm(op, 2) ** 2 for op, s in system.driven_jumps)
        return self.copies * (2e-11 + rounding + noise * end)
