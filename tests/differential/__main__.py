"""The long part of the differential test: python -m differential FIRST_SEED COUNT [name=value ...]

A pair such as quantity=variance fixes a feature. The exit status is 1 if any case fails.
"""

import ast
import collections
import contextlib
import functools
import signal
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from differential.features import random_features
from differential.judging import judge

_MOST_SECONDS = 120
"""Of CPU time, compilation included. A case that takes more counts as a crash."""


def run_case(fixed, seed):
    features = random_features(np.random.default_rng([seed, 2]), **fixed)
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, _MOST_SECONDS)
    try:
        return seed, features, judge(features, seed)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _give_up(*_):
    raise RuntimeError(f"the case took more than {_MOST_SECONDS} s")


def _literal(word):
    with contextlib.suppress(ValueError, SyntaxError):
        return ast.literal_eval(word)
    return word


def main(first, count, *pairs):
    fixed = {name: _literal(value) for name, value in (pair.split("=") for pair in pairs)}
    seeds, outcomes = range(int(first), int(first) + int(count)), collections.Counter()
    with ProcessPoolExecutor() as pool:
        for seed, features, verdict in pool.map(functools.partial(run_case, fixed), seeds):
            outcomes[verdict.outcome] += 1
            if verdict.outcome != "right":
                print(verdict.outcome, seed, tuple(features), verdict.detail, flush=True)
    print(dict(outcomes))
    return int(bool(outcomes["wrong"] or outcomes["crashed"]))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
