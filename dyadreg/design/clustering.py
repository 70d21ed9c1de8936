"""Which rows are one cluster, for each choice of `cov_type` or `cluster`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints, Mask, take
from dyadreg.design.build import Design
from dyadreg.design.data.columns import Frame, is_missing, rows_of
from dyadreg.design.data.ids import encode_sides
from dyadreg.design.formula.parse import unquote
from dyadreg.design.network.graph import Graph, NodeColumn, add_by
from dyadreg.design.network.indexing import Network, one_row_each
from dyadreg.design.network.screening import RawTerm
from dyadreg.errors import DyadregError, counted, suggest
from dyadreg.vocabulary.terms import split_outside_brackets

# --------------------------------------------------------------------------------------------------
# The kinds of clustering.
#
# A covariance is Σ ψψ′ over clusters, where ψ is the sum of the influences in a cluster. Equation
# (6) of the paper does this by dyad, and the other kinds are ours. A `Clustering` is all that the
# rest of the package knows of the choice. docs/architecture.md has the recipe for a new kind.

NODES_IN_QUADRUPLE = 4
_ROUNDING = 1e-9  # An influence under this share of the largest is what cancellation has left.


@dataclass(frozen=True)
class Clustering:
    """Clustering by dyad, from which the other kinds differ where they must.

    A subclass may have fields of its own, such as the codes of a column of the data.
    """

    # Whether the influences are sums over quadruples, as the conditional estimator's are. Each
    # quadruple's score is then in the influence of all four of its dyads.
    of_quadruples: bool = False
    adjusts: bool = False  # As `cov_adjust`.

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

    def count_informative(self, sums: Floats) -> int:
        """How many clusters a test may count on, given their influences; 0 if they are many."""
        return _count_with_influence(sums) if self.holds_nodes else 0

    def count_varying(self, design: Design) -> Ints | None:
        """By term, the clusters in which it varies, if a test may count on no more than those."""
        return None

    def confined_terms(self, design: Design) -> Mask:
        """The terms whose variation lies so wholly inside clusters that their influences cancel.

        Other terms still leave such a term a variance, but one that misses its own noise.
        """
        return np.zeros(len(design.terms.kept), bool)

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
        if self.adjusts:
            sums *= _for_few_clusters(_count_with_influence(sums), NODES_IN_QUADRUPLE)
        return sums

    def confined_terms(self, design: Design) -> Mask:
        """Those that vary in one pair only, whose two nodes each hold all of that."""
        network, is_confined = design.network, []
        for raw in design.terms.raw:
            sides = zip(network.clusters.nodes, _varies_by_node(network.graph, raw), strict=True)
            nodes = np.concatenate([of_side[varies] for of_side, varies in sides])
            is_confined.append(np.count_nonzero(np.bincount(nodes)) <= 2)
        return np.array(is_confined)

    def keys(self, design: Design) -> pd.Index:
        senders, receivers = (
            pd.Index(values, tupleize_cols=False)
            for values in (design.ids.sender_values, design.ids.receiver_values)
        )
        node_ids = design.network.clusters.node_ids
        if design.network.kind != "bipartite":
            return senders[node_ids].rename("node")
        sides = np.where(node_ids < len(senders), design.parsed.sender, design.parsed.receiver)
        return _ids_by_kind("side", sides, senders.append(receivers)[node_ids])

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

    def count_informative(self, sums: Floats) -> int:
        return min(map(_count_with_influence, self._by_column(sums)))

    def count_varying(self, design: Design) -> Ints:
        return self._varying_by_column(design).min(axis=1)

    def confined_terms(self, design: Design) -> Mask:
        clusters_of_a_row = [len(column.sides) for column in self.columns]
        return np.all(self._varying_by_column(design) <= clusters_of_a_row, axis=1)

    def _varying_by_column(self, design: Design) -> Ints:
        """Terms by columns: the number of clusters in which the term varies."""
        counts = []
        for raw in design.terms.raw:
            varies = _varies_by_node(design.network.graph, raw)
            clusters = (column.of_node[varies[column.sides[0]]] for column in self.columns)
            counts.append([np.count_nonzero(np.bincount(codes)) for codes in clusters])
        return np.array(counts)

    def add_up(self, network: Network, rows: Floats, touched: Floats | None = None) -> Floats:
        if self.of_quadruples:
            sums = rows[:, network.graph.n_rows :].copy()
        else:
            sums = np.hstack([_rows_touching(network, column, rows) for column in self.columns])
        if touched is None:
            touched = np.ones((1, len(self.columns)))
        for of_column, m in zip(self._by_column(sums), touched.T, strict=True):
            n_clusters = int(np.count_nonzero(of_column.any(axis=0)))
            of_column *= _for_few_clusters(n_clusters, m)[:, None]
        return sums

    def _by_column(self, sums: Floats) -> list[Floats]:
        return np.split(sums, [len(column.labels) for column in self.columns[:-1]], axis=1)

    def keys(self, design: Design) -> pd.Index:
        labels = [pd.Index(column.labels, tupleize_cols=False) for column in self.columns]
        if len(labels) == 1:
            return labels[0].rename(self.noun)
        names = np.repeat([column.names[0] for column in self.columns], list(map(len, labels)))
        return _ids_by_kind("column", names, labels[0].append(labels[1]))

    def named_alike(
        self, network: Network, keys: pd.Index, first: pd.Index, transposed: bool
    ) -> pd.Index:
        return keys.set_names(first.names)


def _ids_by_kind(title: str, kinds: np.ndarray, ids: pd.Index) -> pd.MultiIndex:
    """Each id under the name of its kind. Nothing is sorted, since the kinds' types may differ."""
    codes, levels = zip(pd.factorize(kinds), ids.factorize(), strict=True)
    return pd.MultiIndex(levels, codes, names=[title, "id"])


