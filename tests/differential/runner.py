"""From a seed to a verdict, and from verdicts to a summary."""

import signal
import time
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from . import companions, defaults, evolutions, states
from .verdict import Verdict

#: A seed's remainder on division by their number selects its family.
FAMILIES = [
    *[evolutions.pulsed] * 6,
    *[evolutions.driven] * 3,
    *[evolutions.large] * 3,
    *[evolutions.fast] * 2,
    *[evolutions.constant] * 2,
    evolutions.symmetric,
    evolutions.handed_over,
    *[companions.steady] * 2,
    companions.modes,
    *[companions.correlation] * 3,
    companions.spectrum,
    states.algebra,
    states.channel,
    *[defaults.nearly_pure] * 3,
    *[defaults.floor] * 2,
    *[defaults.rare] * 3,
    defaults.chain,
    defaults.gate_channel,
]


class TimeOut(BaseException):
    """Not an Exception, so that the solver does not take it for a failure of its own."""


@contextmanager
def time_limit(seconds):
    """Of CPU time. It starts afresh if it finds Numba compiling."""

    def stop(number, frame):
        if not any("numba" in f.f_code.co_filename for f, _ in traceback.walk_stack(frame)):
            raise TimeOut
        signal.setitimer(signal.ITIMER_PROF, seconds, 1)

    if not seconds or not hasattr(signal, "setitimer"):
        yield
        return
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def judge(seed, seconds=None, families=FAMILIES):
    """Draws the seed's problem, solves it within `seconds`, and returns the Verdict."""
    family = families[seed % len(families)]
    verdict, began = Verdict(seed, family.__name__), time.process_time()
    try:
        with time_limit(seconds), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            family(np.random.default_rng(seed), verdict)
    except TimeOut as error:
        files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
        ours = any("lrtdvp" in file.parts[-3:-1] for file in files)
        verdict.timed_out = "solver" if ours else "reference"
        verdict.failures = []  # They may not have been put to QuTiP yet.
    except Exception as error:
        if isinstance(error.__cause__, TimeOut):  # Compiled code has wrapped it.
            verdict.timed_out = "solver"
        else:
            verdict.failures.append(("exception", f"{error!r:.300}"))
            verdict.text.append(traceback.format_exc(limit=-4))
    verdict.seconds = time.process_time() - began
    return verdict


def headline(verdict):
    outcome = "; ".join(f"{kind}: {figures}" for kind, figures in verdict.failures)
    outcome = outcome or (verdict.timed_out and f"timed out in the {verdict.timed_out}") or "passed"
    return f"seed {verdict.seed} ({verdict.family}, {verdict.way or '-'}) {outcome}"


def description(verdict):
    warned = [f"warned: {text}" for text in verdict.alarms]
    return "\n    ".join([headline(verdict), *verdict.text, *warned])


def false_alarms(verdicts):
    """How many right values were warned about, and how many right values there were."""
    return sum(v.false_alarms for v in verdicts), sum(v.right for v in verdicts)


def summary(verdicts):
    def tally(names):
        return (
            ", ".join(f"{name} {count}" for name, count in Counter(names).most_common()) or "none"
        )

    alarms, right = false_alarms(verdicts)
    lines = [
        f"{len(verdicts)} problems in {sum(v.seconds for v in verdicts):.0f} s of CPU",
        "families: " + tally(v.family for v in verdicts),
        "ways: " + tally(v.way.replace(", ", "+") for v in verdicts if v.way),
        "last steps: " + tally(v.method for v in verdicts if v.method),
        "failures: " + tally(f"{v.family}/{kind}" for v in verdicts for kind in dict(v.failures)),
        "time-outs: " + tally(f"{v.family}/{v.timed_out}" for v in verdicts if v.timed_out),
        f"pulses that QuTiP misses too: {sum(v.excused for v in verdicts)}",
        f"false alarms: {alarms} of {right} right values ({alarms / max(right, 1):.1%})",
        f"  at seeds {[v.seed for v in verdicts if v.false_alarms][:10]}",
    ]
    return "\n".join(lines)
