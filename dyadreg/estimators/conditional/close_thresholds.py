"""Fit a run of close thresholds on small networks together, sharing each pass."""

import math
import threading
from dataclasses import replace

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.design.network.graph import Graph
from dyadreg.estimators.conditional.event import estimate_at
from dyadreg.estimators.conditional.kernels.products import SPARE
from dyadreg.estimators.conditional.kernels.simd import EXP_LIMIT, LANES
from dyadreg.estimators.conditional.kernels.stacked import (
    Stack,
    StackTotals,
    StackWorkspace,
    new_stack_workspace,
    sum_stack,
)
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, WORD_BITS, aligned
from dyadreg.estimators.conditional.newton import Maximum, Search, short_search
from dyadreg.estimators.conditional.passes import Sums
from dyadreg.estimators.problem import Estimate, Problem, Status
from dyadreg.runtime.parallel import ThreadPool

_MAX_RECEIVERS = 400  # with no more than this, one pair's quadruples stay in the cache
_MAX_BYTES = 2**27  # for the influences of a whole run of events
_MIN_EVENTS = 4  # a pass computes every lane, so at least half of them must be in use
# Thresholds are close if at most this share of rows, for each event in the run, changes outcome.
_SWITCHING = 0.03

_STRIDE = 12  # one in this many pairs of senders gives the starting values
_SAMPLE_FROM_SENDERS = 6 * _STRIDE  # a network with no more senders than this starts from zero
_ROUGH_STEP = 0.05  # the typical r′step at which a search on that sample stops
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
            short_search(zero, np.eye(p), passes.extent, rough=_ROUGH_STEP) for _ in range(n_events)
        ]
        guesses = passes.run(searches, _STRIDE)
    # Where an event's sample is thin, the median over the run is the better guess.
    median = np.median([guess.theta for guess in guesses.values()] or [zero], axis=0)
    trusted = {
        lane: guess.theta
        for lane, guess in guesses.items()
        if guess.sums.n_quadruples > _THIN_SAMPLE
    }
    return [trusted.get(lane, median) for lane in range(n_events)]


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
