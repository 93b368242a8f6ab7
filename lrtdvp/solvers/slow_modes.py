"""`slow_modes`: the Liouvillian's gap, and the eigenvalues next to it.

They are found by diagonalising, in the whole space, or in growing bases.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from time import perf_counter
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from scipy.sparse import csr_array, eye_array

from ..backend import Complex, Real, dagger
from ..frozen import (
    AFFORDABLE,
    CHEAP,
    FEWEST,
    Bases,
    Davidson,
    NotUniqueError,
    Search,
    Trajectories,
    diagonalised,
    mixture,
    starts,
)
from ..problem import Factors, NeedsQutip, components, evolving, read_equation, sparse
from ..results import LowRank, State, compressed, settled, warn
from .estimates import top_level_weight
from .handover import allow, liouvillian
from .options import asked, settings_of
from .stationary import Stationary

#: Diagonalising a part of a Liouvillian that has this size takes minutes.
_LARGEST_PART = 4096
#: Where rounding hides more than this share of the fastest decay, a zero is not trusted.
_ZERO = 1e-9
#: Parts of a mode that are this much lighter are left over from the search.
_NOISE = 1e-11
#: The most rounds, unless `nsteps` says otherwise.
_ROUNDS = 40
#: L is diagonalised if the cubes of its parts' sizes add up to less, which takes some seconds.
_DENSE = 6e8
#: The accuracy of the steady state, which only has to show where the system dwells, and of the
#: first modes in typical rates.
_ROUGH = 0.01
#: A trajectory has to arrive within so many lifetimes of the modes, or typical decay times.
_PATIENCE, _LONGEST = 8, 1500
#: At the largest rank there are so many more bases, in which states can still be exchanged.
_LAST_ROUNDS = 3


@dataclass(eq=False)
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
    stats: dict


def slow_modes(H: Any, c_ops: Any = None, k: int = 1, options: Mapping | None = None) -> SlowModes:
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
    began = perf_counter()
    evos = evolving(H, c_ops)
    refused = "eps_max", "stepper", "equations", "expect_tol", "checkpoint_file", "rank"
    settings = settings_of(options, "slow_modes", *refused)
    settings.default_accuracy = False  # A rough steady state is enough here.
    tol = settings.aim
    H = evos[0]
    dims = H._dims[0].oper if H.issuper else H._dims
    size = dims[0].size
    if any(evo.issuper for evo in evos):
        L = sparse(liouvillian(evos), "H")
        trace = np.eye(size).ravel()
        if abs(trace @ L).max() > _ZERO * abs(L).max():
            raise ValueError(
                "The Liouvillian does not conserve the trace, and has no steady state."
            )
        evos = [QobjEvo(Qobj(matrix, dims)) for matrix in _lindblad_form(L, size)]
    most = min(size, settings.cap) ** 2 - 1
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= most:
        raise ValueError(f"k must be a whole number from 1 to {most}, not {k!r}.")
    stats: dict = {"way": "whole", "rank": size, "rounds": 0}
    if evos:
        problem = Stationary(equation := read_equation(evos), settings)
        found, rounding, obstacle = _in_bases(problem, k, stats) or _whole(problem, k)
        fastest = -2 * equation.K.diagonal().real.min()
    else:
        allow(NeedsQutip("The Liouvillian is not of Lindblad form."), H, settings.options)
        if np.bincount(components(L)).max() > _LARGEST_PART:
            raise ValueError(
                "The Liouvillian is not of Lindblad form, and too large to diagonalise."
            )
        found, rounding = diagonalised(L, trace, k)
        for mode in found:
            mode.y = Qobj(mode.y.reshape(size, size).T, dims)
        obstacle = ""
        fastest = -L.diagonal().real.min()
    values = np.array([mode.value for mode in found])
    errors = np.spacing(abs(values)).clip([mode.error for mode in found])
    # A rate that is zero as far as rounding can tell belongs to another steady state or a cycle.
    undamped = np.maximum(errors, -values.real) <= rounding * (rounding < _ZERO * fastest)
    values.real[undamped] = 0
    errors[undamped] = rounding
    allowed = -tol * values.real
    excess = (errors - allowed - np.minimum(rounding, allowed / 2)) * ~undamped
    stats["converged"] = all(excess <= 0) and len(values) == k
    if not stats["converged"]:
        cause = obstacle or "rounding errors are that large, with the condition number"
        worst = excess.argmax()
        warn(
            f"slow_modes has not converged to tol = {tol:g} ({cause}). The eigenvalue "
            f"{values[worst]:.4g} may be off by {errors[worst]:.2g}, and a slower one be missed."
        )
    modes = [mode.y.unit(norm="fro") for mode in found]
    shares = [((X * X.dag()).diag() + (X.dag() * X).diag()).real / 2 for X in modes]
    stats["top_level_weight"] = top_level_weight(np.max(shares, 0), dims.as_list()[0])
    return SlowModes(values, errors, modes, stats | {"run time": perf_counter() - began})


def _lindblad_form(L: csr_array, size: int) -> list:
    """Return H and the jump operators, or nothing if there are none, as for a Redfield tensor.

    Reshuffled, L is Σ|Γ⟩⟨Γ| + |K⟩⟨1| + |1⟩⟨K| in terms of flattened operators. If each Γ is shifted
    so that Γ₀₀ = 0, the first column gives K, and the Cholesky factor of the rest gives the Γ.
    `size` is the dimension of the states.
    """
    noise = 1e-14 * abs(L).max()
    rest = L.reshape(4 * [size]).transpose([1, 3, 0, 2]).reshape(L.shape).tocsc()
    unit = eye_array(size).reshape(-1, 1)
    K = rest[:, [0]] - rest[0, 0].real / 2 * unit
    rest -= K @ unit.T + unit @ dagger(K)
    jumps = []
    while (weights := rest.diagonal().real).max() > noise:
        column = rest[:, [weights.argmax()]]
        jumps.append(jump := column * (abs(column) > noise) / weights.max() ** 0.5)
        rest -= jump @ dagger(jump)
    K, *jumps = (column.reshape(size, size) for column in (K, *jumps))
    return [0.5j * (K - dagger(K)), *jumps] if abs(rest).max() <= (4 + len(jumps)) * noise else []


def _whole(problem: Stationary, count: int) -> tuple:
    """Find `count` modes in the whole space, and return what `_in_bases` does.

    There is no obstacle here, since only rounding can keep a mode from its accuracy.
    """
    equation = problem.equation
    whole = problem.entries(True)
    if count >= equation.size or sum(np.bincount(components(whole.L)) ** 3.0) < _DENSE:
        found, rounding = diagonalised(whole.L, whole.trace, count)
    else:
        solver = Davidson(whole, equation.constant_jumps, count, problem.settings.tol)
        solver.probe()
        for _ in range(2):  # A poor condition shows in full only near the eigenvalue.
            solver.measure_condition(solver.settle(), 1)
        found = solver.both_signs(solver.settle())
        rounding = solver.rounding
    for mode in found:
        mode.y = Qobj(whole.matrix(mode.y), equation.dims)
    return found, rounding, ""


def _rough_steady(search: Search) -> Factors:
    """Return the state of a search that has gone on just until it shows where the system dwells."""
    search.tol = _ROUGH
    search.damping = 1  # Trajectories come later, when the rates are known.
    with suppress(NotUniqueError):
        while not (search.finished or search.mixing) and search.rounds < _ROUNDS:
            search.advance()
    return search.state


def _in_bases(problem: Stationary, count: int, stats: dict) -> tuple | None:
    """Grow a basis until `count` modes are each within the problem's tolerance of their rate.

    The rounds are counted in `stats`, and the way and the rank are entered there at the end.

    Returns
    -------
    modes : list of Mode
        Slowest first, each with a Qobj as y.
    rounding : float
        The least rate that can be told from zero.
    obstacle : str
        What may have kept a mode from its accuracy, other than rounding.

    None in place of these means that the whole space is cheaper.
    """
    equation = problem.equation
    size = equation.size
    structure = problem.structure(False)  # Declared symmetries are checked.
    problem.plan_whole(size**2)
    if problem.effort <= CHEAP:
        return None
    rho = _rough_steady(problem.search(structure))
    kept = rho.rank + 2 * (FEWEST + count)
    bases = Bases(equation, rho, kept, problem.cap)
    generator = bases.growth.generator
    # Slow modes live on states that seldom jump, or on the excitations of the steady state.
    quiet = starts(generator, True, np.arange(min(size, kept)) / size).normalised()
    m = bases.rho.heaviest(FEWEST // 2).root()[0, 0]
    guide = quiet.joined(mixture(np.hstack([dagger(c) @ m for c in equation.constant_jumps])))
    found: list = []
    condition = 0.0
    explored = False
    old: Any = None  # The last basis.
    with problem.progress.bar(most := asked(problem.settings.options).get("nsteps", _ROUNDS)):
        while stats["rounds"] < most and bases.at_cap <= _LAST_ROUNDS:
            space = bases.next(guide, 0.1)
            problem.progress.update(rank := space.state.rank)
            stats["rounds"] += 1
            if problem.effort <= min(AFFORDABLE, 1.5 * rank):
                return None
            truncated = rank < size
            jumps = [own[0, 0] for own, _ in space.couplings]
            solver = Davidson(space, jumps, count, problem.settings.tol)
            solver.condition = condition or 1
            solver.add(space.projected(guide))
            for mode in found:
                solver.add(space.carried(old.state, old.matrices(mode.y)))
            if not (old and truncated):
                solver.probe()
            found, guide = _round(solver, found, truncated)
            old = space
            if not condition and solver.enough(found):
                # The left eigenvector also grows outside a basis, where it is not measured.
                condition = solver.measure_condition(found, 1 + truncated)
                for mode in found:
                    mode.error *= condition
            if solver.enough(found):
                if explored or not truncated:
                    break
                lifetime = 1 / max(-found[-1].value.real, space.rate * _PATIENCE / _LONGEST)
                paths = Trajectories(generator, _PATIENCE * lifetime)
                if not (others := paths.lingering(bases.rho, True, 0)):
                    break
                explored = True
                guide = guide.joined(others)
                bases.count += others.rank
    stats |= {"way": "frozen", "rank": rank}
    obstacle = ""
    if stats["rounds"] == most or (bases.at_cap and problem.cap < size):
        obstacle = f"{'max_rank' if bases.at_cap else 'nsteps'} is reached"
    stuck = bases.at_cap and not solver.enough(found)  # A change then says little.
    z = space.state.columns()
    modes = solver.both_signs(found)
    for mode in modes:
        mode.error *= 2 if stuck else 1
        data = settled(LowRank(Factors.plain(z @ space.matrix(mode.y)), z))
        mode.y = State.of(data if data.hermitian else compressed(data, _NOISE), equation.dims)
    return modes, solver.rounding, obstacle


def _round(solver: Davidson, before: list, truncated: bool) -> tuple:
    """Return the modes in one basis, and the states that they use.

    The error of each also counts its leak, and how far it has moved since the basis `before`.
    """
    space = solver.space
    found = solver.settle(
        min([_ROUGH * space.rate, *(mode.error / 10 for mode in before)]) * truncated
    )
    uses = 0
    for mode in found:
        uses += (used := space.normalised(space.magnitude(mode.y)))
        moved = min((abs(mode.value - old.value) for old in before), default=space.rate)
        mode.error += (space.leak(used) + moved) * solver.condition * truncated
    return found, space.spectrum(uses / len(found))
