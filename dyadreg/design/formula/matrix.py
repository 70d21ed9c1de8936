"""Turn terms into named columns with formulaic, after counting how many that will make."""

import ast
import contextlib
import math
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from dyadreg.arrays import Floats
from dyadreg.design.formula.evaluate import Evaluator
from dyadreg.design.formula.functions import (
    CLOSE,
    FACTORS,
    OPEN,
    levels_of,
    show_level,
    shown_levels,
    unwrapped,
)
from dyadreg.design.formula.parse import Expression, FormulaTerm
from dyadreg.errors import DyadregError
from dyadreg.runtime.limits import MAX_TERMS, check_model
from dyadreg.vocabulary import terms
from dyadreg.vocabulary.terms import Part, plain_level

_filters = threading.RLock()  # Warning filters belong to the whole process.
# The memory error names the widest term only if it has more columns than this.
_WIDE_TERM = 10


@dataclass(frozen=True)
class Width:
    """A factor's number of columns, or of levels, one of which a term may then leave out."""

    count: int
    levels: bool = False


def width_of(
    factor: Expression, evaluator: Evaluator, names: dict[str, Any], frame: pd.DataFrame
) -> tuple[Width, Floats | None]:
    """Count a factor's columns or levels without building them, since they may be too many.

    If it is one column of finite numbers, that is returned too.
    """
    value = partial(evaluator.value, names=names)
    if not callable(evaluator.scope.get("i")) and (call := _indicators(factor)):
        keywords = {str(named.arg): value(ast.unparse(named.value)) for named in call.keywords}
        arguments = [value(ast.unparse(argument)) for argument in call.args]
        return Width(len(shown_levels(*arguments, **keywords)[0])), None
    found = frame[factor.code] if factor.bare else value(factor.code)
    marked = getattr(getattr(found, "__formulaic_metadata__", None), "kind", None)
    plain = unwrapped(found)
    if isinstance(plain, dict):
        return Width(len(plain)), None
    if np.ndim(plain) == 0 or len(plain) != len(frame):
        raise DyadregError("it must give one value for each row.")
    if np.ndim(plain) > 1:
        return Width(np.shape(plain)[1]), None
    column = pd.Series(plain, copy=False)
    if marked is Factor.Kind.CATEGORICAL or column.dtype.kind == "O":
        return Width(len(levels_of(plain)), True), None
    is_numbers = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
    return Width(1), column.to_numpy(float) if is_numbers and np.isfinite(column).all() else None


def check_width(
    terms: list[FormulaTerm],
    widths: dict[Expression, Width],
    n_rows: int,
    show: Callable[[str], str],
) -> None:
    """Refuse a formula whose columns would pass the limit on terms, or would not fit in memory."""
    least = [math.prod(widths[f].count - widths[f].levels for f in term.factors) for term in terms]
    most = [math.prod(widths[f].count for f in term.factors) for term in terms]
    check_count(dict(zip(terms, least, strict=True)), show)
    widest = terms[int(np.argmax(most))]
    cause = f" {show(widest.name)} alone has {max(most):,}." if max(most) > _WIDE_TERM else ""
    check_model(n_rows, sum(most), max(most) == 1, cause)


def check_count(columns: dict[FormulaTerm, int], show: Callable[[str], str]) -> None:
    """Refuse more columns than the limit, and name the term that gives the most."""
    if sum(columns.values()) > MAX_TERMS:
        widest = max(columns, key=lambda term: columns[term])
        raise DyadregError(
            f"The formula expands to more than the limit of {MAX_TERMS} terms, "
            f"{columns[widest]:,} of them from {show(widest.name)}. If that is a "
            "number, store it as one; if it is a node or a year, it belongs after the '|'; if it "
            "has many rare levels, merge them."
        )


