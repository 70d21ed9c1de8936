"""Both sides of a formula, from its text to columns of numbers."""

import ast
import contextlib
import copy
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.data.frame import Frame
from dyadreg.design.data.values import is_missing
from dyadreg.design.formula import messages, r_readings
from dyadreg.design.formula.algebra import Expression, FormulaTerm, RightSide
from dyadreg.design.formula.aliases import Aliases
from dyadreg.design.formula.columns import as_outcome, prepare_column
from dyadreg.design.formula.comparisons import check_comparison, constant_notes
from dyadreg.design.formula.evaluation import Evaluator
from dyadreg.design.formula.functions import unwrapped
from dyadreg.design.formula.matrix import Matrix, Width, check_count, check_width, width_of
from dyadreg.design.formula.parts import FORM, ParsedFormula, unquote
from dyadreg.design.formula.uses import Uses, names_in
from dyadreg.errors import DyadregError
from dyadreg.vocabulary.notes import Note


@dataclass(frozen=True)
class Values:
    """The formula's columns on some rows."""

    outcome: Floats
    categories: tuple[str, ...] | None  # an ordered outcome's; `outcome` then holds their codes
    columns: dict[str, Floats]
    terms: dict[str, list[str]]  # the columns of each term of the formula
    undefined: dict[str, Mask]  # the rows where each expression has no finite value
    spec: Any  # formulaic's record of levels and knots


