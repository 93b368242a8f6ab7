"""The rows of each table, with limits on their times."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from . import (
    channels,
    companions,
    everyday,
    large,
    lattices,
    research,
    solvers,
    spectra,
    steady,
)
from .exact import stored
from .measure import LIMIT, ROUGH, SAMPLE, Run, Solve

SETTINGS = Path(__file__).with_name("settings.json")
OURS = "lrtdvp"
_QUTIP_DEFAULT = 6.0  # Seconds for which QuTiP with no options is run in full.
_QUTIP_TUNED = 10.0
_QUTIP_STEADY = 10.0
_GAP_LIMIT = 200.0  # The rounds of a search for slow modes vary with the rounding.


def settings() -> dict[str, Any]:
    return json.loads(SETTINGS.read_text(encoding="utf-8"))


_RESEARCH = research.RESEARCH | {"QuantumToolbox.jl's chain": research.toolbox_chain}


def _ours(name: str, build: Callable[..., Solve], **how: Any) -> Iterator[Run]:
    """With no options, and then at the tolerance that those never exceed."""
    for options in {}, ROUGH:
        yield Run(name, OURS, build, options, **how)


def _on_research(name: str, library: str, **options: Any) -> Solve:
    return everyday.solver(_RESEARCH[name](), stored(name), library, **options)


def _beside_qutip(name: str) -> Iterator[Run]:
    yield from _ours(name, partial(_on_research, name, "lrtdvp"), threads=1)
    theirs = partial(_on_research, name, "qutip", nsteps=10**9)
    yield Run(name, "matrix form", theirs, {"matrix_form": True}, _QUTIP_DEFAULT, "project", 1)
    if name != "superradiant chain":  # Its superoperator has 2e8 entries.
        yield Run(name, "QuTiP", theirs, {}, _QUTIP_DEFAULT, "project", 1)


def research_programs() -> Iterator[Run]:
    for name in research.RESEARCH:
        yield from _beside_qutip(name)


def published() -> Iterator[Run]:
    for level in (0, 1):
        name = f"transmon readout, level {level}"
        yield from _ours(name, partial(research.read_out, level), limit=200, threads=1)
        yield Run(name, "20,000 sparse products", research.sparse_products, timing="once")
        if level == 0:
            theirs = partial(research.dynamiqs_read_out, level)
            yield Run(name, "dynamiqs LowRank", theirs, {"rank": 20}, _QUTIP_TUNED, "project")
    yield from _beside_qutip("QuantumToolbox.jl's chain")


def companion_calls() -> Iterator[Run]:
    for name in companions.COMPANIONS:
        for solver, library in (OURS, "lrtdvp"), ("peer", "qutip"):
            yield Run(name, solver, partial(companions.named, name, library), {}, LIMIT, "whole", 1)


def no_options() -> Iterator[Run]:
    for name in everyday.EVERYDAY:
        yield from _ours(name, partial(everyday.named, name, "lrtdvp"))
        theirs = partial(everyday.named, name, "qutip", nsteps=10**9)  # Or it gives up on some.
        yield Run(name, "QuTiP", theirs, {}, _QUTIP_DEFAULT, "project")
        if not name.startswith("closed"):  # There QuTiP evolves a ket.
            yield Run(name, "matrix form", theirs, {"matrix_form": True}, SAMPLE, "project")


def long_times() -> Iterator[Run]:
    for name in everyday.STIFF:
        yield Run(name, OURS, partial(everyday.named, name, "lrtdvp"), limit=SAMPLE)
        for chosen in ({}, {"method": "diag"}):
            theirs = partial(everyday.named, name, "qutip")
            yield Run(name, "qutip.mesolve", theirs, chosen, SAMPLE, "whole")
    yield Run("two idle cats to t = 1e6", OURS, everyday.two_cats, timing="whole")


def on_workload(workload: str, solver: str, chosen: dict[str, Any]) -> Run:
    build = partial(solvers.named, workload, solver)
    if solver == "qutip.mesolve":
        return Run(workload, solver, build, chosen, _QUTIP_TUNED, "project")
    return Run(workload, solver, build, chosen)


def tuned() -> Iterator[Run]:
    for workload, entries in settings()["equal accuracy"].items():
        for solver, chosen in entries.items():
            yield on_workload(workload, solver, chosen)


def steady_states() -> Iterator[Run]:
    for name, methods in settings()["steady"].items():
        yield from _ours(name, partial(steady.named, name, "lrtdvp"), timing="whole")
        for chosen in methods:
            theirs = partial(steady.named, name, "qutip")
            yield Run(name, "qutip.steadystate", theirs, chosen, _QUTIP_STEADY, "whole")


def symmetries() -> Iterator[Run]:
    for name, (_, ways) in lattices.LATTICES.items():
        for way in ways:
            yield Run(name, way, partial(lattices.named, name, way))


def correlations() -> Iterator[Run]:
    fastest = {"method": "tsit5", "matrix_form": True, "rtol": 1e-3, "atol": 1e-6}
    for count in (3, 4):
        for quantity in ("correlation", "spectrum"):
            name = f"{quantity} of {count} cavities"
            yield from _ours(name, partial(spectra.ours, count, quantity), timing="whole")
            if count == 3:
                theirs = partial(spectra.theirs, count, quantity)
                yield Run(name, "qutip.mesolve", theirs, fastest, _QUTIP_TUNED, "project")


def slow_modes() -> Iterator[Run]:
    for name, ladder in settings()["modes"].items():
        for options in ladder:
            yield Run(name, OURS, partial(spectra.gap, name), options, _GAP_LIMIT, "whole")


PARTS: dict[str, Callable[[], Iterator[Run]]] = {
    "large": large.runs,
    "research": research_programs,
    "published": published,
    "no-options": no_options,
    "companions": companion_calls,
    "channels": channels.runs,
    "long-times": long_times,
    "tuned": tuned,
    "spectra": correlations,
    "modes": slow_modes,
    "steady": steady_states,
    "symmetries": symmetries,
}

#: How each entry of exact.npz is computed.
EXACT: dict[str, Callable[[], Any]] = {
    **{name: partial(everyday.exact_curve, name) for name in everyday.EVERYDAY | everyday.STIFF},
    **{name: partial(lambda build: build().exact(), build) for name, build in _RESEARCH.items()},
    "3 Kerr cavities": partial(spectra.exact_chain, 3, photons=10),
    "4 Kerr cavities": partial(spectra.exact_chain, 4, photons=8),
    "two cats": spectra.exact_flip_rate,
    "XYZ 3×3, Jy = 0.98": spectra.exact_spin_gap,
}
