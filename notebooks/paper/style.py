"""One look for every figure, in Okabe and Ito's colours, which suit colour-blind readers."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
MARKERS = "os^DvP"
_SPINS = [4, 6, 9, 12, 16, 20]

EXACT: dict[str, Any] = {
    "color": "black",
    "marker": "x",
    "linestyle": "none",
    "markersize": 3.5,
    "markeredgewidth": 0.7,
    "zorder": 5,
}
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 0.8, "zorder": 0}

CONTROLS = {
    "leakage": r"$\chi$",
    "scaled_leakage": r"$\chi/\sqrt{M}$",
    "residual": r"$\Vert\dot\rho - \mathcal{L}\rho\Vert$",
    "population_ratio": r"$p_M/p_1$",
}


def series(index: int, **changes: Any) -> dict[str, Any]:
    """Open markers leave room for the exact values' crosses."""
    index %= len(COLOURS)
    return {"color": COLOURS[index], "marker": MARKERS[index], "markerfacecolor": "white"} | changes


def lattice(spins: int, **changes: Any) -> dict[str, Any]:
    """A lattice has the same colour in every figure."""
    return (
        series(_SPINS.index(spins) if spins in _SPINS else spins, label=f"$N = {spins}$") | changes
    )


def fill(axes: Axes, x: Any, y: Any, capped: Any, extrapolated: Any, look: dict[str, Any]) -> None:
    """Fill the markers of the points that fell short of tol: in colour if extrapolated, or grey."""
    for chosen, colour in ((capped, "0.7"), (extrapolated, look["color"])):
        filled: dict[str, Any] = look | {
            "markerfacecolor": colour,
            "label": None,
            "linestyle": "",
            "zorder": 4,
        }
        axes.plot(x[chosen], y[chosen], **filled)


def figure(rows: int = 1, columns: int = 1, height: float = 2.7) -> tuple[Figure, Any]:
    """One journal column wide, or two for panels side by side."""
    plt.rcParams.update(
        {
            "font.family": "STIXGeneral",
            "mathtext.fontset": "stix",
            "font.size": 9,
            "legend.fontsize": 7.5,
            "legend.frameon": False,
            "lines.linewidth": 1.0,
            "lines.markersize": 4.5,
            "lines.markeredgewidth": 0.8,
            "xtick.direction": "in",
            "ytick.direction": "in",
            "figure.dpi": 150,
            "pdf.fonttype": 42,
        }
    )
    size = (3.5 if columns == 1 else 7.0, height)
    fig, axes = plt.subplots(rows, columns, figsize=size, sharex=rows > 1, layout="constrained")
    if rows * columns > 1:
        for letter, panel in zip("abcd", axes.flat, strict=False):
            panel.set_title(f"({letter})", loc="left", fontsize=9, pad=3)
    return fig, axes


def inset(axes: Axes, bounds: list[float], **labels: Any) -> Axes:
    small = axes.inset_axes((bounds[0], bounds[1], bounds[2], bounds[3]))
    small.set(**labels)
    small.tick_params(which="both", labelsize=6.5, pad=1.5)
    for axis in (small.xaxis, small.yaxis):
        axis.label.set_fontsize(7)
        axis.labelpad = 1
    return small


def finish(fig: Figure, output: str | None, contents: str) -> None:
    """Say under the figure what it holds, and save it as `output`.pdf and .png."""
    fig.supxlabel(textwrap.fill(contents, int(23 * fig.get_figwidth())), fontsize=6.5, color="0.3")
    if output:
        fig.savefig(f"{output}.pdf", metadata={"CreationDate": None})
        fig.savefig(f"{output}.png", dpi=220)
