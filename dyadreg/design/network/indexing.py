"""Index the rows of any kind of network: their order, their nodes and their clusters.

An *id* is what the data calls a sender or receiver, and a *node* of the graph is an id within a
group. A *dyad* is an ordered (sender, receiver) of ids, so it can have a row in several groups. A
*pair* is a dyad together with its reverse.
"""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.data.ids import Ids
from dyadreg.design.network.counting import count_quadruples
from dyadreg.design.network.graph import TABLE_CELLS_PER_CODE, Graph, compact
from dyadreg.design.network.periods import Periods
from dyadreg.errors import DyadregError, counted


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


@dataclass(frozen=True)
class _Rows:
    """The ids of each graph row, with sender and receiver in the roles the formula gives them."""

    sender: Ints
    receiver: Ints
    group: Ints


def repeats(ids: Ids, unordered: bool) -> tuple[Ints, Ints]:
    """Rows that repeat an earlier row's pair within its group, and those earlier rows."""
    sender, receiver = ids.sender, ids.receiver
    if unordered:
        sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
    key = node_codes(sender, ids.group).astype(np.int64) * len(ids.receiver_values) + receiver
    # Usually nothing repeats, and a table of the keys, if it is small, shows that without a sort.
    if key.max() < TABLE_CELLS_PER_CODE * len(key):
        seen = np.zeros(key.max() + 1, bool)
        seen[key] = True
        if np.count_nonzero(seen) == len(key):
            return key[:0].copy(), key[:0].copy()
    order = np.argsort(key, kind="stable")
    key = key[order]
    again = np.flatnonzero(key[1:] == key[:-1])
    return order[again + 1], order[again]


def index_network(ids: Ids, kind: str, self_pairs: bool, stratum: Ints | None) -> Network:
    """Index rows that hold each pair at most once a group.

    `stratum` asks for pair effects, shared by the groups that it gives the same code.
    """
    n_rows = len(ids.sender)
    graph, rows, order, swapped = _sorted_graph(ids, kind, stratum)
    periods = None if stratum is None else Periods.of(graph, stratum)

    # One row of each node is enough to look up its id and its group.
    sender_rows = graph.start[:-1]
    receiver_rows = one_row_each(graph.receiver, graph.n_receivers)
    if swapped:
        sender_rows, receiver_rows = receiver_rows, sender_rows
    sender_ids, sender_groups = rows.sender[sender_rows], rows.group[sender_rows]
    receiver_ids, receiver_groups = rows.receiver[receiver_rows], rows.group[receiver_rows]

    n_on_both_sides = 0
    if kind != "bipartite":
        n_ids = len(ids.sender_values)
        senders = sender_groups.astype(np.int64) * n_ids + sender_ids
        receivers = receiver_groups.astype(np.int64) * n_ids + receiver_ids
        n_on_both_sides = len(np.intersect1d(senders, receivers))

    senders_by_group = np.bincount(sender_groups, minlength=len(ids.group_values))
    receivers_by_group = np.bincount(receiver_groups, minlength=len(ids.group_values))
    n_possible = int(senders_by_group @ receivers_by_group)
    if not self_pairs:
        n_possible -= n_on_both_sides

    clusters = _clusters(
        ids,
        rows,
        sender_ids,
        receiver_ids,
        bipartite=kind == "bipartite",
        self_pairs=self_pairs,
        swapped=swapped,
    )
    copies = len(order) // n_rows
    network = Network(
        kind=kind,
        graph=graph,
        periods=periods,
        source=(order if copies == 1 else order % n_rows).astype(np.uint32),
        primary=order < n_rows,
        swapped=swapped,
        clusters=clusters,
        n_senders=len(np.unique(sender_ids)),
        n_receivers=len(np.unique(receiver_ids)),
        n_groups=int(np.count_nonzero(senders_by_group)),
        n_absent=n_possible // copies - n_rows,
        n_observed_quadruples=count_quadruples(graph, periods) // copies,
        any_on_both_sides=n_on_both_sides > 0,
    )
    _check_quadruples(network)
    return network


def _sorted_graph(ids: Ids, kind: str, stratum: Ints | None) -> tuple[Graph, _Rows, Ints, bool]:
    """The graph, the ids of its rows, the order that sorted them, and whether sides were swapped.

    The order indexes the sample rows followed, in an undirected network, by their mirror images.
    """
    sender, receiver, group = ids.sender, ids.receiver, ids.group
    if kind == "undirected":
        sender = np.concatenate([ids.sender, ids.receiver])
        receiver = np.concatenate([ids.receiver, ids.sender])
        group = np.tile(group, 2)

    # The kernels pair up the graph's senders, and meet two of them once for each shared receiver.
    # The side that needs fewer such meetings therefore goes on the left, as the graph's senders.
    left = node_codes(sender, group)
    right = node_codes(receiver, group)
    swapped = _wedges(left) < _wedges(right)
    if swapped:
        left, right = right, left

    n_right = int(right.max()) + 1
    order = np.argsort(left.astype(np.int64) * n_right + right, kind="stable")
    sender, receiver, group = sender[order], receiver[order], group[order]
    rows = _Rows(sender, receiver, group)
    left = left[order]

    pair = None
    if stratum is not None:
        left_ids, right_ids = rows.sender, rows.receiver
        if swapped:
            left_ids, right_ids = right_ids, left_ids
        pair = node_codes(right_ids, node_codes(left_ids, stratum[rows.group]))
    n_left = int(left[-1]) + 1
    left_groups = rows.group[one_row_each(left, n_left)]
    graph = Graph.from_sorted(left, right[order], left_groups, pair)
    return graph, rows, order, swapped


