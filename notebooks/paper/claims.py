"""The paper's claims, each set against our data by a rule that the table states."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import analysis
from .analysis import Estimate
from .data import load, reference

Files = Sequence[str] | None
UNTESTED = "not tested at this size"


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    sizes: str
    rule: str
    verdict: str


def verdict(holds: bool | None) -> str:
    return UNTESTED if holds is None else "holds" if holds else "does not hold"


def listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:g}" for value in sorted(set(values))) or "none"


def agreement(
    claim: str, paper: Estimate, ours: Estimate | None, sizes: str, enough: bool
) -> Claim:
    holds = None
    if ours and enough:
        holds = bool(abs(ours.value - paper.value) <= 2 * np.hypot(ours.error, paper.error))
    rule = "within two combined standard errors"
    return Claim(
        claim,
        f"{paper.value:g} ± {paper.error:g}",
        str(ours or "no fit"),
        sizes,
        rule,
        verdict(holds),
    )


def _transition(files: Files) -> Iterator[Claim]:
    sweeps = load("xyz", files)
    order, entropy = analysis.peaks(sweeps, "delta_my"), analysis.peaks(sweeps, "entropy")
    position, kappa, lam = (
        analysis.critical_point(order),
        analysis.power_law(order),
        analysis.power_law(entropy),
    )
    for name, paper, ours, table in (
        ("Critical point Jc", Estimate(1.06, 0.03), position and position.intercept, order),
        ("Exponent κ of max ∂ΔMy/∂Jy", Estimate(0.92, 0.08), kappa and kappa.slope, order),
        ("Exponent λ of max ∂S/∂Jy", Estimate(1.6, 0.1), lam and lam.slope, entropy),
    ):
        yield agreement(name, paper, ours, f"N = {listed(table.spins)}", len(table) >= 4)


def _cavities(files: Files) -> Iterator[Claim]:
    rows = load("fig8", files)
    for n, column, name, limit, label in (
        (2, "g12", "g₁₂", -1, "−1"),
        (2, "entropy", "S", np.log(2), "ln 2 = 0.693"),
        (3, "entropy", "S", np.log(6), "ln 6 = 1.792"),
    ):
        mine = rows[rows.cavities == n]
        last = mine[mine.G.max() == mine.G].sort_values("per_mode")
        ours, holds = "not run", None
        if len(last):
            value = last[column].iloc[0]
            # The fixed rank closest to the adaptive one gives the uncertainty.
            ours = str(Estimate(value, abs(value - last[column].iloc[-1])))
            holds = bool(abs(value / limit - 1) < 0.02) if last.G.iloc[0] >= 60 else None
        sizes = f"G = {listed(last.G)}"
        yield Claim(
            f"{n} cavities: {name} at strong drive",
            label,
            ours,
            sizes,
            "within 2% at G ≥ 60",
            verdict(holds),
        )
    three = rows[rows.cavities == 3].set_index("G")
    shift = (
        (
            three[three.per_mode == 3][["g12", "entropy"]]
            - three[three.per_mode == 0][["g12", "entropy"]]
        )
        .dropna()
        .abs()
    )
    yield Claim(
        "3 cavities: three states per mode suffice",
        "converged",
        f"g₁₂ off by {shift.g12.max():.2g} and S by {shift.entropy.max():.2g} at worst"
        if len(shift)
        else "not run",
        f"G = {listed(shift.index)}",
        "within 0.01 in g₁₂ and 0.04 in S of the adaptive rank, up to G ≥ 20",
        verdict(
            bool(shift.g12.max() < 0.01 and shift.entropy.max() < 0.04)
            if shift.index.max() >= 20
            else None
        ),
    )


def _ising(files: Files) -> Iterator[Claim]:
    rows = load("fig9", files).query("run == 'adaptive'")
    ranks = [int(rank) for rank in (rows["rank"].min(), rows["rank"].max(), rows["rank"].iloc[-1])]
    first = rows.iloc[0]
    holds = ranks == [6, 12, 9] if first.spins == 6 and first.time >= 50 else None
    sizes = f"N = {first.spins}, γt = {first.time:g}, control {first.control}"
    yield Claim(
        "Ising ranks: least, greatest, last",
        "6, 12, 9",
        ", ".join(map(str, ranks)),
        sizes,
        "all equal",
        verdict(holds),
    )


def _cats(files: Files) -> Iterator[Claim]:
    rows = load("fig10", files)
    for modes, paper in (
        (1, Estimate(2.13, 0.01)),
        (2, Estimate(2.14, 0.01)),
        (3, Estimate(2.14, 0.02)),
    ):
        gates = rows[rows.modes == modes]
        line = analysis.suppression(gates) if len(gates) else None
        photons = analysis.resolved(gates)
        yield agreement(
            f"Bit-flip suppression ζ, {'Z' * modes} gate",
            paper,
            line and line.slope,
            f"α² = {listed(photons)}",
            len(photons) >= 4,
        )
    one = rows.query("modes == 1 and run == 'lrtdvp'")
    off = (analysis.phase_flip_formula(one.alpha2) / one.p_z - 1).abs()
    ours = f"off by {off.min():.1%} to {off.max():.1%}" if len(one) else "not run"
    holds = bool(off.max() < 0.1) if len(one) else None
    yield Claim(
        "P_Z ≈ κ₁Tα² + ε²T/α², Z gate",
        "approximates",
        ours,
        f"α² = {listed(one.alpha2)}",
        "within 10%",
        verdict(holds),
    )


def _method(files: Files) -> Iterator[Claim]:
    rows = load("fig2", files)
    worst = 1 - rows.groupby(rows.interval > 0).overlap.min()
    both = len(worst) == 2
    ours = (
        f"1 − O at most {worst[False]:.1e} without, {worst[True]:.1e} with" if both else "not run"
    )
    holds = bool(abs(worst[False] - worst[True]) < 1e-5) if both else None
    yield Claim(
        "Rewinding changes the overlap very little",
        "unchanged",
        ours,
        f"N = {listed(rows.spins)}",
        "by less than 1e-5",
        verdict(holds),
    )

    rows = load("fig11", files)
    steps = (rows.steps + rows.rejected).groupby(rows.pinv).max()
    both = len(steps) == 2
    ours = f"{steps['smooth']} against {steps['hard']} attempted steps" if both else "not run"
    holds = bool(steps["smooth"] < 0.9 * steps["hard"]) if both else None
    yield Claim(
        "The smooth inverse needs fewer steps",
        "markedly fewer",
        ours,
        f"N = {listed(rows.spins)}",
        "at least 10% fewer",
        verdict(holds),
    )

    rows = analysis.magnetisation_errors(load("fig7", files), reference("xyz")).query("chosen")
    for solver, name in (("full", "the full equation"), ("ensemble", "ensemble truncation")):
        pairs = rows[rows.solver == solver].merge(
            rows[rows.solver == "lrtdvp"], on=["nx", "ny"], suffixes=("", "_ours")
        )
        for column, what in (("memory_mb", "memory"), ("seconds", "time")):
            ours, sizes, holds = "not run", "none", None
            # A short run has its full memory, but its first steps would exaggerate the time.
            usable = pairs[~pairs.seconds_extrapolated.astype(bool)] if what == "time" else pairs
            if len(usable):
                pair = usable.loc[usable.spins.idxmax()]
                ratio = pair[column] / pair[f"{column}_ours"]
                ours = f"theirs is {ratio:.3g} times ours"
                sizes, holds = (
                    f"N = {pair.spins}, M = {pair.rank_ours:g}",
                    bool(ratio > 1) if pair.spins >= 9 else None,
                )
            yield Claim(
                f"Low rank saves {what} over {name}",
                "saves",
                ours,
                sizes,
                "at the largest N ≥ 9 that both ran" + " to the end" * (what == "time"),
                verdict(holds),
            )


def table(files: Files = None) -> pd.DataFrame:
    parts = (_transition, _cavities, _ising, _cats, _method)
    return pd.DataFrame([claim for part in parts for claim in part(files)])


def write(claims: pd.DataFrame, stem: str) -> None:
    """As `stem`.csv, .md and .html."""
    claims.to_csv(f"{stem}.csv", index=False, encoding="utf-8")
    rows = [list(claims.columns), ["---"] * claims.shape[1], *claims.to_numpy().tolist()]
    lines = ["# The paper's claims", "", *(f"| {' | '.join(row)} |" for row in rows), ""]
    Path(f"{stem}.md").write_text("\n".join(lines), encoding="utf-8")
    style = "table{font-family:sans-serif;border-collapse:collapse} td,th{padding:4px 8px}"
    page = f'<!doctype html><meta charset="utf-8"><title>Claims</title><style>{style}</style>'
    Path(f"{stem}.html").write_text(
        page + claims.to_html(index=False, justify="left"), encoding="utf-8"
    )
