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
    """Yield each event's estimate in turn.

    On a small network each worker takes a run of events. On a large one the events are fitted one
    at a time, and the estimator may share out the work of each.
    """
    n_events = len(problem.events)
    # A run is as long as the stacked kernel can take, unless its influences would be too large.
    run_length = min(LANES, RUN_BYTES // problem.x.nbytes)
    with (
        contextlib.nullcontext() if quiet else announced(),
        parallel.share(problem, n_jobs) as shared,
    ):
        if problem.pooled and estimator.pool:
            yield estimator.pool(shared, n_jobs, tick)
            return
        if run_length == 0 or n_events <= run_length or estimator.splits_events(problem):
            yield from estimator.fit(shared, range(n_events), n_jobs, tick)
            return
        tasks = [(estimator.fit, shared, run) for run in in_runs(range(n_events), run_length)]
        for estimates in parallel.run(_run, tasks, n_jobs):
            yield from estimates


def _run(fit: InTurn, shared: Shared[Problem], events: range) -> list[Estimate]:
    """Fit a run of events on one worker."""
    return list(fit(shared, events, 1, lambda: None))
