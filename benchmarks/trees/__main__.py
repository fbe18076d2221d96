"""Grade random expression trees. It fails if the figures miss their targets.

Seeds from 1,000 on add Python loops, block matrices, batches, slacks and outliers. Seeds from 5,000
on have none of those, but a plain variable, which gets a loose box for cvxfw alone.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence

from benchmarks.seeds import add_seed_options, chosen_seeds, run_seeds
from benchmarks.trees.grower import generate
from benchmarks.trees.trial import GRADES, run_trial, shrink

SEEDS = [*range(2000), *range(5000, 6000)]
#: The target for the share that ends short or is refused.
MOST_SHORT = 0.01


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trees", description=__doc__)
    add_seed_options(parser)
    parser.add_argument("--show", type=int, metavar="SEED", help="print a model as Python source")
    parser.add_argument(
        "--shrink", type=int, metavar="SEED", help="print the part of a model that keeps its grade"
    )
    arguments = parser.parse_args()
    if arguments.shrink is not None:
        model, trial = shrink(generate(arguments.shrink))
        print(f"# {trial.grade}: {trial.detail}\n{model.script()}")
    elif arguments.show is not None:
        print(generate(arguments.show).script())
    else:
        sys.exit(not _run(chosen_seeds(arguments, SEEDS), arguments.jobs, bool(arguments.seeds)))


def _run(seeds: Sequence[int], jobs: int | None, shows_all: bool) -> bool:
    """Whether the targets are met."""
    grades: Counter[str] = Counter()
    for seed, trial in zip(seeds, run_seeds(run_trial, seeds, jobs), strict=True):
        grades[trial.grade] += 1
        if shows_all or trial.grade not in ("right", "unjudged"):
            print(f"{seed:6} {trial.grade:8} {trial.detail}", flush=True)
    short = (grades["short"] + grades["refused"]) / max(1, len(seeds) - grades["unjudged"])
    print(", ".join(f"{grades[grade]:,} {grade}" for grade in GRADES))
    print(f"Of those judged, {short:.2%} ended short or were refused.")
    return not (grades["wrong"] or grades["crash"] or short > MOST_SHORT)


if __name__ == "__main__":
    main()
