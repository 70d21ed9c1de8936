"""Run one expression on a frame, as R would, or say why it cannot be run."""

import ast
import contextlib
import datetime
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from pandas.api import types

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.data.columns import (
    check_not_numbers,
    check_spellings,
    check_unlabelled,
    is_dated,
    no_such_column,
)
from dyadreg.design.data.ids import kind_of
from dyadreg.design.formula.functions import (
    BY_ROW,
    CONSTANTS,
    FACTORS,
    FUNCTIONS,
    count,
    is_in,
    levels_of,
    show_level,
    truth,
    unwrapped,
)
from dyadreg.design.formula.parse import (
    NOT_OFFERED,
    SEVERAL_OUTCOMES,
    Aliases,
    Expression,
    is_logical,
    stata_hint,
    written,
)
from dyadreg.design.thresholds import is_single
from dyadreg.errors import DyadregError, counted, listed, suggest
from dyadreg.vocabulary.notes import Note, private, warn_each

# --------------------------------------------------------------------------------------------------
# How a formula's expressions use each name, which decides how its column must be prepared.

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

    def add(self, expression: Expression) -> None:
        """Record each name that the expression uses, and how it uses it."""
        tree = expression.tree
        self.values += names_in(tree, self.aliases)
        if expression.bare:
            self.bare.add(expression.code)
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


# --------------------------------------------------------------------------------------------------
# Put a column into the type that its uses in the formula call for.

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_SINGLE_RANGE = 1e38  # Much larger numbers overflow single precision.


def prepare_column(column: pd.Series, uses: Uses, is_outcome: bool) -> pd.Series:
    """A complete column as float64, text or a categorical, so its storage type cannot matter."""
    name = str(column.name)
    column = column.reset_index(drop=True)
    kind = types.infer_dtype(column)
    bare = name in uses.bare
    if kind in ("boolean", "integer") and uses.only_as_factor(name):
        return column.astype(bool if kind == "boolean" else np.int64)
    if kind in _NUMERIC:
        column = column.astype(np.float64)
        if name in uses.logical and column.isin([0, 1]).all():
            return column.astype(bool)
        cutoffs = [
            value
            for compared, value in uses.cutoffs
            if compared == name and abs(value) < _SINGLE_RANGE
        ]
        # A 0.1 that was stored in single precision must not count as above 0.1.
        if cutoffs and is_single(column.to_numpy()):
            column = column.replace({float(np.float32(value)): value for value in cutoffs})
        return column

    if kind == "string":
        column = column.astype(object)
    if bare or name in uses.arithmetic:
        check_not_numbers(column)
    if bare and column.dtype.kind != "O":
        raise DyadregError(f"Column {name!r} has type {column.dtype}; convert it to numbers.")
    if bare or name in uses.factors:
        check_spellings(column.unique(), f"column {name!r}")
        if isinstance(column.dtype, pd.CategoricalDtype) and not is_outcome:
            column = column.cat.remove_unused_categories()
    return column


def as_outcome(column: pd.Series, name: str, binary: bool) -> tuple[Floats, tuple[str, ...] | None]:
    """Numbers; for an ordered categorical, its codes and the names of its categories."""
    if column.dtype.kind in "fbiu":
        return column.to_numpy(float), None
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        column = column.cat.remove_unused_categories() if binary else column
        levels = column.cat.categories
        if levels.dtype.kind in "fiu" and levels.is_monotonic_increasing:
            return column.astype(float).to_numpy(), None
        return column.cat.codes.where(column.notna()).to_numpy(float), tuple(map(str, levels))
    example = column.iloc[:1].tolist()[0]
    if binary:
        raise DyadregError(
            f"The outcome {name} of logit must be 0/1 or True/False, but holds {example!r}. Write "
            f"the event, as in I({written(name)} == {example!r})."
        )
    raise DyadregError(
        f"The outcome {name} must be numbers or an ordered categorical; it holds values such as "
        f"{example!r}. Give text an order with pd.Categorical(values, categories=[...], "
        "ordered=True)."
    )


# --------------------------------------------------------------------------------------------------
# Catch a comparison that can never be true, which would turn into a constant without a word.

_MAX_SHOWN = 6  # A message lists this many values, as `listed` does.


