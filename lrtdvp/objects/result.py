"""The result of a time evolution, and the progress bar that accompanies it."""

import io
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import Any, Self

import numpy as np
import qutip
from qutip.ui.progressbar import progress_bars

from ..kernels.arrays import Index, Real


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

    def _truncate(self, count: int) -> None:
        """Keep the first `count` outputs."""
        for values in (self.times, self.states, self._records, *self.e_data.values()):
            del values[count:]

    @property
    def rank(self) -> Index:
        return np.array([record[0] for record in self._records], int)

    @property
    def chi(self) -> Real:
        return np.array([record[1] for record in self._records], float)

    @property
    def error_bound(self) -> Real:
        return np.array([record[2] for record in self._records], float)


class ProgressBar:
    """One of QuTiP's progress bars, with the rank added."""

    def __init__(self, options: Mapping[str, Any], count: int) -> None:
        self.bar = progress_bars[options["progress_bar"]](count, **options["progress_kwargs"])

    def update(self, rank: int) -> None:
        bar, name = self.bar, type(self.bar).__name__
        if "Text" in name:
            with redirect_stdout(io.StringIO()) as captured:
                bar.update()
            if text := captured.getvalue():
                line = text.rstrip("\n")
                print(f"{line} Rank: {rank}", end=text[len(line) :], flush=True)
            return
        if "Tqdm" in name:
            bar.pbar.set_postfix(rank=rank, refresh=False)
        elif "HTML" in name:
            bar.time_elapsed = lambda: f"{type(bar).time_elapsed(bar)}. Rank: {rank}"
        bar.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.finished()
