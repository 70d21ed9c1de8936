"""Spread the events of a problem over workers."""

import contextlib
from collections.abc import Callable, Generator

from dyadreg.estimators.catalogue import Estimator, InTurn
from dyadreg.estimators.conditional.kernels.compiling import announced
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.problem import RUN_BYTES, Estimate, Problem, in_runs
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared


def estimate_all(
    estimator: Estimator, problem: Problem, n_jobs: int, quiet: bool, tick: Callable[[], object]
) -> Generator[Estimate, None, None]:
    """Each event's estimate in turn. Small networks share out thresholds; large ones, tiles."""
    count = len(problem.events)
    length = min(LANES, RUN_BYTES // problem.x.nbytes)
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
        tasks = [(estimator.fit, shared, run) for run in in_runs(range(count), length)]
        for estimates in parallel.run(_run, tasks, n_jobs):
            yield from estimates


def _run(fit: InTurn, shared: Shared[Problem], events: range) -> list[Estimate]:
    return list(fit(shared, events, 1, lambda: None))
