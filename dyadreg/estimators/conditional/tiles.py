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

_CUBIC_FROM = 200  # with fewer receivers for each sender, the direct kernel always wins
_ELEMENT_WORK = 30  # the rough cost of one element, in quadruples of the direct kernel

Senders = tuple[int, int]  # a block's first sender, and the one after its last
Rows = slice | Ints
# A tile's number of quadruples, its totals, and each distinct block's rows with their v.
TileSums = tuple[int, Totals, list[tuple[Rows, Floats]]]


@dataclass(frozen=True)
class Layer:
    """A two-way network for one event: a part of the graph, or its changes since a period."""

    event: int
    part: Part
    since: int | None  # the earlier period, under pair effects
    dense: bool
    work: float  # roughly the cost of a pass, in quadruples of the direct kernel


@dataclass(frozen=True)
class Tile:
    """The quadruples with one sender from each of two blocks."""

    layer: Layer
    left: Senders
    right: Senders


def layers(problem: Problem, k: int) -> Iterator[Layer]:
    """The layers whose likelihoods add up to that of event k."""
    graph, periods = problem.graph, problem.periods
    for part in graph.parts:
        subgraph = graph.of(part)
        earlier_periods = [None] if periods is None else periods.before(graph, part)
        for since in earlier_periods:
            rows, _, event = _rows(problem, k, part.rows, since)
            receiver = graph.receiver[rows] - np.uint32(part.receivers.start)
            n_events = np.bincount(receiver[event], minlength=subgraph.n_receivers).astype(float)
            degree = np.bincount(receiver, minlength=subgraph.n_receivers).astype(float)
            n_elements = float(n_events @ (degree - n_events))
            if not n_elements:
                continue
            work = _ELEMENT_WORK * n_elements
            if subgraph.is_dense:
                # Pairs of senders that share the elements equally have two lists of
                # n_elements / (2 n_pairs) each, and the quadruples are their product.
                rows_per_sender = len(event) / subgraph.n_senders
                n_pairs = float(degree @ degree) / 2 / rows_per_sender
                work += n_elements**2 / 4 / n_pairs
            if problem.kernel != "direct":
                # The cubic kernel's cost grows only with the elements, which this bounds.
                work = min(work, float(_ELEMENT_WORK) * subgraph.n_senders * len(event))
            yield Layer(k, part, since, subgraph.is_dense, work)


def blocks(problem: Problem, layer: Layer, count: int) -> list[Senders]:
    """Cut a layer's senders into at most `count` blocks with about equal numbers of rows."""
    rows = layer.part.rows
    row_edges = np.linspace(rows.start, rows.stop, count + 1)
    edges = np.searchsorted(problem.graph.start, row_edges)
    return list(pairwise(np.unique(edges).tolist()))


def _rows(
    problem: Problem, k: int, rows: slice, since: int | None
) -> tuple[Rows, Ints | None, Mask]:
    """The rows that enter a layer, their rows in the earlier period, and their events.

    Under pair effects, only the dyads whose event differs between the two periods enter.
    """
    if since is None or problem.periods is None:
        return rows, None, problem.events.at(k, rows)
    later, earlier = problem.periods.match(problem.graph, rows, since)
    event = problem.events.at(k, later)
    switch = event != problem.events.at(k, earlier)
    return later[switch], earlier[switch], event[switch]


def _block(problem: Problem, layer: Layer, senders: Senders) -> tuple[Block, Rows]:
    """Build the kernel's arrays for some senders, and say which rows of the problem they hold."""
    start = problem.graph.start[senders[0] : senders[1] + 1]
    rows, earlier, event = _rows(problem, layer.event, slice(start[0], start[-1]), layer.since)
    receiver, x = problem.graph.receiver[rows], problem.x[rows]
    if layer.part.receivers.start:
        receiver = receiver - np.uint32(layer.part.receivers.start)
    if isinstance(rows, slice):
        start = start - start[0]
    else:
        start = rows.searchsorted(start)
        x = x - problem.x[earlier]
    # Workers in other processes get read-only arrays, and one signature must serve all.
    receiver.flags.writeable = x.flags.writeable = False
    return Block(start.astype(np.int64), receiver, event, x), rows


def sum_over(
    problem: Problem,
    tile: Tile,
    task: int,
    theta: Floats,
    separating_directions: Floats,
    error: float,
) -> TileSums:
    """A tile's number of quadruples, its totals, and each distinct block's rows with their v."""
    layer = tile.layer
    p = len(theta)
    n_receivers = layer.part.n_receivers
    same = tile.left == tile.right
    left, left_rows = _block(problem, layer, tile.left)
    right, right_rows = (left, left_rows) if same else _block(problem, layer, tile.right)
    longest = int(np.diff(left.start).max())
    cubic = problem.kernel == "cubic" or (problem.kernel == "auto" and longest >= _CUBIC_FROM)

    # The kernel has one signature, so an array that it will not use is passed with no rows.
    def v_for(block: Block) -> Floats:
        return workspace.new_influences(len(block.x) if task == INFLUENCES else 0, p)

    def dense_for(block: Block) -> workspace.DenseBlock:
        n_senders = len(block.start) - 1 if layer.dense else 0
        return workspace.new_dense_block(n_senders, n_receivers)

    left_v = v_for(left)
    right_v = left_v if same else v_for(right)
    left_dense = dense_for(left)
    right_dense = left_dense if same else dense_for(right)
    n_lowest = len(left.start) - 1 if task == LOWEST else 0
    totals = workspace.new_totals(p, left_v, right_v, n_lowest)
    count = sum_tile(
        left,
        right,
        same,
        task,
        theta,
        separating_directions,
        left_dense,
        right_dense,
        workspace.new_matches(right, n_receivers),
        workspace.new_scratch(p, longest),
        new_series(p, longest, error if cubic else 0.0, problem.kernel == "cubic"),
        totals,
    )
    influences = [(left_rows, left_v)]
    if not same:
        influences.append((right_rows, right_v))
    return count, totals, influences
