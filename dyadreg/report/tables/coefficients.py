"""Tables of estimates, for one view or several side by side."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dyadreg.errors import DyadregError
from dyadreg.report import comparing, wording
from dyadreg.report.labels import Labels
from dyadreg.report.tables.body import Column, TermRow, column_of, fixed_effect_rows, term_rows
from dyadreg.report.tables.cells import Cell, Number
from dyadreg.report.tables.choosing import choose_terms, choose_thresholds
from dyadreg.report.tables.footnotes import Shown, coefficient_notes
from dyadreg.report.tables.layout import Layout, Row, Style
from dyadreg.vocabulary.terms import Term
from dyadreg.vocabulary.views import View

_MOST_COLUMNS = 8  # Past this, one fit's thresholds run down the page.


def coefficient_layout(views: Sequence[View], names: Sequence[str] | None, style: Style) -> Layout:
    """`names` head each view's columns."""
    labels = Labels(style.labels)
    corner = _corner(views)
    terms = choose_terms(views, style.terms)
    shown, columns = _columns(views, terms, bool(corner), labels, style)
    rows = term_rows(terms, columns, labels, style)
    estimates = (top for row in rows for top, _ in row.entries)
    marks = set("".join(cell.mark for cell in estimates if isinstance(cell, Number)))
    down = len(views) == 1 and len(columns) > _MOST_COLUMNS and not style.rows
    ends = style.ends(coefficient_notes(shown, columns, terms, marks, down, labels, style))
    rows_are = wording.rows_are(*(view for view in views if not view.is_foreign))
    if down:
        return _down_the_page(corner, rows_are, columns, rows, ends)

    header: list[Row] = [[corner, *(column.head for column in columns)]]
    if len(views) > 1:
        header = [row for row in header if any(row)]
        header.append(["", *(f"({number + 1})" for number in range(len(columns)))])
    spans = tuple(
        (name, len(portion.columns)) for name, portion in zip(names or (), shown, strict=False)
    )
    facts = _fact_rows(columns, labels) + _user_rows(shown, len(columns), style)
    sections = [_estimate_rows(rows), facts, _count_rows(columns, rows_are)]
    return Layout(header, sections, spans, aligned=True, **ends)


def brief_layout(view: View) -> Layout:
    """A few thresholds without stars, facts or notes, for the summary of a long fit."""
    labels, style = Labels(None), Style(stars=False, marks_fragile=False)
    corner = _corner([view])
    _, columns = _columns([view], view.terms, bool(corner), labels, style)
    footer = _filled_rows(columns, {"Threshold": lambda column: column.threshold})
    # The summary's head has the number of rows.
    rows_are = wording.rows_are(view)
    footer += [row for row in _count_rows(columns, rows_are) if row[0] != rows_are]
    header: Row = [corner, *(column.head for column in columns)]
    body = _estimate_rows(term_rows(view.terms, columns, labels, style))
    return Layout([header], [body, footer], aligned=True)


def _corner(views: Sequence[View]) -> str:
    """What the columns' labels are, if that is the same for all."""
    kinds = {view.axis.name for view in views if view.axis.has_thresholds}
    return kinds.pop().capitalize() if len(kinds) == 1 else ""


def _columns(
    views: Sequence[View], terms: Sequence[Term], named: bool, labels: Labels, style: Style
) -> tuple[list[Shown], list[Column]]:
    shown, columns = [], list[Column]()
    for view, indices in zip(views, choose_thresholds(views, terms, style), strict=True):
        numbers = range(len(columns), len(columns) + len(indices))
        n_hidden_gaps = int(np.delete(np.isnan(view.estimates).all(axis=1), indices).sum())
        # Whoever chose the thresholds need not be told that there are others.
        is_chosen = style.thresholds is not None or style.quantiles is not None
        n_thresholds = len(indices if is_chosen else view.axis)
        in_cells = view.exponentiated() if style.exponentiate else view
        in_notes = replace(view, gaps=in_cells.gaps).select(np.array(indices))
        shown.append(Shown(in_notes, n_thresholds, numbers, n_hidden_gaps))
        columns += [column_of(in_cells, index, named, labels, style) for index in indices]
    return shown, columns


