"""Evaluate the outcome and the covariates with formulaic."""

import contextlib
import re
import threading
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from dyadreg.arrays import Floats, Mask
from dyadreg.design.data.frame import check_not_numbers, no_such_column
from dyadreg.design.formula.columns import prepare_column
from dyadreg.design.formula.parts import FORM, Aliases, Parts, unquote
from dyadreg.design.formula.uses import Uses
from dyadreg.errors import DyadregError, suggest
from dyadreg.runtime.limits import MAX_TERMS

_FROM_R = {"factor": "C", "i": "C", "ns": "cr", "ln": "log", "ifelse": "np.where"}
_filters = threading.RLock()  # warning filters belong to the whole process


@dataclass(frozen=True)
class Values:
    """The formula's columns on some rows."""

    outcome: Floats
    categories: tuple[str, ...] | None  # an ordered outcome's; `outcome` then holds their codes
    columns: dict[str, Floats]
    undefined: dict[str, Mask]  # the rows where each expression has no finite value
    spec: Any  # formulaic's record of levels and knots


class Expressions:
    """Both sides of the `~`, with the columns and the caller's objects that they use."""

    def __init__(self, parts: Parts, names: list[Any], n_rows: int, scope: Mapping[str, Any]):
        self.outcome, self.aliases, self.known = unquote(parts.outcome), Aliases(), names
        self.uses, self.left = Uses(self.aliases), self.aliases.hide(parts.outcome)
        if self.outcome in names or self.left.isidentifier():
            self.uses.add_column(self.outcome)
        else:
            self.uses.add_expression(self.left)
        self.outcome_columns = [name for name in self.uses.values if name in names]

        others = [n for n in names if n not in (*parts.ids, *self.outcome_columns)]
        # With the intercept forced in, factors keep a base level even after "0 +".
        self.right = self._parse(f"{self.aliases.hide(parts.covariates)} + 1", others)
        every = (factor for term in self.right for factor in term.factors)
        self.factors = [f for f in dict.fromkeys(every) if f.eval_method.value != "literal"]
        if not self.factors:
            raise DyadregError(f"The formula {parts.text!r} has no covariate. {FORM}")
        n_left = len(self.uses.values)
        for factor in self.factors:
            lookup = factor.eval_method.value == "lookup"
            (self.uses.add_column if lookup else self.uses.add_expression)(factor.expr)
        self.uses.check_sums()

        self.columns = [name for name in dict.fromkeys(self.uses.values) if name in names]
        self.covariate_columns = [n for n in self.columns if n in self.uses.values[n_left:]]
        for name in self.uses.values:
            if name not in names and name in {*self.uses.bare, *self.aliases.names.values()}:
                raise no_such_column(name, names, "in the formula")
        self.scope = _borrow({*self.uses.values} - {*names}, self.uses.functions, scope, n_rows)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # the scope may hold local functions and modules

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def prepare(self, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
        """The used columns of complete rows, in the types that formulas handle reliably."""
        prepared = {
            n: prepare_column(columns[n], self.uses, n == self.outcome) for n in self.columns
        }
        return pd.DataFrame(prepared, copy=False)

    def hidden_gaps(self, frame: pd.DataFrame) -> dict[str, Mask]:
        """The rows where an inner expression is undefined and the outer one would hide it."""
        gaps = {}
        for expression, finite in self.uses.inner.items():
            # What cannot be evaluated alone is reported when the whole is evaluated.
            with contextlib.suppress(DyadregError):
                value = np.asarray(self._value(expression, frame))
                if value.shape == (len(frame),) and value.dtype.kind == "f":
                    rows = ~np.isfinite(value) if finite else np.isnan(value)
                    gaps[self.aliases.show(expression)] = rows
        return gaps

    def evaluate(self, frame: pd.DataFrame) -> Values:
        """The outcome and covariates on a prepared frame."""
        outcome, categories = self._outcome(frame)
        if self._may_have_levels(frame):
            # A look at some rows finds a factor with endless levels before it fills the memory.
            few, probe = frame.iloc[:: max(1, len(frame) // 1000)].reset_index(drop=True), None
            with contextlib.suppress(DyadregError):
                probe = self._matrix(self.right, few)
            if probe is not None:
                self._check_width(probe)
        matrix = self._matrix(self.right, frame)
        self._check_width(matrix)
        undefined, lost = {self.outcome: np.isnan(outcome)}, np.zeros(len(frame), bool)
        if len(matrix) < len(frame):
            lost = ~frame.index.isin(matrix.index)
            for factor in self.factors:
                if factor.eval_method.value == "python":
                    kept = self._matrix(self._parse(f"{{{factor.expr}}}"), frame).index
                    undefined[self.aliases.show(factor.expr)] = ~frame.index.isin(kept)
        columns = self._numbers(matrix, len(frame))
        for name, column in columns.items():
            undefined[name] = ~np.isfinite(column) & ~lost | undefined.get(name, False)
        return Values(outcome, categories, columns, undefined, matrix.model_spec)

    def reevaluate(self, spec: Any, frame: pd.DataFrame) -> dict[str, Floats]:
        """The covariates on changed data of the same types, with the fit's levels and knots."""
        return self._numbers(self._matrix(spec, frame), len(frame))

    def _outcome(self, frame: pd.DataFrame) -> tuple[Floats, tuple[str, ...] | None]:
        # The left side is arithmetic, as it is in R.
        value = frame[self.outcome] if self.outcome in frame else self._value(self.left, frame)
        if np.shape(value) != (len(frame),):
            raise DyadregError(f"The outcome {self.outcome} must give one value for each row.")
        column = pd.Series(value)
        if column.dtype.kind in "fbiu":
            return column.to_numpy(float), None
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            levels = column.cat.categories
            if levels.dtype.kind in "fiu" and levels.is_monotonic_increasing:
                return column.astype(float).to_numpy(), None
            return column.cat.codes.where(column.notna()).to_numpy(float), tuple(map(str, levels))
        self._blame_text(frame)
        raise DyadregError(
            f"The outcome {self.outcome} must be numbers or an ordered categorical; it holds "
            f"values such as {column.iloc[0]!r}. Give text an order with "
            "pd.Categorical(values, categories=[...], ordered=True)."
        )

    def _value(self, expression: str, frame: pd.DataFrame) -> Any:
        """An expression's own value, before formulaic drops or encodes anything."""
        found = []

        def keep(value: Any) -> Floats:
            found.append(getattr(value, "__wrapped__", value))
            return np.zeros(len(frame))

        self._matrix(self._parse(f"0 + _keep_({expression})"), frame, _keep_=keep)
        return found[0]

    def _may_have_levels(self, frame: pd.DataFrame) -> bool:
        numeric = all(factor.expr in frame or factor.expr[:4] == "log(" for factor in self.factors)
        return not numeric or any(frame[name].dtype != float for name in frame)

    def _parse(self, text: str, columns: list[Any] | None = None) -> Any:
        dot = {
            "__formulaic_variables_available__": [n for n in columns or [] if isinstance(n, str)]
        }
        try:
            return Formula.from_spec(text, context=dot)
        except (FormulaicError, SyntaxError) as error:
            reason = self.aliases.show(str(error).splitlines()[0])
            raise DyadregError(f"Cannot read the formula: {reason} {FORM}") from None

    def _matrix(self, spec: Any, frame: pd.DataFrame, **extra: Any) -> Any:
        spec = spec if isinstance(spec, ModelSpec) else ModelSpec(spec, output="pandas")
        quoted = {key: frame[name] for key, name in self.aliases.names.items()}
        try:
            with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
                if self._may_have_levels(frame):
                    # formulaic would code an unknown level as the base level.
                    stack.enter_context(_filters)
                    stack.enter_context(warnings.catch_warnings())
                    warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(frame, context=self.scope | quoted | extra)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise self._explain(error, frame) from error

    def _explain(self, error: Exception, frame: pd.DataFrame) -> DyadregError:
        if unknown := re.search(r"name '(.+?)' is not defined", str(error)):
            name = unknown[1]
            if name not in self.uses.functions:
                return no_such_column(name, self.known, "in the formula")
            better = _FROM_R.get(name, f"np.{name}" if hasattr(np, name) else None)
            hint = f"Write {better}(...)." if better else suggest(name, TRANSFORMS)
            return DyadregError(f"The function {name!r} in the formula is not defined. {hint}")
        self._blame_text(frame)
        hint = " Inside a function, write powers as x**2." * ("xor" in str(error).lower())
        return DyadregError(f"Cannot evaluate the formula: {self.aliases.show(str(error))}{hint}")

    def _blame_text(self, frame: pd.DataFrame) -> None:
        for name in frame:
            if not self.uses.only_as_factor(name):
                check_not_numbers(frame[name])

    def _check_width(self, matrix: Any) -> None:
        spec = matrix.model_spec
        if matrix.shape[1] - 1 > MAX_TERMS:
            widest = max(spec.term_indices, key=lambda term: len(spec.term_indices[term]))
            raise DyadregError(
                f"The formula expands to more than the limit of {MAX_TERMS} terms, most of them "
                f"from {self.aliases.show(str(widest))}. If that is a number, store it as one; if "
                "it is a node or a year, it belongs after the '|'."
            )

    def _numbers(self, matrix: Any, n_rows: int) -> dict[str, Floats]:
        """Each column but the intercept, with NaN in the rows that formulaic dropped."""
        frame = matrix if len(matrix) == n_rows else matrix.reindex(range(n_rows))
        spec, columns = matrix.model_spec, {}
        for term, places in spec.term_indices.items():
            for key in (spec.column_names[place] for place in places if term.degree):
                name, column = self.aliases.show(key), frame[key].infer_objects()
                if matrix[key].dtype.kind not in "fiub":
                    raise DyadregError(f"{name} has type {column.dtype}; it must be a number.")
                columns[name] = column.to_numpy(float)
        return columns


def _borrow(
    names: set[str], called: set[str], scope: Mapping[str, Any], n_rows: int
) -> dict[str, Any]:
    """The caller's objects that the formula names, without keeping the rest alive."""
    borrowed = {}
    for name in sorted(names | called):
        if name not in scope or (name in called and not callable(scope[name])):
            continue
        value = borrowed[name] = scope[name]
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        if isinstance(shape, tuple) and shape[:1] == (n_rows,):
            raise DyadregError(
                f"{name!r} in the formula is a variable with one value a row, not a column of the "
                "data. Add it to the data, so that it stays aligned when rows are dropped."
            )
    return borrowed
