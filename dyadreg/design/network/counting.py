"""Count quadruples without listing them.

A quadruple is two senders and two receivers. Two senders that share s receivers are in
s (s − 1) / 2 of them, and a matrix product gives s for all pairs of senders.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from dyadreg.arrays import Mask, chunks
from dyadreg.design.network.graph import Graph, Periods

_BLOCK = 256  # senders
_CELLS = 2**22  # pairs of senders held at once
_ALWAYS_DENSE_BELOW = 2**17  # cells of a table that is small enough to fill, however sparse
_MOST_CELLS_PER_ROW = 16  # a larger table would take more memory than the model does
_SPARSE_COST = 100  # of one step of a sparse product, in steps of a dense one
# A large and nearly complete network is counted from its few absent dyads instead.
_LARGE_FROM = 1e5  # rows


def count_quadruples(graph: Graph, periods: Periods | None, event: Mask | None = None) -> int:
    """Quadruples with all four dyads observed or, given an event, the informative ones.

    Under pair effects a quadruple counts once for each two periods in which it is so.
    """
    if periods is None:
        return sum(
            _count(graph.of(segment), None if event is None else event[segment.rows])
            for segment in graph.segments
        )
    total = 0
    for rows, earlier in periods.matches(graph):
        if event is not None:
            rows = rows[event[rows] != event[earlier]]
        if len(rows) >= 4:
            layer = graph.select(rows, with_pair_effects=False)
            total += _count(layer, None if event is None else event[rows])
    return total


def _count(graph: Graph, event: Mask | None) -> int:
    """`count_quadruples` for one two-way network.

    Given an event, two senders are in a · b informative quadruples if the first alone has it with
    a of their shared receivers, and the second alone with b.
    """
    absent_by_receiver = graph.n_senders - graph.receiver_degrees
    few_absent = np.square(absent_by_receiver, dtype=float).sum() < graph.n_rows / 2
    if event is None and graph.n_rows > _LARGE_FROM and few_absent:
        return _count_from_absent(graph)

    dense = fills_a_table(graph)
    if dense and event is None:
        return _count_in_table(graph)

    ones = np.ones(graph.n_rows, np.float32) if event is None else event.astype(np.float32)
    with_event = graph.matrix(ones, dense)
    without = with_event if event is None else graph.matrix(1 - ones, dense)
    without_t = without.T if dense else without.T.tocsr()
    with_event_t = without_t if event is None else with_event.T if dense else with_event.T.tocsr()
    twice = 0  # Each pair of senders is met in both orders.
    for first, last in pairwise(block_bounds(graph, dense)):
        forward = with_event[first:last] @ without_t
        if event is None:
            shared = forward.data.astype(np.int64)  # Converting the matrix would also sort it.
            twice += int(shared @ (shared - 1)) // 2
        else:
            backward = without[first:last] @ with_event_t
            twice += int((forward.astype(np.int64) * backward.astype(np.int64)).sum())
    if event is None:
        # The products also paired each sender with itself.
        degree = np.diff(graph.start)
        twice -= int((degree * (degree - 1) // 2).sum())
    return twice // 2


def fills_a_table(graph: Graph) -> bool:
    """Whether a table of all senders by all receivers serves better than a sparse matrix."""
    cells = graph.n_senders * graph.n_receivers
    sparse_cost = _SPARSE_COST * np.square(graph.receiver_degrees, dtype=float).sum()
    pays = cells * graph.n_senders < sparse_cost and cells <= _MOST_CELLS_PER_ROW * graph.n_rows
    return bool(graph.is_dense or cells < _ALWAYS_DENSE_BELOW or pays)


def _count_in_table(graph: Graph) -> int:
    """Count the observed quadruples, pairing each block of senders with the later ones.

    Where only nearby nodes are observed together, a block meets few receivers and few senders.
    """
    observed, total = graph.matrix(np.ones(graph.n_rows, bool), dense=True), 0
    for block in chunks(graph.n_senders, _BLOCK):
        later = observed[block.start :].compress(observed[block].any(axis=0), axis=1)
        later = later[later.any(axis=1)].astype(np.float32)
        shared = np.triu(later[: block.stop - block.start] @ later.T, 1).astype(np.int64).ravel()
        total += int(shared @ (shared - 1)) // 2
    return total


def block_bounds(graph: Graph, dense: bool) -> list[int]:
    """Cut the senders into blocks whose products with all senders have about `_CELLS` entries."""
    entries = np.full(graph.n_senders, graph.n_senders)
    if not dense:
        # A sparse product has entries only for senders that are reached through a receiver.
        reached = np.add.reduceat(graph.receiver_degrees[graph.receiver], graph.start[:-1])
        entries = np.minimum(entries, reached)
    block = np.cumsum(entries) // _CELLS
    cuts = np.flatnonzero(np.diff(block)) + 1
    return [0, *cuts.tolist(), graph.n_senders]


def _count_from_absent(graph: Graph) -> int:
    """Count the observed quadruples of a nearly complete network.

    Senders of degrees d_i and d_l share d_i + d_l − n + b of the n receivers, where b are absent
    for both. The count for b = 0 needs only the degrees, and is corrected for the pairs with b > 0.
    """
    observed = graph.matrix(np.ones(graph.n_rows, bool), dense=True)
    cells = np.divmod(np.flatnonzero(~observed), graph.n_receivers)
    absent = sparse.csr_array((np.ones(len(cells[0]), np.int64), cells), observed.shape)
    degree = np.diff(graph.start)

    distinct, counts = np.unique(degree, return_counts=True)
    shared = np.add.outer(distinct, distinct) - graph.n_receivers
    ordered_pairs = np.outer(counts, counts) - np.diag(counts)
    quadruples_each = shared * (shared - 1) // 2
    from_degrees = (ordered_pairs * quadruples_each).sum() // 2

    both = sparse.triu(absent @ absent.T, 1)
    uncorrected = degree[both.row] + degree[both.col] - graph.n_receivers
    correction = both.data * (2 * uncorrected + both.data - 1) // 2
    return int(from_degrees + correction.sum())
