"""The paper's claims, each set against our data by a rule that is taken from its words."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import analysis, scaling
from .analysis import Estimate
from .data import load, reference

Files = Sequence[str] | None
HOLDS, IN_PART, UNSURE, FAILS = "holds", "holds in part", "cannot tell", "does not hold"
UNTESTED = "not tested at this size"
LEGEND = (
    "A fitted number does not hold if it is more than two combined standard errors from the "
    "paper's. Otherwise it holds if our error is at most twice the paper's. If ours is larger, "
    "it holds in part where our value is within two of the paper's errors, and we cannot tell "
    "where it is not."
)


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    sizes: str
    rule: str
    verdict: str


def verdict(holds: bool, in_part: bool = False, tested: bool = True) -> str:
    return UNTESTED if not tested else HOLDS if holds else IN_PART if in_part else FAILS


def listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:g}" for value in sorted(set(values))) or "none"


def agreement(
    claim: str, paper: Estimate, ours: Estimate | None, sizes: str, enough: bool
) -> Claim:
    """A fitted number against the paper's, as `LEGEND` says."""
    if not (ours and enough):
        result = UNTESTED
    elif (distance := abs(ours.value - paper.value)) > 2 * np.hypot(ours.error, paper.error):
        result = FAILS
    elif ours.error <= 2 * paper.error:
        result = HOLDS
    else:
        result = IN_PART if distance <= 2 * paper.error else UNSURE
    quoted = f"{paper.value:g} ± {paper.error:g}"
    return Claim(claim, quoted, str(ours or "no fit"), sizes, "as for any fitted number", result)


def _transition(files: Files) -> Iterator[Claim]:
    sweeps = scaling.with_errors(load("xyz", files))
    order, entropy = scaling.peaks(sweeps, "delta_my"), scaling.peaks(sweeps, "entropy")
    for name, paper, table, column in (
        ("Critical point Jc", Estimate(1.06, 0.03), order, "jy"),
        ("Exponent κ of max ∂ΔMy/∂Jy", Estimate(0.92, 0.08), order, "height"),
        ("Exponent λ of max ∂S/∂Jy", Estimate(1.6, 0.1), entropy, "height"),
    ):
        line = scaling.critical_point(table) if column == "jy" else scaling.power_law(table)
        ours = line and (line.intercept if column == "jy" else line.slope)
        claim = agreement(name, paper, ours, f"N = {listed(table.spins)}", len(table) >= 4)
        if ours:
            fits = scaling.variants(table, column).value
            spread = f"{len(fits)} fits give {fits.min():.2f} to {fits.max():.2f}"
            claim = claim._replace(ours=f"{ours}; {spread}")
        yield claim


def plateau(values: pd.Series, limit: float) -> str:
    """Whether values, indexed by rising G, reach a limit. The paper states no range of G."""
    gaps = (values / limit - 1).abs().to_numpy()
    if not len(gaps) or values.index[-1] < 60:
        return UNTESTED
    if gaps[-1] < 0.02:
        return HOLDS
    return UNSURE if len(gaps) < 2 or gaps[-1] < 0.9 * gaps[-2] else FAILS


def _cavities(files: Files) -> Iterator[Claim]:
    rows = load("fig8", files).sort_values("G").set_index("G", drop=False).rename_axis(None)
    rows = rows[analysis.at_paper_cutoff(rows)]
    for n, column, name, limit, label in (
        (2, "g12", "g₁₂", -1, "“converges to” −1"),
        (2, "entropy", "S", np.log(2), "ln 2 = 0.693"),
        (3, "entropy", "S", np.log(6), "“asymptotic value” ln 6 = 1.792"),
    ):
        values = rows[column][(rows.cavities == n) & (rows.per_mode == 0)]
        yield Claim(
            f"{n} cavities: {name} at strong drive",
            label,
            ", ".join(f"{value:.3f}" for value in values.tail(3)) or "not run",
            f"G = {listed(values.index[-3:])}",
            "within 2% at the largest G ≥ 60; cannot tell if still closing in by a tenth a step",
            plateau(values, limit),
        )
    fixed, adaptive = (rows[(rows.cavities == 3) & (rows.per_mode == m)] for m in (3, 0))
    shift = (fixed[["g12", "entropy"]] - adaptive[["g12", "entropy"]]).dropna().abs()
    g12, entropy = shift.max()
    yield Claim(
        "3 cavities: three states per mode suffice",
        "“convergence is observed”",
        f"g₁₂ off by {g12:.2g} and S by {entropy:.2g} at worst" if len(shift) else "not run",
        f"G = {listed(shift.index)}",
        "within 0.01 in g₁₂ and 0.04 in S of the adaptive rank, up to G ≥ 20; in part if in one",
        verdict(
            g12 < 0.01 and entropy < 0.04, g12 < 0.01 or entropy < 0.04, shift.index.max() >= 20
        ),
    )


