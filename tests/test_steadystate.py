"""`steadystate`, against `qutip.steadystate`, closed forms and tabulated exact values."""

import gc
import itertools
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from systems import distance, kerr, random_system

import lrtdvp
from lrtdvp import models
from paper.data import reference

XYZ = reference("xyz").query("jy >= 0.94")
SEARCH = {"equations": "factor"}
#: Small problems are solved whole unless the search is asked for.
both_ways = pytest.mark.parametrize("way", [{}, SEARCH], ids=["default", "search"])


def cases(table, quick):
    return [
        pytest.param(
            row, id="-".join(map(str, row[:3])), marks=[] if quick(row) else [pytest.mark.slow]
        )
        for row in table.itertuples(index=False)
    ]


def assert_entropy(rho, expected):
    assert lrtdvp.entropy(rho) == pytest.approx(expected, rel=0.02, abs=0.01)


@pytest.mark.parametrize(
    "row", cases(XYZ, lambda row: row.jy in (0.94, 1.02) or (row.jy == 1.1 and row.nx < 4))
)
@pytest.mark.usefixtures("two_threads")
def test_xyz(row):
    model = models.xyz(row.nx, row.ny, row.jy)
    rho = lrtdvp.steadystate(model.H, model.c_ops, options={"symmetries": model.symmetries})
    assert rho.stats["converged"]
    assert qutip.expect(model.observables["mz"], rho) == pytest.approx(row.mz, rel=2e-3)
    assert qutip.expect(model.observables["my2"], rho) ** 0.5 == pytest.approx(
        row.delta_my, rel=2e-3
    )
    assert_entropy(rho, row.entropy)


@pytest.mark.parametrize("row", cases(reference("cavities"), lambda row: row.G in (1, 10, 30)))
def test_cavities(row):
    model = models.cavities(row.cavities, row.G)
    assert model.H.dims[0][0] == row.fock_cutoff
    rho = lrtdvp.steadystate(model.H, model.c_ops)
    hopping, photons = qutip.expect([model.observables["a1_dag_a2"], model.observables["n1"]], rho)
    assert hopping / photons == pytest.approx(row.g12, abs=2e-3)
    assert_entropy(rho, row.entropy)


def bistable(size, detuning, kerr, drive):
    a = qutip.destroy(size)
    return -detuning * a.dag() * a + kerr * a.dag() ** 2 * a**2 + drive * (a + a.dag()), [a]


A = qutip.destroy(150)
SMALL = {
    "random": random_system(1)[::2],
    "parity": random_system(2, parity=True)[::2],
    "kerr": kerr(90, 3)[::2],
    "thermal": (A.dag() * A, [2 * A, 1.7 * A.dag()]),
    "dark": (A.dag() * A, [A]),
    "coherent": (A + A.dag(), [A]),
    "bistable": bistable(50, 3, 0.1, 3.2),
    # The search first settles on the wrong branch.
    "hidden branch": bistable(70, 3, 0.07, 4.2),
}


@both_ways
@pytest.mark.parametrize("name", SMALL)
def test_against_qutip(name, way):
    rho = lrtdvp.steadystate(*SMALL[name], options=way)
    assert distance(rho, exact(*SMALL[name])) < 3e-3
    assert rho.stats["error_estimate"] <= 1e-3


@both_ways
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_any_units(scale, way):
    H, c_ops = SMALL["kerr"]
    rho = lrtdvp.steadystate(scale * H, [scale**0.5 * c for c in c_ops], options=way)
    assert distance(rho, exact(H, c_ops)) < 3e-3


def test_the_residual_bounds_the_true_one():
    H, c_ops = SMALL["kerr"]
    rho = lrtdvp.steadystate(H, c_ops, options=SEARCH | {"tol": 1e-3})
    true = qutip.liouvillian(H, c_ops)(rho).norm()
    assert true <= rho.stats["residual"] * (1 + 1e-6) <= 3 * true


def test_a_neighbour_is_a_good_start():
    first, second = models.xyz(3, 3, 1.0), models.xyz(3, 3, 1.01)
    options = {"symmetries": first.symmetries}
    start = lrtdvp.steadystate(first.H, first.c_ops, options=options)
    rho = lrtdvp.steadystate(second.H, second.c_ops, start, options)
    assert rho.stats["rounds"] < start.stats["rounds"]
    expected = XYZ.query("nx == 3 and ny == 3 and jy == 1.01").mz.item()
    assert qutip.expect(second.observables["mz"], rho) == pytest.approx(expected, rel=2e-3)