class Expressions:
    """Both sides of the `~`, with the columns and the caller's objects that they use."""

    def __init__(
        self, parts: ParsedFormula, data: Frame, scope: Mapping[str, Any], binary: bool
    ) -> None:
        names, self.text, self.binary = data.names, parts.text, binary
        self.outcome, self.aliases, self.known = unquote(parts.outcome), Aliases(names), names
        self.uses, hidden = Uses(self.aliases), self.aliases.hide(parts.outcome)
        self.left = Expression(self.outcome, self.outcome, True)
        if self.outcome not in names and not hidden.isidentifier():
            self.left = Expression.read(hidden, self.aliases)
        self._note_uses(self.left, scope)
        self.outcome_columns = [name for name in self.uses.values if name in names]

        never, n_left = (*parts.ids, *self.outcome_columns), len(self.uses.values)
        dot = [n for n in data.columns if isinstance(n, str) and n not in never]
        right = RightSide(self.aliases.hide(parts.covariates), self.aliases, dot, never)
        self.terms, self.nested = right.terms, right.nested
        self.notes = [*self._sum_of_outcomes(parts.outcome), *dict.fromkeys(right.notes)]
        self.factors = list(dict.fromkeys(own for term in self.terms for own in term.factors))
        if not self.factors:
            raise DyadregError(
                " ".join(
                    [f"The formula {parts.text!r} has no covariate.", *map(str, self.notes), FORM]
                )
            )
        for factor in self.factors:
            self._note_uses(factor, scope)

        self.columns = [name for name in dict.fromkeys(self.uses.values) if name in names]
        self.covariate_columns = [n for n in self.columns if n in self.uses.values[n_left:]]
        for name in self.uses.values:
            if name not in names and name in {*self.uses.bare, *self.aliases.names.values()}:
                raise messages.unknown_column(name, parts.text, names)
        scope = _borrow({*self.uses.values} - {*names}, self.uses.functions, scope, len(data))
        self.evaluator = Evaluator(self.aliases, scope, self.columns)
        self.matrix = Matrix(self.terms, self.evaluator)
        self.widths: dict[Expression, Width] = {}

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # the scope may hold local functions and modules

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def see_all_rows(self, columns: Mapping[str, pd.Series]) -> None:
        """Make the calls that may look across rows, before any row is dropped."""

        def read(names: list[str], complete: bool) -> tuple[pd.DataFrame, Ints]:
            own = {name: columns[name][~is_missing(columns[name])] for name in names}
            own = {n: self._prepared(n, column).set_axis(column.index) for n, column in own.items()}
            frame = pd.DataFrame(own, index=columns[names[0]].index)
            frame = frame.dropna().infer_objects() if complete else frame
            return frame.reset_index(drop=True), frame.index.to_numpy()

        sides = [side for own in self.uses.comparisons for side in (own.left, own.right)]
        for code in [*[self.left.code] * (not self.left.bare), *self.uses.inner, *sides]:
            self.evaluator.runnable(code)
        for factor in (own for own in self.factors if not own.bare):
            if isinstance(call := ast.parse(factor.code, mode="eval").body, ast.Call):
                for argument in [*call.args, *(own.value for own in call.keywords)]:
                    self.evaluator.runnable(ast.unparse(argument))
        self.evaluator.see_all_rows(read)

    def prepare(self, columns: Mapping[str, pd.Series], rows: Ints) -> pd.DataFrame:
        """The used columns of complete `rows`, in the types that formulas handle reliably."""
        self.evaluator.rows = rows
        return pd.DataFrame({n: self._prepared(n, columns[n]) for n in self.columns}, copy=False)

    def check_comparisons(self, frame: pd.DataFrame) -> list[Note]:
        names, notes = self.evaluator.context(frame), []
        for own in self.uses.comparisons:
            left, right = (self._try(code, names) for code in (own.left, own.right))
            if left is not None and right is not None:
                found = check_comparison(own, left, right, self.aliases.show)
                notes += found or constant_notes(
                    self.aliases.show(own.code), self._try(own.code, names)
                )
        for tree in self._trees():
            readings = r_readings.differing_readings(
                tree, lambda node: self._try(ast.unparse(node), names)
            )
            notes += map(self.aliases.show_note, readings)
        return list(dict.fromkeys(notes))

    def kept_by_r(self, without_value: Collection[str]) -> list[Note]:
        """Notes on those columns and inner expressions whose missing rows R might have kept."""
        needed = set(self.uses.bare)
        for tree in self._trees():
            for code in r_readings.needed_by_r(tree):
                needed |= {self.aliases.column(code), self.aliases.show(code)}
        return [
            r_readings.kept_by_r_note(part, part in self.columns)
            for part in without_value
            if part not in needed
        ]

    def _trees(self) -> list[ast.expr]:
        expressions = (factor for factor in [self.left, *self.factors] if not factor.bare)
        return [ast.parse(expression.code, mode="eval").body for expression in expressions]

    def hidden_gaps(self, frame: pd.DataFrame, changed: Collection[str] = ()) -> dict[str, Mask]:
        """The rows where an inner expression is undefined and the outer one would hide it."""
        gaps, names = {}, self.evaluator.context(frame, changed)
        for code, finite in self.uses.inner.items():
            value = np.asarray(unwrapped(self._try(code, names)))
            if value.shape == (len(frame),) and value.dtype.kind == "f":
                gaps[self.aliases.show(code)] = ~np.isfinite(value) if finite else np.isnan(value)
        return gaps

    def evaluate(self, frame: pd.DataFrame) -> Values:
        """The outcome and covariates on a prepared frame."""
        names, show = self.evaluator.context(frame), self.aliases.show
        with self._explained(f"the outcome {self.outcome}", frame):
            left = (
                frame[self.outcome]
                if self.left.bare
                else unwrapped(self.evaluator.value(self.left.code, names))
            )
        if np.shape(left) != (len(frame),):
            raise DyadregError(f"The outcome {self.outcome} must give one value for each row.")
        if (left := pd.Series(left)).dtype.kind not in "fbiu":
            messages.blame_text(self.uses, frame)
        outcome, categories = as_outcome(left, self.outcome, self.binary)
        for factor in self.factors:
            with self._explained(show(factor.name), frame):
                self.widths[factor] = width_of(factor, self.evaluator, names, frame)
        check_width(self.terms, self.widths, len(frame), show)

        matrix = self._build(self.matrix.spec_of(self.terms), frame, names)
        terms = self.matrix.columns(matrix, len(frame))
        check_count({term: len(own) for term, own in terms.items()}, show)
        undefined, lost = {self.outcome: np.isnan(outcome)}, np.zeros(len(frame), bool)
        if len(matrix) < len(frame):
            lost = ~frame.index.isin(matrix.index)
            for factor in (own for own in self.factors if not own.bare):
                alone = self.matrix.spec_of([FormulaTerm((factor,), "")])
                undefined[show(factor.name)] = ~frame.index.isin(
                    self._build(alone, frame, names).index
                )
        columns = {name: column for own in terms.values() for name, column in own.items()}
        for name, column in columns.items():
            undefined[name] = ~np.isfinite(column) & ~lost | undefined.get(name, False)
        members = {show(term.name): list(own) for term, own in terms.items()}
        return Values(outcome, categories, columns, members, undefined, matrix.model_spec)

    def reevaluate(
        self, spec: Any, frame: pd.DataFrame, changed: Collection[str]
    ) -> dict[str, Floats]:
        """The covariates on changed data of the same types, with the fit's levels and knots."""
        with self._explained("the formula", frame):
            names = self.evaluator.context(frame, changed)
        terms = self.matrix.columns(self._build(spec, frame, names), len(frame))
        return {name: column for own in terms.values() for name, column in own.items()}

    def columns_of(self, term: FormulaTerm) -> set[str]:
        """The data's columns behind a term."""
        found = {own.code for own in term.factors if own.bare}
        for own in (own for own in term.factors if not own.bare):
            found.update(names_in(ast.parse(own.code, mode="eval"), self.aliases))
        return found & set(self.columns)

    def _note_uses(self, expression: Expression, scope: Mapping[str, Any]) -> None:
        if expression.bare:
            self.uses.add_column(expression.code)
        else:
            messages.check_calls(expression.code, expression is self.left, scope, self.known)
            self.uses.add_expression(expression.code)

    def _sum_of_outcomes(self, text: str) -> list[Note]:
        tree = None if self.left.bare else ast.parse(self.left.code, mode="eval").body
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

    def _try(self, code: str, names: dict[str, Any]) -> Any:
        """What cannot be evaluated alone is reported when the whole is evaluated."""
        with contextlib.suppress(Exception):
            return self.evaluator.value(code, names)

    def _build(self, spec: Any, frame: pd.DataFrame, names: dict[str, Any]) -> Any:
        with self._explained("the formula", frame):
            return self.matrix.build(
                spec, frame, names, any(w.levels for w in self.widths.values())
            )

    @contextlib.contextmanager
    def _explained(self, what: str, frame: pd.DataFrame) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # a formula runs any code
            found = messages.explain(error, what, self.text, self.uses, self.known, frame)
            raise DyadregError(self.matrix.show(str(found))) from error


def _borrow(
    names: set[str], called: set[str], scope: Mapping[str, Any], n_rows: int
) -> dict[str, Any]:
    """The caller's objects that the formula names, without keeping the rest alive."""
    borrowed = {}
    for name in sorted(names | called):
        if name not in scope or (name not in names and not callable(scope[name])):
            continue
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
