"""Families of time evolutions, and the routes by which a user may run one."""

import copy
import pickle
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np
import qutip

import lrtdvp

from . import exact, systems
from .problem import STARTS, Problem
from .signals import decades, pick
from .verdict import DEFAULT_TOL, WRONG, by_default

STEPPING = ["step", "step", "copy", "pickle"]
ROUTES = ["mesolve"] * 4 + ["run", "checkpoint", "saved", "no e_ops", "two runs"] + STEPPING
RARE_OPTIONS = [{"rank": 2}, {"max_rank": 2}, {"eps_max": 1e-4}, {"blocks": False}]
RARE_OPTIONS += [{"equations": "printed"}]
RARE_OPTIONS += [{"stepper": name} for name in ("explicit", "exponential", "split")]
TIGHTENED = {"atol": 1e-10, "rtol": 1e-8}  # As many scripts for QuTiP have them.
#: With one of these, the user has not asked for a trace distance.
IN_PLACE_OF_TOL = {"expect_tol", "rank", "eps_max"}


def draw_options(rng):
    tol, factor = {"tol": decades(rng, -6, -2)}, {"equations": "factor"}
    return dict(pick(rng, [{}, {}, {}, {}, tol, factor, tol | factor]))


def duration(problem, radians):
    """The time in which the system's fastest motion covers so many radians."""
    system = problem.system
    rates = sum((c.conj().T @ c for c in system.jumps), 0 * system.H)
    return float(radians / (np.linalg.norm(system.H, 2) + np.linalg.norm(rates, 2)))


def pulsed(rng, verdict):
    """The default call on a nearly closed qubit, where all the difficulty is in the drive."""
    system = systems.qubit(rng)
    system.jumps = [c * decades(rng, -2, -0.5) for c in system.jumps] * (rng.random() < 0.8)
    problem = Problem(rng, system)
    end = duration(problem, decades(rng, 1, 2.4))
    problem.draw_drives(end, ["pulse", "burst", "kicks", "kicks", "weak tone", "tone", "ramp"])
    check(problem, verdict, end, {})


def driven(rng, verdict):
    """Every shape and form of coefficient, on a small system."""
    system = pick(rng, systems.SYSTEMS)(rng)
    if rng.random() < 0.3:
        system.jumps = [c * decades(rng, -3, -1) for c in system.jumps]
    problem = Problem(rng, system)
    end = min(duration(problem, decades(rng, 0.5, 2)), 100 / problem.unit)
    problem.draw_drives(end)
    check(problem, verdict, end)


def large(rng, verdict):
    """Both sides of the switches between the whole way and the moving basis."""
    problem = Problem(rng, pick(rng, systems.SYSTEMS)(rng), decades(rng, 1.3, 2.9), w=0.3)
    end = min(duration(problem, decades(rng, 0.3, 1.6)), 20 / problem.unit)
    if rng.random() < 0.6:
        problem.draw_drives(end)
    check(problem, verdict, end)


def constant(rng, verdict):
    """Short and very long times; the long ones in a large space call for a frozen basis."""
    system = pick(rng, [systems.qubit, systems.generic, systems.kerr, systems.ring])(rng)
    size = pick(rng, [0, decades(rng, 1.7, 2.4)])
    if size:  # The state must stop ringing early, or no way is quick.
        scale = np.linalg.norm(system.H, 2) ** 0.5 / np.linalg.norm(system.jumps[0], 2)
        system.jumps = [c * max(1, scale / 2) for c in system.jumps]
    problem = Problem(rng, system, size, [systems.Cavity])
    options = pick(rng, [{}, {}, {"tol": decades(rng, -5, -2)}])
    check(problem, verdict, duration(problem, decades(rng, 1, 3.5 if size else 6)), options)


