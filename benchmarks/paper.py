"""Redraws the three figures of Garber's paper from its own set-up, and varies the start.

python -m benchmarks.paper [--quick] [--output FOLDER]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks.instances import SETTINGS, sensing

FLOOR = 1e-10
TITLES = {"ls": "least squares", "huber": "Huber", "nosc": "no strict complementarity"}
#: Each gives a factor of the first matrix. With None, the solver takes its own vertex.
STARTS = {
    "the best vertex": lambda rng, n: None,
    "a random vertex": lambda rng, n: rng.standard_normal(n),
    "I/n": lambda rng, n: np.eye(n),
}
#: Wide lines lie under narrow ones, and markers take turns, so that equal curves both show.
STYLES = {
    "afw": {"color": "black", "linewidth": 3.0, "marker": ""},
    "fw": {"color": "tab:red", "marker": "v"},
    "away": {"color": "tab:orange", "marker": "s"},
    "nodrop": {"color": "tab:green", "marker": "^"},
    "det": {"color": "tab:pink", "marker": "D"},
    "noaway": {"color": "tab:cyan", "marker": "o", "linestyle": "--"},
    "block": {"color": "tab:purple", "marker": "P"},
}


class Case(NamedTuple):
    setting: str
    rank: int
    start: str = "the best vertex"


AGAINST_FW = [Case(setting, rank) for setting in SETTINGS for rank in (1, 2, 5)]
VARIANTS = [Case(s, rank) for s in SETTINGS for rank in (2, 5, 7 if s == "ls" else 8)]
AGAINST_BLOCK = [Case("ls", 5), Case("ls", 7), Case("huber", 5), Case("huber", 8)]
BY_START = [Case("nosc", rank, start) for rank in (2, 5) for start in STARTS]
FIGURES = [
    ("frank-wolfe", AGAINST_FW, ["afw", "fw"]),
    ("variants", VARIANTS, ["afw", "away", "nodrop", "det", "noaway"]),
    ("block", AGAINST_BLOCK, ["afw", "block"]),
    ("starts", BY_START, ["afw", "away", "noaway"]),
]


@dataclass(frozen=True)
class Trial:
    """For each algorithm: the error and the rank-one updates so far, at each iteration."""

    errors: dict[str, np.ndarray]
    updates: dict[str, np.ndarray]
    optimal_rank: int
    eigengap: float


def run_trial(job: tuple[Case, int], n: int, iterations: int) -> Trial:
    (setting, rank, start), seed = job
    instance = sensing(setting, n, rank, seed, 20 if (setting, rank) == ("huber", 8) else 15)
    algorithms = {name for _, cases, names in FIGURES if job[0] in cases for name in names}
    errors, updates = {}, {}
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem = instance.problem()
        best = problem.solve(method="spectral_afw", eps_abs=FLOOR, eps_rel=0)
        optimum = problem.solver_stats.extra_stats
        for algorithm in algorithms:
            problem.solve(
                method="spectral_afw",
                algorithm=algorithm,
                block_rank=rank if algorithm == "block" else None,
                refine=False,
                beta=n * n / 2,
                seed=seed,
                warm_start=False,
                start=STARTS[start](np.random.default_rng([seed, 1]), n),
                eps=0,
                max_iters=iterations + 1,
                callback=lambda record: record.value - best <= FLOOR,
            )
            history = problem.solver_stats.extra_stats.history
            errors[algorithm] = np.maximum([record.value - best for record in history], FLOOR)
            updates[algorithm] = np.array([record.rank_one_updates for record in history])
    _, gap, eigenvalues = instance.certificate(optimum.factor)
    eigengap = eigenvalues[optimum.rank] - eigenvalues[optimum.rank - 1]
    if gap > 10 * FLOOR or (setting != "nosc" and eigengap < 1e4 * FLOOR):
        raise RuntimeError(f"{job}: the gap is {gap:.1e} and the eigengap {eigengap:.1e}")
    return Trial(errors, updates, optimum.rank, eigengap)


def mean_curve(trials: list[Trial], algorithm: str, by_updates: bool) -> np.ndarray:
    """The mean of log10(error) at 0, 1, 2, … iterations or updates."""
    counts = [
        t.updates[algorithm] if by_updates else range(len(t.errors[algorithm])) for t in trials
    ]
    grid = np.arange(max(own[-1] for own in counts) + 1)
    logs = (np.log10(trial.errors[algorithm]) for trial in trials)
    return np.mean([np.interp(grid, x, y) for x, y in zip(counts, logs, strict=True)], axis=0)


def draw(path: Path, cases: list[Case], names: list[str], trials: dict[Case, list[Trial]]) -> None:
    has_both_axes = "block" in names
    panels = [(case, by_updates) for by_updates in range(1 + has_both_axes) for case in cases]
    rows, columns = (2, 4) if has_both_axes else (len(cases) // 3, 3)
    figure = Figure(figsize=(11, 2.6 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True)
    for axes, (case, by_updates) in zip(grid.ravel(), panels, strict=True):
        for turn, name in enumerate(names):
            marks = {"markevery": (0.2 * turn / len(names), 0.2), "markersize": 5, "linewidth": 1.2}
            curve = mean_curve(trials[case], name, bool(by_updates))
            axes.plot(curve, label=name, **(marks | STYLES[name]))
        origin = f"from {case.start}" if cases is BY_START else TITLES[case.setting]
        axes.set_title(f"{origin}, rank {case.rank}", fontsize=10)
        axes.set_xlabel("rank-one updates" if by_updates else "iterations")
        axes.grid(alpha=0.25)
    figure.supylabel("mean of log10(f − f*)", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(names))
    figure.savefig(path, dpi=90)


def summary(cases: list[Case], names: list[str], trials: dict[Case, list[Trial]]) -> str:
    """Iterations (updates) until the mean error is 1e-8, or the error at the end."""
    heading = "start" if cases is BY_START else "setting"
    lines = [f"| {' | '.join([heading, 'rank', *names])} |", "|---" * (2 + len(names)) + "|"]
    for case in cases:
        own = trials[case]
        cells = [case.start if cases is BY_START else case.setting, str(case.rank)]
        for name in names:
            if (curve := mean_curve(own, name, False)).min() > -8:
                cells.append(f"*{10 ** curve[-1]:.0e}*")
            else:
                updates = np.argmax(mean_curve(own, name, True) <= -8)
                cells.append(f"{np.argmax(curve <= -8)}" + f" ({updates})" * ("block" in names))
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="n = 20, one run, 30 iterations")
    parser.add_argument("--output", type=Path, default=Path("build/paper"))
    arguments = parser.parse_args()
    n, runs, iterations = (20, 1, 30) if arguments.quick else (100, 10, 500)
    cases = sorted({case for _, own, _ in FIGURES for case in own})
    jobs = [(case, seed) for case in cases for seed in range(runs)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = iter(pool.map(partial(run_trial, n=n, iterations=iterations), jobs))
        trials = {case: [next(results) for _ in range(runs)] for case in cases}
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name, own, algorithms in FIGURES:
        draw(arguments.output / f"paper-{name}.png", own, algorithms, trials)
        print(summary(own, algorithms, trials))
    for case, own in trials.items():
        ranks = sorted({trial.optimal_rank for trial in own})
        print(f"{case}: optimal ranks {ranks}, least eigengap {min(t.eigengap for t in own):.3g}")


if __name__ == "__main__":
    main()