@both_ways
@pytest.mark.parametrize("start", [None, models.xyz(2, 2).psi0])
def test_the_dark_point(start, way):
    model = models.xyz(2, 2, 0.9)
    assert distance(lrtdvp.steadystate(model.H, model.c_ops, start, way), model.psi0) < 1e-9


@both_ways
@pytest.mark.parametrize("size", [30, 140])
def test_a_cat_qubit_without_single_photon_loss(size, way):
    a = qutip.destroy(size)
    H, c_ops = 0 * a, [a**2 - 2]
    plus, minus = (qutip.coherent(size, sign * 2**0.5, method="analytic") for sign in (1, -1))
    assert (
        distance(lrtdvp.steadystate(H, c_ops, qutip.basis(size, 0), way), (plus + minus).unit())
        < 1e-3
    )
    assert (
        distance(lrtdvp.steadystate(H, c_ops, qutip.basis(size, 1), way), (plus - minus).unit())
        < 1e-3
    )
    for start in (None, qutip.coherent(size, 1), qutip.thermal_dm(size, 0.5)):
        with pytest.raises(RuntimeError, match="not unique"):
            lrtdvp.steadystate(H, c_ops, start, way)


@both_ways
@pytest.mark.parametrize("blocks", [True, False])
def test_a_mixture_of_both_parities_is_refused(blocks, way):
    a = qutip.destroy(70)
    start = 0.25 * qutip.fock_dm(70, 0) + 0.75 * qutip.fock_dm(70, 1)
    with pytest.raises(RuntimeError, match="not unique"):
        lrtdvp.steadystate(0 * a, [a**2 - 4], start, way | {"blocks": blocks})


@both_ways
@pytest.mark.parametrize(("up", "down"), [(1e-8, 1e-9), (1e-6, 1e-6)])
def test_a_spectator_that_relaxes_very_slowly(up, down, way):
    a, s = qutip.destroy(40) & qutip.qeye(2), qutip.qeye(40) & qutip.sigmam()
    H = a + a.dag() + 0.5 * a.dag() * a * s.dag() * s
    rho = lrtdvp.steadystate(H, [a, up**0.5 * s.dag(), down**0.5 * s], options=way)
    assert qutip.expect(s.dag() * s, rho) == pytest.approx(up / (up + down), abs=1e-3)


@both_ways
def test_slow_bit_flips_still_have_one_steady_state(way):
    a = qutip.destroy(30)
    rho = lrtdvp.steadystate(0 * a, [a**2 - 4, 0.03 * a], qutip.coherent(30, 2), way)
    assert abs(qutip.expect(a, rho)) < 1e-2  # By the symmetry a → -a.


@pytest.mark.parametrize("option", ["rank", "max_rank"])
def test_a_cap_is_not_silent(option):
    model = models.xyz(3, 3, 1.02)
    with pytest.warns(lrtdvp.AccuracyWarning, match="cap"):
        rho = lrtdvp.steadystate(model.H, model.c_ops, options={option: 12})
    assert rho.stats["rank"] == 12
    assert not rho.stats["converged"]


@pytest.mark.parametrize("symmetries", [[], models.xyz(3, 3).symmetries])
def test_a_dark_state_that_fills_its_block(symmetries):
    model = models.xyz(3, 3, 0.9)
    rho = lrtdvp.steadystate(model.H, model.c_ops, options=SEARCH | {"symmetries": symmetries})
    assert distance(rho, model.psi0) < 1e-9


@pytest.mark.parametrize("jy", [1.05, pytest.param(1.07, marks=pytest.mark.slow)])
def test_a_search_that_cycles_at_a_cap_ends(jy):
    model, rho = models.xyz(4, 3, jy), None
    for cap in (100, 60, 36, 21):
        with pytest.warns(lrtdvp.AccuracyWarning, match="cap"):
            options = {"max_rank": cap, "symmetries": model.symmetries}
            rho = lrtdvp.steadystate(model.H, model.c_ops, rho, options)
    assert rho.stats["rounds"] < 30


