"""Signs that a column's labels do not mean what the model takes them to mean."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.design.data.values import CODES, numbers_in_labels, partial_labels
from dyadreg.design.formula.uses import Uses
from dyadreg.errors import listed
from dyadreg.vocabulary.notes import Note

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
        notes += lost_missing_notes(column.unique(), name, is_id=False)
        is_outcome = name == outcome
        comparisons = [c for c in uses.comparisons if name in (c.left, c.right)]
        if is_outcome or any(comparison.ordering for comparison in comparisons):
            notes += _order_notes(column)
        # An equality with one label is safe, unless it takes in the others by negation.
        spans_labels = any(c.ordering or "!=" in c.code for c in comparisons)
        if name in uses.bare or name in uses.arithmetic or spans_labels:
            notes += _label_notes(column, is_outcome, ranked=is_outcome or bool(comparisons))
    return notes


def _order_notes(column: pd.Series) -> list[Note]:
    """Warn where ordered categories are numbers out of order, as after sorting them as text."""
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        return []
    labels = column.cat.categories.tolist()
    if isinstance(labels[0], pd.Interval) or (numbers := numbers_in_labels(labels)) is None:
        return []
    steps = np.diff(numbers)
    reversed_on_purpose = np.all(steps <= 0) and labels != sorted(labels, key=str)
    if np.all(steps >= 0) or reversed_on_purpose:
        return []
    return [
        Note(
            f"The labels of {column.name} are numbers out of order, and count in that order: "
            f"{listed([*map(repr, labels)])}.",
            "Convert them with pd.to_numeric, or put them in order with .cat.reorder_categories.",
        )
    ]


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
    if unknown and ranked:
        return [
            Note(
                f"The label {listed([*map(repr, unknown)])} of {column.name} counts as one of its "
                "values.",
                f"If it means missing, drop those rows, or {CODES} and set its code to NaN.",
            )
        ]
    return []


def lost_missing_notes(values: Iterable[Any], where: str, is_id: bool) -> list[Note]:
    """Warn where astype(str) seems to have made text of a missing value.

    'NA' is Namibia, and 'Nan', 'Nat' and 'NAT' are not how a missing value prints, so they pass.
    """
    lost = {"nan", "<na>", "nat"}
    if is_id:  # Elsewhere, "none" may well be a real category.
        lost.add("none")
    return [
        Note(
            f"The text {value!r} in {where} counts as {'an id' if is_id else 'a value'} like any "
            "other.",
            f"If astype(str) made it from a missing value, restore that with .replace({value!r}, "
            "np.nan).",
        )
        for value in values
        if isinstance(value, str)
        and value.strip().lower() in lost
        and value not in ("Nan", "Nat", "NAT")
    ]
