"""The conditional estimator: at one event, and over a run of them."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask, chunks
from dyadreg.design.network.graph import Graph
from dyadreg.errors import DyadregError
from dyadreg.estimators.conditional import passes
from dyadreg.estimators.conditional.cluster_scores import with_clusters
from dyadreg.estimators.conditional.kernels.compiling import numba_is_off
from dyadreg.estimators.conditional.kernels.products import SPARE
from dyadreg.estimators.conditional.kernels.simd import EXP_LIMIT, LANES
from dyadreg.estimators.conditional.kernels.stacked import (
    Stack,
    StackTotals,
    StackWorkspace,
    new_stack_workspace,
    sum_stack,
)
from dyadreg.estimators.conditional.kernels.tile import sum_tile
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, SUMS, WORD_BITS, aligned
from dyadreg.estimators.conditional.layers import EventReading, RefitReading
from dyadreg.estimators.conditional.newton import FIRST_ERROR, Maximum, Search, search, short_search
from dyadreg.estimators.conditional.passes import Passes, Sums
from dyadreg.estimators.conditional.separation import set_aside_separated
from dyadreg.estimators.problem import (
    LAST_FLOOR,
    RUN_BYTES,
    Estimate,
    Overlap,
    Problem,
    Status,
    identify,
    in_runs,
    no_estimate,
    statuses,
)
from dyadreg.runtime.parallel import ThreadPool
from dyadreg.runtime.shared import Shared

# --------------------------------------------------------------------------------------------------
# The conditional maximum likelihood estimator at one event.

_ROUGH_STEP = 0.03  # the typical r′step at which a search on a sample stops
_FIRST_GUESS_STEP = 0.3  # the same for the first guess, on a far smaller sample


def fit_conditional(passes: Passes, start: Floats | None, is_near: bool = False) -> Estimate:
    """Maximise the conditional likelihood Σ log Λ(r′θ) over the informative quadruples.

    That is equation (5) of the paper (section 2.2), after Charbonneau (2017) and Jochmans (2018).
    The steps are:

    1. Search over all terms, from `start`, which holds a neighbouring event's coefficients, or from
       a sample of the senders unless `start` `is_near` the maximum. This settles most events. It is
       skipped if `start` has gaps, since a term that has no estimate at one threshold seldom has
       one at the next.
    2. If that does not converge, set aside the quadruples that some direction predicts perfectly,
       and search again in the directions that the rest identify. This step is ours.
    3. Give each dyad's influence, H⁻¹ Σ q r over its quadruples. Their outer products add up to the
       sandwich of Theorem 2, with the middle of equation (6).
    """
    if start is not None and np.isnan(start).any():
        return _fit_with_gaps(passes, np.nan_to_num(start))
    best = _search_all_terms(passes, start, is_near)
    if best.converged:
        return estimate_at(best, np.full(passes.n_terms, Status.OK), best.sums.n_quadruples)
    return _fit_with_gaps(passes, best.theta if best.drifting else np.zeros(passes.n_terms))


def _search_all_terms(passes: Passes, start: Floats | None, is_near: bool) -> Maximum:
    p, extent = passes.n_terms, passes.extent
    no_directions = np.zeros((0, p))
    sample = passes.worth_sampling and (start is None or passes.large) and not is_near
    if start is None:
        start = _first_guess(passes) if passes.large and passes.is_all_rare else np.zeros(p)
    error = FIRST_ERROR
    if sample:
        steps = short_search(start, np.eye(p), extent, rough=_ROUGH_STEP, stop_if_drifting=True)
        guess = _run(steps, passes, no_directions, sample=True)
        # A term can separate in the sample alone, so a search that drifts is not followed further.
        if guess.converged or guess.drifting:
            start = guess.theta
        if guess.converged:
            # Later passes mend the first, so it may err by a thousandth of the least curvature.
            error = 1e-3 * np.linalg.eigvalsh(guess.sums.information)[0] / guess.sums.n_quadruples
    maxiter = passes.shared.value.maxiter
    steps = short_search(start, np.eye(p), extent, maxiter, error=error, stop_if_drifting=True)
    return _run(steps, passes, no_directions)


def _first_guess(passes: Passes) -> Floats:
    """Rare outcomes have steep slopes, which lie many of Newton's steps from zero."""
    zero = np.zeros(passes.n_terms)
    steps = short_search(zero, np.eye(len(zero)), passes.extent, rough=_FIRST_GUESS_STEP)
    theta = next(steps)[0]
    try:
        while np.abs(theta) @ passes.extent < EXP_LIMIT:
            theta = steps.send(passes.pilot_sample(theta))[0]
    except StopIteration as end:
        return end.value.theta if end.value.converged else zero
    return zero


