"""Signs that a covariate's values are miscoded, or do not suit the kind of network."""

from collections.abc import Iterable

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.design.data.ids import Ids
from dyadreg.design.network.indexing import (
    Network,
    node_codes,
    one_row_each,
)
from dyadreg.design.rows import Rows
from dyadreg.vocabulary.notes import Note

# A column's usual spread is found from a sample of about this many rows, to save time.
_SAMPLE_ROWS = 2000
# Beyond this many usual spreads, rounding makes a term unreliable. The note says it in words.
_EXTREME_SPREADS = 1e7


def covariate_notes(rows: Rows, network: Network, terms: Iterable[str]) -> list[Note]:
    """Check the column of each term that the model keeps."""
    notes = []
    for name in terms:
        column = rows.values.columns[name]
        if network.kind == "undirected" and _is_one_sided(column, rows.ids):
            fact = (
                f"{name} follows one end of each pair only, so it depends on which end is listed "
                "first."
            )
            notes.append(Note(fact, "An undirected covariate must be the same in both directions."))
        if _is_extreme(column):
            fact = (
                f"{name} has values over ten million times its usual spread, which rounding makes "
                "unreliable."
            )
            notes.append(Note(fact, "Take its log or check for a miscoded value."))
    return notes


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