def symmetric(rng, verdict):
    """Lattices large enough for the solver to look for their symmetries. Some declare them."""
    if rng.random() < 0.5:
        problem = Problem(rng, systems.ring(rng, 6))
    else:
        system = pick(rng, [systems.qubit, systems.generic])(rng)
        problem = Problem(rng, system, copies=int(np.log(220) / np.log(system.size)))
    end = min(duration(problem, decades(rng, 0, 1.2)), 10 / problem.unit)
    if rng.random() < 0.5:
        problem.draw_drives(end, ["tone", "pulse", "step", "ramp"])
    options = None
    if problem.copies > 1 and rng.random() < 0.4:
        shifted = np.arange(problem.size).reshape(problem.system.size, -1).T.ravel()
        shift = qutip.Qobj(np.eye(problem.size)[shifted], dims=[problem.dims] * 2)
        options = draw_options(rng) | {"symmetries": [shift]}
    check(problem, verdict, end, options)


def fast(rng, verdict):
    """Many periods of a laboratory frame, in which a jump is unlikely."""
    w = decades(rng, 0.7, 1.7)
    system = systems.transmon(rng, w) if rng.random() < 0.6 else systems.ring(rng, w=w)
    end, jumps = 2 * np.pi * pick(rng, [6, 12, rng.uniform(4, 30)]) / w, decades(rng, -4, -0.5)
    rate = sum(np.linalg.norm(c, 2) ** 2 for c in system.jumps)
    system.jumps = [c * (jumps / rate / end) ** 0.5 for c in system.jumps]
    system.text += f", damped by {jumps:.3g} over the run"
    size = pick(rng, [0, 0, 100, 300, decades(rng, 2, 3.3)])
    problem = Problem(rng, system, size, [systems.Rotor], w=w)
    if rng.random() < 0.85:
        shapes = ["tone"] * 4 + ["burst", "chirp", "kicks", "weak tone"]
        problem.draw_drives(end / problem.unit, shapes)
    options = None if size else draw_options(rng) | {"stepper": "split"}
    check(problem, verdict, end / problem.unit, options)


def with_arguments(t, A, f):
    return A * f(t)


def switch_arguments(problem, end, when):
    """Lets the first drive depend on `args`. Returns those for before and after `when`."""
    op, signal = problem.system.drives[0]
    f = signal.given[0]
    f = qutip.coefficient(f) if isinstance(f, str) else f
    idle = problem.rng.random() < 0.5
    before = {"A": 0.3, "f": qutip.coefficient(np.ones(2), tlist=[0, end], order=0) if idle else f}

    def value(t):
        return signal.value(t) if t >= when else 0.3 * (1 if idle else signal.value(t))

    switched = replace(signal, value=value, given=[with_arguments], knots=[*signal.knots, when])
    problem.system.drives[0], problem.complex = (op, switched), False
    problem.text.append(f"args change at {when:.4g}" + ", from an idle table" * idle)
    return before, {"A": 1.0, "f": f}


def draw_call(problem, end, options):
    """The arguments of an evolution, and the route by which they reach the solver."""
    rng, system, signals = problem.rng, problem.system, problem.signals()
    if options is None:
        options = dict(pick(rng, RARE_OPTIONS)) if rng.random() < 0.15 else draw_options(rng)
    if not options and rng.spawn(1)[0].random() < 0.05:  # It leaves the other draws as they are.
        options = dict(TIGHTENED)
    call = SimpleNamespace(options=options, route=pick(rng, ROUTES), before={}, after={})
    call.times, call.ops = problem.draw_times(end), problem.draw_observables()
    if call.route == "pickle" and not all(s.picklable for s in signals):
        call.route = "copy"
    call.turn = int(rng.integers(len(call.times) - 1)) * (call.route in [*STEPPING, "two runs"])
    if call.route in [*STEPPING, "run"] and system.drives and len(signals[0].given) == 1:
        call.before, call.after = switch_arguments(problem, end, call.times[call.turn])
    if signals and rng.random() < 0.2:
        options["max_step"] = max(min(s.width for s in signals) / 2.5, end / 2000)
    if call.route == "mesolve" and options.keys() <= {"equations"} and rng.random() < 0.2:
        options["expect_tol"] = 1e-2
    call.H, call.c_ops = problem.operators()
    call.hidden = [s.width for s in signals if s.hidden]
    joined = system.drives and problem.size < 30 and call.route != "pickle" and rng.random() < 0.25
    # QuTiP misreads so fine a grid, and inside a function nothing can mend that.
    if joined and not (problem.unit > 1e6 and "of table" in " ".join(problem.text)):
        call.H = as_function(call.H, call.before, problem.unit)
        call.hidden = [s.width for s in signals]
        problem.text.append("H is one function")
    call.e_ops = {name: problem.lift(op) for name, op in call.ops.items()}
    shown = options | ({"symmetries": "declared"} if "symmetries" in options else {})
    problem.text.append(f"by {call.route}, options {shown}, e_ops {list(call.ops)}")
    return call