def _clusters(
    ids: Ids,
    rows: _Rows,
    sender_ids: Ints,
    receiver_ids: Ints,
    *,
    bipartite: bool,
    self_pairs: bool,
    swapped: bool,
) -> Clusters:
    """Find the clusters, given the id of each of the formula's sender and receiver nodes."""
    receiver_ids = receiver_ids.astype(np.int64)
    if bipartite:  # The two sides are different nodes even where their codes are equal.
        receiver_ids += len(ids.sender_values)
    node_ids, codes = np.unique(np.concatenate([sender_ids, receiver_ids]), return_inverse=True)
    senders, receivers = np.split(codes, [len(sender_ids)])
    nodes = (receivers, senders) if swapped else (senders, receivers)

    grouped = len(ids.group_values) > 1
    dyad, n_dyads, forward, backward = _dyads(rows.sender, rows.receiver, grouped, bipartite)
    loops = np.zeros(0, int)
    if self_pairs and not bipartite:
        loops = np.flatnonzero(rows.sender == rows.receiver)
    return Clusters(dyad, n_dyads, forward, backward, nodes, node_ids, loops)


def _check_quadruples(network: Network) -> None:
    """Refuse a network without a quadruple, in which the fixed effects would predict every row."""
    periods = network.periods
    if periods is not None and network.n_observed_quadruples == 0:
        cause = "no two senders and two receivers are observed together in two of them"
        if len(periods.rows) == 1:
            cause = "each pair is observed in one only"
        raise DyadregError(
            f"Pair effects compare periods, but {cause}. The effects would then predict every "
            "row. Add periods, or leave the pair effects out of the formula."
        )
    if network.n_observed_quadruples == 0:
        raise DyadregError(
            f"The data has {counted(network.n_senders, 'sender')} and "
            f"{counted(network.n_receivers, 'receiver')} but no quadruple. The method needs at "
            "least four nodes: two senders that are both observed with the same two receivers. "
            "If the data lists only positive flows, add the rest with dyadreg.complete_pairs."
        )


def both_directions(network: Network, ids: Ids) -> tuple[Ints, Ints]:
    """The sample rows of a directed network that are each other's reverse, within a group."""
    clusters = network.clusters
    if clusters.dyad is None:
        return network.source[clusters.forward], network.source[clusters.backward]
    return repeats(ids, unordered=True)


def agree(one: Floats, other: Floats) -> Mask:
    """Equal up to the rounding of a symmetric formula, such as a distance."""
    finite = np.abs(one[np.isfinite(one)])
    return np.isclose(one, other, rtol=1e-9, atol=1e-14 * finite.max(initial=0))


def node_codes(codes: Ints, group: Ints) -> Ints:
    """Number the combinations of group and code from zero, group by group."""
    if not group.any():
        return compact(codes)
    return compact(group.astype(np.int64) * (int(codes.max()) + 1) + codes)


def _wedges(nodes: Ints) -> float:
    """The number of ordered pairs of rows that share a node: the sum of squared degrees."""
    return float(np.square(np.bincount(nodes), dtype=float).sum())


def one_row_each(codes: Ints, size: int) -> Ints:
    """For each code below `size`, the index of a row that has it."""
    rows = np.empty(size, np.int64)
    rows[codes] = np.arange(len(codes))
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

    upward = np.flatnonzero(sender < receiver).astype(np.uint32)
    if width**2 <= 2 * len(sender):
        # A table of all dyads is at least half full, and finds each reverse without a sort.
        # It counts dyads from one, so that zero can mean absent.
        table = np.zeros((width, width), np.uint32)
        table[sender, receiver] = np.arange(1, len(sender) + 1, dtype=np.uint32)
        reverse = table[receiver[upward], sender[upward]]
        observed = reverse > 0
        return dyad, len(sender), upward[observed], reverse[observed] - np.uint32(1)
    downward = np.flatnonzero(sender > receiver).astype(np.uint32)
    _, up, down = np.intersect1d(
        sender[upward].astype(np.int64) * width + receiver[upward],
        receiver[downward].astype(np.int64) * width + sender[downward],
        assume_unique=True,
        return_indices=True,
    )
    return (dyad, len(sender), upward[up], downward[down])
