"""Index the rows of any kind of network: their order, their nodes and their clusters."""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.data.ids import Ids
from dyadreg.design.network.counting import count_quadruples
from dyadreg.design.network.graph import Graph, compact
from dyadreg.design.network.periods import Periods
from dyadreg.errors import DyadregError, counted


@dataclass(frozen=True)
class Clusters:
    """How rows add up to dyads and nodes, and dyads to pairs."""

    dyad: Ints | None  # each row's dyad across groups; None where rows and dyads coincide
    n_dyads: int
    forward: Ints  # dyads forward[k] and backward[k] are the two directions of a pair
    backward: Ints
    nodes: tuple[Ints, Ints]  # the id, across groups and roles, of each graph sender and receiver
    node_ids: Ints  # each one's code; a bipartite network's receivers come after all its senders
    loops: Ints  # the rows that pair a node with itself


@dataclass(frozen=True)
class Network:
    """The estimation rows. An undirected pair appears twice, once in each direction."""

    kind: str
    graph: Graph
    periods: Periods | None  # under pair effects
    source: Ints  # each graph row's place among the sample rows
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
        return 2 if self.kind == "undirected" else 1


def repeats(ids: Ids, unordered: bool) -> tuple[Ints, Ints]:
    """Rows that repeat an earlier row's pair within its group, and those earlier rows."""
    sender, receiver = ids.sender, ids.receiver
    if unordered:
        sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
    key = node_codes(sender, ids.group).astype(np.int64) * len(ids.receiver_values) + receiver
    if key.max() < 8 * len(key):  # the usual answer, without a sort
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
    sender, receiver, group = ids.sender, ids.receiver, ids.group
    if kind == "undirected":
        sender, receiver = np.concatenate([sender, receiver]), np.concatenate([receiver, sender])
        group = np.tile(group, 2)
    left, right = node_codes(sender, group), node_codes(receiver, group)
    # The kernels pair up the graph's senders, and meet a pair once for each shared receiver.
    swapped = _wedges(left) < _wedges(right)
    if swapped:
        left, right = right, left
    order = np.argsort(left.astype(np.int64) * (int(right.max()) + 1) + right, kind="stable")
    sender, receiver, group, left = sender[order], receiver[order], group[order], left[order]
    pair = None
    if stratum is not None:
        first, second = (receiver, sender) if swapped else (sender, receiver)
        pair = node_codes(second, node_codes(first, stratum[group]))
    groups = group[one_row_each(left, int(left[-1]) + 1)]
    graph = Graph.from_sorted(left, right[order], groups, pair)
    periods = None if stratum is None else Periods.of(graph, stratum)

    ends = graph.start[:-1], one_row_each(graph.receiver, graph.n_receivers)
    sender_rows, receiver_rows = ends[::-1] if swapped else ends
    n_groups, width = len(ids.group_values), len(ids.sender_values)
    sizes = [np.bincount(group[rows], minlength=n_groups) for rows in (sender_rows, receiver_rows)]
    on_both_sides = 0
    if kind != "bipartite":
        nodes = [
            group[rows].astype(np.int64) * width + side[rows]
            for side, rows in ((sender, sender_rows), (receiver, receiver_rows))
        ]
        on_both_sides = len(np.intersect1d(nodes[0], nodes[1]))
    possible = int(sizes[0] @ sizes[1]) - (0 if self_pairs else on_both_sides)

    offset = width * (kind == "bipartite")
    own = sender[sender_rows], receiver[receiver_rows].astype(np.int64) + offset
    node_ids, codes = np.unique(np.concatenate(own), return_inverse=True)
    first, second = np.split(codes, [len(sender_rows)])
    dyads = _dyads(sender, receiver, n_groups > 1, kind == "bipartite")
    loops = np.flatnonzero(sender == receiver) if self_pairs and not offset else np.zeros(0, int)
    clusters = Clusters(*dyads, (second, first) if swapped else (first, second), node_ids, loops)

    copies = len(order) // n_rows
    network = Network(
        kind=kind,
        graph=graph,
        periods=periods,
        source=(order if copies == 1 else order % n_rows).astype(np.uint32),
        primary=order < n_rows,
        swapped=swapped,
        clusters=clusters,
        n_senders=len(np.unique(sender[sender_rows])),
        n_receivers=len(np.unique(receiver[receiver_rows])),
        n_groups=int(np.count_nonzero(sizes[0])),
        n_absent=possible // copies - n_rows,
        n_observed_quadruples=count_quadruples(graph, periods) // copies,
        any_on_both_sides=on_both_sides > 0,
    )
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
    return network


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
    if not group.any():
        return compact(codes)
    return compact(group.astype(np.int64) * (int(codes.max()) + 1) + codes)


def _wedges(nodes: Ints) -> float:
    return float(np.square(np.bincount(nodes), dtype=float).sum())


def one_row_each(codes: Ints, size: int) -> Ints:
    rows = np.empty(size, np.int64)
    rows[codes] = np.arange(len(codes))
    return rows


def _dyads(
    sender: Ints, receiver: Ints, grouped: bool, bipartite: bool
) -> tuple[Ints | None, int, Ints, Ints]:
    width = int(max(sender.max(), receiver.max())) + 1
    dyad = None
    if grouped:
        dyad = compact(sender.astype(np.int64) * width + receiver)
        rows = one_row_each(dyad, int(dyad.max()) + 1)
        sender, receiver = sender[rows], receiver[rows]
    upward = np.flatnonzero((sender < receiver) & (not bipartite)).astype(np.uint32)
    if width**2 <= 2 * len(sender):  # look each one up in a table, which spares a sort
        table = np.zeros((width, width), np.uint32)
        table[sender, receiver] = np.arange(1, len(sender) + 1, dtype=np.uint32)
        back = table[receiver[upward], sender[upward]]
        return dyad, len(sender), upward[back > 0], back[back > 0] - np.uint32(1)
    downward = np.flatnonzero((sender > receiver) & (not bipartite)).astype(np.uint32)
    _, up, down = np.intersect1d(
        sender[upward].astype(np.int64) * width + receiver[upward],
        receiver[downward].astype(np.int64) * width + sender[downward],
        assume_unique=True,
        return_indices=True,
    )
    return (dyad, len(sender), upward[up], downward[down])
