"""Covariates that rounding would spoil, or that do not suit an undirected network."""

from collections.abc import Iterable

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.design.data.ids import Ids
from dyadreg.design.network.indexing import (
    node_codes,
    one_row_each,
    sorted_graph,
)
from dyadreg.design.network.screening import any_absorbed
from dyadreg.design.rows import Rows
from dyadreg.errors import DyadregError

_SAMPLE_ROWS = 2_000
_EXTREME_SPREADS = 1e8  # Estimates were still right here, and wrong at ten times as much.
_ROUNDING = 1e-9  # A smaller spread is what subtracting decimals leaves, and is no loss.


def check_extremes(rows: Rows, terms: Iterable[str]) -> None:
    """Refuse a term whose other values would be lost in rounding beside a few huge ones."""
    for name in terms:
        column = rows.values.columns[name]
        sample = column[:: max(1, len(column) // _SAMPLE_ROWS)]
        median = np.median(sample)
        distances = np.abs(sample - median)
        farthest = max(column.max() - median, median - column.min())
        spread = distances[distances < farthest / 100].max(initial=0)
        if _ROUNDING < spread < farthest / _EXTREME_SPREADS:
            raise DyadregError(
                f"{name} has values over 100 million times as large as the rest, which would be "
                "lost in rounding. Take its log, or set any code for missing to NaN."
            )


def check_symmetry(rows: Rows, terms: Iterable[str]) -> None:
    """In an undirected network, refuse a covariate of one end, or a difference of the two."""
    listed_as, order, _ = sorted_graph(rows.ids, None)
    can_tell = listed_as.n_rows > 2 * (listed_as.n_senders + listed_as.n_receivers)
    for name in terms:
        column = rows.values.columns[name]
        # An absolute difference is a plain one too, if the nodes are listed in its order.
        has_signs = can_tell and column.min() < 0 < column.max()
        if _is_one_sided(column, rows.ids) or (
            has_signs and any_absorbed(listed_as, [column[order]])
        ):
            raise DyadregError(
                f"{name} depends on which end of a pair is listed first. Use one that is the same "
                "from both ends, such as their absolute difference. If it is, list both directions."
            )


def _is_one_sided(column: Floats, ids: Ids) -> bool:
    """Whether the column is a function of the sender alone, or of the receiver alone."""
    for side in (ids.sender, ids.receiver):
        node = node_codes(side, ids.group)
        n_nodes = int(node.max()) + 1
        # With only a row or two for each node, any column might pass by chance.
        if len(node) > 2 * n_nodes:
            by_node = column[one_row_each(node, n_nodes)]
            if np.array_equal(column, by_node[node]):
                return True
    return False
