"""The columns and the rows of a table of estimates.

A column is one threshold of one view. A row holds a term or a set of fixed effects, and no two rows
have the same title.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadreg.report import comparing, wording
from dyadreg.report.escaping import join
from dyadreg.report.labels import Labels
from dyadreg.report.tables import cells
from dyadreg.report.tables.cells import Cell, Notation, Number
from dyadreg.report.tables.layout import Row, Style
from dyadreg.vocabulary.axes import Pooled, Quantiles, show_label
from dyadreg.vocabulary.estimands import LOG_ODDS, LOG_POINTS
from dyadreg.vocabulary.terms import Term
from dyadreg.vocabulary.views import State, View

_RATIOS: dict[str | None, str] = {LOG_ODDS: "odds ratio", LOG_POINTS: "factor"}
_WAYS = {2: "two-way", 3: "three-way"}
Entry = tuple[Cell, Cell]  # An estimate, and what stands under it.
FixedEffect = tuple[str, ...]  # The columns that one set of fixed effects combines.


@dataclass(frozen=True)
class Column:
    head: str
    view: View
    index: int  # Of its threshold in the view.
    facts: dict[str, Cell]  # Each gets a row where the columns differ in it.
    threshold: Cell
    n_quadruples: Cell
    n_rows: Cell
    n_rows_kept: Cell
    n_informative_rows: Cell
    n_clusters: Cell


def column_of(view: View, index: int, named: bool, labels: Labels, style: Style) -> Column:
    """`named` says whether the table's corner tells what kind of label heads this column."""
    fit, is_single = view.fits[0], not view.is_difference
    n_quadruples: Cell = ""
    n_rows_kept: Cell = ""
    n_informative_rows: Cell = ""
    if is_single and fit.removed is not None:
        n_rows_kept = cells.count(fit.model.nobs - fit.removed[index, 2])
    elif is_single and fit.n_quadruples is not None:
        n_quadruples = cells.count(fit.n_quadruples[index])
        if fit.n_informative_rows is not None:
            n_informative_rows = cells.count(fit.n_informative_rows[index])
    n_rows = wording.either(
        view, lambda fit: f"{fit.model.nobs if fit.n_rows is None else fit.n_rows[index]:,}"
    )
    return Column(
        head=_head(view, index, named, labels),
        view=view,
        index=index,
        facts=_facts(view, labels, style.exponentiate),
        threshold=_threshold(view, index, labels),
        n_quadruples=n_quadruples,
        n_rows=Number(n_rows) if is_single else n_rows,
        n_rows_kept=n_rows_kept,
        n_informative_rows=n_informative_rows,
        n_clusters=cells.count(fit.n_clusters[index])
        if is_single and fit.n_clusters is not None
        else "",
    )


def _outcome(view: View, labels: Labels) -> str:
    if view.is_difference:
        return wording.outcome(view, labels.plain_name)
    return labels.name(view.model.outcome)


def _facts(view: View, labels: Labels, in_ratios: bool) -> dict[str, Cell]:
    variance = view.fits[0].variance.short
    facts: dict[str, Cell] = {
        "Outcome": _outcome(view, labels),
        "Estimator": wording.either(view, lambda fit: fit.estimator.short),
        "Variance": variance,
    }
    if view.is_foreign:
        # Several names would widen the column, so the notes give them.
        clusters = clusters_of(view, labels)
        variance = clusters[0] if len(clusters) == 1 else _WAYS.get(len(clusters), "multiway")
        return facts | {"Variance": variance}
    event = "link" if wording.is_link(view) else f"y {wording.relation(view)} c"
    if view.estimand.is_on_outcome:  # An effect on the outcome is the same for either event.
        event = ""
    shows = "difference" if view.is_difference else view.estimand.noun
    if in_ratios:
        shows = "ratio" if view.is_difference else _RATIOS[view.estimand.unit]
    return facts | {"Event": event, "Shows": shows}


def clusters_of(foreign: View, labels: Labels) -> list[str]:
    """The columns that another package's variance clusters by, or else its one name."""
    names = foreign.fits[0].variance.short.split(", ")
    return [labels.fixed_effect(keys.split("^")) for keys in names]


def _threshold(view: View, index: int, labels: Labels) -> Cell:
    """The outcome's value at a quantile."""
    axis = view.axis
    if not (isinstance(axis, Quantiles) or axis.within):
        return ""
    if any(fit.axis.within != axis.within for fit in view.fits):
        return "each fit's own"
    if axis.within:
        return f"by {', '.join(map(labels.plain_name, axis.within))}"
    return cells.outcome_value(axis.values[index])


