"""The options that the core acts on, already checked. docs/reference.md describes them."""

from dataclasses import dataclass

ATOL, RTOL = 1e-8, 1e-6  # QuTiP's defaults.
TOL = 1e-3  # Ours.


@dataclass(frozen=True)
class Settings:
    tol: float | None = None  # None when a fixed rank or the threshold rule stands in for it.
    rank: int | None = None
    max_rank: int | None = None
    eps_max: float | None = None
    eps_min: float | None = None
    control: str = "leakage"
    checkpoint_interval: float | None = None
    equations: str = "factor"
    pinv: str = "smooth"
    pinv_atol: float | None = None
    pinv_rtol: float | None = None
    stepper: str = "auto"
    blocks: bool = True
    atol: float | None = None
    rtol: float | None = None
    max_step: float | None = None
    nsteps: int | None = None
    expect_tol: float | None = None
    tol_given: bool = False
    adaptive: bool = False  # A run aims below tol, as far as `accuracy.allowed_loss` says.
    moving_only: bool = False  # The options name a part of the paper's method, so that is run.

    @property
    def cap(self) -> int | None:
        return self.rank or self.max_rank

    @property
    def aim(self) -> float:
        """`tol`, or its default if a fixed rank stands in for it."""
        return self.tol or TOL

    @property
    def strict(self) -> bool:
        """Whether the user has asked for an accuracy."""
        return self.tol_given or bool(self.expect_tol) or self.aim < TOL

    @property
    def step_tolerance(self) -> float:
        """The error allowed in any one step. States have norm 1, so atol and rtol add up."""
        if self.atol is None and self.rtol is None and self.tol:
            return float("inf")
        atol = ATOL if self.atol is None else self.atol
        return atol + (RTOL if self.rtol is None else self.rtol)

    @property
    def accuracy(self) -> float:
        """The scale against which a weight counts as small."""
        return min(self.tol or 1.0, self.step_tolerance)
