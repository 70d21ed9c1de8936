"""Tell the user what a model leaves out, and why."""

import re

from dyadreg.design.rows import MISSING_ID, Rows, describe_dropped
from dyadreg.errors import counted
from dyadreg.vocabulary.notes import Note
from dyadreg.vocabulary.terms import Omission, describe_omitted

ONE_LEVEL = "constant, with one level only"


def left_out(rows: Rows, outcome: str, omitted: tuple[Omission, ...]) -> list[Note]:
    """Notes on the rows that were dropped and the terms that have no coefficient."""
    notes = []
    if rows.dropped:
        notes.append(_dropped_note(rows, outcome))
    if omitted:
        reasons = "; ".join(describe_omitted(omitted))
        notes.append(Note(f"Left out {counted(len(omitted), 'term')}: {reasons}."))
    return notes


def _dropped_note(rows: Rows, outcome: str) -> Note:
    """Count the dropped rows by reason, with advice where the loss may be an accident."""
    count = sum(rows.dropped.values())
    fact = f"Dropped {count:,} of {len(rows.sample):,} rows: {describe_dropped(rows.dropped)}."
    advice = []
    if any(reason.startswith(MISSING_ID) for reason in rows.dropped):
        advice.append(
            "pandas reads the id 'NA' (Namibia) as missing unless the file is read with "
            "keep_default_na=False."
        )
    if "self-pair" in rows.dropped:
        advice.append(
            "A self-pair is a node with itself, such as a domestic flow. In a directed network, "
            "self_pairs=True keeps them."
        )
    logged = re.fullmatch(r"(?:np\.)?(log|ln|sqrt)\w*\(.*\)", outcome)
    if logged and f"non-finite {outcome}" in rows.dropped:
        advice.append(
            f"A negative value has no {logged[1]}. The outcome in levels keeps every row, "
            "and gives the same events at the same quantiles."
        )
    return Note(fact, " ".join(advice))
