"""Run the guesses about the data, in the order in which their notes are shown."""

from dyadreg.design.formula.expressions import Expressions
from dyadreg.design.formula.parts import ParsedFormula
from dyadreg.design.network.indexing import (
    Network,
)
from dyadreg.design.rows import Rows
from dyadreg.design.suspicions.covariates import covariate_notes
from dyadreg.design.suspicions.direction import direction_notes
from dyadreg.design.suspicions.ids import (
    missing_id_notes,
    period_as_node_notes,
    shifted_notes,
    stray_notes,
)
from dyadreg.design.suspicions.labels import text_column_notes
from dyadreg.design.suspicions.zeros import absent_zero_notes
from dyadreg.vocabulary.notes import Note


def data_notes(
    rows: Rows,
    network: Network,
    parts: ParsedFormula,
    expressions: Expressions,
    terms: tuple[str, ...],
) -> list[Note]:
    """A note for each sign that the screened data is not what the call says it is."""
    notes = []
    if network.kind == "directed":
        notes += direction_notes(rows, network)
    notes += shifted_notes(rows, network, parts)
    notes += period_as_node_notes(rows.ids, parts)
    notes += missing_id_notes(rows.ids, parts)
    notes += text_column_notes(rows.frame, expressions.outcome, expressions.uses)
    notes += covariate_notes(rows, network, terms)
    notes += stray_notes(rows.ids, network.kind == "bipartite")
    notes += absent_zero_notes(rows, network, expressions.outcome_columns)
    return notes
