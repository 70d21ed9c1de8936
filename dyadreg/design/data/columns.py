"""Read the columns of the user's frame, and say what their values are."""

import contextlib
import copy
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import narwhals
import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from dyadreg.arrays import Ints, Mask
from dyadreg.errors import DyadregError, suggest

# --------------------------------------------------------------------------------------------------
# Find missing values, and refuse values that are not what they seem, such as numbers as text.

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


# --------------------------------------------------------------------------------------------------
# Put periods in order, where their values or their type say what that is.

_MONTHS = "%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Y %b", "%Y-%b", "%m/%Y", "%m-%Y", "%b", "%B"
_DAYS = "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d%b%Y", "%d-%b-%Y"
_NUMBER = re.compile(r"(\d+)")


def time_ranks(values: Sequence[Any]) -> Ints | None:
    """Each distinct value's rank in time, or None if they are text that shows no order."""
    keys = _keys_of_text(values) if all(isinstance(value, str) for value in values) else values
    if keys is None:
        return None
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))


def _keys_of_text(labels: Sequence[str]) -> Sequence[Any] | None:
    for layout in (*_MONTHS, *_DAYS):
        with contextlib.suppress(ValueError):
            return [datetime.strptime(label, layout) for label in labels]
    # Otherwise they must differ only in their numbers, as 'wave7' or '2018m12' do.
    pieces = [_NUMBER.split(label) for label in labels]
    if len({tuple(found[::2]) for found in pieces}) > 1:
        return None
    digits = np.array([found[1::2] for found in pieces])
    is_year = (np.char.str_len(digits) == 4).all(axis=0) if digits.size else np.zeros(0, bool)
    if len(is_year) == 1 or is_year[:1].any():
        return [tuple(map(int, row)) for row in digits]
    if len(is_year) == 2 and is_year[1]:  # As in 'Q3 2018'. Of three, day and month could swap.
        return [tuple(map(int, row[::-1])) for row in digits]
    return None


# --------------------------------------------------------------------------------------------------
# Read columns from the user's frame, whichever library holds it.

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_SHARE_FROM = 1_000_000  # Rows, from which a copy of a column is worth sparing.


class Frame:
    """The user's data, from which columns are read as pandas Series.

    `columns` lists the frame's columns, and `names` adds the named levels of a pandas index.
    """

    def __init__(self, data: Any) -> None:
        if not isinstance(data, pd.DataFrame):
            data = _eager(data)
        self._data = data
        self.columns = list(data.columns)
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
        levels = [name for name in self.index.names if name not in (None, *self.columns)]
        self.names = self.columns + levels
        if len(data) == 0:
            raise DyadregError(
                "The data is empty; it needs one row for each sender and receiver pair."
            )

    def __len__(self) -> int:
        return len(self.index)

    def read(self, name: str, origin: str) -> pd.Series:
        """A column with a fresh index. `origin` says where its name came from."""
        if name not in self.names:
            raise no_such_column(name, self.names, origin)
        if (count := self.names.count(name)) > 1:
            raise DyadregError(f"The data has {count} columns named {name!r}; keep one.")
        if not isinstance(self._data, pd.DataFrame):
            return _from_narwhals(self._data[name])
        column = self._data[name] if name in self.columns else self.index.get_level_values(name)
        column = column.to_flat_index() if isinstance(column, pd.MultiIndex) else column
        # Of Arrow's types only a dictionary, which is its categorical, can be ordered.
        if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
            return _from_dictionary(column.array.__arrow_array__()).rename(name)
        return _without_stata_missing(
            pd.Series(column.array, name=name, copy=False, dtype=column.dtype)
        )

    def as_it_is_now(self) -> "Frame":
        """The same frame, with rows that sorting or dropping the user's in place cannot move."""
        kept = copy.copy(self)
        if isinstance(self._data, pd.DataFrame):
            kept._data = self._data.copy(deep=False)
        elif self._data.implementation.is_polars():  # Arrow's tables cannot change.
            kept._data = self._data.clone()
        return kept

    def snapshot(self, name: str) -> pd.Series:
        """A column as `read` gives it, which a later change to the user's frame cannot reach."""
        column = self.read(name, "in the formula")
        is_pandas_column = isinstance(self._data, pd.DataFrame) and name in self.columns
        is_large_numbers = len(self) >= _SHARE_FROM and column.dtype.kind in "fiub"
        may_share = _COPIES_ON_WRITE and is_pandas_column and is_large_numbers
        if may_share and self._data[name].dtype == column.dtype:
            return self._data[name].reset_index(drop=True)
        return column.copy()


