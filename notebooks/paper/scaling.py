"""The XYZ transition: each point's error, the peaks of the slopes, and their scaling with size."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy.optimize import curve_fit
from scipy.stats import linregress

from .analysis import Estimate, Line

#: The error that an extrapolation leaves, over the correction that it makes. Both shares are the
#: largest seen on the 4x3 lattice, rounded up. ΔM_y is the less linear in the residual.
LEFT_OVER = {"entropy": 0.3, "delta_my": 1.5}
#: With more weight missing than this, the 4x3 lattice shows errors of two bars and more.
_MOST_MISSING = 0.04
#: The variance of a number that is equally likely anywhere in an interval of length 1.
_UNIFORM = 1 / 12


def with_errors(sweeps: pd.DataFrame) -> pd.DataFrame:
    """The sweeps with `entropy_error` and `delta_my_error`, and capped points `extrapolated`.

    A state at the trace distance w from the true one lacks the weight w. That weight lies in
    states no heavier than about w/M, so it holds an entropy near w ln(M/w). If those states have
    up to twice the mean M_y², or none, they move ΔM_y by up to half of w ΔM_y.
    """
    w = sweeps.error_estimate
    rows = sweeps.assign(
        entropy_error=(w * np.log(sweeps["rank"] / w.where(w > 0))).fillna(0),
        delta_my_error=w * sweeps.delta_my / 2,
        extrapolated=sweeps.ladder.notna() if "ladder" in sweeps else False,
    )
    for i, point in rows[rows.extrapolated].iterrows():
        runs = pd.DataFrame([dict(point), *point.ladder])
        # Files of formats 1 and 2 have only the residual.
        defect = runs["imbalance" if "imbalance" in point.ladder[0] else "residual"]
        if defect.nunique() == 1:  # The cap is 1, and there is no smaller rank.
            rows.loc[i, "extrapolated"] = False
            continue
        for column in ("mz", *LEFT_OVER):
            correction = -linregress(defect, runs[column]).slope * defect[0]
            rows.loc[i, column] += correction
            if column in LEFT_OVER:
                rows.loc[i, f"{column}_error"] = LEFT_OVER[column] * abs(correction)
    return rows


def _propagated(function: Callable, sweep: pd.DataFrame, column: str) -> tuple[np.ndarray, ...]:
    """A function of a sweep's values, and the root mean square of its error.

    Each value is off by any amount up to its error. A truncated entropy is always too low, so
    those points also share a shift, which mostly cancels in a slope.
    """
    values = sweep[column].to_numpy()
    errors = np.asarray(sweep.get(f"{column}_error", 0 * values))
    one_sided = (column == "entropy") & ~np.asarray(sweep.get("extrapolated", False))
    width = np.where(one_sided, 1, 2) * errors
    shifts = [*np.diag(width * _UNIFORM**0.5), one_sided * errors / 2]
    best = np.asarray(function(values))
    return best, np.linalg.norm([function(values + shift) - best for shift in shifts], axis=0)


def slopes(sweep: pd.DataFrame, column: str) -> tuple[np.ndarray, ...]:
    """Jy midway between neighbours, the difference quotients there, and their errors."""
    sweep = sweep.sort_values("jy")
    jy = sweep.jy.to_numpy()
    return (jy[1:] + jy[:-1]) / 2, *_propagated(lambda y: np.diff(y) / np.diff(jy), sweep, column)


def between(flags: pd.Series) -> np.ndarray:
    """For each slope of a sweep in the order of Jy, whether one of its two points is flagged."""
    return flags.to_numpy()[1:] | flags.to_numpy()[:-1]


def marks(sweeps: pd.DataFrame) -> str:
    """What the figures' filled markers mean, if they have any."""
    beyond = sweeps[sweeps.error_estimate > _MOST_MISSING]
    meanings = {
        "Grey: at a cap on the rank, not extrapolated. ": ~sweeps.converged & ~sweeps.extrapolated,
        "Filled: extrapolated from a capped rank to no discarded weight. ": sweeps.extrapolated,
        f"Past a missing weight of {_MOST_MISSING:.0%}, from Jy = {beyond.jy.min():g} at "
        f"N = {beyond.spins.max():g}, the bars are too small. ": beyond.extrapolated,
    }
    return "".join(text for text, points in meanings.items() if points.any())


