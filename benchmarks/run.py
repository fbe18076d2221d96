"""Runs the benchmarks and prints Markdown tables.

python -m benchmarks.run [PART ...]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

from benchmarks import composite, instances, studies
from benchmarks.max_cut import max_cut
from benchmarks.measure import table
from benchmarks.peers import PEERS
from benchmarks.races import CONIC, OURS, UNREFINED, Maker, Timing, race
from benchmarks.workloads import (
    NuclearCompletion,
    PaperSensing,
    PauliSample,
    PsdCompletion,
    Tomography,
)

HAND_WRITTEN = list(PEERS)


def seconds(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:.0f}"


def cell(timing: Timing | None) -> str:
    if timing is None:
        return ""
    if timing.seconds is None:
        return f"> {timing.cap:.0f}"
    return f"{seconds(timing.seconds)} [{timing.peak / 1e9:.2f}]"


def ratio(timings: dict[str, Timing]) -> str:
    """The fastest rival's time over ours, and the same if its certificate were free."""
    rivals = [timing for name, timing in timings.items() if name not in (OURS, UNREFINED)]
    finished, ours = [timing for timing in rivals if timing.seconds], timings[OURS].seconds
    if not (ours and finished):
        return f"> {min(timing.cap for timing in rivals) / ours:.0f}" if rivals and ours else ""
    whole = min(timing.seconds for timing in finished) / ours
    bare = min(timing.seconds - timing.certificate_seconds for timing in finished) / ours
    return f"{whole:,.0f}" if whole >= 100 else f"{whole:.1f} ({bare:.1f})"


def report(results: dict[str, dict[str, Timing]]) -> str:
    names = list(dict.fromkeys(name for timings in results.values() for name in timings))
    rows = []
    for label, timings in results.items():
        ours = timings[OURS]
        memory = (
            f"{(ours.peak - ours.baseline) / ours.data_bytes:.2f}" if ours.data_bytes > 2e7 else ""
        )
        cells = (cell(timings.get(name)) for name in names)
        rows.append([label, str(ours.rank), *cells, ratio(timings), memory])
    return table(["workload", "rank", *names, "ratio", "memory / data"], rows)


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
    return races(
        entries | {"power-law rows": (partial(PsdCompletion, 10_000, 0.5), HAND_WRITTEN[:2])}
    )


def scaling() -> str:
    """Least squares at rank 2."""
    results = {}
    for n in (20, 40, 60, 120, 240, 480):
        conic = CONIC if n <= 40 else CONIC[:1] if n <= 60 else ()
        rivals = [UNREFINED, *HAND_WRITTEN, *conic]
        results[n] = race(partial(PaperSensing, "ls", n, 2), rivals, cap=60 if conic else None)
    return report({f"n = {n}": timings for n, timings in results.items()})


def completion() -> str:
    entries = {
        f"PSD, n = {n:,}": (partial(PsdCompletion, n), HAND_WRITTEN[:2])
        for n in (10_000, 20_000, 100_000)
    }
    return races(entries | {"nuclear norm": (NuclearCompletion, HAND_WRITTEN)})


PARTS: dict[str, Callable[[], str]] = {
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
    print("Races show seconds [peak GB]. The ratio in brackets leaves out the rival's certificate.")
    for name in parts:
        lacks_data = name in ("ions", "sdplib") and not instances.DATA.is_dir()
        text = "Skipped: set CVXFW_DATA to the published data." if lacks_data else PARTS[name]()
        print(f"\n## {name}\n\n{text}", flush=True)


if __name__ == "__main__":
    main()
