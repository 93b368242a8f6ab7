"""Whether a finished time evolution is run again, and what the user is told if it cannot be."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..space.settings import TOL, Settings
from ..stepping.costs import SECOND
from .convergence import DEFAULT_AIM, Study, complaint
from .recording import Recording

_LOOSEST = 0.1  # The first tol. The bound is often a hundred times the error of one observable.
_BOUND_PER_ERROR = 100
_DEARER = 4  # Than the last run, is the next one. A whole solve that costs less takes its place.
_LAST_RESORT = 60 * SECOND  # What a whole solve may cost, where no truncated run can do.
_ANY_COST = 1e300  # For a run that has gone whole before.
_PATIENCE = SECOND  # After a run this costly, a negligible value is not pursued at low rank.


def by_default(settings: Settings) -> Settings:
    """These settings with the default accuracy, unless the user has chosen another.

    The printed equations go without it, since their pseudo-inverse holds back very light states.
    """
    chosen = settings.tol_given or settings.rank or settings.eps_max
    return replace(settings, adaptive=not chosen and settings.equations != "printed")


@dataclass
class Repetition:
    """The plan for the next run of one call."""

    tol: float | None
    study: Study | None = None  # None if the user has chosen the accuracy.
    whole: float = 0.0  # The cost up to which the run starts whole.
    floor: float = np.inf  # The absolute tolerance for the whole way's small numbers.
    looked: bool = True  # Whether symmetries are sought.
    complaint: str = ""  # What the last run left unresolved, and why.

    @classmethod
    def of(cls, settings: Settings, recording: Recording, saved: dict[str, Any]) -> "Repetition":
        """For the first run, or for the run that a checkpoint has `saved`.

        That goes on as it began, even if that was under the defaults of an earlier release.
        """
        observables, tol, study = recording.observables.values(), settings.tol, None
        if settings.expect_tol and not observables:
            raise ValueError("options['expect_tol'] applies to e_ops, and there are none. Use tol.")
        # A loose run is of no use if atol or rtol are tight, or for a callable, which it may break.
        loose = settings.expect_tol and tol == TOL and all(o.is_operator for o in observables)
        if settings.expect_tol and tol:
            tol = min(_LOOSEST if loose else tol, _BOUND_PER_ERROR * settings.expect_tol)
        tol = tol and saved.get("tol", tol)
        if saved.get("refinement"):
            study = Study(**saved["refinement"])
        elif tol and not (settings.tol_given or settings.rank):
            study = Study(settings.expect_tol or DEFAULT_AIM, tol, adaptive=not (loose or saved))
        kept = {name: saved[name] for name in ("floor", "looked") if name in saved}
        return cls(tol, study, saved.get("whole from the start", 0.0), **kept)

    @property
    def notes(self) -> dict[str, Any]:
        """What a checkpoint has to keep."""
        return {
            "tol": self.tol,
            "refinement": self.study and asdict(self.study),
            "whole from the start": self.whole,
            "floor": self.floor,
            "looked": self.looked,
        }

    def settings(self, asked: Settings) -> Settings:
        """Those of the next run."""
        settings = replace(asked, tol=self.tol)
        return by_default(settings) if self.study and self.study.adaptive else settings

    def goes_on(self, recording: Recording) -> bool:
        """Judge a finished run, and plan another if that is needed and can help."""
        truncated = recording.evolution.ways.used != ["whole"]
        if (floor := recording.lower_floor(pointwise=bool(self.study))) is not None:
            self.floor, self.whole = floor, _ANY_COST
            return True
        if not truncated:
            return False
        if self.study:
            return self._refines(self.study, recording)
        if spoilt := recording.spoilt():
            self.complaint = complaint(spoilt, recording.evolution.run.settings)
        return False

    def _refines(self, study: Study, recording: Recording) -> bool:
        ways, run = recording.evolution.ways, recording.evolution.run
        found, spent = recording.judged(), recording.spent
        unsettled = [study.unsettled(values, spent, recording.bound <= TOL) for values in found]
        if study.previous and run.settings.expect_tol:
            recording.lower_errors({v.name: study.errors(v, spent).max() for v in found})
        left = [(v, times) for v, times in zip(found, unsettled, strict=True) if times.any()]
        if not left:
            return False
        cause, costly = self._obstacle(recording), run.counts.work > _PATIENCE
        blocked = cause and not all(study.harmless(v)[0, times].all() for v, times in left)
        negligible = costly and all(study.negligible(*pair) for pair in left)
        tighter = not (blocked or negligible) and study.tighten(found, unsettled, spent, costly)
        study.adaptive |= not run.settings.expect_tol
        cost = ways.choice.cost_from_start(recording.times)
        tried, self.whole = self.whole, _DEARER * run.counts.work if tighter else _LAST_RESORT
        if "whole" in ways.used and cost < np.inf:
            self.whole = _ANY_COST
        if tighter or tried < cost <= self.whole:
            return True
        self.complaint = complaint([values.label for values, _ in left], run.settings, cause)
        return False

    @staticmethod
    def _obstacle(recording: Recording) -> str:
        """What keeps the rank down, if anything does."""
        run = recording.evolution.run
        if recording.evolution.ways.moving.rule.out_of_memory:
            return "there is no memory for more states"
        cap = run.settings.cap or np.inf
        capped = run.counts.peak_rank >= cap and cap < run.generator.basis.size and not run.ket
        return "the rank is capped by max_rank" if capped else ""
