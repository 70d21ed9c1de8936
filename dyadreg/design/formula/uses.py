"""How a formula's expressions use each name, which decides how its column must be prepared."""

import ast
from dataclasses import dataclass, field

from dyadreg.design.formula.parts import Aliases
from dyadreg.errors import DyadregError

_STATEFUL = {"bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize"}


@dataclass
class Uses:
    aliases: Aliases
    values: list[str] = field(default_factory=list)  # in order, with repeats
    functions: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)  # as a term of its own
    factors: list[str] = field(default_factory=list)  # as the first argument of C()
    logical: set[str] = field(default_factory=set)  # under &, | or ~
    arithmetic: set[str] = field(default_factory=set)  # under +, *, < and the like
    cutoffs: list[tuple[str, float]] = field(default_factory=list)  # as in x > 0.1
    # Inner expressions that must be checked on their own: a comparison turns NaN into False, and
    # one infinity spoils every row of a transform such as scale(). True marks the second kind.
    inner: dict[str, bool] = field(default_factory=dict)
    sums: list[ast.BinOp] = field(default_factory=list)

    def add_column(self, name: str) -> None:
        self.values.append(name := self.aliases.names.get(name, name))
        self.bare.add(name)

    def add_expression(self, expression: str) -> None:
        try:
            nodes = list(ast.walk(ast.parse(expression.strip(), mode="eval")))
        except SyntaxError as error:
            shown = self.aliases.show(expression)
            raise DyadregError(f"Cannot read {shown!r} in the formula: {error.msg}.") from None
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        self.functions.update(self._names(*called))
        self.values += self._names(*(node for node in nodes if node not in called))
        for node in nodes:
            if isinstance(node, ast.Call):
                self._call(node)
            elif isinstance(node, ast.Compare):
                self._comparison(node)
            elif isinstance(node, ast.UnaryOp) and _is_logical(node):
                self.logical.update(self._names(node.operand))
            elif isinstance(node, ast.BinOp):
                kind = self.logical if _is_logical(node) else self.arithmetic
                kind.update(self._names(node.left, node.right))
                self.sums += [node] * isinstance(node.op, ast.Add)

    def only_as_factor(self, name: str) -> bool:
        return self.factors.count(name) == self.values.count(name)

    def check_sums(self) -> None:
        """Refuse a sum of two conditions, which R and Stata count but NumPy reads as "or"."""
        for node in self.sums:
            sides = node.left, node.right
            if all(_is_logical(side) or self.logical & {*self._names(side)} for side in sides):
                raise DyadregError(
                    f"Both sides of {self.aliases.show(ast.unparse(node))} are true or false, and "
                    "Python would not add them. Multiply one by 1 to count, or write | for 'or'."
                )

    def _names(self, *nodes: ast.AST) -> list[str]:
        return [self.aliases.names.get(n.id, n.id) for n in nodes if isinstance(n, ast.Name)]

    def _call(self, node: ast.Call) -> None:
        function, first = "".join(self._names(node.func)), node.args[:1]
        if function == "C":
            self.factors += self._names(*first)
        elif function == "Q":
            self.values += [str(a.value) for a in first if isinstance(a, ast.Constant)]
        elif function in _STATEFUL and first:
            self.inner[ast.unparse(first[0])] = True

    def _comparison(self, node: ast.Compare) -> None:
        sides = node.left, *node.comparators
        if not isinstance(node.ops[0], ast.Eq | ast.NotEq):
            self.arithmetic.update(self._names(*sides))
        for side in sides:
            if isinstance(side, ast.BinOp | ast.Call):
                self.inner.setdefault(ast.unparse(side), False)
            number = side.operand if isinstance(side, ast.UnaryOp) else side
            if isinstance(number, ast.Constant) and isinstance(number.value, float):
                self.cutoffs += [(name, ast.literal_eval(side)) for name in self._names(*sides)]


def _is_logical(node: ast.AST) -> bool:
    operator = getattr(node, "op", None)
    return isinstance(node, ast.Compare) or isinstance(
        operator, ast.BitAnd | ast.BitOr | ast.Invert
    )
