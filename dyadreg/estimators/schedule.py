"""Spread the events of a problem over workers."""

import contextlib
from collections.abc import Callable, Generator, Iterator

import numpy as np

from dyadreg.estimators.conditional.close_thresholds import fit_stacked
from dyadreg.estimators.conditional.fit import fit_conditional
from dyadreg.estimators.conditional.kernels.compiling import announced
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.conditional.passes import TILE_WORK, Passes, work
from dyadreg.estimators.fixed_effects.fit import fit_fixed_effects
from dyadreg.estimators.problem import Estimate, Problem
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared

_RUN_BYTES = 2**25  # the influences that one task may hold


def estimate_all(
    problem: Problem, n_jobs: int, quiet: bool = True, tick: Callable[[], object] = lambda: None
) -> Generator[Estimate, None, None]:
    """Each event's estimate in turn. Small networks share out thresholds; large ones, tiles."""
    count = len(problem.events)
    conditional = problem.method == "cmle"
    length = min(LANES, _RUN_BYTES // problem.x.nbytes)
    if conditional:
        probes = {0, count // 4, count // 2, 3 * count // 4, count - 1}
        if max(work(problem, k) for k in probes) >= TILE_WORK:
            length = 0
    with (
        contextlib.nullcontext() if quiet else announced(),
        parallel.share(problem, n_jobs) as shared,
    ):
        if length == 0 or count <= length:
            yield from _in_turn(shared, range(count), n_jobs, tick)
            return
        runs = np.array_split(np.arange(count), -(-count // length))
        tasks = [(shared, range(run[0], run[-1] + 1)) for run in runs]
        for estimates in parallel.run(_run, tasks, n_jobs):
            yield from estimates


def _run(shared: Shared[Problem], events: range) -> list[Estimate]:
    return list(_in_turn(shared, events, 1, lambda: None))


def _in_turn(
    shared: Shared[Problem], events: range, n_jobs: int, tick: Callable[[], object]
) -> Iterator[Estimate]:
    problem, start = shared.value, None
    if problem.method != "cmle":
        yield from fit_fixed_effects(problem, events)
        return
    extent = np.array([2 * np.ptp(column) for column in problem.x.T])
    stacked = fit_stacked(problem, events, extent)
    for k in events:
        estimate = stacked.get(k) or fit_conditional(Passes(shared, k, n_jobs, tick), extent, start)
        start = estimate.params if estimate.converged and not estimate.status.any() else None
        yield estimate
        del estimate  # its influences would stay alive through the next fit
