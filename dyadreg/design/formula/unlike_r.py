"""Where R's reading of an expression needs care: its factors' codes, and its missing values."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Mask
from dyadreg.design.formula.functions import BY_ROW, levels_of, show_level, truth, unwrapped
from dyadreg.errors import DyadregError

Evaluate = Callable[[ast.expr], Any]  # An inner expression's value, or None if it has none.
IsComplete = Callable[[ast.expr], Mask]  # By row, whether all of an expression's columns are there.
Rows = Mask | bool

_TAKE_MISSING = (
    "mean",
    "median",
    "sd",
    "fillna",
    "isna",
    "isnull",
    "notna",
    "notnull",
    "isnan",
    "nan_to_num",
)


def check_codes(tree: ast.expr, evaluate: Evaluate) -> None:
    """Refuse the calls in which R takes a level's position, where a user may mean its value."""
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args):
        function = ast.unparse(call.func)
        if function in ("as_numeric", "as_integer"):
            _check_codes_of_factor(call, evaluate)
        elif function == "relevel":
            _check_position_of_level(call, evaluate)


def _check_codes_of_factor(call: ast.Call, evaluate: Evaluate) -> None:
    value = evaluate(call.args[0])
    metadata = getattr(value, "__formulaic_metadata__", None)
    is_categorical = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    is_factor = is_categorical or getattr(metadata, "spans_intercept", False)
    if is_factor and (levels := levels_of(value)) != list(range(1, len(levels) + 1)):
        raise DyadregError(
            f"{ast.unparse(call).replace('as_', 'as.')} could be the factor's values, or its codes "
            "as in R. Make the column first: with .astype(float) for the values, or with "
            "pd.factorize(x, sort=True)[0] + 1 for the codes."
        )


def _check_position_of_level(call: ast.Call, evaluate: Evaluate) -> None:
    given = [*call.args[1:2], *(named.value for named in call.keywords if named.arg == "ref")]
    factor = evaluate(call.args[0])
    reference = evaluate(given[0]) if given else None
    if factor is None or isinstance(reference, bool) or not isinstance(reference, int | float):
        return
    by_position = dict(enumerate(levels_of(factor), 1)).get(int(reference))
    if by_position is not None and by_position != reference:
        raise DyadregError(
            f"In {ast.unparse(call)}, R would read a position, and take the level "
            f"{show_level(by_position)}. Put the level that you mean in quotes, as in "
            f"ref='{show_level(reference)}'."
        )


def needs(
    node: ast.AST, evaluate: Evaluate, is_complete: IsComplete, rows: Rows = True
) -> Iterator[tuple[ast.expr, Rows]]:
    """Each piece of an expression, with the rows in which the whole has no value without it.

    The branch of an ifelse that is not taken is not needed, and nor is one side of `a & b` where
    the other is false. Where `evaluate` gives None, such a piece counts as needed in no row.
    """
    if isinstance(node, ast.expr):
        yield node, rows
    for child, needed in _children(node, evaluate, is_complete, rows):
        yield from needs(child, evaluate, is_complete, needed)


def _children(
    node: ast.AST, evaluate: Evaluate, is_complete: IsComplete, rows: Rows
) -> list[tuple[ast.AST, Rows]]:
    def condition(test: ast.expr) -> Mask | None:
        value = unwrapped(evaluate(test))
        return None if value is None else np.asarray(truth(value), bool)

    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        left, right = condition(node.left), condition(node.right)
        if left is None or right is None:
            return [(node.left, False), (node.right, False)]
        decisive = isinstance(node.op, ast.BitOr)
        left_decides = (left == decisive) & is_complete(node.left)
        right_decides = (right == decisive) & is_complete(node.right) & ~is_complete(node.left)
        return [(node.left, rows & ~right_decides), (node.right, rows & ~left_decides)]
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        rows = False  # NA %in% c(1, 2) is FALSE.
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        if function in ("ifelse", "np.where") and len(node.args) == 3:
            holds = condition(node.args[0])
            branches = (False, False) if holds is None else (rows & holds, rows & ~holds)
            return list(zip(node.args, (rows, *branches), strict=True))
        skips_missing = any(
            named.arg == "na_rm" and ast.unparse(named.value) in ("TRUE", "True")
            for named in node.keywords
        )
        if skips_missing or function.rpartition(".")[2] in _TAKE_MISSING:
            rows = False
        elif function not in (*BY_ROW, "I", "Q", "abs") and not function.startswith("np."):
            rows = True  # Such a function may look at other rows.
    return [(child, rows) for child in ast.iter_child_nodes(node)]
