"""Clocks and memory gauges for the benchmarks."""

import resource
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from networks import GRAVITY

import dyadreg


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def median_time(job: Callable[[], Any], repeats: int = 5) -> float:
    return statistics.median(timed(job)[0] for _ in range(repeats))


def peak_gb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def traced_gb(job: Callable[[], Any]) -> float:
    """The most that a job allocates at once, on top of what was in use before it."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def warm_up() -> None:
    model = dyadreg.distreg(GRAVITY, dyadreg.simulate.gravity(30))
    model.fit(np.arange(0.6, 0.65, 0.01))
    model.fit(0.6, kernel="cubic")  # also builds its tables
    dyadreg.distreg(GRAVITY, dyadreg.simulate.gravity(450)).fit(0.99)  # a rare event
