"""The pieces of a pass: how much work each is, and the kernel's call for one."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.graph import Part
from dyadreg.estimators.conditional.kernels import workspace
from dyadreg.estimators.conditional.kernels.chebyshev import new_series
from dyadreg.estimators.conditional.kernels.tile import sum_tile
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, LOWEST, Block, Totals
from dyadreg.estimators.problem import Problem

_CUBIC_FROM = 200  # receivers a sender; below this the direct kernel always wins

Senders = tuple[int, int]
Rows = slice | Ints
Found = tuple[int, Totals, list[tuple[Rows, Floats]]]


@dataclass(frozen=True)
class Layer:
    """A two-way network for one event: a part of the graph, or its changes since a period."""

    event: int
    part: Part
    since: int | None
    dense: bool
    work: float  # roughly the cost of a pass, in quadruples of the direct kernel


@dataclass(frozen=True)
class Tile:
    """The quadruples with one sender from each of two runs."""

    layer: Layer
    left: Senders
    right: Senders


def layers(problem: Problem, k: int) -> Iterator[Layer]:
    """The layers whose likelihoods add up to that of event k."""
    graph, periods = problem.graph, problem.periods
    for part in graph.parts:
        own = graph.of(part)
        for since in [None] if periods is None else periods.before(graph, part):
            rows, _, event = _rows(problem, k, part.rows, since)
            receiver = graph.receiver[rows] - np.uint32(part.receivers.start)
            ones = np.bincount(receiver[event], minlength=own.n_receivers).astype(float)
            degree = np.bincount(receiver, minlength=own.n_receivers).astype(float)
            if elements := float(ones @ (degree - ones)):
                meetings = float(degree @ degree) / 2 / (len(event) / own.n_senders)
                work = 30 * elements + elements**2 / 4 / meetings * own.is_dense
                if problem.kernel != "direct":
                    work = min(work, 30.0 * own.n_senders * len(event))
                yield Layer(k, part, since, own.is_dense, work)


def blocks(problem: Problem, layer: Layer, count: int) -> list[Senders]:
    """Runs of senders with about equal numbers of rows."""
    rows = layer.part.rows
    edges = np.searchsorted(problem.graph.start, np.linspace(rows.start, rows.stop, count + 1))
    return list(pairwise(np.unique(edges).tolist()))


def _rows(
    problem: Problem, k: int, rows: slice, since: int | None
) -> tuple[Rows, Ints | None, Mask]:
    """The rows that count, their rows in the earlier period, and their events."""
    if since is None or problem.periods is None:
        return rows, None, problem.events.at(k, rows)
    later, earlier = problem.periods.match(problem.graph, rows, since)
    event = problem.events.at(k, later)
    switch = event != problem.events.at(k, earlier)
    return later[switch], earlier[switch], event[switch]


def _block(problem: Problem, layer: Layer, senders: Senders) -> tuple[Block, Rows]:
    start = problem.graph.start[senders[0] : senders[1] + 1]
    rows, earlier, event = _rows(problem, layer.event, slice(start[0], start[-1]), layer.since)
    receiver, x = problem.graph.receiver[rows], problem.x[rows]
    if layer.part.receivers.start:
        receiver = receiver - np.uint32(layer.part.receivers.start)
    if isinstance(rows, slice):
        start = start - start[0]
    else:
        start, x = rows.searchsorted(start), x - problem.x[earlier]
    # Workers in other processes get read-only arrays, and one signature must serve all.
    receiver.flags.writeable = x.flags.writeable = False
    return Block(start.astype(np.int64), receiver, event, x), rows


def sum_over(
    problem: Problem, tile: Tile, task: int, theta: Floats, faces: Floats, error: float
) -> Found:
    """A tile's number of quadruples, its totals, and each distinct block's rows with their v."""
    layer, p, same = tile.layer, len(theta), tile.left == tile.right
    found = [_block(problem, layer, senders) for senders in dict.fromkeys((tile.left, tile.right))]
    left, right, n_receivers = found[0][0], found[-1][0], layer.part.n_receivers
    longest = int(np.diff(left.start).max())
    cubic = problem.kernel == "cubic" or (problem.kernel == "auto" and longest >= _CUBIC_FROM)

    def v_for(block: Block) -> Floats:
        return workspace.new_influences(len(block.x) if task == INFLUENCES else 0, p)

    def table_for(block: Block) -> workspace.Table:
        return workspace.new_table((len(block.start) - 1) * layer.dense, n_receivers)

    v, table = v_for(left), table_for(left)
    n_lowest = (len(left.start) - 1) * (task == LOWEST)
    totals = workspace.new_totals(p, v, v if same else v_for(right), n_lowest)
    count = sum_tile(
        left,
        right,
        same,
        task,
        theta,
        faces,
        table,
        table if same else table_for(right),
        workspace.new_matches(right, n_receivers),
        workspace.new_scratch(p, longest),
        new_series(p, longest, error if cubic else 0.0, problem.kernel == "cubic"),
        totals,
    )
    sides = zip(found, (totals.left, totals.right), strict=False)
    return count, totals, [(rows, own) for (_, rows), own in sides]
