"""Find the rows that belong to an informative quadruple, without listing the quadruples.

Call the two roles that a row can play *rare* and *common*. Sender k *beats* sender i if some
receiver has a rare row from k and a common one from i. A rare row (k, l) and a common row (i, l)
are then in an informative quadruple exactly if i beats k too.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from dyadreg.arrays import Mask, chunks
from dyadreg.design.network.counting import block_bounds, fills_a_table
from dyadreg.design.network.graph import Graph, Periods
from dyadreg.design.network.indexing import Network

_BYTES_AT_ONCE = 2**23
_PARTNERS_AT_ONCE = 2**21


def count_informative_rows(network: Network, roles: Iterable[tuple[Mask, Mask]]) -> int:
    """The rows that are in some quadruple with two upper dyads and two lower ones.

    Each item of `roles` says which rows are upper and which are lower. No row is both.
    """
    found = np.zeros(network.graph.n_rows, bool)
    for upper, lower in roles:
        _mark(network.graph, network.periods, upper, lower, found)
    return int(np.count_nonzero(found)) // network.copies


def _mark(graph: Graph, periods: Periods | None, upper: Mask, lower: Mask, found: Mask) -> None:
    if periods is None:
        for segment, subgraph in zip(graph.segments, graph.subgraphs or [graph], strict=True):
            rows = segment.rows
            found[rows] |= _of_one_network(subgraph, upper[rows], lower[rows])
        return
    side = upper.view(np.int8) - lower.view(np.int8)
    for later, earlier in periods.matches(graph):
        switches = np.flatnonzero(side.take(later) * side.take(earlier) < 0)
        if len(switches) >= 4:
            later, earlier = later[switches], earlier[switches]
            layer = graph.select(later, with_pair_effects=False)
            informs = _of_one_network(layer, upper[later], lower[later])
            found[later[informs]] = found[earlier[informs]] = True


def _of_one_network(graph: Graph, upper: Mask, lower: Mask) -> Mask:
    rare, common = sorted((upper, lower), key=np.count_nonzero)
    if not rare.any():
        return rare
    return (_from_bits if fills_a_table(graph) else _from_products)(graph, rare, common)


def _from_products(graph: Graph, rare: Mask, common: Mask) -> Mask:
    """Each rare row is set beside the common rows of its receiver, and no others.

    The work then does not grow with a sender's rows, which are very many for a large firm.
    """
    # These hold each row's number, counted from 1 since a sparse matrix drops its zeros.
    numbers = np.arange(1, graph.n_rows + 1, dtype=np.uint32)
    of_rare, of_common = (
        graph.matrix(numbers * role, dense=False).copy() for role in (rare, common)
    )
    of_rare.eliminate_zeros()
    of_common.eliminate_zeros()
    by_receiver = of_common.T.tocsr()
    is_rare, is_common, common_t = (one.astype(bool) for one in (of_rare, of_common, by_receiver))
    rare_t = is_rare.T.tocsr()
    found = np.zeros(graph.n_rows, bool)
    for first, last in pairwise(block_bounds(graph, dense=False)):
        block = slice(first, last)
        beat_each_other = (is_rare[block] @ common_t) * (is_common[block] @ rare_t)
        beat_each_other.sort_indices()
        rows = of_rare[block].data.astype(np.intp) - 1
        rows = rows[np.diff(beat_each_other.indptr)[graph.sender[rows] - first] > 0]
        n_partners = np.diff(by_receiver.indptr)[graph.receiver[rows]]
        cuts = np.flatnonzero(np.diff(np.cumsum(n_partners) // _PARTNERS_AT_ONCE)) + 1
        for some in np.split(rows, cuts):
            if (partners := by_receiver[graph.receiver[some]].tocoo()).nnz:
                ours = some[partners.row]
                informs = np.ravel(beat_each_other[graph.sender[ours] - first, partners.col])
                found[ours[informs]] = found[partners.data[informs] - 1] = True
    return found


def _from_bits(graph: Graph, rare: Mask, common: Mask) -> Mask:
    """A set of senders is held as bits, so that a few passes over the rare rows are enough."""
    rows = np.flatnonzero(rare)
    sender, receiver = graph.sender[rows], graph.receiver[rows]
    common_senders = np.packbits(graph.matrix(common, dense=True).T.copy(), axis=1)
    pieces = list(chunks(len(rows), max(_BYTES_AT_ONCE // common_senders.shape[1], 1)))

    beaten = np.zeros((graph.n_senders, common_senders.shape[1]), np.uint8)
    for piece in pieces:
        _unite(beaten, sender[piece], common_senders[receiver[piece]])
    beating = np.packbits(np.unpackbits(beaten, axis=1, count=graph.n_senders).T.copy(), axis=1)

    informing_senders, is_informative = np.zeros_like(common_senders), np.empty(len(rows), bool)
    by_receiver = np.argsort(receiver, kind="stable")
    for some in (by_receiver[piece] for piece in pieces):
        partners = common_senders[receiver[some]] & beating[sender[some]]
        is_informative[some] = partners.any(axis=1)
        _unite(informing_senders, receiver[some], partners)
    table = np.unpackbits(informing_senders, axis=1, count=graph.n_senders).view(bool).T
    found = table[graph.matrix(np.ones(graph.n_rows, bool), dense=True)]
    found[rows] = is_informative
    return found


def _unite(sets: np.ndarray, nodes: np.ndarray, members: np.ndarray) -> None:
    """Add each row of `members` to the set of its node. The `nodes` are in order."""
    firsts = np.flatnonzero(np.append(True, nodes[1:] != nodes[:-1]))
    sets[nodes[firsts]] |= np.bitwise_or.reduceat(members, firsts)
