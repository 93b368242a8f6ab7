"""Correlations, spectra and slow modes."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import qutip
from qutip import Qobj
from scipy.integrate import simpson
from scipy.sparse.linalg import eigs

from .exact import stored
from .libraries import lrtdvp, models
from .measure import Row, Solve

DELAYS, FREQUENCIES = np.linspace(0, 10, 201), np.linspace(-6, 6, 401)
_CUTOFF = 10
_SETTLED = 16.0  # Ten relaxation times: enough for an accuracy of 1e-3.
_SAMPLING = 0.05  # The spacing of the delays.


def kerr_chain(a: Sequence[Qobj]) -> Qobj:
    """Driven at one end. Each cavity decays at rate 1, and the last one is observed."""
    hopping = sum(a[i + 1].dag() * a[i] + a[i].dag() * a[i + 1] for i in range(len(a) - 1))
    return a[0] + a[0].dag() + 0.5 * hopping + 0.5 * sum(x.dag() ** 2 * x**2 for x in a)


def _modes(count: int, cutoff: int = _CUTOFF) -> list[Qobj]:
    a, dims = qutip.destroy(cutoff), [cutoff] * count
    return [qutip.expand_operator(a, dims, i, dtype="CSR") for i in range(count)]


def _by_evolution(
    a: list[Qobj], vacuum: Qobj, settled: float, delays: np.ndarray, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The correlation and the spectrum, from QuTiP: first to the steady state, then onwards."""
    H, options = kerr_chain(a), options | {"nsteps": 10**9, "normalize_output": False}
    rho = qutip.mesolve(H, vacuum, [0, settled], a, options=options).final_state
    mean = qutip.expect(a[-1], rho)
    start, b_dag = a[-1] * rho - mean * rho, a[-1].dag()
    fluctuation = qutip.mesolve(H, start, delays, a, e_ops=[b_dag], options=options).expect[0]
    waves = np.exp(-1j * np.outer(FREQUENCIES, delays))
    return fluctuation + abs(mean) ** 2, 2 * simpson(waves * fluctuation, x=delays).real


def exact_chain(count: int, photons: int) -> np.ndarray:
    """The correlation and then the spectrum, in the states with at most this many photons."""
    dims, tight = [_CUTOFF] * count, {"method": "vern7", "atol": 1e-11, "rtol": 1e-8}
    a, vacuum = qutip.enr_destroy(dims, photons), qutip.enr_fock(dims, photons, [0] * count)
    correlation, spectrum = _by_evolution(a, vacuum, 25, _SAMPLING * np.arange(481), tight)
    return np.concatenate([correlation[: len(DELAYS)], spectrum])


def _error(values: np.ndarray, count: int, quantity: str) -> float:
    correlation, spectrum = np.split(stored(f"{count} Kerr cavities"), [len(DELAYS)])
    exact = correlation if quantity == "correlation" else spectrum
    return float(np.abs(values - exact).max() / np.abs(exact).max())


def ours(count: int, quantity: str, **options: Any) -> Solve:
    a = _modes(count)
    H, b = kerr_chain(a), a[-1]

    def solve(share: float) -> Row:
        values: np.ndarray
        if quantity == "correlation":
            values = lrtdvp.correlation_2op_1t(H, None, DELAYS, a, b.dag(), b, options=options)
        else:
            values = lrtdvp.spectrum(H, FREQUENCIES, a, b.dag(), b, options=options)
        return {"dimension": H.shape[0], "error": lambda: _error(values, count, quantity)}

    return solve


def theirs(count: int, quantity: str, **options: Any) -> Solve:
    a, longest = _modes(count), DELAYS[-1] if quantity == "correlation" else _SETTLED

    def solve(share: float) -> Row:
        delays = np.linspace(0, share * longest, 2 + round(share * longest / _SAMPLING))
        _by_evolution(a, qutip.basis(a[0].dims[0]), share * _SETTLED, delays, options)
        return {"dimension": a[0].shape[0]}

    return solve


def cats(count: int, cutoff: int, alpha2: float = 4, hopping: float = 0) -> tuple[Qobj, list[Qobj]]:
    a = _modes(count, cutoff)
    H = sum((hopping * x.dag() * y for x, y in pairwise(a)), 0 * a[0])
    return H + H.dag(), [c for x in a for c in (x**2 - alpha2, 0.1 * x, 0.03 * x.dag() * x)]


def spins() -> tuple[Qobj, list[Qobj]]:
    model = models.xyz(3, 3, 0.98)
    return model.H, model.c_ops


MODES: dict[str, Callable[[], tuple[Qobj, list[Qobj]]]] = {
    "two cats": partial(cats, 2, 26),
    "three coupled cats": partial(cats, 3, 20, alpha2=3, hopping=0.01),
    "XYZ 3×3, Jy = 0.98": spins,
}


def exact_flip_rate() -> np.ndarray:
    """Cats that do not interact have the gap of one."""
    return -np.sort(np.linalg.eigvals(qutip.liouvillian(*cats(1, 26)).full()).real)[-2]


def exact_spin_gap() -> np.ndarray:
    """The steady state comes first, and then a pair that precesses."""
    L = qutip.liouvillian(*spins()).to("CSR").data_as()
    return -np.sort(eigs(L, 3, which="LR", ncv=40, tol=1e-6, return_eigenvectors=False).real)[-2]


def gap(name: str, **options: Any) -> Solve:
    H, c_ops = MODES[name]()

    def solve(share: float) -> Row:
        found = lrtdvp.slow_modes(H, c_ops, options=options)
        rate = -found.eigenvalues[0].real
        figures = {
            "dimension": H.shape[0],
            "gap": rate,
            "estimate": found.error_estimates[0] / rate,
        }
        with suppress(KeyError):  # The three cats have no exact value.
            figures["error"] = abs(rate / stored(name) - 1)
        return figures

    return solve
