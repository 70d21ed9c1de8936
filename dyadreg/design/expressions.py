"""Evaluate the outcome and the covariates with formulaic."""

import contextlib
import re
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
from dyadreg.design.formula import FORM, Parts, Uses, unquote
from dyadreg.design.frame import check_not_numbers, check_spellings, no_such_column, plain
from dyadreg.errors import DyadregError, suggest
from dyadreg.limits import MAX_TERMS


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
        self.outcome, self.uses = unquote(parts.outcome), Uses()
        if self.outcome in names or self.outcome.isidentifier() or self.outcome != parts.outcome:
            self.uses.add_column(self.outcome)
            self.left = None
        else:
            self.uses.add_expression(parts.outcome)
            # Within I(), the left side is arithmetic, as it is in R.
            self.left = _parse(f"0 + I({parts.outcome})", [])
        self.outcome_columns = [name for name in self.uses.values if name in names]

        others = [n for n in names if n not in (*parts.ids, *self.outcome_columns)]
        # With the intercept forced in, factors keep a base level even after "0 +".
        self.right = _parse(f"{parts.covariates} + 1", [n for n in others if isinstance(n, str)])
        every = (factor for term in self.right for factor in term.factors)
        self.factors = [f for f in dict.fromkeys(every) if f.eval_method.value != "literal"]
        if not self.factors:
            raise DyadregError(f"The formula {parts.text!r} has no covariate. {FORM}")
        n_left = len(self.uses.values)
        for factor in self.factors:
            lookup = factor.eval_method.value == "lookup"
            (self.uses.add_column if lookup else self.uses.add_expression)(factor.expr)

        self.columns = [name for name in dict.fromkeys(self.uses.values) if name in names]
        self.covariate_columns = [n for n in self.columns if n in self.uses.values[n_left:]]
        self.known = names
        for name in self.uses.values:
            if name in self.uses.bare and name not in names:
                raise no_such_column(name, names, "in the formula")
        self.scope = _borrow({*self.uses.values} - {*names}, self.uses.functions, scope, n_rows)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # the scope may hold local functions and modules

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def prepare(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The used columns of complete rows, in the types that formulas handle reliably."""
        prepared = {}
        for name in self.columns:
            column = plain(frame[name], self.uses.only_as_factor(name), name in self.uses.logical)
            prepared[name] = column.reset_index(drop=True)
        return pd.DataFrame(prepared, copy=False)

    def evaluate(self, frame: pd.DataFrame) -> Values:
        """The outcome and covariates on a prepared frame."""
        frame = self._check_factors(frame)
        outcome, categories = self._outcome(frame)
        spec = ModelSpec(self.right, output="pandas")
        if self._may_have_levels(frame):
            # A look at some rows finds a factor with endless levels before it fills the memory.
            few = frame.iloc[:: max(1, len(frame) // 1000)].reset_index(drop=True)
            probe = None
            with contextlib.suppress(DyadregError):
                probe = self._matrix(ModelSpec(self.right, output="pandas"), few)
            if probe is not None:
                self._check_width(probe, frame)
        matrix = self._matrix(spec, frame)
        self._check_width(matrix, frame)
        undefined = {self.outcome: np.isnan(outcome)}
        lost = np.zeros(len(frame), bool)
        if len(matrix) < len(frame):
            lost = ~frame.index.isin(matrix.index)
            for factor in self.factors:
                text = f"`{factor.expr}`" if factor.expr in frame else f"{{{factor.expr}}}"
                kept = self._matrix(ModelSpec(_parse(text, []), output="pandas"), frame).index
                undefined[factor.expr] = ~frame.index.isin(kept)
        columns = _numbers(matrix, len(frame))
        for name, column in columns.items():
            undefined[name] = ~np.isfinite(column) & ~lost | undefined.get(name, False)
        return Values(outcome, categories, columns, undefined, matrix.model_spec)

    def reevaluate(self, spec: Any, frame: pd.DataFrame) -> dict[str, Floats]:
        """The covariates on changed data, with the levels and knots of the fit."""
        return _numbers(self._matrix(spec, self.prepare(frame)), len(frame))

    def _may_have_levels(self, frame: pd.DataFrame) -> bool:
        numeric = all(factor.expr in frame or factor.expr[:4] == "log(" for factor in self.factors)
        return not numeric or any(frame[name].dtype != float for name in frame)

    def _check_factors(self, frame: pd.DataFrame) -> pd.DataFrame:
        for name in frame:
            column, bare = frame[name], name in self.uses.bare
            if bare or name in self.uses.arithmetic:
                check_not_numbers(column)
            if bare and column.dtype.kind not in "fbO":
                raise DyadregError(
                    f"Column {name!r} has type {column.dtype}; convert it to numbers."
                )
            if column.dtype.kind == "O" and (bare or name in self.uses.factors):
                check_spellings(column.unique(), f"column {name!r}")
                if isinstance(column.dtype, pd.CategoricalDtype) and name != self.outcome:
                    frame = frame.assign(**{name: column.cat.remove_unused_categories()})
        return frame

    def _outcome(self, frame: pd.DataFrame) -> tuple[Floats, tuple[str, ...] | None]:
        if self.left is not None:
            matrix = self._matrix(ModelSpec(self.left, output="pandas"), frame)
            if list(matrix.columns) == [str(self.left[0])]:
                return next(iter(_numbers(matrix, len(frame)).values())), None
            self._blame_text(frame)
        else:
            column = frame[self.outcome]
            if column.dtype.kind in "fb":
                return column.to_numpy(float), None
            if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
                levels = column.cat.categories
                if levels.dtype.kind in "fiu" and levels.is_monotonic_increasing:
                    return column.to_numpy(float), None
                return column.cat.codes.to_numpy(float), tuple(map(str, levels))
        example = frame[self.outcome_columns[0]].iloc[0] if self.outcome_columns else ""
        raise DyadregError(
            f"The outcome {self.outcome} must be one column of numbers or an ordered categorical; "
            f"it holds values such as {example!r}. Give text an order with "
            "pd.Categorical(values, categories=[...], ordered=True)."
        )

    def _matrix(self, spec: Any, frame: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
                # formulaic would code an unknown level as the base level. Filters are not
                # thread-safe, so they are left alone where there can be no levels.
                if self._may_have_levels(frame):
                    stack.enter_context(warnings.catch_warnings())
                    warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(frame, context=self.scope)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            if unknown := re.search(r"name '(.+?)' is not defined", str(error)):
                if unknown[1] not in self.uses.functions:
                    raise no_such_column(unknown[1], self.known, "in the formula") from None
                hint = suggest(unknown[1], TRANSFORMS)
                raise DyadregError(
                    f"The function {unknown[1]!r} in the formula is not defined. NumPy's are "
                    f"available as np.{unknown[1]}. {hint}"
                ) from None
            self._blame_text(frame)
            hint = (
                " Inside a function, write powers as x**2." if "xor" in str(error).lower() else ""
            )
            raise DyadregError(f"Cannot evaluate the formula: {error}{hint}") from error

    def _blame_text(self, frame: pd.DataFrame) -> None:
        for name in frame:
            if not self.uses.only_as_factor(name):
                check_not_numbers(frame[name])

    def _check_width(self, matrix: Any, frame: pd.DataFrame) -> None:
        spec = matrix.model_spec
        for factor in spec.factor_contrasts:
            if factor.expr not in frame and not factor.expr.startswith("C("):
                text = [v for v in spec.factor_contrasts[factor].levels if isinstance(v, str)]
                check_not_numbers(pd.Series(text, dtype=object, name=factor.expr))
        if matrix.shape[1] - 1 > MAX_TERMS:
            widest = max(spec.term_indices, key=lambda term: len(spec.term_indices[term]))
            raise DyadregError(
                f"The formula expands to more than the limit of {MAX_TERMS} terms, most of them "
                f"from {widest}. If that is a number, store it as one; if it is a node or a year, "
                "it belongs after the '|'."
            )


def _parse(text: str, available: list[str]) -> Any:
    try:
        return Formula.from_spec(text, context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise DyadregError(f"Cannot read the formula: {reason} {FORM}") from None


def _numbers(matrix: Any, n_rows: int) -> dict[str, Floats]:
    """Each column but the intercept, with NaN in the rows that formulaic dropped."""
    frame = matrix if len(matrix) == n_rows else matrix.reindex(range(n_rows))
    spec, columns = matrix.model_spec, {}
    for term, places in spec.term_indices.items():
        for name in (spec.column_names[place] for place in places if term.degree):
            if frame[name].dtype.kind not in "fiub":
                raise DyadregError(f"{name} has type {frame[name].dtype}; it must be a number.")
            columns[name] = frame[name].to_numpy(float)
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
