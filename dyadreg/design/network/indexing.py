"""Index the rows of any kind of network: their order, their nodes and their clusters.

An *id* is what the data calls a sender or receiver, and a *node* of the graph is an id within a
group. A *dyad* is an ordered (sender, receiver) of ids, so it can have a row in several groups. A
*pair* is a dyad together with its reverse.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask, chunks, count_codes, take
from dyadreg.design.data.ids import Ids
from dyadreg.design.network.counting import count_quadruples
from dyadreg.design.network.graph import TABLE_CELLS_PER_CODE, Graph, Periods, compact

_BAND = 32  # Columns of a table that are transposed at once, in the cache.


@dataclass(frozen=True)
class Clusters:
    """How rows add up to dyads and nodes, and dyads to pairs."""

    dyad: Ints | None  # each row's dyad across groups; None where rows and dyads coincide
    n_dyads: int
    forward: Ints  # dyads forward[k] and backward[k] are the two directions of a pair
    backward: Ints
    nodes: tuple[Ints, Ints]  # the node cluster of each graph sender, and of each graph receiver
    node_ids: Ints  # each node cluster's id; bipartite receivers come after all the senders
    loops: Ints  # the rows that pair a node with itself


@dataclass(frozen=True)
class Network:
    """The estimation rows. An undirected pair appears twice, once in each direction."""

    kind: str
    graph: Graph
    periods: Periods | None  # under pair effects
    source: Ints  # each graph row's index among the sample rows
    primary: Mask  # False for the mirror image of an undirected pair
    swapped: bool  # whether the graph's senders are the formula's receivers
    clusters: Clusters
    n_senders: int
    n_receivers: int
    n_groups: int
    n_absent: int
    n_observed_quadruples: int
    any_on_both_sides: bool

    @property
    def copies(self) -> int:
        """The number of graph rows for each sample row."""
        return 2 if self.kind == "undirected" else 1

    def of_pairs(self, chosen: Mask) -> "Network":
        """The graph and clusters of some rows, for sums over clusters. Nothing else is updated.

        Each row must be a dyad of its own, and the two of a pair must both be chosen or neither.
        """
        graph, clusters, rows = self.graph, self.clusters, np.flatnonzero(chosen)
        pairs = np.flatnonzero(take(chosen, clusters.forward))
        forward, backward, loops = (
            rows.searchsorted(dyads)
            for dyads in (
                clusters.forward[pairs],
                clusters.backward[pairs],
                clusters.loops[chosen[clusters.loops]],
            )
        )
        senders, receivers = (
            nodes[count_codes(codes[rows], len(nodes)) > 0]
            for nodes, codes in zip(clusters.nodes, graph.codes, strict=True)
        )
        nodes = senders, receivers
        clusters = Clusters(None, len(rows), forward, backward, nodes, clusters.node_ids, loops)
        return replace(self, graph=graph.select(rows), clusters=clusters)


def repeats(ids: Ids, unordered: bool) -> tuple[Ints, Ints]:
    """Rows that repeat an earlier row's pair within its group, and those earlier rows."""
    sender, receiver = ids.sender, ids.receiver
    if unordered:
        sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
    key = _cell_numbers(node_codes(sender, ids.group), receiver, len(ids.receiver_values))
    # Usually nothing repeats, and a table of the keys, if it is small, shows that without a sort.
    if (largest := int(key.max())) < TABLE_CELLS_PER_CODE * len(key):
        seen = np.zeros(largest + 1, bool)
        for chunk in chunks(len(key)):
            seen[key[chunk].astype(np.intp, copy=False)] = True
        if np.count_nonzero(seen) == len(key):
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
    order = np.argsort(key, kind="stable")
    key = key[order]
    again = np.flatnonzero(key[1:] == key[:-1])
    return order[again + 1], order[again]


def _cell_numbers(down: Ints, across: Ints, width: int) -> Ints:
    """Each row's index in a flattened table, in 32 bits if those will do."""
    cells: Any = down.astype(np.uint32 if (int(down.max()) + 1) * width < 2**32 else np.int64)
    cells *= width
    cells += across
    return cells