def comparison_notes(uses: Uses, evaluator: "Evaluator", names: dict[str, Any]) -> list[Note]:
    """Refuse the comparisons that can never hold, and note those that never vary."""
    show, notes = uses.aliases.show, []
    for comparison in uses.comparisons:
        left, right = (
            evaluator.try_value(code, names) for code in (comparison.left, comparison.right)
        )
        if left is not None and right is not None:
            found = _check_comparison(comparison, left, right, show)
            notes += found or _constant_notes(
                show(comparison.code), evaluator.try_value(comparison.code, names)
            )
    return notes


def _check_comparison(
    comparison: Comparison, left: Any, right: Any, show: Callable[[str], str]
) -> list[Note]:
    """Refuse values of different kinds, and give a note for each constant that never occurs."""
    code = show(comparison.code)
    sides = [(show(comparison.left), unwrapped(left)), (show(comparison.right), unwrapped(right))]
    (name, column), (other_name, other) = sides if _is_column(sides[0][1]) else sides[::-1]
    if not _is_column(column):
        return []
    column = pd.Series(column)
    constant = not _is_column(other)
    if constant:
        other = list(other) if isinstance(other, list | tuple | set | range) else [other]
    other = pd.Series(other, dtype=object if constant else None)
    kinds = _kinds(column)
    other_kinds = _kinds(other)
    if constant and is_dated(column) and comparison.by_sign and other_kinds == {"text"}:
        never = [] if comparison.ordering else [v for v in other if not (column == v).any()]
        if not never:
            return []
        fact = f"In {code}, {name} is never {listed([*map(repr, never)])}"
        return [Note(f"{fact}, read as a date.", f"For a year, write {name}.dt.year.")]
    shared = other_kinds <= kinds if constant else other_kinds & kinds
    missing = []
    if constant and not comparison.ordering:
        missing = other[~other.isin(column.unique().tolist())].tolist()
    # Of a partly labelled column, the number that is missing is the one that became a label.
    if not shared or (len(kinds) > 1 and missing):
        versus = "is compared with" if constant else f"{other_name} holds"
        raise DyadregError(
            f"The comparison {code} can never hold: {name} holds {_values(column)}, but "
            f"{versus} {_values(other)}. Compare with such a value, or convert the column first."
        )
    if missing:
        fact = f"In {code}, {name} is never {listed([*map(_literal, missing)])}"
        if kinds != {"numbers"}:
            fact += f"; it holds {private(_values(column))}"
        return [Note(f"{fact}.")]
    return []


def _constant_notes(code: str, value: Any) -> list[Note]:
    """Note a condition that is true in every row, or in none."""
    holds = np.asarray(unwrapped(value))
    if holds.ndim != 1 or holds.dtype.kind != "b" or holds.any() != holds.all():
        return []
    return [Note(f"{code} holds in {'every' if holds.any() else 'no'} row that is used.")]


def _is_column(value: Any) -> bool:
    return hasattr(value, "__array__") and np.ndim(value) == 1


def _kinds(column: pd.Series) -> set[str]:
    """The kinds of value that a column holds, such as numbers, text or dates."""
    if column.dtype.kind in "fiub":
        return {"numbers"}
    examples = {type(value): value for value in column.dropna().unique().tolist()}.values()
    return {
        "dates" if isinstance(example, datetime.datetime | np.datetime64) else kind_of(example)
        for example in examples
    }


def _literal(value: Any) -> str:
    return repr(value) if isinstance(value, str) else show_level(value)


def _values(column: pd.Series) -> str:
    """The first few distinct values, for a message. A column's numbers may be people's wages."""
    if column.dtype.kind in "fiu":
        return "numbers"
    values = column.dropna().unique()
    shown = listed([_literal(value) for value in values[:_MAX_SHOWN].tolist()])
    if len(values) > _MAX_SHOWN:
        shown += f" and {len(values) - _MAX_SHOWN:,} more"
    return shown


# --------------------------------------------------------------------------------------------------
# Where R's reading of an expression needs care: its factors' codes, and its missing values.

Evaluate = Callable[[ast.expr], Any]  # An inner expression's value, or None if it has none.
IsComplete = Callable[[ast.expr], Mask]  # By row, whether all of an expression's columns are there.
Rows = Mask | bool

