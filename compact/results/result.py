"""The result of a time evolution."""

from typing import Any

import numpy as np
import qutip

from ..backend import Index, Real


class Result(qutip.Result):
    """A `qutip.Result` with more arrays, which have one entry for each output time.

    Attributes
    ----------
    rank : array of int
        The number of states kept.
    chi : array of float
        The rate at which weight leaks out of them.
    error_bound : array of float
        A bound on the trace distance to the exact state.
    expect_error : array of float
        For each entry of e_ops instead, an estimate of its absolute error, or NaN.
    """

    expect_error: Any = None

    def _post_init(self) -> None:
        super()._post_init()
        self._records: list[tuple[int, float, float]] = []

    @property
    def rank(self) -> Index:
        return np.array([record[0] for record in self._records], int)

    @property
    def chi(self) -> Real:
        return np.array([record[1] for record in self._records], float)

    @property
    def error_bound(self) -> Real:
        return np.array([record[2] for record in self._records], float)
