"""Expand the right side into terms with formulaic, noticing whatever its algebra would lose."""

import ast
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Operator, OrderedSet, Term

from dyadreg.design.formula.aliases import Aliases, written
from dyadreg.design.formula.functions import FACTORS
from dyadreg.design.formula.idioms import translate
from dyadreg.design.formula.splitting import FORM
from dyadreg.errors import DyadregError
from dyadreg.vocabulary.notes import Note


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
