"""Read columns from the user's frame, whichever library holds it."""

import copy
import re
from typing import Any

import narwhals
import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from dyadreg.arrays import Mask
from dyadreg.errors import DyadregError, suggest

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
        remedy = " Pass pd.DataFrame(data)." if isinstance(data, dict | list | np.ndarray) else ""
        raise DyadregError(
            "data must be a pandas or Polars DataFrame, or another frame that narwhals reads, not "
            f"{type(data).__name__}.{remedy}"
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
    """The error for a name that is not a column, with the likeliest cause."""
    hint = suggest(name, names)
    if len(names) == 1 and (separator := re.search(r"[;\t|]", str(names[0]))):
        hint = f"The data has one column, {names[0]!r}: read it with sep={separator[0]!r}."
    elif str(names[0]).startswith("sep=") or sum("Unnamed: " in str(n) for n in names[1:]) > 1:
        hint += " If the file has a title above its header, read it with skiprows=."
    return DyadregError(f"{name!r}, {origin}, is not a column of the data. {hint}")
