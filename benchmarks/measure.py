"""Timing jaxeig beside a peer, on the first call and on later ones."""

import importlib
import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax

_ROUNDS, _SECONDS_PER_ROUND = 5, 0.1
_MOST_SECONDS = 3.0  # a function is not called again once its later calls have taken this long


class Timing(NamedTuple):
    first: float  # in seconds, with any tracing and compiling
    later: float  # the median
    output: Any


def seconds(function):
    """The time of one call, and its output."""
    start = time.perf_counter()
    output = jax.block_until_ready(function())
    return time.perf_counter() - start, output


def medians(*functions):
    """The functions take turns in short bursts, so that all meet the same load on the machine."""
    times = [[] for _ in functions]
    for _ in range(_ROUNDS):
        for record, function in zip(times, functions, strict=True):
            if sum(record) > _MOST_SECONDS:
                continue
            time.sleep(0.1)  # lets the previous function's idle threads stop spinning
            stop = time.perf_counter() + _SECONDS_PER_ROUND
            record.append(seconds(function)[0])
            while time.perf_counter() < stop:
                record.append(seconds(function)[0])
    return [statistics.median(record) for record in times]


def timings(*functions):
    """A `Timing` for each function. Whatever JAX has compiled before is dropped first."""
    jax.clear_caches()
    firsts = [seconds(function) for function in functions]
    later = medians(*functions)
    return [Timing(t, median, output) for (t, output), median in zip(firsts, later, strict=True)]


def comparison(problem, peer, ours, theirs, fair=True):
    """A table's row. A peer that did not reach the answer is not `fair`, and gets no ratio."""
    row = {"problem": problem, "peer": peer}
    for call in ("first", "later"):
        our_time, their_time = getattr(ours, call), getattr(theirs, call)
        row[f"{call}: jaxeig"] = show(our_time)
        row[f"{call}: ratio"] = rounded(their_time / our_time, 2) if fair else "none"
    return row


def rounded(number, digits):
    """To so many significant digits, without an exponent."""
    return f"{float(f'{number:.{digits}g}'):,f}".rstrip("0").rstrip(".")


def show(duration):
    return f"{rounded(duration, 2)} s" if duration >= 1 else f"{rounded(duration * 1e3, 2)} ms"


def peak_gigabytes():
    """Of this whole process."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def new_processes(count):
    """A pool that starts a process for each piece of work, so that none inherits any state."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), max_tasks_per_child=1)


def in_new_process(function, *arguments):
    with new_processes(1) as pool:
        return pool.submit(function, *arguments).result()


def tables_of(topic):
    return importlib.import_module(f".{topic}", __package__).tables()