_TAKE_MISSING = (
    "mean",
    "median",
    "sd",
    "fillna",
    "isna",
    "isnull",
    "notna",
    "notnull",
    "isnan",
    "nan_to_num",
)


def check_codes(tree: ast.expr, evaluate: Evaluate) -> None:
    """Refuse the calls in which R takes a level's position, where a user may mean its value."""
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args):
        function = ast.unparse(call.func)
        if function in ("as_numeric", "as_integer"):
            _check_codes_of_factor(call, evaluate)
        elif function == "relevel":
            _check_position_of_level(call, evaluate)


def _check_codes_of_factor(call: ast.Call, evaluate: Evaluate) -> None:
    value = evaluate(call.args[0])
    metadata = getattr(value, "__formulaic_metadata__", None)
    is_categorical = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    is_factor = is_categorical or getattr(metadata, "spans_intercept", False)
    if is_factor and (levels := levels_of(value)) != list(range(1, len(levels) + 1)):
        raise DyadregError(
            f"{ast.unparse(call).replace('as_', 'as.')} could be the factor's values, or its codes "
            "as in R. Make the column first: with .astype(float) for the values, or with "
            "pd.factorize(x, sort=True)[0] + 1 for the codes."
        )


def _check_position_of_level(call: ast.Call, evaluate: Evaluate) -> None:
    given = [*call.args[1:2], *(named.value for named in call.keywords if named.arg == "ref")]
    factor = evaluate(call.args[0])
    reference = evaluate(given[0]) if given else None
    if factor is None or isinstance(reference, bool) or not isinstance(reference, int | float):
        return
    by_position = dict(enumerate(levels_of(factor), 1)).get(int(reference))
    if by_position is not None and by_position != reference:
        raise DyadregError(
            f"In {ast.unparse(call)}, R would read a position, and take the level "
            f"{show_level(by_position)}. Put the level that you mean in quotes, as in "
            f"ref='{show_level(reference)}'."
        )


def needs(
    node: ast.AST, evaluate: Evaluate, is_complete: IsComplete, rows: Rows = True
) -> Iterator[tuple[ast.expr, Rows]]:
    """Each piece of an expression, with the rows in which the whole has no value without it.

    The branch of an ifelse that is not taken is not needed, and nor is one side of `a & b` where
    the other is false. Where `evaluate` gives None, such a piece counts as needed in no row.
    """
    if isinstance(node, ast.expr):
        yield node, rows
    for child, needed in _children(node, evaluate, is_complete, rows):
        yield from needs(child, evaluate, is_complete, needed)


def _children(
    node: ast.AST, evaluate: Evaluate, is_complete: IsComplete, rows: Rows
) -> list[tuple[ast.AST, Rows]]:
    def condition(test: ast.expr) -> Mask | None:
        value = unwrapped(evaluate(test))
        return None if value is None else np.asarray(truth(value), bool)

    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        left, right = condition(node.left), condition(node.right)
        if left is None or right is None:
            return [(node.left, False), (node.right, False)]
        decisive = isinstance(node.op, ast.BitOr)
        left_decides = (left == decisive) & is_complete(node.left)
        right_decides = (right == decisive) & is_complete(node.right) & ~is_complete(node.left)
        return [(node.left, rows & ~right_decides), (node.right, rows & ~left_decides)]
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        rows = False  # NA %in% c(1, 2) is FALSE.
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        if function in ("ifelse", "np.where") and len(node.args) == 3:
            holds = condition(node.args[0])
            branches = (False, False) if holds is None else (rows & holds, rows & ~holds)
            return list(zip(node.args, (rows, *branches), strict=True))
        skips_missing = any(
            named.arg == "na_rm" and ast.unparse(named.value) in ("TRUE", "True")
            for named in node.keywords
        )
        if skips_missing or function.rpartition(".")[2] in _TAKE_MISSING:
            rows = False
        elif function not in (*BY_ROW, "I", "Q", "abs") and not function.startswith("np."):
            rows = True  # Such a function may look at other rows.
    return [(child, rows) for child in ast.iter_child_nodes(node)]


# --------------------------------------------------------------------------------------------------
# Say why a formula cannot be evaluated, and what to write in its place.


