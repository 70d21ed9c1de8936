"""Which rows are one cluster, for each choice of `cov_type` or `cluster`.

A covariance is Σ ψψ′ over clusters, where ψ is the sum of the influences in a cluster. Equation (6)
of the paper does this by dyad, and the other kinds are ours. A `Clustering` is all that the rest of
the package knows of the choice. docs/architecture.md has the recipe for a new kind.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints, Mask, take
from dyadreg.design.build import Design
from dyadreg.design.network.graph import NodeColumn, add_by
from dyadreg.design.network.indexing import Network, one_row_each


@dataclass(frozen=True)
class Clustering:
    """Clustering by dyad, from which the other kinds differ where they must.

    A subclass may have fields of its own, such as the codes of a column of the data.
    """

    # Whether the influences are sums over quadruples, as the conditional estimator's are. Each
    # quadruple's score is then in the influence of all four of its dyads.
    of_quadruples: bool = False

    name: ClassVar[str] = "dyad"  # As `cov_type`, and in saved files.
    meaning: ClassVar[str] = "each direction of a pair is a cluster"  # Where choices are listed.
    # Whether a cluster holds whole nodes. Clusters are then few, and nodes count as sampled.
    holds_nodes: ClassVar[bool] = False
    model_based: ClassVar[bool] = False

    @property
    def noun(self) -> str:
        """One cluster, inside a sentence."""
        return self.name

    @property
    def title(self) -> str:
        return f"clustered by {self.noun}"

    def count(self, network: Network) -> int:
        return network.clusters.n_dyads

    def count_informative(self, network: Network, sums: Floats) -> int:
        """How many clusters a test may count on, given their influences; 0 if they are many."""
        return self.count(network) if self.holds_nodes else 0

    def add_up(self, network: Network, rows: Floats, touched: Floats | None = None) -> Floats:
        """From the influences as terms by rows, those of the clusters, as terms by clusters.

        Only clustering by columns needs `touched`, which is as in `estimators.problem.Overlap`.
        """
        return self.join_dyads(network, by_dyad(network, rows))

    def keys(self, design: Design) -> pd.Index:
        """The user's ids of each cluster, in the order in which `add_up` gives them."""
        clusters, parsed = design.network.clusters, design.parsed
        ends = self.ends(design)
        if clusters.dyad is not None:
            ends = ends[:, one_row_each(clusters.dyad, clusters.n_dyads)]
        ends = ends.compress(self.leading_dyads(design.network), axis=1)
        levels, codes = [], []
        for side, nodes in enumerate(ends):
            for by_node in design.ids.levels(side):
                code_by_node, level = by_node.factorize(sort=True)
                levels.append(level)
                codes.append(take(code_by_node.astype(np.int32), nodes))
        return pd.MultiIndex(levels, codes, names=[*parsed.sender_keys, *parsed.receiver_keys])

    def named_alike(
        self, network: Network, keys: pd.Index, first: pd.Index, transposed: bool
    ) -> pd.Index:
        """A second fit's keys as the `first` fit would write them, so that they can be matched.

        `transposed` says that the two formulas name the ids in opposite orders.
        """
        # With a product on one side, `difference` has made sure that both have the same columns.
        if keys.nlevels > 2 and network.periods is None:
            return keys.reorder_levels(first.names)
        return (keys.swaplevel(0, 1) if transposed else keys).set_names(first.names)

    # Diagnostics and panels also need the smallest sets of rows that the variance keeps whole.
    # Those are dyads here, and pairs for any kind that joins the two directions.

    def join_dyads(self, network: Network, dyads: Floats) -> Floats:
        """From the dyads' influences, those of the smallest sets."""
        return dyads

    def leading_dyads(self, network: Network) -> Mask:
        """One dyad of each smallest set. `join_dyads` keeps their order."""
        return np.broadcast_to(True, network.clusters.n_dyads)

    def directions_apart(self, network: Network) -> tuple[Ints, Ints]:
        """The two dyads of each pair whose directions the variance takes to be independent."""
        return network.clusters.forward, network.clusters.backward

    def ends(self, design: Design) -> Ints:
        """Two rows of id codes, which name the smallest set that each row of the graph is in."""
        return np.stack(design.row_ids()[:2])


class ByPair(Clustering):
    """The two directions of a pair are one cluster. In a bipartite network a pair is a dyad."""

    name, meaning = "pair", "both directions are one"

    def count(self, network: Network) -> int:
        return network.clusters.n_dyads - len(network.clusters.backward)

    def named_alike(
        self, network: Network, keys: pd.Index, first: pd.Index, transposed: bool
    ) -> pd.Index:
        # Only a bipartite network keeps a pair's ids in the formula's order. Any other sorts them.
        return super().named_alike(network, keys, first, transposed and network.kind == "bipartite")

    def join_dyads(self, network: Network, dyads: Floats) -> Floats:
        clusters, is_leading = network.clusters, self.leading_dyads(network)
        pairs = np.empty((len(dyads), clusters.n_dyads - len(clusters.backward)))
        for pair, row in zip(pairs, dyads, strict=True):
            row = row.copy()
            row[clusters.forward] += row[clusters.backward]
            np.compress(is_leading, row, out=pair)
        return pairs

    def leading_dyads(self, network: Network) -> Mask:
        is_leading = np.ones(network.clusters.n_dyads, bool)
        is_leading[network.clusters.backward] = False
        return is_leading

    def directions_apart(self, network: Network) -> tuple[Ints, Ints]:
        return np.zeros(0, int), np.zeros(0, int)

    def ends(self, design: Design) -> Ints:
        ends = super().ends(design)
        return ends if design.network.kind == "bipartite" else np.sort(ends, axis=0)


