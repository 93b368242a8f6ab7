"""Coefficients: a shape in time, and one of the forms in which a user may write it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import qutip
from scipy.interpolate import make_interp_spline

SHAPES = ["tone", "weak tone", "pulse", "burst", "kicks", "step", "ramp", "chirp", "train"]
FORMS = ["function"] * 3 + ["string", "table", "table", "look-up", "single"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def decades(rng, low, high):
    """Log-uniform between 10^low and 10^high."""
    return float(10 ** rng.uniform(low, high))


@dataclass
class Signal:
    """A real coefficient of order one."""

    text: str
    value: Callable  # What the reference integrates.
    given: list  # What the solver gets: coefficients whose sum is `value`.
    knots: list = field(default_factory=list)  # Where the reference must stop.
    stepped: bool = False  # Constant between the knots.
    width: float = math.inf  # Of the shortest feature.
    hidden: bool = False  # Only sampling can find its features.
    noise: float = 0.0  # The most by which `given` and `value` differ.
    picklable: bool = False


def function(formula):
    return eval(f"lambda t: {formula}", {"cos": math.cos, "exp": math.exp})


def formulas(rng, shape, end, w):
    """For times from 0 to `end` and a resonance at `w`: the terms, their knots and their width."""
    centre, width = end * float(rng.uniform(0.1, 0.9)), end * decades(rng, -2.5, -0.7)
    bell = f"exp(-((t - {centre}) / {width}) ** 2)"
    around = [centre + width * k for k in range(-6, 7)]
    count = int(rng.integers(3, 40))
    period, duty = end / count, decades(rng, -1.5, -0.3)
    match shape:
        case "tone":
            return [f"cos({w} * t + {pick(rng, [0, 1.1])})"], [], 1 / w
        case "weak tone":
            return [f"1 + {decades(rng, -7, -2)} * cos({w} * t)"], [], 1 / w
        case "pulse":
            return [bell], around, width
        case "burst":
            return [f"{bell} * cos({w} * t)"], around, min(width, 1 / w)
        case "kicks":
            edges = [period * (k + x) for k in range(count) for x in (0, 1 - duty)]
            return [f"1.0 * (t % {period} >= {period * (1 - duty)})"], edges, period * duty
        case "step":
            return [f"{pick(rng, [0, 0.5])} + 1.0 * (t > {centre})"], [centre], end
        case "ramp":
            return [f"abs(t / {end}) ** {pick(rng, [0.5, 1, 2, 3])}"], [], end
        case "chirp":
            return [f"cos({w / end} * t * t)"], [], 0.5 / w
    count = pick(rng, [3, 3, 10, 10, 150])
    centres = [end * (k + 0.5) / count for k in range(count)]
    width = end / count / pick(rng, [2, 6])
    return [f"exp(-((t - {x}) / {width}) ** 2)" for x in centres], centres, width


def tabulated(rng, signal, end, order, look_up):
    """Samples of `signal`. Their interpolant is then the exact coefficient."""
    count = int(np.clip(end / signal.width * rng.uniform(2, 6), 12, 400))
    grid = np.linspace(0, end, count)
    if not look_up and rng.random() < 0.3:
        grid[1:-1] += rng.uniform(-0.3, 0.3, count - 2) * grid[1]
    samples = np.array([signal.value(t) for t in grid])
    spline = make_interp_spline(grid, samples, k=order)

    def value(t):
        return float(spline(min(max(t, 0), end)))

    given = value if look_up else qutip.coefficient(samples, tlist=grid, order=order)
    text = f"{count} samples at order {order} of {signal.text}"
    table = Signal(text, value, [given], list(spline.t), order == 0, end / count)
    table.hidden, table.picklable = look_up, not look_up
    return table


def tabulated_rate(rng, table, end):
    """The same samples on a jump operator, with any phases. QuTiP interpolates their |c|²."""
    grid, order = np.unique(table.knots), pick(rng, [1, 3])
    rates = np.array([table.value(t) for t in grid]) ** 2
    if make_interp_spline(grid, rates, k=order)(np.linspace(0, end, 9999)).min() < 0:
        order = 1  # A negative rate goes to QuTiP's solver.
    spline = make_interp_spline(grid, rates, k=order)
    samples = rates**0.5 * np.exp(1j * pick(rng, [0, 3]) * np.arange(len(grid)))

    def value(t):
        return max(float(spline(min(max(t, 0), end))), 0) ** 0.5

    given = qutip.coefficient(samples, tlist=grid, order=order)
    text = f"a rate at order {order}, from {table.text}"
    return Signal(text, value, [given], list(grid), width=table.width, picklable=True)


def draw_signal(rng, end, w, shapes, forms, on_jump=False):
    shape, form = pick(rng, shapes), pick(rng, forms)
    terms, knots, width = formulas(rng, shape, end, w)
    text = f"{form}, {shape}: {terms[0]}" + f" + {len(terms) - 1} more" * (len(terms) > 1)
    whole = function(" + ".join(terms))
    signal = Signal(text, whole, [function(term) for term in terms], knots, width=width)
    signal.stepped = shape in ("kicks", "step")
    signal.hidden = shape in ("pulse", "burst", "kicks", "train")
    if form == "string":
        signal.given, signal.picklable = terms, True
    elif form == "single":
        signal.given, signal.noise = [lambda t: float(np.float32(whole(t)))], 1.2e-7
    elif form != "function":
        if on_jump and form == "table" and (other := rng.spawn(1)[0]).random() < 0.6:
            return tabulated_rate(other, tabulated(rng, signal, end, 0, False), end)
        order = 0 if on_jump or form == "look-up" else pick(rng, [0, 1, 2, 3, 3, 5])
        return tabulated(rng, signal, end, order, form == "look-up")
    return signal