def check(problem, verdict, end, options=None, starts=STARTS):
    """Runs the problem, and judges its states and values."""
    system, verdict.text = problem.system, problem.text
    call, start = draw_call(problem, end, options), problem.draw_start(starts)
    call.rho0, rho = problem.state(start, problem.spectator.ket(0)), start @ start.conj().T
    all_times, options, slack = call.times, call.options, problem.slack(end)
    first, inherited = 0, 0.0
    if call.route == "two runs" and call.turn:
        first, call.times = call.turn, all_times[call.turn :]
        with verdict.listening():
            half = lrtdvp.mesolve(
                call.H,
                call.rho0,
                all_times[: first + 1],
                call.c_ops,
                e_ops=call.e_ops,
                options=options | {"store_final_state": True},
            )
        call.rho0, inherited = half.final_state, half.error_bound[-1]
    states = exact.evolve(system, rho, all_times)[first:]
    with verdict.listening():
        result = by_steps(call) if call.route in STEPPING else by_run(call)
    verdict.way, verdict.method = result.stats["way"], result.stats["method"]

    @cache
    def peer(max_step=None):
        return qutip_states(system, rho, all_times, max_step or options.get("max_step", 0))[first:]

    judged = np.unique(np.linspace(0, len(states) - 1, 6 if problem.size > 30 else 99).astype(int))
    kets = [problem.spectator.ket(t) for t in call.times]
    errors = np.array([problem.distance(result.states[i], states[i], kets[i]) for i in judged])
    verdict.within("bound", errors, np.array(result.error_bound)[judged] + inherited + slack)
    if not IN_PLACE_OF_TOL & options.keys():
        verdict.aimed(errors, options.get("tol", DEFAULT_TOL) + inherited + slack)
    untruncated = verdict.way == "whole" and "tol" not in options
    share = options.get("expect_tol", WRONG)
    for name, got in result.e_data.items():
        verdict.values(name, call.ops[name], states, np.array(got), peer, slack, share, untruncated)
    if not result.e_data:
        verdict.state_values(problem, result.states, call.ops, states, peer, slack)
    if by_default(options):
        verdict.default_state(problem, result.states[-1], states[-1], kets[-1], slack)
        for name, got in result.e_data.items():
            verdict.default_values(name, call.ops[name], states, np.array(got), slack)
    if verdict.failures and options.get("max_step", np.inf) > min(call.hidden, default=np.inf) / 2:
        default, careful = peer(), peer(min(call.hidden) / 4)
        verdict.excuse(abs(default - states).max(), abs(careful - states).max(), errors.max())


def as_function(terms, args, unit):
    H = qutip.QobjEvo(terms, args=args, compress=False)
    if unit < 1:  # From sparse entries QuTiP would drop parts below 1e-14, and so change H.
        H = H.to(qutip.data.Dense)
    return (lambda t, A, f: H(t, A=A, f=f)) if args else (lambda t: H(t))


def qutip_states(system, rho0, times, max_step=0):
    """QuTiP's default call on the small system, with only its limit on the steps lifted."""
    H = [qutip.Qobj(system.H)] + [[qutip.Qobj(op), s.value] for op, s in system.drives]
    c_ops = [qutip.Qobj(c) for c in system.jumps]
    c_ops += [[qutip.Qobj(c), s.value] for c, s in system.driven_jumps]
    options = {"nsteps": 10**7, "max_step": max_step}
    result = qutip.mesolve(H, qutip.Qobj(rho0), times, c_ops, options=options)
    return np.array([state.full() for state in result.states])


