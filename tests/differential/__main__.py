"""Checks lrtdvp on random problems. The exit status is 1 if any fails."""

import argparse
import itertools
import secrets
import sys
import time
from contextlib import ExitStack

import stand_in

from .runner import FAMILIES, description, headline, judge, summary


def main(scope):
    parser = argparse.ArgumentParser(prog="python -m differential", description=__doc__)
    parser.add_argument(
        "--seed", type=int, nargs="+", help="those to describe; with --minutes, the first"
    )
    parser.add_argument("--minutes", type=float, help="of CPU time, on consecutive seeds")
    parser.add_argument("--family", nargs="+", choices=sorted({f.__name__ for f in FAMILIES}))
    parser.add_argument("--limit", type=float, default=10, help="CPU seconds for one problem")
    parser.add_argument("--gpu", choices=["real", "stand-in"], help="solve on that device")
    given = parser.parse_args()
    if given.gpu == "stand-in":
        stand_in.install()
    if given.gpu:
        scope.enter_context(stand_in.on_the_gpu())
    verdicts = []
    if given.seed and given.minutes is None:
        for seed in given.seed:
            verdicts.append(judge(seed, given.limit))
            print(description(verdicts[-1]), flush=True)
    else:
        first = given.seed[0] if given.seed else secrets.randbelow(10**9)
        print(f"From seed {first}. To see one again: python -m differential --seed N", flush=True)
        end = time.process_time() + 60 * (given.minutes or 1)
        for seed in itertools.takewhile(
            lambda _: time.process_time() < end, itertools.count(first)
        ):
            if given.family and FAMILIES[seed % len(FAMILIES)].__name__ not in given.family:
                continue
            verdicts.append(judge(seed, given.limit))
            if verdicts[-1].failures or verdicts[-1].timed_out:
                print(headline(verdicts[-1]), flush=True)
        print(summary(verdicts))
    return any(verdict.failures for verdict in verdicts)


with ExitStack() as stack:
    sys.exit(main(stack))
