"""A quick slice of the differential test, and checks that it can fail."""

import numpy as np
import pytest
import qutip
from differential import exact, runner, systems
from differential.problem import Problem

import lrtdvp

#: Two runs of consecutive seeds, and problems that an earlier release got wrong in silence.
SEEDS = [*range(34), *range(41, 54), 100, 118, 192, 233, 248, 260, 326, 462, 492]
SEEDS += [466445698]  # A first step whose error is nearly all of the bound.
SEEDS += [99611418]  # Rounding that no shorter step removes, at the tightest tol.
SEEDS += [146708282, 785257396]  # Weak pulses beside a ramp, too faint to shorten a step.
SEEDS += [718207496, 640467935]  # Calls that QuTiP's default tolerances get wrong.
SEEDS += [812440295, 812440864]  # Long steps, whose errors are as large as their estimates.
SEEDS += [812441148]  # A faint spectral line, at a tol near its weight.
SEEDS += [972313542, 901340398]  # Steady states that are still turning.
SEEDS += [901339664, 731838555]  # Small values, much of which lie in states that are cut.
SEEDS += [731838649]  # A faint pulse that is spread over many looks.
SEEDS += [99750254]  # A kick that finds only rounding in a dark state.
SEEDS += [328972038]  # A run that is interrupted in its leap from the whole way.
SEEDS += [446349426]  # Steps across the kinks of a linear table.
SEEDS += [270245136]  # A weak ramp, on which the errors of all steps add up.
#: Those were drawn from the first so many families.
EARLIER = runner.FAMILIES[:27]
#: From all families: one problem of each of the others.
LATER = [27, 30, 32, 35, 36]
LATER += [245338372]  # A long step to a state that is far purer than its start.
LATER += [129090485]  # Kicks on a pure state, which must not pass for noise in a coefficient.
LATER += [521483926]  # Weak jumps in a function that also holds a strong constant term.
LATER += [521484425]  # The wings of a spectrum, for operators that are adjoint up to rounding.
LATER += [697041692]  # A dim source whose impurity is near the rounding of the largest weight.
LATER += [5534]  # A correlation whose model is right at one shift too early.
LATER += [415895210]  # A step of the eighth order across the faint kinks of a table.
LATER += [415895400]  # A faint burst between the stages of an exponential step.
LATER += [35504068]  # A population that has decayed to 1e-25.
LATER += [748561734]  # The steps of a table that are not noise, in a few steps of the run.
LATER += [748561895]  # Two passes of a correlation that share their first run.
LATER += [282015373]  # Faint kinks inside a function, in a step of the eighth order.
LATER += [97912079]  # A start whose small population has a far smaller coherence.
#: Of the right values, the share that may be warned about.
FALSE_ALARMS = 0.02


@pytest.fixture(scope="module", params=range(2))
def verdicts(request):
    earlier = [runner.judge(seed, families=EARLIER) for seed in SEEDS[request.param :: 2]]
    return earlier + [runner.judge(seed) for seed in LATER[request.param :: 2]]


def test_random_problems_are_right_and_seldom_warned_about(verdicts):
    failed = [runner.description(verdict) for verdict in verdicts if verdict.failures]
    assert not failed, "\n".join(failed)
    alarms, right = runner.false_alarms(verdicts)
    assert right > len(verdicts)
    assert alarms <= FALSE_ALARMS * right


@pytest.mark.slow
def test_a_table_inside_an_operator_valued_function_keeps_a_small_infidelity():
    verdict = runner.judge(623742415)
    assert verdict.way == "whole"
    assert not verdict.failures


EDGES = {
    "a light state at a fixed rank": 4377296,
    "kicks that QuTiP just sees": 4377472,
    "a jump at the end of a call of step": 909882515,
    "a split step after the trace has drifted": 909883241,
}


@pytest.mark.parametrize("name", EDGES)
def test_a_problem_at_the_edge_of_what_the_steps_resolve(name):
    verdict = runner.judge(EDGES[name])
    assert not verdict.failures
    assert not verdict.alarms
    assert not verdict.excused


def test_the_slice_has_every_family():
    drawn = {EARLIER[seed % len(EARLIER)] for seed in SEEDS}
    drawn |= {runner.FAMILIES[seed % len(runner.FAMILIES)] for seed in LATER}
    assert drawn == set(runner.FAMILIES)


@pytest.mark.parametrize("spectator", [systems.Rotor, systems.Cavity])
def test_the_exact_states_are_those_of_qutip_on_the_whole_problem(spectator):
    rng = np.random.default_rng(3)
    problem = Problem(rng, systems.qubit(rng), 24, [spectator], copies=2)
    end = 1 / problem.unit
    problem.draw_drives(end, ["tone"], ["function"])
    start, (H, c_ops) = systems.gaussian(rng, 2, 1), problem.operators()
    rho0 = problem.state(start, problem.spectator.ket(0))
    tight = {"atol": 1e-13, "rtol": 1e-12, "method": "vern9"}
    state = qutip.mesolve(H, rho0, [0, end], c_ops, options=tight).final_state
    rho = exact.evolve(problem.system, start @ start.conj().T, [0, end])[-1]
    assert problem.distance(state, rho, problem.spectator.ket(end)) < 1e-9
    assert problem.distance(rho0, rho, problem.spectator.ket(end)) > 0.01


def test_a_solver_whose_clock_is_slightly_fast_is_caught(monkeypatch):
    mesolve = lrtdvp.mesolve

    def hurried(H, rho0, tlist, *args, **kwargs):
        return mesolve(H, rho0, tlist * (1 + 1e-4), *args, **kwargs)

    monkeypatch.setattr(lrtdvp, "mesolve", hurried)
    found = [runner.judge(seed, families=EARLIER) for seed in (7, 8, 15, 42)]
    kinds = {kind for verdict in found for kind, _ in verdict.failures}
    assert "bound" in kinds
