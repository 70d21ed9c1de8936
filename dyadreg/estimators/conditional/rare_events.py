"""The pieces of a pass where one outcome is rare, and the kernel's call for one."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels import workspace
from dyadreg.estimators.conditional.kernels.rare import Links, new_rare_workspace, sum_rare
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES
from dyadreg.estimators.conditional.tiles import TileSums
from dyadreg.estimators.problem import Problem

FROM_ROWS = 200_000  # a smaller network is in the cache already
MOST_LINKS = 40  # for the average sender
_RUN_WORK = 1e8  # in pairs of links


@dataclass(frozen=True)
class Run:
    """Some ranks in `Links`; with a stride, a sample of them."""

    event: int
    first: int
    last: int
    stride: int = 1


def runs(problem: Problem, k: int, stride: int) -> list[Run] | None:
    """Event k's pass in runs of about equal work, or None if this kernel does not suit it."""
    graph = problem.graph
    if problem.kernel != "auto" or graph.pair is not None or graph.n_rows < FROM_ROWS:
        return None
    count = np.count_nonzero(problem.events.at(k))
    rare = min(count, graph.n_rows - count)
    if not (graph.is_dense and 0 < rare <= min(MOST_LINKS * graph.n_senders, graph.n_rows / 20)):
        return None
    links = _links(problem, k)[0]
    size = len(links.sender)
    cost = links.start[:size] + 4 * np.arange(size)  # an element costs about four quadruples
    pieces = max(8, int(rare**2 / _RUN_WORK))
    edges = cost.searchsorted(np.linspace(0, cost[-1], pieces + 1)[:-1]) // LANES * LANES
    return [Run(k, *ends, stride) for ends in pairwise([*np.unique(edges).tolist(), size])]


def sum_over(problem: Problem, run: Run, task: int, theta: Floats) -> TileSums:
    """As `tiles.sum_over`, with each quadruple counted twice in the totals of `INFLUENCES`."""
    (links, sign), start, p = _links(problem, run.event), problem.graph.start, len(theta)
    senders = links.sender[run.first : run.last] if task == INFLUENCES else links.sender[:0]
    ends = np.cumsum(start[senders + 1] - start[senders])
    v = workspace.new_influences(int(ends.max(initial=0)), p)
    totals = workspace.new_totals(p, v, v, 0)
    rare_workspace = new_rare_workspace(problem.graph.n_receivers, int(links.start[1]), p)
    x = problem.x.view()
    x.flags.writeable = False  # as it is in other processes, and one signature must serve all
    links = links._replace(odds=np.exp(links.x @ theta * -sign))
    count = sum_rare(
        x, links, run.first, run.last, run.stride, sign * theta, rare_workspace, totals
    )
    totals.moments[:, 0] *= sign
    v *= sign
    rows = (slice(start[i], start[i + 1]) for i in senders)
    return TileSums(count, totals, list(zip(rows, np.split(v, ends), strict=False)))


def _links(problem: Problem, k: int) -> tuple[Links, float]:
    """Event k's links, and 1 if those have the event or −1 if they lack it."""
    graph, memo = problem.graph, problem.memo
    if "table" not in memo:
        memo["table"] = graph.matrix(
            np.arange(1, graph.n_rows + 1, dtype=np.int32), True
        ) - np.int32(1)
    if k not in memo:
        event = problem.events.at(k)
        has_event = 2 * np.count_nonzero(event) < len(event)
        rows = np.flatnonzero(event == has_event)
        degree = np.bincount(graph.sender[rows])
        order = np.argsort(-degree, kind="stable")[: np.count_nonzero(degree)]
        rows = rows[np.argsort(-degree[graph.sender[rows]], kind="stable")]
        start = np.cumsum([0, *degree[order], *[0] * LANES])
        memo[k] = (
            Links(order, start, problem.x[rows], np.zeros(0), graph.receiver[rows], memo["table"]),
            2.0 * has_event - 1,
        )
    return memo[k]
