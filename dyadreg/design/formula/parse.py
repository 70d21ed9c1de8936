"""Read a formula's text: its sides, its fixed effects, its terms and their expressions.

Nothing here sees the data's values."""

import ast
import keyword
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import permutations
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Operator, OrderedSet, Term

from dyadreg.design.formula.functions import FACTORS
from dyadreg.errors import DyadregError
from dyadreg.vocabulary.notes import Note

# --------------------------------------------------------------------------------------------------
# Plain stand-ins for column names that Python cannot read.

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_DOTTED = re.compile(r"[^\W\d]\w*(\.\w*)+")
# Any other reserved word of Python can only be a column's name.
_IN_EXPRESSIONS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_KEYWORDS = set(keyword.kwlist) - _IN_EXPRESSIONS


class Aliases:
    """A two-way table of aliases for backticked names, R's dotted ones, and words such as class.

    formulaic makes its own from NumPy's global generator, and they can collide or lose the state
    of a transform such as `center`.
    """

    def __init__(self, columns: Iterable[object]) -> None:
        self.names: dict[str, str] = {}
        self._not_identifiers = [
            n for n in columns if isinstance(n, str) and (_DOTTED.fullmatch(n) or n in _KEYWORDS)
        ]
        self._unquoted: set[str] = set()

    def hide(self, text: str) -> str:
        """Replace each such name in the text by its alias, leaving strings alone."""

        def alias(match: re.Match[str]) -> str:
            if match[0][0] in "'\"":
                return match[0]
            name = match[0].strip("`")
            if name == match[0]:
                self._unquoted.add(name)
            return self.key(name)

        longest_first = sorted(self._not_identifiers, key=len, reverse=True)
        bare = "|".join(map(re.escape, longest_first)) or "(?!)"
        return re.sub(rf"{QUOTED.pattern}|(?<![\w.])(?:{bare})(?![\w(])", alias, text)

    def key(self, name: str) -> str:
        """The alias of a column, which is made on first use."""
        known = {column: key for key, column in self.names.items()}
        key = known.get(name, f"_quoted_{len(known)}_")
        self.names[key] = name
        return key

    def column(self, name: str) -> str:
        """The column behind an alias. Any other name is returned as it is."""
        return self.names.get(name, name)

    def show(self, text: str) -> str:
        """A term's name as the user wrote it, with backticks only inside an expression."""

        def name(match: re.Match[str]) -> str:
            column = self.names[match[0]]
            before = text[: match.start()]
            after = text[match.end() :]
            alone = before[-1:] in ("", ":") and after[:1] in ("", ":", "[")
            return column if alone or column in self._unquoted else f"`{column}`"

        return re.sub("|".join(self.names) or "(?!)", name, text)


def written(name: str) -> str:
    """A column's name as a formula must have it."""
    return name if name.isidentifier() or _DOTTED.fullmatch(name) else f"`{name}`"


# --------------------------------------------------------------------------------------------------
# Parse one expression with R's precedence, into the tree of its meaning in Python.
#
# This is the only place that knows R's operators. Python's own are read too, since a formula may
# mix the two languages. Where they share a sign, R decides: `a == 1 & b` compares first, and `^` is
# a power.

# How tightly each kind of operator binds, from loosest to tightest, as in R's ?Syntax.
CHOICE, OR, AND, NOT, COMPARISON, SHIFT, SUM, PRODUCT, SPECIAL, RANGE, SIGN, POWER = range(12)

