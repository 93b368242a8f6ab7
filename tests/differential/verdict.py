"""The properties that every answer must have, and the record of one problem."""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import qutip

import lrtdvp

from . import exact

DEFAULT_TOL = 1e-3
#: A value that is off by more than this share of its largest magnitude must be warned about.
WRONG = 0.1
#: A value is right within this share, and a warning about it is a false alarm.
RIGHT = 1e-3
#: Below this share of an operator's norm, the exact value counts only if QuTiP confirms it.
RESOLVED = 1e-9
#: Under default options, no warning excuses an error above this share of a value, unless it is
#: below the second figure for an entry of `e_ops`, or the third for what is taken from a state.
BY_DEFAULT, OF_A_VALUE, OF_A_STATE = 0.03, 1e-8, 1e-7
#: That holds for a state if this many eigenstates have all but `DEFAULT_TOL` of its weight.
FEW = 6
#: Options that choose the means, and leave the accuracy at its default.
MEANS = {"max_step", "blocks", "stepper", "symmetries", "atol", "rtol"}


@dataclass
class Verdict:
    seed: int
    family: str = ""
    text: list = field(default_factory=list)
    way: str = ""
    method: str = ""  # What took the last step of an evolution.
    failures: list = field(default_factory=list)  # Pairs of a kind and the figures.
    alarms: list = field(default_factory=list)  # The messages of the AccuracyWarnings.
    right: int = 0  # How many values were right,
    false_alarms: int = 0  # and how many of those were warned about.
    excused: bool = False  # QuTiP's default call misses the same pulse.
    timed_out: str = ""  # In which function.
    seconds: float = 0.0

    @contextmanager
    def listening(self):
        """Records the AccuracyWarnings of the calls inside."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        self.alarms += [str(w.message) for w in caught if w.category is lrtdvp.AccuracyWarning]

    def warned(self, name=None):
        """About this entry of `e_ops`, or about the whole result."""
        general = [text for text in self.alarms if "e_ops[" not in text]
        return bool(general) or any(f"e_ops[{name!r}]" in text for text in self.alarms)

    def require(self, holds, kind, figures):
        if not holds:
            self.failures.append((kind, figures))

    def within(self, kind, errors, limits):
        """A promise that no warning lifts."""
        errors, limits = (x.ravel() for x in np.broadcast_arrays(errors, limits))
        worst = np.argmax(errors - limits)
        figures = f"error {errors[worst]:.3g} > {limits[worst]:.3g} at index {worst}"
        self.require(np.all(errors <= limits), kind, figures)

    def aimed(self, errors, limits):
        """`tol` is met, or there is a warning."""
        if np.all(errors <= limits):
            self.right += 1
            self.false_alarms += self.warned()
        elif not self.warned():
            self.within("tol", errors, limits)

    def excuse(self, default, careful, ours):
        """No failure, if the errors of QuTiP's default and careful calls show a missed pulse."""
        if default > 10 * careful and default > min(ours / 10, DEFAULT_TOL):
            self.failures, self.excused = [], True

    def values(self, name, op, states, got, peer, slack=0.0, share=WRONG, pointwise=False):
        """Judges `got`, the expectation values of `op` in the exact `states`.

        `peer()` returns QuTiP's default states. With `pointwise`, each value that QuTiP has right
        is held to its own size, and not only to the largest.
        """
        expected, norm = expect(op, states), np.linalg.norm(op, 2)
        errors, largest = abs(got - expected), abs(expected).max()
        if errors.max() < RIGHT * largest:
            self.right += 1
            self.false_alarms += self.warned(name)
        if self.warned(name):
            return
        positive = is_positive(op)
        # An operator of both signs may vanish by symmetry, so its spread sets a floor.
        floor = 0 if positive else 0.1 * abs(expect(op.conj().T @ op, states)).max() ** 0.5
        limit = share * max(largest, floor)
        if limit > norm * max(share * RESOLVED, 2 * slack) and not np.all(errors <= limit):
            self.require(False, "value", f"{name}: off by {errors.max():.3g} of {largest:.3g}")
            return
        wrong = ~(errors <= WRONG * (abs(expected) if pointwise else largest))
        # Rounding in a sum of large terms is no fault; a population has no such terms.
        diagonal = not np.any(op - np.diag(op.diagonal()))
        wrong &= errors > (1e-30 if diagonal else 1e-13) * norm
        if positive and wrong.any():
            wrong &= abs(expect(op, peer()) - expected) < 0.01 * abs(expected)
            i = np.argmax(wrong)
            figures = f"{name}[{i}]: {got[i].real:.3g} for {expected[i].real:.3g}, as QuTiP has it"
            self.require(not wrong.any(), "small value", figures)

    def default_values(self, name, op, states, got, slack=0.0):
        """Values of one sign count against their own size, and others against the largest."""
        expected, norm = expect(op, states), np.linalg.norm(op, 2)
        sizes = abs(expected) if is_positive(op) else abs(expected).max()
        limits = np.maximum(BY_DEFAULT * sizes, OF_A_VALUE) + 2 * norm * slack
        self.within(f"default value of {name}", abs(got - expected), limits)

    def default_number(self, kind, got, expected, slack=0.0):
        """Something that a user takes from a state after the call."""
        limits = np.maximum(BY_DEFAULT * abs(expected), OF_A_STATE) + 2 * slack
        self.within(f"default {kind}", abs(got - expected), limits)

    def default_state(self, problem, state, rho, ket, slack=0.0):
        """Judges a final `state`, if few states hold the exact one. `ket` is the spectator's."""
        m = problem.factor(exact.root(rho), ket)  # Its columns are orthogonal.
        weights = np.linalg.norm(m, axis=0) ** 2
        if np.sort(weights)[:-FEW].sum() > DEFAULT_TOL:
            return
        z, B = (state.full(), np.eye(1)) if state.isket else lrtdvp.factors(state)
        ours, target = B.diagonal().real, m[:, weights.argmax()] / weights.max() ** 0.5
        fidelity = abs(target.conj() @ z) ** 2 @ ours
        self.default_number("infidelity", 1 - fidelity, 1 - weights.max(), slack)
        self.default_number("impurity", 1 - ours @ ours, 1 - weights @ weights, slack)
        diagonals = np.reshape([abs(z) ** 2 @ ours, (abs(m) ** 2).sum(axis=1)], (2, *problem.dims))
        for site, size in enumerate(problem.dims):
            levels = np.moveaxis(diagonals, 1 + site, 1).reshape(2, size, -1).sum(axis=2)
            self.default_number("populations", *levels, slack)

    def state_values(self, problem, ours, ops, states, peer, slack=0.0):
        """Judges `qutip.expect` on our states of one run, with the warnings that it raises."""
        earlier = self.alarms
        for name, op in ops.items():
            self.alarms = [text for text in earlier if "e_ops[" not in text]
            known = len(self.alarms)
            with self.listening():
                got = qutip.expect(problem.lift(op), ours)
            self.values(name, op, states, np.array(got), peer, slack)
            self.text += [f"expect of {name} warned: {text}" for text in self.alarms[known:][:1]]
        self.alarms = earlier


def expect(op, states):
    return np.einsum("ij,tji->t", op, states)


def is_positive(op):
    return np.allclose(op, op.conj().T) and np.linalg.eigvalsh(op)[0] > -1e-12


def by_default(options):
    """Whether a call with these options is to have the default accuracy."""
    return options.keys() - {"equations"} <= MEANS and options.get("equations") != "printed"
