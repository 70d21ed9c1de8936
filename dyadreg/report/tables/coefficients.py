"""Tables of coefficients, for one fit or several side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dyadreg.design.thresholds import show_label
from dyadreg.errors import DyadregError, suggest
from dyadreg.fitting.path import Path
from dyadreg.fitting.record import FitResult
from dyadreg.report import wording
from dyadreg.report.escaping import join
from dyadreg.report.foreign import Foreign
from dyadreg.report.labels import Labels, term_key
from dyadreg.report.tables.cells import Cell, Number
from dyadreg.report.tables.columns import Column, foreign_column, own_column
from dyadreg.report.tables.layout import Layout, Row
from dyadreg.report.tables.notes import Shown, coefficient_notes
from dyadreg.report.tables.style import Style

_MOST_COLUMNS = 8  # past this, one fit's thresholds run down the page
_COUNTS = "Quadruples", "Dyads", "Dyads kept"


def spaced(path: Path, count: int) -> list[int]:
    """Evenly spaced thresholds with round labels."""
    size = len(path.labels)
    if size <= count:
        return list(range(size))
    places = [0, size - 1] if count > 2 else []  # the ends alone would not be typical
    targets, step = np.linspace(0, size - 1, count - len(places) + 2, retstep=True)
    for target in targets[1:-1]:
        near = {
            k: show_label(path.labels[k])
            for k in range(size)
            if abs(k - target) <= max(step / 3, 0.5)
        }
        places.append(min(near, key=lambda k: (len(near[k]), near[k][-1] != "5", abs(k - target))))
    return sorted(set(places))


def coefficient_layout(
    fits: Sequence[FitResult | Foreign], names: Sequence[str] | None, style: Style
) -> Layout:
    records = [fit for fit in fits if isinstance(fit, FitResult)]
    ids = {
        key for own in records for key in (own.about.sender, own.about.receiver, *own.about.groups)
    }
    fits = [fit if isinstance(fit, FitResult) else fit.with_effects(ids) for fit in fits]
    others = [fit for fit in fits if isinstance(fit, Foreign)]
    labels = Labels(
        style.labels, records, [name for fit in others for name in (*fit.terms, fit.outcome)]
    )
    kinds = {record.path.by for record in records if record.path.on_axis}
    corner = kinds.pop().capitalize() if len(kinds) == 1 else ""

    chosen, shown, columns = iter(_choose(records, len(others), style)), [], list[Column]()
    for fit in fits:
        if isinstance(fit, Foreign):
            own, added = None, [foreign_column(fit, labels, style)]
        else:
            own = fit.select(np.array(next(chosen)))
            added = [
                own_column(own, k, bool(corner), labels, style) for k in range(len(own.path.labels))
            ]
        total = len(fit.path.labels) if isinstance(fit, FitResult) else 1
        shown.append(Shown(own, total, range(len(columns), len(columns) + len(added))))
        columns += added
    terms = _terms(fits, style.terms)
    grid = [[column.entries.get(term_key(term), ("", "")) for column in columns] for term in terms]
    marks = {sign for row in grid for top, _ in row for sign in getattr(top, "mark", "")}
    down = len(fits) == 1 and len(columns) > _MOST_COLUMNS and not style.rows
    ends = style.ends(coefficient_notes(shown, columns, terms, marks, down, labels, style))
    unit = wording.rows_are(*(own.about for own in records)) if records else "Observations"
    if down:
        return _down_the_page(corner, unit, columns, [*map(labels, terms)], grid, ends)

    body: list[Row] = []
    for term, row in zip(terms, grid, strict=True):
        body += [[labels(term), *(top for top, _ in row)], ["", *(under for _, under in row)]]
    header: list[Row] = [[corner, *(column.head for column in columns)]]
    if len(fits) > 1:
        header = [row for row in header if any(row)] + [
            ["", *(f"({n + 1})" for n in range(len(columns)))]
        ]
    spans = tuple((name, len(own.columns)) for name, own in zip(names or (), shown, strict=False))
    facts = _facts(columns, labels) + _own_rows(shown, len(columns), style)
    counts = [
        [str(title).replace("Dyads", unit), *rest] for title, *rest in _rows(columns, _COUNTS)
    ]
    return Layout(header, [body, facts, counts], spans, aligned=True, **ends)


def _choose(records: list[FitResult], others: int, style: Style) -> list[list[int]]:
    """Each fit's thresholds to show."""
    room = max(1, min(5, ((6 if style.show == "se" else 3) - others) // max(len(records), 1)))
    places = [_places(record.path, style, room) for record in records]
    if records and style.thresholds is None and style.quantiles is None:
        # Side by side, fits are compared at the same thresholds wherever they all have them.
        first = records[0].path.labels[places[0]]
        for n, path in enumerate(record.path for record in records):
            if path.by == records[0].path.by and path.numeric == records[0].path.numeric:
                same = [k for label in first if (k := path.find(label)) is not None]
                places[n] = same if len(same) == len(first) else places[n]
    return places


def _places(path: Path, style: Style, room: int) -> list[int]:
    name = "thresholds" if style.quantiles is None else "quantiles"
    if (thresholds := getattr(style, name)) is None or not path.on_axis:
        return spaced(path, room)
    if name == "quantiles" and path.by != "quantile":
        raise DyadregError("This fit's thresholds are outcome values; choose with thresholds=.")
    if isinstance(thresholds, str) and thresholds == "all":
        return list(range(len(path.labels)))
    if len(chosen := np.atleast_1d(np.asarray(thresholds, object))) == 0:
        raise DyadregError(f"{name} must name at least one threshold, or be 'all'.")
    return list(dict.fromkeys(path.locate(label) for label in chosen))


def _terms(fits: Sequence[FitResult | Foreign], terms: str | Sequence[str] | None) -> list[str]:
    known: dict[tuple[str, ...], str] = {}
    for fit in sorted(fits, key=lambda fit: isinstance(fit, Foreign)):
        for term in fit.path.terms if isinstance(fit, FitResult) else fit.terms:
            known.setdefault(term_key(term), term)
    chosen = [*known.values()] if terms is None else [terms] if isinstance(terms, str) else [*terms]
    for term in chosen or [""]:
        if term_key(str(term)) not in known:
            raise DyadregError(f"{term!r} is not a term here. {suggest(term, known.values())}")
    return chosen


def _down_the_page(
    corner: str, unit: str, columns: list[Column], titles: list[str],
    grid: list[list[tuple[Cell, Cell]]], ends: dict[str, Any],
) -> Layout:  # fmt: skip
    count = "Quadruples" if "Quadruples" in columns[0].counts else "Dyads kept"
    body: list[Row] = []
    for column, entries in zip(columns, zip(*grid, strict=True), strict=True):
        body.append([column.head, *(top for top, _ in entries), column.counts.get(count, "")])
        body.append(["", *(under for _, under in entries), ""])
    total: Row = [unit, *[""] * len(titles), columns[0].counts["Dyads"]]
    header: Row = [corner, *titles, count.replace("Dyads", unit)]
    return Layout([header], [body, [total]], aligned=True, **ends)


def _rows(columns: list[Column], titles: Sequence[str]) -> list[Row]:
    rows: list[Row] = [[title, *(own.counts.get(title, "") for own in columns)] for title in titles]
    return [row for row in rows if any(row[1:])]


def _facts(columns: list[Column], labels: Labels) -> list[Row]:
    def differing(*titles: str) -> list[Row]:
        rows: list[Row] = [
            [title, *(own.facts.get(title, "") for own in columns)] for title in titles
        ]
        return [row for row in rows if len({*row[1:]} - {""}) > 1]

    effects = {frozenset(keys): None for column in columns for keys in column.effects}
    named = {frozenset(keys): keys for column in columns[::-1] for keys in column.effects}
    rows = differing("Outcome", "Event") + _rows(columns, ["Threshold"])
    for keys in effects:
        has = (any(keys == set(own) for own in column.effects) for column in columns)
        title = join(" ", [labels.effect(named[keys]), "FE"])
        rows.append([title, *("Yes" if own else "No" for own in has)])
    bases = {title: None for own in columns for title in own.facts if title.startswith("Base of")}
    return rows + differing(*bases, "Shows", "Estimator", "Variance")


def _own_rows(shown: list[Shown], count: int, style: Style) -> list[Row]:
    def cell(value: Any) -> Cell:
        if value is None or isinstance(value, str):
            return value or ""
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No"
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else Number(f"{value:.{style.digits}f}")
        return str(value)

    rows: list[Row] = []
    for title, given in (style.rows or {}).items():
        values = [given] * count if np.ndim(given) == 0 else list(given)
        if len(values) == len(shown):
            values = [value for value, own in zip(values, shown, strict=True) for _ in own.columns]
        if len(values) != count:
            raise DyadregError(
                f"The row {title!r} has {len(values)} values. Give one, one for each of the "
                f"{len(shown)} fits, or one for each of the {count} columns."
            )
        rows.append([title if isinstance(title, str) else str(title), *map(cell, values)])
    return rows