_OPERATORS: dict[str, tuple[int, type[ast.operator]]] = {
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
    {sign: level for sign, (level, _) in _OPERATORS.items()}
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


def parse_with_precedence(text: str) -> ast.expr:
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
                left = ast.BinOp(left, _OPERATORS[sign][1](), right)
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


# --------------------------------------------------------------------------------------------------
# Decide which language an expression is in, and name the idioms that are not offered.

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
        plain: ast.expr | None = _python(text.strip())
    except SyntaxError:
        plain = None
    if plain is not None and _only_python(plain):
        return plain, ast.unparse(plain)
    tree = parse_with_precedence(text)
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


# --------------------------------------------------------------------------------------------------
# Split `outcome ~ covariates | sender + receiver`.

FORM = "Write it as 'outcome ~ covariates | sender + receiver'."
FIXED_EFFECTS = (
    "Write '| sender + receiver'; for effects by year, '| sender^year + receiver^year'; for pair "
    "effects too, '| sender^year + receiver^year + sender^receiver'; and for a matched panel, "
    "'| worker + firm^year'."
)
_AS_FACTOR = re.compile(r"(?:C|i|factor|as\.factor)\(\s*([\w.]+|`[^`]*`)\s*\)")


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's outcome and covariates as text, and the role of each column after the bar."""

    text: str
    outcome: str
    covariates: str
    sender_keys: tuple[str, ...]  # The columns whose product is a sender; most often one.
    receiver_keys: tuple[str, ...]
    groups: tuple[str, ...]
    pair_keys: tuple[str, ...] | None = None  # The group keys of the pair effects, if any.

    @property
    def sender(self) -> str:
        return "^".join(self.sender_keys)

    @property
    def receiver(self) -> str:
        return "^".join(self.receiver_keys)

    @property
    def widths(self) -> tuple[int, int]:
        """The number of columns in a sender, and in a receiver."""
        return len(self.sender_keys), len(self.receiver_keys)

    @property
    def has_products(self) -> bool:
        """Whether a side is a product of columns that the other lacks, as firm^year is."""
        return self.widths != (1, 1)

    @property
    def period_keys(self) -> tuple[str, ...]:
        """The group columns that change within one pair effect, such as the year."""
        return tuple(name for name in self.groups if name not in (self.pair_keys or ()))

    @property
    def ids(self) -> tuple[str, ...]:
        return (*self.sender_keys, *self.receiver_keys, *self.groups)


def split_formula(
    formula: str, columns: Collection[object], advise: Callable[[list[str]], str] | None = None
) -> list[ParsedFormula]:
    """Each way to read a formula: with pair effects, it does not say which key is the period.

    formulaic would dummy-code the ids and rejects `^` among them. `advise` takes the names of three
    plain fixed effects, and says what to write instead, if it can.
    """
    if not isinstance(formula, str):
        raise DyadregError(f"The formula must be text, not {type(formula).__name__}. {FORM}")
    text = formula.strip().replace("\n", " ")
    if "#" in QUOTED.sub("", text):
        raise DyadregError(
            "Stata's # is not offered. Write a:b for a#b and a*b for a##b, with C(g) for i.g and "
            "I(x**2) for c.x#c.x; after the '|', write sender^year."
        )
    sides = _split(text, "~")
    if len(sides) == 3 and len(_split(sides[1], "|")) > 1:
        raise DyadregError(f"Instrumental variables, after a second '~', are not offered. {FORM}")
    if len(sides) != 2 or not sides[0]:
        raise DyadregError(f"The formula {text!r} needs one outcome and one '~'. {FORM}")
    right = _split(sides[1], "|")
    if len(right) != 2:
        raise DyadregError(f"The formula {text!r} needs one '|' before its two ids. {FORM}")
    fixed_effects = [_keys(fixed_effect, columns) for fixed_effect in _split(right[1], "+")]
    if len(fixed_effects) not in (2, 3) or not all(
        all(fixed_effect) for fixed_effect in fixed_effects
    ):
        raise DyadregError(
            f"Exactly two ids must follow the '|', not {right[1]!r}. {FIXED_EFFECTS}"
            + _as_dummies(fixed_effects[2:])
        )
    groups = tuple(name for name in fixed_effects[0] if name in fixed_effects[1])
    sender, receiver = (
        tuple(name for name in keys if name not in groups) for keys in fixed_effects[:2]
    )
    if len(fixed_effects) == 2 and not sender and not receiver:
        raise DyadregError(f"The two ids in {right[1]!r} must be different columns. {FORM}")
    _check_not_nested(fixed_effects)
    if len(fixed_effects) == 2:
        return [ParsedFormula(text, sides[0], right[0], sender, receiver, groups)]
    interpretations = [
        ParsedFormula(text, sides[0], right[0], *roles)
        for pair in (2, 1, 0)
        if (
            roles := _with_pairs(
                fixed_effects[:pair] + fixed_effects[pair + 1 :], fixed_effects[pair]
            )
        )
    ]
    if not interpretations:
        names = [name for keys in fixed_effects for name in keys]
        advice = advise(names) if advise and len(names) == 3 else ""
        raise DyadregError(
            f"The fixed effects {right[1]!r} are not offered. "
            + (advice or FIXED_EFFECTS + _as_dummies(fixed_effects[2:]))
        )
    return interpretations


def _check_not_nested(fixed_effects: list[list[str]]) -> None:
    """Refuse a set of fixed effects that another already holds, as firm^year holds year."""
    for inner, outer in permutations(fixed_effects, 2):
        if set(inner) <= set(outer):
            raise DyadregError(
                f"Effects for {'^'.join(outer)} already hold those for {'^'.join(inner)}, so "
                f"both together are not offered. {FIXED_EFFECTS}"
            )


def _as_dummies(further: list[list[str]]) -> str:
    """The remedy for a set of fixed effects beyond the sender's and the receiver's."""
    if not further or not all(further[-1]):
        return ""
    dummies = ":".join(f"C({written(name)})" for name in further[-1])
    return f" Any other effect with few levels can be a term before the '|', as in {dummies}."


def _keys(fixed_effect: str, columns: Collection[object]) -> list[str]:
    """The columns that one set of fixed effects combines, by fixest's ^ or by R's colon."""
    keys = []
    for key in _split(fixed_effect, "^"):
        for name in [key] if key in columns else _split(key, ":"):
            if name not in columns and (wrapped := _AS_FACTOR.fullmatch(name)):
                name = wrapped[1]
            if name not in columns and re.search(r"[*/(\[]|^[ic]\.", QUOTED.sub("", name)):
                raise DyadregError(f"The effect {fixed_effect!r} is not offered. {FIXED_EFFECTS}")
            keys.append(unquote(name))
    return list(dict.fromkeys(keys))


def _with_pairs(nodes: list[list[str]], pair: list[str]) -> tuple[tuple[str, ...], ...] | None:
    """The sender, receiver, groups and pair keys, if `pair` can be the pair effects."""
    groups = tuple(name for name in nodes[0] if name in nodes[1])
    sender, receiver = ({*fixed_effect} - {*groups} for fixed_effect in nodes)
    keys = tuple(name for name in groups if name in pair)
    if len(sender) == len(receiver) == 1 and {*pair} == {*sender, *receiver, *keys}:
        return (tuple(sender), tuple(receiver), groups, keys) if keys != groups else None
    return None


def unquote(name: str) -> str:
    return name[1:-1] if re.fullmatch("`[^`]*`", name) else name


def _split(text: str, separator: str) -> list[str]:
    """Split outside quotes and brackets."""
    bare = QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    depth = 0
    cuts = [-1]
    for index, character in enumerate(bare):
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character == separator and depth == 0:
            cuts.append(index)
    if depth or "`" in bare:
        raise DyadregError(f"The formula has an unmatched bracket or backtick in {text!r}.")
    return [text[a + 1 : b].strip() for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]


# --------------------------------------------------------------------------------------------------
# Expand the right side into terms with formulaic, noticing whatever its algebra would lose.


@dataclass(frozen=True)
class Expression:
    """One factor of a term, or the outcome."""

    code: str  # It is in Python, with aliases for odd names.
    name: str  # It is as the user would know it, with the same aliases.
    bare: bool = False  # Whether it is just a column, in which case `code` is its name.

    @classmethod
    def read(cls, text: str, aliases: Aliases) -> "Expression":
        """Parse an expression written in R or in Python."""
        try:
            tree, name = translate(text)
        except SyntaxError as error:
            raise DyadregError(
                f"Cannot read {aliases.show(text)!r} in the formula: {error.msg}."
            ) from None
        return cls(ast.unparse(tree), name)

    @property
    def tree(self) -> ast.expr:
        """The code's syntax tree. A bare column is one name, whatever signs it holds."""
        return ast.Name(self.code, ast.Load()) if self.bare else _python(self.code)


@dataclass(frozen=True)
class FormulaTerm:
    """A product of factors in the formula, such as a:C(b), which may give several columns."""

    factors: tuple[Expression, ...]
    scale: str  # A number that multiplies the term, or empty text.

    @property
    def name(self) -> str:
        return ":".join([*filter(None, [self.scale]), *(factor.name for factor in self.factors)])


class RightSide:
    """The terms in formulaic's order, and notes on what may not be what the user meant.

    `dot` lists the columns that a "." stands for. `never` has the ids and the outcome's columns,
    which a minus may remove without a note.
    """

    def __init__(self, text: str, aliases: Aliases, dot: list[str], never: Collection[str]) -> None:
        self._aliases = aliases
        self._never = never
        self._expressions: dict[str, Expression] = {}  # The keys are their stand-in names.
        self.notes: list[Note] = []
        self.nested: list[tuple[Expression, Expression]] = []  # These are the sides of each a / b.
        try:
            tokens = list(tokenize(text))
            _check_numbers(tokens)
            words = " ".join(map(self._word, tokens))
            parser = DefaultFormulaParser(operator_resolver=_Watched(self))
            context = {"__formulaic_variables_available__": dot}
            # With the intercept forced in, factors keep a base level even after "0 +".
            terms = Formula(f"{words} + 1", _parser=parser, _context=context)
        except DyadregError:
            raise
        except (FormulaicError, SyntaxError, ValueError, StopIteration) as error:
            reason = re.sub(r"_term_\d+_", lambda key: self._expressions[key[0]].name, str(error))
            reason = aliases.show(reason.partition("\n")[0]) or "a power must be a positive number."
            raise DyadregError(
                f"Cannot read the formula: {reason} Arithmetic and comparisons go inside I(), as "
                f"in I(2 * x) or I(x > 0). {FORM}"
            ) from None
        self.terms = [self._formula_term(term) for term in terms if term.degree]

    def _word(self, token: Any) -> str:
        """A token as formulaic should see it, with each expression behind a plain name."""
        if token.kind.value == "python":
            return self._key(Expression.read(token.token, self._aliases))
        if token.kind.value == "operator" and token.token == "in":
            return ":"  # R reads a %in% b so. formulaic would add b.
        # As a plain name, a backticked column is the same factor as it is without backticks.
        name = self._aliases.column(token.token)
        return f"`{name}`" if token.kind.value == "name" and name != "." else token.token

    def _key(self, expression: Expression) -> str:
        """The plain name that stands for an expression, the same each time it appears."""
        known = {seen.code: key for key, seen in self._expressions.items()}
        key = known.get(expression.code, f"_term_{len(known)}_")
        self._expressions.setdefault(key, expression)
        return key

    def _formula_term(self, term: Any) -> FormulaTerm:
        """Convert one of formulaic's terms, putting the expressions back."""
        literals = [f.expr for f in term.factors if f.eval_method.value == "literal"]
        factors = (
            self._expressions.get(f.expr) or Expression(f.expr, f.expr, True)
            for f in term.factors
            if f.expr not in literals
        )
        return FormulaTerm(tuple(factors), ":".join(number for number in literals if number != "1"))

    def _written(self, term: Any, sign: str = ":") -> str:
        """One of formulaic's terms as the user would type it."""
        factors = self._formula_term(term).factors
        names = (written(factor.name) if factor.bare else factor.name for factor in factors)
        return self._aliases.show(f" {sign.join(names)} ").strip()

    def power(self, usual: Callable[..., Any], base: Any, exponent: Any) -> Any:
        """A power of one variable is arithmetic, as in fixest. Of a sum, it is interactions."""
        powers = [str(term) for term in exponent]
        if (
            len(base) != 1
            or len(powers) != 1
            or not re.fullmatch(r"[\d.]+", powers[0])
            or powers == ["1"]
        ):
            return usual(base, exponent)
        (term,) = base
        if len(factors := self._formula_term(term).factors) != 1 or len(term.factors) != 1:
            raise DyadregError("Write a power of a product inside I(), as in I((a * b)**2).")
        (factor,) = factors
        if factor.code.partition("(")[0] in FACTORS and not factor.bare:
            raise DyadregError(f"{self._written(term)} is a factor, and has no power.")
        code, name = factor.code, factor.name
        if factor.bare and not factor.code.isidentifier():
            code = name = self._aliases.key(factor.code)
        square = Expression.read(f"I(({code}) ** {powers[0]})", self._aliases)
        if name != code:
            square = Expression(square.code, f"I({name} ** {powers[0]})")
        return OrderedSet([Term([Factor(self._key(square), eval_method="lookup")])])

    def times(self, usual: Callable[..., Any], left: Any, right: Any) -> Any:
        """A variable times itself is that variable again, in R's algebra and in formulaic's."""
        first = dict.fromkeys(factor for term in left for factor in term.factors)
        second = {factor for term in right for factor in term.factors}
        for factor in (f for f in first if f in second and f.eval_method.value != "literal"):
            name = self._written(Term([factor]))
            note = Note(
                f"In a formula, {name} times {name} is {name} again.",
                f"For a number's square, write I({name}**2).",
            )
            if len(left) == len(right) == 1:
                raise DyadregError(str(note))
            self.notes.append(note)
        return usual(left, right)

    def minus(self, usual: Callable[..., Any], *sides: Any) -> Any:
        """Note a minus that removes nothing, since the user probably meant a subtraction."""
        present = sides[0] if len(sides) == 2 else ()
        for term in sides[-1]:
            if term.degree and term not in present and str(term) not in self._never:
                name = self._written(term)
                self.notes.append(
                    Note(
                        f"In a formula, a minus removes a term, so {name} is not in the model.",
                        f"To subtract it, write I(x - {self._written(term, ' * ')}).",
                    )
                )
        return usual(*sides)

    def divided(self, usual: Callable[..., Any], left: Any, right: Any) -> Any:
        """Record the sides of a / b, which can be told from a ratio once their types are known."""
        tops = [factor for term in left for factor in self._formula_term(term).factors]
        bottoms = [factor for term in right for factor in self._formula_term(term).factors]
        if tops and bottoms:
            self.nested.append((tops[0], bottoms[0]))
        return self.times(usual, left, right)


def _shape(tokens: list[Any]) -> str:
    """The formula with x for each variable, and n for each number other than 0 and 1."""
    shape = ""
    for token in tokens:
        if token.kind.value in ("name", "python"):
            shape += "x"
        elif token.token not in ("0", "1") and re.fullmatch(r"\d[\d.]*|\.\d+", token.token):
            shape += "n"
        else:
            shape += token.token.replace("**", "^")
    # A plain exponent is no arithmetic: (a + b)^2 means the interactions of up to two terms.
    return re.sub(r"\^(?:[01n]|\([01n]\))", "^x", shape)


_BRACKET_WITH_0_OR_1 = r"\([^()]*(?:[-+][01]|[01][-+])[^()]*\)"
_BRACKET_LESS_1 = r"\([^()]*(?:-1(?!:)|1-)[^()]*\)"
# The shapes in which a number can only be meant as arithmetic. Beside a colon it scales a term.
_ARITHMETIC = (
    r"[01n]/",  # 1/p
    r"/[01n]",  # p/2
    r"[-+]n(?!:)",  # a - 4
    r"(?<!:)n[-+]",  # 4 - a
    rf"\^{_BRACKET_WITH_0_OR_1}",  # a^(3 - 1)
    rf"{_BRACKET_WITH_0_OR_1}\^",  # (a + 1)^2
    rf"[:*/]{_BRACKET_LESS_1}",  # b:(a - 1)
    rf"{_BRACKET_LESS_1}[:*/]",  # (1 - a):b
)


def _check_numbers(tokens: list[Any]) -> None:
    """Refuse arithmetic with a number, which the algebra would take for the intercept or ignore."""
    shape = _shape(tokens)
    if any(re.search(pattern, shape) for pattern in _ARITHMETIC):
        raise DyadregError(
            "Outside I(), a formula does no arithmetic with numbers. Write I(1 / x), I((x - 4)^2) "
            "or I(x^(1/2))."
        )


class _Watched(DefaultOperatorResolver):
    """formulaic's operators, with `RightSide` checking their operands before they are applied."""

    def __init__(self, side: RightSide) -> None:
        super().__init__()
        self._hooks: dict[str, Callable[..., Any]] = {
            "^": side.power,
            "**": side.power,
            "*": side.times,
            ":": side.times,
            "-": side.minus,
            "/": side.divided,
        }

    @property
    def operators(self) -> list[Operator]:
        return [
            self._watched(operator) if operator.symbol in self._hooks else operator
            for operator in super().operators
        ]

    def _watched(self, usual: Operator) -> Operator:
        return Operator(
            usual.symbol,
            arity=usual.arity,
            precedence=usual.precedence,
            associativity=usual.associativity,
            fixity=usual.fixity,
            to_terms=partial(self._hooks[usual.symbol], usual.to_terms),
        )
