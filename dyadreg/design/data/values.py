"""Find missing values, and refuse values that are not what they seem, such as numbers as text."""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dyadreg.arrays import Mask
from dyadreg.errors import DyadregError

_NUMBER_LIKE = re.compile(
    r"""['="(<>\s]*[-+−–]?[$€£¥]?\s?[.,]?\d[\d.,'’_\s]*([eE][-+]?\d+)?[-%$€£")\s]*"""
)
_MISSING_LIKE = re.compile(r"\s*([-–—.?*:]+|\.[a-z]|n\.?/?a\.?|nan|null|none|missing|#.*)\s*", re.I)
_RANGE_LIKE = re.compile(
    r"""\s*(\d[\d.,]*\s*([-–—]|to)\s*\d[\d.,]*  # 1-19
    | ([<>≤≥]=?|under|below|over|(less|fewer|more)\ than)\s*\d[\d.,]*  # <20
    | \d[\d.,]*\s*(\+|or\ (more|fewer|less))  # 500+
    )\s*""",
    re.I | re.X,
)
_STRAIGHT = str.maketrans("‘’“”‐–—", "''\"\"---")
_FIRST_NUMBER = re.compile(r"(?:(?<![\w)])-)?\d+(?:\.\d+)?")
_MOST_BANDS = 5  # A column of bands such as "0", "1", "2-5" and "6+" has no more plain numbers.
# Several messages end with this advice.
CODES = "read the Stata file with convert_categoricals=False"


def is_dated(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def is_dummy(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column) and bool(column.isin([0, 1]).all())


def is_missing(column: pd.Series) -> Mask:
    """Missing values, with blank text among them, since that is how Stata stores it."""
    missing = column.isna().to_numpy()
    if types.is_numeric_dtype(column.dtype):
        # Nullable and Arrow floats can hold a NaN that is not their marker for a missing value.
        floating = types.is_float_dtype(column.dtype)
        return np.isnan(column.to_numpy(float, na_value=np.nan)) if floating else missing
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        values = column.cat.categories if is_categorical else column.unique()
        blank = [v for v in values if isinstance(v, str) and not v.strip()]
    except (TypeError, NotImplementedError):
        raise DyadregError(f"Column {column.name!r} must hold one plain value a row.") from None
    if blank:
        return missing | column.isin(blank).to_numpy(bool)
    return missing


def check_not_numbers(column: pd.Series) -> None:
    """Refuse text that is mostly numbers, which would otherwise become one dummy a value."""
    stored = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if stored.dtype.kind != "O" or getattr(column.dtype, "ordered", False):
        return
    counts = column.value_counts(sort=False)
    counts = counts[counts > 0].groupby(str, sort=False, observed=True).sum()
    missing = [value for value in counts.index if _MISSING_LIKE.fullmatch(value)]
    numbers = [value for value in counts.index if _NUMBER_LIKE.fullmatch(value)]
    truths = [value for value in counts.index if value.strip().lower() in ("true", "false")]
    mostly_numbers = 2 * counts[numbers].sum() > len(column) - counts[missing].sum()
    ranges = [value for value in counts.index if _RANGE_LIKE.fullmatch(value)]
    if ranges and len(set(numbers) - set(ranges)) > _MOST_BANDS:
        raise DyadregError(
            f"Column {column.name!r} holds numbers and ranges, such as {ranges[0]!r}. Code each "
            "range as a number within it, with .replace() and then pd.to_numeric, and choose "
            "thresholds outside the ranges. To make them missing would select rows by their value."
        )
    if mostly_numbers or (missing and truths):
        unread = counts.index[pd.to_numeric(counts.index, errors="coerce").isna()]
        example = (*missing, *unread, *numbers)[0]
        suppressed = ""
        if not (example in numbers or truths):
            suppressed = " If it stands for a small, suppressed value, code it as such a number."
        raise DyadregError(
            f"Column {column.name!r} holds numbers as text, such as {example!r}. Read the file "
            "with decimal=, thousands= or na_values=, or convert the column with pd.to_numeric."
            f"{suppressed} If these are categories, write C({column.name})."
        )


def plain_spelling(label: str, ignores_case: bool = True) -> str:
    """A label without its case, spare spaces, style of quotes and dashes, and padding zeros."""
    key = " ".join(
        unicodedata.normalize("NFKC", label.casefold() if ignores_case else label).split()
    )
    key = "".join(filter(str.isprintable, key.translate(_STRAIGHT))).strip("\"' ")
    return re.sub(r"^0*(\d+?)(\.0)?$", r"\1", key)


def check_spellings(values: Iterable[Any], where: str) -> None:
    """Refuse labels that are surely one label written in two ways."""
    labels = [value for value in values if isinstance(value, str)]
    # Most names are in capitals, small letters or title case. Most hashes are in none of those.
    n_like_names = sum(label in (label.upper(), label.lower(), label.title()) for label in labels)
    ignores_case = 2 * n_like_names > len(labels)
    seen: dict[str, str] = {}
    for label in labels:
        if (first := seen.setdefault(plain_spelling(label, ignores_case), label)) != label:
            raise DyadregError(
                f"{first!r} and {label!r} in {where} differ only by case, spaces, "
                "punctuation or padding zeros. Clean them, as with .str.strip().str.upper(), "
                "or recode them as numbers if they really differ."
            )


def numbers_in_labels(labels: Sequence[Any]) -> list[float] | None:
    """The first number in each label, as in '<=-3', '1-2' or '3+'; None if any label has none."""
    numbers = []
    for label in labels:
        text = str(label).replace("−", "-").replace(",", "")
        if not (found := _FIRST_NUMBER.search(text)):
            return None
        # '<5' comes before '5-10', and '>10' after '10'.
        nudge = {"<": -1e-9, ">": 1e-9}.get(text.lstrip()[0], 0)
        numbers.append(float(found[0]) + nudge)
    return numbers


def partial_labels(column: pd.Series) -> list[str]:
    """The labels of a categorical whose other values are numbers, as read_stata leaves it."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    levels = column.cat.categories.tolist()
    mixed = any(isinstance(level, numbers.Number) for level in levels)
    return [level for level in levels if isinstance(level, str) and mixed]


def check_unlabelled(column: pd.Series) -> None:
    """Refuse a column in which a Stata label has replaced some of the numbers."""
    if labels := partial_labels(column):
        raise DyadregError(
            f"Column {column.name!r} holds numbers and labels such as {labels[0]!r}. For its "
            f"numbers, {CODES}."
        )
