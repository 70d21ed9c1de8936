"""Say why a formula cannot be evaluated, and what to write in its place."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS

from dyadreg.design.data.frame import no_such_column
from dyadreg.design.data.values import check_not_numbers, check_unlabelled
from dyadreg.design.formula.aliases import Aliases, written
from dyadreg.design.formula.functions import FUNCTIONS
from dyadreg.design.formula.idioms import NOT_OFFERED, SEVERAL_OUTCOMES, is_logical, stata_hint
from dyadreg.design.formula.uses import Uses, names_in
from dyadreg.errors import DyadregError, suggest


def check_calls(
    code: str, is_outcome: bool, scope: Mapping[str, Any], columns: list[Any], aliases: Aliases
) -> None:
    """Refuse what is not offered, and what would run but mean something else."""
    tree = ast.parse(code, mode="eval").body
    _check_brackets(tree, columns, aliases)
    for node in ast.walk(tree):
        sides = (node.left, node.right) if isinstance(node, ast.BinOp) and is_logical(node) else ()
        if any(isinstance(side, ast.Constant) for side in sides):
            raise DyadregError(
                "Each side of & and | must be a whole condition. For several values, write "
                "x == 1 | x == 2, or x %in% c(1, 2)."
            )
        if not isinstance(node, ast.Call) or callable(scope.get(name := ast.unparse(node.func))):
            continue
        if is_outcome and node is tree and name in ("c", "cbind", "sw"):
            raise DyadregError(SEVERAL_OUTCOMES)
        if name in NOT_OFFERED:
            raise DyadregError(NOT_OFFERED[name])
        if name == "Q" and not (node.args and isinstance(node.args[0], ast.Constant)):
            raise DyadregError("Q() takes a column's name in quotes; backticks do the same.")
        if name == "factor" and len(node.args) > 1:  # formulaic would read it as a contrast.
            raise DyadregError("factor() takes one column. For its order, write levels=c(...).")
        if name == "i" and (other := {kw.arg for kw in node.keywords} - {"var", "ref", "keep"}):
            raise DyadregError(f"i() does not offer {other.pop()}=, only ref= and keep=.")


def _check_brackets(tree: ast.expr, columns: list[Any], aliases: Aliases) -> None:
    """Refuse g[t], fixest's varying slopes, which pandas would run as a look-up of rows."""
    summarised = [node.value for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    for node in ast.walk(tree):
        if not isinstance(node, ast.Subscript):
            continue
        outer, inner = (
            [written(name) for name in names_in(side, aliases) if name in columns]
            for side in (node.value, node.slice)
        )
        # A selection of rows, as in x[x > 0].mean(), is what it seems.
        if outer and inner and not (is_logical(node.slice) or node in summarised):
            slopes = " + ".join(f"i({outer[0]}, {name})" for name in dict.fromkeys(inner))
            raise DyadregError(
                f"Brackets between columns, as in {outer[0]}[{inner[0]}], are not offered. For a "
                f"slope at each level of {outer[0]}, write {slopes}."
            )


def unknown_column(name: str, formula: str, columns: list[Any]) -> DyadregError:
    """The error for a name in the formula that is not a column, with a hint for Stata users."""
    # Python reads dist.kms as an attribute of dist.
    dotted = re.search(rf"(?<![\w.]){re.escape(name)}(\.\w+)+(?![\w(])", formula)
    name = dotted[0] if dotted else name
    if hint := stata_hint(name, columns):
        return DyadregError(hint)
    return no_such_column(name, columns, "in the formula")


def explain(
    error: Exception, what: str, formula: str, uses: Uses, columns: list[Any], frame: pd.DataFrame
) -> DyadregError:
    """The error to raise for one that evaluating `what` gave."""
    error = error.__cause__ if isinstance(error.__cause__, Exception) else error
    if unknown := re.search(r"name '(.+?)' is not defined", str(error)):
        name = unknown[1]
        if name not in uses.functions:
            return unknown_column(name, formula, columns)
        hint = (
            f"Write np.{name}(...)." if hasattr(np, name) else suggest(name, TRANSFORMS | FUNCTIONS)
        )
        return DyadregError(f"The function {name!r} in the formula is not defined. {hint}")
    if not isinstance(error, DyadregError):
        blame_text(uses, frame)
    found = re.search(r"'Series' object has no attribute '(\w+)'", str(error))
    if found and (dotted := re.search(rf"[\w.]+\.{found[1]}(?![\w(])", formula)):
        return unknown_column(dotted[0], formula, columns)
    if isinstance(error, DataMismatchWarning):
        extra = re.search(r"\{(.*)\}", str(error))
        return DyadregError(
            f"A factor holds {extra[1] if extra else 'a value'}, which is not among its levels."
        )
    reason = str(error).partition("\n")[0] or type(error).__name__
    return DyadregError(f"Cannot evaluate {what}: {reason}")


def blame_text(uses: Uses, frame: pd.DataFrame) -> None:
    """Refuse a column that was probably meant to hold numbers."""
    for name in frame:
        if not uses.only_as_factor(name):
            check_not_numbers(frame[name])
            if name not in uses.bare:
                check_unlabelled(frame[name])
