"""Decide which language an expression is in, and name the idioms that are not offered.

`precedence` reads R's operators, and `functions` has R's functions.
"""

import ast
import re
from collections.abc import Collection

from dyadreg.design.formula import precedence
from dyadreg.errors import DyadregError

_STEPWISE = "Stepwise estimation is not offered. Fit one formula at a time, in a loop."
_LAGS = (
    "Lags and leads are not offered. Make the column with a merge on the year, which stays right "
    "where years are missing: earlier = data[['exporter', 'importer', 'year', 'x']].assign("
    "year=data['year'] + 1), then data.merge(earlier, how='left', on=['exporter', 'importer', "
    "'year'], suffixes=('', '_lag')). Do not use a lagged outcome with pair effects: it is biased "
    "even in pure noise."
)
NOT_OFFERED = {
    **dict.fromkeys(["sw", "sw0", "csw", "csw0", "mvsw"], _STEPWISE),
    **dict.fromkeys(["lag", "lead", "l", "f", "d"], _LAGS),
    "offset": "Offsets are not offered. Add the term, and test that its coefficient is 1.",
    "sunab": (
        "sunab is not offered. For an event study by cohort, write i(since, ref=-1):i(cohort, "
        "ref=0), with since = -1 and cohort = 0 for the pairs that are never treated."
    ),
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
    tree = precedence.parse(text)
    same = plain is not None and ast.dump(plain) == ast.dump(tree)
    return tree, ast.unparse(tree) if same else " ".join(text.split())


def stata_hint(name: str, columns: Collection[object]) -> str:
    """What to write, if this is a column behind one of Stata's prefixes."""
    found = re.fullmatch(r"(ib|[iclfd])(\d*)\.(.+)", name, re.I)
    if not found or found[3] not in columns:
        return ""
    return _STATA[found[1].lower()].format(name=found[3], base=found[2])


def is_logical(node: ast.AST) -> bool:
    """Whether this is a comparison, or one of the operators that combine conditions."""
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