@pytest.mark.parametrize(
    ("n", "G", "limit", "patterns"),
    [(2, 60, {"rank": 4}, 2), pytest.param(3, 100, {"max_rank": 64}, 6, marks=pytest.mark.slow)],
)
def test_a_capped_search_does_not_end_while_its_state_is_on_the_way(n, G, limit, patterns):
    """At a strong drive the state is an even mixture of the least frustrated patterns."""
    model = models.cavities(n, G)
    options = limit | {"tol": 1e-3, "symmetries": model.symmetries}
    guess = lrtdvp.steadystate(model.H, model.c_ops, options=options | {"rank": None})
    rho = lrtdvp.steadystate(model.H, model.c_ops, guess, options) if n == 2 else guess
    assert rho.stats["converged"]
    assert lrtdvp.entropy(rho) == pytest.approx(np.log(patterns), rel=0.01)


def test_a_guess_in_sectors_is_not_lifted_to_the_users_basis():
    model, exact = models.xyz(4, 3, 0.96), XYZ.query("nx * ny == 12 and jy == 0.96")
    options = {"symmetries": model.symmetries, "tol": 1e-2, "max_rank": 600}
    with pytest.warns(lrtdvp.AccuracyWarning, match="cap"):
        guess = lrtdvp.steadystate(models.xyz(4, 3, 1.1).H, model.c_ops, options=options)
    tracemalloc.start()
    rho = lrtdvp.steadystate(model.H, model.c_ops, guess, options | {"max_rank": 100})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 4096 * 600
    assert qutip.expect(model.observables["mz"], rho) == pytest.approx(exact.mz.item(), abs=2e-3)


def test_a_search_stops_growing_where_memory_ends(monkeypatch):
    model, free = models.xyz(4, 3, 1.05), 20e6
    monkeypatch.setattr("lrtdvp.frozen.search.free_memory", lambda _: free)
    with pytest.warns(lrtdvp.AccuracyWarning, match="no memory"):
        rho = lrtdvp.steadystate(model.H, model.c_ops, options={"symmetries": model.symmetries})
    exact = XYZ.query("nx * ny == 12 and jy == 1.05").mz.item()
    assert not rho.stats["converged"]
    assert abs(qutip.expect(model.observables["mz"], rho) - exact) < 2 * rho.stats["error_estimate"]


def beside_a_slow_cavity(H, c_ops, rate, detuning):
    """H, c_ops and the exact steady state, with a spectator that settles in a coherent state."""
    b, one, same = qutip.destroy(24), qutip.qeye(24), qutip.qeye(H.dims[0])
    force = -0.6 * (detuning - 0.5j * rate)
    cavity = detuning * b.dag() * b + force * b.dag() + np.conj(force) * b
    exact = qutip.steadystate(H, c_ops) & qutip.coherent_dm(24, 0.6)
    jumps = [c & one for c in c_ops] + [same & (rate**0.5 * b)]
    return (H & one) + (same & cavity), jumps, exact


@pytest.mark.parametrize("seed", range(16))
def test_states_that_turn_slowly_are_waited_for(seed):
    """A cavity that a rare excitation detunes. One round changes far less than its error."""
    rng = np.random.default_rng(seed)
    shift, heat, rate, slow, tol = 10 ** rng.uniform([0.3, -6, -2, -1, -5.5], [0.9, -1, -1, 0, -3])
    a, s = qutip.destroy(7) & qutip.qeye(2), qutip.qeye(7) & qutip.destroy(2)
    H = shift * a.dag() * a * s.dag() * s + 0.7 * (a + a.dag())
    c_ops = [a, rate**0.5 * s, (rate * heat) ** 0.5 * s.dag()]
    H, c_ops, exact = beside_a_slow_cavity(H, c_ops, slow, rng.uniform(-0.2, 0.2))
    rho = lrtdvp.steadystate(H, c_ops, options=SEARCH | {"tol": tol})
    assert rho.stats["converged"]
    assert distance(rho, exact) < tol


@pytest.mark.parametrize("start", [None, 1e-5], ids=["vacuum", "nearby"])
def test_a_start_that_is_already_within_tol_still_moves(start):
    a = qutip.destroy(12)
    rho0 = start and qutip.coherent(12, start)
    rho = lrtdvp.steadystate(2e-5 * (a + a.dag()), [a], rho0, SEARCH | {"tol": 1e-2})
    assert np.trace(a.full() @ rho.full()) == pytest.approx(-4e-5j, rel=0.05)