def by_steps(call):
    """With new `args` from step number `call.turn` on, given to the solver or to its copy."""
    solver = lrtdvp.MESolver(
        qutip.QobjEvo(call.H, args=call.before), evos(call), options=call.options
    )
    solver.start(call.rho0, call.times[0])
    states, bounds = [call.rho0], [0.0]
    for i, t in enumerate(call.times[1:]):
        if i == call.turn and call.route != "step":
            original = solver
            solver = (
                copy.deepcopy(solver)
                if call.route == "copy"
                else pickle.loads(pickle.dumps(solver))
            )
            original.step(t, args=call.before and call.before | {"A": -1.0})
        states.append(solver.step(t, args=call.after if i == call.turn else None))
        bounds.append(solver.stats["error_bound"])
    return SimpleNamespace(states=states, error_bound=bounds, stats=solver.stats, e_data={})


def evos(call):
    return [qutip.QobjEvo(c) if isinstance(c, list) else c for c in call.c_ops]


class Interruption:
    """An entry of `e_ops` that acts as Ctrl-C, once."""

    def __init__(self, when):
        self.when = when

    def __call__(self, t, state):
        if t >= self.when:
            self.when = np.inf
            raise InterruptedError
        return 0.0


def by_run(call):
    route, options = call.route, call.options | {"store_states": True}

    def mesolve(e_ops, **more):
        return lrtdvp.mesolve(
            call.H, call.rho0, call.times, call.c_ops, e_ops=e_ops, options=options | more
        )

    if route == "run":
        solver = lrtdvp.MESolver(
            qutip.QobjEvo(call.H, args=call.before), evos(call), options=options
        )
        return solver.run(call.rho0, call.times, e_ops=call.e_ops, args=call.after)
    with TemporaryDirectory() as folder:
        path = Path(folder) / "run.npz"
        if route == "saved":
            lrtdvp.save(mesolve(call.e_ops), path)
            return pickle.loads(pickle.dumps(lrtdvp.load(path)))
        if route == "checkpoint":
            stop = Interruption(call.times[len(call.times) // 2])
            e_ops = call.e_ops | {"stop": lambda t, state: stop(t, state)}
            with suppress(InterruptedError):
                mesolve(e_ops, checkpoint_file=path)
            result = mesolve(e_ops, checkpoint_file=path)
            del result.e_data["stop"]
            return result
    return mesolve(None if route == "no e_ops" else call.e_ops)


def handed_over(rng, verdict):
    """Calls that have no low-rank form, and go to QuTiP."""
    problem = Problem(rng, pick(rng, [systems.qubit, systems.generic, systems.kerr])(rng))
    system, verdict.text = problem.system, problem.text
    end, start = duration(problem, decades(rng, 0, 2.3)), problem.draw_start()
    times, ops, rho0 = problem.draw_times(end), problem.draw_observables(), start @ start.conj().T
    kind = pick(rng, ["lossy", "lossy", "Liouvillian", "superoperator"])
    if kind == "lossy":
        loss = decades(rng, -1, 1.7)
        rates = pick(rng, [np.ones(system.size), rng.uniform(0.3, 1, system.size)])
        system.H = system.H - 0.5j * loss / end * np.diag(rates)
        kind += f" by exp(-{loss:.3g})"
    problem.text.append(kind)
    H, c_ops = problem.operators()
    if kind == "Liouvillian":
        H, c_ops = qutip.liouvillian(H, c_ops), []
    elif kind == "superoperator":
        c_ops[0] = qutip.lindblad_dissipator(c_ops[0])
    e_ops = {name: problem.lift(op) for name, op in ops.items()}
    with verdict.listening():
        result = lrtdvp.mesolve(
            H, qutip.Qobj(rho0), times, c_ops, e_ops=e_ops, options={"store_states": True}
        )
    verdict.way, states = result.stats["way"], exact.evolve(system, rho0, times)
    if abs(result.states[-1].tr() - 1) < 1e-6:  # QuTiP may divide by the trace.
        states /= np.trace(states, axis1=1, axis2=2)[:, None, None]
    got = np.array([state.full() for state in result.states])
    verdict.aimed(exact.trace_norm(got - states) / 2, DEFAULT_TOL)
    for name, op in ops.items():
        verdict.values(name, op, states, np.array(result.e_data[name]), lambda: got, 1e-8)
