"""Families for steady states, slow modes, correlations and spectra."""

from functools import cache, partial

import numpy as np
import qutip

import lrtdvp

from . import exact, systems
from .evolutions import draw_options, duration, qutip_states
from .problem import Problem
from .signals import decades, pick
from .verdict import (
    BY_DEFAULT,
    DEFAULT_TOL,
    OF_A_VALUE,
    RESOLVED,
    WRONG,
    by_default,
    expect,
    is_positive,
)

#: Of its operators' norms: a smaller correlation may be lost in rounding.
ROUNDING = 1e-14
#: Of its largest value: down to this, each point of a spectrum must be right by itself.
WINGS = 1e-9
CORRELATIONS = [f"correlation_{ops}op_{times}t" for ops in (2, 3) for times in (1, 2)]
CORRELATIONS += ["coherence_function_g1", "coherence_function_g2"]


def relaxing(rng, verdict, choices, largest):
    """A problem with one steady state, and options for it."""
    size = pick(rng, [0, decades(rng, 1.7, np.log10(largest))])
    problem = Problem(rng, pick(rng, choices)(rng), size, [systems.Cavity])
    options, verdict.text = draw_options(rng), problem.text
    problem.text.append(f"{options=}")
    return problem, options


def steady(rng, verdict):
    problem, options = relaxing(rng, verdict, systems.SYSTEMS, 900)
    system, ops, (H, c_ops) = problem.system, problem.draw_observables(), problem.operators()
    guess = None
    if rng.random() < 0.2:
        guess = problem.state(problem.draw_start(), problem.spectator.ket(0))
    rho, keywords = exact.steady(system), {}
    if rng.random() < 0.4:
        keywords["e_ops"] = {name: problem.lift(op) for name, op in ops.items()}
        if "tol" not in options and rng.random() < 0.5:
            options["expect_tol"] = 1e-2
        problem.text.append(f"e_ops {list(ops)}, {options=}")
    with verdict.listening():
        state = lrtdvp.steadystate(H, c_ops, guess, options=options, **keywords)
    verdict.way = state.stats["way"]
    error = problem.distance(state, rho, problem.spectator.steady())
    if "expect_tol" not in options:
        verdict.aimed(error, options.get("tol", DEFAULT_TOL))

    @cache
    def peer():
        return [qutip.steadystate(qutip.Qobj(system.H), list(map(qutip.Qobj, system.jumps))).full()]

    for name, op in keywords.get("e_ops", {}).items():
        got, share = np.array([qutip.expect(op, state)]), options.get("expect_tol", WRONG)
        verdict.values(name, ops[name], [rho], got, peer, share=share)
        if by_default(options):
            verdict.default_values(name, ops[name], [rho], got)
    if by_default(options):
        verdict.default_state(problem, state, rho, problem.spectator.steady())
    if not keywords:
        verdict.state_values(problem, [state], ops, [rho], peer)


def modes(rng, verdict):
    if rng.random() < 0.25:
        problem, options = Problem(rng, systems.chain(rng, int(decades(rng, 1, 2)))), {}
        verdict.text, jumps, n = problem.text, problem.system.jumps, problem.size
        right, left = (np.linalg.norm(c) ** 2 for c in (jumps[0], jumps[n - 1]))
        # The populations' rates. Dephasing makes every coherence faster than these.
        values = 2 * (right * left) ** 0.5 * np.cos(np.pi * np.arange(1, n) / n) - right - left
        values, rounding = np.r_[0, values], np.zeros(n)
    else:
        choices = [systems.qubit, systems.generic, systems.kerr, systems.ring, systems.branch]
        problem, options = relaxing(rng, verdict, choices, 300)
        values, rounding = exact.eigenvalues(problem.system)
    rounding = np.repeat(rounding, len(problem.spectator.eigenvalues))
    values = np.add.outer(values, problem.spectator.eigenvalues).ravel()
    k = pick(rng, [1, 1, 2, 3])
    problem.text.append(f"{k=}")
    slowest = np.argsort(-values.real)[1 : k + 1]
    with verdict.listening():
        result = lrtdvp.slow_modes(*problem.operators(), k=k, options=options)
    verdict.way, got = result.stats["way"], result.eigenvalues
    problem.text.append(f"got {got}, exact {values[slowest]}")
    # Each is an eigenvalue, and has the decay rate of its place in the order.
    errors = abs(np.subtract.outer(got, values)).min(axis=1)
    errors = np.maximum(errors, abs(got.real - values[slowest].real))
    verdict.aimed(
        errors, -options.get("tol", DEFAULT_TOL) * values[slowest].real + rounding[slowest]
    )


