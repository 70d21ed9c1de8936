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

from dyadreg.arrays import Ints
from dyadreg.design.formula import functions
from dyadreg.design.formula.aliases import Aliases
from dyadreg.design.formula.functions import BY_ROW, CONSTANTS, FUNCTIONS
from dyadreg.design.formula.uses import names_in
from dyadreg.errors import DyadregError, counted

_CALLS = {name: own for name, own in TRANSFORMS.items() if callable(own)} | FUNCTIONS
_OWN = {f"_call_{name}": own for name, own in _CALLS.items()} | {
    "_count_": functions.count,
    "_truth_": functions.truth,
    "_in_": functions.is_in,
}
# From the columns that a call uses, and whether only complete rows will do: a frame and its rows.
Reader = Callable[[list[str], bool], tuple[pd.DataFrame, Ints]]


@dataclass
class _Given:
    """A call on the rows as given. `rows` is None if its value does not run over rows."""

    code: str
    columns: list[str]
    value: Any = None
    rows: Ints | None = None
    error: Exception | None = None


class Evaluator:
    def __init__(
        self, aliases: Aliases, scope: Mapping[str, Any], columns: Collection[str]
    ) -> None:
        self.aliases, self.scope, self.columns = aliases, dict(scope), columns
        self.rows: Ints = np.zeros(0, int)  # the input rows of the frame in use
        self._given: dict[str, _Given] = {}
        self._runnable: dict[str, str] = {}

    def runnable(self, code: str) -> str:
        """With R's arithmetic on conditions, and a name for each call that sees all rows."""
        if code not in self._runnable:
            self._runnable[code] = ast.unparse(
                self._rewrite(ast.parse(code, mode="eval").body, True)
            )
        return self._runnable[code]

    def see_all_rows(self, read: Reader) -> None:
        """Make the calls that `runnable` has set aside."""
        for given in self._given.values():
            for complete in (False, True):  # many functions cannot take a missing value
                frame, rows = read(given.columns, complete)
                try:
                    value, given.error = _run(given.code, self._names(frame)), None
                except Exception as error:  # the user's own code; reported if its value is needed
                    given.error = error
                    continue
                by_row = _length(value) == len(frame)
                given.value, given.rows = value, rows if by_row else None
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
                places = given.rows.searchsorted(np.resize(self.rows, len(frame)))
                names[key] = _take(given.value, places)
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
        quoted = {key: frame[name] for key, name in self.aliases.names.items() if name in frame}
        return TRANSFORMS | CONSTANTS | self.scope | dict(frame.items()) | quoted | _OWN

    def _rewrite(self, node: Any, hoist: bool) -> Any:
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
            return ast.Name(self.aliases.key(ast.literal_eval(node.args[0])))
        if hoist and self._sees_other_rows(node) and (columns := self._columns(node)):
            code = ast.unparse(self._rewrite(node, False))
            known = {given.code: key for key, given in self._given.items()}
            self._given.setdefault(
                key := known.get(code, f"_given_{len(known)}_"), _Given(code, columns)
            )
            return ast.Name(key)
        function = self._function(node.func) if isinstance(node, ast.Call) else None
        if isinstance(node, ast.Call) and self._is_own(node.func):
            node.func = ast.Name(f"_call_{ast.unparse(node.func)}")  # so that no column hides it
        for name, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(
                    node,
                    name,
                    [self._rewrite(v, hoist) if isinstance(v, ast.AST) else v for v in value],
                )
            elif isinstance(value, ast.AST):
                setattr(node, name, self._rewrite(value, hoist))
        if isinstance(function, np.ufunc) and len(node.args) > function.nin:
            raise DyadregError(
                f"{function.__name__}() takes {counted(function.nin, 'argument')}. For the "
                "largest or least of several, write pmax or pmin."
            )
        # NumPy would take the log of a condition in half precision.
        if isinstance(function, np.ufunc) and "d" in "".join(function.types):
            node.args = [ast.Call(ast.Name("_count_"), [own], []) for own in node.args]
        return _as_in_r(node)

    def _is_own(self, function: ast.expr) -> bool:
        name = ast.unparse(function)
        return name in _CALLS and not callable(self.scope.get(name))

    def _sees_other_rows(self, node: ast.AST) -> bool:
        """Whether it might. Whatever holds one of formulaic's transforms is left to formulaic."""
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
        return not (isinstance(function, np.ufunc) or any(function is own for own in plain))

    def _keeps_state(self, node: ast.expr) -> bool:
        function = self._function(node)
        return hasattr(function, "__is_stateful_transform__") and function is not TRANSFORMS["Q"]

    def _function(self, node: ast.expr) -> Any:
        if self._is_own(node):
            return _CALLS[ast.unparse(node)]
        if all(isinstance(n, ast.Name | ast.Attribute | ast.Load) for n in ast.walk(node)):
            with contextlib.suppress(NameError, AttributeError):  # a column's method, or a typo
                return _run(ast.unparse(node), TRANSFORMS | self.scope)
        return None

    def _columns(self, node: ast.AST) -> list[str]:
        return [
            name for name in dict.fromkeys(names_in(node, self.aliases)) if name in self.columns
        ]


def _as_in_r(node: Any) -> Any:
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


def _take(value: Any, places: Ints) -> Any:
    if isinstance(value, FactorValues):
        return FactorValues(_take(functions.unwrapped(value), places), value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {key: _take(own, places) for key, own in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        # A grouped result may come back in the order of its groups, under its rows' numbers.
        shuffled = value.index.sort_values().equals(pd.RangeIndex(len(value)))
        rows = (value.sort_index() if shuffled else value).iloc[places]
        return rows.reset_index(drop=True).infer_objects()
    return (
        pd.Series(value[places]) if isinstance(value, pd.Categorical) else np.asarray(value)[places]
    )