def rows_of(column: pd.Series, chosen: Mask) -> pd.Series:
    """Some rows of a column, with a fresh index."""
    if chosen.all():
        return column
    return pd.Series(column.array[chosen], name=column.name, dtype=column.dtype, copy=False)


def _eager(data: Any) -> Any:
    """Any library's frame, collected if it is lazy, as a pandas or a narwhals DataFrame."""
    try:
        # narwhals' stable API does not count a DuckDB relation as lazy, and its main one does.
        if isinstance(lazy := narwhals.from_native(data, pass_through=True), narwhals.LazyFrame):
            data = lazy.collect().to_native()
        frame = nw.from_native(data, pass_through=True)
        # An Arrow record batch is no frame to narwhals, but can hand over its data as a stream.
        if not _is_readable(frame) and hasattr(data, "__arrow_c_stream__"):
            frame = nw.from_arrow(data, backend="pyarrow")
    except (TypeError, ImportError):
        frame = None
    if not _is_readable(frame):
        raise DyadregError(
            "data must be a pandas or Polars DataFrame, or another frame that narwhals reads, not "
            f"{type(data).__name__}."
        )
    native = frame.to_native()
    return native if isinstance(native, pd.DataFrame) else frame


def _is_readable(frame: Any) -> bool:
    return isinstance(frame, nw.DataFrame) and nw.get_level(frame) == "full"


def _from_narwhals(column: Any) -> pd.Series:
    """Convert a column to pandas, keeping long integers, time zones and the order of levels."""
    kind = type(column.dtype).__name__
    # Floats would merge long ids, and NumPy would spread a nested value over several columns.
    long_ids = "Int" in kind and (column.null_count() or kind.endswith("128"))
    if long_ids or kind in ("Struct", "List", "Array"):
        return pd.Series(column.to_list(), name=column.name, dtype=object)
    if zone := getattr(column.dtype, "time_zone", None):
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants, name=column.name).dt.tz_localize("UTC").dt.tz_convert(zone)
    if kind not in ("Enum", "Categorical"):
        return pd.Series(column.to_numpy(), name=column.name)
    if hasattr(arrow := column.to_native(), "type"):
        return _from_dictionary(arrow).rename(column.name)
    order = column.cat.get_categories().to_list() if kind == "Enum" else None
    return pd.Series(pd.Categorical(column.to_numpy(), order, kind == "Enum"), name=column.name)


def _from_dictionary(arrow: Any) -> pd.Series:
    """An Arrow dictionary as a categorical, with the order of its levels."""
    import pyarrow

    kind = arrow.type
    # Before version 17, pyarrow could not convert the unsigned codes that Polars writes.
    column = arrow.cast(
        pyarrow.dictionary(pyarrow.int32(), kind.value_type, kind.ordered)
    ).to_pandas()
    if kind.index_type == pyarrow.uint32() and not kind.ordered:
        # Polars lists a Categorical's levels as it met them, and means no order by that.
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def _without_stata_missing(column: pd.Series) -> pd.Series:
    """NaN for the objects that read_stata(convert_missing=True) makes of . and .a to .z."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [
            level for level in column.cat.categories if not isinstance(level, StataMissingValue)
        ]
        if len(levels) == len(column.cat.categories):
            return column
        return column.cat.set_categories(levels)
    if column.dtype != object or not types.infer_dtype(column).startswith("mixed"):
        return column
    missing = column.map(lambda value: isinstance(value, StataMissingValue))
    return column.mask(missing).infer_objects() if missing.any() else column


def no_such_column(name: str, names: list[Any], origin: str) -> DyadregError:
    """The error for a name that is not a column, with the nearest one that is."""
    return DyadregError(f"{name!r}, {origin}, is not a column of the data. {suggest(name, names)}")
