"""Whether the terms change continuously with a column, so that it has a derivative."""

import ast

from dyadreg.design.formula.expressions import Expressions
from dyadreg.design.formula.functions import FACTORS
from dyadreg.design.formula.uses import names_in

# The functions whose value moves in steps, by the last word of their names.
_STEPS = FACTORS | {
    *("floor", "ceil", "ceiling", "round", "rint", "trunc", "sign", "as_integer", "astype"),
    *("digitize", "cut", "qcut", "isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "map"),
}


def is_continuous_in(expressions: Expressions, column: str) -> bool:
    """False if the column is compared, rounded or made a factor anywhere among the covariates."""
    for factor in (factor for factor in expressions.factors if not factor.bare):
        for node in ast.walk(ast.parse(factor.code, mode="eval")):
            if any(column in names_in(part, expressions.aliases) for part in _stepped_parts(node)):
                return False
    return True


def _stepped_parts(node: ast.AST) -> list[ast.AST]:
    """The parts of an expression in which its value is a step function."""
    if isinstance(node, ast.Compare):
        return [node]
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod):
        return [node]
    if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in _STEPS:
        # The second argument of i() is a number that multiplies its dummies.
        return [node.func, *node.args[:1]]
    return []
