"""`steadystate`: QuTiP's interface to a sparse LU, or to the search for a low-rank steady state."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
from qutip import Qobj

from ..files import checkpoint, fingerprints
from ..kernels import threads
from ..objects import operators, states
from ..objects.private_qutip import dims_of
from ..objects.result import ProgressBar
from ..space import preparation
from ..space.factors import Factors
from ..space.generator import Generator
from ..subspace import steady_whole
from ..subspace.basis_growth import Residual
from ..subspace.steady_search import Progress, Search
from ..subspace.uniqueness import NotUniqueError, Reach
from . import handover
from . import options as option_checks
from .checks import AccuracyWarning, require_state

_ROUNDS = 100
_RIVAL = 2  # A search gives way to an LU that costs this many times what it has spent so far.
_TIED = 10  # Two weights may be equal if they differ by less than this many error estimates,
_ROUNDING = 1e-9  # or by this. It is also the weight that rho0 may have outside its sector.

_METHODS = ("direct", "iterative", "eigen", "svd", "power", "propagator")
#: These tune QuTiP's linear algebra, so they matter only if its solver takes over.
_QUTIP_KEYWORDS = frozenset(
    "solver sparse use_rcm use_wbm use_precond weight power_tol power_maxiter power_eps mtol "  # noqa: SIM905
    "propagator_T propagator_tol propagator_max_iter return_info permc_spec use_umfpack rcond "
    "maxiter restart x0 M callback callback_type inner_m outer_k drop_tol fill_factor "
    "diag_pivot_thresh ILU_MILU max_iter_refine scaling_vectors weighted_matching".split()
)
#: The tolerances of its iterative solvers, and the options that they stand for.
_QUTIP_TOLERANCES = {"atol": "atol", "rtol": "rtol", "tol": "rtol"}


def steadystate(
    H: Any = None,
    c_ops: Any = (),
    rho0: Qobj | None = None,
    options: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Qobj:
    """Find the steady state of a Lindblad equation: whole if that is cheap, or else at low rank.

    Parameters
    ----------
    H : Qobj
        The Hamiltonian. A Liouvillian, or one that is not Hermitian, goes to QuTiP's solver.
    c_ops : Qobj or list of Qobj
    rho0 : Qobj, optional
        Where to start, such as the steady state at a neighbouring point of a sweep. If it lies
        inside one sector of a conserved quantity, it selects that sector's steady state.
    options : dict, optional
        - ``tol``: the trace distance aimed for (1e-3). It is met by an estimate, not a bound.
          Without it, accuracy that is nearly free is taken as well.
        - ``rank``, ``max_rank``, or ``equations="factor"``: use low rank at any size.
        - ``symmetries``, ``blocks``, ``checkpoint_file``, ``progress_bar``: as for `mesolve`.
        - ``nsteps``: the most rounds of the search (100).
    **kwargs
        The arguments of `qutip.steadystate`, such as ``method`` and ``solver``.

    Returns
    -------
    Qobj
        Of unit trace. Its attribute ``stats`` has ``way``, ``converged``, ``error_estimate``,
        ``residual``, ``rank``, ``relaxation_time``, ``rounds`` and ``run time``.

    Warns
    -----
    AccuracyWarning
        If a cap on the rank or on memory keeps the estimate above ``tol``.

    Raises
    ------
    RuntimeError
        If the steady state is not unique, or the search does not converge. After a search, the
        exception's ``partial_result`` is the last state reached.

    Examples
    --------
    >>> a = qutip.destroy(20)
    >>> rho = lrtdvp.steadystate(a + a.dag(), [2 * a])
    >>> round(qutip.expect(a.dag() * a, rho), 6), rho.stats["way"]
    (0.25, 'whole')
    """
    H = kwargs.pop("A", None) if H is None else H  # QuTiP's name for it.
    options = option_checks.checked(options)
    for name in ("eps_max", "stepper", "expect_tol"):
        if name in options:
            raise ValueError(
                f"options[{name!r}] belongs to a time evolution, and steadystate does none."
            )
    if options.get("equations") == "printed":
        raise ValueError("options['equations'] can only be 'factor' for steadystate.")
    tolerances = _read_keywords(kwargs)
    try:
        hamiltonian, *jumps = operators.read(H, c_ops)
        given = operators.Operators(hamiltonian, jumps)
    except operators.NeedsQutip as reason:
        return _by_qutip(reason, H, c_ops, options, kwargs)
    return solve(given, tolerances | options, kwargs.get("rho") if rho0 is None else rho0)


def _read_keywords(kwargs: dict[str, Any]) -> dict[str, float]:
    """Check the arguments of `qutip.steadystate`, and return its tolerances as options."""
    for name in kwargs.keys() - _QUTIP_KEYWORDS - _QUTIP_TOLERANCES.keys() - {"method", "rho"}:
        raise TypeError(
            f"steadystate has no argument {name!r}, and nor has QuTiP's. Options of the low-rank "
            "method go into options={...}."
        )
    if str(method := kwargs.get("method", "direct")).split("-")[0] not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    given = {ours: kwargs[name] for name, ours in _QUTIP_TOLERANCES.items() if kwargs.get(name)}
    return option_checks.checked(given)


def _by_qutip(
    reason: Exception, H: Any, c_ops: Any, options: Mapping[str, Any], kwargs: dict[str, Any]
) -> Qobj:
    began = time.perf_counter()
    c_ops = [c_ops] if isinstance(c_ops, Qobj) else [] if c_ops is None else list(c_ops)
    if not all(isinstance(operator, Qobj) for operator in (H, *c_ops)):
        raise TypeError("H and c_ops must be constant for a steady state. Use lrtdvp.mesolve.")
    handover.allow(reason, size := handover.dimension(H), options)
    dissipators = (c if c.issuper else qutip.lindblad_dissipator(c) for c in c_ops)
    liouvillian = sum(dissipators, H if H.issuper else qutip.liouvillian(H))
    rho, L = qutip.steadystate(liouvillian, **kwargs), operators.sparse(liouvillian, "L")
    entries = rho.full().ravel("F")
    residual, terms = np.abs(L @ entries).sum(), (abs(L) @ np.abs(entries)).sum()
    # Against L's own size too, since each term vanishes for a dark state.
    converged = residual <= option_checks.DEFAULT_TOL * terms + _ROUNDING * abs(L).max()
    rho.stats = {
        "way": "qutip",
        "reason": str(reason),
        "converged": bool(converged),
        "error_estimate": np.nan,
        "residual": float(residual),
        "rank": size,
        "relaxation_time": np.nan,
        "rounds": 0,
        "run time": time.perf_counter() - began,
    }
    if not converged:
        message = f"{reason} QuTiP's solver took over, and its state is not stationary."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return rho


def solve(given: operators.Operators, options: Mapping[str, Any], rho0: Qobj | None = None) -> Qobj:
    """`steadystate` for checked operators and options. Those about time steps are ignored."""
    problem = _Problem(given, options, rho0)
    try:
        rho = problem.solve()
    except NotUniqueError:
        if (rho := problem.inside_hidden_sector()) is None:
            raise
    rho.stats["run time"] = time.perf_counter() - problem.began
    if problem.shortfall:
        warnings.warn(
            f"The steady state's estimated error is {rho.stats['error_estimate']:.2g}, above tol = "
            f"{problem.tol:g}, at rank {rho.stats['rank']} ({problem.shortfall}).",
            AccuracyWarning,
            stacklevel=3,
        )
    return rho


class _Problem:
    """One call: it chooses the way, and keeps the checkpoint."""

    def __init__(
        self, given: operators.Operators, options: Mapping[str, Any], rho0: Qobj | None
    ) -> None:
        self.began, self.equation = time.perf_counter(), given.equation
        self.options, self.rho0, self.dims = options, rho0, dims_of(given.H)
        self.sites: list[int] = given.H.dims[0]
        if not self.equation.constant:
            raise TypeError("H and c_ops must be constant for a steady state. Use lrtdvp.mesolve.")
        if not any(term.matrix.count_nonzero() for jump in self.equation.jumps for term in jump):
            raise ValueError(
                "c_ops must hold a jump operator that is not zero: a closed system does not relax."
            )
        settings = option_checks.settings(options)
        self.tol = settings.tol or option_checks.DEFAULT_TOL
        self.settings = replace(settings, tol=self.tol, atol=None, rtol=None)
        self.unitaries = operators.unitaries(options.get("symmetries", []), given)
        self.start: Any = None
        if rho0 is not None:
            require_state(rho0, given.H)
            self.start = states.initial(rho0)[0]
        self.reach, self.whole = None, None
        if (size := self.equation.size) <= steady_whole.LARGEST:
            self.reach = Reach(self.equation, self._support())
            if not settings.moving_only and (settings.max_rank or size) >= size:
                self.whole = steady_whole.Whole(self.reach)
        #: Why the result misses tol, if it does.
        self.shortfall = ""

    def _support(self) -> np.ndarray:
        if self.start is None:
            return np.arange(self.equation.size)
        if isinstance(self.start, Factors):
            return np.flatnonzero(sum(np.abs(z) @ np.abs(p) for z, p in self.start.chunks()))
        return np.flatnonzero(self.start.diagonal())

    def solve(self) -> Qobj:
        checked = self.unitaries or "checkpoint_file" in self.options  # Both need the blocks.
        if not checked and self.whole and self.whole.costs_less(steady_whole.CHEAP):
            return self._solve_whole(self.whole, 0)
        with threads.claimed():
            rho = self._in_blocks(resume=True)
            if rho.stats["way"] == "frozen" and _tied(rho):
                self._look_between_blocks(states.factors_of(rho))
        return rho

    def _look_between_blocks(self, state: Factors) -> None:
        if self.reach:
            basis, heaviest = state.layout.basis, state.heaviest(1).layout.keys[0]
            if self.reach.twins(basis.group, heaviest[0]).any():
                self.reach.require_one_sector()

    def _solve_whole(self, whole: steady_whole.Whole, rounds: int) -> Qobj:
        solution = whole.solve()
        rho = Qobj(solution.matrix, dims=self.dims, isherm=True, copy=False)
        rho.stats = {
            "way": "whole",
            "converged": solution.error <= self.tol,
            "error_estimate": solution.error,
            "residual": solution.residual,
            "rank": len(whole.reach.states),
            "relaxation_time": solution.relaxation_time,
            "rounds": rounds,
            "run time": time.perf_counter() - self.began,
        }
        self.shortfall = "" if rho.stats["converged"] else "rounding, over a long relaxation time"
        return rho

    def _described(self, state: Factors, progress: Progress) -> Qobj:
        rho = states.State.of(state, self.dims)
        rho.stats = {
            "way": "frozen",
            "converged": bool(progress.done and progress.estimate <= self.tol),
            "error_estimate": float(progress.estimate),
            "rank": state.layout.rank,
            "relaxation_time": float(progress.relaxation_time),
            "rounds": progress.rounds,
            "scouted": progress.scouted and not progress.hurried,
            "run time": time.perf_counter() - self.began,
        }
        return rho

    def _file(self, generator: Generator) -> checkpoint.Checkpoint | None:
        if not (path := self.options.get("checkpoint_file")):
            return None
        prints = fingerprints.of_problem(generator, self.settings, self.rho0, np.zeros(1))
        return checkpoint.Checkpoint(path, {"the solver": "steadystate"} | prints)

    def _in_blocks(self, resume: bool) -> Qobj:
        generator, start, _ = preparation.prepare(
            self.equation, self.start, self.settings, self.unitaries, np.zeros(1)
        )
        search, file = Search(generator, self.sites, start, self.settings), self._file(generator)
        content = file.read(generator.basis) if file and resume else None
        if content is None:
            return self._search(search, *search.begin(start), file)
        position = content["position"]
        state = position.pop("variables", None) or states.factors_of(content["so_far"])
        return self._search(search, state, Progress(**position), file)

    def _search(
        self, search: Search, state: Factors, progress: Progress, file: checkpoint.Checkpoint | None
    ) -> Qobj:
        """Round after round, until the search is done or an LU has become the cheaper way."""
        most = self.settings.nsteps or _ROUNDS
        bar, rho = ProgressBar(dict(self.options), most), None
        try:
            while not (progress.done or (progress.rounds >= most and progress.converged(self.tol))):
                if file and file.due:
                    file.write(self._described(state, progress), asdict(progress))
                if rho := self._shortcut(progress):
                    return rho
                if progress.rounds >= most:
                    raise RuntimeError(
                        f"steadystate has not converged in {progress.rounds} rounds (nsteps): "
                        f"the estimated error is {progress.estimate:.2g}, and the relaxation time "
                        f"{progress.relaxation_time:.2g} or more. Loosen tol, or use mesolve."
                    )
                trial = replace(progress)  # An interrupted round leaves the last one whole.
                state, progress = search.advance(state, trial), trial
                bar.update(state.layout.rank)
            progress.done = True
        except BaseException as error:
            error.partial_result = self._described(state, replace(progress, done=False))  # type: ignore[attr-defined]
            error.add_note("The last state reached is in this exception's `partial_result`.")
            raise
        finally:
            bar.finish()
            if file:
                with checkpoint.best_effort():
                    so_far = self._described(state, progress) if rho is None else rho
                    file.write(so_far, asdict(progress) | ({"variables": state} if rho else {}))
        rho = self._described(state, progress)
        rho.stats["residual"] = float(Residual(search.generator, state).norm())
        cause = "there is no memory for more" if progress.out_of_memory else "the cap on the rank"
        self.shortfall = "" if rho.stats["converged"] else cause
        return rho

    def _shortcut(self, progress: Progress) -> Qobj | None:
        """Dense and direct methods settle the matter, once the search has cost about as much."""
        budget = max(steady_whole.CHEAP, _RIVAL * progress.spent)
        if self.whole and self.whole.costs_less(budget):
            return self._solve_whole(self.whole, progress.rounds)
        if progress.metastable and self.reach and self.reach.cost < budget:
            self.reach.require_one_sector()
        return None

    def inside_hidden_sector(self) -> Qobj | None:
        """The steady state, if rho0 lies in one sector of a quantity that no sparsity shows."""
        if self.rho0 is None or not self.reach or self.reach.cost == np.inf:
            return None
        rows, sectors = self.reach.states, self.reach.sectors
        start = qutip.ket2dm(self.rho0) if self.rho0.isket else self.rho0
        inside = start.full()[np.ix_(rows, rows)]
        weights = np.array([np.vdot(W, inside @ W).real for W in sectors])
        if len(sectors) == 1 or weights.max() < (1 - _ROUNDING) * weights.sum():
            return None
        W = sectors[weights.argmax()]
        H, *jumps = (Qobj(W.conj().T @ (A @ W)) for A in self.reach.operators())
        H, *jumps = operators.read(0.5 * (H + H.dag()), jumps)
        lift = sp.identity(self.equation.size, format="csc")[:, rows] @ W
        options = {**self.options, "symmetries": []}
        options.pop("checkpoint_file", None)
        smaller = _Problem(operators.Operators(H, jumps), options, None)
        found, self.shortfall = smaller.solve(), smaller.shortfall
        rho = states.state(lift @ (parts := states.factors(found))[0], parts[1], self.dims)
        rho.stats = found.stats
        return rho


def _tied(rho: Qobj) -> bool:
    """Whether the largest weight may be degenerate.

    A symmetry hides a second steady state only by mixing it with its images. They then all have
    the same weights.
    """
    weights = np.sort(np.append(states.factors_of(rho).weights, 0))
    return bool(weights[-1] - weights[-2] < _TIED * rho.stats["error_estimate"] + _ROUNDING)
