"""Runs the benchmarks and prints Markdown tables.

python -m benchmarks.run [PART ...]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

from benchmarks import composite, engines, instances, studies
from benchmarks.max_cut import max_cut
from benchmarks.measure import table, two_digits
from benchmarks.peers import PEERS
from benchmarks.races import CONIC, OURS, Maker, Timing, race
from benchmarks.real_work import real_work
from benchmarks.workloads import (
    NuclearCompletion,
    PaperSensing,
    PauliSample,
    PsdCompletion,
    Tomography,
)

HAND_WRITTEN = list(PEERS)
HOW_TO_GET_DATA = """\
Skipped, since the published data are not part of this repository. Make a folder with these two
folders in it, and name it in the environment variable CVXFW_DATA.

- sdplib/: theta1, theta2, mcp100, mcp250-1 and maxG11, as the .dat-s files of
  github.com/vsdp/SDPLIB.
- ions_3q/ions_3q.npz: the three-qubit tables of github.com/RobStarek/gme-activation-experiment,
  converted from HDF5 to the arrays `counts` (2, 10, 27, 8), `settings` (27 strings, XXX to ZZZ) and
  `rho_ml_authors` (2, 10, 8, 8). The counts' axes are ion group, state, setting and outcome."""


def report(results: dict[str, dict[str, Timing]]) -> str:
    """Against the fastest rival. The ratio in brackets leaves out its certificate."""
    rows = []
    for label, timings in results.items():
        ours, rivals = timings[OURS], {name: t for name, t in timings.items() if name != OURS}
        if ours.seconds is None:
            rows.append([label, "", "no answer", "", "", ""])
            continue
        ratio = theirs = ""
        if finished := [name for name in rivals if rivals[name].seconds]:
            best = rivals[name := min(finished, key=lambda own: rivals[own].seconds)]
            bare = (best.seconds - best.certificate_seconds) / ours.seconds
            ratio = f"{two_digits(best.seconds / ours.seconds)} ({two_digits(bare)})"
            theirs = f"{name}, {two_digits(best.seconds)}"
        elif rivals:
            cap = min(timing.cap for timing in rivals.values())
            ratio, theirs = f"> {two_digits(cap / ours.seconds)}", f"> {two_digits(cap)}"
        memory = two_digits(ours.peak / 1e9)
        if ours.data_bytes > 2e7:
            memory += f" ({two_digits((ours.peak - ours.baseline) / ours.data_bytes)} × data)"
        rows.append([label, ratio, two_digits(ours.seconds), theirs, str(ours.rank), memory])
    return table(["workload", "ratio", "ours (s)", "best rival (s)", "rank", "peak (GB)"], rows)


def races(entries: dict[str, tuple[Maker, list[str]]]) -> str:
    return report({label: race(make, rivals) for label, (make, rivals) in entries.items()})


def sensing(n: int) -> str:
    return races(
        {
            f"{s}, n = {n:,}": (partial(PaperSensing, s, n, 5), HAND_WRITTEN)
            for s in instances.SETTINGS
        }
    )


def uneven() -> str:
    entries = {
        name: (partial(PaperSensing, "ls", 150, 3, name), HAND_WRITTEN) for name in instances.UNEVEN
    }
    for n, skew in ((10_000, 0.5), (5000, 0.8)):
        entries[f"rows by i^-{skew}, n = {n:,}"] = partial(PsdCompletion, n, skew), HAND_WRITTEN[:2]
    return races(entries)


def scaling() -> str:
    """Least squares at rank 2."""
    sizes = {n: (partial(PaperSensing, "ls", n, 2), list(HAND_WRITTEN)) for n in (20, 60, 240)}
    results = {f"n = {n}": race(*entry) for n, entry in sizes.items()}
    for n, solvers in ((20, CONIC), (60, CONIC[:1])):
        results[f"n = {n}, conic"] = race(sizes[n][0], list(solvers), cap=60)
    return report(results)


def completion() -> str:
    entries = {
        f"PSD, n = {n:,}": (partial(PsdCompletion, n), HAND_WRITTEN[:2])
        for n in (10_000, 20_000, 100_000)
    }
    return races(entries | {"nuclear norm": (NuclearCompletion, HAND_WRITTEN)})


PARTS: dict[str, Callable[[], str]] = {
    "real-work": real_work,
    "scaling": scaling,
    "sensing-300": partial(sensing, 300),
    "sensing-1000": partial(sensing, 1000),
    "passes": studies.passes,
    "first-call": studies.first_call,
    "uneven": uneven,
    "ions": studies.ions,
    "tomography-8": partial(races, {"8 qubits": (partial(Tomography, 8), HAND_WRITTEN)}),
    "tomography-10": partial(races, {"10 qubits": (partial(Tomography, 10), [])}),
    "pauli-12": partial(races, {"12 qubits": (partial(PauliSample, 12, 160_000), ["L-BFGS"])}),
    "completion-million": partial(races, {"n = 10⁶": (partial(PsdCompletion, 10**6), [])}),
    "completion": completion,
    "medium": engines.medium,
    "sdplib": studies.sdplib,
    "max-cut": max_cut,
    "kinks": composite.against_scs,
    "robust-pca-1000": composite.against_admm,
    "loops": studies.loops,
    "own-work": studies.own_work,
    "dask": studies.dask,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(PARTS)}")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    warnings.filterwarnings("ignore", "Solution may be inaccurate|Objective contains too many")
    for name in parts:
        lacks_data = name in ("ions", "sdplib") and not instances.DATA.is_dir()
        text = HOW_TO_GET_DATA if lacks_data else PARTS[name]()
        print(f"\n## {name}\n\n{text}", flush=True)


if __name__ == "__main__":
    main()
