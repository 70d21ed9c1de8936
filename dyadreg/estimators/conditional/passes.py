"""A pass over all informative quadruples, cut into tiles that workers can share."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.design.network.graph import Graph
from dyadreg.estimators.conditional.kernels import workspace
from dyadreg.estimators.conditional.kernels.chebyshev import new_series
from dyadreg.estimators.conditional.kernels.products import SPARE
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.conditional.kernels.tile import sum_tile
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, LOWEST, SUMS, Block, Totals
from dyadreg.estimators.problem import Problem
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared

TILE_WORK = 2e8  # in quadruples: about a fifth of a second, so that Ctrl-C gets through
_SAMPLE_FROM = 1e7  # work, past which a start from a sample of senders saves time
_CUBIC_FROM = 200  # receivers a sender; below this the direct kernel always wins


@dataclass(frozen=True)
class Sums:
    """The conditional likelihood's derivatives at one θ."""

    n_quadruples: int
    score: Floats
    information: Floats
    weight: float  # Σ q (1 − q)
    scale: float  # the size of what cancels in `information`
    v: Floats | None
    lowest: Floats | None  # rows (r′θ, r), the least for each sender in each tile


def work(problem: Problem, k: int) -> float:
    """Roughly the cost of a pass for event k, in quadruples of the direct kernel."""
    graph, event = problem.graph, problem.events.at(k)
    ones = np.bincount(graph.receiver[event], minlength=graph.n_receivers).astype(float)
    degree = np.bincount(graph.receiver).astype(float)
    elements = float(ones @ (degree - ones))
    meetings = float(degree @ degree) / 2 / np.diff(graph.start).mean()
    direct = 30 * elements + elements**2 / 4 / meetings * graph.is_dense
    cubic = 30.0 * graph.n_senders * graph.n_rows
    return direct if problem.kernel == "direct" else min(direct, cubic)


class Passes:
    """Passes for one event. Tiles depend on the data alone, so no sum depends on `n_jobs`."""

    def __init__(
        self, shared: Shared[Problem], k: int, n_jobs: int, tick: Callable[[], object]
    ) -> None:
        self.shared, self.k, self.n_jobs, self.tick = shared, k, n_jobs, tick
        self.crew, problem = parallel.Crew(n_jobs), shared.value
        graph, self.n_terms = problem.graph, problem.x.shape[1]
        cost = work(problem, k)
        self.large, self.worth_sampling = cost >= TILE_WORK, cost > _SAMPLE_FROM
        # With a few events there is only one task, so even a small network shares out its tiles.
        blocks = 3 if self.worth_sampling and len(problem.events) <= LANES else 1
        if self.large:
            blocks = max(4, math.ceil(math.sqrt(2 * cost / TILE_WORK)))
        self.blocks, self.sample_blocks = _blocks(graph, blocks), _blocks(graph, max(blocks, 8))

    def __call__(
        self, theta: Floats, faces: Floats, task: int = SUMS, error: float = 1e-9,
        sample: bool = False,
    ) -> Sums:  # fmt: skip
        """Sum at θ, with the cubic kernel's q and w within `error`.

        `sample` pairs senders within their own block only, which still uses every dyad.
        """
        problem, p = self.shared.value, self.n_terms
        tiles = list(combinations_with_replacement(self.blocks, 2))
        if sample:
            tiles = [(block, block) for block in self.sample_blocks]
        # Lists, because joblib's Dask backend would scatter an array that a dead worker can lose.
        common = self.k, task, theta.tolist(), faces.tolist(), error
        tasks = [(self.shared, *tile, *common) for tile in tiles]
        if self.large:
            results: Iterable[tuple[int, Totals]] = parallel.run(_tile, tasks, self.n_jobs)
        elif sample:  # these tiles spend more time in Python than threads could save
            results = (_tile(*task) for task in tasks)
        else:
            results = self.crew.run(_tile, tasks)

        count, moments, sizes, lowest = 0, np.zeros((p, p + 1)), np.zeros(2), []
        v = np.zeros(problem.x.shape) if task == INFLUENCES else None
        start = problem.graph.start
        for (left, right), (found, totals) in zip(tiles, results, strict=True):
            count += found
            moments += totals.moments[1 : p + 1]
            sizes += totals.sizes
            lowest.append(totals.lowest)
            if v is not None and found:
                v[start[left[0]] : start[left[1]]] += totals.left
                if left != right:
                    v[start[right[0]] : start[right[1]]] += totals.right
            self.tick()
        information = (moments[:, 1:] + moments[:, 1:].T) / 2
        least = np.concatenate(lowest) if task == LOWEST else None
        return Sums(count, moments[:, 0], information, sizes[0], sizes.sum(), v, least)


def _blocks(graph: Graph, count: int) -> list[tuple[int, int]]:
    """Runs of senders with about equal numbers of rows."""
    edges = np.unique(
        np.searchsorted(graph.start, np.linspace(0, graph.n_rows, count + 1))
    ).tolist()
    return list(zip(edges[:-1], edges[1:], strict=True))


def _block(problem: Problem, k: int, senders: tuple[int, int]) -> Block:
    start = problem.graph.start[senders[0] : senders[1] + 1]
    rows = slice(start[0], start[-1])
    receiver, x = problem.graph.receiver[rows], problem.x[rows]
    # Workers in other processes get read-only arrays, and one signature must serve all.
    receiver.flags.writeable = x.flags.writeable = False
    return Block((start - start[0]).astype(np.int64), receiver, problem.events.at(k, rows), x)


def _tile(
    shared: Shared[Problem], left_senders: tuple[int, int], right_senders: tuple[int, int],
    k: int, task: int, theta: list[float], faces: list[list[float]], error: float,
) -> tuple[int, Totals]:  # fmt: skip
    problem, p, same = shared.value, len(theta), left_senders == right_senders
    graph = problem.graph
    left = _block(problem, k, left_senders)
    right = left if same else _block(problem, k, right_senders)
    longest = int(np.diff(left.start).max())
    cubic = problem.kernel == "cubic" or (problem.kernel == "auto" and longest >= _CUBIC_FROM)

    def v_for(block: Block) -> Floats:
        return workspace.new_influences(len(block.x) if task == INFLUENCES else 0, p)

    def table_for(block: Block) -> workspace.Table:
        return workspace.new_table((len(block.start) - 1) * graph.is_dense, graph.n_receivers)

    v, table = v_for(left), table_for(left)
    lowest = np.zeros((len(left.start) - 1 if task == LOWEST else 0, p + 1))
    moments = np.zeros((p + 1 + SPARE, p + 1))
    totals = Totals(moments, np.zeros(2), v, v if same else v_for(right), lowest)
    count = sum_tile(
        left,
        right,
        same,
        task,
        np.array(theta, float),
        np.array(faces, float).reshape(-1, p),
        table,
        table if same else table_for(right),
        workspace.new_matches(right, graph.n_receivers),
        workspace.new_scratch(p, longest),
        new_series(p, longest, error if cubic else 0.0, problem.kernel == "cubic"),
        totals,
    )
    return count, totals
