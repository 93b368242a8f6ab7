"""The options that the solvers act on, already checked. docs/reference.md describes them."""

from dataclasses import dataclass
from typing import Any

from ..backend import inf

#: The error allowed if no `tol` is given.
COARSEST = 1e-3


@dataclass
class Settings:
    """An infinite limit is not set, and nor is a zero `expect_tol`, `rank` or `eps_max`."""

    #: All of them as they were given, with QuTiP's defaults for the rest.
    options: dict
    tol: float = inf
    #: Whether a run aims below `tol` as far as its state makes that cheap or needs it.
    default_accuracy: bool = False
    #: The error allowed in any one step, from `atol` and `rtol`.
    step_tolerance: float = inf
    expect_tol: float = 0.0
    rank: int = 0
    max_rank: float = inf
    eps_max: float = 0.0
    eps_min: float = 0.0
    control: str = "leakage"
    checkpoint_interval: float = 0.0
    equations: str = ""
    stepper: str = "auto"
    blocks: bool = True
    device: str = "cpu"
    max_step: float = inf
    nsteps: float = inf

    @property
    def cap(self) -> Any:
        """The highest rank allowed."""
        return self.rank or self.max_rank

    @property
    def low_rank_only(self) -> bool:
        """Whether the options name a part of the paper's method, which is then run at any size."""
        return bool(self.rank or self.eps_max or self.equations or self.stepper != "auto")

    @property
    def aim(self) -> float:
        """The error aimed for where there are no time steps, and a rank does not replace it."""
        return self.tol if self.tol < inf else COARSEST

    @property
    def chosen(self) -> set:
        """Those options by which the user has taken charge of the accuracy."""
        return self.options.keys() & {"tol", "rank", "eps_max"}