def index_network(ids: Ids, kind: str, self_pairs: bool, stratum: Ints | None) -> Network:
    """Index rows that hold each pair at most once a group.

    `stratum` asks for pair effects, shared by the groups that it gives the same code.
    """
    n_rows = len(ids.sender)
    both_ways = ids
    if kind == "undirected":
        both_ways = replace(
            ids,
            sender=np.concatenate([ids.sender, ids.receiver]),
            receiver=np.concatenate([ids.receiver, ids.sender]),
            group=np.tile(ids.group, 2),
        )
    graph, order, swapped = sorted_graph(both_ways, stratum, renumber_receivers=kind == "bipartite")
    periods = None if stratum is None else Periods.of(graph, stratum)

    # One row of each node is enough to look up its id and its group.
    sender_rows = order[graph.start[:-1]]
    receiver_rows = order[one_row_each(graph.receiver, graph.n_receivers)]
    if swapped:
        sender_rows, receiver_rows = receiver_rows, sender_rows
    sender_ids, sender_groups = both_ways.sender[sender_rows], both_ways.group[sender_rows]
    receiver_ids = both_ways.receiver[receiver_rows]
    receiver_groups = both_ways.group[receiver_rows]

    n_on_both_sides = 0
    if kind != "bipartite":
        n_ids = len(ids.sender_values)
        senders = sender_groups.astype(np.int64) * n_ids + sender_ids
        receivers = receiver_groups.astype(np.int64) * n_ids + receiver_ids
        n_on_both_sides = len(np.intersect1d(senders, receivers, assume_unique=True))

    senders_by_group = np.bincount(sender_groups, minlength=len(ids.group_values))
    receivers_by_group = np.bincount(receiver_groups, minlength=len(ids.group_values))
    n_possible = int(senders_by_group @ receivers_by_group)
    if not self_pairs:
        n_possible -= n_on_both_sides

    clusters = _clusters(
        ids,
        graph,
        sender_ids,
        receiver_ids,
        bipartite=kind == "bipartite",
        self_pairs=self_pairs,
        swapped=swapped,
    )
    copies = len(order) // n_rows
    return Network(
        kind=kind,
        graph=graph,
        periods=periods,
        source=order if copies == 1 else order % np.uint32(n_rows),
        primary=np.broadcast_to(True, n_rows) if copies == 1 else order < n_rows,
        swapped=swapped,
        clusters=clusters,
        n_senders=int(np.count_nonzero(np.bincount(sender_ids))),
        n_receivers=int(np.count_nonzero(np.bincount(receiver_ids))),
        n_groups=int(np.count_nonzero(senders_by_group)),
        n_absent=n_possible // copies - n_rows,
        n_observed_quadruples=count_quadruples(graph, periods) // copies,
        any_on_both_sides=n_on_both_sides > 0,
    )


def sorted_graph(
    ids: Ids, stratum: Ints | None, renumber_receivers: bool = False
) -> tuple[Graph, Ints, bool]:
    """The graph, the order that sorted its rows, and whether the two sides were swapped."""
    # The kernels pair up the graph's senders, and meet two of them once for each shared receiver.
    # The side that needs fewer such meetings therefore goes on the left, as the graph's senders.
    left, right = node_codes(ids.sender, ids.group), node_codes(ids.receiver, ids.group)
    degrees, right_degrees = count_codes(left), count_codes(right)
    swapped = _wedges(degrees) < _wedges(right_degrees)
    if swapped:
        left, right, degrees, right_degrees = right, left, right_degrees, degrees

    if renumber_receivers:
        right = _numbered_by_first_sender(left, right, len(degrees), len(right_degrees))

    cells = _cell_numbers(left, right, len(right_degrees))
    order = np.argsort(cells, kind="stable").astype(np.uint32)
    start = np.append(0, np.cumsum(degrees))
    pair = None
    if stratum is not None:
        left_ids, right_ids = (ids.receiver, ids.sender) if swapped else (ids.sender, ids.receiver)
        pair = node_codes(right_ids, node_codes(left_ids, stratum[ids.group]))[order]
    graph = Graph(
        sender=np.repeat(np.arange(len(degrees), dtype=np.uint32), degrees),
        receiver=take(right, order),
        start=start,
        n_receivers=len(right_degrees),
        group=ids.group[order[start[:-1]]],
        pair_effect=pair,
    )
    return graph, order, swapped


def _clusters(
    ids: Ids,
    graph: Graph,
    sender_ids: Ints,
    receiver_ids: Ints,
    *,
    bipartite: bool,
    self_pairs: bool,
    swapped: bool,
) -> Clusters:
    """Find the clusters, given the id of each of the formula's sender and receiver nodes."""
    # These are the ids of each row's two ends, in the roles that the formula gives them.
    sender_nodes, receiver_nodes = graph.codes[1::-1] if swapped else graph.codes[:2]
    sender, receiver = _ids_of(sender_nodes, sender_ids), _ids_of(receiver_nodes, receiver_ids)
    receiver_ids = receiver_ids.astype(np.int64)
    if bipartite:  # The two sides are different nodes even where their codes are equal.
        receiver_ids += len(ids.sender_values)
    node_ids, codes = np.unique(np.concatenate([sender_ids, receiver_ids]), return_inverse=True)
    senders, receivers = np.split(codes, [len(sender_ids)])
    nodes = (receivers, senders) if swapped else (senders, receivers)

    grouped = len(ids.group_values) > 1
    dyad, n_dyads, forward, backward = _dyads(sender, receiver, grouped, bipartite)
    loops = np.zeros(0, int)
    if self_pairs and not bipartite:
        loops = np.flatnonzero(sender == receiver)
    return Clusters(dyad, n_dyads, forward, backward, nodes, node_ids, loops)


