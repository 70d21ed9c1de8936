"""Find whether the formula logs the outcome, which decides the unit of an effect."""

import ast
import re
from dataclasses import dataclass

_NATURAL_LOGS = "log", "ln"
_OTHER_LOGS = "log1p", "log2", "log10", "asinh", "arcsinh"
_RESCALINGS = "scale", "center", "standardize", "round", "pmin", "pmax", "ifelse", "where"
_NAMED_AS_LOG = re.compile(
    r"(^|[\W_])(log|ln|asinh|ihs)(\d*p?$|[\W_])|^ln[a-z]|^log(?!i)[a-z]", re.I
)


@dataclass(frozen=True)
class OutcomeScale:
    """Whether the outcome is in levels, in natural logs, or in something like logs."""

    name: str
    logged: bool  # Whether it is a log or the like, which must not be logged again.
    in_log_points: bool  # Whether it is a plain natural log, unlike log(1 + y) or asinh(y).

    @classmethod
    def read(cls, name: str, code: str | None) -> "OutcomeScale":
        """Find the scale from `code`, the outcome's Python expression, or None for a column."""
        natural = None if code is None else _is_natural(ast.parse(code, mode="eval").body)
        return cls(name, natural is not None, bool(natural))

    def takes_log(self, scale: str) -> bool:
        """Whether an effect on this `scale`, "log" or "level", needs the outcome's log taken."""
        return scale == "log" and not self.logged

    def unit(self, scale: str) -> str | None:
        """The unit of an effect on this scale: log points, or None for the outcome's own."""
        return "log points" if self.takes_log(scale) or self.in_log_points else None

    def doubt(self, scale: str) -> str | None:
        """A warning where a column's name suggests a log that the formula does not show."""
        if not (self.takes_log(scale) and _NAMED_AS_LOG.search(self.name)):
            return None
        return (
            f"{self.name} is named as if it were a log already, and scale='log' takes its log "
            "again. If it is one, use scale='level'."
        )


def _is_natural(node: ast.expr) -> bool | None:
    """True for a natural log, False for another kind of log, and None for what is no log."""
    if isinstance(node, ast.Call):
        return _call_is_natural(node)
    if isinstance(node, ast.UnaryOp):
        return None if _is_natural(node.operand) is None else False
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _is_natural(node.left), _is_natural(node.right)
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


def _call_is_natural(call: ast.Call) -> bool | None:
    """Answer `_is_natural` for a call, such as log(y), log(1 + y) or scale(log(y))."""
    function = ast.unparse(call.func).rpartition(".")[2]
    if not call.args or _is_number(call):
        return None
    if function == "I":
        return _is_natural(call.args[0])
    if function in _NATURAL_LOGS:
        inside = call.args[0]
        shifted = (
            isinstance(inside, ast.BinOp)
            and isinstance(inside.op, ast.Add | ast.Sub)
            and (_is_number(inside.left) or _is_number(inside.right))
        )
        has_base = len(call.args) > 1 or bool(call.keywords)
        return not (shifted or has_base)
    wraps_log = function in _RESCALINGS and any(_is_natural(a) is not None for a in call.args)
    return False if function in _OTHER_LOGS or wraps_log else None


def _is_number(node: ast.expr) -> bool:
    """Whether it holds no column, as 2 and log(10) do not."""
    if isinstance(node, ast.Call):
        return bool(node.args) and all(map(_is_number, node.args))
    return not any(isinstance(part, ast.Name) for part in ast.walk(node))