def test_a_value_below_rounding_ends_the_search_with_a_warning():
    a = qutip.destroy(5)
    H, c_ops, exact = beside_a_slow_cavity(1e-4 * (a + a.dag()), [a, a.dag() * a], 0.3, 0.1)
    pairs = (a.dag() ** 2 * a**2) & qutip.qeye(24)
    with pytest.warns(lrtdvp.AccuracyWarning, match="too small to resolve"):
        rho = lrtdvp.steadystate(H, c_ops, options=SEARCH | {"expect_tol": 1e-2}, e_ops=[pairs])
    assert distance(rho, exact) < 1e-11


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rate", "tol"), [(1, 1e-10), (1e-3, 1e-6)])
def test_a_costly_whole_solve_meets_tol(rate, tol):
    """What GMRES leaves counts for a whole relaxation time, here that of the last spin."""
    spins, last = modes(*[2] * 5), qutip.destroy(2)
    chain = sum(s.dag() * t + t.dag() * s for s, t in itertools.pairwise(spins))
    chain += sum(0.7 * (s + s.dag()) for s in spins)
    drive, decay = rate * (last + last.dag()), rate**0.5 * last
    one, same = qutip.qeye(2), qutip.qeye(chain.dims[0])
    c_ops = [*(s & one for s in spins), same & decay]
    rho = lrtdvp.steadystate((chain & one) + (same & drive), c_ops, options={"tol": tol})
    assert rho.stats["way"] == "whole"
    assert distance(rho, exact(chain, spins) & exact(drive, [decay])) < tol


def test_running_out_of_rounds_is_not_silent():
    model = models.xyz(3, 3, 1.02)
    with pytest.raises(RuntimeError, match="not converged") as caught:
        lrtdvp.steadystate(model.H, model.c_ops, options={"nsteps": 2})
    assert caught.value.partial_result.tr() == pytest.approx(1)


