"""`steadystate`: QuTiP's interface to the search for a low-rank steady state."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from qutip import Qobj

from ..files import checkpoint, fingerprints
from ..kernels import threads
from ..objects import operators, states
from ..objects.result import ProgressBar
from ..space import preparation
from ..space.factors import Factors
from ..subspace.basis_growth import Residual
from ..subspace.steady_search import Progress, Search
from . import options as option_checks
from .checks import AccuracyWarning, require_state

_ROUNDS = 100
_ONLY_IN_TIME = ("eps_max", "equations", "stepper")


def steadystate(
    H: Any, c_ops: Any, rho0: Qobj | None = None, options: Mapping[str, Any] | None = None
) -> Qobj:
    """Find the steady state of a Lindblad equation, at the rank that `tol` asks for.

    Parameters
    ----------
    H : Qobj
    c_ops : Qobj or list of Qobj
    rho0 : Qobj, optional
        Where to start, such as the steady state at a neighbouring point of a sweep. Only the
        blocks that it can reach take part, so it also selects a sector of a conserved parity.
    options : dict, optional
        - ``tol``: the trace distance aimed for (1e-3). It is met by an estimate, not a bound.
        - ``rank``, ``max_rank``, ``symmetries``, ``blocks``, ``checkpoint_file``,
          ``progress_bar``: as for `mesolve`.
        - ``nsteps``: the most rounds of the search (100).

    Returns
    -------
    Qobj
        Of unit trace. Its attribute ``stats`` has ``converged``, ``error_estimate``,
        ``residual``, ``rank``, ``relaxation_time``, ``rounds`` and ``run time``.

    Warns
    -----
    AccuracyWarning
        If a cap on the rank or on memory keeps the estimate above ``tol``.

    Raises
    ------
    RuntimeError
        If the steady state is not unique, or the search does not converge. The exception's
        ``partial_result`` is the last state reached.
    """
    options = option_checks.checked(options)
    for name in _ONLY_IN_TIME:
        if name in options:
            raise ValueError(
                f"options[{name!r}] belongs to a time evolution, and steadystate does none."
            )
    H, *jumps = operators.read(H, c_ops)
    return solve(operators.Operators(H, jumps), options, rho0)


def solve(given: operators.Operators, options: Mapping[str, Any], rho0: Qobj | None = None) -> Qobj:
    """`steadystate` for checked operators and options. Those about time steps are ignored."""
    began, H = time.perf_counter(), given.H
    tol = float(options.get("tol", option_checks.DEFAULT_TOL))
    settings = replace(option_checks.settings(options), tol=tol, atol=None, rtol=None)
    if not given.equation.constant:
        raise TypeError("H and c_ops must be constant for a steady state. Use lrtdvp.mesolve.")
    if not any(term.matrix.count_nonzero() for jump in given.equation.jumps for term in jump):
        raise ValueError(
            "c_ops must hold a jump operator that is not zero: a closed system does not relax."
        )
    if rho0 is not None:
        require_state(rho0, H)
    unitaries, times = operators.unitaries(options.get("symmetries", []), given), np.zeros(1)

    with threads.claimed():
        rho = None if rho0 is None else states.initial(rho0)[0]
        generator, first, _ = preparation.prepare(given.equation, rho, settings, unitaries, times)
        groups = (
            np.ones(len(generator.basis.heights), bool)
            if first is None
            else first.layout.widths > 0
        )
        search = Search(
            generator,
            H.dims[0],
            generator.reachable(groups),
            tol,
            settings.cap,
            bool(settings.rank),
        )
        state, progress = first or search.basis_state(), Progress(0.25 * tol)

        def described(state: Factors, progress: Progress) -> Qobj:
            out = states.State.of(state, H._dims)
            out.stats = {
                "converged": bool(progress.done and progress.estimate <= tol),
                "error_estimate": float(progress.estimate),
                "rank": state.layout.rank,
                "relaxation_time": float(progress.relaxation_time),
                "rounds": progress.rounds,
                "run time": time.perf_counter() - began,
            }
            return out

        file = None
        if path := options.get("checkpoint_file"):
            problem = {"the solver": "steadystate"} | fingerprints.of_problem(
                generator, settings, rho0, times
            )
            file = checkpoint.Checkpoint(path, problem)
            if content := file.read(generator.basis):
                state, progress = (
                    states.factors_of(content["so_far"]),
                    Progress(**content["position"]),
                )
        bar = ProgressBar(options, settings.nsteps or _ROUNDS)
        try:
            while not progress.done:
                if file and file.due:
                    file.write(described(state, progress), asdict(progress))
                if progress.rounds >= (settings.nsteps or _ROUNDS):
                    raise RuntimeError(
                        f"steadystate has not converged in {progress.rounds} rounds (nsteps): "
                        f"the estimated error is {progress.estimate:.2g}, and the relaxation time "
                        f"{progress.relaxation_time:.2g} or more. Loosen tol, or use mesolve."
                    )
                trial = replace(progress)  # An interrupted round leaves the last one whole.
                state, progress = search.advance(state, trial), trial
                bar.update(state.layout.rank)
        except BaseException as error:
            error.partial_result = described(state, replace(progress, done=False))  # type: ignore[attr-defined]
            error.add_note("The last state reached is in this exception's `partial_result`.")
            raise
        finally:
            bar.finish()
            if file:
                with checkpoint.best_effort():
                    file.write(described(state, progress), asdict(progress))
        residual = Residual(generator, state).norm()
    out = described(state, progress)
    out.stats["residual"] = float(residual)
    if not out.stats["converged"]:
        cause = "there is no memory for more" if progress.out_of_memory else "the cap on the rank"
        warnings.warn(
            f"The steady state's estimated error is {progress.estimate:.2g}, above tol = {tol:g}, "
            f"at rank {state.layout.rank} ({cause}).",
            AccuracyWarning,
            stacklevel=3,
        )
    return out