def _count_with_influence(sums: Floats) -> int:
    sizes = np.abs(sums)
    return int(np.count_nonzero((sizes > _ROUNDING * sizes.max(axis=1)[:, None]).any(axis=0)))


def _for_few_clusters(n_clusters: int, n_touched: Floats | int) -> Floats:
    """The factor on the influences that makes up for their having been centred.

    With G clusters, of which a quadruple or a row touches m, its square is G (G − 1) / (G − m)².
    Too few clusters leave no variance.
    """
    spare = np.where(n_clusters > n_touched + _ROUNDING, n_clusters - n_touched, np.inf)
    return np.sqrt(n_clusters * (n_clusters - 1)) / spare


def _varies_by_node(graph: Graph, raw: RawTerm) -> list[Mask]:
    """Whether a term varies among the rows of each sender, and among those of each receiver.

    Under pair effects, only a change within a dyad counts. A term with many values is taken to
    vary wherever it is not zero.
    """
    sizes = [np.diff(graph.start), graph.receiver_degrees]
    if graph.pair_effect is not None:
        sizes.append(np.bincount(graph.pair_effect))
    is_set = raw.is_set(graph.n_rows)
    counts = (
        add_by(codes, is_set, len(size)) for codes, size in zip(graph.codes, sizes, strict=True)
    )
    varies = [
        (count > 0) & ((count < size) | (raw.two_values is None))
        for count, size in zip(counts, sizes, strict=True)
    ]
    if graph.pair_effect is None:
        return varies
    return [add_by(codes, varies[2][graph.pair_effect]) > 0 for codes in graph.codes[:2]]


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


# --------------------------------------------------------------------------------------------------
# Read the columns that `cluster=` names, each as a property of the senders or of the receivers.


@dataclass(frozen=True)
class _RowColumn:
    name: str
    codes: Ints  # By row of the graph.
    labels: list[Any]


def cluster_names(cluster: Any) -> tuple[str, ...]:
    """The argument as the names of no, one or two columns."""
    names = [cluster] if isinstance(cluster, str) else cluster
    if names is None:
        return ()
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not (is_list and len(names) in (1, 2) and len(set(names)) == len(names)):
        shown = (
            repr(cluster) if isinstance(cluster, list | tuple | bool) else type(cluster).__name__
        )
        raise DyadregError(
            "cluster must name one column of the data, or two different ones, as in "
            f"cluster='firm' or cluster=['worker', 'firm']; got {shown}."
        )
    return tuple(names)


def node_columns(design: Design, data: Frame, names: tuple[str, ...]) -> tuple[NodeColumn, ...]:
    """The cluster of each node under each of these columns of the model's `data`."""
    columns = [_read(design, data, name) for name in names]
    if design.network.kind == "undirected":
        found = _undirected(design, data, columns)
    else:
        found = [_directed(design, column) for column in columns]
    for column in found:
        _check_periods(design, column)
    return tuple(found)


