"""A table's rows of estimates, and its rows of fixed effects. No two have the same title."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadreg.report import comparing, wording
from dyadreg.report.escaping import join
from dyadreg.report.labels import Labels
from dyadreg.report.tables import cells
from dyadreg.report.tables.cells import Cell, Notation
from dyadreg.report.tables.columns import Column
from dyadreg.report.tables.layout import Row
from dyadreg.report.tables.style import Style
from dyadreg.vocabulary.terms import Term
from dyadreg.vocabulary.views import State, View

Entry = tuple[Cell, Cell]  # An estimate, and what stands under it.
Effect = tuple[str, ...]  # The columns that one set of fixed effects combines.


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
        mark = cells.stars_for(view.pvalues_for_stars[cell], cells.star_levels(style.stars))
        if view.fragile[cell] and style.marks_fragile:
            mark += cells.FRAGILE
    top = notation.estimate(estimate, mark)
    if state == State.BROKEN:
        return top, ""
    if style.show == "se":
        return top, notation.error(view.se[cell])
    return top, notation.interval(view.lower[cell], view.upper[cell])


def effect_rows(columns: list[Column], labels: Labels) -> list[Row]:
    """A row for each set of fixed effects, or for several that have one label and go together."""
    views = [column.view for column in columns]
    fits = [fit for view in views for fit in view.fits]
    spellings: dict[frozenset[str], Effect] = {}
    for keys in (keys for fit in fits for keys in fit.effects):
        spellings.setdefault(frozenset(keys), keys)
    by_title: dict[str, list[Effect]] = {}
    for keys in spellings.values():
        by_title.setdefault(labels.effect(keys), []).append(keys)

    rows: list[Row] = []
    for title, alike in by_title.items():
        # One row says it all if every fit that has any of them has as many.
        counts = {_count(alike, fit.effects) for fit in fits} - {0}
        groups = {title: alike}
        if len(counts) > 1:
            groups = {join(" ", [title, f"({'^'.join(keys)})"]): [keys] for keys in alike}
        for name, effects in groups.items():
            rows.append([join(" ", [name, "FE"]), *(_has(view, views, effects) for view in views)])
    return rows


def _count(wanted: list[Effect], effects: Sequence[Effect]) -> int:
    return sum({*keys} in map(set, effects) for keys in wanted)


def _has(view: View, views: list[View], wanted: list[Effect]) -> str:
    is_certain = all(comparing.knows_its_effects(view, views, keys) for keys in wanted)
    lacks = "No" if is_certain else ""
    return wording.either(view, lambda fit: "Yes" if _count(wanted, fit.effects) else lacks)
