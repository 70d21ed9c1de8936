"""Read the columns that `cluster=` names, each as a property of the senders or of the receivers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints, take
from dyadreg.design.build import Design
from dyadreg.design.data.frame import Frame, rows_of
from dyadreg.design.data.ids import encode
from dyadreg.design.data.values import is_missing
from dyadreg.design.network.graph import NodeColumn
from dyadreg.design.network.indexing import one_row_each
from dyadreg.errors import DyadregError, counted, suggest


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
        found = _undirected(design, columns)
    else:
        found = [_directed(design, column) for column in columns]
    for column in found:
        _check_periods(design, column)
    return tuple(found)


def _read(design: Design, data: Frame, name: str) -> _RowColumn:
    if name not in data.names:
        raise DyadregError(
            f"cluster names {name!r}, which the data did not have when the model was set up. "
            f"{suggest(name, data.names)}"
        )
    column = rows_of(data.read(name, "in cluster="), design.sample)
    if (is_gap := is_missing(column)).any():
        row = int(take(is_gap, design.network.source).argmax())
        raise DyadregError(
            f"The cluster column {name!r} is missing in {counted(int(is_gap.sum()), 'row')} of the "
            f"sample, such as {design.describe_row(row)}. Fill it in, or drop those rows."
        )
    try:
        (codes,), labels = encode(column)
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
        "To cluster the rows of a pair, use cov_type='dyad' or 'pair'."
    )


def _undirected(design: Design, columns: list[_RowColumn]) -> list[NodeColumn]:
    """A column describes one end of each row. Two that agree on the nodes are one property."""
    found = [_of_one_end(design, column) for column in columns]
    if len(found) == 2:
        first, second = (_labelled(column) for column in found)
        on_both = first.notna() & second.notna()
        if on_both.any() and (first[on_both] == second[on_both]).all():
            codes, labels = pd.factorize(first.where(first.notna(), second))
            found = [NodeColumn((columns[0].name, columns[1].name), labels.tolist(), codes, (0, 1))]
    for column in found:
        if (column.of_node < 0).any():
            row = design.network.graph.start[np.argmax(column.of_node < 0)]
            node = design.ids.sender_values[design.row_ids()[0][row]]
            raise DyadregError(
                f"In an undirected network every node needs a cluster, and {column.names[0]!r} "
                f"gives none for {node!r}, which is only ever at the other end of its rows. Give "
                "the same property of both ends, as in cluster=['ego_region', 'alter_region']."
            )
    return found


def _labelled(column: NodeColumn) -> pd.Series:
    return (
        pd.Series([*column.labels, None], dtype=object).take(column.of_node).reset_index(drop=True)
    )


def _of_one_end(design: Design, column: _RowColumn) -> NodeColumn:
    # Both sides of the mirrored graph number the nodes alike.
    graph, as_listed = design.network.graph, np.flatnonzero(design.network.primary)
    named = NodeColumn((column.name,), column.labels, np.zeros(0, int), (0, 1))
    if column.name in (design.parsed.sender, design.parsed.receiver):
        ids = design.row_ids()[0][graph.start[:-1]]
        return replace(named, labels=design.ids.sender_values, of_node=ids)
    of_node, differing = _by_node(graph.sender, graph.n_senders, column.codes)
    if not len(differing):  # It is the same at both ends, as a village is.
        return replace(named, of_node=of_node)
    examples = []
    for nodes in graph.codes[:2]:
        of_node, differing = _by_node(nodes[as_listed], graph.n_senders, column.codes[as_listed])
        if not len(differing):
            return replace(named, of_node=of_node)
        examples.append(as_listed[differing])
    raise _of_neither_side(design, column, examples)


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
