"""`slow_modes`: the Liouvillian's gap, and the eigenvalues next to it."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from qutip import Qobj
from scipy.sparse import csc_array, csr_array, eye_array

from ..backend import Complex, Real, dagger
from ..frozen import entries, modes
from ..frozen.bases import Bases, mixture
from ..frozen.equation import Frozen
from ..frozen.growth import FEWEST
from ..frozen.modes import Davidson, Mode
from ..frozen.subspace import Subspace
from ..frozen.trajectories import Trajectories, starts
from ..frozen.uniqueness import NotUniqueError
from ..linear.exponential import EPSILON
from ..problem import reading
from ..problem.equation import NeedsQutip, sparse
from ..results import algebra
from ..results.data import EXACT, LowRank
from ..results.state import State
from ..results.warning import warn
from . import handover
from . import options as option_checks
from .estimates import top_level_weight
from .progress import Bar
from .stationary import Stationary

_ROUNDS = 40
#: L is diagonalised if the cubes of its parts' sizes add up to the first figure, which takes some
#: seconds. If there is no other way, a part may have the second size.
_DENSE, _LARGEST_PART = 6e8, 4096
#: The accuracy of the steady state, which only has to show where the system dwells.
_ROUGH_TOL = 0.01
#: A trajectory has to arrive within so many lifetimes of the modes, or typical decay times.
_PATIENCE, _LONGEST = 8, 1500
#: Where rounding hides more than this share of the fastest decay, a zero is not trusted.
_ZERO = 1e-9


@dataclass(frozen=True, eq=False)
class SlowModes:
    """The result of `slow_modes`.

    Attributes
    ----------
    eigenvalues : array of complex
        Slowest first, repeated by multiplicity. The decay rate is minus the real part.
    error_estimates : array of float
        Of the absolute error in each eigenvalue.
    modes : list of Qobj
        The eigenoperators, without trace and of unit Frobenius norm.
    stats : dict
        ``way``, ``converged``, ``rank``, ``rounds``, ``top_level_weight`` and ``run time``.
    """

    eigenvalues: Complex
    error_estimates: Real
    modes: list[Qobj]
    stats: dict[str, Any]


def slow_modes(
    H: Any, c_ops: Any = None, k: int = 1, options: Mapping[str, Any] | None = None
) -> SlowModes:
    """Find the k modes of the Liouvillian that decay most slowly, other than the steady state.

    Parameters
    ----------
    H : Qobj
        The Hamiltonian, or a Liouvillian.
    c_ops : Qobj or iterable of Qobj, optional
        Jump operators, or further superoperators.
    k : int
        An oscillating mode and its complex conjugate count as two.
    options : dict, optional
        docs/slow-modes.md lists them. ``tol`` is the error aimed for in each eigenvalue, relative
        to its decay rate (1e-3).

    Returns
    -------
    SlowModes
        If there are several steady states, the eigenvalue 0 appears once for each after the first.

    Warns
    -----
    AccuracyWarning
        If an error estimate stays above ``tol``. It counts the eigenvalue's condition number.
    """
    began, evos = time.perf_counter(), reading.evolving([H, *reading.as_list(c_ops)])
    options = option_checks.stationary(
        options, "slow_modes", "expect_tol", "checkpoint_file", "rank"
    )
    L, dims = None, evos[0]._dims
    if any(evo.issuper for evo in evos):
        L = handover.liouvillian(evos)
        L, dims = sparse(L, "H"), L._dims[0].oper
        if np.abs(np.eye(dims[0].size).ravel() @ L).max() > _ZERO * abs(L).max():
            raise ValueError(
                "The Liouvillian does not conserve the trace, so it has no steady state."
            )
        evos = reading.evolving([Qobj(matrix, dims=dims) for matrix in _lindblad_form(L)])
    size, tol = dims[0].size, option_checks.aim(option_checks.settings(options))
    most = min(size, options.get("max_rank", size)) ** 2 - 1
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= most:
        raise ValueError(f"k must be a whole number from 1 to {most}, not {k!r}.")
    search = ModeSearch(k, tol, dims)
    if evos:
        search.solve(Stationary(evos[0], reading.read(evos)[0], options))
    else:
        handover.allow(NeedsQutip("The Liouvillian is not of Lindblad form."), 0, options)
        if (largest := np.bincount(modes.parts(L)).max()) > _LARGEST_PART:
            raise ValueError(
                f"A Liouvillian that is not of Lindblad form has a part of size {largest}."
            )
        search.diagonalise(L, np.eye(size).ravel(), lambda y: y.reshape(size, size).T)
    values, errors, found = map(list, zip(*search.found, strict=True))
    values, errors = np.array(values), np.array(errors)
    # A rate that is zero as far as rounding can tell belongs to another steady state or a cycle.
    undamped = (np.maximum(errors, -values.real) <= search.rounding) & (
        search.rounding < _ZERO * search.fastest
    )
    errors = np.where(undamped, search.rounding, errors.clip(np.spacing(np.abs(values))))
    values.real[undamped] = 0
    excess = np.where(undamped, 0, errors + tol * values.real)
    if not (converged := excess.max() <= 0 and len(values) == k):
        warn(
            f"slow_modes has not converged to tol = {tol:g} ({search.obstacle}). The eigenvalue "
            f"{values[excess.argmax()]:.4g} has an estimated error of {errors[excess.argmax()]:.2g}, "
            "and a slower one may have been missed."
        )
    shares = [top_level_weight(_shares(mode), mode.dims[0]) for mode in found]
    tops = {site: max(own[site] for own in shares) for site in shares[0]}
    stats = {
        "converged": converged,
        "top_level_weight": tops,
        "run time": time.perf_counter() - began,
    }
    return SlowModes(values, errors, found, search.stats | stats)


def _shares(mode: Qobj) -> Real:
    """Return the share of each basis state in the singular vectors of a mode."""
    if isinstance(mode, State):
        left, weights, right = mode.data.parts
    else:
        left, weights, right = np.linalg.svd(mode.full())
        right = right.T
    return (np.abs(left) ** 2 + np.abs(right) ** 2) @ np.abs(weights) / (2 * np.abs(weights).sum())


def _lindblad_form(L: csr_array) -> list[csr_array]:
    """Return H and the jump operators, or nothing if there are none, as for a Redfield tensor.

    Reshuffled, L is Σ|Γ⟩⟨Γ| + |K⟩⟨1| + |1⟩⟨K| in terms of flattened operators. If each Γ is shifted
    so that Γ₀₀ = 0, the first column gives K, and the Cholesky factor of the rest gives the Γ.
    """
    size, entries, noise = round(L.shape[0] ** 0.5), L.tocoo(), 1e-14 * abs(L).max()
    (j, i), (n, m) = np.swapaxes(np.divmod(np.array(entries.coords, int), size), 0, 1)
    rest = csc_array((entries.data, (i * size + m, j * size + n)), L.shape)
    unit, jumps = eye_array(size).reshape(-1, 1).tocsc(), []
    K = rest[:, [0]] - rest[0, 0].real / 2 * unit
    rest -= K @ unit.T + unit @ dagger(K)
    while (weights := rest.diagonal().real).max() > noise:
        column = rest[:, [weights.argmax()]]
        jumps.append(column * (abs(column) > noise) / weights.max() ** 0.5)
        rest = csc_array(rest - jumps[-1] @ dagger(jumps[-1]))
    K, *jumps = (csr_array(column.reshape(size, size)) for column in (K, *jumps))
    return [0.5j * (K - dagger(K)), *jumps] * bool(abs(rest).max() <= (4 + len(jumps)) * noise)


class ModeSearch:
    """Finds `count` modes, each to `tol` of its rate, as operators with these `dims`.

    Attributes
    ----------
    found : list of Mode
        In the end each has a `Qobj` as its y.
    rounding, fastest : float
        The least rate that can be told from zero, and the largest decay rate.
    """

    def __init__(self, count: int, tol: float, dims: Any) -> None:
        self.count, self.tol, self.dims, self.found = count, tol, dims, list[Mode]()
        self.stats = {"way": "whole", "rank": dims[0].size, "rounds": 0}
        self.obstacle = "rounding errors are that large, with the eigenvalue's condition number"

    def diagonalise(self, L: csr_array, trace: Real, matrix: Any) -> None:
        """Take them from all eigenvalues of L. `matrix` turns a vector into its matrix."""
        self.rounding, self.fastest = (
            EPSILON * np.linalg.norm(L.data) * self.stats["rank"],
            -L.diagonal().real.min(),
        )
        found = modes.diagonalised(L, trace, self.count)
        self.found = [
            m._replace(y=Qobj(matrix(m.y / np.linalg.norm(m.y)), dims=self.dims)) for m in found
        ]

    def solve(self, problem: Stationary) -> None:
        """Diagonalise, or iterate in the whole space or in growing bases."""
        equation, size = problem.equation, problem.equation.size
        structure, self.fastest = (
            problem.problem("symmetries" in problem.options),
            -2 * equation.drift[0, 0].diagonal().real.min(),
        )
        problem.plan_whole(size**2)
        if problem.effort > entries.CHEAP and self._in_bases(problem, structure):
            return
        whole, self.stats["way"], self.stats["rank"] = (
            problem.whole(np.ones((size, size), bool)),
            "whole",
            size,
        )
        if self.count >= size or (np.bincount(modes.parts(whole.L)) ** 3.0).sum() < _DENSE:
            self.diagonalise(whole.L, whole.trace, whole.packing.unpack)
            return
        solver, self.stats["rounds"] = (
            Davidson(whole, [c[0] for c in equation.jumps], self.count, self.tol),
            self.stats["rounds"] + 1,
        )
        solver.probe()
        condition = max(map(solver.condition, solver.settle(0.0)[: self.count]))
        solver.tol /= condition
        self._conclude(
            whole, solver, [m._replace(error=m.error * condition) for m in solver.settle(0.0)]
        )

    def _in_bases(self, problem: Stationary, structure: Any) -> bool:
        """Grow a basis until the modes settle. Return False if the whole space would be cheaper."""
        equation, size = problem.equation, problem.equation.size
        problem.settings = replace(problem.settings, tol=_ROUGH_TOL, default_accuracy=False)
        search, cap = problem.search(structure), min(problem.settings.cap or size, size)
        with suppress(NotUniqueError):
            search.damping = 1.0  # Trajectories come later, when the rates are known.
            while not (search.finished or search.mixing) and search.rounds < _ROUNDS:
                search.advance()
        count = search.state.rank + 2 * (FEWEST + self.count)
        bases = Bases(equation, structure.dims, search.state, count, cap)
        generator, everywhere, z = (
            bases.growth.now.generator,
            np.ones(1, bool),
            bases.rho.heaviest(4).root()[0, 0],
        )
        # Slow modes live on the excitations of the steady state, or on states that seldom jump.
        guide = starts(generator, everywhere, np.arange(min(size, count)) / size).normalised()
        guide = guide.joined(mixture(np.hstack([dagger(jump[0]) @ z for jump in equation.jumps])))
        found, old, condition, explored = list[Mode](), None, 0.0, False
        most, self.obstacle = (
            option_checks.asked(problem.options).get("nsteps", _ROUNDS),
            "nsteps is reached",
        )
        bar = Bar(problem.options, most)
        for self.stats["rounds"] in range(1, most + 1):
            space = bases.next(guide, 0.1)
            bar.update(rank := space.state.rank)
            if problem.effort <= min(entries.AFFORDABLE, 1.5 * rank):
                return False
            jumps = [columns[0, 0] for columns, _ in space.couplings]
            solver = Davidson(space, jumps, self.count, self.tol / max(condition, 1))
            for y in [bases.vector(space, guide), *(space.carried(old, mode.y) for mode in found)]:
                solver.model.add(y)
            if not old or rank == size:
                solver.probe()
            before, found, magnitudes = found, [], []
            for mode in solver.settle(
                min((m.error for m in before), default=np.inf) / 10
                if before
                else _PATIENCE * 1e-3 * space.rate
            ):
                magnitudes.append((y := space.magnitude(mode.y)) / (space.trace @ y))
                change = min((abs(mode.value - m.value) for m in before), default=space.rate)
                error = mode.error + (space.leak(magnitudes[-1]) + change) * (rank < size)
                found.append(mode._replace(error=error * max(condition, 1)))
            guide, old = space.spectrum(np.mean(magnitudes, axis=0))[0], space
            last = -np.repeat([m.value for m in found], [1 + (m.value.imag > 0) for m in found])[
                : self.count
            ][-1].real
            if all(
                m.error <= solver.rounding + max(-self.tol * m.value.real, -m.value.real - last)
                for m in found
            ):
                if not condition:  # The left eigenvector goes on growing outside the basis.
                    condition = max(map(solver.condition, found[: self.count])) ** (
                        1 + (rank < size)
                    )
                    found = [mode._replace(error=mode.error * condition) for mode in found]
                    if any(m.error > solver.rounding - self.tol * m.value.real for m in found[:1]):
                        continue
                if explored or rank == size:
                    break
                explored, patience = True, _PATIENCE / max(last, space.rate * _PATIENCE / _LONGEST)
                if not (
                    others := Trajectories(generator, patience).lingering(
                        bases.rho, everywhere, 0.0
                    )
                ):
                    break
                guide, bases.count = guide.joined(others), bases.count + others.rank
            elif bases.at_cap > 3:
                self.obstacle = (
                    "max_rank is reached" if cap < size else "rounding errors are that large"
                )
                break
        bar.close()
        self.stats |= {"way": "frozen", "rank": rank}
        self._conclude(space, solver, found)
        return True

    def _conclude(self, space: Frozen, solver: Davidson, found: list[Mode]) -> None:
        """Add the conjugates, and make the operators. A pair that errors may have split is made real."""
        both, self.rounding = [], solver.rounding
        for value, error, y in found:
            if value.imag > min(error, self.rounding - self.tol * value.real):
                both += [Mode(value, error, y), Mode(value.conjugate(), error, y.conj())]
            else:
                both += [
                    Mode(value.real + 0j, error, half)
                    for half in (y.real, y.imag)[: 1 + bool(value.imag)]
                ]
        for i in modes.slowest_first(np.array([mode.value for mode in both]))[: self.count]:
            (X,) = space.matrices(both[i].y / np.linalg.norm(both[i].y)).values()
            if isinstance(space, Subspace):
                (u, values, v), z = np.linalg.svd(X), space.state.z[0, 0]
                X = State.of(
                    algebra.settled(LowRank.product(z @ u, values, z @ dagger(v), EXACT)), self.dims
                )
            self.found.append(
                both[i]._replace(y=X if isinstance(X, Qobj) else Qobj(X, dims=self.dims))
            )