def _head(view: View, index: int, named: bool, labels: Labels) -> str:
    axis = view.axis
    if view.is_foreign:
        return ""
    if not axis.has_thresholds:
        return "Pooled" if isinstance(axis, Pooled) else _outcome(view, labels)
    label = axis.labels[index]
    head = show_label(label) if axis.has_numeric_labels else labels.name(str(label))
    if not named:
        head = f"{axis.name.capitalize()} {head}"
    return f"{head} (zeros)" if axis.has_numeric_labels and label == axis.zeros_at else head


@dataclass(frozen=True)
class TermRow:
    title: str
    entries: list[Entry]  # One for each column.


def term_rows(
    terms: Sequence[Term], columns: list[Column], labels: Labels, style: Style
) -> list[TermRow]:
    """Terms with one label share a row if no fit has two of them, and are told apart otherwise."""
    by_title: dict[str, list[Term]] = {}
    for term in terms:
        by_title.setdefault(labels.term(term), []).append(term)
    rows = []
    for term in terms:
        alike = by_title[title := labels.term(term)]
        if any(len(column.view.find_all(alike)) > 1 for column in columns):
            rows.append(_row(join(" ", [title, f"({term.name})"]), [term], columns, style))
        elif term is alike[0]:
            rows.append(_row(title, alike, columns, style))
    return rows


def _row(title: str, terms: list[Term], columns: list[Column], style: Style) -> TermRow:
    present: dict[int, tuple[View, tuple[int, int]]] = {}  # By column, the view and its cell.
    for number, column in enumerate(columns):
        if indices := column.view.find_all(terms):
            present[number] = column.view, (column.index, indices[0])
    estimates = [view.estimates[cell] for view, cell in present.values()]
    errors = [view.se[cell] for view, cell in present.values()]
    notation = Notation.for_row(estimates, errors, style.digits)
    entries: list[Entry] = [("", "")] * len(columns)
    for number, (view, cell) in present.items():
        entries[number] = _entry(view, cell, notation, style)
    return TermRow(title, entries)


def _entry(view: View, cell: tuple[int, int], notation: Notation, style: Style) -> Entry:
    estimate, state = view.estimates[cell], State(view.states[cell])
    if np.isnan(estimate):
        return cells.GAP, ""
    mark = cells.warning_mark(state)
    if not mark:
        mark = cells.stars_for(view.pvalues[cell], cells.star_levels(style.stars))
        if view.fragile[cell] and style.marks_fragile:
            mark += cells.FRAGILE
    top = notation.estimate(estimate, mark)
    if state == State.BROKEN:
        return top, ""
    if style.show == "se":
        return top, notation.error(view.se[cell])
    return top, notation.interval(view.lower[cell], view.upper[cell])


def fixed_effect_rows(columns: list[Column], labels: Labels) -> list[Row]:
    """A row for each set of fixed effects, or for several that have one label and go together."""
    views = [column.view for column in columns]
    fits = [fit for view in views for fit in view.fits]
    spellings: dict[frozenset[str], FixedEffect] = {}
    for keys in (keys for fit in fits for keys in fit.fixed_effects):
        spellings.setdefault(frozenset(keys), keys)
    by_title: dict[str, list[FixedEffect]] = {}
    for keys in spellings.values():
        by_title.setdefault(labels.fixed_effect(keys), []).append(keys)

    rows: list[Row] = []
    for title, alike in by_title.items():
        # One row says it all if every fit that has any of them has as many.
        counts = {_count(alike, fit.fixed_effects) for fit in fits} - {0}
        groups = {title: alike}
        if len(counts) > 1:
            groups = {join(" ", [title, f"({'^'.join(keys)})"]): [keys] for keys in alike}
        for name, fixed_effects in groups.items():
            rows.append(
                [join(" ", [name, "FE"]), *(_has(view, views, fixed_effects) for view in views)]
            )
    return rows


def _count(wanted: list[FixedEffect], fixed_effects: Sequence[FixedEffect]) -> int:
    return sum({*keys} in map(set, fixed_effects) for keys in wanted)


def _has(view: View, views: list[View], wanted: list[FixedEffect]) -> str:
    is_certain = all(comparing.knows_its_fixed_effects(view, views, keys) for keys in wanted)
    lacks = "No" if is_certain else ""
    return wording.either(view, lambda fit: "Yes" if _count(wanted, fit.fixed_effects) else lacks)