class ByNode(ByPair):
    """A cluster is all that a node takes part in, as sender or as receiver, in any group."""

    name, meaning = "node", "dyads that share a node"
    holds_nodes = True

    def count(self, network: Network) -> int:
        return len(network.clusters.node_ids)

    def add_up(self, network: Network, rows: Floats, touched: Floats | None = None) -> Floats:
        graph, clusters = network.graph, network.clusters
        senders, receivers = clusters.nodes
        # A quadruple that holds a node holds two of its dyads, and must count only once.
        weight = 0.5 if self.of_quadruples else 1.0
        sums = np.zeros((len(rows), len(clusters.node_ids)))
        np.add.at(sums.T, senders, weight * graph.sender_sums(rows).T)
        np.add.at(sums.T, receivers, weight * graph.receiver_sums(rows).T)
        # A row or quadruple with the node as both sender and receiver was counted in each role.
        # Every such one contains the node's self-pair, so the influence of that row is the excess.
        np.subtract.at(sums.T, senders[graph.sender[clusters.loops]], rows[:, clusters.loops].T)
        return sums

    def keys(self, design: Design) -> pd.Index:
        (senders, receivers), parsed = _id_levels(design), design.parsed
        node_ids = design.network.clusters.node_ids
        if design.network.kind != "bipartite":
            return senders[node_ids].rename("node")
        sides = np.where(node_ids < len(senders), parsed.sender, parsed.receiver)
        codes, both = senders.append(receivers)[node_ids].factorize()
        side_codes, names = pd.factorize(sides)
        return pd.MultiIndex([names, both], [side_codes, codes], names=["side", "id"])

    def named_alike(
        self, network: Network, keys: pd.Index, first: pd.Index, transposed: bool
    ) -> pd.Index:
        if keys.nlevels == 1:
            return keys
        return keys.set_levels(first.levels[0][:: -1 if transposed else 1], level=0)


@dataclass(frozen=True)
class ByColumns(ByPair):
    """The clusters of `cluster=`: the nodes that share a value of a column. Two columns' add up.

    A cluster's influence is that of the rows or the quadruples that touch it, each counted once.
    The rows' influences do not show which quadruples touch it twice, so the conditional estimator
    works the clusters' own out, and hands them over after those of the rows.
    """

    names: tuple[str, ...] = ()
    columns: tuple[NodeColumn, ...] = ()  # Saved results have the names alone.

    name, holds_nodes = "cluster", True

    @property
    def noun(self) -> str:
        return " and ".join(self.names)

    def count(self, network: Network) -> int:
        return sum(len(column.labels) for column in self.columns)

    def count_informative(self, network: Network, sums: Floats) -> int:
        return min(int(np.count_nonzero(one.any(axis=0))) for one in self._by_column(sums))

    def add_up(self, network: Network, rows: Floats, touched: Floats | None = None) -> Floats:
        if self.of_quadruples:
            sums = rows[:, network.graph.n_rows :].copy()
        else:
            sums = np.hstack([_rows_touching(network, column, rows) for column in self.columns])
        if touched is None:
            touched = np.ones((1, len(self.columns)))
        # With G clusters, of which a quadruple touches m, the factor G (G − 1) / (G − m)² makes up
        # for the influences having been centred. Too few clusters leave no variance.
        for of_column, m in zip(self._by_column(sums), touched.T, strict=True):
            count = np.count_nonzero(of_column.any(axis=0))
            spare = np.where(count > m + 1e-9, count - m, np.inf)
            of_column *= (np.sqrt(count * (count - 1)) / spare)[:, None]
        return sums

    def _by_column(self, sums: Floats) -> list[Floats]:
        return np.split(sums, [len(column.labels) for column in self.columns[:-1]], axis=1)

    def keys(self, design: Design) -> pd.Index:
        labels = [pd.Index(column.labels, tupleize_cols=False) for column in self.columns]
        if len(labels) == 1:
            return labels[0].rename(self.noun)
        names = np.repeat([column.names[0] for column in self.columns], list(map(len, labels)))
        codes, both = labels[0].append(labels[1]).factorize()
        name_codes, names = pd.factorize(names)
        return pd.MultiIndex([names, both], [name_codes, codes], names=["column", "id"])

    def named_alike(
        self, network: Network, keys: pd.Index, first: pd.Index, transposed: bool
    ) -> pd.Index:
        return keys.set_names(first.names)


def _rows_touching(network: Network, column: NodeColumn, rows: Floats) -> Floats:
    """By cluster, the sum over the rows with a node in it."""
    sums = column.sums(network.graph, rows)
    if len(column.sides) == 1:
        return sums
    # By symmetry the receivers' sums are the senders'. A row inside a cluster is in both.
    sender, receiver = (column.by_row(network.graph, side) for side in column.sides)
    return 2 * sums - column.sums(network.graph, rows * (sender == receiver))


class ModelBased(Clustering):
    """No clusters: each row's variance comes from its fitted probability."""

    name, meaning = "model", "the inverse information"
    title = "model-based"
    model_based = True


CLUSTERINGS = {kind.name: kind for kind in (Clustering, ByPair, ByNode, ModelBased)}
By = str | tuple[str, ...]  # A key of `CLUSTERINGS`, or the names of columns.


def by_dyad(network: Network, rows: Floats) -> Floats:
    """Sum each dyad's rows across groups."""
    clusters = network.clusters
    return rows if clusters.dyad is None else add_by(clusters.dyad, rows, clusters.n_dyads)


def _id_levels(design: Design) -> list[pd.Index]:
    both = design.ids.sender_values, design.ids.receiver_values
    return [pd.Index(values, tupleize_cols=False) for values in both]
