"""Put a column into the type that its uses in the formula call for."""

import numpy as np
import pandas as pd
from pandas.api import types

from dyadreg.arrays import Floats
from dyadreg.design.data.values import check_not_numbers, check_spellings
from dyadreg.design.formula.aliases import written
from dyadreg.design.formula.uses import Uses
from dyadreg.design.thresholds import is_single
from dyadreg.errors import DyadregError

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_SINGLE_RANGE = 1e38  # Much larger numbers overflow single precision.


def prepare_column(column: pd.Series, uses: Uses, is_outcome: bool) -> pd.Series:
    """A complete column as float64, text or a categorical, so its storage type cannot matter."""
    name = str(column.name)
    column = column.reset_index(drop=True)
    kind = types.infer_dtype(column)
    bare = name in uses.bare
    if kind in ("boolean", "integer") and uses.only_as_factor(name):
        return column.astype(bool if kind == "boolean" else np.int64)
    if kind in _NUMERIC:
        column = column.astype(np.float64)
        if name in uses.logical and column.isin([0, 1]).all():
            return column.astype(bool)
        cutoffs = [
            value
            for compared, value in uses.cutoffs
            if compared == name and abs(value) < _SINGLE_RANGE
        ]
        # A 0.1 that was stored in single precision must not count as above 0.1.
        if cutoffs and is_single(column.to_numpy()):
            column = column.replace({float(np.float32(value)): value for value in cutoffs})
        return column

    if kind == "string":
        column = column.astype(object)
    if bare or name in uses.arithmetic:
        check_not_numbers(column)
    if bare and column.dtype.kind != "O":
        raise DyadregError(f"Column {name!r} has type {column.dtype}; convert it to numbers.")
    if bare or name in uses.factors:
        check_spellings(column.unique(), f"column {name!r}")
        if isinstance(column.dtype, pd.CategoricalDtype) and not is_outcome:
            column = column.cat.remove_unused_categories()
    return column


def as_outcome(column: pd.Series, name: str, binary: bool) -> tuple[Floats, tuple[str, ...] | None]:
    """Numbers; for an ordered categorical, its codes and the names of its categories."""
    if column.dtype.kind in "fbiu":
        return column.to_numpy(float), None
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        column = column.cat.remove_unused_categories() if binary else column
        levels = column.cat.categories
        if levels.dtype.kind in "fiu" and levels.is_monotonic_increasing:
            return column.astype(float).to_numpy(), None
        return column.cat.codes.where(column.notna()).to_numpy(float), tuple(map(str, levels))
    example = column.iloc[:1].tolist()[0]
    if binary:
        raise DyadregError(
            f"The outcome {name} of logit must be 0/1 or True/False, but holds {example!r}. Write "
            f"the event, as in I({written(name)} == {example!r})."
        )
    raise DyadregError(
        f"The outcome {name} must be numbers or an ordered categorical; it holds values such as "
        f"{example!r}. Give text an order with pd.Categorical(values, categories=[...], "
        "ordered=True)."
    )
