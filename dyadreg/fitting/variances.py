"""The kinds of variance. Everything else asks these descriptions, and never compares a name."""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.design.network.graph import add_by
from dyadreg.design.network.indexing import Clusters, Network


@dataclass(frozen=True)
class Variance:
    """One choice of `cov_type`: what it is called, and which rows it clusters together."""

    name: str  # as `cov_type`, and in saved files
    title: str
    meaning: str  # for the message that lists the choices
    joins_directions: bool = False  # whether i → j and j → i may be correlated
    by_node: bool = False  # whether nodes are what is sampled, so that clusters are few
    model_based: bool = False

    def n_clusters(self, clusters: Clusters) -> int:
        if self.by_node:
            return len(clusters.node_ids)
        if self.joins_directions:
            return clusters.n_dyads - len(clusters.backward)
        return clusters.n_dyads

    def add_up(self, network: Network, influence: Floats, node_share: float) -> Floats:
        """Sum influences, terms by rows, within clusters, giving terms by clusters."""
        if self.by_node:
            return by_node(network, influence, node_share)
        dyads = by_dyad(network.clusters, influence)
        return by_pair(network.clusters, dyads) if self.joins_directions else dyads


def by_dyad(clusters: Clusters, rows: Floats) -> Floats:
    """Sum each dyad's rows across groups."""
    return rows if clusters.dyad is None else add_by(clusters.dyad, rows, clusters.n_dyads)


def by_pair(clusters: Clusters, dyads: Floats) -> Floats:
    """Sum the two directions of each pair.

    The result keeps the order of the dyads, with each pair where its forward dyad was.
    """
    pairs = np.empty((len(dyads), clusters.n_dyads - len(clusters.backward)))
    kept = np.ones(clusters.n_dyads, bool)
    kept[clusters.backward] = False
    for pair, row in zip(pairs, dyads, strict=True):
        row = row.copy()
        row[clusters.forward] += row[clusters.backward]
        np.compress(kept, row, out=pair)
    return pairs


def by_node(network: Network, rows: Floats, share: float = 1.0) -> Floats:
    """Sum the rows that each node is in, as sender or as receiver, and multiply by `share`.

    The share corrects for double counting: a quadruple that holds a node holds two of its dyads.
    """
    graph, clusters = network.graph, network.clusters
    senders, receivers = clusters.nodes
    loops = clusters.loops
    sums = np.zeros((len(rows), len(clusters.node_ids)))
    np.add.at(sums.T, senders, share * graph.sender_sums(rows).T)
    np.add.at(sums.T, receivers, share * graph.receiver_sums(rows).T)
    # A row or quadruple with the node as both sender and receiver was counted in each role. Every
    # such one contains the node's self-pair, so the influence of that row is the excess.
    np.subtract.at(sums.T, senders[graph.sender[loops]], rows[:, loops].T)
    return sums


DYAD = Variance("dyad", "clustered by dyad", "each direction of a pair is a cluster")
PAIR = Variance("pair", "clustered by pair", "both directions are one", joins_directions=True)
NODE = Variance(
    "node", "clustered by node", "dyads that share a node", joins_directions=True, by_node=True
)
MODEL = Variance("model", "model-based", "the inverse information", model_based=True)
VARIANCES = {variance.name: variance for variance in (DYAD, PAIR, NODE, MODEL)}
