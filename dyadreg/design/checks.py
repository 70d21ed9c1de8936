"""Checks that the data and the formula mean what the user takes them to mean.

A check refuses whatever would give a wrong number, and otherwise returns a note."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints, take
from dyadreg.design.data.columns import CODES, Frame, numbers_in_labels, partial_labels
from dyadreg.design.data.ids import Ids
from dyadreg.design.formula.evaluate import Uses
from dyadreg.design.formula.expressions import Expressions
from dyadreg.design.formula.parse import ParsedFormula, written
from dyadreg.design.network.indexing import (
    Network,
    agree,
    node_codes,
    one_row_each,
    repeats,
    sorted_graph,
)
from dyadreg.design.network.screening import any_absorbed
from dyadreg.design.roles import is_period, is_time
from dyadreg.design.rows import SECOND_DIRECTION, Rows
from dyadreg.errors import DyadregError, counted, listed
from dyadreg.vocabulary.model import names_a_time
from dyadreg.vocabulary.notes import Note
from dyadreg.vocabulary.terms import Omission, Part, Term

# --------------------------------------------------------------------------------------------------
# Covariates that rounding would spoil, or that do not suit an undirected network.

_SAMPLE_ROWS = 2_000
_EXTREME_SPREADS = 1e8  # Estimates were still right here, and wrong at ten times as much.
_ROUNDING = 1e-9  # A smaller spread is what subtracting decimals leaves, and is no loss.


def check_extremes(rows: Rows, terms: Iterable[str]) -> None:
    """Refuse a term whose other values would be lost in rounding beside a few huge ones."""
    for name in terms:
        column = rows.values.columns[name]
        sample = column[:: max(1, len(column) // _SAMPLE_ROWS)]
        median = np.median(sample)
        distances = np.abs(sample - median)
        farthest = max(column.max() - median, median - column.min())
        spread = distances[distances < farthest / 100].max(initial=0)
        if _ROUNDING < spread < farthest / _EXTREME_SPREADS:
            raise DyadregError(
                f"{name} has values over 100 million times as large as the rest, which would be "
                "lost in rounding. Take its log, or set any code for missing to NaN."
            )


def check_symmetry(rows: Rows, terms: Iterable[str]) -> None:
    """In an undirected network, refuse a covariate of one end, or a difference of the two."""
    listed_as, order, _ = sorted_graph(rows.ids, None)
    can_tell = listed_as.n_rows > 2 * (listed_as.n_senders + listed_as.n_receivers)
    for name in terms:
        column = rows.values.columns[name]
        # An absolute difference is a plain one too, if the nodes are listed in its order.
        has_signs = can_tell and column.min() < 0 < column.max()
        if _is_one_sided(column, rows.ids) or (
            has_signs and any_absorbed(listed_as, [column[order]])
        ):
            raise DyadregError(
                f"{name} depends on which end of a pair is listed first. Use one that is the same "
                "from both ends, such as their absolute difference. If it is, list both directions."
            )


def _is_one_sided(column: Floats, ids: Ids) -> bool:
    """Whether the column is a function of the sender alone, or of the receiver alone."""
    for side in (ids.sender, ids.receiver):
        node = node_codes(side, ids.group)
        n_nodes = int(node.max()) + 1
        # With only a row or two for each node, any column might pass by chance.
        if len(node) > 2 * n_nodes:
            by_node = column[one_row_each(node, n_nodes)]
            if np.array_equal(column, by_node[node]):
                return True
    return False


# --------------------------------------------------------------------------------------------------
# Signs that a network declared as directed is bipartite or undirected.

# The usual outcome is found from a sample of about this many pairs, to save a full sort.
_SAMPLE_PAIRS = 10_000
# The directions count as copies if they agree in more than this share, which allows a few typos.
_MIRRORED_SHARE = 0.99


def direction_notes(rows: Rows, network: Network) -> list[Note]:
    """Warn if no node has both roles, no pair has both directions, or the two are copies."""
    if not network.any_on_both_sides:
        return [
            Note(
                "No id is both a sender and a receiver.",
                "Check that the two columns use the same codes, or say network='bipartite'.",
            )
        ]
    # Without groups the pairs are known already, but as rows of the graph.
    clusters, source = network.clusters, network.source
    one, other = clusters.forward, clusters.backward
    if clusters.dyad is not None:
        (one, other), source = repeats(rows.ids, unordered=True), np.arange(len(source))
    if len(one) == 0:
        return [
            Note(
                "No pair appears in both directions.",
                "If links have no direction, use network='undirected'.",
            )
        ]
    outcome = rows.values.outcome
    # Rare links agree on almost every pair by being absent, so only the rest is evidence.
    step = max(1, len(one) // _SAMPLE_PAIRS)
    sample = np.sort(outcome[source[one[::step]]])
    is_unusual = take(outcome != sample[len(sample) // 2], source)
    telling = take(is_unusual, one) | take(is_unusual, other)
    one, other = source[one[telling]], source[other[telling]]
    if telling.any() and all(
        agree(column[one], column[other]).mean() > _MIRRORED_SHARE
        for column in (outcome, *rows.values.columns.values())
    ):
        return [
            Note(
                "The outcome and covariates are the same in both directions of a pair, so each "
                "pair counts twice.",
                "Use network='undirected'.",
            )
        ]
    return []


# --------------------------------------------------------------------------------------------------
# Signs that a valid formula gives another model than the one the user meant.


def reversed_sign_notes(
    rows: Rows,
    expressions: Expressions,
    model_terms: Mapping[str, Term],
    omitted: tuple[Omission, ...],
) -> list[Note]:
    """Warn where an interaction of two factors is left with the base level of one of them.

    formulaic may give both levels of a factor their columns. If the fixed effects make these
    collinear, the first level's are kept, and their signs are the reverse of those expected.
    """
    show = expressions.aliases.show
    omitted_names = {omission.term.name for omission in omitted}
    notes = []
    for term in expressions.terms:
        factors = [show(f.name) for f in term.factors if expressions.widths[f].levels]
        if not len(factors) == len(term.factors) == 2:
            continue
        columns = [model_terms[name] for name in rows.values.terms[show(term.name)]]
        kept = [column for column in columns if column.name not in omitted_names]
        for factor, partner in (factors, factors[::-1]):
            all_levels = _fully_coded_levels(columns, factor)
            kept_levels = _fully_coded_levels(kept, factor)
            if len(all_levels) != 2 or len(kept_levels) != 1:
                continue
            (kept_level,) = kept_levels
            (lost_level,) = all_levels - kept_levels
            name = _column_behind(factor, columns, expressions)
            by = _column_behind(partner, columns, expressions)
            is_literal = re.fullmatch(r"-?[\d.]+|True|False", lost_level)
            value = lost_level if is_literal else repr(lost_level)
            fact = (
                f"Of {show(term.name)}, the columns kept are those for {name} = {kept_level}, "
                "which reverses their signs."
            )
            advice = f"For {name} = {lost_level}, write i({by}, {name} == {value})."
            notes.append(Note(fact, advice))
    return notes


def _parts_from(factor: str, columns: Iterable[Term]) -> list[Part]:
    return [part for column in columns for part in column.parts if part.factor == factor]


def _fully_coded_levels(columns: Iterable[Term], factor: str) -> set[str]:
    """The factor's levels in these columns, without contrasts to a base, which have a "T."."""
    return {
        part.level
        for part in _parts_from(factor, columns)
        if part.level is not None and not part.text.startswith(f"{part.stem}[T.")
    }