class Matrix:
    """formulaic's view of the terms, and the way back to the user's names."""

    def __init__(self, terms: list[FormulaTerm], evaluator: Evaluator) -> None:
        self.terms = terms
        self.evaluator = evaluator
        factors = dict.fromkeys(factor for term in terms for factor in term.factors)
        # Each factor has a name of its own, so that none is mistaken for part of another.
        self.codes: dict[Expression, str] = {}
        for number, factor in enumerate(factors):
            if factor.bare:
                code = evaluator.aliases.key(factor.code)
            else:
                code = evaluator.runnable(factor.code)
            self.codes[factor] = f"_factor_({code}, {number})"

    def spec_of(self, terms: list[FormulaTerm]) -> Any:
        """Make a new formulaic spec, since formulaic writes knots and levels into the one used."""

        def convert(term: FormulaTerm) -> Any:
            scales = [Factor(s, eval_method="literal") for s in term.scale.split(":") if s]
            factors = [Factor(self.codes[f], eval_method="python") for f in term.factors]
            return Term([*scales, *factors])

        intercept = Term([Factor("1", eval_method="literal")])
        return ModelSpec(Formula([intercept, *map(convert, terms)]), output="pandas")

    def build(self, spec: Any, frame: pd.DataFrame, names: dict[str, Any], levels: bool) -> Any:
        """Have formulaic make the model matrix. `levels` says whether any factor has levels."""
        with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
            if levels:  # formulaic would code an unknown level as the base level.
                stack.enter_context(_filters)
                stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame[[]], context=names | {"_factor_": _first})

    def columns(self, matrix: Any, n_rows: int) -> dict[FormulaTerm, dict[str, Floats]]:
        """Each formula term's columns by name, with NaN in the rows that formulaic dropped."""
        frame = matrix if len(matrix) == n_rows else matrix.reindex(range(n_rows))
        seen = set()
        found: dict[FormulaTerm, dict[str, Floats]] = {term: {} for term in self.terms}
        for formula_term, key, term in self._named_columns(matrix.model_spec):
            name = term.name
            if matrix[key].dtype.kind not in "fiub":
                raise DyadregError(f"{name} has type {matrix[key].dtype}; it must be a number.")
            if name in seen:
                raise DyadregError(
                    f"Two terms would both be named {name}. Leave out or rename one."
                )
            seen.add(name)
            found[formula_term][name] = frame[key].infer_objects().to_numpy(float)
        return found

    def model_terms(self, spec: Any) -> dict[str, terms.Term]:
        """The parts of each column, by its name."""
        return {term.name: term for _, _, term in self._named_columns(spec)}

    def _named_columns(self, spec: Any) -> Iterator[tuple[FormulaTerm, str, terms.Term]]:
        """Each column's term in the formula, formulaic's name for it, and our own."""
        by_term = list(spec.term_indices.values())[1:]  # The first is the intercept.
        for formula_term, indices in zip(self.terms, by_term, strict=True):
            scale = [Part.plain(number) for number in formula_term.scale.split(":") if number]
            for key in (spec.column_names[index] for index in indices):
                name = ":".join([*(part.text for part in scale), self.show(key)])
                parts = (*scale, *self._parts(formula_term, key))
                yield formula_term, key, terms.Term(name, parts)

    def _parts(self, formula_term: FormulaTerm, key: str) -> Iterator[Part]:
        """Split formulaic's name for a column, which has each factor's code and any level."""
        factors = {self.codes[factor]: factor for factor in formula_term.factors}
        pieces = re.split(f"(?:^|:)({'|'.join(map(re.escape, factors))})", key)
        show = self.evaluator.aliases.show
        for code, suffix in zip(pieces[1::2], pieces[2::2], strict=True):
            factor = factors[code]
            name = self._factor_name(factor)
            if not suffix:
                yield Part.plain(name)
            elif suffix.startswith(OPEN):
                column, partner = (show(piece) for piece in family(factor))
                level = suffix[1:-1]
                yield Part(f"{column}::{level}", column, column, level, name)
                if partner:
                    yield Part.plain(partner[1:], name)
            else:
                level = plain_level(suffix[1:-1].removeprefix("T."))
                yield Part(name + suffix, name, self._column_of(factor), level, name)

    def _factor_name(self, factor: Expression) -> str:
        return self.evaluator.aliases.show("".join(family(factor)))

    def _column_of(self, factor: Expression) -> str:
        """What a factor's levels are levels of, from inside any C(), i() or relevel()."""
        whole = inner = factor.tree
        while isinstance(inner, ast.Call) and ast.unparse(inner.func) in FACTORS and inner.args:
            inner = inner.args[0]
        return self.evaluator.aliases.show(factor.name if inner is whole else ast.unparse(inner))

    def show(self, text: str) -> str:
        """Replace formulaic's names in a text by those that the user would know."""
        factors = {code: factor for factor, code in self.codes.items()}

        def name(match: re.Match[str]) -> str:
            factor = factors[match[1]]
            if match[2] is None:
                return factor.name
            before, after = family(factor)
            return f"{before}::{match[2]}{after}"

        pattern = f"({'|'.join(map(re.escape, factors))})(?:{OPEN}(.*?){CLOSE})?"
        return self.evaluator.aliases.show(re.sub(pattern, name, text))

    def factors(self, spec: Any) -> list[terms.Factor]:
        """Each factor's levels in their order, and the base that the formula gives it."""
        found = []
        names = "\n".join(spec.column_names)
        for factor, code in self.codes.items():
            levels = spec.encoder_state.get(code, (None, {}))[1].get("categories", ())
            base = [level for level in levels if f"{code}[T.{level}]" not in names]
            if f"{code}[T." not in names:
                base = []
            from_indicators = False
            for key, state in spec.transform_state.items():
                if "references" in state and code.startswith(f"_factor_({key},"):
                    levels = state["order"]
                    base = state["references"]
                    from_indicators = True
            if len(levels):
                name = self._factor_name(factor)
                column = self._column_of(factor)
                shown = tuple(map(show_level, levels)), tuple(map(show_level, base))
                found.append(terms.Factor(name, column, *shown, from_indicators))
        # A factor with every level in a product may also stand alone, where it has its base.
        with_base = {factor.name for factor in found if factor.base}
        return [factor for factor in found if factor.base or factor.name not in with_base]