def _ising(files: Files) -> Iterator[Claim]:
    rows = load("fig9", files).query("run == 'adaptive'")
    ranks = np.array([rows["rank"].min(), rows["rank"].max(), rows["rank"].iloc[-1]], int)
    first, equal = rows.iloc[0], ranks == [6, 12, 9]
    yield Claim(
        "Ising ranks: least, greatest, last",
        "6, 12, 9",
        ", ".join(map(str, ranks)),
        f"N = {first.spins}, γt = {first.time:g}, control {first.control}",
        "all equal; in part if two are",
        verdict(equal.all(), equal.sum() == 2, first.spins == 6 and first.time >= 50),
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
    yield Claim(
        "P_Z ≈ κ₁Tα² + ε²T/α², Z gate",
        "“analytical approximation”",
        ours,
        f"α² = {listed(one.alpha2)}",
        "within 10% at every α²; in part if at some",
        verdict(off.max() < 0.1, off.min() < 0.1, len(one) > 0),
    )


def _method(files: Files) -> Iterator[Claim]:
    rows = load("fig2", files)
    worst = 1 - rows.groupby(rows.interval > 0).overlap.min()
    without, rewound = worst.reindex([False, True])
    yield Claim(
        "Rewinding changes the overlap very little",
        "“virtually unchanged”",
        f"1 − O at most {without:.1e} without, {rewound:.1e} with"
        if len(worst) == 2
        else "not run",
        f"N = {listed(rows.spins)}",
        "1 − O grows by at most a quarter; in part if it at most doubles",
        verdict(without <= 1.25 * rewound, without <= 2 * rewound, len(worst) == 2),
    )

    rows = load("fig11", files)
    steps = (rows.steps + rows.rejected).groupby(rows.pinv).max()
    smooth, hard = steps.reindex(["smooth", "hard"])
    yield Claim(
        "The smooth inverse needs fewer steps",
        "“significantly enhances” the efficiency",
        f"{smooth:g} against {hard:g} attempted steps" if len(steps) == 2 else "not run",
        f"N = {listed(rows.spins)}",
        "at least a third fewer; in part if fewer",
        verdict(smooth <= 2 / 3 * hard, smooth < hard, len(steps) == 2),
    )


def _savings(files: Files) -> Iterator[Claim]:
    rows = analysis.magnetisation_errors(load("fig7", files), reference("xyz"))
    # Without a reference there is no telling which rank is enough.
    rows = rows[rows.chosen & (rows.against != "largest rank")].sort_values("spins")
    for solver, name in (("full", "the full equation"), ("ensemble", "ensemble truncation")):
        pairs = rows[rows.solver == solver].merge(
            rows[rows.solver == "lrtdvp"], on=["nx", "ny"], suffixes=("", "_ours")
        )
        for column, what in (("memory_mb", "memory"), ("seconds", "time")):
            # A short run has its full memory, but its first steps would exaggerate the time.
            usable = pairs[~pairs.seconds_extrapolated.astype(bool)] if what == "time" else pairs
            ratios = usable[column] / usable[f"{column}_ours"]
            text = ", ".join(f"{ratio:.3g}" for ratio in ratios)
            yield Claim(
                f"Low rank saves {what} over {name}",
                "“improved efficiency”",
                f"theirs over ours is {text}" if text else "not run",
                f"N = {listed(usable.spins)}",
                "at every size; in part if at the largest, with N ≥ 9",
                verdict((ratios > 1).all(), (ratios.tail(1) > 1).all(), usable.spins.max() >= 9),
            )


def table(files: Files = None) -> pd.DataFrame:
    parts = (_transition, _cavities, _ising, _cats, _method, _savings)
    return pd.DataFrame([claim for part in parts for claim in part(files)])


def write(claims: pd.DataFrame, stem: str) -> None:
    """As `stem`.csv, .md and .html."""
    claims.to_csv(f"{stem}.csv", index=False, encoding="utf-8")
    rows = [list(claims.columns), ["---"] * claims.shape[1], *claims.to_numpy().tolist()]
    lines = [
        "# The paper's claims",
        "",
        *(f"| {' | '.join(row)} |" for row in rows),
        "",
        LEGEND,
        "",
    ]
    Path(f"{stem}.md").write_text("\n".join(lines), encoding="utf-8")
    style = "table{font-family:sans-serif;border-collapse:collapse} td,th{padding:4px 8px}"
    page = f'<!doctype html><meta charset="utf-8"><title>Claims</title><style>{style}</style>'
    Path(f"{stem}.html").write_text(
        page + claims.to_html(index=False, justify="left") + f"<p>{LEGEND}</p>", encoding="utf-8"
    )
