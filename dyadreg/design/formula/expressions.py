"""Both sides of a formula, from its text to columns of numbers."""

import ast
import contextlib
import copy
import math
import operator
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.data.columns import Frame, is_missing, rows_of
from dyadreg.design.formula.evaluate import (
    Evaluator,
    Uses,
    as_outcome,
    blame_text,
    check_calls,
    check_codes,
    comparison_notes,
    explain,
    names_in,
    needs,
    prepare_column,
    unknown_column,
)
from dyadreg.design.formula.functions import FUNCTIONS, unwrapped
from dyadreg.design.formula.matrix import (
    Matrix,
    Width,
    check_count,
    check_width,
    width_of,
    with_every_level,
)
from dyadreg.design.formula.parse import (
    FORM,
    Aliases,
    Expression,
    FormulaTerm,
    ParsedFormula,
    RightSide,
    unquote,
)
from dyadreg.errors import DyadregError, counted
from dyadreg.vocabulary.notes import Note

_HEAD_ROWS = 100
_OF_POSITIVE = re.compile(r"(np\.)?(log|ln$|sqrt)")


@dataclass(frozen=True)
class EvaluatedFormula:
    """The formula's columns on some rows."""

    outcome: Floats
    categories: tuple[str, ...] | None  # If there are any, `outcome` holds their codes.
    columns: dict[str, Floats]
    terms: dict[str, list[str]]  # The columns of each term of the formula.
    undefined: dict[str, Mask]  # For each expression that lacks a finite value, those rows.
    spec: Any  # formulaic's record of levels and knots.