def check_calls(
    tree: ast.expr, is_outcome: bool, scope: Mapping[str, Any], columns: list[Any], aliases: Aliases
) -> None:
    """Refuse what is not offered, and what would run but mean something else."""
    _check_brackets(tree, columns, aliases)
    for node in ast.walk(tree):
        sides = (node.left, node.right) if isinstance(node, ast.BinOp) and is_logical(node) else ()
        if any(isinstance(side, ast.Constant) for side in sides):
            raise DyadregError(
                "Each side of & and | must be a whole condition. For several values, write "
                "x == 1 | x == 2, or x %in% c(1, 2)."
            )
        if not isinstance(node, ast.Call) or callable(scope.get(name := ast.unparse(node.func))):
            continue
        if is_outcome and node is tree and name in ("c", "cbind", "sw"):
            raise DyadregError(SEVERAL_OUTCOMES)
        if name in NOT_OFFERED:
            raise DyadregError(NOT_OFFERED[name])
        if name == "Q" and not (node.args and isinstance(node.args[0], ast.Constant)):
            raise DyadregError("Q() takes a column's name in quotes; backticks do the same.")
        if name == "factor" and len(node.args) > 1:  # formulaic would read it as a contrast.
            raise DyadregError("factor() takes one column. For its order, write levels=c(...).")
        if name == "i" and (other := {kw.arg for kw in node.keywords} - {"var", "ref", "keep"}):
            raise DyadregError(f"i() does not offer {other.pop()}=, only ref= and keep=.")