def _fit_with_gaps(passes: Passes, start: Floats) -> Estimate:
    """Set any separated quadruples aside, and search in the directions that the rest identify."""
    problem, p = passes.shared.value, passes.n_terms
    whole = passes.at_zero(np.zeros((0, p)))
    missing = partial(no_estimate, n_rows=problem.n_influences, n_quadruples=whole.n_quadruples)
    if whole.n_quadruples == 0:
        return missing(problem.why_uninformative(passes.events))
    before = after = identify(whole.information, whole.scale)
    separating_directions: Floats = np.zeros((0, p))
    try:
        for separating_directions, rest in set_aside_separated(passes, whole):
            after = identify(rest.information, rest.scale)
            if not after.identified.any():
                continue
            # Convergence proves that nothing else separates, and costs less than looking does.
            steps = short_search(
                start, after.basis, passes.extent, problem.maxiter, stop_if_drifting=True
            )
            if (best := _run(steps, passes, separating_directions)).converged:
                status = statuses(before, after)
                return estimate_at(best, status, whole.n_quadruples, separating_directions)
    except np.linalg.LinAlgError:
        return missing(np.full(p, Status.FAILED))

    status = statuses(before, after)
    if not after.identified.any():
        return missing(status)
    has_converged = False
    if len(separating_directions) == 0:
        # Nothing separates, so a search that seemed to drift may only have had far to go.
        steps = short_search(start, after.basis, passes.extent, problem.maxiter)
        best = _run(steps, passes, separating_directions)
        has_converged = best.converged
    if not has_converged:
        steps = search(np.zeros(p), after.basis, passes.extent, problem.maxiter, LAST_FLOOR)
        best = _run(steps, passes, separating_directions)
    if best.inverse is None:
        return missing(np.where(after.identified, Status.FAILED, status))
    return estimate_at(best, status, whole.n_quadruples, separating_directions)


def estimate_at(
    best: Maximum, status: Ints, n_quadruples: int, separating_directions: Floats | None = None
) -> Estimate:
    """Turn a search's result into coefficients and influences, for the terms with status OK."""
    assert best.inverse is not None
    assert best.sums.v is not None
    known = status == Status.OK
    inverse = best.inverse * known[:, None]
    influence = _combined(inverse, best.sums.v)
    params = np.where(known, best.theta, np.nan)
    if separating_directions is None:
        separating_directions = np.zeros((0, len(status)))
    estimate = Estimate(params, status, influence, n_quadruples, best.converged, best.iterations)
    return replace(
        estimate,
        overlap=Overlap.of(inverse * known),
        theta=best.theta,
        separating_directions=separating_directions,
        n_unseparated=best.sums.n_quadruples,
        inverse=inverse,
    )


def _combined(weights: Floats, v: Floats) -> Floats:
    """weights @ v.T, which takes the place of v if that is stored by term, as a large one is."""
    by_term = v.T
    if not by_term.flags.c_contiguous:
        return weights @ by_term
    for rows in chunks(len(v)):
        if (chunk := by_term[:, rows]).any():
            chunk[:] = weights @ chunk
    return by_term


def _run(
    steps: Search, passes: Passes, separating_directions: Floats, sample: bool = False
) -> Maximum:
    """Drive a search to its end, making each pass that it asks for."""
    theta, task, error = next(steps)
    while True:
        if task == SUMS and not sample and not theta.any():
            sums = passes.at_zero(separating_directions)
        else:
            sums = passes(theta, separating_directions, task, error, sample)
        try:
            theta, task, error = steps.send(sums)
        except StopIteration as end:
            return end.value


# --------------------------------------------------------------------------------------------------
# Fit a run of close thresholds on small networks together, sharing each pass.

_MAX_RECEIVERS = 400  # with no more than this, one pair's quadruples stay in the cache
_MAX_BYTES = 2**27  # for the influences of a whole run of events
_MIN_EVENTS = 4  # a pass computes every lane, so at least half of them must be in use
# Thresholds are close if at most this share of rows, for each event in the run, changes outcome.
_SWITCHING = 0.03

_STRIDE = 12  # one in this many pairs of senders gives the starting values
_FINER_STRIDE = 3  # one step on this larger sample then saves a whole pass
_SAMPLE_FROM_SENDERS = 6 * _STRIDE  # a network with no more senders than this starts from zero
_ROUGH_STEP_TOGETHER = 0.05  # the typical r′step at which a search on that sample stops
_THIN_SAMPLE = 5000  # a sample with no more quadruples than this is not trusted by itself

# Row b holds the bits of the byte b, one in each lane.
_MASKS = (np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1).astype(float)


def stackable(problem: Problem) -> bool:
    """Whether every segment is small and dense, and eight estimates fit in memory."""
    graph = problem.graph
    if graph.pair_effect is not None or problem.kernel == "cubic":
        return False
    if LANES * problem.x.nbytes > _MAX_BYTES:
        return False
    subgraphs = graph.subgraphs or [graph]
    return all(segment.is_dense and segment.n_receivers <= _MAX_RECEIVERS for segment in subgraphs)


