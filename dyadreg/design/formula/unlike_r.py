"""Note the expressions that are read as users probably mean them, but that R reads otherwise."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.design.formula.functions import levels_of, show_level, unwrapped
from dyadreg.design.formula.idioms import is_logical
from dyadreg.vocabulary.notes import Note

Evaluate = Callable[[ast.expr], Any]  # An inner expression's value, or None if it has none.

_SUMMARIES = "mean", "median", "sd"


def differences_from_r(tree: ast.expr, evaluate: Evaluate) -> Iterator[Note]:
    """A note for each piece of an expression to which R would give another value on this data."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            yield (
                Note(
                    f"{ast.unparse(node)} is read as 'exclusive or', as in Python. R reads ^ as a "
                    "power.",
                    "To be understood in both, write != between the two conditions.",
                )
            )
        elif isinstance(node, ast.Call) and node.args:
            check = _CHECKS.get(ast.unparse(node.func))
            if check and (note := check(node, evaluate)):
                yield note


def _codes_of_factor(call: ast.Call, evaluate: Evaluate) -> Note | None:
    """Note as.numeric() of a factor whose values differ from the codes that R would give."""
    value = evaluate(call.args[0])
    metadata = getattr(value, "__formulaic_metadata__", None)
    is_categorical = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    if not (is_categorical or getattr(metadata, "spans_intercept", False)):
        return None
    levels = levels_of(value)
    if levels == list(range(1, len(levels) + 1)):
        return None
    written = ast.unparse(call).replace("as_", "as.")
    return Note(
        f"{written} is read as the factor's values. R reads its codes, 1 to {len(levels)}.",
        "For those, make the column first, as with pd.factorize(x, sort=True)[0] + 1.",
    )


def _position_of_level(call: ast.Call, evaluate: Evaluate) -> Note | None:
    """Note relevel() with a number, which R takes for a position and not for a level."""
    given = [*call.args[1:2], *(named.value for named in call.keywords if named.arg == "ref")]
    factor = evaluate(call.args[0])
    reference = evaluate(given[0]) if given else None
    if factor is None or isinstance(reference, bool) or not isinstance(reference, int | float):
        return None
    levels = levels_of(factor)
    by_position = dict(enumerate(levels, 1)).get(int(reference))
    if by_position is None or by_position == reference:
        return None
    return Note(
        f"In {ast.unparse(call)}, the base is the level {show_level(reference)}. R reads a "
        f"position, which is the level {show_level(by_position)}.",
        f"Put the level in quotes, as in ref='{show_level(reference)}', to be understood in both.",
    )


def _length_of_test(call: ast.Call, evaluate: Evaluate) -> Note | None:
    """Note ifelse() with a single condition, for which R would give a single value."""
    test, *results = (unwrapped(evaluate(argument)) for argument in call.args)
    if test is None or np.ndim(test) or not any(np.ndim(result) for result in results):
        return None
    return Note(
        f"In {ast.unparse(call)}, the condition is one value, and is applied to every row. R "
        "reads the first row's result alone."
    )


_CHECKS: dict[str, Callable[[ast.Call, Evaluate], Note | None]] = {
    "as_numeric": _codes_of_factor,
    "as_integer": _codes_of_factor,
    "relevel": _position_of_level,
    "ifelse": _length_of_test,
}


def needed_by_r(node: ast.AST) -> set[str]:
    """The code of each piece whose missing value R would certainly pass on to the whole."""
    needed = {ast.unparse(node)} if isinstance(node, ast.expr) else set()
    for child in _needed_children(node):
        needed |= needed_by_r(child)
    return needed


def _needed_children(node: ast.AST) -> list[ast.AST]:
    """The operands without which R can give this node no value."""
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        if function == "Q":
            return [ast.Name(ast.literal_eval(node.args[0]))]
        if function == "ifelse":
            return list(node.args[:1])
        if function in _SUMMARIES or any(named.arg == "na_rm" for named in node.keywords):
            return []
    elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In):
        return []  # NA %in% c(1, 2) is FALSE.
    elif isinstance(node, ast.BinOp) and is_logical(node):
        return []  # NA & FALSE is FALSE, and NA | TRUE is TRUE.
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        # NA^0 and 1^NA are both 1.
        by_fixed_power = isinstance(node.right, ast.Constant) and node.right.value != 0
        return [node.left] if by_fixed_power else []
    return list(ast.iter_child_nodes(node))


def kept_by_r_note(piece: str, is_column: bool) -> Note:
    """The note for rows that were dropped for lack of `piece`, although R might keep them."""
    remedy = (
        f"fill {piece} first, as with .fillna(0)"
        if is_column
        else "compute the term as a column first"
    )
    return Note(
        f"R would keep any row without a value of {piece} in which the formula does not need one, "
        "as in the other branch of an ifelse or under na.rm=TRUE.",
        f"To keep those rows, {remedy}.",
    )
