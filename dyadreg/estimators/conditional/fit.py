"""The conditional estimator over a run of events."""

from collections.abc import Callable, Iterator

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError
from dyadreg.estimators.conditional import passes
from dyadreg.estimators.conditional.close_thresholds import fit_stacked, stackable
from dyadreg.estimators.conditional.cluster_scores import with_clusters
from dyadreg.estimators.conditional.event import fit_conditional
from dyadreg.estimators.conditional.kernels.compiling import numba_is_off
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.conditional.kernels.stacked import sum_stack
from dyadreg.estimators.conditional.kernels.tile import sum_tile
from dyadreg.estimators.conditional.layers import EventReading, RefitReading
from dyadreg.estimators.problem import RUN_BYTES, Estimate, Problem, in_runs
from dyadreg.runtime.shared import Shared


def splits_events(problem: Problem) -> bool:
    """Whether workers should share each pass: in a large network, or a panel of small ones."""
    stack_exceeds_task = LANES * problem.x.nbytes > RUN_BYTES
    if problem.graph.subgraphs and stack_exceeds_task and stackable(problem):
        return True
    return has_large_passes(problem)


def has_large_passes(problem: Problem) -> bool:
    """The work depends on the threshold, so a few events across the grid are tried."""
    count = len(problem.events)
    probes = {0, count // 4, count // 2, 3 * count // 4, count - 1}
    return max(passes.work(problem, k) for k in probes) >= passes.TILE_WORK


def must_compile() -> bool:
    """Whether a kernel has yet to be compiled or loaded. Raises if numba is turned off."""
    if numba_is_off():
        raise DyadregError(
            "The conditional estimator needs numba's compiler, which NUMBA_DISABLE_JIT turns off. "
            "Unset that variable, or use method='bc'."
        )
    return not (sum_tile.signatures and sum_stack.signatures)


def fit_in_turn(
    shared: Shared[Problem], events: range, n_jobs: int, tick: Callable[[], object]
) -> Iterator[Estimate]:
    """Yield each event's estimate.

    Each run of events is first offered to the stacked kernel. An event that it leaves unsettled is
    fitted alone, starting from the estimate before it.
    """
    problem = shared.value
    start = None
    extent = passes.extent(problem)
    runs = {run[0]: run for run in in_runs(events, LANES)}
    for k in events:
        if k in runs:
            stacked = fit_stacked(problem, runs[k], extent, n_jobs)
        estimate = stacked.pop(k, None)
        if estimate is None:
            estimate = fit_conditional(
                passes.Passes(shared, [EventReading(k)], n_jobs, tick), start
            )
        start = estimate.params if estimate.converged else None
        estimate = with_clusters(problem, estimate, [EventReading(k)], n_jobs)
        yield estimate
        del estimate  # its influences would stay alive through the next fit


def fit_pooled(
    shared: Shared[Problem], events: range, n_jobs: int, tick: Callable[[], object]
) -> Iterator[Estimate]:
    """One slope for all events: the maximum of the sum of their likelihoods."""
    readings = [EventReading(k) for k in events]
    estimate = fit_conditional(passes.Passes(shared, readings, n_jobs, tick), None)
    yield with_clusters(shared.value, estimate, readings, n_jobs)


def refit(problem: Problem, events: range, start: Floats, n_jobs: int) -> Estimate:
    """One slope for these events, without the problem's `left_out` rows."""
    readings = [RefitReading(k) for k in events]
    return fit_conditional(passes.Passes(Shared(problem), readings, n_jobs, list), start)