def _ids_of(nodes: Ints, node_ids: Ints) -> Ints:
    """In a single network the two are usually the same, which spares a copy."""
    return nodes if np.array_equal(node_ids, np.arange(len(node_ids))) else take(node_ids, nodes)


def agree(one: Floats, other: Floats) -> Mask:
    """Equal up to the rounding of a symmetric formula, such as a distance."""
    finite = np.abs(one[np.isfinite(one)])
    return np.isclose(one, other, rtol=1e-9, atol=1e-14 * finite.max(initial=0))


def node_codes(codes: Ints, group: Ints) -> Ints:
    """Number the combinations of group and code from zero, group by group."""
    is_one_group = group.strides == (0,)  # `one_group` gives such a view, which needs no scan.
    if is_one_group or not group.any():
        return compact(codes)
    return compact(group.astype(np.int64) * (int(codes.max()) + 1) + codes)


def _wedges(degrees: Ints) -> float:
    """The number of ordered pairs of rows that share a node: the sum of squared degrees."""
    return float(np.square(degrees, dtype=float).sum())


def _numbered_by_first_sender(
    sender: Ints, receiver: Ints, n_senders: int, n_receivers: int
) -> Ints:
    """Each row's receiver, with the receivers numbered in the order of their first senders.

    A firm's workers then lie together in memory, which in a large matched panel spares every later
    step many misses of the cache.
    """
    first_sender = np.full(n_receivers, n_senders, sender.dtype)
    for chunk in chunks(len(sender)):
        np.minimum.at(first_sender, receiver[chunk], sender[chunk])
    number = np.empty(n_receivers, np.uint32)
    number[np.argsort(first_sender, kind="stable")] = np.arange(n_receivers)
    return take(number, receiver)


def one_row_each(codes: Ints, size: int) -> Ints:
    """For each code below `size`, the index of a row that has it."""
    rows = np.empty(size, np.int64)
    for chunk in chunks(len(codes)):
        rows[codes[chunk].astype(np.intp, copy=False)] = np.arange(chunk.start, chunk.stop)
    return rows


def _dyads(
    sender: Ints, receiver: Ints, grouped: bool, bipartite: bool
) -> tuple[Ints | None, int, Ints, Ints]:
    """The fields `dyad`, `n_dyads`, `forward` and `backward` of `Clusters`."""
    width = int(max(sender.max(), receiver.max())) + 1
    dyad = None
    if grouped:
        dyad = compact(sender.astype(np.int64) * width + receiver)
        rows = one_row_each(dyad, int(dyad.max()) + 1)
        sender, receiver = sender[rows], receiver[rows]
    if bipartite:  # No dyad has a reverse.
        return dyad, len(sender), np.zeros(0, np.uint32), np.zeros(0, np.uint32)

    if width**2 <= TABLE_CELLS_PER_CODE * len(sender):
        return dyad, len(sender), *_pairs_by_table(sender, receiver, width)
    upward = np.flatnonzero(sender < receiver).astype(np.uint32)
    downward = np.flatnonzero(sender > receiver).astype(np.uint32)
    _, up, down = np.intersect1d(
        sender[upward].astype(np.int64) * width + receiver[upward],
        receiver[downward].astype(np.int64) * width + sender[downward],
        assume_unique=True,
        return_indices=True,
    )
    return dyad, len(sender), upward[up], downward[down]


def _pairs_by_table(sender: Ints, receiver: Ints, width: int) -> tuple[Ints, Ints]:
    """The two dyads of each pair. A table of all dyads finds each reverse without a sort."""
    table = np.full((width, width), -1, np.int32)
    for chunk in chunks(len(sender)):
        cells = sender[chunk] * np.intp(width) + receiver[chunk]
        table.ravel()[cells] = np.arange(chunk.start, chunk.stop, dtype=np.int32)
    forward, backward = [], []
    for band in chunks(width, _BAND):
        upward, downward = table[band, band.start :], table[band.start :, band].T.copy()
        both = np.triu((upward >= 0) & (downward >= 0), 1)
        forward.append(upward[both])
        backward.append(downward[both])
    return np.concatenate(forward).view(np.uint32), np.concatenate(backward).view(np.uint32)
