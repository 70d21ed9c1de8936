"""Read the columns that `cluster=` names, each as a property of the senders or of the receivers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints, take
from dyadreg.design.build import Design
from dyadreg.design.data.frame import Frame, rows_of
from dyadreg.design.data.ids import encode_sides
from dyadreg.design.data.values import is_missing
from dyadreg.design.formula.splitting import unquote
from dyadreg.design.network.graph import NodeColumn
from dyadreg.design.network.indexing import one_row_each
from dyadreg.errors import DyadregError, counted, suggest
from dyadreg.vocabulary.parsing import split_outside_brackets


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
