"""Spread the events of a problem over workers."""

import contextlib
from collections.abc import Callable, Generator

import numpy as np

from dyadreg.estimators.catalogue import Estimator, InTurn
from dyadreg.estimators.conditional.kernels.compiling import announced
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.problem import Estimate, Problem
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared

_RUN_BYTES = 2**25  # the influences that one task may hold


def estimate_all(
    estimator: Estimator, problem: Problem, n_jobs: int, quiet: bool, tick: Callable[[], object]
) -> Generator[Estimate, None, None]:
    """Each event's estimate in turn. Small networks share out thresholds; large ones, tiles."""
    count = len(problem.events)
    length = min(LANES, _RUN_BYTES // problem.x.nbytes)
    with (
        contextlib.nullcontext() if quiet else announced(),
        parallel.share(problem, n_jobs) as shared,
    ):
        if problem.pooled and estimator.pool:
            yield estimator.pool(shared, n_jobs, tick)
            return
        if length == 0 or count <= length or estimator.splits_events(problem):
            yield from estimator.fit(shared, range(count), n_jobs, tick)
            return
        runs = np.array_split(np.arange(count), -(-count // length))
        tasks = [(estimator.fit, shared, range(run[0], run[-1] + 1)) for run in runs]
        for estimates in parallel.run(_run, tasks, n_jobs):
            yield from estimates


def _run(fit: InTurn, shared: Shared[Problem], events: range) -> list[Estimate]:
    return list(fit(shared, events, 1, lambda: None))
