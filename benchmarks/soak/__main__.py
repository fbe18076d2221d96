"""python -m benchmarks.soak [COUNT] [--first SEED]. It fails if the figures miss their targets."""

import argparse
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks.soak.models import KINDS
from benchmarks.soak.trial import run_trial

MOST_SHORT, LEAST_FAST, FAST = 0.01, 0.95, 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("--first", type=int, default=0)
    arguments, trials = parser.parse_args(), []
    os.environ["OMP_NUM_THREADS"] = os.environ["RAYON_NUM_THREADS"] = "1"
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for trial in pool.map(run_trial, seeds, chunksize=10):
            trials.append(trial)
            if trial.grade not in ("right", "unjudged"):
                recipe = " | ".join(map(str, vars(trial.recipe).values()))
                print(f"{trial.grade}: {recipe}: {trial.detail}", flush=True)
    grades = Counter(trial.grade for trial in trials)
    ratios = np.array([trial.time_ratio for trial in trials if np.isfinite(trial.time_ratio)])
    short, fast = grades["short"] / len(ratios), float((ratios <= FAST).mean())
    print(", ".join(f"{count:,} {grade}" for grade, count in grades.most_common()))
    print(f"Of those judged, {short:.2%} ended short.")
    print(f"{fast:.1%} took at most {FAST} of Clarabel's times; median {np.median(ratios):.2g}.")
    for kind in KINDS:
        own = [trial.time_ratio for trial in trials if trial.recipe.kind == kind]
        print(f"Median for {kind} models: {np.nanmedian(own):.2g}.")
    sys.exit(bool(grades["wrong"] or grades["crash"] or short > MOST_SHORT or fast < LEAST_FAST))


if __name__ == "__main__":
    main()
