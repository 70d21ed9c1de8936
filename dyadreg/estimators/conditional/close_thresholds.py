"""Fit a run of close thresholds on small networks together, sharing each pass."""

import threading
from dataclasses import replace

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.design.network.graph import Graph
from dyadreg.estimators.conditional.event import PATIENCE, estimate_at, plain_search
from dyadreg.estimators.conditional.kernels.products import SPARE
from dyadreg.estimators.conditional.kernels.simd import EXP_LIMIT, LANES
from dyadreg.estimators.conditional.kernels.stacked import Stack, StackTotals, new_room, sum_stack
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, aligned
from dyadreg.estimators.conditional.newton import Maximum, Search, search
from dyadreg.estimators.conditional.passes import Sums
from dyadreg.estimators.identification import SUSPECT
from dyadreg.estimators.problem import Estimate, Problem, Status
from dyadreg.runtime.parallel import ThreadPool

_RECEIVERS = 400  # at most, so that one pair's quadruples stay in cache
_SWITCHING = 0.03  # share of rows whose event changes, for each event in the run
_STRIDE = 12  # one in this many pairs of senders gives the starting values
_THIN = 5000  # quadruples in that sample
_BYTES = 2**27
_MASKS = (np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1).astype(float)


def stackable(problem: Problem) -> bool:
    """Whether every part of the network is small and dense, and eight estimates fit in memory."""
    graph = problem.graph
    if graph.pair is not None or problem.kernel == "cubic" or LANES * problem.x.nbytes > _BYTES:
        return False
    return all(own.is_dense and own.n_receivers <= _RECEIVERS for own in graph.subgraphs or [graph])


def fit_stacked(
    problem: Problem, events: range, extent: Floats, n_jobs: int
) -> dict[int, Estimate]:
    """The estimates that this short cut settles. The others are left to `fit_conditional`."""
    graph, p = problem.graph, problem.x.shape[1]
    if not (4 <= len(events) <= LANES and stackable(problem)):
        return {}
    happens = np.array([problem.events.at(k) for k in events])
    if np.mean(happens.any(axis=0) & ~happens.all(axis=0)) > _SWITCHING * len(events):
        return {}

    passes, zero = _StackPasses(problem, happens, extent, n_jobs), np.zeros(p)
    rough = [search(zero, np.eye(p), extent, PATIENCE, SUSPECT, rough=0.05) for _ in events]
    guesses = passes.run(rough, _STRIDE) if graph.n_senders > 6 * _STRIDE else {}
    # Where the sample is thin, the neighbours know better.
    middle = np.median([own.theta for own in guesses.values()] or [zero], axis=0)
    sound = {lane: own.theta for lane, own in guesses.items() if own.sums.n_quadruples > _THIN}
    starts = [sound.get(lane, middle) for lane in range(len(events))]
    found = passes.run([plain_search(start, extent, problem.maxiter) for start in starts], 1)
    estimates = {}
    for lane, best in found.items():
        estimate = estimate_at(best, np.full(p, Status.OK), best.sums.n_quadruples)
        assert best.sums.v is not None
        best.sums.v[:] = estimate.influence.T  # in place, or all eight would be held twice
        estimates[events[lane]] = replace(estimate, influence=best.sums.v.T)
    return estimates


def _stack(graph: Graph, rows: Floats, happens: Mask) -> Stack:
    n_cells = graph.n_senders * graph.n_receivers
    cells = graph.sender.astype(np.int64) * graph.n_receivers + graph.receiver
    x, lanes = np.zeros((n_cells, rows.shape[1])), np.zeros((2, n_cells), np.uint8)
    x[cells] = rows
    bits = (1 << np.arange(len(happens))).astype(np.uint8)[:, None]
    lanes[0, cells] = (happens * bits).sum(axis=0)
    lanes[1, cells] = bits.sum() - lanes[0, cells]
    some = np.zeros((2, graph.n_senders, -(-graph.n_receivers // 64) * 64), bool)
    some[..., : graph.n_receivers] = lanes.reshape(2, graph.n_senders, -1)
    words = np.packbits(some, axis=2, bitorder="little").view("<u8")
    return Stack(graph.n_receivers, cells.astype(np.uint32), x, lanes, words, _MASKS)


class _StackPasses:
    def __init__(self, problem: Problem, happens: Mask, extent: Floats, n_jobs: int) -> None:
        graph, self.extent, self.shape = problem.graph, extent, problem.x.shape
        self.parts = [
            (_stack(own, problem.x[part.rows], happens[:, part.rows]), part.rows.start)
            for part, own in zip(graph.parts, graph.subgraphs or [graph], strict=True)
        ]
        self.crew, self.rooms = ThreadPool(n_jobs), threading.local()

    def run(self, searches: list[Search], stride: int) -> dict[int, Maximum]:
        """Drive one search in each lane, and return those that converge."""
        requests, found = {lane: next(steps) for lane, steps in enumerate(searches)}, {}
        while requests:
            # Influences cost more, so lanes that want them wait for the rest.
            task = min(request[1] for request in requests.values())
            lanes = {lane: request[0] for lane, request in requests.items() if request[1] == task}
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

    def _sum_part(
        self, stack: Stack, at: int, theta: Floats, stride: int, by_row: Floats
    ) -> list[Floats]:
        (n_cells, p), pairs = stack.x.shape, len(theta) * (len(theta) + 1) // 2
        if not hasattr(self.rooms, "own"):
            cells, receivers = np.max(
                [(len(own.x), own.n_receivers) for own, _ in self.parts], axis=0
            )
            self.rooms.own = new_room(cells, receivers, p)
        sizes, score, squares, cross = (
            aligned(rows + SPARE, LANES) for rows in (4, p, pairs, pairs)
        )
        v = aligned(n_cells * (by_row.size > 0), p * LANES)
        totals = StackTotals(sizes, score, squares, cross, v, by_row, at)
        sum_stack(stack, theta, stride, self.rooms.own, totals)
        return [sizes, score, squares, cross]

    def _sums(self, lanes: dict[int, Floats], influences: bool, stride: int) -> dict[int, Sums]:
        n_rows, p = self.shape
        theta, (a, b) = np.zeros((p, LANES)), np.tril_indices(p)
        theta[:, list(lanes)] = np.transpose(list(lanes.values()))
        by_row = np.empty((max(lanes) + 1, p, n_rows * influences))
        found = self.crew.run(self._sum_part, [(*own, theta, stride, by_row) for own in self.parts])
        sizes, score, squares, cross = (np.sum(own, axis=0) for own in zip(*found, strict=True))

        sums = {}
        for lane in lanes:
            own, information = squares[: len(a), lane], np.empty((p, p))
            information[a, b] = information[b, a] = own + cross[: len(a), lane]
            count, weight = sizes[:2, lane]
            scale, rows = own[a == b].sum() + weight, by_row[lane].T if influences else None
            sums[lane] = Sums(int(count), score[:p, lane], information, weight, scale, rows, None)
        return sums
