"""The sign that the data lists positive flows only, and leaves out its zeros."""

from dyadreg.design.network.indexing import (
    Network,
)
from dyadreg.design.rows import Rows
from dyadreg.errors import counted
from dyadreg.vocabulary.notes import Note

# Fewer absent pairs than this, for each observed one, pass as ordinary holes in the data.
_ABSENT_PER_ROW = 0.25


def absent_zero_notes(rows: Rows, network: Network, outcome_columns: list[str]) -> list[Note]:
    """Warn if many pairs are absent and the column behind the outcome is always positive.

    A bipartite network is spared: a worker's wage at another firm is unobserved, and not zero.
    """
    if not outcome_columns or network.kind == "bipartite":
        return []
    column = rows.frame[outcome_columns[0]]
    is_positive = column.dtype == float and column.min() > 0
    many_absent = network.n_absent > _ABSENT_PER_ROW * len(rows.values.outcome)
    if not (is_positive and many_absent):
        return []
    fact = (
        f"{counted(network.n_absent, 'pair')} are absent and no outcome is zero. Absent pairs "
        "count as unobserved."
    )
    return [Note(fact, "If they are zeros, add them with dyadreg.complete_pairs.")]
