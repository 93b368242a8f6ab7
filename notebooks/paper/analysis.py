"""Fits and errors that figures and claims share. Those of the transition are in `scaling`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import linregress

#: The relative error of M_z at which the paper chooses the rank in figure 7.
MZ_AIM = 1e-3


class Estimate(NamedTuple):
    value: float
    error: float

    def __str__(self) -> str:
        if not self.error > 0:
            return f"{self.value:.3g}"
        digits = max(0, 1 - int(np.floor(np.log10(self.error))))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


class Line(NamedTuple):
    slope: Estimate
    intercept: Estimate

    def __call__(self, x: ArrayLike) -> np.ndarray:
        return self.intercept.value + self.slope.value * np.asarray(x)


def fit(x: ArrayLike, y: ArrayLike, other_y: ArrayLike) -> Line | None:
    """A straight line through three points or more.

    Each error is the standard error of the fit, added in quadrature to the shift on fitting
    `other_y`, the same data from a less accurate run.
    """
    if np.size(x) < 3:
        return None
    line, other = linregress(x, y), linregress(x, other_y)
    return Line(
        Estimate(line.slope, np.hypot(line.stderr, line.slope - other.slope)),
        Estimate(line.intercept, np.hypot(line.intercept_stderr, line.intercept - other.intercept)),
    )


def resolved(gates: pd.DataFrame) -> pd.Series:
    """The α² at which the bound is below a tenth of P_X. At the others, rare flips may be lost."""
    return gates.query("run == 'lrtdvp' and error_bound <= 0.1 * p_x_sign").alpha2


def suppression(gates: pd.DataFrame) -> Line | None:
    """-ln P_X against the resolved α², for one number of modes. The slope is ζ."""
    runs = gates[gates.run.isin(["lrtdvp", "looser"])]  # There may be several larger cut-offs.
    table = runs.pivot(index="alpha2", columns="run", values="p_x_sign").loc[resolved(gates)]
    return fit(table.index, -np.log(table.lrtdvp), -np.log(table.looser))


def phase_flip_formula(
    alpha2: ArrayLike, epsilon: float = 0.05, kappa1: float = 1e-3
) -> np.ndarray:
    """P_Z ≈ κ₁Tα² + ε²T/α², for one mode with κ₂ = 1."""
    alpha2 = np.asarray(alpha2, float)
    return np.pi / (4 * epsilon * alpha2**0.5) * (kappa1 * alpha2 + epsilon**2 / alpha2)


def control_values(rows: pd.DataFrame) -> pd.Series:
    """χ or χ/√M, whichever the run's thresholds applied to."""
    return rows.chi / np.where(rows.control == "scaled_leakage", rows["rank"] ** 0.5, 1)


def at_paper_cutoff(cavities: pd.DataFrame) -> pd.Series:
    """Which of figure 8's rows have the paper's Fock cut-off."""
    return cavities.cutoff == cavities.groupby(["cavities", "G"]).cutoff.transform("min")


def largest_cutoff(rows: pd.DataFrame, by: str, column: str) -> pd.DataFrame:
    """The `value` at the largest cut-off, and its `change` from the next one, or 0 if none."""
    runs = rows.sort_values("cutoff").assign(value=lambda r: r[column])
    runs["change"] = runs.groupby(by).value.diff().abs().fillna(0)
    return runs.groupby(by)[["value", "change"]].last()


def _reference(rows: pd.DataFrame, known: pd.Series) -> tuple[float, float, str]:
    """The best M_z that resolves `MZ_AIM`, its error, and where it comes from."""
    finished = rows[rows.mz.notna()].sort_values("rank")
    full = finished.mz[finished.solver == "full"]
    if len(full) or len(known):
        return (full if len(full) else known).iloc[0], 0.0, "exact"
    for solver in ("steadystate", "mcsolve"):
        for row in finished[finished.solver == solver].itertuples():
            if row.mz_error < MZ_AIM * abs(row.mz) / 2:
                return row.mz, row.mz_error, solver
    return finished.mz[finished.solver == "lrtdvp"].iloc[-1], 0.0, "largest rank"


def magnetisation_errors(footprints: pd.DataFrame, exact: pd.DataFrame) -> pd.DataFrame:
    """Figure 7's rows, with the relative `error` of M_z, its `error_bar` and what it is `against`.

    `chosen` marks, for each lattice, the least rank from which on our error stays within `MZ_AIM`.
    """
    tables = []
    for (nx, ny, jy), rows in footprints.groupby(["nx", "ny", "jy"]):
        known = exact.mz[(exact.nx == nx) & (exact.ny == ny) & np.isclose(exact.jy, jy)]
        mz, bar, against = _reference(rows, known)
        rows = rows.assign(error=(rows.mz.astype(float) / mz - 1).abs())
        ours = rows[rows.solver == "lrtdvp"].sort_values("rank", ascending=False)
        rank = ours["rank"][ours.error.cummax() <= MZ_AIM].min()
        chosen = (rows["rank"] == rank) | (rows.solver == "full")
        tables.append(rows.assign(error_bar=bar / abs(mz), against=against, chosen=chosen))
    return pd.concat(tables)


def coverage(sweeps: pd.DataFrame) -> str:
    """Which lattices were computed, and how far."""
    parts = []
    for (_, nx, ny), sweep in sweeps.groupby(["spins", "nx", "ny"]):
        low, high = sweep.jy.min(), sweep.jy.max()
        whole = (low, high) == (sweeps.jy.min(), sweeps.jy.max())
        parts.append(f"{nx}×{ny}" + ("" if whole else f" (Jy = {low:g} to {high:g} only)"))
    return ", ".join(parts)
