"""Runs one measurement in a process of its own, under a time and memory cap."""

import os
import resource
import warnings
from collections.abc import Callable
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

#: The relative gap that every solver must reach.
ACCURACY = 1e-6
MEMORY_CAP = 16 * 2**30


def isolated(task: Callable[[], Any], threads: int, timeout: float | None) -> Any:
    """The task's result, or None if it ran out of time or memory."""
    context = get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run, args=(task, threads, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(timeout) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def _run(task: Callable[[], Any], threads: int, sender: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    os.environ["RAYON_NUM_THREADS"] = str(threads)
    warnings.simplefilter("ignore")
    with threadpool_limits(threads):
        try:
            sender.send(task())
        except MemoryError:
            sender.send(None)


def reset_peak() -> None:
    """Forget what making the data took. Like the two functions below, this needs Linux."""
    Path("/proc/self/clear_refs").write_text("5")


def peak_bytes() -> int:
    return _status("VmHWM")


def resident_bytes() -> int:
    return _status("VmRSS")


def _status(key: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(key))


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def two_digits(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"