def _column_behind(factor: str, columns: Iterable[Term], expressions: Expressions) -> str:
    """What the factor's levels are levels of, as a formula must spell it."""
    parts = _parts_from(factor, columns)
    column = parts[0].column if parts else factor
    return written(column) if column in expressions.columns else column


def ratio_notes(expressions: Expressions) -> list[Note]:
    """Warn where a/b joins two numbers, since it nests them and does not divide."""
    widths = expressions.widths
    show = expressions.aliases.show
    return [
        Note(
            show(f"In a formula, {a.name}/{b.name} means {a.name} + {a.name}:{b.name}."),
            show(f"For the ratio, write I({a.name} / {b.name})."),
        )
        for a, b in expressions.nested
        if all(side in widths and not widths[side].levels for side in (a, b))
    ]


# --------------------------------------------------------------------------------------------------
# Signs that the ids hold a period, as 'USA_1986' does, and so split one network into many.
#
# The same pair in two periods then counts as two independent pairs, and errors are too small.

_YEAR = re.compile(r"^\W*(?:19|20)\d\d(?!\d)|(?:19|20)\d\d(?:\.0)?\W*$")

# A connected piece is a network, not a few stray nodes, if it has this many rows and this share of
# the largest piece's.
_MIN_ROWS = 4
_MIN_SHARE = 0.02
# A graph with more than this share of all pairs is too full to fall apart much.
_FULL_SHARE = 0.6
_MAX_IDS = 5_000  # This keeps the check cheap on large data.
# Ids come back with other years if, without the year, several remain but clearly fewer than before.
_MIN_STEMS = 4
_STEM_SHARE = 0.7


