"""Times this checkout against a git revision, in turns, on smaller copies of the benchmarks.

python -m benchmarks.compare REVISION [CASE ...]
"""

import argparse
import gc
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks import instances, real_work, workloads
from benchmarks.measure import table

ROOT = Path(__file__).resolve().parents[1]
#: Each case is repeated for this long, and its best time counts. A slow one is repeated so often,
#: unless that takes more than the longest time.
SECONDS, REPEATS, LONGEST = 4.0, 3, 20.0

#: Builds the models of a case and solves them. It uses the public interface alone.
Task = Callable[[], list[cp.Problem]]


def solving(*builders: Callable[[], cp.Problem], **options: object) -> Task:
    def task() -> list[cp.Problem]:
        problems = [build() for build in builders]
        for problem in problems:
            problem.solve(method="spectral_afw", **options)
        return problems

    return task


def sensing(setting: str, n: int, rank: int, **options: object) -> Task:
    return solving(instances.sensing(setting, n, rank).problem, **options)


def tomography(qubits: int, is_random: bool) -> Task:
    return solving(workloads.Tomography(qubits, is_random).problem)


def pauli(qubits: int, count: int) -> Task:
    return solving(workloads.PauliSample(qubits, count).problem)


def ions() -> Task:
    kets, tables, _ = instances.ions()
    return solving(*(partial(instances.likelihood, kets, own / own.sum()) for own in tables))


def bootstrap() -> Task:
    kets, tables, _ = instances.ions()
    draws = np.random.default_rng(0).multinomial(200, tables[0].reshape(27, 8) / 200, (200, 27))
    frequencies = cp.Parameter(216, nonneg=True)
    problem = instances.likelihood(kets, frequencies)

    def refit(counts: np.ndarray) -> cp.Problem:
        frequencies.value = counts.ravel() / counts.sum()
        return problem

    return lambda: [solving(partial(refit, counts))()[0] for counts in draws]


def sdplib(name: str) -> Task:
    return solving(partial(instances.standard_form, *instances.sdplib(name)))


def small_models() -> Task:
    from tests.models import MODELS

    return solving(*(lambda own=own: own(np.random.default_rng(0)) for own in MODELS.values()))


CASES: dict[str, Callable[[], Task]] = {
    **{f"ls-{n}": partial(sensing, "ls", n, 2) for n in (20, 40, 120)},
    **{f"{name}-300": partial(sensing, name, 300, 5) for name in instances.SETTINGS},
    **{
        name.split()[0]: lambda name=name: solving(
            instances.sensing("ls", 150, 3, uneven=name).problem
        )
        for name in instances.UNEVEN
    },
    "few-rows": partial(solving, instances.sensing("nosc", 300, 1, oversampling=5).problem),
    "power-law": lambda: solving(workloads.PsdCompletion(10_000, 0.5).problem),
    "popular-rows": lambda: solving(workloads.PsdCompletion(5000, 0.8).problem, time_limit=60),
    **{
        name: lambda name=name: solving(real_work.WORKS[name]().problem, time_limit=60)
        for name in ("ratings", "china", "digits", "phase-retrieval", "exact-8")
    },
    "unrefined-100": partial(sensing, "ls", 100, 2, refine=False),
    "w-7": partial(tomography, 7, False),
    "random-7": partial(tomography, 7, True),
    "pauli-10": partial(pauli, 10, 30_000),
    "completion": lambda: solving(workloads.PsdCompletion(20_000).problem),
    "nuclear": lambda: solving(workloads.NuclearCompletion().problem),
    "max-cut": lambda: solving(partial(instances.max_cut, instances.random_laplacian(1000, 6))),
    "small-models": small_models,
}
if instances.DATA.is_dir():
    CASES |= {"ions": ions, "bootstrap": bootstrap}
    CASES |= {name: partial(sdplib, name) for name in instances.SDPLIB_OPTIMA}
#: These take up to some minutes each, and run only if they are named.
LARGE: dict[str, Callable[[], Task]] = {
    **{f"{name}-1000": partial(sensing, name, 1000, 5) for name in instances.SETTINGS},
    **{f"w-{qubits}": partial(tomography, qubits, False) for qubits in (8, 10)},
    **{f"random-{qubits}": partial(tomography, qubits, True) for qubits in (8, 10)},
    "pauli-12": partial(pauli, 12, 160_000),
}


def serve() -> None:
    """Run each case that is named on the standard input, and print its time."""
    warnings.simplefilter("ignore")
    current, task = None, None
    for name in map(str.strip, sys.stdin):
        current, task = name, task if name == current else (CASES | LARGE)[name]()
        began = time.perf_counter()
        problems = task()
        seconds = time.perf_counter() - began
        is_solved = all(problem.status == "optimal" for problem in problems)
        # Pages that were freed just before a run are far cheaper to get again. So both sides free
        # theirs at the same point, outside the timing.
        del problems
        gc.collect()
        print(seconds if is_solved else np.inf, flush=True)


def worker(package_folder: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [package_folder, ROOT]))}
    # Release 0.2 takes `cp.huber` for a class, which it no longer is in CVXPY 1.10.
    prelude = "import cvxpy as cp; cp.huber = type(cp.huber(0))"
    program = f"{prelude}; from benchmarks.compare import serve; serve()"
    command = [sys.executable, "-P", "-c", program]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def best_times(name: str, workers: list[subprocess.Popen]) -> np.ndarray:
    def timed(process: subprocess.Popen) -> float:
        print(name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    rounds, began = [], time.perf_counter()
    while time.perf_counter() - began < (SECONDS if len(rounds) >= REPEATS else LONGEST):
        rounds.append([timed(process) for process in workers])
    return np.min(rounds, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    names = f"by default {', '.join(CASES)}; on request {', '.join(LARGE)}"
    parser.add_argument("cases", nargs="*", help=names)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES | LARGE):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    command = ["git", "archive", arguments.revision, "cvxfw"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    print(table(["case", "time ratio", "this checkout", arguments.revision], []))
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        with worker(ROOT) as ours, worker(Path(folder)) as theirs:
            for name in arguments.cases or CASES:
                new, old = best_times(name, [ours, theirs])
                print(f"| {name} | {new / old:.2f} | {new:.3g} s | {old:.3g} s |", flush=True)


if __name__ == "__main__":
    main()