def _parts(data: Frame, name: str) -> list[pd.Series]:
    """The column of this name, or else those of a product such as industry^year."""
    names = [name]
    if name not in data.names:
        names = [unquote(part.strip()) for part in split_outside_brackets(name, "^")]
    for part in names:
        if part not in data.names:
            raise DyadregError(
                f"cluster names {part!r}, which the data did not have when the model was set up. "
                f"{suggest(part, data.names)}"
            )
    return [data.read(part, "in cluster=") for part in names]


def _read(design: Design, data: Frame, name: str) -> _RowColumn:
    columns = [rows_of(column, design.sample) for column in _parts(data, name)]
    for column in columns:
        if (is_gap := is_missing(column)).any():
            row = int(take(is_gap, design.network.source).argmax())
            raise DyadregError(
                f"The cluster column {column.name!r} is missing in "
                f"{counted(int(is_gap.sum()), 'row')} of the sample, such as "
                f"{design.describe_row(row)}. Fill it in, or drop those rows."
            )
    try:
        (codes,), labels = encode_sides(columns)
    except (DyadregError, TypeError) as error:
        reason = str(error).split(". ")[0].replace("The ids mix", "it mixes")
        raise DyadregError(f"Cannot cluster by {name!r}: {reason.rstrip('.')}.") from None
    if len(labels) < 2:
        raise DyadregError(
            f"The cluster column {name!r} is {labels[0]!r} in every row, and one cluster gives no "
            "variance. Cluster by something that differs between nodes."
        )
    return _RowColumn(name, take(codes, design.network.source), labels)


def _by_node(nodes: Ints, count: int, codes: Ints) -> tuple[Ints, Ints]:
    """Each node's code, or −1 if it has no row; and two rows of one node that differ, if any."""
    of_node = np.full(count, -1, np.int32)
    of_node[nodes] = codes
    differs = take(of_node, nodes) != codes
    if not differs.any():
        return of_node, np.zeros(0, int)
    row = int(differs.argmax())
    return of_node, np.array([row, np.argmax((nodes == nodes[row]) & ~differs)])


def _directed(design: Design, column: _RowColumn) -> NodeColumn:
    graph, examples = design.network.graph, []
    for side, count in enumerate((graph.n_senders, graph.n_receivers)):
        of_node, differing = _by_node(graph.codes[side], count, column.codes)
        if not len(differing):
            return NodeColumn((column.name,), column.labels, of_node, (side,))
        examples.append(differing)
    raise _of_neither_side(design, column, examples[:: -1 if design.network.swapped else 1])


def _of_neither_side(design: Design, column: _RowColumn, examples: Sequence[Ints]) -> DyadregError:
    """`examples` are two rows of one sender that differ in the column, and two of one receiver."""
    if _lies_within_nodes(design, column):
        return DyadregError(
            f"The rows of each {column.name} all share a node, so the default errors, by node, "
            "already allow for any dependence among them. Leave cluster= out."
        )
    of_sender, of_receiver = (
        " but ".join(
            f"{column.labels[column.codes[r]]!r} for {design.describe_row(r)}" for r in rows
        )
        for rows in examples
    )
    parsed = design.parsed
    return DyadregError(
        f"A cluster column must be constant within each {parsed.sender} or within each "
        f"{parsed.receiver}, and {column.name!r} is neither: it is {of_sender}, and {of_receiver}. "
        "Without cluster=, errors allow for any dependence between rows that share a node."
    )


def _lies_within_nodes(design: Design, column: _RowColumn) -> bool:
    """Whether each cluster has a node that is in all of its rows."""
    graph, nodes = design.network.graph, design.network.clusters.nodes
    sender, receiver = take(nodes[0], graph.sender), take(nodes[1], graph.receiver)
    example = one_row_each(column.codes, len(column.labels))[column.codes]
    n_rows_without = [
        np.bincount(column.codes, (sender != node) & (receiver != node))
        for node in (sender[example], receiver[example])
    ]
    return not np.min(n_rows_without, axis=0).any()


def _undirected(design: Design, data: Frame, columns: list[_RowColumn]) -> list[NodeColumn]:
    """A column describes one end of each row, or both. Two that agree are one property."""
    described = [_of_one_end(design, column) for column in columns]
    found, ends = [column for column, _ in described], [end for _, end in described]
    if len(found) == 2:
        first, second = (_labelled(column) for column in found)
        on_both = first.notna() & second.notna()
        differs = on_both & (first != second)
        are_opposite = set(ends) == {0, 1}
        if are_opposite and differs.any():
            node = int(differs.argmax())
            raise DyadregError(
                f"{columns[0].name!r} and {columns[1].name!r} describe the two ends of a pair, but "
                f"for {_id_of(design, node)!r} they are {first[node]!r} and {second[node]!r}. Give "
                "each node one value, of one type. For two different properties, name the columns "
                "of the same end."
            )
        if are_opposite or (on_both.any() and not differs.any()):
            names = columns[0].name, columns[1].name
            return [_from_labels(names, first.where(first.notna(), second))]
    return [_completed(design, data, one, end) for one, end in zip(found, ends, strict=True)]