@pytest.mark.parametrize(
    ("H", "c_ops", "options", "message"),
    [
        ([A.dag() * A, "t"], [A], {}, "constant"),
        (A.dag() * A, [0 * A], {}, "c_ops"),
        (A.dag() * A, [A], {"eps_max": 1e-3}, "eps_max"),
    ],
)
def test_refusals(H, c_ops, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrtdvp.steadystate(H, c_ops, options=options)


@both_ways
@pytest.mark.parametrize("cutoff", [3, 17, 50])
def test_rho0_selects_one_of_many_number_sectors(cutoff, way):
    a, b = (qutip.expand_operator(qutip.destroy(cutoff), [cutoff] * 2, i) for i in range(2))
    H, jump = a.dag() * b + b.dag() * a, a.dag() * b
    rho = lrtdvp.steadystate(H, [jump], qutip.basis([cutoff] * 2, [2, 0]), way)
    sector = np.ix_(*[[2, cutoff + 1, 2 * cutoff]] * 2)
    small = [qutip.Qobj(operator.full()[sector]) for operator in (H, jump, rho)]
    assert qutip.tracedist(small[2], qutip.steadystate(small[0], [small[1]])) < 1e-3


def modes(*sizes):
    return [
        qutip.expand_operator(qutip.destroy(size), sizes, i, dtype="CSR")
        for i, size in enumerate(sizes)
    ]


def exact(H, c_ops):
    """QuTiP's sparse LU. Left to itself, it takes a dense one for some forms of operator."""
    return qutip.steadystate(H.to("CSR"), [c.to("CSR") for c in c_ops])


def seeds(quick, count):
    return [pytest.param(i, marks=[] if i < quick else [pytest.mark.slow]) for i in range(count)]


# Small quantities


@both_ways
@pytest.mark.parametrize("drive", [1e-3, 1e-2, 0.1])
def test_the_incoherent_emission_of_a_weakly_driven_atom(drive, way):
    s = qutip.destroy(2)
    rho = lrtdvp.steadystate(drive * (s + s.dag()), [s], options=way)
    emission = qutip.expect(s.dag() * s, rho) - abs(qutip.expect(s, rho)) ** 2
    assert emission == pytest.approx(32 * drive**4 / (1 + 8 * drive**2) ** 2, rel=1e-3, abs=0)


@pytest.mark.parametrize("drive", [1e-3, 1e-6, 1e-9])
def test_entries_far_below_rounding_are_right(drive):
    """For a weak drive, g2 = (1 + 4Δ²) / (1 + 4(Δ + U)²)."""
    a = qutip.destroy(8)
    rho = lrtdvp.steadystate(
        0.3 * a.dag() * a + 2 * a.dag() ** 2 * a**2 + drive * (a + a.dag()), [a]
    )
    n, pairs = qutip.expect([a.dag() * a, a.dag() ** 2 * a**2], rho)
    assert pairs / n**2 == pytest.approx(1.36 / (1 + 4 * 2.3**2), rel=1e-3)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("seed", seeds(4, 16))
def test_photon_pairs_of_a_dim_source(seed, large):
    """The large model adds empty levels and a dark mode, which change nothing."""
    rng = np.random.default_rng(seed)
    detuning, kerr, coupling = rng.uniform([-2, 0, 0.5], [2, 3, 4])
    drive, heat = 10 ** rng.uniform([-2.2, -4], [-1, -2]) * [seed % 4 != 0, seed % 2 == 0]

    def model(*sizes):
        a, b, *others = modes(*sizes)
        H = detuning * a.dag() * a + kerr * a.dag() ** 2 * a**2 + drive * (a + a.dag())
        H += coupling * (a.dag() * b + b.dag() * a)
        return H, [a, 0.7 * b, heat**0.5 * b.dag(), 0.3 * b.dag() * b, *others], a.dag() ** 2 * a**2

    H, c_ops, pairs = model(5, 5)
    expected = qutip.expect(pairs, exact(H, c_ops))
    if large:
        H, c_ops, pairs = model(16, 16, 20)
    rho = lrtdvp.steadystate(H, c_ops)
    assert rho.stats["way"] == ("frozen" if large else "whole")
    assert qutip.expect(pairs, rho) == pytest.approx(expected, rel=0.02, abs=0)


@pytest.mark.parametrize("call", [{"options": {"rtol": 1e-10}}, {"atol": 1e-12}, {"tol": 1e-10}])
def test_tight_tolerances_of_qutip_tighten_tol(call):
    H, c_ops = SMALL["kerr"]
    options = {"max_rank": 40} | call.get("options", {})
    rho = lrtdvp.steadystate(H, c_ops, **call | {"options": options})
    assert distance(rho, exact(H, c_ops)) < 1e-6


# Long-lived states


def two_wells(rng, a):
    """A biased parametric oscillator, and the amplitudes of its wells."""
    kerr, bias = rng.uniform([0.1, -0.08], [0.16, 0.08])
    H = kerr * a.dag() ** 2 * a**2 - a**2 - a.dag() ** 2 + bias * (a + a.dag())
    return H, [kerr**-0.5, -(kerr**-0.5)]


def two_branches(rng, a):
    """A Kerr cavity near the drive at which both branches have the same weight."""
    kerr, drive = rng.uniform([0.08, 1.07], [0.12, 1.13])
    H = -3 * a.dag() * a + kerr * a.dag() ** 2 * a**2 + drive * kerr**-0.5 * (a + a.dag())
    return H, [1, -((1.7 / kerr) ** 0.5)]


def assert_same_from_every_start(mode, seed, spectator, options=None):
    """The mode drives the spectator through a cascade, so that it feels nothing of it."""
    size = 50
    alone, wells = mode(np.random.default_rng(seed), qutip.destroy(size))
    expected = exact(alone, [qutip.destroy(size)])
    a, b = modes(size, spectator)
    H = mode(np.random.default_rng(seed), a)[0] + 0.2 * (b + b.dag())
    share = 0.1 * (seed % 2)
    H += 0.5j * share * (a.dag() * b - b.dag() * a)
    starts = [qutip.coherent(size, well) & qutip.basis(spectator, 0) for well in wells]
    for start in (None, *starts):
        rho = lrtdvp.steadystate(H, [a + share * b, b], start, options)
        assert rho.stats["converged"]
        assert distance(rho.ptrace(0), expected) < 2e-3
        if rho.stats["way"] == "frozen" or spectator > 12:  # There a whole solve takes hours.
            assert rho.stats["rank"] < 200


@pytest.mark.parametrize("mode", [two_wells, two_branches])
@pytest.mark.parametrize("seed", seeds(0, 4))
def test_rho0_does_not_choose_the_well_of_one_mode(mode, seed):
    a = qutip.destroy(60)
    H, wells = mode(np.random.default_rng(seed), a)
    expected = exact(H, [a])
    for start in (None, *(qutip.coherent(60, well) for well in wells)):
        for way in ({}, SEARCH | {"tol": 1e-3}):
            assert distance(lrtdvp.steadystate(H, [a], start, way), expected) < 2e-3


@pytest.mark.parametrize("seed", seeds(3, 18))
def test_the_search_weighs_two_wells_that_shift_a_qubit(seed):
    """Without a bias, jumps never tell the wells apart, and every scout ends in a cat state."""
    rng, (a, s) = np.random.default_rng(seed), modes(30, 2)
    kerr, bias, shift, drive = rng.uniform([0.16, -0.1, 0, 0], [0.25, 0.1, 0.15, 1])
    H = kerr * a.dag() ** 2 * a**2 - a**2 - a.dag() ** 2 + bias * (seed % 3) * (a + a.dag())
    H += shift * a.dag() * a * s.dag() * s + drive * (s + s.dag())
    start = qutip.coherent(30, (-1) ** seed * kerr**-0.5) & qutip.basis(2, 0)
    rho = lrtdvp.steadystate(H, [a, s], start, SEARCH | {"tol": 1e-3})
    assert distance(rho, exact(H, [a, s])) < 1e-3


def test_rho0_does_not_choose_the_well_beside_a_spectator():
    assert_same_from_every_start(two_wells, 0, 8, {"tol": 1e-3})


@pytest.mark.slow
@pytest.mark.parametrize("mode", [two_wells, two_branches])
@pytest.mark.parametrize(("seed", "spectator"), [(1, 12), (2, 60)])
def test_rho0_does_not_choose_the_well_in_a_large_space(mode, seed, spectator):
    assert_same_from_every_start(mode, seed, spectator)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kerr", [0.05, 0.04])
def test_wells_too_deep_to_weigh_are_flagged(kerr):
    """They exchange weight in 1e12 decay times, or more."""
    a, b = modes(72, 12)
    H = (
        kerr * a.dag() ** 2 * a**2
        - a**2
        - a.dag() ** 2
        + 0.02 * (a + a.dag())
        + 0.2 * (b + b.dag())
    )
    with pytest.raises((RuntimeError, lrtdvp.AccuracyWarning), match=r"too slowly|rounding"):
        lrtdvp.steadystate(H, [a, b], qutip.coherent(72, kerr**-0.5) & qutip.basis(12, 0))


@pytest.mark.slow
def test_three_stiff_wells_beside_a_spectator():
    """Three-photon loss gives rates of 1e4, while each well settles at a rate below 1."""

    def cat(a):
        return 0.03 * (a + a.dag()), [a**3 - 8, 0.2 * a]

    a, b = modes(32, 20)
    H, c_ops = cat(a)
    start = qutip.coherent(32, 2) & qutip.basis(20, 0)
    rho = lrtdvp.steadystate(H + 0.4 * (b + b.dag()), [*c_ops, b], start, {"nsteps": 60})
    assert distance(rho.ptrace(0), exact(*cat(qutip.destroy(32)))) < 1e-3


@pytest.mark.parametrize(("drive", "cause"), [(1.5, "may be missing"), (2.2, "rounding")])
def test_weakly_damped_wells_are_flagged(drive, cause, monkeypatch):
    """With the stronger drive, rounding also stops the leak from falling."""
    monkeypatch.setattr("lrtdvp.frozen.trajectories._MOST_STEPS", 10_000)
    H, (a,) = bistable(60, 3, 0.1, drive)
    with pytest.warns(lrtdvp.AccuracyWarning, match=cause):
        rho = lrtdvp.steadystate(H, [0.1 * a], options=SEARCH | {"tol": 1e-3})
    assert distance(rho, exact(H, [0.1 * a])) < max(1e-3, rho.stats["error_estimate"])


@both_ways
@pytest.mark.parametrize("drive", [0, 0.5])
def test_a_cavity_in_the_laboratory_frame(drive, way):
    """In SI units: 5 GHz, and a lifetime of a second. A drive so far off resonance does nothing."""
    a = qutip.destroy(40)
    H = 2 * np.pi * 5e9 * a.dag() * a + drive * (a + a.dag())
    rho = lrtdvp.steadystate(H, [1.5**0.5 * a, 0.5**0.5 * a.dag()], options=way)
    assert distance(rho, qutip.thermal_dm(40, 0.5)) < 1e-3


# Conserved quantities that the sparsity does not show


def two_atoms(size):
    a, first, second = modes(size, 2, 2)
    both = first + second
    return a.dag() * both + both.dag() * a + 0.3 * (a + a.dag()), [a]


def longitudinal_qubit(size):
    """σx is conserved. It swaps the two parities, so neither block sees it."""
    a, s = modes(size, 2)
    return a.dag() * a + 0.5 * (s + s.dag()) * (a + a.dag()), [a, 0.3 * a.dag()]


def rotated_spectator(size):
    a, s = modes(size, 2)
    return a + a.dag() + 0.4 * (s + s.dag() + s.dag() * s) * a.dag() * a, [2 * a]


def two_dark_states(size):
    """Three ground states share an excited one, and the drive lifts only one mixture of them."""
    a, excited = modes(size, 4)[0], qutip.basis(4, 3)
    falls = [qutip.qeye(size) & (qutip.basis(4, i) * excited.dag()) for i in range(3)]
    return a + a.dag() + sum(fall + fall.dag() for fall in falls), [2 * a, *falls]


@both_ways
@pytest.mark.parametrize("size", [8, 60])
@pytest.mark.parametrize(
    "model", [two_atoms, longitudinal_qubit, rotated_spectator, two_dark_states]
)
def test_a_hidden_second_steady_state_is_reported(model, size, way):
    with pytest.raises(RuntimeError, match="not unique"):
        lrtdvp.steadystate(*model(size), options=way)


@both_ways
@pytest.mark.parametrize("size", [10, 25])
def test_rho0_selects_a_hidden_sector(size, way):
    H, c_ops = two_atoms(size)
    dark = qutip.basis(size, 0) & qutip.singlet_state()
    field = qutip.coherent(size, -0.6j) & qutip.singlet_state()
    assert distance(lrtdvp.steadystate(H, c_ops, dark, way), field) < 1e-3

    a, spin = qutip.destroy(size) & qutip.qeye(3), qutip.qeye(size) & qutip.jmat(1, "-")
    triplet = exact(a.dag() * spin + spin.dag() * a + 0.3 * (a + a.dag()), [a])
    rho = lrtdvp.steadystate(H, c_ops, qutip.basis([size, 2, 2]), way)
    assert distance(rho.ptrace(0), triplet.ptrace(0)) < 1e-3
    assert rho.dims == H.dims


def test_a_lattice_symmetry_is_found():
    model = models.xyz(4, 3, 0.96)
    rho = lrtdvp.steadystate(model.H, model.c_ops)
    assert len(rho.data.factors.basis.orbits.characters) >= 12
    expected = XYZ.query("nx == 4 and ny == 3 and jy == 0.96").mz.item()
    assert qutip.expect(model.observables["mz"], rho) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("kind", ["broken", "conserved"])
def test_a_found_symmetry_hides_no_steady_state(kind):
    """Either both alternating patterns are dark, or the momentum is conserved."""
    spins = modes(*[2] * 10)
    pairs = list(zip(spins, spins[1:] + spins[:1], strict=True))
    H, c_ops = sum(s.dag() * s * t.dag() * t for s, t in pairs), [sum(spins)]
    if kind == "broken":  # Dephasing mixes the sectors, so inside them the state is unique.
        c_ops = [s * t.dag() * t for s, t in pairs] + [s.dag() * t * t.dag() for s, t in pairs]
        c_ops += [s.dag() * s for s in spins]
    with pytest.raises(RuntimeError, match="not unique"):
        lrtdvp.steadystate(H, c_ops, options=SEARCH)


# QuTiP's ways to call


def test_a_start_that_qutip_cannot_use_is_named():
    a = qutip.destroy(6)
    with pytest.warns(lrtdvp.AccuracyWarning, match="ignores rho0"):
        rho = lrtdvp.steadystate(qutip.liouvillian(0 * a, [a]), [], qutip.basis(6, 3))
    assert distance(rho, qutip.fock_dm(6, 0)) < 1e-8


@pytest.mark.parametrize(
    ("call", "way"),
    [
        (lambda f, H, a: f(H, [a], method="power", solver="spsolve"), "whole"),
        (lambda f, H, a: f(A=H, c_ops=[a], sparse=False), "whole"),
        (lambda f, H, a: f(qutip.liouvillian(H, [a])), "qutip"),
        (lambda f, H, a: f(qutip.liouvillian(H, [a]), method="svd"), "qutip"),
        (lambda f, H, a: f(qutip.liouvillian(H), [a]), "qutip"),
    ],
)
def test_the_calls_of_qutip(call, way):
    a = qutip.destroy(6)
    rho, expected = (call(f, a + a.dag(), a) for f in (lrtdvp.steadystate, qutip.steadystate))
    assert distance(rho, expected) < 1e-8
    assert (rho.stats["way"], rho.stats["converged"]) == (way, True)


def test_a_dissipator_beside_a_hamiltonian():
    a = qutip.destroy(6)
    rho = lrtdvp.steadystate(a + a.dag(), [qutip.lindblad_dissipator(a)])
    assert distance(rho, exact(a + a.dag(), [a])) < 1e-8


def test_what_qutip_cannot_do_either():
    a = qutip.destroy(6)
    L = qutip.liouvillian(a + a.dag(), [a])
    with pytest.raises(TypeError, match="max_rank"):
        lrtdvp.steadystate(L, options={"max_rank": 3})
    with pytest.raises(TypeError, match="constant"):
        lrtdvp.steadystate([L, [L, lambda t: t]])
    with pytest.raises(TypeError, match="no argument 'rank'"):
        lrtdvp.steadystate(a + a.dag(), [a], rank=3)
    with pytest.raises(ValueError, match="method must be"):
        lrtdvp.steadystate(a + a.dag(), [a], method="guess")
    with pytest.warns(lrtdvp.AccuracyWarning, match="not stationary"):
        lrtdvp.steadystate(L - 0.3 * qutip.to_super(qutip.qeye(6)))


def test_a_large_liouvillian_is_not_handed_over_silently():
    a = qutip.destroy(260, dtype="CSR")
    with pytest.warns(UserWarning, match="no low rank"):
        rho = lrtdvp.steadystate(qutip.liouvillian(a.dag() * a, [a]))
    assert rho.diag()[0] == pytest.approx(1)


# The choice of way, checkpoints and memory


def test_a_hot_cavity_is_solved_whole():
    a = qutip.destroy(260)
    rho = lrtdvp.steadystate(a.dag() * a + a + a.dag(), [3 * a, 2.8 * a.dag()])
    assert rho.stats["way"] == "whole"
    assert qutip.expect(a, rho) == pytest.approx(-2j / (2j + 9 - 2.8**2), rel=1e-6)


def test_a_whole_state_is_checkpointed_too(tmp_path):
    H, c_ops = SMALL["kerr"]
    options = {"checkpoint_file": tmp_path / "run"}
    first, second = (lrtdvp.steadystate(H, c_ops, options=options) for _ in range(2))
    assert first == second == lrtdvp.load(tmp_path / "run")
    with pytest.raises(ValueError, match="different problem"):
        lrtdvp.steadystate(2 * H, c_ops, options=options)


@pytest.mark.parametrize("name", ["search", "search-sectors"])
def test_a_search_of_the_first_release_goes_on(name, tmp_path, monkeypatch):
    ring, rounds = models.xyz(4, 2, 0.95), []
    path = shutil.copy(Path(__file__).parent / f"data/ece4cf0/checkpoint-{name}.npz", tmp_path)
    options = {"checkpoint_file": path} | (
        {} if name == "search" else {"symmetries": ring.symmetries}
    )
    monkeypatch.setattr("lrtdvp.solvers.progress.Progress.update", lambda _, *x: rounds.append(x))
    rho = lrtdvp.steadystate(ring.H, ring.c_ops, options=options)
    assert len(rounds) == rho.stats["rounds"] - 2
    assert rho.stats["converged"]
    assert qutip.liouvillian(ring.H, ring.c_ops)(rho).norm() < 1e-2


def test_a_sweep_keeps_only_its_last_state():
    """With the collector off, so that a reference cycle would show."""

    def point(jy, start):
        model = models.xyz(3, 3, jy)
        options = {"symmetries": model.symmetries, "tol": 1e-2}
        return lrtdvp.steadystate(model.H, model.c_ops, start, options)

    rho, held = point(0.95, point(0.95, None)), []
    operator = sp.csr_matrix(models.xyz(3, 3, 0.95).H.to("CSR").data.as_scipy()).data.nbytes
    gc.disable()
    tracemalloc.start()
    try:
        for jy in (0.951, 0.952, 0.953, 0.954):
            rho = point(jy, rho)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held[-1] - held[0] < operator


def test_a_few_states_within_reach_of_a_large_space():
    """A dense matrix of this dimension would take 160 GB."""
    size = 100_000
    lower = qutip.projection(size, 0, 1, dtype="CSR")
    H, excited = 0.5 * (lower + lower.dag()), lower.dag() * lower
    rho = lrtdvp.steadystate(H, [lower], qutip.basis(size, 1), e_ops=[excited])
    assert qutip.expect(excited, rho) == pytest.approx(1 / 3)