def family(factor: Expression) -> tuple[str, str]:
    """What stands before and after a level in fixest's name for a column of i()."""
    call = _indicators(factor)
    if call is None:
        return factor.name, ""
    others = [*call.args[1:2], *(named.value for named in call.keywords if named.arg == "var")]
    # A second argument without a variable, such as 1990 or c(1, 2), is a reference level.
    after = ""
    for argument in others:
        if any(isinstance(node, ast.Name) and node.id != "c" for node in ast.walk(argument)):
            after += f":{ast.unparse(argument)}"
    return ast.unparse(call.args[0]), after


def with_every_level(terms: list[FormulaTerm]) -> list[FormulaTerm]:
    """In i(g):x without x, no level is a base, so each gets a slope, as under R's C(g):x."""
    present = {frozenset(term.factors) for term in terms}

    def coded(factor: Expression, term: FormulaTerm) -> Expression:
        call, rest = _indicators(factor), {*term.factors} - {factor}
        if call is None or len(call.args) > 1 or call.keywords or not rest or rest in present:
            return factor
        return replace(factor, code=f"{factor.code[:-1]}, every=True)")

    return [
        replace(term, factors=tuple(coded(factor, term) for factor in term.factors))
        for term in terms
    ]


def _indicators(factor: Expression) -> ast.Call | None:
    """The call, if this factor is a call of i()."""
    tree = factor.tree
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "i" and tree.args:
        return tree
    return None


def _first(value: Any, number: int) -> Any:
    """Run as `_factor_(value, number)`, whose number only makes each factor's code unique."""
    return value
