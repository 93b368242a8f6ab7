"""Compare a run's data with exact values: python -m paper.check FILE..."""

import sys
from collections.abc import Iterator, Sequence

import pandas as pd

from .analysis import magnetisation_errors
from .data import load, reference


def comparisons(files: Sequence[str]) -> Iterator[tuple[str, pd.Series, pd.Series | float]]:
    """A name, the differences from the exact values, and how large they may be."""
    xyz = load("xyz", files).merge(reference("xyz"), on=["nx", "ny", "jy"], suffixes=("", "_exact"))
    for name in ("mz", "delta_my"):
        yield f"XYZ {name}", xyz[name] / xyz[f"{name}_exact"] - 1, 2e-3
    yield "XYZ entropy", xyz.entropy - xyz.entropy_exact, (0.02 * xyz.entropy_exact).clip(0.01)

    rows = load("fig8", files).query("per_mode == 0")
    rows = rows.merge(reference("cavities"), on=["cavities", "G"], suffixes=("", "_exact"))
    yield "cavities g12", rows.g12 - rows.g12_exact, 2e-3
    yield (
        "cavities entropy",
        rows.entropy - rows.entropy_exact,
        (0.02 * rows.entropy_exact).clip(0.01),
    )

    rows = load("fig10", files).query("run == 'lrtdvp'")
    rows = rows.merge(reference("cats"), on=["modes", "alpha2"], suffixes=("", "_exact"))
    yield "cats P_Z", rows.p_z - rows.p_z_exact, rows.tol + 1e-9  # The table has eight digits.
    rows = rows[rows.p_x_sign_exact.notna()]
    yield "cats P_X", rows.p_x_sign - rows.p_x_sign_exact, 2 * rows.tol + 1e-4 * rows.p_x_sign_exact

    rows = magnetisation_errors(load("fig7", files), reference("xyz")).query(
        "solver == 'lrtdvp' and against == 'exact'"
    )
    yield "XYZ mz in time, at the best rank", rows.groupby("spins").error.min(), 1e-3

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
