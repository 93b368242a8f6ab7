"""What a call tells the user while it lasts. None of it changes what is computed."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from time import perf_counter

from qutip.ui.progressbar import progress_bars

#: The seconds that pass before the pace counts, and the seconds left that are worth a notice.
_PATIENCE, _LONG = 10, 15


class Progress:
    """Shows QuTiP's progress bar if the options ask for one, or else one notice of a long wait."""

    def __init__(self, options: dict):
        self.options = options
        self.told = options["progress_bar"]
        self.began = perf_counter()

    @contextmanager
    def bar(self, count: int) -> Iterator:
        """Show a new bar, for so many calls of `update`."""
        self._bar = progress_bars[self.options["progress_bar"]](
            count, **self.options["progress_kwargs"]
        )
        try:
            yield
        finally:
            self._bar.finished()

    def update(self, rank: int, times: float = 2) -> None:
        """Move the bar on, with the rank in its text. `times` is as for `foresee`."""
        self.foresee(rank, times)
        bar = self._bar
        if hasattr(bar, "pbar"):
            bar.pbar.set_postfix(rank=rank, refresh=False)
        if "Text" not in type(bar).__name__:
            return bar.update()
        with redirect_stdout(StringIO()) as captured:
            bar.update()
        if line := (text := captured.getvalue()).rstrip("\n"):
            print(f"{line} Rank: {rank}{text[len(line) :]}", end="", flush=True)

    def foresee(self, rank: int, times: float, seconds: float = 0) -> None:
        """Give notice if the work left, so many `times` that done plus `seconds`, takes long."""
        waited = perf_counter() - self.began
        seconds += times * waited * (waited > _PATIENCE)
        if seconds > _LONG and not self.told:
            self.told = True
            print(
                f"lrtdvp: at rank {rank}, this call needs roughly {seconds:,.0f} s more, or longer "
                "if the rank grows. options={'expect_tol': 1e-2}, a looser 'tol' or 'max_rank' "
                "would keep fewer states. A rotating frame or a lower cut-off would save steps.",
                file=sys.stderr,
            )
