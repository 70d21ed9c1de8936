"""The sign that the data lists positive flows only, and leaves out its zeros."""

import re

from dyadreg.design.network.indexing import (
    Network,
)
from dyadreg.design.rows import SECOND_DIRECTION, Rows
from dyadreg.errors import counted
from dyadreg.vocabulary.notes import Note

# Fewer absent pairs than this, for each observed one, pass as ordinary holes in the data.
_ABSENT_PER_ROW = 0.25
_NEVER_ZERO = re.compile("growth|(^|_)(ratio|change|price)", re.I)  # No absent pair has these.
_NO_LOSS = "self-pair", SECOND_DIRECTION


def absent_zero_notes(rows: Rows, network: Network, outcome_columns: list[str]) -> list[Note]:
    """Warn if many pairs are absent and the column behind the outcome is always positive.

    A bipartite network is spared: a worker's wage at another firm is unobserved, and not zero.
    """
    if len(outcome_columns) != 1 or network.kind == "bipartite":
        return []
    column = rows.frame[outcome_columns[0]]
    # The rows that the package itself dropped were not absent from the data.
    n_absent = network.n_absent - sum(n for why, n in rows.dropped.items() if why not in _NO_LOSS)
    if column.dtype != float or column.min() <= 0 or n_absent <= _ABSENT_PER_ROW * len(column):
        return []
    # Groups in which no dyad recurs are parts of one network.
    are_parts = network.n_groups > 1 and network.clusters.n_dyads == network.graph.n_rows
    if are_parts or _NEVER_ZERO.search(outcome_columns[0]):
        return []
    fact = (
        f"{counted(n_absent, 'pair')} are absent and no outcome is zero. Absent pairs "
        "count as unobserved."
    )
    return [Note(fact, "If they are zeros, add them with dyadreg.complete_pairs.")]
