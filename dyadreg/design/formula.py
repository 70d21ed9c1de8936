"""Split `outcome ~ covariates | sender + receiver`, and see which names each part uses."""

import ast
import re
from dataclasses import dataclass, field

from dyadreg.errors import DyadregError

FORM = "Write it as 'outcome ~ covariates | sender + receiver'."
_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


@dataclass(frozen=True)
class Parts:
    text: str
    outcome: str
    covariates: str
    sender: str
    receiver: str
    groups: tuple[str, ...]

    @property
    def ids(self) -> tuple[str, ...]:
        return (self.sender, self.receiver, *self.groups)


def split_formula(formula: str) -> Parts:
    """The parts of a formula. formulaic would dummy-code the ids and rejects `^` among them."""
    if not isinstance(formula, str):
        raise DyadregError(f"The formula must be text, not {type(formula).__name__}. {FORM}")
    text = formula.strip().replace("\n", " ")
    sides = _split(text, "~")
    if len(sides) != 2 or not sides[0]:
        raise DyadregError(f"The formula {text!r} needs one outcome and one '~'. {FORM}")
    right = _split(sides[1], "|")
    if len(right) != 2:
        raise DyadregError(f"The formula {text!r} needs one '|' before its two ids. {FORM}")
    if not right[0]:
        raise DyadregError(f"The formula {text!r} has no covariate. {FORM}")
    effects = [[unquote(name) for name in _split(e, "^")] for e in _split(right[1], "+")]
    if len(effects) != 2 or not all(all(effect) for effect in effects):
        raise DyadregError(f"Exactly two ids must follow the '|', not {right[1]!r}. {FORM}")
    groups = tuple(name for name in effects[0] if name in effects[1])
    sender, receiver = ([name for name in effect if name not in groups] for effect in effects)
    if not sender and not receiver:
        raise DyadregError(f"The two ids in {right[1]!r} must be different columns. {FORM}")
    if len(sender) != 1 or len(receiver) != 1:
        raise DyadregError(
            f"Both ids in {right[1]!r} need the same groups, as in 'sender^year + receiver^year'."
        )
    return Parts(text, sides[0], right[0], sender[0], receiver[0], groups)


def unquote(name: str) -> str:
    return name[1:-1] if re.fullmatch("`[^`]*`", name) else name


def _split(text: str, separator: str) -> list[str]:
    """Split outside quotes and brackets."""
    bare = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    depth, cuts = 0, [-1]
    for place, character in enumerate(bare):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            cuts.append(place)
    if depth or "`" in bare:
        raise DyadregError(f"The formula has an unmatched bracket or backtick in {text!r}.")
    return [text[a + 1 : b].strip() for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]


@dataclass
class Uses:
    """The names in a formula's expressions, by the way each is used."""

    values: list[str] = field(default_factory=list)  # in order, with repeats
    functions: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)  # as a term of its own
    factors: list[str] = field(default_factory=list)  # as the first argument of C()
    logical: set[str] = field(default_factory=set)  # under &, | or ~
    arithmetic: set[str] = field(default_factory=set)  # under +, *, < and the like

    def add_column(self, name: str) -> None:
        self.values.append(name)
        self.bare.add(name)

    def add_expression(self, expression: str) -> None:
        quoted: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            if match[0][0] != "`":
                return match[0]
            quoted[key := f"_quoted_{len(quoted)}_"] = match[0][1:-1]
            return key

        def names(*nodes: ast.AST) -> list[str]:
            return [quoted.get(n.id, n.id) for n in nodes if isinstance(n, ast.Name)]

        try:
            nodes = list(ast.walk(ast.parse(_QUOTED.sub(alias, expression).strip(), mode="eval")))
        except SyntaxError as error:
            raise DyadregError(f"Cannot read {expression!r} in the formula: {error.msg}.") from None
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = [call.func for call in calls]
        self.functions.update(names(*called))
        self.values += names(*(node for node in nodes if node not in called))
        for call in calls:
            if names(call.func) == ["C"]:
                self.factors += names(*call.args[:1])
            elif names(call.func) == ["Q"]:
                self.values += [str(a.value) for a in call.args if isinstance(a, ast.Constant)]
        for node in nodes:
            if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
                self.logical.update(names(node.operand))
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
                self.logical.update(names(node.left, node.right))
            elif isinstance(node, ast.BinOp):
                self.arithmetic.update(names(node.left, node.right))
            elif isinstance(node, ast.Compare) and not isinstance(node.ops[0], ast.Eq | ast.NotEq):
                self.arithmetic.update(names(node.left, *node.comparators))

    def only_as_factor(self, name: str) -> bool:
        return self.factors.count(name) == self.values.count(name)
