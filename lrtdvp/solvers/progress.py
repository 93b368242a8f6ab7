"""What a run tells the user while it lasts. None of it changes what is computed."""

from collections.abc import Mapping
from contextlib import redirect_stdout
from io import StringIO
from time import perf_counter
from typing import Self

from qutip.ui.progressbar import progress_bars

from ..problem import UNDERFLOW
from ..results import warn
from .evolution import Evolution

#: The seconds over which the pace is measured. The first steps are always short, so the pace counts
#: only from the second such window on.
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
            return self.bar.update()
        with redirect_stdout(StringIO()) as captured:
            self.bar.update()
        if line := (text := captured.getvalue()).rstrip("\n"):
            print(f"{line} Rank: {rank}{text[len(line) :]}", end="", flush=True)


class Progress(Bar):
    """The bar of a run, or else one warning of a long wait."""

    def __init__(self, run: Evolution, count: int):
        super().__init__(run.settings.options, count)
        self.run = run
        self.told = run.settings.options["progress_bar"]
        self.clock = perf_counter()
        self.t = run.budget.t

    def step(self) -> None:
        """Warn once if the run is going to take minutes."""
        waited = perf_counter() - self.clock
        t = self.run.budget.t
        if self.told or waited < _WINDOW:
            return
        left = waited * (self.run.budget.schedule.end - t) / (t - self.t + UNDERFLOW)
        self.told = left > _LONG and self.t > self.run.start.t
        self.clock += waited
        self.t = t
        if self.told:
            warn(
                f"At its present pace this run needs about {left / 60:.0f} minutes more, at rank "
                f"{self.run.way.rank}. expect_tol, a looser tol or max_rank would keep fewer "
                "states. A rotating frame, a lower cut-off or steadystate would take fewer steps.",
                category=UserWarning,
            )
