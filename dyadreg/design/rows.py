"""Decide which rows enter the estimation, and tell the user which rows and terms do not."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Ints, Mask
from dyadreg.design.alternatives import repeated_pairs
from dyadreg.design.data.frame import Frame, rows_of
from dyadreg.design.data.ids import Ids, encode_ids
from dyadreg.design.data.values import is_missing
from dyadreg.design.formula.aliases import written
from dyadreg.design.formula.expressions import EvaluatedFormula, Expressions
from dyadreg.design.formula.splitting import ParsedFormula
from dyadreg.design.network.indexing import agree, repeats
from dyadreg.errors import DyadregError, counted
from dyadreg.vocabulary.notes import Note
from dyadreg.vocabulary.terms import Omission, describe_omitted

MISSING_ID = "missing id"
ONE_LEVEL = "constant, with one level only"
_FAR_FROM_ZERO = 10  # A variable's mean lies more than this many standard deviations from it.


@dataclass(frozen=True)
class Rows:
    """The estimation sample, in the order of the input."""

    sample: Mask
    dropped: dict[str, int]
    ids: Ids
    frame: pd.DataFrame  # The columns that the formula uses.
    values: EvaluatedFormula
    selves: Ints  # The ids of the self-pairs that were dropped.
    notes: list[Note]


class _Ledger:
    """The input rows still in use. A dropped row counts under its first reason only."""

    def __init__(self, n_rows: int, strict: bool) -> None:
        self.in_use = np.ones(n_rows, bool)
        self.count = n_rows
        self.dropped: dict[str, int] = {}
        self.strict = strict

    def drop(self, reasons: dict[str, Mask], are_missing: bool = True) -> Mask | slice:
        """Drop rows, and return what selects the others from those that were in use."""
        keep = np.ones(self.count, bool)
        for reason, rows in reasons.items():
            if count := int(np.count_nonzero(rows & keep)):
                if self.strict and are_missing:
                    first = np.flatnonzero(self.in_use)[rows.argmax()]
                    raise DyadregError(
                        f"{counted(count, 'row')} would be dropped ({reason}), the first at "
                        f"position {first}. Mend them or use missing='drop'."
                    )
                self.dropped[reason] = self.dropped.get(reason, 0) + count
                keep &= ~rows
        if not keep.any():
            raise DyadregError(f"No row is left: {describe_dropped(self.dropped)}.")
        if keep.all():
            return slice(None)
        in_use = self.in_use.copy()
        in_use[self.in_use] = keep
        self.in_use, self.count = in_use, int(np.count_nonzero(keep))
        return keep


def describe_dropped(dropped: dict[str, int]) -> str:
    return "; ".join(f"{count:,} {reason}" for reason, count in dropped.items())


def screen_rows(
    data: Frame,
    parsed: ParsedFormula,
    expressions: Expressions,
    kind: str,
    self_pairs: bool,
    strict: bool,
) -> Rows:
    """Drop the rows that the model cannot use, and evaluate the formula on the rest.

    `kind` is the kind of network. If `strict`, a missing or non-finite value is an error.
    """
    ledger = _Ledger(len(data), strict)
    id_columns = [data.read(name, "after the '|'") for name in parsed.ids]
    columns = {name: data.read(name, "in the formula") for name in expressions.columns}

    ledger.drop({f"{MISSING_ID} in {column.name}": is_missing(column) for column in id_columns})
    ids = encode_ids(
        [rows_of(column, ledger.in_use) for column in id_columns],
        kind == "bipartite",
        parsed.widths,
    )
    selves = ids.sender[:0]
    if kind != "bipartite" and not self_pairs:
        is_self_pair = ids.sender == ids.receiver
        selves = ids.sender[is_self_pair]
        ids = ids.select(ledger.drop({"self-pair": is_self_pair}, are_missing=False))
    # This comes before expressions run, since one like I(a > 2) turns a missing value into 0.
    missing = {name: is_missing(column)[ledger.in_use] for name, column in columns.items()}
    ids = ids.select(ledger.drop({f"missing {name}": rows for name, rows in missing.items()}))

    frame = expressions.prepare(columns, ledger.in_use)
    expressions.see_all_rows(columns)
    notes = expressions.check_comparisons(frame)
    hidden = expressions.hidden_gaps(frame)
    notes += expressions.kept_by_r(
        [name for name, rows in (missing | hidden).items() if rows.any()]
    )
    ids = ids.select(ledger.drop({f"non-finite {name}": rows for name, rows in hidden.items()}))
    if ledger.count < len(frame):
        frame = expressions.prepare(columns, ledger.in_use)
    values = expressions.evaluate(frame)
    keep = ledger.drop({f"non-finite {name}": rows for name, rows in values.undefined.items()})
    ids = ids.select(keep)
    if len(repeats(ids, unordered=False)[0]):
        raise repeated_pairs(data, parsed, kind, ids, ledger.in_use, expressions.columns)
    if kind == "undirected":
        shown = {expressions.outcome: values.outcome, **values.columns}
        mirrors = _mirrors(ids, {name: column[keep] for name, column in shown.items()})
        ids = ids.select(ledger.drop({"second direction of a pair": mirrors}, are_missing=False))
    if ledger.count < len(frame):
        # Evaluate again, so that knots and levels come from the rows that stay.
        frame = expressions.prepare(columns, ledger.in_use)
        values = expressions.evaluate(frame)
        if values.undefined:
            name = next(iter(values.undefined))
            raise DyadregError(f"{name} depends on other rows; compute it as a column first.")

    return Rows(ledger.in_use, ledger.dropped, ids, frame, values, selves, notes)


def _mirrors(ids: Ids, columns: dict[str, Any]) -> Mask:
    """The rows that list an undirected pair a second time; the two must agree."""
    again, first = repeats(ids, unordered=True)
    for name, column in columns.items():
        if len(differ := np.flatnonzero(~agree(column[first], column[again]))):
            one, other = first[differ[0]], again[differ[0]]
            raise DyadregError(
                f"The two directions of {counted(len(differ), 'pair')} disagree in {name}: "
                f"{ids.describe(one)} has {column[one]:.10g} and {ids.describe(other)} has "
                f"{column[other]:.10g}. Make them agree or use network='directed'."
            )
    mirrors = np.zeros(len(ids.sender), bool)
    mirrors[again] = True
    return mirrors


def left_out(rows: Rows, outcome: str, omitted: tuple[Omission, ...]) -> list[Note]:
    """Notes on the rows that were dropped and the terms that have no coefficient."""
    notes = []
    if rows.dropped:
        notes.append(_dropped_note(rows, outcome))
    if omitted:
        reasons = "; ".join(describe_omitted(omitted))
        fact = f"Left out {counted(len(omitted), 'term')}: {reasons}."
        notes.append(Note(fact, _on_centring(rows.frame, omitted)))
    return notes


def _on_centring(frame: pd.DataFrame, omitted: tuple[Omission, ...]) -> str:
    """Far from zero, a variable's powers are so alike that they pass for collinear."""
    collinear = [omission.term for omission in omitted if omission.is_collinear]
    texts = [part.text for term in collinear for part in term.parts if part.level is None]
    for name, column in frame.items():
        in_power = any(re.search(rf"\b{re.escape(str(name))}\b.*(\*|\^)", text) for text in texts)
        is_multiplied = in_power and column.dtype == float
        if is_multiplied and abs(column.mean()) > _FAR_FROM_ZERO * column.std():
            return (
                f"{name} lies far from zero, so its powers are nearly alike. Centre it, as with "
                f"I({written(str(name))} - {column.min():g}), and they can be told apart."
            )
    return ""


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
            "self_pairs=True keeps them. If senders and receivers are different things, use "
            "network='bipartite'."
        )
    logged = re.fullmatch(r"(?:np\.)?(log|ln|sqrt)\w*\(.*\)", outcome)
    if logged and f"non-finite {outcome}" in rows.dropped:
        advice.append(
            f"A negative value has no {logged[1]}. The outcome in levels keeps every row, "
            "and gives the same events at the same quantiles."
        )
    return Note(fact, " ".join(advice))
