"""What the two random tests share: the seeds on the command line, and a pool to run them."""

import argparse
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import TypeVar

T = TypeVar("T")


def add_seed_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("count", type=int, nargs="?", help="how many seeds in a row")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--seeds", type=int, nargs="+", help="run just these seeds")
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")


def chosen_seeds(arguments: argparse.Namespace, default: Sequence[int]) -> Sequence[int]:
    if arguments.seeds:
        return arguments.seeds
    if arguments.count is None and not arguments.first:
        return default
    return range(arguments.first, arguments.first + (arguments.count or len(default)))


def run_seeds(run: Callable[[int], T], seeds: Sequence[int], jobs: int | None) -> Iterator[T]:
    """In order, with one thread for each process."""
    os.environ["OMP_NUM_THREADS"] = os.environ["RAYON_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(jobs, mp_context=get_context("spawn")) as pool:
        yield from pool.map(run, seeds, chunksize=max(1, min(10, len(seeds) // 20)))
