"""How a formula's expressions use each name, which decides how its column must be prepared."""

import ast
from dataclasses import dataclass, field

from dyadreg.design.formula.aliases import Aliases
from dyadreg.design.formula.functions import FACTORS
from dyadreg.design.formula.idioms import is_logical

_STATEFUL = {"bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize"}
_MATCHING = {"isin", "eq", "ne", "equal", "not_equal"}  # These are methods or NumPy functions.


@dataclass(frozen=True)
class Comparison:
    """One comparison in a formula, with the code of the whole and of each side."""

    code: str
    left: str
    right: str
    ordering: bool  # Whether it is <, ≤, > or ≥, and not equality or membership.
    by_sign: bool  # Whether it has an operator, and not a function such as isin.


@dataclass
class Uses:
    """The names in a formula, sorted by what is done with them."""

    aliases: Aliases
    values: list[str] = field(default_factory=list)  # These are in order, with repeats.
    functions: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)  # These stand alone as a factor or the outcome.
    factors: list[str] = field(default_factory=list)  # These are given to C() and the like.
    logical: set[str] = field(default_factory=set)  # These are operands of &, | or ~.
    arithmetic: set[str] = field(default_factory=set)  # These are operands of +, *, < and the like.
    cutoffs: list[tuple[str, float]] = field(default_factory=list)  # x > 0.1 gives ("x", 0.1).
    # Inner expressions that must be checked on their own: a comparison turns NaN into False, and
    # one infinity spoils every row of a transform such as scale(). True marks the second kind.
    inner: dict[str, bool] = field(default_factory=dict)
    comparisons: list[Comparison] = field(default_factory=list)

    def add_column(self, name: str) -> None:
        self.values.append(name)
        self.bare.add(name)

    def add_expression(self, code: str) -> None:
        """Record each name that the code uses, and how it uses it."""
        tree = ast.parse(code, mode="eval")
        self.values += names_in(tree, self.aliases)
        for node in ast.walk(tree):
            if isinstance(node, ast.Call):
                self._call(node)
            elif isinstance(node, ast.Compare):
                ordering = isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
                self._compare(node, node.left, node.comparators[0], ordering)
            elif isinstance(node, ast.UnaryOp | ast.BinOp):
                sides = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
                if is_logical(node):
                    self.logical.update(self._names(*sides))
                    self._may_hide(*sides)
                else:
                    self.arithmetic.update(self._names(*sides))

    def only_as_factor(self, name: str) -> bool:
        """Whether the column is used only for its levels, and never as a number."""
        return self.factors.count(name) == self.values.count(name)

    def _names(self, *nodes: ast.AST) -> list[str]:
        return [self.aliases.column(n.id) for n in nodes if isinstance(n, ast.Name)]

    def _call(self, node: ast.Call) -> None:
        """Record the function that is called, and what it does with its first argument."""
        function = "".join(self._names(node.func))
        first = node.args[:1]
        self.functions.update(self._names(node.func))
        if function in FACTORS:
            self.factors += self._names(*first)
        elif function in _STATEFUL and first:
            self.inner[ast.unparse(first[0])] = True
        elif function == "ifelse":
            self._may_hide(*first)
        elif isinstance(node.func, ast.Attribute) and node.func.attr in _MATCHING and first:
            left, right = [node.func.value, *node.args[:2]][-2:]
            self._compare(node, left, right, False)

    def _compare(self, whole: ast.expr, left: ast.expr, right: ast.expr, ordering: bool) -> None:
        """Record a comparison, and any fraction that a column is compared with."""
        code = [ast.unparse(node) for node in (whole, left, right)]
        self.comparisons.append(
            Comparison(code[0], code[1], code[2], ordering, isinstance(whole, ast.Compare))
        )
        names = self._names(left, right)
        if ordering:
            self.arithmetic.update(names)
        self._may_hide(left, right)
        for side in (left, right, *getattr(right, "elts", getattr(right, "args", ()))):
            number = side.operand if isinstance(side, ast.UnaryOp) else side
            if isinstance(number, ast.Constant) and isinstance(number.value, float):
                self.cutoffs += [(name, ast.literal_eval(side)) for name in names]

    def _may_hide(self, *nodes: ast.expr) -> None:
        """Record operands whose NaN a condition would silently turn into False."""
        for node in nodes:
            if isinstance(node, ast.BinOp | ast.Call | ast.UnaryOp) and not is_logical(node):
                self.inner.setdefault(ast.unparse(node), False)


def names_in(tree: ast.AST, aliases: Aliases) -> list[str]:
    """The names that it uses as values, in order and with repeats."""
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [node.func for node in calls]
    names = [aliases.column(n.id) for n in nodes if isinstance(n, ast.Name) and n not in called]
    quoted = [
        argument for node in calls if ast.unparse(node.func) == "Q" for argument in node.args[:1]
    ]
    return names + [
        str(argument.value) for argument in quoted if isinstance(argument, ast.Constant)
    ]
