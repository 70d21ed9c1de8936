"""The functions that a formula may call besides formulaic's, under R's names and fixest's."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import C, ContrastsRegistry, stateful_transform

from dyadreg.design.data.columns import is_dated, numbers_in_labels, time_ranks
from dyadreg.errors import DyadregError, listed

OPEN, CLOSE = "\x02", "\x03"  # These enclose a level of i() in a name, until it is shown.


class Combined(list[Any]):
    """R's c(). As a plain list it would be repeated by * and joined by +, without a word."""

    def _refuse(self, other: Any) -> Any:
        raise DyadregError("c() does no arithmetic. List its values one by one.")

    __add__ = __radd__ = __mul__ = __rmul__ = _refuse


def concatenate(*values: Any) -> Combined:
    """R's c(), which flattens any lists among its arguments."""
    flat = Combined()
    for value in values:
        flat.extend(value if isinstance(value, list | tuple | range) else [value])
    return flat


def unwrapped(value: Any) -> Any:
    """A value without the wrapper in which formulaic keeps its metadata."""
    return getattr(value, "__wrapped__", value) if isinstance(value, FactorValues) else value


def show_level(level: Any) -> str:
    """A level as it appears in a name, so that 1990.0 is 1990, and a date has no time."""
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return level.strftime("%Y-%m-%d")
    whole = isinstance(level, float | np.floating) and level.is_integer()
    return str(int(level)) if whole else str(level)


def levels_of(values: Any) -> list[Any]:
    """The levels that occur, sorted or in the order of their categories."""
    column = pd.Series(unwrapped(values)).astype("category").cat.remove_unused_categories()
    return column.cat.categories.tolist()


def natural_order(column: pd.Series) -> list[Any]:
    """The levels as an axis should have them: as categories, or by their times or numbers."""
    levels = levels_of(column)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical and (column.cat.ordered or levels != sorted(levels, key=str)):
        return levels
    are_numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().all()
    if not are_numbers and (ranks := time_ranks(levels)) is not None:
        return [levels[k] for k in np.argsort(ranks)]
    numbers = numbers_in_labels(levels)
    return levels if numbers is None else [levels[k] for k in np.argsort(numbers, kind="stable")]


def find_levels(wanted: Any, levels: list[Any]) -> list[Any]:
    """One level or several, each by its value or as it prints."""
    known = {spelt(level): level for spelt in (str, show_level) for level in levels}
    known |= {level: level for level in levels}
    found = []
    if not (wanted := concatenate(wanted)):
        raise DyadregError("ref= and keep= must name at least one level.")
    for value in wanted:
        if (level := known.get(value, known.get(show_level(value)))) is None:
            raise DyadregError(
                f"{value!r} is not among its levels, {listed([*map(show_level, levels)], 12)}."
            )
        found.append(level)
    return found


def shown_levels(
    data: Any, var: Any = None, ref: Any = None, keep: Any = None, every: bool = False
) -> tuple[list[Any], list[Any]]:
    """The levels that i() gives a column, and the others. As in fixest, a lone value is `ref`."""
    levels = levels_of(data)
    if var is not None and not hasattr(unwrapped(var), "__array__") or np.isscalar(var):
        var, ref = None, var
    if ref is not None:
        # TRUE asks for the first level, unless the levels are themselves True and False.
        first = _is_bool(ref) and ref and not _is_bool(levels[0])
        out = levels[:1] if first else find_levels(ref, levels)
    elif var is None and keep is None and not every:
        out = levels[:1]
    else:
        out = []
    kept = levels if keep is None else find_levels(keep, levels)
    shown = [level for level in levels if level in kept and level not in out]
    return shown, [level for level in levels if level not in shown]


