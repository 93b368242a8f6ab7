"""The options that the solvers act on, already checked. docs/reference.md describes them."""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class Settings:
    """An infinite figure stands for a limit that is not set."""

    tol: float = inf
    #: Whether a run aims below `tol` as far as its state makes that cheap or needs it.
    default_accuracy: bool = False
    #: The error allowed in any one step, from `atol` and `rtol`.
    step_tolerance: float = inf
    expect_tol: float | None = None
    rank: int | None = None
    max_rank: int | None = None
    eps_max: float | None = None
    eps_min: float = 0.0
    control: str = "leakage"
    checkpoint_interval: float = 0.0
    equations: str | None = None
    pinv: str = "smooth"
    pinv_atol: float | None = None
    pinv_rtol: float | None = None
    stepper: str = "auto"
    blocks: bool = True
    max_step: float = inf
    nsteps: float = inf

    @property
    def cap(self) -> int | None:
        """The highest rank allowed."""
        return self.rank or self.max_rank

    @property
    def low_rank_only(self) -> bool:
        """Whether the options name a part of the paper's method, which is then run at any size."""
        return bool(self.rank or self.eps_max or self.equations or self.stepper != "auto")
