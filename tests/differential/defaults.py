"""Families for the default accuracy: small values, at sizes that are truncated."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import qutip

import lrtdvp

from . import exact, systems
from .evolutions import check, duration
from .problem import Problem
from .signals import decades, pick

SMOOTH = ["tone", "weak tone", "ramp", "chirp"]


def enlarged(rng, system, spectators=(systems.Rotor,)):
    """Beside a spectator, where the rank is that of the system; or in copies, where it is high."""
    copies = int(np.log(decades(rng, 2.3, 3.05)) / np.log(system.size))
    if copies > 1 and rng.random() < 0.5:
        return Problem(rng, system, 2 * (rng.random() < 0.3), [systems.Rotor], copies, w=0.3)
    return Problem(rng, system, decades(rng, 2.2, 3), spectators, w=0.3)


def draw_options(rng):
    """None, or the one that keeps a run from finding the whole matrix cheaper."""
    return pick(rng, [{}, {}, {"equations": "factor"}])


def gate(rng, radians=(0.3, 1.3)):
    """A problem and its duration, in which a jump has a chance from 1e-7 to 3e-2."""
    choices = [systems.qubit, systems.generic, systems.kerr, systems.ring, systems.transmon]
    kind = pick(rng, choices)
    system = kind(rng, decades(rng, 0, 0.7)) if kind is systems.transmon else kind(rng)
    span, noise = decades(rng, *radians) / np.linalg.norm(system.H, 2), decades(rng, -7, -1.5)
    span = min(span, 30)
    rate = sum(np.linalg.norm(c, 2) ** 2 for c in system.jumps)
    system.jumps = [c * (noise / rate / span) ** 0.5 for c in system.jumps]
    if rng.random() < 0.4:
        system.jumps.append(system.probe.T * (decades(rng, -4, -1) * noise / span) ** 0.5)
    system.text += f", with a noise of {noise:.3g} over the run"
    problem = enlarged(rng, system)
    if rng.random() < 0.6:
        problem.draw_drives(span / problem.unit, SMOOTH, ["function"])
    return problem, span / problem.unit


def nearly_pure(rng, verdict):
    """Gates, whose whole noise may lie far below 1e-3."""
    problem, end = gate(rng)
    check(problem, verdict, end, draw_options(rng))


def floor(rng, verdict):
    """A bright start decays for many lifetimes, to what a faint heating or drive keeps up."""
    system = pick(rng, [systems.qubit, systems.kerr, systems.ring, systems.filtered])(rng)
    lowering = [c / abs(c[c != 0]).min() for c in system.jumps if not np.tril(c).any()]
    heat = decades(rng, -8, -3)
    system.H = np.diag(system.H.diagonal()) + decades(rng, -4, -1) * system.H
    system.H /= max(1, np.linalg.norm(system.H, 2) / 5)
    system.jumps = [*lowering, heat**0.5 * lowering[0].T]
    system.text += f", nearly undriven, with a heating of {heat:.3g}"
    problem = enlarged(rng, system, [systems.Cavity])
    end = rng.uniform(8, 25)
    starts = ["level", "random"] if problem.copies < 4 else ["empty", "nearly pure"]
    check(problem, verdict, end / problem.unit, draw_options(rng), starts)


def rare(rng, verdict):
    """A level that only a rare jump, or a small part of the initial state, leads to."""
    system = pick(rng, [systems.branch, systems.filtered, systems.shelved, systems.shelved])(rng)
    problem = enlarged(rng, system)
    end = min(duration(problem, decades(rng, 0.3, 1.5)), 10 / problem.unit)
    check(problem, verdict, end, draw_options(rng), ["empty", "nearly pure", "rare top"])


def chain(rng, verdict):
    """Up to some hundred calls, each from the last one's state. The bounds must add up."""
    problem, end = gate(rng, (0.5, 1.5))
    verdict.text, (H, c_ops), options = problem.text, problem.operators(), draw_options(rng)
    times = np.linspace(0, end, 1 + int(decades(rng, 0.7, 2.3)))
    start, ops = problem.draw_start(["empty", "level", "random"]), problem.draw_observables()
    e_ops = {name: problem.lift(op) for name, op in ops.items()} if rng.random() < 0.4 else {}
    problem.text.append(f"{len(times) - 1} calls to {end:.4g}, {options=}, e_ops {list(e_ops)}")
    state, bound = problem.state(start, problem.spectator.ket(0)), 0.0
    options = options | {"store_final_state": True}
    with verdict.listening():
        for span in pairwise(times):
            result = lrtdvp.mesolve(H, state, span, c_ops, e_ops=e_ops, options=options)
            state, bound = result.final_state, bound + result.error_bound[-1]
    verdict.way, ket = result.stats["way"], problem.spectator.ket(end)
    rho, slack = (
        exact.evolve(problem.system, start @ start.conj().T, [0, end])[-1],
        problem.slack(end),
    )
    verdict.within("bound", problem.distance(state, rho, ket), bound + slack)
    carried = getattr(state, "stats", {}).get("error_bound", np.nan)
    verdict.within("carried bound", abs(carried - bound), 1e-6 * bound)
    verdict.default_state(problem, state, rho, ket, slack)
    for name, got in result.e_data.items():
        verdict.default_values(name, ops[name], [rho], np.array(got[-1:]), slack)


def gate_channel(rng, verdict):
    """The infidelity of a gate's channel, against the same gate without noise."""
    problem, end = gate(rng)
    system, verdict.text, options = problem.system, problem.text, draw_options(rng)
    if problem.copies > 1:
        return check(problem, verdict, end, options)
    inputs, closed = np.eye(system.size, 2), replace(system, jumps=[], driven_jumps=[])
    units = [np.outer(left, right) for left in inputs.T for right in inputs.T]
    noisy, ideal = ([exact.evolve(s, x, [0, end])[-1] for x in units] for s in (system, closed))
    expected = 1 - np.vdot(ideal, noisy).real / 4
    first = np.linalg.eigh(ideal[0])[1][:, -1]
    outputs, (H, c_ops) = np.column_stack([first, ideal[2] @ first]), problem.operators()
    dims = [problem.dims, [1] * len(problem.dims)]
    code, finals = (
        [qutip.Qobj(ket, dims=dims) for ket in problem.factor(m, problem.spectator.ket(t)).T]
        for m, t in ((inputs, 0), (outputs, end))
    )
    problem.text.append(f"channel to {end:.4g}, {options=}")
    with verdict.listening():
        E = lrtdvp.channel(H, code, end, c_ops, outputs=finals, options=options)
    verdict.way = E.stats["way"]
    verdict.default_number("infidelity", 1 - E.tr().real / 4, expected, problem.slack(end))