def _is_bool(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


@stateful_transform
def indicators(
    data: Any,
    var: Any = None,
    ref: Any = None,
    keep: Any = None,
    every: bool = False,
    _state: Any = None,
) -> Any:
    """fixest's i(): a column for each level, times `var` if there is one."""
    column = pd.Series(unwrapped(data))
    if "shown" not in _state:
        _state["shown"], _state["references"] = shown_levels(data, var, ref, keep, every)
        _state["order"] = natural_order(column)
    if not column.dropna().isin([*_state["shown"], *_state["references"]]).all():
        raise DyadregError("it now has a level that the fit did not.")
    factor = np.where(column.isna(), np.nan, 1)
    if np.ndim(var) == 1 and hasattr(unwrapped(var), "__array__"):
        if isinstance(var, FactorValues) or pd.Series(var).dtype.kind not in "fiub":
            raise DyadregError(
                "its second variable must be a number or a condition, as in i(year, g == 'a'). "
                "For two factors, write i(a, ref=...):C(b)."
            )
        factor *= np.asarray(var, float)
    columns = {show_level(k): (column == k).to_numpy(bool) * factor for k in _state["shown"]}
    return FactorValues(columns, kind="numerical", format=f"{{name}}{OPEN}{{field}}{CLOSE}")


def relevel(data: Any, ref: Any) -> Any:
    """R's relevel(), which makes `ref` the base level of a factor."""
    # A scenario may lack the reference level, which the fit's own levels then supply.
    levels = levels_of(data)
    known = {show_level(level): level for level in levels}
    if show_level(ref) not in known and pd.api.types.is_number(levels[0]):
        ref = pd.to_numeric(ref)
    return C(unwrapped(data), ContrastsRegistry.treatment(known.get(show_level(ref), ref)))


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """R's ifelse(), but refusing to mix numbers with text."""
    yes, no = _plain(yes), _plain(no)
    if (yes.dtype.kind in "fiub") != (no.dtype.kind in "fiub"):
        raise DyadregError("one of its two results is a number and the other is not.")
    chosen = np.where(truth(test), yes, no)
    return pd.Series(chosen) if chosen.ndim else chosen.item()


def _plain(value: Any) -> Any:
    return np.asarray(value, object) if isinstance(value, str) else np.asarray(value)


def as_numeric(values: Any) -> Any:
    """R's as.numeric(), but giving a factor's values and never its codes."""
    try:
        if np.ndim(unwrapped(values)) == 0:
            return float(values)
        return pd.Series(np.asarray(values, object)).astype(float)
    except (TypeError, ValueError):
        raise DyadregError(
            "it holds text or labels, and their codes would be a guess. Write a comparison such as "
            "I(x == 'Yes'), or read a Stata file with convert_categoricals=False."
        ) from None


def log(values: Any, base: Any = None) -> Any:
    logs = np.log(count(values))
    return logs if base is None else logs / np.log(base)


def pmin(*values: Any, na_rm: bool = False) -> Any:
    return reduce(np.fmin if na_rm else np.minimum, map(count, values))


def pmax(*values: Any, na_rm: bool = False) -> Any:
    return reduce(np.fmax if na_rm else np.maximum, map(count, values))


def count(value: Any) -> Any:
    """True and False as 1 and 0. NumPy reads their sum as "or", and pandas a minus as "not"."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata and metadata.spans_intercept:
        raise DyadregError("a factor is not a number. Leave out factor() or C() for arithmetic.")
    dtype = getattr(value, "dtype", None)
    return value * 1 if getattr(dtype, "kind", "") == "b" else value


def truth(value: Any) -> Any:
    """A value as a condition. As in R, any number but zero is true."""
    if np.asarray(value).dtype.kind in "fiub":
        return value != 0 if np.ndim(value) else np.bool_(value)
    column = pd.Series(value).astype(object).infer_objects()
    if column.dtype.kind not in "fiub":
        raise DyadregError(
            f"{column.iloc[0]!r} is neither true nor false. Write a comparison such as "
            f"x == {column.iloc[0]!r}."
        )
    return column != 0


def is_in(values: Any, choices: Any) -> Any:
    """R's %in%, which says whether each value is among the choices."""
    choices = [choices] if np.isscalar(choices) else list(choices)
    if np.isscalar(values):
        return np.bool_(values in choices)
    column = pd.Series(values)
    if is_dated(column):  # Here == reads text as a date, and isin does not.
        return pd.Series(np.any([column == choice for choice in choices], axis=0))
    return column.isin(choices)


FACTORS = {"C", "factor", "as_factor", "relevel", "i"}  # Their first argument has levels.
# Each of these gives a row a value that depends on that row alone, or else keeps its own state.
BY_ROW: dict[str, Any] = {
    "i": indicators,
    "factor": C,
    "as_factor": C,
    "relevel": relevel,
    "ifelse": ifelse,
    "as_numeric": as_numeric,
    "as_integer": lambda values: np.trunc(as_numeric(values)),
    "c": concatenate,
    "log": log,
    "ln": log,
    "exp10": lambda values: 10.0**values,  # formulaic's is x**10
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "floor": np.floor,
    "ceiling": np.ceil,
    "sign": np.sign,
    "pmin": pmin,
    "pmax": pmax,
}
FUNCTIONS = BY_ROW | {
    "mean": lambda values: pd.Series(values).mean(),
    "median": lambda values: pd.Series(values).median(),
    "sd": lambda values: pd.Series(values).std(),
}
CONSTANTS = {"TRUE": True, "FALSE": False}
