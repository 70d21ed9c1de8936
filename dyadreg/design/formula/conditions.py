"""Evaluate a condition on a frame, as in `where="year >= 2002"`, with a formula's checks."""

import ast
import contextlib
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.design.formula import messages
from dyadreg.design.formula.algebra import Expression
from dyadreg.design.formula.aliases import Aliases
from dyadreg.design.formula.comparisons import check_comparison, constant_notes
from dyadreg.design.formula.evaluation import Evaluator
from dyadreg.design.formula.functions import CONSTANTS, FUNCTIONS
from dyadreg.design.formula.uses import Uses
from dyadreg.errors import DyadregError, listed
from dyadreg.vocabulary.notes import warn_each

_NUMPY = {
    name: function
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and name not in FUNCTIONS
}
_LITERALS = ast.Constant, ast.UnaryOp, ast.List, ast.Tuple


class Condition:
    """A test on rows in R's or Python's syntax, or with the chains and lists of `query`."""

    def __init__(self, text: str, frame: pd.DataFrame) -> None:
        self.text = text
        self.aliases = Aliases(frame.columns)
        if not text.strip():
            raise DyadregError("where is empty. Write a condition, or leave it out for all rows.")
        expression = Expression.read(self.aliases.hide(text), self.aliases)
        tree = ast.parse(expression.code, mode="eval")
        self.code = ast.unparse(_AsInQuery().visit(tree))
        messages.check_calls(self.code, False, {}, list(frame), self.aliases)
        self.uses = Uses(self.aliases)
        self.uses.add_expression(self.code)
        names = [name for name in self.uses.values if name not in (*CONSTANTS, "np")]
        if "index" in names and "index" not in frame:
            frame = frame.assign(index=frame.index)
        for name in names:
            if name not in frame:
                raise DyadregError(
                    f"{name!r} in where is not a column of the model, which has "
                    f"{listed(list(frame), 12)}. To use others, pass one value for each row of "
                    "the data."
                )
        self.columns = list(dict.fromkeys(names))
        self.frame = frame[self.columns].reset_index(drop=True)

    def evaluate(self) -> Any:
        """The condition's value in each row, after warning of comparisons that never vary."""
        evaluator = Evaluator(self.aliases, _NUMPY, ())
        names = evaluator.context(self.frame)
        show = self.aliases.show

        def inner(code: str) -> Any:
            """What cannot be evaluated alone is reported when the whole is evaluated."""
            with contextlib.suppress(Exception):
                return evaluator.value(code, names)

        for comparison in self.uses.comparisons:
            left, right = inner(comparison.left), inner(comparison.right)
            if left is not None and right is not None:
                notes = check_comparison(comparison, left, right, show)
                warn_each(notes or constant_notes(show(comparison.code), inner(comparison.code)))
        for code in self.uses.inner:
            if (value := inner(code)) is not None and np.any(pd.isna(value)):
                raise DyadregError(f"In where, {show(code)} is undefined in some rows.")
        try:
            return np.asarray(evaluator.value(self.code, names))
        except Exception as error:  # A condition runs any code.
            raise DyadregError(f"Cannot evaluate where={self.text!r}: {error}") from error


class _AsInQuery(ast.NodeTransformer):
    """Read `a < x < b` as two conditions, and `x == [1, 2]` or `1 in x` as membership."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        pairs: list[ast.expr] = []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(operator, ast.In | ast.NotIn) and isinstance(left, _LITERALS):
                left, right = (
                    right,
                    left if isinstance(left, ast.List | ast.Tuple) else ast.List([left]),
                )
            if isinstance(right, ast.List | ast.Tuple):
                operator = {ast.Eq: ast.In(), ast.NotEq: ast.NotIn()}.get(type(operator), operator)
            pairs.append(ast.Compare(left, [operator], [right]))
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), pairs)
