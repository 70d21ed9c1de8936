"""Signs that a column's labels do not mean what the model takes them to mean."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.design.data.ids import Ids
from dyadreg.design.data.values import CODES, numbers_in_labels, partial_labels
from dyadreg.design.formula.splitting import ParsedFormula
from dyadreg.design.formula.uses import Uses
from dyadreg.errors import DyadregError, listed
from dyadreg.vocabulary.notes import Note

_MISSING_AS_TEXT = "nan", "NaN", "<NA>", "NaT"
_NO_ANSWER = re.compile(
    r"missing|refus|unknown|no (answer|response|data)|don.?t know|do not know|^n\.?/?a\.?$|^dk$"
    r"|not (reported|available|applicable|answered|stated|known|asked|ascertained)",
    re.I,
)


def text_column_notes(frame: pd.DataFrame, outcome: str, uses: Uses) -> list[Note]:
    """Check each text or categorical column, as far as its use in the formula could mislead."""
    notes = []
    for name, column in frame.items():
        if column.dtype.kind != "O":
            continue
        notes += _lost_missing_notes(column.unique(), name)
        is_outcome = name == outcome
        comparisons = [c for c in uses.comparisons if name in (c.left, c.right)]
        if is_outcome or any(comparison.ordering for comparison in comparisons):
            _check_order(column)
        # An equality with one label is safe, unless it takes in the others by negation.
        spans_labels = any(c.ordering or "!=" in c.code for c in comparisons)
        if name in uses.bare or name in uses.arithmetic or spans_labels:
            notes += _label_notes(column, is_outcome, ranked=is_outcome or bool(comparisons))
    return notes


def _check_order(column: pd.Series) -> None:
    """Refuse ordered categories that are numbers, and have been sorted as text."""
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        return
    labels = column.cat.categories.tolist()
    if isinstance(labels[0], pd.Interval) or (numbers := numbers_in_labels(labels)) is None:
        return
    # In grades such as A2 and B1, the letters set the order.
    stems = {re.split(r"[\W\d]", str(label))[0] for label in labels}
    if len(stems) == 1 and labels == sorted(labels, key=str) and np.any(np.diff(numbers) < 0):
        raise DyadregError(
            f"The labels of {column.name} are numbers in the order of text: "
            f"{listed([*map(repr, labels)])}. Convert them with pd.to_numeric, or put them in "
            "order with .cat.reorder_categories. If you mean this order, use .cat.codes."
        )


def _label_notes(column: pd.Series, is_outcome: bool, ranked: bool) -> list[Note]:
    """Warn where labels have turned numbers into categories, or a code for "missing" into data.

    `ranked` says that its labels are compared, and not just given a dummy each.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    present = [level for level in column.unique().tolist() if isinstance(level, str)]
    unknown = [label for label in present if _NO_ANSWER.search(label)]
    if (labels := partial_labels(column)) and not (ranked and unknown):
        read = "ordered categories" if is_outcome else "categories"
        return [
            Note(
                f"{column.name} holds numbers and the label {listed([*map(repr, labels)])}, so "
                f"all its values count as {read}.",
                f"For its numbers, {CODES}, and set any code for a missing value to NaN.",
            )
        ]
    if unknown and is_outcome:
        raise DyadregError(
            f"The label {listed([*map(repr, unknown)])} of {column.name} would rank among its "
            "values. If it means missing, set those rows to NaN; if it is a value, rename it."
        )
    if unknown and ranked:
        return [
            Note(
                f"The label {listed([*map(repr, unknown)])} of {column.name} counts as one of its "
                "values.",
                f"If it means missing, drop those rows, or {CODES} and set its code to NaN.",
            )
        ]
    return []


def _lost_missing_notes(values: Iterable[Any], where: str) -> list[Note]:
    """Warn where astype(str) seems to have made text of a missing value."""
    return [
        Note(
            f"The text {value!r} in {where} counts as a value like any other.",
            f"If astype(str) made it from a missing value, restore that with .replace({value!r}, "
            "np.nan).",
        )
        for value in values
        if isinstance(value, str) and value in _MISSING_AS_TEXT
    ]


def check_missing_ids(ids: Ids, parsed: ParsedFormula) -> None:
    """Refuse an id such as 'nan', which would make one node of all the rows that had none."""
    levels = [*ids.levels(0), *ids.levels(1), *map(pd.Index, zip(*ids.group_values, strict=True))]
    for name, level in zip(parsed.ids, levels, strict=True):
        is_text = not pd.api.types.is_numeric_dtype(level)
        if is_text and len(lost := level[level.isin([*_MISSING_AS_TEXT, "None"])]):
            raise DyadregError(
                f"The id {lost[0]!r} in {name} is how a missing value prints. If astype(str) made "
                f"it, restore that with .replace({lost[0]!r}, np.nan); if it is an id, rename it."
            )
