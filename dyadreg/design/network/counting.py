"""Count quadruples without listing them."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from dyadreg.arrays import Mask
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.periods import Periods

_CELLS = 2**22  # pairs of senders held at once


def count_quadruples(graph: Graph, periods: Periods | None, event: Mask | None = None) -> int:
    """Quadruples with all four dyads observed or, given an event, the informative ones.

    Under pair effects a quadruple counts once for each two periods in which it is so.
    """
    total = 0
    for part in graph.parts:
        if periods is None:
            total += _count(graph.of(part), None if event is None else event[part.rows])
            continue
        for period in periods.before(graph, part):
            rows, earlier = periods.match(graph, part.rows, period)
            rows = rows if event is None else rows[event[rows] != event[earlier]]
            if len(rows) >= 4:
                total += _count(graph.select(rows, False), None if event is None else event[rows])
    return total


def _count(graph: Graph, event: Mask | None) -> int:
    cells = graph.n_senders * graph.n_receivers
    if event is None and graph.n_rows > 0.99 * cells > 1e5 and graph.n_senders <= 10_000:
        return _count_from_absent(graph)
    ones = np.ones(graph.n_rows, np.float32) if event is None else event.astype(np.float32)
    dense = graph.is_dense or graph.n_senders * graph.n_receivers < 2**17
    with_event = graph.matrix(ones, dense)
    without = with_event if event is None else graph.matrix(1 - ones, dense)
    right = [m.T if dense else m.T.tocsr() for m in (without, with_event)]
    met = np.full(graph.n_senders, graph.n_senders)
    if not dense:
        wedges = np.add.reduceat(np.bincount(graph.receiver)[graph.receiver], graph.start[:-1])
        met = np.minimum(met, wedges)
    cuts, twice = np.flatnonzero(np.diff(np.cumsum(met) // _CELLS)) + 1, 0
    for first, last in pairwise([0, *cuts.tolist(), graph.n_senders]):
        forward = (with_event[first:last] @ right[0]).astype(np.int64)
        if event is None:
            twice += int((forward * forward).sum() - forward.sum()) // 2
        else:
            twice += int((forward * (without[first:last] @ right[1]).astype(np.int64)).sum())
    if event is None:
        degree = np.diff(graph.start)
        twice -= int((degree * (degree - 1) // 2).sum())  # a sender paired with itself
    return twice // 2


def _count_from_absent(graph: Graph) -> int:
    """Two senders share d_i + d_l − n + b receivers, where few pairs have any b absent for both."""
    absent = sparse.csr_array(~graph.matrix(np.ones(graph.n_rows, bool), True), dtype=np.int64)
    degree, both = np.diff(graph.start), sparse.triu(absent @ absent.T, 1)
    values, counts = np.unique(degree, return_counts=True)
    shared = np.add.outer(values, values) - graph.n_receivers
    pairs = np.outer(counts, counts) - np.diag(counts)
    plain = degree[both.row] + degree[both.col] - graph.n_receivers
    extra = both.data * (2 * plain + both.data - 1) // 2
    return int((pairs * (shared * (shared - 1) // 2)).sum() // 2 + extra.sum())
