"""Parse one expression with R's precedence, into the tree of its meaning in Python.

This is the only place that knows R's operators. Python's own are read too, since a formula may mix
the two languages. Where they share a sign, R decides: `a == 1 & b` compares first, and `^` is a
power.
"""

import ast
import keyword
import re
from dataclasses import dataclass

from dyadreg.design.formula.aliases import QUOTED

# How tightly each kind of operator binds, from loosest to tightest, as in R's ?Syntax.
CHOICE, OR, AND, NOT, COMPARISON, SHIFT, SUM, PRODUCT, SPECIAL, RANGE, SIGN, POWER = range(12)

_ARITHMETIC: dict[str, tuple[int, type[ast.operator]]] = {
    "|": (OR, ast.BitOr),
    "||": (OR, ast.BitOr),
    "or": (OR, ast.BitOr),
    "&": (AND, ast.BitAnd),
    "&&": (AND, ast.BitAnd),
    "and": (AND, ast.BitAnd),
    "<<": (SHIFT, ast.LShift),
    ">>": (SHIFT, ast.RShift),
    "+": (SUM, ast.Add),
    "-": (SUM, ast.Sub),
    "*": (PRODUCT, ast.Mult),
    "/": (PRODUCT, ast.Div),
    "//": (PRODUCT, ast.FloorDiv),
    "%": (PRODUCT, ast.Mod),
    "@": (PRODUCT, ast.MatMult),
    "%%": (SPECIAL, ast.Mod),
    "%/%": (SPECIAL, ast.FloorDiv),
    "^": (POWER, ast.Pow),
    "**": (POWER, ast.Pow),
}
_COMPARISONS: dict[str, type[ast.cmpop]] = {
    "==": ast.Eq,
    "!=": ast.NotEq,
    "<": ast.Lt,
    "<=": ast.LtE,
    ">": ast.Gt,
    ">=": ast.GtE,
    "in": ast.In,
    "not in": ast.NotIn,
    "is": ast.Is,
    "is not": ast.IsNot,
}
_PREFIXES: dict[str, tuple[int, type[ast.unaryop]]] = {
    "!": (NOT, ast.Invert),
    "not": (NOT, ast.Invert),
    "~": (SIGN, ast.Invert),
    "-": (SIGN, ast.USub),
    "+": (SIGN, ast.UAdd),
}
_LEVELS = (
    {sign: level for sign, (level, _) in _ARITHMETIC.items()}
    | dict.fromkeys(_COMPARISONS, COMPARISON)
    | {"if": CHOICE, "%in%": SPECIAL, ":": RANGE}
)
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<literal>[rRbBuUfF]{{0,2}}(?:{QUOTED.pattern})
            | 0[xXoObB]\w+ | (?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d+)?)
        | (?P<sign>%in%|%/%|%%|\*\*|//|<<|>>|[=!<>]=|&&|\|\||not\s+in\b|is\s+not\b)
        | (?P<name>(?:as\.(?:factor|numeric|integer)|is\.na)(?=\s*\()|na\.rm(?=\s*=)|[^\W\d]\w*)
        | (?P<single>\S)
    )""",
    re.VERBOSE,
)
_SKIP_MISSING = "pmin", "pmax"  # Only in these does na.rm change a row's value.


@dataclass(frozen=True)
class _Token:
    kind: str  # "literal", "name", or anything else for a sign
    text: str
    start: int


def parse(text: str) -> ast.expr:
    """The expression's tree. Raises `SyntaxError` if neither language could have written it."""
    return _Parser(text).whole()


class _Parser:
    """Precedence climbing: an operator takes, on its right, whatever binds more tightly."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [_token(match) for match in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = 0

    def whole(self) -> ast.expr:
        tree = self._expression()
        self._expect("")
        return ast.fix_missing_locations(tree)

    def _expression(self, loosest: int = CHOICE, in_slice: bool = False) -> ast.expr:
        """Parse up to the first operator that binds less tightly than `loosest`."""
        left = self._operand(in_slice)
        while (level := _LEVELS.get(self._peek(), -1)) >= loosest:
            if level == RANGE and in_slice:
                break
            if level == COMPARISON:
                left = self._comparisons(left, in_slice)
                continue
            sign = self._take().text
            if sign == "if":
                condition = self._expression(OR)
                self._expect("else")
                left = ast.IfExp(condition, left, self._expression())
                continue
            # A power alone groups from the right.
            right = self._expression(level if level == POWER else level + 1, in_slice)
            if sign == ":":
                left = _range(left, right)
            elif sign == "%in%":
                left = ast.Compare(left, [ast.In()], [right])
            else:
                left = ast.BinOp(left, _ARITHMETIC[sign][1](), right)
        return left

    def _comparisons(self, left: ast.expr, in_slice: bool) -> ast.expr:
        """One comparison, or Python's chain of them."""
        operators, operands = [], []
        while self._peek() in _COMPARISONS:
            operators.append(_COMPARISONS[self._take().text]())
            operands.append(self._expression(COMPARISON + 1, in_slice))
        return ast.Compare(left, operators, operands)

    def _operand(self, in_slice: bool) -> ast.expr:
        """Parse a prefixed expression, or an atom with its calls, subscripts and attributes."""
        if self._peek() in _PREFIXES:
            level, operator = _PREFIXES[self._take().text]
            return ast.UnaryOp(operator(), self._expression(level, in_slice))
        value = self._atom()
        while True:
            if self._accept("("):
                value = self._call(value)
            elif self._accept("["):
                value = ast.Subscript(value, self._subscript(), ast.Load())
            elif self._accept("."):
                value = ast.Attribute(value, self._name(), ast.Load())
            else:
                return value

    def _atom(self) -> ast.expr:
        """Parse a literal, a name, or anything in brackets."""
        token = self.tokens[self.position]
        if token.kind == "literal" or token.text in ("True", "False", "None"):
            return _python(self._take().text)
        if self._accept("["):
            return ast.List(self._items("]"), ast.Load())
        if self._accept("("):
            items = self._items(")")
            is_tuple = len(items) != 1 or self.tokens[self.position - 2].text == ","
            return ast.Tuple(items, ast.Load()) if is_tuple else items[0]
        if self._peek() == "{":
            return self._braces()
        return ast.Name(self._name(), ast.Load())

    def _braces(self) -> ast.expr:
        """A dict or a set, which only Python has."""
        start = self._take().start
        depth = 1
        while depth:
            token = self._take()
            depth += {"{": 1, "}": -1}.get(token.text, 0)
        return _python(self.text[start : token.start + 1])

    def _items(self, closing: str) -> list[ast.expr]:
        items = []
        while not self._accept(closing):
            items.append(self._item())
            if self._peek() != closing:
                self._expect(",")
        return items

    def _item(self) -> ast.expr:
        if self._accept("*"):
            return ast.Starred(self._expression(), ast.Load())
        return self._expression()

    def _call(self, function: ast.expr) -> ast.expr:
        """Parse a call's arguments, after its opening bracket."""
        arguments, keywords = [], []
        while not self._accept(")"):
            if self._accept("**"):
                keywords.append(ast.keyword(None, self._expression()))
            elif self._peek() and self.tokens[self.position + 1].text == "=":
                name = self._name()
                self._expect("=")
                keywords.append(ast.keyword(name, self._expression()))
            else:
                arguments.append(self._item())
            if self._peek() != ")":
                self._expect(",")
        if ast.unparse(function) not in _SKIP_MISSING:  # Summaries skip missing values anyway.
            keywords = [given for given in keywords if given.arg != "na_rm"]
        return ast.Call(function, arguments, keywords)

    def _subscript(self) -> ast.expr:
        indices = [self._index()]
        while self._accept(","):
            indices.append(self._index())
        self._expect("]")
        return indices[0] if len(indices) == 1 else ast.Tuple(indices, ast.Load())

    def _index(self) -> ast.expr:
        """Inside square brackets, a colon makes Python's slice and not R's range."""
        bounds = [self._bound()]
        while len(bounds) < 3 and self._accept(":"):
            bounds.append(self._bound())
        if len(bounds) > 1:
            return ast.Slice(*bounds)
        if bounds[0] is None:
            raise SyntaxError("an index is missing")
        return bounds[0]

    def _bound(self) -> ast.expr | None:
        return None if self._peek() in (":", ",", "]") else self._expression(in_slice=True)

    def _name(self) -> str:
        token = self.tokens[self.position]
        if token.kind != "name" or keyword.iskeyword(token.text):
            raise self._unexpected()
        return self._take().text.replace(".", "_")

    def _peek(self) -> str:
        return self.tokens[self.position].text

    def _take(self) -> _Token:
        if self.tokens[self.position].kind == "end":
            raise self._unexpected()
        self.position += 1
        return self.tokens[self.position - 1]

    def _accept(self, sign: str) -> bool:
        found = self._peek() == sign
        if found:
            self.position += 1
        return found

    def _expect(self, sign: str) -> None:
        if not self._accept(sign):
            raise self._unexpected()

    def _unexpected(self) -> SyntaxError:
        found = self._peek()
        return SyntaxError(f"{found!r} cannot stand there" if found else "it ends too soon")


def _token(match: re.Match[str]) -> _Token:
    kind = str(match.lastgroup)
    text = " ".join(match[kind].split()) if kind == "sign" else match[kind]
    return _Token(kind, text, match.start(kind))


def _python(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def _range(first: ast.expr, last: ast.expr) -> ast.expr:
    """R's `first:last`, which includes both ends and counts down if it has to."""
    try:
        start, end = ast.literal_eval(first), ast.literal_eval(last)
    except ValueError:
        start = end = None
    if type(start) is not int or type(end) is not int:
        raise SyntaxError("a range needs two whole numbers, as in 1:3")
    step = 1 if start <= end else -1
    return _python(f"range({start}, {end + step}, {step})")
