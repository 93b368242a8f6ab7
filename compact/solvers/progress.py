"""What a run tells the user while it lasts. None of it changes what is computed."""

import io
import time
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import Self

from qutip.ui.progressbar import progress_bars

from ..results.warning import warn
from .evolution import Evolution

#: The seconds over which the pace is measured. The first steps are always short, so the pace counts
#: only once two such windows agree.
_WINDOW = 10.0
#: A run without a progress bar says so if it has this many seconds left.
_LONG = 240.0


class Bar:
    """One of QuTiP's progress bars, for so many updates, with the rank added."""

    def __init__(self, options: Mapping, count: int):
        self.bar = progress_bars[options["progress_bar"]](count, **options["progress_kwargs"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.finished()

    def update(self, rank: int) -> None:
        if hasattr(self.bar, "pbar"):
            self.bar.pbar.set_postfix(rank=rank, refresh=False)
        if "Text" not in type(self.bar).__name__:
            self.bar.update()
            return
        with redirect_stdout(io.StringIO()) as captured:
            self.bar.update()
        if line := (text := captured.getvalue()).rstrip("\n"):
            print(f"{line} Rank: {rank}", end=text[len(line) :], flush=True)


class Progress(Bar):
    """The bar of a run, or else one warning of a long wait."""

    def __init__(self, options: Mapping, run: Evolution, count: int, end: float):
        super().__init__(options, count)
        self.run = run
        self.end = end
        self.told = bool(options["progress_bar"])
        self.clock = time.monotonic()
        self.t = run.budget.t
        self.projected = 0.0

    def step(self) -> None:
        """Warn once if the run is going to take minutes."""
        now, t = time.monotonic(), self.run.budget.t
        if self.told or now < self.clock + _WINDOW or t <= self.t:
            return
        before = self.projected
        self.projected = (now - self.clock) * (self.end - t) / (t - self.t)
        self.clock, self.t = now, t
        if before > _LONG and self.projected > max(_LONG, before / 2):
            self.told = True
            warn(
                f"At its present pace this run needs about {self.projected / 60:.0f} minutes more, "
                f"at rank {self.run.way.rank}. expect_tol, a looser tol or max_rank would keep "
                "fewer states. A rotating frame, a lower cut-off or steadystate would take fewer "
                "steps.",
                category=UserWarning,
            )
