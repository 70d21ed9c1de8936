"""Read columns from the user's frame, and catch values that are not what they seem."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dyadreg.arrays import Mask
from dyadreg.errors import DyadregError, suggest

_NUMBER_LIKE = re.compile(
    r"""['="(<>\s]*[-+−–]?[$€£¥]?\s?[.,]?\d[\d.,'’_\s]*([eE][-+]?\d+)?[-%$€£")\s]*"""
)
_MISSING_LIKE = re.compile(r"\s*([-–—.?*:]+|\.[a-z]|n\.?/?a\.?|nan|null|none|missing|#.*)\s*", re.I)
_STRAIGHT = str.maketrans("‘’“”‐–—", "''\"\"---")


def is_polars(data: Any) -> bool:
    return type(data).__module__.split(".")[0] == "polars" and type(data).__name__ == "DataFrame"


def column_names(data: Any) -> list[Any]:
    if not isinstance(data, pd.DataFrame) and not is_polars(data):
        raise DyadregError(f"data must be a pandas or Polars DataFrame, not {type(data).__name__}.")
    if len(data) == 0:
        raise DyadregError("The data is empty; it needs one row for each sender and receiver pair.")
    return list(data.columns)


def no_such_column(name: str, names: list[Any], part: str) -> DyadregError:
    """The error for a name that is not a column, with the likeliest cause."""
    hint = suggest(name, names)
    if len(names) == 1 and (separator := re.search(r"[;\t|]", str(names[0]))):
        hint = f"The data has one column, {names[0]!r}: read it with sep={separator[0]!r}."
    elif str(names[0]).startswith("sep=") or sum("Unnamed: " in str(n) for n in names[1:]) > 1:
        hint += " If the file has a title above its header, read it with skiprows=."
    return DyadregError(f"{name!r}, {part}, is not a column of the data. {hint}")


def read_column(data: Any, name: str, part: str) -> pd.Series:
    """A column with a fresh index, whatever kind of frame holds it."""
    names = list(data.columns)
    if name not in names:
        raise no_such_column(name, names, part)
    if names.count(name) > 1:
        raise DyadregError(f"The data has {names.count(name)} columns named {name!r}; keep one.")
    column = data[name]
    if isinstance(data, pd.DataFrame):
        return pd.Series(column.array, name=name, copy=False, dtype=column.dtype)
    kind = type(column.dtype).__name__
    if column.dtype.is_integer() and (column.null_count() or kind.endswith("128")):
        return pd.Series(column.to_list(), name=name, dtype=object)  # floats would merge long ids
    values = column.to_numpy()
    if kind in ("Enum", "Categorical"):
        order = column.dtype.categories.to_list() if kind == "Enum" else None
        values = pd.Categorical(values, order, ordered=kind == "Enum")
    return pd.Series(values, name=name)


def is_missing(column: pd.Series) -> Mask:
    """Missing values, with blank text among them, since that is how Stata stores it."""
    missing = column.isna().to_numpy()
    if types.is_numeric_dtype(column.dtype):
        # Nullable and Arrow floats can hold a NaN that is not their own missing value.
        floating = types.is_float_dtype(column.dtype)
        return np.isnan(column.to_numpy(float, na_value=np.nan)) if floating else missing
    try:
        blank = [v for v in column.unique() if isinstance(v, str) and not v.strip()]
    except (TypeError, NotImplementedError):
        raise DyadregError(f"Column {column.name!r} must hold one plain value a row.") from None
    return missing | column.isin(blank).to_numpy(bool) if blank else missing


def check_not_numbers(column: pd.Series) -> None:
    """Refuse text that is mostly numbers, which would otherwise become one dummy a value."""
    stored = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if stored.dtype.kind != "O" or getattr(column.dtype, "ordered", False):
        return
    counts = column.astype(str).value_counts(sort=False)
    gaps = [value for value in counts.index if _MISSING_LIKE.fullmatch(value)]
    numbers = [value for value in counts.index if _NUMBER_LIKE.fullmatch(value)]
    truths = [value for value in counts.index if value.strip().lower() in ("true", "false")]
    if 2 * counts[numbers].sum() > len(column) - counts[gaps].sum() or (gaps and truths):
        unread = counts.index[pd.to_numeric(counts.index, errors="coerce").isna()]
        example = (*gaps, *unread, *numbers)[0]
        raise DyadregError(
            f"Column {column.name!r} holds numbers as text, such as {example!r}. Read the file "
            "with decimal=, thousands= or na_values=, or convert the column with pd.to_numeric. "
            f"If these are categories, write C({column.name})."
        )


def check_spellings(values: Iterable[Any], where: str) -> None:
    """Refuse labels that are surely one label written in two ways."""
    seen: dict[str, str] = {}
    for value in values:
        if isinstance(value, str):
            key = " ".join(unicodedata.normalize("NFKC", value).casefold().split())
            key = "".join(filter(str.isprintable, key.translate(_STRAIGHT))).strip("\"' ")
            key = re.sub(r"^0*(\d+?)(\.0)?$", r"\1", key)
            if (first := seen.setdefault(key, value)) != value:
                raise DyadregError(
                    f"{first!r} and {value!r} in {where} differ only by case, spaces, "
                    "punctuation or padding zeros. Clean them, as with .str.strip().str.upper(), "
                    "or recode them as numbers if they really differ."
                )