def _peak(sweep: pd.DataFrame, column: str) -> tuple[np.ndarray, ...] | None:
    """The top of a parabola through five slopes around the largest.

    There is none unless that slope exceeds those at both ends of the sweep by more than the errors.
    """
    x, y, errors = slopes(sweep, column)
    if len(y) < 3:
        return None
    top = int(y.argmax())
    if any(y[top] - y[end] <= math.hypot(errors[top], errors[end]) for end in (0, -1)):
        return None
    near = slice(max(0, top - 2), top + 3)

    def summit(values: np.ndarray) -> np.ndarray:
        parabola = Polynomial.fit(x[near], (np.diff(values) / np.diff(sweep.jy))[near], 2)
        place = np.clip(parabola.deriv().roots()[0], x[top - 1], x[top + 1])
        return np.array([place, parabola(place)])

    return _propagated(summit, sweep, column)


def peaks(sweeps: pd.DataFrame, column: str) -> pd.DataFrame:
    """Where d(column)/dJy is largest, for each lattice whose sweep resolves that point."""
    rows = [
        (nx * ny, (nx * ny) ** 0.5, *found[0], *found[1])
        for (nx, ny), sweep in sweeps.sort_values("jy").groupby(["nx", "ny"])
        if (found := _peak(sweep, column))
    ]
    columns = ["spins", "length", "jy", "height", "jy_error", "height_error"]
    return pd.DataFrame(rows, columns=columns).sort_values("spins")


class Form(NamedTuple):
    """A way to get one number from the lengths and a column of the peaks."""

    parameters: int
    value: Callable[[np.ndarray, np.ndarray], float]


def _power(L: np.ndarray, y: np.ndarray, offset: bool) -> float:
    start = [y[0] / L[0], 1.0] + [0.0] * offset
    return curve_fit(lambda x, a, p, b=0.0: a * x**p + b, L, y, start, maxfev=10**5)[0][1]


#: The first of each is the one that we quote, and that the plots draw.
POSITIONS = {
    "a line in 1/L": Form(2, lambda L, y: np.polyfit(1 / L, y, 1)[-1]),
    "a line in 1/L²": Form(2, lambda L, y: np.polyfit(1 / L**2, y, 1)[-1]),
    "a parabola in 1/L": Form(3, lambda L, y: np.polyfit(1 / L, y, 2)[-1]),
}
EXPONENTS = {
    "a line in the logarithms": Form(2, lambda L, y: np.polyfit(np.log(L), np.log(y), 1)[0]),
    "a power": Form(2, lambda L, y: _power(L, y, offset=False)),
    "a power and a constant": Form(3, lambda L, y: _power(L, y, offset=True)),
}
FORMS = {"jy": POSITIONS, "height": EXPONENTS}


def variants(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Each form on each choice of sizes that leaves it more points than parameters."""
    choices = {"all": table, "without the smallest": table[1:], "without the largest": table[:-1]}
    rows = [
        (name, sizes, form.value(part.length.to_numpy(), part[column].to_numpy()))
        for name, form in FORMS[column].items()
        for sizes, part in choices.items()
        if len(part) > form.parameters
    ]
    return pd.DataFrame(rows, columns=["form", "sizes", "value"])


def _widened(value: float, scatter: float, table: pd.DataFrame, column: str) -> Estimate:
    """The fit's own error, that of its points, and the spread of the variants, in quadrature."""
    quoted, lengths = next(iter(FORMS[column].values())).value, table.length.to_numpy()
    moved = table[column].to_numpy() + np.diag(table[f"{column}_error"])
    points = np.linalg.norm([quoted(lengths, y) - value for y in moved])
    spread = ((variants(table, column).value - value) ** 2).mean() ** 0.5
    return Estimate(value, math.hypot(scatter, points, spread))


def critical_point(table: pd.DataFrame) -> Line | None:
    """The peak's position against 1/L, from three sizes or more. The intercept is Jc."""
    if len(table) < 3:
        return None
    line = linregress(1 / table.length, table.jy)
    intercept = _widened(line.intercept, line.intercept_stderr, table, "jy")
    return Line(Estimate(line.slope, line.stderr), intercept)


def power_law(table: pd.DataFrame) -> Line | None:
    """ln(height) against ln L, from three sizes or more. The slope is the exponent."""
    if len(table) < 3:
        return None
    line = linregress(np.log(table.length), np.log(table.height))
    slope = _widened(line.slope, line.stderr, table, "height")
    return Line(slope, Estimate(line.intercept, line.intercept_stderr))