def _estimate_rows(terms: list[TermRow]) -> list[Row]:
    rows: list[Row] = []
    for term in terms:
        rows.append([term.title, *(top for top, _ in term.entries)])
        rows.append(["", *(under for _, under in term.entries)])
    return rows


def _down_the_page(
    corner: str, rows_are: str, columns: list[Column], terms: list[TermRow], ends: dict[str, Any]
) -> Layout:
    titles, entries = [term.title for term in terms], [term.entries for term in terms]
    body: list[Row] = []
    for column, at_threshold in zip(columns, zip(*entries, strict=True), strict=True):
        count = column.n_quadruples or column.n_rows_kept
        body.append([column.head, *(top for top, _ in at_threshold), count])
        n_rows = column.n_informative_rows
        body.append(["", *(under for _, under in at_threshold), n_rows and Number(f"[{n_rows}]")])
    total: Row = [rows_are, *[""] * len(titles), columns[0].n_rows]
    counted = "Quadruples" if columns[0].n_quadruples else f"{rows_are} kept"
    return Layout([[corner, *titles, counted]], [body, [total]], aligned=True, **ends)


def _filled_rows(columns: list[Column], cell_of: dict[str, Callable[[Column], Cell]]) -> list[Row]:
    """A row for each title that some column has a cell for."""
    rows: list[Row] = [[title, *map(cell, columns)] for title, cell in cell_of.items()]
    return [row for row in rows if any(row[1:])]


def _count_rows(columns: list[Column], rows_are: str) -> list[Row]:
    counts: dict[str, Callable[[Column], Cell]] = {
        "Quadruples": lambda column: column.n_quadruples,
        rows_are: lambda column: column.n_rows,
        f"Informative {wording.in_short(rows_are)}": lambda column: column.n_informative_rows,
        f"{rows_are} kept": lambda column: column.n_rows_kept,
        "Clusters": lambda column: column.n_clusters,
    }
    return _filled_rows(columns, counts)


def _fact_rows(columns: list[Column], labels: Labels) -> list[Row]:
    def facts(*titles: str) -> list[Row]:
        return [[title, *(column.facts.get(title, "") for column in columns)] for title in titles]

    bases: list[Row] = []
    for family, by_column in comparing.differing_bases([column.view for column in columns]):
        shown = [comparing.show_base(base, labels) for base in by_column]
        bases.append([f"Base of {labels.plain_term(family)}", *shown])
    return [
        *_where_they_differ(facts("Outcome", "Event")),
        *_filled_rows(columns, {"Threshold": lambda column: column.threshold}),
        *fixed_effect_rows(columns, labels),
        *bases,
        *_where_they_differ(facts("Shows", "Estimator", "Variance")),
    ]


def _where_they_differ(rows: list[Row]) -> list[Row]:
    return [row for row in rows if len(set(row[1:]) - {""}) > 1]


def _user_rows(shown: list[Shown], n_columns: int, style: Style) -> list[Row]:
    rows: list[Row] = []
    for title, given in (style.rows or {}).items():
        values = [given] * n_columns if np.ndim(given) == 0 else list(given)
        if len(values) == len(shown):
            values = [
                value for value, portion in zip(values, shown, strict=True) for _ in portion.columns
            ]
        if len(values) != n_columns:
            raise DyadregError(
                f"The row {title!r} has {len(values)} values. Give one, one for each of the "
                f"{len(shown)} fits, or one for each of the {n_columns} columns."
            )
        cells = (_user_cell(value, style.digits) for value in values)
        rows.append([title if isinstance(title, str) else str(title), *cells])
    return rows


def _user_cell(value: Any, digits: int) -> Cell:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else Number(f"{value:.{digits}f}")
    return str(value)
