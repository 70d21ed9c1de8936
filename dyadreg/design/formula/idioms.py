"""Translate one expression from R, fixest or Stata into Python. See also `functions`."""

import ast
import re
from collections.abc import Collection

from dyadreg.design.formula.aliases import QUOTED, outside_quotes
from dyadreg.errors import DyadregError

# Python's words have the precedence of R's signs, so `a == 1 & b > 2` needs no brackets.
_SIGNS = {
    "&&?": " and ", r"\|\|?": " or ", "!(?!=)": " not ", r"\^": "**",
    "%in%": " in ", "%/%": "//", "%%": "%",
}  # fmt: skip
_RANGE = re.compile(rf"{QUOTED.pattern}|(?<![\w.\[])(-?\d+):(-?\d+)")
_DOTTED = "as.factor", "as.numeric", "as.integer", "is.na"
_STEPWISE = "Stepwise estimation is not offered. Fit one formula at a time, in a loop."
_LAGS = (
    "Lags and leads are not offered. Make the column first, as with "
    "data.sort_values('year').groupby(['exporter', 'importer'])['x'].shift()."
)
NOT_OFFERED = {
    **dict.fromkeys(["sw", "sw0", "csw", "csw0", "mvsw"], _STEPWISE),
    **dict.fromkeys(["lag", "lead", "l", "f", "d"], _LAGS),
    "offset": "Offsets are not offered. Add the term, and test that its coefficient is 1.",
    "sunab": "sunab is not offered. For an event study, write i(since, ref=-1).",
    "is_na": (
        "A row with a missing value is dropped before is.na could see it. Fill the column first."
    ),
    "ns": "For a natural spline, write cr(x, df=4).",
    "cut": "Make the bins a column first, with pd.cut.",
    "interaction": "For an interaction of factors, write C(a):C(b).",
}
SEVERAL_OUTCOMES = "Several outcomes at once are not offered. Fit one at a time, in a loop."
_STATA = {
    "i": "Stata's i. is not offered; write i({name}).",
    "ib": "Stata's base levels are not offered in that form; write i({name}, ref={base}).",
    "c": "Stata's c. is not needed; write {name}.",
    **dict.fromkeys("lfd", _LAGS),
}


def translate(text: str) -> tuple[ast.expr, str]:
    """An expression's tree in Python's meaning, and its name: as written, if that is not Python."""
    try:
        plain: ast.expr | None = _parse(text)
    except SyntaxError:
        plain = None
    if plain is not None and _only_python(plain):
        return plain, ast.unparse(plain)
    words = outside_quotes(r",\s*na\.rm\s*=\s*\w+", "", text)  # missing values are skipped anyway
    if plain is None:
        words = _RANGE.sub(lambda m: f"range({m[1]}, {m[2]} + 1)" if m[1] else m[0], words)
    for sign, word in _SIGNS.items():
        words = outside_quotes(sign, word, words)
    for name in _DOTTED:
        words = outside_quotes(rf"(?<![\w.]){re.escape(name)}(?=\()", name.replace(".", "_"), words)
    tree = ast.fix_missing_locations(_Elementwise().visit(_parse(words)))
    same = plain is not None and ast.dump(plain) == ast.dump(tree)
    return tree, ast.unparse(tree) if same else " ".join(text.split())


def stata_hint(name: str, columns: Collection[object]) -> str:
    """What to write, if this is a column behind one of Stata's prefixes."""
    found = re.fullmatch(r"(ib|[iclfd])(\d*)\.(.+)", name, re.I)
    if not found or found[3] not in columns:
        return ""
    return _STATA[found[1].lower()].format(name=found[3], base=found[2])


def is_logical(node: ast.AST) -> bool:
    operator = getattr(node, "op", None)
    return isinstance(node, ast.Compare) or isinstance(
        operator, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert
    )


def _parse(text: str) -> ast.expr:
    return ast.parse(text.strip(), mode="eval").body


def _only_python(tree: ast.expr) -> bool:
    """Whether it has what R does not: a lambda, a comprehension, or ^ between two conditions."""
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.Lambda | ast.comprehension) for node in nodes):
        return True
    carets = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
    exclusive = [is_logical(node.left) and is_logical(node.right) for node in carets]
    if any(exclusive) and not all(exclusive):
        raise DyadregError(
            "^ stands for both a power and 'exclusive or' here. Write powers as x**2."
        )
    return any(exclusive)


class _Elementwise(ast.NodeTransformer):
    """Turn `and`, `or` and `not` back into the signs that act on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        whole, *rest = (self.visit(value) for value in node.values)
        for value in rest:
            whole = ast.BinOp(
                whole, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), value
            )
        return whole

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))
