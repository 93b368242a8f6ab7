"""Derivatives, peaks and fits, shared by the figures and the claims."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import linregress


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


def slopes(sweep: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Differences between neighbouring Jy, placed midway."""
    sweep = sweep.sort_values("jy")
    jy = sweep.jy.to_numpy()
    return (jy[1:] + jy[:-1]) / 2, np.diff(sweep[column]) / np.diff(jy)


def peak(x: np.ndarray, y: np.ndarray) -> tuple[float, float] | None:
    """The top of a parabola through five points around the largest, unless that is an end."""
    if len(y) < 3 or not 0 < (top := int(y.argmax())) < len(y) - 1:
        return None
    near = slice(max(0, top - 2), top + 3)
    parabola = np.polynomial.Polynomial.fit(x[near], y[near], 2)
    place = float(np.clip(parabola.deriv().roots()[0], x[top - 1], x[top + 1]))
    return place, float(parabola(place))


def peaks(sweeps: pd.DataFrame, column: str) -> pd.DataFrame:
    """Where d(column)/dJy is largest, for each lattice whose sweep passes that point."""
    rows = []
    for (nx, ny), sweep in sweeps.groupby(["nx", "ny"]):
        best, smaller = (peak(*slopes(sweep, name)) for name in (column, f"{column}_smaller"))
        if best:
            rows.append((nx * ny, (nx * ny) ** 0.5, *best, *(smaller or best)))
    columns = ["spins", "length", "jy", "height", "jy_smaller", "height_smaller"]
    return pd.DataFrame(rows, columns=columns).sort_values("spins")


def critical_point(table: pd.DataFrame) -> Line | None:
    """The peak's position against 1/L. The intercept is Jc."""
    return fit(1 / table.length, table.jy, table.jy_smaller)


def power_law(table: pd.DataFrame) -> Line | None:
    """ln(height) against ln L. The slope is the exponent."""
    logs = np.log(table[["length", "height", "height_smaller"]].astype(float))
    return fit(logs.length, logs.height, logs.height_smaller)


def resolved(gates: pd.DataFrame) -> pd.Series:
    """The α² at which the bound is below a tenth of P_X. At the others, rare flips may be lost."""
    return gates.query("run == 'lrtdvp' and error_bound <= 0.1 * p_x_sign").alpha2


def suppression(gates: pd.DataFrame) -> Line | None:
    """-ln P_X against the resolved α², for one number of modes. The slope is ζ."""
    table = gates.pivot(index="alpha2", columns="run", values="p_x_sign").loc[resolved(gates)]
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


def magnetisation_errors(footprints: pd.DataFrame, exact: pd.DataFrame) -> pd.DataFrame:
    """Figure 7's rows, with the relative `error` of M_z, its `error_bar` and what it is `against`.

    `chosen` marks, for each lattice, the least rank from which on our error stays within 0.1%.
    Where the reference is less precise than that, the comparison is with our largest rank.
    """
    tables = []
    for (nx, ny, jy), rows in footprints.groupby(["nx", "ny", "jy"]):
        known = exact.mz[(exact.nx == nx) & (exact.ny == ny) & np.isclose(exact.jy, jy)]
        full, sampled = (rows[(rows.solver == s) & rows.mz.notna()] for s in ("full", "mcsolve"))
        ours = rows[rows.solver == "lrtdvp"].sort_values("rank")
        if len(full) or len(known):
            mz, bar, against = (full.mz if len(full) else known).iloc[0], 0.0, "exact"
        elif len(sampled):
            mz, bar, against = sampled.mz.iloc[0], sampled.mz_error.iloc[0], "mcsolve"
        else:
            mz, bar, against = ours.mz.iloc[-1], 0.0, "largest rank"
        yardstick = mz if bar < 1e-3 * abs(mz) / 2 else ours.mz.iloc[-1]
        worst_from_here = (ours.mz / yardstick - 1).abs()[::-1].cummax()
        rank = ours["rank"][worst_from_here.reindex(ours.index) <= 1e-3].min()
        chosen = (rows["rank"] == rank) | (rows.solver == "full")
        error = (rows.mz.astype(float) / mz - 1).abs()
        tables.append(
            rows.assign(error=error, error_bar=bar / abs(mz), against=against, chosen=chosen)
        )
    return pd.concat(tables)


def coverage(sweeps: pd.DataFrame) -> str:
    """Which lattices were computed, and how far."""
    parts = []
    for (_, nx, ny), sweep in sweeps.groupby(["spins", "nx", "ny"]):
        low, high = sweep.jy.min(), sweep.jy.max()
        whole = (low, high) == (sweeps.jy.min(), sweeps.jy.max())
        parts.append(f"{nx}×{ny}" + ("" if whole else f" (Jy = {low:g} to {high:g} only)"))
    return ", ".join(parts)
