"""Compare a run's data with exact values: python -m paper.check FILE..."""

import sys
from collections.abc import Iterator, Sequence

import pandas as pd

from .analysis import at_paper_cutoff, magnetisation_errors
from .data import load, paths, reference
from .scaling import LEFT_OVER, with_errors

#: A name, the differences from the exact values, and how large they may be.
Comparisons = Iterator[tuple[str, pd.Series, pd.Series | float]]
#: An error bar is an estimate and no bound, so the real error may be this many of them.
_BARS = 2


def _with_exact(rows: pd.DataFrame, table: str, *keys: str) -> pd.DataFrame:
    return rows.merge(reference(table), on=list(keys), suffixes=("", "_exact"))


def _transition(files: Sequence[str]) -> Comparisons:
    xyz = _with_exact(with_errors(load("xyz", files)), "xyz", "nx", "ny", "jy")
    for name in ("mz", "delta_my"):
        yield f"XYZ {name}", xyz[name] / xyz[f"{name}_exact"] - 1, 2e-3
    yield "XYZ entropy", xyz.entropy - xyz.entropy_exact, (0.02 * xyz.entropy_exact).clip(0.01)
    for name in LEFT_OVER:
        for kind, rows in (("", xyz[~xyz.extrapolated]), (", extrapolated", xyz[xyz.extrapolated])):
            allowed = _BARS * rows[f"{name}_error"] + 1e-6  # The table's own accuracy.
            yield f"XYZ error bars of {name}{kind}", rows[name] - rows[f"{name}_exact"], allowed
    if paths("gap", files):
        rows = _with_exact(load("gap", files), "gap", "nx", "ny", "jy")
        yield "XYZ gap", rows.gap / rows.gap_exact - 1, 0.01


def _bosons(files: Sequence[str]) -> Comparisons:
    rows = load("fig8", files).query("per_mode == 0")
    rows = _with_exact(rows[at_paper_cutoff(rows)], "cavities", "cavities", "G")
    yield "cavities g12", rows.g12 - rows.g12_exact, 2e-3
    yield (
        "cavities entropy",
        rows.entropy - rows.entropy_exact,
        (0.02 * rows.entropy_exact).clip(0.01),
    )

    rows = _with_exact(load("fig10", files).query("run == 'lrtdvp'"), "cats", "modes", "alpha2")
    tol = rows.get("phase_tol", rows.tol)
    yield "cats P_Z", rows.p_z - rows.p_z_exact, tol + 1e-9  # The table has eight digits.
    rows = rows[rows.p_x_sign_exact.notna()]
    yield "cats P_X", rows.p_x_sign - rows.p_x_sign_exact, 2 * rows.tol + 1e-4 * rows.p_x_sign_exact


def _evolutions(files: Sequence[str]) -> Comparisons:
    rows = magnetisation_errors(load("fig7", files), reference("xyz")).query("against == 'exact'")
    best = rows[rows.solver == "lrtdvp"].groupby("spins").error.min()
    yield "XYZ mz in time, at the best rank", best, 1e-3
    yield "XYZ mz of the steady reference", rows.error[rows.solver == "steadystate"], 1e-4

    rows = load("fig3", files)
    yield "trace distance within the bound", rows.trace_distance, rows.error_bound + 1e-8
    rows = load("fig2", files).dropna(subset="overlap")
    # A trace distance d allows 1 - O of about 2 d² / purity, and the purity is above 0.1.
    yield "overlap in time", 1 - rows.overlap, 20 * rows.error_bound**2 + 1e-10
    rows = load("fig9", files).set_index("t")
    ours, exact = rows[rows.run == "adaptive"], rows[rows.run == "exact"]
    yield (
        "Ising variance within the bound",
        ours.delta_my**2 - exact.delta_my**2,
        ours.error_bound + 1e-8,
    )


def comparisons(files: Sequence[str]) -> Comparisons:
    for part in (_transition, _bosons, _evolutions):
        yield from part(files)


def main(files: Sequence[str]) -> int:
    failed = passed = 0
    for name, differences, allowed in comparisons(files):
        if differences.empty:
            print(f"no exact value  {name}")
            continue
        share = (differences.abs() / allowed).max(skipna=False)
        good = bool(share <= 1)
        passed, failed = passed + good, failed + (not good)
        print(
            f"{'ok' if good else 'FAILED':<15} {name}: {len(differences)} values, "
            f"the worst at {share:.2g} of its limit"
        )
    print(f"physics: {passed} passed, {failed} failed")
    return int(failed > 0 or passed == 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
