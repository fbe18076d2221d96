"""Grade random models and their twins. It fails if the figures miss their targets."""

import argparse
import sys
from collections import Counter
from functools import partial

import numpy as np

from benchmarks.seeds import add_seed_options, chosen_seeds, run_seeds
from benchmarks.soak.models import KINDS
from benchmarks.soak.trial import Trial, run_trials
from benchmarks.soak.twins import TWINS

#: The targets: the share that ends short, and the share within `FAST` times Clarabel's time.
MOST_SHORT, LEAST_FAST, FAST = 0.005, 0.95, 10
GRADES = ("right", "short", "wrong", "crash", "unjudged")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    add_seed_options(parser)
    parser.add_argument(
        "--twins", choices=[*TWINS, "all", "none"], help="by default the seed chooses one kind"
    )
    arguments, trials = parser.parse_args(), []
    kinds = {None: None, "all": list(TWINS), "none": []}.get(arguments.twins, [arguments.twins])
    seeds = chosen_seeds(arguments, range(10_000))
    for family in run_seeds(partial(run_trials, kinds=kinds), seeds, arguments.jobs):
        trials += family
        for trial in family:
            if arguments.seeds or trial.grade not in ("right", "unjudged"):
                print(trial, flush=True)
    print(f"{'':12}{''.join(f'{grade:>10}' for grade in GRADES)}  short of those judged")
    for spelling in ("original", "cut", *TWINS):
        if own := [trial for trial in trials if trial.spelling == spelling]:
            _tally(spelling, own)
    short = _tally("all", trials)
    fast = _times([trial for trial in trials if trial.spelling == "original"])
    is_faulty = any(trial.grade in ("wrong", "crash") for trial in trials)
    sys.exit(is_faulty or short > MOST_SHORT or fast < LEAST_FAST)


def _tally(label: str, trials: list[Trial]) -> float:
    """Prints a row of the table, and returns the share that ended short."""
    grades = Counter(trial.grade for trial in trials)
    short = grades["short"] / max(1, len(trials) - grades["unjudged"])
    print(f"{label:12}{''.join(f'{grades[grade]:10,}' for grade in GRADES)}  {short:.2%}")
    return short


def _times(trials: list[Trial]) -> float:
    """Prints our times over Clarabel's, and returns the share that was fast."""
    timed = [trial for trial in trials if np.isfinite(trial.time_ratio)]
    if not timed:
        return 1.0
    ratios = np.array([trial.time_ratio for trial in timed])
    fast, median = float((ratios <= FAST).mean()), np.median(ratios)
    print(f"{fast:.1%} of the originals took at most {FAST} times Clarabel's time.")
    print(f"Median for all models: {median:.2g}.")
    for kind in KINDS:
        if own := [trial.time_ratio for trial in timed if trial.recipe.kind == kind]:
            print(f"Median for {kind} models: {np.median(own):.2g}.")
    return fast


if __name__ == "__main__":
    main()
