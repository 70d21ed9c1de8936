"""Run a formula's expressions on a frame.

A function of the user's may look across rows, as a group total does. So each such call is made once
on the rows as given, as in R, and the rows that stay take their part of its value.
"""

import ast
import contextlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from dyadreg.arrays import Ints, Mask
from dyadreg.design.formula import functions
from dyadreg.design.formula.aliases import Aliases
from dyadreg.design.formula.functions import BY_ROW, CONSTANTS, FUNCTIONS
from dyadreg.design.formula.uses import names_in
from dyadreg.errors import DyadregError, counted

_CALLS = {name: call for name, call in TRANSFORMS.items() if callable(call)} | FUNCTIONS
_BUILT_INS = {f"_call_{name}": call for name, call in _CALLS.items()} | {
    "_count_": functions.count,
    "_truth_": functions.truth,
    "_in_": functions.is_in,
}
# A reader takes the columns that a call uses, and whether to drop rows with a missing value. It
# returns a frame, and the indices of that frame's rows in the input.
Reader = Callable[[list[str], bool], tuple[pd.DataFrame, Ints]]


@dataclass
class _HoistedCall:
    """A call that is taken out of its expression, to be made before any row is dropped.

    `rows` has the input rows that its value runs over, or None if it is a summary such as a mean.
    """

    code: str
    columns: list[str]
    value: Any = None
    rows: Ints | None = None
    error: Exception | None = None


class Evaluator:
    """Runs expressions with the data's columns, the caller's objects and R's functions in scope."""

    def __init__(
        self, aliases: Aliases, scope: Mapping[str, Any], columns: Collection[str]
    ) -> None:
        self.aliases = aliases
        self.scope = dict(scope)
        self.columns = columns
        self.in_use: Mask = np.zeros(0, bool)  # Which of the input rows the frame has.
        self._given: dict[str, _HoistedCall] = {}
        self._runnable: dict[str, str] = {}

    def runnable(self, code: str) -> str:
        """Rewrite code to do R's arithmetic on conditions, and to look up calls on all rows."""
        if code not in self._runnable:
            tree = ast.parse(code, mode="eval").body
            self._runnable[code] = ast.unparse(self._rewrite(tree, hoist=True))
        return self._runnable[code]

    def see_all_rows(self, read: Reader) -> None:
        """Make the calls that `runnable` has set aside."""
        for given in self._given.values():
            for complete in (False, True):  # Many functions cannot take a missing value.
                frame, rows = read(given.columns, complete)
                try:
                    value = _run(given.code, self._names(frame))
                except Exception as error:  # It is raised later, if the value is needed.
                    given.error = error
                    continue
                given.error = None
                by_row = _length(value) == len(frame)
                given.value = value
                given.rows = rows if by_row else None
                if not _spoilt(value, by_row):
                    break

    def context(self, frame: pd.DataFrame, changed: Collection[str] = ()) -> dict[str, Any]:
        """Every name that runnable code may use. Calls on `changed` columns are made again."""
        names = self._names(frame)
        for key, given in self._given.items():
            if any(name in changed for name in given.columns):
                names[key] = _run(given.code, names)
            elif given.rows is not None:
                # A scenario is checked on two copies of the sample, one above the other.
                input_rows = np.resize(np.flatnonzero(self.in_use), len(frame))
                indices = given.rows.searchsorted(input_rows)
                names[key] = _take(given.value, indices)
            elif given.error is None:
                names[key] = given.value
        return names

    def value(self, code: str, names: dict[str, Any]) -> Any:
        """An expression's own value, before formulaic drops or encodes anything."""
        runnable = self.runnable(code)
        for key, given in self._given.items():
            if given.error is not None and key in runnable:
                raise given.error
        return _run(runnable, names)

    def _names(self, frame: pd.DataFrame) -> dict[str, Any]:
        """The namespace for a frame, in which columns hide the caller's objects of their name."""
        quoted = {key: frame[name] for key, name in self.aliases.names.items() if name in frame}
        return TRANSFORMS | CONSTANTS | self.scope | dict(frame.items()) | quoted | _BUILT_INS

    def _rewrite(self, node: Any, hoist: bool) -> Any:
        """Rewrite a tree for `runnable`. With `hoist`, calls across rows are set aside."""
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
            return ast.Name(self.aliases.key(ast.literal_eval(node.args[0])))
        if hoist and self._sees_other_rows(node) and (columns := self._columns(node)):
            code = ast.unparse(self._rewrite(node, hoist=False))
            known = {given.code: key for key, given in self._given.items()}
            key = known.get(code, f"_given_{len(known)}_")
            self._given.setdefault(key, _HoistedCall(code, columns))
            return ast.Name(key)
        function = self._function(node.func) if isinstance(node, ast.Call) else None
        if isinstance(node, ast.Call) and self._is_built_in(node.func):
            # The prefix keeps a column of the same name from hiding the function.
            node.func = ast.Name(f"_call_{ast.unparse(node.func)}")
        for name, value in ast.iter_fields(node):
            if isinstance(value, list):
                items = [self._rewrite(v, hoist) if isinstance(v, ast.AST) else v for v in value]
                setattr(node, name, items)
            elif isinstance(value, ast.AST):
                setattr(node, name, self._rewrite(value, hoist))
        if isinstance(function, np.ufunc) and len(node.args) > function.nin:
            raise DyadregError(
                f"{function.__name__}() takes {counted(function.nin, 'argument')}. For the "
                "largest or least of several, write pmax or pmin."
            )
        # NumPy would take the log of a condition in half precision.
        if isinstance(function, np.ufunc) and "d" in "".join(function.types):
            node.args = [ast.Call(ast.Name("_count_"), [argument], []) for argument in node.args]
        return _as_in_r(node)

    def _is_built_in(self, function: ast.expr) -> bool:
        """Whether this names a function of ours or formulaic's that the caller has not hidden."""
        name = ast.unparse(function)
        return name in _CALLS and not callable(self.scope.get(name))

    def _sees_other_rows(self, node: ast.AST) -> bool:
        """Whether a row's value of this expression might depend on other rows.

        An expression that holds one of formulaic's stateful transforms is never counted, since
        formulaic must run it to record the state.
        """
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
            return bool(self._columns(node.comparators[0]))
        if not isinstance(node, ast.Call | ast.Subscript):
            return False
        if any(self._keeps_state(n.func) for n in ast.walk(node) if isinstance(n, ast.Call)):
            return False
        if isinstance(node, ast.Subscript):
            return True
        function = self._function(node.func)
        plain = np.where, abs, TRANSFORMS["I"], TRANSFORMS["hashed"], *BY_ROW.values()
        return not (isinstance(function, np.ufunc) or any(function is known for known in plain))

    def _keeps_state(self, node: ast.expr) -> bool:
        """Whether this function remembers something of the fitted data, as center() does."""
        function = self._function(node)
        return hasattr(function, "__is_stateful_transform__") and function is not TRANSFORMS["Q"]

    def _function(self, node: ast.expr) -> Any:
        """The function that a call refers to, or None if that is not known without the data."""
        if self._is_built_in(node):
            return _CALLS[ast.unparse(node)]
        if all(isinstance(n, ast.Name | ast.Attribute | ast.Load) for n in ast.walk(node)):
            with contextlib.suppress(
                NameError, AttributeError
            ):  # It is a column's method or a typo.
                return _run(ast.unparse(node), TRANSFORMS | self.scope)
        return None

    def _columns(self, node: ast.AST) -> list[str]:
        return [
            name for name in dict.fromkeys(names_in(node, self.aliases)) if name in self.columns
        ]