def correlation(rng, verdict):
    """From the steady state or a given one, with one time or two."""
    problem, options = relaxing(rng, verdict, systems.SYSTEMS, 400)
    system, a = problem.system, problem.system.probe
    name = pick(rng, CORRELATIONS)
    source = pick(rng, ["steady", "steady", "steadystate", "given", "given", "given"])
    end = min(duration(problem, decades(rng, 0.3, 1.7)), 30 / problem.unit)
    times = np.linspace(0, end / 2, 3) if name.endswith("2t") else np.zeros(1)
    delays = np.linspace(0, end / 2, pick(rng, [2, 5, 20]))
    if source == "given" and rng.random() < 0.6:
        problem.draw_drives(end, ["tone", "tone", "weak tone", "step", "ramp", "chirp"])
    H, c_ops = problem.operators()
    if source == "given":
        start = problem.draw_start()
        rho, state0 = start @ start.conj().T, problem.state(start, problem.spectator.ket(0))
    else:
        with verdict.listening():
            state0 = lrtdvp.steadystate(H, c_ops) if source == "steadystate" else None
        rho = exact.steady(system)
    A, B = pick(rng, [(a.T, a), (a.T, a), (a + a.T, a + a.T), (a.T @ a, a)])
    one, keywords = np.eye(system.size), {}
    if name.endswith("g1"):
        ops, (left, middle, right) = [a], (one, a.T, a)
    elif name.endswith("g2"):
        ops, (left, middle, right) = [a], (a.T, a.T @ a, a)
    elif "3op" in name:
        ops = left, middle, right = a.T, pick(rng, [a.T @ a, a + a.T]), pick(rng, [a, a, a.T @ a])
    elif rng.random() < 0.3:
        ops, (left, middle, right), keywords = (A, B), (A, B, one), {"reverse": True}
    else:
        ops, (left, middle, right) = (A, B), (one, A, B)
    problem.text.append(f"{name} {keywords} from {source}, {len(delays)} delays to {end / 2:.4g}")

    def regression(evolve):
        states = evolve(rho, times) if len(times) > 1 else [rho]
        rows = [evolve(right @ s @ left, t + delays) for t, s in zip(times, states, strict=True)]
        return np.array([expect(middle, row) for row in rows])

    expected = regression(partial(exact.evolve, system))
    grids = (times, delays) if name.endswith("2t") else (delays,)
    with verdict.listening():
        call = getattr(lrtdvp, name)
        got = call(H, state0, *grids, c_ops, *map(problem.lift, ops), options=options, **keywords)
    norm = np.prod([np.linalg.norm(op, 2) for op in (left, middle, right)])
    if name.startswith("coherence"):
        (normalised, got), n = got, expect(a.T @ a, exact.evolve(system, rho, delays)).real
        if n.min() > RESOLVED and abs(expected).max() > ROUNDING * norm:
            g = expected / (n[0] * n) ** (0.5 if name.endswith("g1") else 1)
            verdict.aimed(abs(normalised - g), WRONG * abs(g).max())
    largest, errors = abs(expected).max(), abs(got - expected)
    limit = options.get("tol", DEFAULT_TOL) * largest
    if source == "steadystate":  # That state was only asked for to the default `tol`.
        limit = WRONG * largest
    noisy = any(signal.noise for signal in problem.signals())
    if largest > ROUNDING * norm:
        verdict.aimed(errors, limit + norm * (problem.slack(end) if noisy else ROUNDING))
    one_sign = np.array_equal(left, right.T) and is_positive(middle)
    if by_default(options) and source != "steadystate":
        sizes = abs(expected) if one_sign else largest
        verdict.within("default value", errors, np.maximum(BY_DEFAULT * sizes, OF_A_VALUE))
    widths = [signal.width for signal in problem.signals() if signal.hidden]
    if verdict.failures and widths:
        default = regression(partial(qutip_states, system))
        careful = regression(partial(qutip_states, system, max_step=min(widths) / 4))
        verdict.excuse(*(abs(x - expected).max() / largest for x in (default, careful, got)))


def spectrum(rng, verdict):
    problem, options = relaxing(rng, verdict, systems.SYSTEMS, 400)
    a, (H, c_ops) = problem.system.probe, problem.operators()
    A, B = pick(rng, [(a.T, a), (a.T, a), (a + a.T, a + a.T)])
    frequencies = np.linspace(-1, 1, pick(rng, [4, 9])) / duration(problem, decades(rng, 0, 1.5))
    frequencies *= pick(rng.spawn(1)[0], [1, 1, 100])  # Far wings. It leaves the other draws alone.
    expected = exact.spectrum(problem.system, frequencies, A, B)
    with verdict.listening():
        got = lrtdvp.spectrum(
            H, frequencies, c_ops, problem.lift(A), problem.lift(B), options=options
        )
    # Rounding in the coherent part, which is taken off, limits both sides.
    weight = abs(np.trace(A @ B @ exact.steady(problem.system)))
    rounding = (1e-12 * weight + 1e-28) / np.linalg.norm(problem.system.jumps[0], 2) ** 2
    limit = options.get("tol", DEFAULT_TOL) * abs(expected).max()
    if limit > rounding:
        verdict.aimed(abs(got - expected), limit + rounding)
        if by_default(options):
            limits = BY_DEFAULT * np.maximum(expected, WINGS * expected.max()) + rounding
            if any("lost in rounding" in text for text in verdict.alarms):
                limits += ROUNDING / np.linalg.norm(problem.system.jumps[0], 2) ** 2
            verdict.within("default value", abs(got - expected), limits)