def _check_brackets(tree: ast.expr, columns: list[Any], aliases: Aliases) -> None:
    """Refuse g[t], fixest's varying slopes, which pandas would run as a look-up of rows."""
    summarised = [node.value for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    for node in ast.walk(tree):
        if not isinstance(node, ast.Subscript):
            continue
        outer, inner = (
            [written(name) for name in names_in(side, aliases) if name in columns]
            for side in (node.value, node.slice)
        )
        # A selection of rows, as in x[x > 0].mean(), is what it seems.
        if outer and inner and not (is_logical(node.slice) or node in summarised):
            slopes = " + ".join(f"i({outer[0]}, {name})" for name in dict.fromkeys(inner))
            raise DyadregError(
                f"Brackets between columns, as in {outer[0]}[{inner[0]}], are not offered. For a "
                f"slope at each level of {outer[0]}, write {slopes}."
            )


def unknown_column(name: str, formula: str, columns: list[Any]) -> DyadregError:
    """The error for a name in the formula that is not a column, with a hint for Stata users."""
    # Python reads dist.kms as an attribute of dist.
    dotted = re.search(rf"(?<![\w.]){re.escape(name)}(\.\w+)+(?![\w(])", formula)
    name = dotted[0] if dotted else name
    if hint := stata_hint(name, columns):
        return DyadregError(hint)
    return no_such_column(name, columns, "in the formula")


def explain(
    error: Exception, what: str, formula: str, uses: Uses, columns: list[Any], frame: pd.DataFrame
) -> DyadregError:
    """The error to raise for one that evaluating `what` gave."""
    error = error.__cause__ if isinstance(error.__cause__, Exception) else error
    if unknown := re.search(r"name '(.+?)' is not defined", str(error)):
        name = unknown[1]
        if name not in uses.functions:
            return unknown_column(name, formula, columns)
        hint = (
            f"Write np.{name}(...)." if hasattr(np, name) else suggest(name, TRANSFORMS | FUNCTIONS)
        )
        return DyadregError(f"The function {name!r} in the formula is not defined. {hint}")
    if not isinstance(error, DyadregError):
        blame_text(uses, frame)
    found = re.search(r"'Series' object has no attribute '(\w+)'", str(error))
    if found and (dotted := re.search(rf"[\w.]+\.{found[1]}(?![\w(])", formula)):
        return unknown_column(dotted[0], formula, columns)
    if isinstance(error, DataMismatchWarning):
        extra = re.search(r"\{(.*)\}", str(error))
        return DyadregError(
            f"A factor holds {extra[1] if extra else 'a value'}, which is not among its levels."
        )
    reason = str(error).partition("\n")[0] or type(error).__name__
    return DyadregError(f"Cannot evaluate {what}: {reason}")


def blame_text(uses: Uses, frame: pd.DataFrame) -> None:
    """Refuse a column that was probably meant to hold numbers."""
    for name in frame:
        if not uses.only_as_factor(name):
            check_not_numbers(frame[name])
            if name not in uses.bare:
                check_unlabelled(frame[name])


# --------------------------------------------------------------------------------------------------
# Run a formula's expressions on a frame.
#
# A function of the user's may look across rows, as a group total does. So each such call is made
# once on the rows as given, as in R, and the rows that stay take their part of its value.

_CALLS = {name: call for name, call in TRANSFORMS.items() if callable(call)} | FUNCTIONS
_BUILT_INS = {f"_call_{name}": call for name, call in _CALLS.items()} | {
    "_count_": count,
    "_truth_": truth,
    "_in_": is_in,
}
# A reader takes the columns that a call uses, and whether to drop rows with a missing value. It
# returns a frame, and the indices of that frame's rows in the input.
Reader = Callable[[list[str], bool], tuple[pd.DataFrame, Ints]]


@dataclass
class _HoistedCall:
    """A call that is taken out of its expression, to be made before any row is dropped.

    `rows` has the input rows that its value runs over, or None if it is a summary such as a mean.
    """

    code: str
    columns: list[str]
    value: Any = None
    rows: Ints | None = None
    error: Exception | None = None


class Evaluator:
    """Runs expressions with the data's columns, the caller's objects and R's functions in scope."""

    def __init__(
        self, aliases: Aliases, scope: Mapping[str, Any], columns: Collection[str]
    ) -> None:
        self.aliases = aliases
        self.scope = dict(scope)
        self.columns = columns
        self.in_use: Mask = np.zeros(0, bool)  # Which of the input rows the frame has.
        self._given: dict[str, _HoistedCall] = {}
        self._runnable: dict[str, str] = {}

    def runnable(self, code: str) -> str:
        """Rewrite code to do R's arithmetic on conditions, and to look up calls on all rows."""
        if code not in self._runnable:
            tree = ast.parse(code, mode="eval").body
            self._runnable[code] = ast.unparse(self._rewrite(tree, hoist=True))
        return self._runnable[code]

    def see_all_rows(self, read: Reader) -> None:
        """Make the calls that `runnable` has set aside."""
        for given in self._given.values():
            for complete in (False, True):  # Many functions cannot take a missing value.
                frame, rows = read(given.columns, complete)
                try:
                    value = _run(given.code, self._names(frame))
                except Exception as error:  # It is raised later, if the value is needed.
                    given.error = error
                    continue
                given.error = None
                by_row = _length(value) == len(frame)
                given.value = value
                given.rows = rows if by_row else None
                if not _spoilt(value, by_row):
                    break

    def context(self, frame: pd.DataFrame, changed: Collection[str] = ()) -> dict[str, Any]:
        """Every name that runnable code may use. Calls on `changed` columns are made again."""
        names = self._names(frame)
        for key, given in self._given.items():
            if any(name in changed for name in given.columns):
                names[key] = _run(given.code, names)
            elif given.rows is not None:
                # A scenario is checked on two copies of the sample, one above the other.
                input_rows = np.resize(np.flatnonzero(self.in_use), len(frame))
                indices = given.rows.searchsorted(input_rows)
                names[key] = _take(given.value, indices)
            elif given.error is None:
                names[key] = given.value
        return names

    def value(self, code: str, names: dict[str, Any]) -> Any:
        """An expression's own value, before formulaic drops or encodes anything."""
        runnable = self.runnable(code)
        for key, given in self._given.items():
            if given.error is not None and key in runnable:
                raise given.error
        return _run(runnable, names)

    def try_value(self, code: str, names: dict[str, Any]) -> Any:
        """The value of a piece, or None. A failure is reported when the whole is evaluated."""
        with contextlib.suppress(Exception):
            return self.value(code, names)

    def _names(self, frame: pd.DataFrame) -> dict[str, Any]:
        """The namespace for a frame, in which columns hide the caller's objects of their name."""
        quoted = {key: frame[name] for key, name in self.aliases.names.items() if name in frame}
        return TRANSFORMS | CONSTANTS | self.scope | dict(frame.items()) | quoted | _BUILT_INS

    def _rewrite(self, node: Any, hoist: bool) -> Any:
        """Rewrite a tree for `runnable`. With `hoist`, calls across rows are set aside."""
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
            return ast.Name(self.aliases.key(ast.literal_eval(node.args[0])))
        if hoist and self._sees_other_rows(node) and (columns := self._columns(node)):
            code = ast.unparse(self._rewrite(node, hoist=False))
            known = {given.code: key for key, given in self._given.items()}
            key = known.get(code, f"_given_{len(known)}_")
            self._given.setdefault(key, _HoistedCall(code, columns))
            return ast.Name(key)
        function = self._function(node.func) if isinstance(node, ast.Call) else None
        if isinstance(node, ast.Call) and self._is_built_in(node.func):
            # The prefix keeps a column of the same name from hiding the function.
            node.func = ast.Name(f"_call_{ast.unparse(node.func)}")
        for name, value in ast.iter_fields(node):
            if isinstance(value, list):
                items = [self._rewrite(v, hoist) if isinstance(v, ast.AST) else v for v in value]
                setattr(node, name, items)
            elif isinstance(value, ast.AST):
                setattr(node, name, self._rewrite(value, hoist))
        if isinstance(function, np.ufunc) and len(node.args) > function.nin:
            raise DyadregError(
                f"{function.__name__}() takes {counted(function.nin, 'argument')}. For the "
                "largest or least of several, write pmax or pmin."
            )
        # NumPy would take the log of a condition in half precision.
        if isinstance(function, np.ufunc) and "d" in "".join(function.types):
            node.args = [ast.Call(ast.Name("_count_"), [argument], []) for argument in node.args]
        return _as_in_r(node)

    def _is_built_in(self, function: ast.expr) -> bool:
        """Whether this names a function of ours or formulaic's that the caller has not hidden."""
        name = ast.unparse(function)
        return name in _CALLS and not callable(self.scope.get(name))

    def _sees_other_rows(self, node: ast.AST) -> bool:
        """Whether a row's value of this expression might depend on other rows.

        An expression that holds one of formulaic's stateful transforms is never counted, since
        formulaic must run it to record the state.
        """
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
            return bool(self._columns(node.comparators[0]))
        if not isinstance(node, ast.Call | ast.Subscript):
            return False
        if any(self._keeps_state(n.func) for n in ast.walk(node) if isinstance(n, ast.Call)):
            return False
        if isinstance(node, ast.Subscript):
            return True
        function = self._function(node.func)
        plain = np.where, abs, TRANSFORMS["I"], TRANSFORMS["hashed"], *BY_ROW.values()
        return not (isinstance(function, np.ufunc) or any(function is known for known in plain))

    def _keeps_state(self, node: ast.expr) -> bool:
        """Whether this function remembers something of the fitted data, as center() does."""
        function = self._function(node)
        return hasattr(function, "__is_stateful_transform__") and function is not TRANSFORMS["Q"]

    def _function(self, node: ast.expr) -> Any:
        """The function that a call refers to, or None if that is not known without the data."""
        if self._is_built_in(node):
            return _CALLS[ast.unparse(node)]
        if all(isinstance(n, ast.Name | ast.Attribute | ast.Load) for n in ast.walk(node)):
            # A name that cannot be found is a column's method or a typo.
            with contextlib.suppress(NameError, AttributeError):
                return _run(ast.unparse(node), TRANSFORMS | self.scope)
        return None

    def _columns(self, node: ast.AST) -> list[str]:
        return [
            name for name in dict.fromkeys(names_in(node, self.aliases)) if name in self.columns
        ]


def _as_in_r(node: Any) -> Any:
    """Make one operator act as in R, where conditions add up and numbers can be conditions."""

    def call(name: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(name), list(arguments), [])

    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        member = call("_in_", node.left, node.comparators[0])
        return member if isinstance(node.ops[0], ast.In) else ast.UnaryOp(ast.Invert(), member)
    if not isinstance(node, ast.BinOp | ast.UnaryOp) or isinstance(node.op, ast.Mult | ast.Not):
        return node
    logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
    for side in ("operand",) if isinstance(node, ast.UnaryOp) else ("left", "right"):
        if logical or not isinstance(getattr(node, side), ast.Constant):
            setattr(node, side, call("_truth_" if logical else "_count_", getattr(node, side)))
    return node


def _run(code: str, names: dict[str, Any]) -> Any:
    with np.errstate(all="ignore"):
        return eval(code, dict(names))


def _length(value: Any) -> int | None:
    """The number of rows in a value of any type, or None for a scalar."""
    value = unwrapped(value)
    if isinstance(value, dict):
        value = next(iter(value.values()), None)
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
    return shape[0] if shape else None


def _spoilt(value: Any, by_row: bool) -> bool:
    """Whether missing values may have spread: to a summary, or from one to every row."""
    value = unwrapped(value)
    if isinstance(value, dict) or not (np.isscalar(value) or hasattr(value, "shape")):
        return False
    missing = np.asarray(pd.isna(value))
    return bool(missing.all() if by_row else missing.any())


def _take(value: Any, indices: Ints) -> Any:
    """Select rows from a value of any type that a user's function might return."""
    if isinstance(value, FactorValues):
        return FactorValues(_take(unwrapped(value), indices), value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {key: _take(column, indices) for key, column in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        # A grouped result may come back in the order of its groups, under its rows' numbers.
        shuffled = value.index.sort_values().equals(pd.RangeIndex(len(value)))
        rows = (value.sort_index() if shuffled else value).iloc[indices]
        return rows.reset_index(drop=True).infer_objects()
    if isinstance(value, pd.Categorical):
        return pd.Series(value[indices])
    return np.asarray(value)[indices]


# --------------------------------------------------------------------------------------------------
# Evaluate a condition on a frame, as in `where="year >= 2002"`, with a formula's checks.

_NUMPY = {
    name: function
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and name not in FUNCTIONS
}
_LITERALS = ast.Constant, ast.UnaryOp, ast.List, ast.Tuple


def evaluate_condition(text: str, frame: pd.DataFrame) -> tuple[Any, list[str]]:
    """A test's value in each row, and the columns that it uses.

    It may be in R's or Python's syntax, or have the chains and lists of `query`.
    """
    if not text.strip():
        raise DyadregError("where is empty. Write a condition, or leave it out for all rows.")
    aliases = Aliases(frame.columns)
    as_written = Expression.read(aliases.hide(text), aliases)
    condition = Expression(ast.unparse(_AsInQuery().visit(as_written.tree)), text)
    check_calls(condition.tree, False, {}, list(frame), aliases)
    uses = Uses(aliases)
    uses.add(condition)
    columns = [name for name in dict.fromkeys(uses.values) if name not in (*CONSTANTS, "np")]
    if "index" in columns and "index" not in frame:
        frame = frame.assign(index=frame.index)
    for name in columns:
        if name not in frame:
            raise DyadregError(
                f"{name!r} in where is not a column of the model, which has "
                f"{listed(list(frame), 12)}. To use others, pass one value for each row of "
                "the data."
            )
    frame = frame[columns].reset_index(drop=True)

    evaluator = Evaluator(aliases, _NUMPY, ())
    names = evaluator.context(frame)
    warn_each(comparison_notes(uses, evaluator, names))
    for code in uses.inner:
        if (value := evaluator.try_value(code, names)) is not None and np.any(pd.isna(value)):
            raise DyadregError(f"In where, {aliases.show(code)} is undefined in some rows.")
    try:
        return np.asarray(evaluator.value(condition.code, names)), columns
    except Exception as error:  # A condition runs any code.
        raise DyadregError(f"Cannot evaluate where={text!r}: {error}") from error


class _AsInQuery(ast.NodeTransformer):
    """Read `a < x < b` as two conditions, and `x == [1, 2]` or `1 in x` as membership."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        pairs: list[ast.expr] = []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(operator, ast.In | ast.NotIn) and isinstance(left, _LITERALS):
                left, right = (
                    right,
                    left if isinstance(left, ast.List | ast.Tuple) else ast.List([left]),
                )
            if isinstance(right, ast.List | ast.Tuple):
                operator = {ast.Eq: ast.In(), ast.NotEq: ast.NotIn()}.get(type(operator), operator)
            pairs.append(ast.Compare(left, [operator], [right]))
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), pairs)