def split_notes(
    data: Frame, rows: Rows, network: Network, parsed: ParsedFormula
) -> tuple[list[Note], list[Note]]:
    """Notes to warn with, and notes that only the summary shows.

    Ids that hold a period are refused. Any other split may well be intended.
    """
    if parsed.has_products:  # The user has put any period into the ids on purpose.
        return [], []
    if fact := _ids_never_recur(data, rows.ids, network, parsed):
        return [Note(fact, "If the same nodes recur, give each one id.")], []
    has_period = any(
        is_period(key, pd.Series(values))
        for key, values in zip(parsed.groups, rows.ids.by_column(2), strict=True)
    )
    if not has_period and all(map(_hold_years, (rows.ids.sender_values, rows.ids.receiver_values))):
        raise _refusal("The ids hold a year", "year")

    graph = network.graph
    piece = _pieces(network)
    sizes = np.bincount(piece, np.diff(graph.start))
    networks = np.flatnonzero(sizes >= max(_MIN_ROWS, _MIN_SHARE * sizes.max()))
    group_of_piece = np.zeros(len(sizes), int)
    group_of_piece[piece] = graph.group
    is_split = len(networks) > len(np.unique(group_of_piece[networks]))
    if not is_split:
        return [], []

    for name in (name for name in data.columns if not has_period and names_a_time(str(name))):
        periods = data.read(name, "in the data")[rows.sample].iloc[network.source]
        by_piece = periods.groupby(piece[graph.sender]).agg(["nunique", "first"]).loc[networks]
        if (by_piece["nunique"] == 1).all() and by_piece["first"].is_unique:
            raise _refusal(f"Each {name} has ids of its own", name)
    fact = (
        f"The ids split the data into {len(networks):,} networks, whose rows count as independent."
    )
    return [], [Note(fact, "If they are periods of one network, use the plain ids with ^year.")]


def _refusal(fact: str, period: str) -> DyadregError:
    return DyadregError(
        f"{fact}, so a node's periods would count as independent, and errors would be too small. "
        f"Use the plain ids, as in '| exporter^{period} + importer^{period}'. If the nodes really "
        f"are new in each period, add ^{period} to these ids."
    )


def _ids_never_recur(data: Frame, ids: Ids, network: Network, parsed: ParsedFormula) -> str | None:
    """The fact to report if the formula has a period, but all ids are new in each."""
    periods = [key for key in parsed.groups if is_time(key, data.read(key, "after the '|'"))]
    if not periods or network.n_groups <= 1:
        return None
    sides = (ids.sender, network.n_senders), (ids.receiver, network.n_receivers)
    if any(node_codes(codes, ids.group).max() + 1 > n_ids for codes, n_ids in sides):
        return None
    return f"No id comes back in another {periods[0]}, so a pair's periods count as independent."


def _pieces(network: Network) -> Ints:
    """For each of the graph's senders, the number of the connected piece that it lies in."""
    graph = network.graph
    if graph.n_rows > _FULL_SHARE * graph.n_senders * graph.n_receivers:
        return np.zeros(graph.n_senders, np.int64)
    senders, receivers = np.split(graph.components, [graph.n_senders])
    return np.minimum(senders, receivers) if network.kind == "undirected" else senders


def _hold_years(values: list[object]) -> bool:
    """Whether ids such as 'USA_1986' or ('USA', 1986) come back with other years."""
    if not isinstance(values[0], str | tuple):
        return False  # Any long run of plain numbers has digits that look like a year.
    stripped = [_YEAR.subn("", str(value), count=1) for value in values[:_MAX_IDS]]
    stems = {stem for stem, _ in stripped}
    all_have_years = all(found for _, found in stripped)
    return all_have_years and _MIN_STEMS <= len(stems) < _STEM_SHARE * len(stripped)


# --------------------------------------------------------------------------------------------------
# Signs that a column's labels do not mean what the model takes them to mean.

_MISSING_AS_TEXT = "nan", "NaN", "<NA>", "NaT"
_NO_ANSWER = re.compile(
    r"missing|refus|unknown|no (answer|response|data)|don.?t know|do not know|^n\.?/?a\.?$|^dk$"
    r"|not (reported|available|applicable|answered|stated|known|asked|ascertained)",
    re.I,
)


def text_column_notes(frame: pd.DataFrame, outcome: str, uses: Uses) -> list[Note]:
    """Check each text or categorical column, as far as its use in the formula could mislead."""
    notes = []
    for name, column in frame.items():
        if column.dtype.kind != "O":
            continue
        notes += _lost_missing_notes(column.unique(), name)
        is_outcome = name == outcome
        comparisons = [c for c in uses.comparisons if name in (c.left, c.right)]
        if is_outcome or any(comparison.ordering for comparison in comparisons):
            _check_order(column)
        # An equality with one label is safe, unless it takes in the others by negation.
        spans_labels = any(c.ordering or "!=" in c.code for c in comparisons)
        if name in uses.bare or name in uses.arithmetic or spans_labels:
            notes += _label_notes(column, is_outcome, ranked=is_outcome or bool(comparisons))
    return notes


