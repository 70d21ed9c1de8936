"""Signs that a covariate's values are miscoded, or do not suit the kind of network."""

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
from dyadreg.vocabulary.notes import Note

# A column's usual spread is found from a sample of about this many rows, to save time.
_SAMPLE_ROWS = 2000
# Beyond this many usual spreads, rounding makes a term unreliable. The note says it in words.
_EXTREME_SPREADS = 1e7


def covariate_notes(rows: Rows, terms: Iterable[str]) -> list[Note]:
    """Check the column of each term that the model keeps."""
    notes = []
    for name in terms:
        column = rows.values.columns[name]
        if _is_extreme(column):
            fact = (
                f"{name} has values over ten million times its usual spread, which rounding makes "
                "unreliable."
            )
            notes.append(Note(fact, "Take its log or check for a miscoded value."))
    return notes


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


def _is_extreme(column: Floats) -> bool:
    """Whether some value lies very far from the median, compared with the usual distance."""
    step = max(1, len(column) // _SAMPLE_ROWS)
    sample = column[::step]
    median = np.median(sample)
    distances = np.abs(sample[sample != median] - median)
    if len(distances) == 0:
        return False
    farthest = max(column.max() - median, median - column.min())
    return farthest > _EXTREME_SPREADS * np.median(distances)
