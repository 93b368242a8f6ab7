"""The rows of each table, with limits on their times."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from . import companions, everyday, large, research, steady
from .exact import stored
from .measure import ROUGH, SAMPLE, Run, Solve

OURS = "lrtdvp"
#: The seconds for which QuTiP's evolutions and steady states are run in full, and a companion.
_QUTIP_DEFAULT, _QUTIP_STEADY, _COMPANION = 6.0, 10.0, 30.0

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
    name = "transmon readout"
    yield Run(name, OURS, partial(research.read_out, 0), ROUGH, 300, threads=1)
    yield Run(name, "20,000 sparse products", research.sparse_products, timing="once")
    theirs = partial(research.dynamiqs_read_out, 0)
    yield Run(name, "dynamiqs LowRank", theirs, {"rank": 20}, SAMPLE, "project")
    yield from _beside_qutip("QuantumToolbox.jl's chain")


def companion_calls() -> Iterator[Run]:
    for name in companions.COMPANIONS:
        for solver, library in (OURS, "lrtdvp"), ("peer", "qutip"):
            yield Run(
                name, solver, partial(companions.named, name, library), {}, _COMPANION, "whole", 1
            )


def no_options() -> Iterator[Run]:
    for name in everyday.EVERYDAY:
        yield Run(name, OURS, partial(everyday.named, name, "lrtdvp"))
        theirs = partial(everyday.named, name, "qutip", nsteps=10**9)  # Or it gives up on some.
        yield Run(name, "QuTiP", theirs, {}, _QUTIP_DEFAULT, "project")
        if not name.startswith("closed"):  # There QuTiP evolves a ket.
            yield Run(name, "matrix form", theirs, {"matrix_form": True}, SAMPLE, "project")


def steady_states() -> Iterator[Run]:
    for name, (_, chosen) in steady.STEADY.items():
        yield Run(name, OURS, partial(steady.named, name, "lrtdvp"), timing="whole")
        if chosen is not None:
            theirs = partial(steady.named, name, "qutip")
            yield Run(name, "peer", theirs, chosen, _QUTIP_STEADY, "whole")


PARTS: dict[str, Callable[[], Iterator[Run]]] = {
    "large": large.runs,
    "research": research_programs,
    "published": published,
    "no-options": no_options,
    "steady": steady_states,
    "companions": companion_calls,
}

#: How each entry of exact.npz is computed.
EXACT: dict[str, Callable[[], Any]] = {
    **{name: partial(everyday.exact_curve, name) for name in everyday.EVERYDAY},
    **{name: partial(lambda build: build().exact(), build) for name, build in _RESEARCH.items()},
}