def fit_stacked(
    problem: Problem, events: range, extent: Floats, n_jobs: int
) -> dict[int, Estimate]:
    """Fit close events together, and return the estimates that converge, by event.

    The others, and all of them if the stacked kernel does not suit, are left to `fit_conditional`.
    """
    p = problem.x.shape[1]
    if not (_MIN_EVENTS <= len(events) <= LANES and stackable(problem)):
        return {}
    happens = np.array([problem.events.at(k) for k in events])
    switches = happens.any(axis=0) & ~happens.all(axis=0)
    if np.mean(switches) > _SWITCHING * len(events):
        return {}

    passes = _StackPasses(problem, happens, extent, n_jobs)
    starts = _starting_values(problem, passes, len(events))
    searches = [short_search(start, np.eye(p), extent, problem.maxiter) for start in starts]
    found = passes.run(searches, stride=1)
    estimates = {}
    for lane, best in found.items():
        estimate = estimate_at(best, np.full(p, Status.OK), best.sums.n_quadruples)
        assert best.sums.v is not None
        best.sums.v[:] = estimate.influence.T  # in place, or all eight would be held twice
        estimates[events[lane]] = replace(estimate, influence=best.sums.v.T)
    return estimates


def _starting_values(problem: Problem, passes: "_StackPasses", n_events: int) -> list[Floats]:
    """Each event's rough maximum on a sample of the pairs of senders, or zero in a tiny network."""
    p = problem.x.shape[1]
    zero = np.zeros(p)
    guesses = {}
    if problem.graph.n_senders > _SAMPLE_FROM_SENDERS:
        searches = [
            short_search(zero, np.eye(p), passes.extent, rough=_ROUGH_STEP_TOGETHER)
            for _ in range(n_events)
        ]
        guesses = passes.run(searches, _STRIDE)
    # Where an event's sample is thin, the median over the run is the better guess.
    median = np.median([guess.theta for guess in guesses.values()] or [zero], axis=0)
    trusted = {
        lane: guess.theta
        for lane, guess in guesses.items()
        if guess.sums.n_quadruples > _THIN_SAMPLE
    }
    starts = [trusted.get(lane, median) for lane in range(n_events)]
    if len(trusted) < n_events:
        return starts
    one_step = [short_search(start, np.eye(p), passes.extent, rough=np.inf) for start in starts]
    finer = passes.run(one_step, _FINER_STRIDE)
    return [finer[lane].theta if lane in finer else start for lane, start in enumerate(starts)]


def _stack(graph: Graph, x_by_row: Floats, happens: Mask) -> Stack:
    """Lay out one network for the stacked kernel. `happens` is events by rows."""
    n_cells = graph.n_senders * graph.n_receivers
    cells = graph.sender.astype(np.int64) * graph.n_receivers + graph.receiver
    x = np.zeros((n_cells, x_by_row.shape[1]))
    x[cells] = x_by_row

    bits = (1 << np.arange(len(happens))).astype(np.uint8)[:, None]
    lanes = np.zeros((2, n_cells), np.uint8)
    lanes[0, cells] = (happens * bits).sum(axis=0)
    lanes[1, cells] = bits.sum() - lanes[0, cells]

    n_words = math.ceil(graph.n_receivers / WORD_BITS)
    any_lane = np.zeros((2, graph.n_senders, n_words * WORD_BITS), bool)
    any_lane[..., : graph.n_receivers] = lanes.reshape(2, graph.n_senders, -1)
    words = np.packbits(any_lane, axis=2, bitorder="little").view("<u8")
    return Stack(graph.n_receivers, cells.astype(np.uint32), x, lanes, words, _MASKS)