def _as_in_r(node: Any) -> Any:
    """Make one operator act as in R, where conditions add up and numbers can be conditions."""

    def call(name: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(name), list(arguments), [])

    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        member = call("_in_", node.left, node.comparators[0])
        return member if isinstance(node.ops[0], ast.In) else ast.UnaryOp(ast.Invert(), member)
    if not isinstance(node, ast.BinOp | ast.UnaryOp) or isinstance(node.op, ast.Mult | ast.Not):
        return node
    logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
    for side in ("operand",) if isinstance(node, ast.UnaryOp) else ("left", "right"):
        if logical or not isinstance(getattr(node, side), ast.Constant):
            setattr(node, side, call("_truth_" if logical else "_count_", getattr(node, side)))
    return node


def _run(code: str, names: dict[str, Any]) -> Any:
    with np.errstate(all="ignore"):
        return eval(code, dict(names))


def _length(value: Any) -> int | None:
    """The number of rows in a value of any type, or None for a scalar."""
    value = functions.unwrapped(value)
    if isinstance(value, dict):
        value = next(iter(value.values()), None)
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
    return shape[0] if shape else None


def _spoilt(value: Any, by_row: bool) -> bool:
    """Whether missing values may have spread: to a summary, or from one to every row."""
    value = functions.unwrapped(value)
    if isinstance(value, dict) or not (np.isscalar(value) or hasattr(value, "shape")):
        return False
    missing = np.asarray(pd.isna(value))
    return bool(missing.all() if by_row else missing.any())


def _take(value: Any, indices: Ints) -> Any:
    """Select rows from a value of any type that a user's function might return."""
    if isinstance(value, FactorValues):
        return FactorValues(
            _take(functions.unwrapped(value), indices), value.__formulaic_metadata__
        )
    if isinstance(value, dict):
        return {key: _take(column, indices) for key, column in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        # A grouped result may come back in the order of its groups, under its rows' numbers.
        shuffled = value.index.sort_values().equals(pd.RangeIndex(len(value)))
        rows = (value.sort_index() if shuffled else value).iloc[indices]
        return rows.reset_index(drop=True).infer_objects()
    if isinstance(value, pd.Categorical):
        return pd.Series(value[indices])
    return np.asarray(value)[indices]
