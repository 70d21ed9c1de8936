"""Find whether the formula logs the outcome, which decides the unit of an effect."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass

from dyadreg.errors import DyadregError, check_choice

_NATURAL_LOGS = "log", "ln"
_OTHER_LOGS = "log1p", "log2", "log10", "asinh", "arcsinh"
_RESCALINGS = "scale", "center", "standardize", "round", "pmin", "pmax", "ifelse", "where"
_NAMED_AS_LOG = re.compile(
    r"(^|[\W_])(log|ln|asinh|ihs)(\d*p?$|[\W_])|^ln[a-z]|^log(?!i)[a-z]", re.I
)

Columns = Callable[[ast.expr], list[str]]  # The data's columns in an expression, if they vary.


@dataclass(frozen=True)
class OutcomeScale:
    """Whether the outcome is in levels, in natural logs, or in something like logs."""

    name: str
    logged: bool  # Whether it is a log or the like, which must not be logged again.
    in_log_points: bool  # Whether it is a plain natural log, unlike log(1 + y) or asinh(y).

    @classmethod
    def read(cls, name: str, tree: ast.expr, columns: Columns) -> "OutcomeScale":
        """Find the scale from the outcome's expression."""
        natural = _is_natural(tree, columns)
        return cls(name, natural is not None, bool(natural))

    def takes_log(self, scale: str) -> bool:
        """Whether an effect on this `scale`, "log" or "level", needs the outcome's log taken."""
        return scale == "log" and not self.logged

    def unit(self, scale: str) -> str | None:
        """The unit of an effect on this scale: log points, or None for the outcome's own."""
        return "log points" if self.takes_log(scale) or self.in_log_points else None

    def chosen(self, scale: str | None) -> str:
        """The user's scale. It is log points by default, unless the name leaves that in doubt."""
        if scale is None and not self.logged and _NAMED_AS_LOG.search(self.name):
            raise DyadregError(
                f"{self.name} is named like a log, and effects in log points would take its log "
                "again. If it is a log, pass scale='level'. For an amount, pass scale='log'."
            )
        check_choice("scale", scale := "log" if scale is None else scale, ("log", "level"))
        return scale


def _is_natural(node: ast.expr, columns: Columns) -> bool | None:
    """True for a natural log, False for another kind of log, and None for what is no log."""
    if isinstance(node, ast.Call):
        return _call_is_natural(node, columns)
    if isinstance(node, ast.UnaryOp):
        return None if _is_natural(node.operand, columns) is None else False
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _is_natural(node.left, columns), _is_natural(node.right, columns)
    if left is None and right is None:
        return None
    if isinstance(node.op, ast.Add | ast.Sub):
        return left is not False and right is not False
    by_number = isinstance(node.right, ast.Constant) or (
        left is not None and _is_number(node.right)
    )
    if isinstance(node.op, ast.Mult):
        by_number = by_number or _is_number(node.left)
    return False if by_number else None


def _call_is_natural(call: ast.Call, columns: Columns) -> bool | None:
    """Answer `_is_natural` for a call, such as log(y), log(1 + y) or scale(log(y))."""
    function = ast.unparse(call.func).rpartition(".")[2]
    if not call.args or _is_number(call):
        return None
    if function == "I":
        return _is_natural(call.args[0], columns)
    if function in _NATURAL_LOGS:
        has_base = len(call.args) > 1 or bool(call.keywords)
        return not (has_base or _is_shifted(call.args[0], columns))
    wraps_log = function in _RESCALINGS and any(
        _is_natural(a, columns) is not None for a in call.args
    )
    return False if function in _OTHER_LOGS or wraps_log else None


def _is_shifted(inside: ast.expr, columns: Columns) -> bool:
    """Whether the flow has something added to it that is a constant, or is made from the flow.

    That is so of y + k and of y + sqrt(y² + 1), and not of exports + imports.
    """
    flow = set(columns(inside)[:1])
    for node in ast.walk(inside):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            left, right = set(columns(node.left)), set(columns(node.right))
            if flow & left & right or (flow & (left | right) and not (left and right)):
                return True
    return False


def _is_number(node: ast.expr) -> bool:
    """Whether it holds no column, as 2 and log(10) do not."""
    if isinstance(node, ast.Call):
        return bool(node.args) and all(map(_is_number, node.args))
    return not any(isinstance(leaf, ast.Name) for leaf in ast.walk(node))