class _StackPasses:
    """Passes that serve up to eight searches at once, with the network's segments on threads."""

    def __init__(self, problem: Problem, happens: Mask, extent: Floats, n_jobs: int) -> None:
        graph = problem.graph
        self.extent = extent
        self.shape = problem.x.shape
        # Each segment is held as its stack and its first row in the problem.
        self.segments = [
            (
                _stack(subgraph, problem.x[segment.rows], happens[:, segment.rows]),
                segment.rows.start,
            )
            for segment, subgraph in zip(graph.segments, graph.subgraphs or [graph], strict=True)
        ]
        self.segments.sort(key=lambda segment: -len(segment[0].cells))  # Workers end together.
        self.pool = ThreadPool(n_jobs)
        self.per_thread = threading.local()

    def run(self, searches: list[Search], stride: int) -> dict[int, Maximum]:
        """Drive one search in each lane, and return those that converge."""
        requests = {lane: next(steps) for lane, steps in enumerate(searches)}
        found = {}
        while requests:
            # Influences cost more, so lanes that want them wait for the rest.
            task = min(wanted for _, wanted, _ in requests.values())
            lanes = {lane: theta for lane, (theta, wanted, _) in requests.items() if wanted == task}
            for lane, sums in self._sums(lanes, task == INFLUENCES, stride).items():
                del requests[lane]
                try:
                    request = searches[lane].send(sums)
                except StopIteration as end:
                    if end.value.converged:
                        found[lane] = end.value
                else:
                    # This kernel has no safe path for exponentials out of range.
                    if np.abs(request[0]) @ self.extent < EXP_LIMIT:
                        requests[lane] = request
        return found

    def _workspace(self) -> StackWorkspace:
        """The calling thread's workspace, made on first use and large enough for any segment."""
        if not hasattr(self.per_thread, "workspace"):
            n_cells = max(len(stack.x) for stack, _ in self.segments)
            n_receivers = max(stack.n_receivers for stack, _ in self.segments)
            self.per_thread.workspace = new_stack_workspace(n_cells, n_receivers, self.shape[1])
        return self.per_thread.workspace

    def _sum_segment(
        self, stack: Stack, first_row: int, theta: Floats, stride: int, by_row: Floats
    ) -> list[Floats]:
        """Return one segment's totals, and write its v into `by_row` unless that is empty."""
        n_cells, p = stack.x.shape
        n_products = p * (p + 1) // 2
        sizes = aligned(4 + SPARE, LANES)  # `StackTotals` lists the four rows
        score = aligned(p + SPARE, LANES)
        squares = aligned(n_products + SPARE, LANES)
        cross = aligned(n_products + SPARE, LANES)
        v = aligned(n_cells if by_row.size else 0, p * LANES)
        totals = StackTotals(sizes, score, squares, cross, v, by_row, first_row)
        sum_stack(stack, theta, stride, self._workspace(), totals)
        return [sizes, score, squares, cross]

    def _sums(self, lanes: dict[int, Floats], influences: bool, stride: int) -> dict[int, Sums]:
        """Make one pass at each lane's θ, and return each lane's sums."""
        n_rows, p = self.shape
        theta = np.zeros((p, LANES))
        theta[:, list(lanes)] = np.transpose(list(lanes.values()))
        by_row = np.empty((max(lanes) + 1, p, n_rows if influences else 0))
        tasks = [(stack, first_row, theta, stride, by_row) for stack, first_row in self.segments]
        by_segment = self.pool.run(self._sum_segment, tasks)
        sizes, score, squares, cross = (
            np.sum(arrays, axis=0) for arrays in zip(*by_segment, strict=True)
        )

        # The kernel keeps only the lower triangle of the information.
        a, b = np.tril_indices(p)
        sums = {}
        for lane in lanes:
            lane_squares = squares[: len(a), lane]
            information = np.empty((p, p))
            information[a, b] = information[b, a] = lane_squares + cross[: len(a), lane]
            count, weight = sizes[:2, lane]
            scale = lane_squares[a == b].sum() + weight
            v = by_row[lane].T if influences else None
            sums[lane] = Sums(int(count), score[:p, lane], information, weight, scale, v, None)
        return sums


# --------------------------------------------------------------------------------------------------
# The conditional estimator over a run of events.


_PROVING_STEPS = 2  # that a refit takes before it gives up on showing that nothing moves
_TRUSTED_REACH = 2  # a longer step may overshoot, and is left to the safeguarded search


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


def refit(problem: Problem, events: range, start: Floats, margins: Floats, n_jobs: int) -> Estimate:
    """One slope for these events, without the problem's `left_out` rows.

    The search ends as soon as every term is certain to stay within its margin of `start`.
    """
    refitted = passes.Passes(Shared(problem), [RefitReading(k) for k in events], n_jobs, list)
    p, theta = len(start), start
    for _ in range(_PROVING_STEPS if np.isfinite(start).all() else 0):
        one_step = short_search(theta, np.eye(p), refitted.extent, rough=np.inf)
        found = _run(one_step, refitted, np.zeros((0, p)))
        step = found.theta - theta
        if found.inverse is None or (reach := np.abs(step) @ refitted.extent) > _TRUSTED_REACH:
            break
        theta = found.theta
        # After a step of reach ρ ≤ 1 the maximum exists, and lies within 2ρ times that step's
        # length, in the norm of the information.
        doubt = 2 * reach * np.sqrt(np.abs(step @ found.sums.score) * np.diag(found.inverse))
        if reach <= 1 and np.all(np.abs(theta - start) + doubt < margins):
            return Estimate(theta, np.full(p, Status.OK), np.empty((p, 0)), 0, True, 0)
    return fit_conditional(refitted, theta, is_near=theta is not start)