def _check_order(column: pd.Series) -> None:
    """Refuse ordered categories that are numbers, and have been sorted as text."""
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        return
    labels = column.cat.categories.tolist()
    if isinstance(labels[0], pd.Interval) or (numbers := numbers_in_labels(labels)) is None:
        return
    # In grades such as A2 and B1, the letters set the order.
    stems = {re.split(r"[\W\d]", str(label))[0] for label in labels}
    if len(stems) == 1 and labels == sorted(labels, key=str) and np.any(np.diff(numbers) < 0):
        raise DyadregError(
            f"The labels of {column.name} are numbers in the order of text: "
            f"{listed([*map(repr, labels)])}. Convert them with pd.to_numeric, or put them in "
            "order with .cat.reorder_categories. If you mean this order, use .cat.codes."
        )


def _label_notes(column: pd.Series, is_outcome: bool, ranked: bool) -> list[Note]:
    """Warn where labels have turned numbers into categories, or a code for "missing" into data.

    `ranked` says that its labels are compared, and not just given a dummy each.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    present = [level for level in column.unique().tolist() if isinstance(level, str)]
    unknown = [label for label in present if _NO_ANSWER.search(label)]
    if (labels := partial_labels(column)) and not (ranked and unknown):
        read = "ordered categories" if is_outcome else "categories"
        return [
            Note(
                f"{column.name} holds numbers and the label {listed([*map(repr, labels)])}, so "
                f"all its values count as {read}.",
                f"For its numbers, {CODES}, and set any code for a missing value to NaN.",
            )
        ]
    if unknown and is_outcome:
        raise DyadregError(
            f"The label {listed([*map(repr, unknown)])} of {column.name} would rank among its "
            "values. If it means missing, set those rows to NaN; if it is a value, rename it."
        )
    if unknown and ranked:
        return [
            Note(
                f"The label {listed([*map(repr, unknown)])} of {column.name} counts as one of its "
                "values.",
                f"If it means missing, drop those rows, or {CODES} and set its code to NaN.",
            )
        ]
    return []


def _lost_missing_notes(values: Iterable[Any], where: str) -> list[Note]:
    """Warn where astype(str) seems to have made text of a missing value."""
    return [
        Note(
            f"The text {value!r} in {where} counts as a value like any other.",
            f"If astype(str) made it from a missing value, restore that with .replace({value!r}, "
            "np.nan).",
        )
        for value in values
        if isinstance(value, str) and value in _MISSING_AS_TEXT
    ]


def check_missing_ids(ids: Ids, parsed: ParsedFormula) -> None:
    """Refuse an id such as 'nan', which would make one node of all the rows that had none."""
    columns = (column for side in range(3) for column in ids.by_column(side))
    for name, column in zip(parsed.ids, columns, strict=True):
        if isinstance(column[0], str) and (
            lost := {*_MISSING_AS_TEXT, "None"}.intersection(column)
        ):
            raise DyadregError(
                f"The id {min(lost)!r} in {name} is how a missing value prints. If astype(str) "
                f"made it, use .replace({min(lost)!r}, np.nan); if it is an id, rename it."
            )


# --------------------------------------------------------------------------------------------------
# The sign that the data lists positive flows only, and leaves out its zeros.

# Fewer absent pairs than this, for each observed one, pass as ordinary holes in the data.
_ABSENT_PER_ROW = 0.25
_NEVER_ZERO = re.compile("growth|(^|_)(ratio|change|price)", re.I)  # No absent pair has these.
_NO_LOSS = "self-pair", SECOND_DIRECTION


def absent_zero_notes(rows: Rows, network: Network, outcome_columns: list[str]) -> list[Note]:
    """Warn if many pairs are absent and the column behind the outcome is always positive.

    A bipartite network is spared: a worker's wage at another firm is unobserved, and not zero.
    """
    if len(outcome_columns) != 1 or network.kind == "bipartite":
        return []
    column = rows.frame[outcome_columns[0]]
    # The rows that the package itself dropped were not absent from the data.
    n_absent = network.n_absent - sum(n for why, n in rows.dropped.items() if why not in _NO_LOSS)
    if column.dtype != float or column.min() <= 0 or n_absent <= _ABSENT_PER_ROW * len(column):
        return []
    # Groups in which no dyad recurs are parts of one network.
    are_parts = network.n_groups > 1 and network.clusters.n_dyads == network.graph.n_rows
    if are_parts or _NEVER_ZERO.search(outcome_columns[0]):
        return []
    fact = (
        f"{counted(n_absent, 'pair')} are absent and no outcome is zero. Absent pairs "
        "count as unobserved."
    )
    return [Note(fact, "If they are zeros, add them with dyadreg.complete_pairs.")]
