"""Decide which rows enter the estimation, and tell the user which rows and terms do not."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Mask
from dyadreg.design.alternatives import repeated_pairs
from dyadreg.design.data.columns import Frame, is_missing, rows_of
from dyadreg.design.data.ids import Ids, encode_ids
from dyadreg.design.formula.expressions import EvaluatedFormula, Expressions
from dyadreg.design.formula.parse import ParsedFormula, written
from dyadreg.design.network.indexing import agree, repeats
from dyadreg.errors import DyadregError, counted
from dyadreg.vocabulary.notes import Note, private
from dyadreg.vocabulary.terms import Omission, Term, describe_omitted

MISSING_ID, SECOND_DIRECTION = "missing id", "second direction of a pair"
ONE_LEVEL = "constant, with one level only"
_BY_CHANCE = 1e-6  # The chance under which a pattern of missing values is taken to be none.
_FAR_FROM_ZERO = 10  # A variable's mean lies more than this many standard deviations from it.


@dataclass(frozen=True)
class Rows:
    """The estimation sample, in the order of the input."""

    sample: Mask
    dropped: dict[str, int]
    ids: Ids
    frame: pd.DataFrame  # The columns that the formula uses.
    values: EvaluatedFormula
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
    of_one_kind: tuple[str, ...] = (),
) -> Rows:
    """Drop the rows that the model cannot use, and evaluate the formula on the rest.

    `kind` is the kind of network. If `strict`, a missing or non-finite value is an error.
    `of_one_kind` names two id columns of a bipartite network that can make a self-pair.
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
    if not self_pairs and (kind != "bipartite" or of_one_kind):
        is_self_pair = ids.sender == ids.receiver
        if of_one_kind:
            is_self_pair = np.equal(
                *(ids.columns(parsed.ids)[name].to_numpy() for name in of_one_kind)
            )
        ids = ids.select(ledger.drop({"self-pair": is_self_pair}, are_missing=False))
    # This comes before expressions run, since one like I(a > 2) turns a missing value into 0.
    missing = {name: is_missing(columns[name])[ledger.in_use] for name in expressions.always_needed}
    if expressions.outcome_columns and not strict and any(map(np.any, missing.values())):
        _check_zeros_stay(rows_of(columns[expressions.outcome_columns[0]], ledger.in_use), missing)
    ids = ids.select(ledger.drop({f"missing {name}": rows for name, rows in missing.items()}))

    frame = expressions.prepare(columns, ledger.in_use)
    expressions.see_all_rows(columns)
    notes = expressions.check_comparisons(frame)
    expressions.check_logs_of_outcome(frame)
    hidden = {
        f"{'missing' if name in columns and frame[name].hasnans else 'non-finite'} {name}": rows
        for name, rows in expressions.hidden_gaps(frame).items()
    }
    ids = ids.select(ledger.drop(hidden))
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
        ids = ids.select(ledger.drop({SECOND_DIRECTION: mirrors}, are_missing=False))
    if ledger.count < len(frame):
        # Evaluate again, so that knots and levels come from the rows that stay.
        frame = expressions.prepare(columns, ledger.in_use)
        values = expressions.evaluate(frame)
        if values.undefined:
            name = next(iter(values.undefined))
            raise DyadregError(f"{name} depends on other rows; compute it as a column first.")

    return Rows(ledger.in_use, ledger.dropped, ids, frame, values, notes)


def _check_zeros_stay(outcome: pd.Series, missing: dict[str, Mask]) -> None:
    """Refuse a column that most zeros lack and nothing else does, as after `complete_pairs`."""
    if outcome.dtype.kind not in "fiub":
        return
    is_zero = (outcome == 0).to_numpy(bool, na_value=False)
    for name, rows in missing.items():
        count = int(rows.sum())
        are_the_zeros = is_zero[rows].all() and 2 * count > is_zero.sum()
        if are_the_zeros and is_zero.mean() ** count < _BY_CHANCE:
            raise DyadregError(
                f"{name} is missing in {counted(count, 'row')}, all with an outcome of zero, and "
                "to drop those would bias the estimates. Give them their covariates, as with "
                "complete_pairs(nodes=..., covariates=...). If you mean to drop them, do so first."
            )


def _mirrors(ids: Ids, columns: dict[str, Any]) -> Mask:
    """The rows that list an undirected pair a second time; the two must agree."""
    again, first = repeats(ids, unordered=True)
    for name, column in columns.items():
        if len(differ := np.flatnonzero(~agree(column[first], column[again]))):
            raise DyadregError(
                f"The two directions of {counted(len(differ), 'pair')} disagree in {name}, such as "
                f"{ids.describe(first[differ[0]])}. Make them agree or use network='directed'."
            )
    mirrors = np.zeros(len(ids.sender), bool)
    mirrors[again] = True
    return mirrors


def dropped_notes(rows: Rows, data: Frame, parsed: ParsedFormula) -> list[Note]:
    """Count the dropped rows by reason, with advice where the loss may be an accident."""
    if not rows.dropped:
        return []
    count = sum(rows.dropped.values())
    fact = f"Dropped {count:,} of {len(rows.sample):,} rows: {describe_dropped(rows.dropped)}."
    advice = []
    with_gaps = (name for name in parsed.ids if f"{MISSING_ID} in {name}" in rows.dropped)
    if any(isinstance(data.read(name, "").dropna().iloc[0], str) for name in with_gaps):
        advice.append(
            "pandas reads the id 'NA' (Namibia) as missing, unless keep_default_na=False."
        )
    if "self-pair" in rows.dropped:
        advice.append("To keep a node's flow to itself, pass self_pairs=True.")
    return [Note(fact, " ".join(advice))]


def omitted_notes(
    frame: pd.DataFrame, omitted: tuple[Omission, ...], kept: tuple[Term, ...], ids: Collection[str]
) -> list[Note]:
    """A note on the terms that have no coefficient."""
    if not omitted:
        return []
    for omission in omitted:
        _check_power(frame, omission, [term for term in kept if term.name in omission.partners])

    def name(term: Term) -> str:
        is_by_id = any(part.level is not None and part.column in ids for part in term.parts)
        return private(term.name) if is_by_id else term.name

    reasons = "; ".join(describe_omitted(omitted, name))
    return [Note(f"Left out {counted(len(omitted), 'term')}: {reasons}.")]


def _check_power(frame: pd.DataFrame, omission: Omission, partners: list[Term]) -> None:
    """Far from zero, a variable's powers are so alike that they pass for collinear."""
    has_levels = any(part.level is not None for term in partners for part in term.parts)
    if not omission.is_collinear or has_levels:
        return
    for name, column in frame.items():
        power = rf"\b{re.escape(str(name))}\b *(\*\*|\^) *(\d+)"
        degrees = [int(found[2]) for found in re.finditer(power, omission.term.name)]
        has_power = degrees and column.dtype == float and column.nunique() > max(degrees)
        if has_power and abs(column.mean()) > _FAR_FROM_ZERO * column.std():
            raise DyadregError(
                f"{name} lies so far from zero that {omission.term.name} cannot be told from its "
                f"lower powers. Centre it, as with I({written(str(name))} - {column.mean():.4g})."
            )