def _labelled(column: NodeColumn) -> pd.Series:
    return (
        pd.Series([*column.labels, None], dtype=object).take(column.of_node).reset_index(drop=True)
    )


def _from_labels(names: tuple[str, ...], by_node: pd.Series) -> NodeColumn:
    codes, labels = pd.factorize(by_node)
    return NodeColumn(names, labels.tolist(), codes, (0, 1))


def _id_of(design: Design, node: int) -> Any:
    row = design.network.graph.start[node]
    return design.ids.sender_values[design.row_ids(slice(row, row + 1))[0].item()]


def _of_one_end(design: Design, column: _RowColumn) -> tuple[NodeColumn, int | None]:
    """The nodes' clusters, and the formula's side that the column describes; None for both."""
    # Both sides of the mirrored graph number the nodes alike.
    graph, as_listed = design.network.graph, np.flatnonzero(design.network.primary)
    named = NodeColumn((column.name,), column.labels, np.zeros(0, int), (0, 1))
    if column.name in (design.parsed.sender, design.parsed.receiver):
        ids = design.row_ids()[0][graph.start[:-1]]
        return replace(named, labels=design.ids.sender_values, of_node=ids), None
    of_node, differing = _by_node(graph.sender, graph.n_senders, column.codes)
    if not len(differing):  # It is the same at both ends, as a village is.
        return replace(named, of_node=of_node), None
    examples = []
    for end, nodes in enumerate(graph.codes[:2]):
        of_node, differing = _by_node(nodes[as_listed], graph.n_senders, column.codes[as_listed])
        if not len(differing):
            return replace(named, of_node=of_node), end
        examples.append(as_listed[differing])
    raise _of_neither_side(design, column, examples)


def _completed(design: Design, data: Frame, column: NodeColumn, end: int | None) -> NodeColumn:
    """Give each node that the sample has only at the other end the value of its rows outside it.

    Those are usually the second directions of its pairs.
    """
    if end is None or (column.of_node >= 0).all():
        return column
    parsed, graph, by_node = design.parsed, design.network.graph, _labelled(column)
    id_names = [*(parsed.sender_keys, parsed.receiver_keys)[end], *parsed.groups]
    columns = [data.read(name, "after the '|'") for name in id_names]
    left_out = pd.concat([*columns, *_parts(data, column.names[0])], axis=1)[~design.sample]
    values_by_id: dict[tuple[Any, ...], set[Any]] = {}
    for row in left_out.dropna().drop_duplicates().itertuples(index=False, name=None):
        value = row[len(id_names) :]
        values_by_id.setdefault(row[: len(id_names)], set()).add(value if value[1:] else value[0])
    for node in np.flatnonzero(column.of_node < 0).tolist():
        node_id, group = _id_of(design, node), design.ids.group_values[graph.group[node]]
        values = values_by_id.get((*(node_id if parsed.has_products else [node_id]), *group), ())
        if len(values) != 1:
            raise DyadregError(
                f"In an undirected network every node needs a cluster, and {column.names[0]!r} "
                f"gives {'several' if values else 'none'} for {node_id!r}. Give the same property "
                "of both ends, as in cluster=['ego_region', 'alter_region']."
            )
        (by_node.iat[node],) = values
    return _from_labels(column.names, by_node)


def _check_periods(design: Design, column: NodeColumn) -> None:
    """Under pair effects a quadruple compares two periods, and must be in one cluster in both."""
    graph = design.network.graph
    if (pair_effect := graph.pair_effect) is None:
        return
    codes = column.by_row(graph, column.sides[0])
    first_rows = one_row_each(pair_effect, int(pair_effect.max()) + 1)[pair_effect]
    if (differs := codes != codes[first_rows]).any():
        rows = int(differs.argmax()), int(first_rows[differs.argmax()])
        example = " but ".join(
            f"{column.labels[codes[row]]!r} for {design.describe_row(row)}" for row in rows
        )
        raise DyadregError(
            f"Pair effects compare a dyad's periods, so its cluster must be the same in all, and "
            f"{column.names[0]!r} is {example}. Use each node's value in one fixed period."
        )
