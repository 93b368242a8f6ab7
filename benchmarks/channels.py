"""Process maps of gates on dissipative cats, and algebra on a large factored state."""

from collections.abc import Iterator
from functools import partial, reduce
from importlib import import_module
from itertools import product
from operator import mul
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
from qutip import Qobj, QobjEvo

from .libraries import lrtdvp
from .measure import ROUGH, SAMPLE, Row, Run, Solve

_PHOTONS, _LEVELS, _LOSS = 4, 20, 1e-3
_LONG_LIMIT = 900.0
_SIZE, _RANK = 100_000, 10


def gate(controls: int, levels: int = _LEVELS) -> tuple[Qobj, list[Qobj | QobjEvo]]:
    """The CNOT, or with two controls the Toffoli gate, in unit time. The target is last."""
    alpha, dims = _PHOTONS**0.5, [levels] * (controls + 1)
    modes = [
        qutip.expand_operator(qutip.destroy(levels), dims, i, dtype="CSR") for i in range(len(dims))
    ]
    *a, b = modes
    all_set = reduce(mul, ((alpha - x) / (2 * alpha) for x in a))
    H = -np.pi / 2 * (all_set + all_set.dag()) * (b.dag() * b - _PHOTONS)
    turning = [-_PHOTONS * all_set, lambda t: np.exp(2j * np.pi * t)]
    target = QobjEvo([b**2 - _PHOTONS * (1 - all_set), turning])
    return H, [*(x**2 - _PHOTONS for x in a), target, *(_LOSS**0.5 * x for x in modes)]


def cat_code(modes: int, levels: int = _LEVELS) -> list[Qobj]:
    """Every product of even and odd cats."""
    amplitudes = qutip.coherent(levels, _PHOTONS**0.5, method="analytic").full()[:, 0]
    cats = [Qobj(amplitudes * (np.arange(levels) % 2 == odd)).unit() for odd in (0, 1)]
    return [qutip.tensor(kets) for kets in product(cats, repeat=modes)]


def at_once(controls: int, **options: Any) -> Solve:
    (H, c_ops), code = gate(controls), cat_code(controls + 1)

    def solve(share: float) -> Row:
        E: Any = lrtdvp.channel(H, code, share, c_ops, options=options)
        figures = {"rank": E.stats["peak_rank"], "bound": E.stats["error_bound"]}
        return {"dimension": H.shape[0]} | figures

    return solve


def one_by_one(library: str, count: int, **options: Any) -> Solve:
    """The CNOT on the 16 pure states from which process tomography finds the same map.

    The last `count` of them stand for all.
    """
    (H, c_ops), (even, odd) = gate(1), cat_code(1)
    mesolve = import_module(library).mesolve
    each = [even, odd, (even + odd).unit(), (even + 1j * odd).unit()]

    def solve(share: float) -> Row:
        for control, target in list(product(each, repeat=2))[-count:]:
            mesolve(H, control & target, [0, share], c_ops, options=options)
        return {"dimension": H.shape[0]} | ({"scale": 16 / count} if count < 16 else {})

    return solve


def algebra(operation: str) -> Solve:
    rng, levels = np.random.default_rng(0), np.arange(_SIZE)
    rho, sigma = (
        lrtdvp.state(rng.normal(size=(_SIZE, _RANK)), np.diag(rng.random(_RANK))).unit()
        for _ in range(2)
    )
    U = Qobj(sp.csr_matrix((np.exp(1j * levels), (levels, np.roll(levels, 1)))))
    P = qutip.qdiags([levels % 2], 0)
    call = {
        "gate": lambda: U * rho * U.dag(),
        "measurement": lambda: P * rho * P / (P * rho).tr().real,
        "mixture": lambda: 0.3 * rho + 0.7 * sigma,
        "fidelity": lambda: lrtdvp.fidelity(rho, sigma),
    }[operation]

    def solve(share: float) -> Row:
        call()
        return {"dimension": _SIZE}

    return solve


def runs() -> Iterator[Run]:
    for operation in ("gate", "measurement", "mixture", "fidelity"):
        yield Run(f"{operation} at rank {_RANK}", "lrtdvp", partial(algebra, operation))
    yield Run("CNOT channel", "lrtdvp.channel", partial(at_once, 1))
    yield Run("CNOT channel", "lrtdvp.channel", partial(at_once, 1), ROUGH)
    yield Run(
        "CNOT channel", "16 × lrtdvp.mesolve", partial(one_by_one, "lrtdvp", 16), limit=_LONG_LIMIT
    )
    theirs = partial(one_by_one, "qutip", 1, nsteps=10**9)
    for form in {}, {"matrix_form": True}:
        yield Run("CNOT channel", "16 × qutip.mesolve", theirs, form, SAMPLE, "project")
    yield Run("Toffoli channel", "lrtdvp.channel", partial(at_once, 2), limit=_LONG_LIMIT)