class Expressions:
    """Both sides of the `~`, with the columns and the caller's objects that they use."""

    def __init__(
        self, parsed: ParsedFormula, data: Frame, scope: Mapping[str, Any], binary: bool
    ) -> None:
        names = data.names
        self.text = parsed.text
        self.binary = binary
        self.known = names
        self.outcome = unquote(parsed.outcome)
        self.aliases = Aliases(names)
        self.uses = Uses(self.aliases)

        hidden = self.aliases.hide(parsed.outcome)
        self.left = Expression(self.outcome, self.outcome, True)
        if self.outcome not in names and not hidden.isidentifier():
            self.left = Expression.read(hidden, self.aliases)
        self._note_uses(self.left, scope)
        self.outcome_columns = [name for name in self.uses.values if name in names]

        n_left = len(self.uses.values)
        # A "." in the formula stands for every column but the ids and the outcome's.
        never = (*parsed.ids, *self.outcome_columns)
        dot = [n for n in data.columns if isinstance(n, str) and n not in never]
        right = RightSide(self.aliases.hide(parsed.covariates), self.aliases, dot, never)
        self.terms = right.terms
        self.nested = right.nested
        self.notes = [*self._sum_of_outcomes(parsed.outcome), *dict.fromkeys(right.notes)]
        self.factors = list(dict.fromkeys(f for term in self.terms for f in term.factors))
        if not self.factors:
            raise DyadregError(
                " ".join(
                    [f"The formula {parsed.text!r} has no covariate.", *map(str, self.notes), FORM]
                )
            )
        for factor in self.factors:
            self._note_uses(factor, scope)
        if not callable(scope.get("i")):
            self.terms = with_every_level(self.terms)
            self.factors = list(dict.fromkeys(f for term in self.terms for f in term.factors))

        self.columns = [name for name in dict.fromkeys(self.uses.values) if name in names]
        self.covariate_columns = [n for n in self.columns if n in self.uses.values[n_left:]]
        for name in self.uses.values:
            if name not in names and name in {*self.uses.bare, *self.aliases.names.values()}:
                raise unknown_column(name, parsed.text, names)
        scope = _borrow({*self.uses.values} - {*names}, self.uses.functions, scope, len(data))
        self.evaluator = Evaluator(self.aliases, scope, self.columns)
        self.matrix = Matrix(self.terms, self.evaluator)
        self.widths: dict[Expression, Width] = {}

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # The scope may hold local functions and modules.

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def see_all_rows(self, columns: Mapping[str, pd.Series]) -> None:
        """Make the calls that may look across rows, before any row is dropped."""

        def read(names: list[str], complete: bool) -> tuple[pd.DataFrame, Ints]:
            present = {name: columns[name][~is_missing(columns[name])] for name in names}
            prepared = {
                name: self._prepared(name, column).set_axis(column.index)
                for name, column in present.items()
            }
            frame = pd.DataFrame(prepared, index=columns[names[0]].index)
            if complete:
                frame = frame.dropna().infer_objects()
            return frame.reset_index(drop=True), frame.index.to_numpy()

        # Rewriting a piece of code registers its calls, so rewrite all that will be run alone.
        codes = [] if self.left.bare else [self.left.code]
        codes += self.uses.inner
        for comparison in self.uses.comparisons:
            codes += [comparison.left, comparison.right]
        for factor in self.factors:
            if isinstance(call := factor.tree, ast.Call):
                codes += [ast.unparse(argument) for argument in call.args]
                codes += [ast.unparse(keyword.value) for keyword in call.keywords]
        for code in codes:
            self.evaluator.runnable(code)
        self.evaluator.see_all_rows(read)

    def prepare(self, columns: Mapping[str, pd.Series], in_use: Mask) -> pd.DataFrame:
        """The used columns of some complete rows, in the types that formulas handle reliably."""
        self.evaluator.in_use = in_use
        prepared = {n: self._prepared(n, rows_of(columns[n], in_use)) for n in self.columns}
        return pd.DataFrame(prepared, copy=False)

    def check_comparisons(self, frame: pd.DataFrame) -> list[Note]:
        """Refuse impossible comparisons and ambiguous codes, and note constant comparisons."""
        names = self.evaluator.context(frame)
        notes = comparison_notes(self.uses, self.evaluator, names)
        for tree in self._trees():
            check_codes(tree, partial(self._try_tree, names))
        return list(dict.fromkeys(notes))

    @property
    def always_needed(self) -> list[str]:
        """The columns without which no row has a value for the formula."""
        needed = set(self.uses.bare)
        for tree in self._trees():
            for node, rows in needs(tree, lambda _: None, lambda _: np.array(True)):
                if rows is True and _is_column(node):
                    needed.update(names_in(node, self.aliases))
        return [name for name in self.columns if name in needed]

    def _trees(self) -> list[ast.expr]:
        """The syntax tree of each expression on either side that is more than a column."""
        return [factor.tree for factor in [self.left, *self.factors] if not factor.bare]

    def hidden_gaps(self, frame: pd.DataFrame, changed: Collection[str] = ()) -> dict[str, Mask]:
        """By column or inner expression, the rows that need it and lack it."""
        names, always = self.evaluator.context(frame, changed), self.always_needed
        missing = {name: is_missing(frame[name]) for name in self.columns if name not in always}

        @cache
        def rows_without(code: str) -> Mask | None:
            if code in missing or code not in self.uses.inner:
                return missing.get(code)
            value = np.asarray(unwrapped(self.evaluator.try_value(code, names)))
            if value.shape != (len(frame),) or value.dtype.kind != "f":
                return None
            return ~np.isfinite(value) if self.uses.inner[code] else np.isnan(value)

        def code_of(node: ast.AST) -> str:
            return names_in(node, self.aliases)[0] if _is_column(node) else ast.unparse(node)

        def is_complete(node: ast.expr) -> Mask:
            lacking = (rows_without(code_of(piece)) for piece in ast.walk(node))
            found = [rows for rows in lacking if rows is not None]
            return ~np.any([np.zeros(len(frame), bool), *found], axis=0)

        gaps: dict[str, Mask] = {}
        for tree in self._trees():
            for node, needed in needs(tree, partial(self._try_tree, names), is_complete):
                if (rows := rows_without(code_of(node))) is not None:
                    code = self.aliases.show(code_of(node))
                    gaps[code] = gaps.get(code, False) | (rows & needed)
        # A missing column is the cause of whatever is then undefined.
        return dict(sorted(gaps.items(), key=lambda gap: gap[0] not in missing))

    def check_logs_of_outcome(self, frame: pd.DataFrame) -> None:
        """Refuse to drop rows because their outcome is negative."""
        if self.left.bare:
            return
        value = partial(self._try_tree, self.evaluator.context(frame))
        for node, needed in needs(self.left.tree, value, lambda _: np.array(True)):
            if (
                isinstance(node, ast.Call)
                and node.args
                and _OF_POSITIVE.match(ast.unparse(node.func))
            ):
                inside, whole = value(node.args[0]), value(node)
                if whole is not None and (count := np.sum((inside < 0) & np.isnan(whole) & needed)):
                    raise DyadregError(
                        f"{self.aliases.show(ast.unparse(node))} is undefined in "
                        f"{counted(int(count), 'row')} with a negative value, and to drop rows "
                        "by their outcome would bias the estimates. Fit the outcome in levels. If "
                        "those values are codes for missing, set them to NaN."
                    )

    def evaluate(self, frame: pd.DataFrame) -> EvaluatedFormula:
        """The outcome and covariates on a prepared frame."""
        names = self.evaluator.context(frame)
        show = self.aliases.show
        with self._explained(f"the outcome {self.outcome}", frame):
            if self.left.bare:
                left = frame[self.outcome]
            else:
                left = unwrapped(self.evaluator.value(self.left.code, names))
        if np.shape(left) != (len(frame),):
            raise DyadregError(f"The outcome {self.outcome} must give one value for each row.")
        left = pd.Series(left)
        if left.dtype.kind not in "fbiu":
            blame_text(self.uses, frame)
        outcome, categories = as_outcome(left, self.outcome, self.binary)
        numbers = {}
        for factor in self.factors:
            with self._explained(show(factor.name), frame):
                self.widths[factor], numbers[factor] = width_of(
                    factor, self.evaluator, names, frame
                )
        check_width(self.terms, self.widths, len(frame), show)

        undefined = {self.outcome: np.isnan(outcome)}
        if (plain := self._plain_terms(numbers, frame)) is not None:
            return self._evaluated(
                outcome, categories, *plain, undefined, np.zeros(len(frame), bool)
            )
        numbers.clear()
        matrix = self._build(self.matrix.spec_of(self.terms), frame, names)
        terms = self.matrix.columns(matrix, len(frame))
        lost = np.zeros(len(frame), bool)
        if len(matrix) < len(frame):
            lost = ~frame.index.isin(matrix.index)
            # formulaic drops rows without saying why, so each factor is built alone to find out.
            for factor in self.factors:
                if not factor.bare:
                    spec = self.matrix.spec_of([FormulaTerm((factor,), "")])
                    alone = self._build(spec, frame, names)
                    undefined[show(factor.name)] = ~frame.index.isin(alone.index)
        return self._evaluated(outcome, categories, terms, matrix.model_spec, undefined, lost)

    def _plain_terms(
        self, numbers: dict[Expression, Floats | None], frame: pd.DataFrame
    ) -> tuple[dict[FormulaTerm, dict[str, Floats]], Any] | None:
        """The terms' columns and the spec, if each term is a product of columns of finite numbers.

        formulaic would copy those several times over, so it only names them, from the first rows.
        """
        if any(values is None for values in numbers.values()) or any(t.scale for t in self.terms):
            return None
        head = frame.iloc[:_HEAD_ROWS].copy()  # formulaic holds on to it, and so to any base.
        try:
            spec = self.matrix.spec_of(self.terms)
            matrix = self._build(spec, head, self.evaluator.context(head))
        except DyadregError:
            return None
        named = self.matrix.columns(matrix, len(head))
        if matrix.model_spec.transform_state or any(len(one) != 1 for one in named.values()):
            return None
        columns = {factor: values for factor, values in numbers.items() if values is not None}
        products = (reduce(operator.mul, [columns[f] for f in term.factors]) for term in named)
        with np.errstate(over="ignore"):
            terms = {
                term: dict.fromkeys(by_name, product)
                for (term, by_name), product in zip(named.items(), products, strict=True)
            }
        return terms, matrix.model_spec

    def _evaluated(
        self,
        outcome: Floats,
        categories: tuple[str, ...] | None,
        terms: dict[FormulaTerm, dict[str, Floats]],
        spec: Any,
        undefined: dict[str, Mask],
        lost: Mask,
    ) -> EvaluatedFormula:
        show = self.aliases.show
        check_count({term: len(by_name) for term, by_name in terms.items()}, show)
        columns = {name: column for by_name in terms.values() for name, column in by_name.items()}
        for name, column in columns.items():
            undefined[name] = ~np.isfinite(column) & ~lost | undefined.get(name, False)
        undefined = {name: rows for name, rows in undefined.items() if rows.any()}
        members = {show(term.name): list(by_name) for term, by_name in terms.items()}
        return EvaluatedFormula(outcome, categories, columns, members, undefined, spec)

    def reevaluate(
        self, spec: Any, frame: pd.DataFrame, changed: Collection[str]
    ) -> dict[str, Floats]:
        """The covariates on changed data of the same types, with the fit's levels and knots."""
        with self._explained("the formula", frame):
            names = self.evaluator.context(frame, changed)
        terms = self.matrix.columns(self._build(spec, frame, names), len(frame))
        return {name: column for by_name in terms.values() for name, column in by_name.items()}

    def functions_of(self, column: str, frame: pd.DataFrame) -> list[Any]:
        """The values of the expressions that hold this column alone, such as its log."""
        names, found = self.evaluator.context(frame), []
        for factor in self.factors:
            if not factor.bare and self.columns_of(FormulaTerm((factor,), "")) == {column}:
                value = unwrapped(self.evaluator.try_value(factor.code, names))
                if np.shape(value) == (len(frame),):
                    found.append(value)
        return found

    def columns_of(self, term: FormulaTerm) -> set[str]:
        """The data's columns behind a term."""
        names = (name for factor in term.factors for name in names_in(factor.tree, self.aliases))
        return set(names) & set(self.columns)

    def _note_uses(self, expression: Expression, scope: Mapping[str, Any]) -> None:
        """Check an expression's calls, and record how it uses each name."""
        check_calls(expression.tree, expression is self.left, scope, self.known, self.aliases)
        self.uses.add(expression)

    def _sum_of_outcomes(self, text: str) -> list[Note]:
        """Note an outcome such as a + b, which the user may have meant as two outcomes."""
        tree = self.left.tree
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add):
            sides = (names_in(side, self.aliases) for side in (tree.left, tree.right))
            if all(any(name in self.known for name in side) for side in sides):
                return [
                    Note(
                        f"{text} is one outcome, their sum.",
                        f"Write I({text}) to say so. For several outcomes, fit one at a time.",
                    )
                ]
        return []

    def _prepared(self, name: str, column: pd.Series) -> pd.Series:
        return prepare_column(column, self.uses, name == self.outcome)

    def _try_tree(self, names: dict[str, Any], node: ast.expr) -> Any:
        return self.evaluator.try_value(ast.unparse(node), names)

    def _build(self, spec: Any, frame: pd.DataFrame, names: dict[str, Any]) -> Any:
        with self._explained("the formula", frame):
            has_levels = any(width.levels for width in self.widths.values())
            return self.matrix.build(spec, frame, names, has_levels)

    @contextlib.contextmanager
    def _explained(self, what: str, frame: pd.DataFrame) -> Iterator[None]:
        """Turn any failure while evaluating `what` into an error that names its likely cause."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # A formula can run any code.
            found = explain(error, what, self.text, self.uses, self.known, frame)
            raise DyadregError(self.matrix.show(str(found))) from error


def _is_column(node: ast.AST) -> bool:
    """Whether it is a bare name, or Q() around one."""
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) == "Q" and [*map(type, node.args)] == [ast.Constant]
    return isinstance(node, ast.Name)


def _borrow(
    names: set[str], called: set[str], scope: Mapping[str, Any], n_rows: int
) -> dict[str, Any]:
    """The caller's objects that the formula names, without keeping the rest alive."""
    borrowed = {}
    for name in sorted(names | called):
        if name not in scope or (name not in names and not callable(scope[name])):
            continue
        if name in FUNCTIONS | TRANSFORMS and scope[name] is getattr(math, name, None):
            continue  # The standard library's takes one number, and ours takes a column.
        value = borrowed[name] = _frozen(scope[name])
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        if isinstance(shape, tuple) and shape[:1] == (n_rows,):
            raise DyadregError(
                f"{name!r} in the formula is a variable with one value a row, not a column of the "
                "data. Add it to the data, so that it stays aligned when rows are dropped."
            )
    return borrowed


def _frozen(value: Any) -> Any:
    """A copy, so that changing a list after the fit cannot change its later predictions."""
    if callable(value):
        return value
    try:
        return copy.deepcopy(value)
    except Exception:  # Modules, locks and open connections cannot be copied.
        return value
