"""Catch a comparison that can never be true, which would turn into a constant without a word."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.design.data.ids import kind_of
from dyadreg.design.data.values import is_dated
from dyadreg.design.formula.functions import show_level, unwrapped
from dyadreg.design.formula.uses import Comparison
from dyadreg.errors import DyadregError, listed
from dyadreg.vocabulary.notes import Note, private

_MAX_SHOWN = 6  # A message lists this many values, as `listed` does.


def check_comparison(
    comparison: Comparison, left: Any, right: Any, show: Callable[[str], str]
) -> list[Note]:
    """Refuse values of different kinds, and give a note for each constant that never occurs."""
    code = show(comparison.code)
    sides = [(show(comparison.left), unwrapped(left)), (show(comparison.right), unwrapped(right))]
    (name, column), (other_name, other) = sides if _is_column(sides[0][1]) else sides[::-1]
    if not _is_column(column):
        return []
    column = pd.Series(column)
    constant = not _is_column(other)
    if constant:
        other = list(other) if isinstance(other, list | tuple | set | range) else [other]
    other = pd.Series(other, dtype=object if constant else None)
    kinds = _kinds(column)
    other_kinds = _kinds(other)
    dated = is_dated(column)
    if constant and dated and comparison.by_sign and other_kinds == {"text"}:
        never = [] if comparison.ordering else [v for v in other if not _is_date_of(column, v)]
        if not never:
            return []
        fact = f"In {code}, {name} is never {listed([*map(repr, never)])}"
        return [Note(f"{fact}, read as a date.", f"For a year, write {name}.dt.year.")]
    shared = other_kinds <= kinds if constant else other_kinds & kinds
    missing = []
    if constant and not comparison.ordering:
        missing = other[~other.isin(column.unique().tolist())].tolist()
    # Of a partly labelled column, the number that is missing is the one that became a label.
    if not shared or (len(kinds) > 1 and missing):
        remedy = "Compare with such a value, or convert the column first."
        if dated:
            remedy = f"For a date's year, write {name}.dt.year."
        elif isinstance(column.dtype, pd.CategoricalDtype):
            remedy = "Compare with a label, or read a Stata file with convert_categoricals=False."
        versus = "is compared with" if constant else f"{other_name} holds"
        raise DyadregError(
            f"The comparison {code} can never hold: {name} holds {_values(column)}, but "
            f"{versus} {_values(other)}. {remedy}"
        )
    if missing:
        fact = f"In {code}, {name} is never {listed([*map(_literal, missing)])}"
        if kinds != {"numbers"}:
            fact += f"; it holds {private(_values(column))}"
        return [Note(f"{fact}.")]
    return []


def constant_notes(code: str, value: Any) -> list[Note]:
    """Note a condition that is true in every row, or in none."""
    holds = np.asarray(unwrapped(value))
    if holds.ndim != 1 or holds.dtype.kind != "b" or holds.any() != holds.all():
        return []
    return [Note(f"{code} holds in {'every' if holds.any() else 'no'} row that is used.")]


def _is_date_of(column: pd.Series, text: str) -> bool:
    return bool((column == text).any())


def _is_column(value: Any) -> bool:
    return hasattr(value, "__array__") and np.ndim(value) == 1


def _kinds(column: pd.Series) -> set[str]:
    """The kinds of value that a column holds, such as numbers, text or dates."""
    if column.dtype.kind in "fiub":
        return {"numbers"}
    examples = {type(value): value for value in column.dropna().unique().tolist()}.values()
    return {
        "dates" if isinstance(example, datetime.datetime | np.datetime64) else kind_of(example)
        for example in examples
    }


def _literal(value: Any) -> str:
    return repr(value) if isinstance(value, str) else show_level(value)


def _values(column: pd.Series) -> str:
    """The first few distinct values, for a message. A column's numbers may be people's wages."""
    if column.dtype.kind in "fiu":
        return "numbers"
    values = column.dropna().unique()
    shown = listed([_literal(value) for value in values[:_MAX_SHOWN].tolist()])
    if len(values) > _MAX_SHOWN:
        shown += f" and {len(values) - _MAX_SHOWN:,} more"
    return shown
