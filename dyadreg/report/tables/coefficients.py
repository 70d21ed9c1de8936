"""Tables of coefficients, for one fit or several side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dyadreg.design.omissions import describe_omitted
from dyadreg.design.thresholds import show_label
from dyadreg.errors import DyadregError, check_alpha, check_choice, check_count, suggest
from dyadreg.fitting.diagnostics import (
    caution_notes,
    dependence_notes,
    gap_notes,
    unconverged,
)
from dyadreg.fitting.path import Path
from dyadreg.fitting.record import Record
from dyadreg.fitting.variances import PAIR
from dyadreg.report import wording
from dyadreg.report.tables import cells
from dyadreg.report.tables.cells import Cell, Number
from dyadreg.report.tables.layout import Layout, Row

_MOST_COLUMNS = 8  # past this, one fit's thresholds run down the page


@dataclass(frozen=True)
class Style:
    """The options that every coefficient table takes; `dyadreg.table` documents them."""

    quantiles: Any = None
    thresholds: Any = None
    terms: str | Sequence[str] | None = None
    labels: Mapping[str, str] | None = None
    digits: int = 3
    show: str = "se"
    alpha: float = 0.05
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01)
    caption: str | None = None
    label: str | None = None
    notes: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("show", self.show, ("se", "ci"))
        check_count("digits", self.digits, 0)
        check_alpha(self.alpha)
        if self.quantiles is not None and self.thresholds is not None:
            raise DyadregError("Choose the columns with quantiles or with thresholds, not both.")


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


def estimate_cells(record: Record, place: int, term: str, style: Style) -> tuple[Cell, Cell]:
    """A coefficient, and what stands under it."""
    path, digits = record.path, style.digits
    if term not in path.terms:
        return "", ""
    at = place, path.terms.index(term)
    se = path.se[at]
    if np.isnan(path.params[at]):
        return cells.GAP, ""
    stars = cells.stars_for(path.pvalues[at], cells.star_levels(style.stars))
    top = cells.number(path.params[at], digits, se, cells.warning_mark(path, place) or stars)
    if path.broken[place]:
        return top, ""
    if style.show == "se":
        return top, Number(f"({cells.fixed(se, digits, se)})")
    lower, upper = (cells.fixed(end[at], digits, se) for end in path.interval(style.alpha))
    return top, Number(f"[{lower}, {upper}]")


def coefficient_layout(records: list[Record], names: Sequence[str] | None, style: Style) -> Layout:
    room = max(1, min(5, (6 if style.show == "se" else 3) // len(records)))
    places = [_places(record.path, style, room) for record in records]
    if style.thresholds is None and style.quantiles is None:
        # Side by side, fits are compared at the same thresholds wherever they all have them.
        first = records[0].path.labels[places[0]]
        for n, path in enumerate(record.path for record in records):
            if path.by == records[0].path.by and path.numeric == records[0].path.numeric:
                same = [k for label in first if (k := path.find(label)) is not None]
                places[n] = same if len(same) == len(first) else places[n]
    shown = [record.select(np.array(own)) for record, own in zip(records, places, strict=True)]
    columns = [(record, k) for record in shown for k in range(len(record.path.labels))]
    terms = _terms(records, style.terms)
    titles = wording.relabel(style.labels, records, terms)
    grid = [[estimate_cells(record, k, term, style) for record, k in columns] for term in terms]
    notes = _notes(shown, names, terms, style)
    ends: dict[str, Any] = {"notes": notes, "caption": style.caption, "label": style.label}

    kinds = {record.path.by for record in records if record.path.on_axis}
    corner = kinds.pop().capitalize() if len(kinds) == 1 else ""
    heads: Row = [_head(record, k, bool(corner), style) for record, k in columns]
    counts: Row = [cells.count(record.measures.n_quadruples[k]) for record, k in columns]
    if names is None and len(columns) > _MOST_COLUMNS:
        body: list[Row] = []
        for k, column in enumerate(zip(*grid, strict=True)):
            body.append([heads[k], *(top for top, _ in column), counts[k]])
            body.append(["", *(under for _, under in column), ""])
        total: Row = ["Dyads", *[""] * len(terms), cells.count(records[0].about.nobs)]
        return Layout([[corner, *titles, "Quadruples"]], [body, [total]], **ends)

    body = []
    for title, row in zip(titles, grid, strict=True):
        body += [[title, *(top for top, _ in row)], ["", *(under for _, under in row)]]
    footer = _footer(columns, counts)
    spans = tuple((n, len(own)) for n, own in zip(names, places, strict=True)) if names else ()
    return Layout([[corner, *heads]], [body, footer], spans, **ends)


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


def _terms(records: list[Record], terms: str | Sequence[str] | None) -> list[str]:
    known = list(dict.fromkeys(term for record in records for term in record.path.terms))
    chosen = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for term in chosen or [""]:
        if term not in known:
            raise DyadregError(f"{term!r} is not a term here. {suggest(term, known)}")
    return chosen


def _head(record: Record, place: int, named: bool, style: Style) -> str:
    if record.about.pooled_over:
        return "Pooled"
    if record.path.by == "link":
        return wording.relabel(style.labels, [], [record.about.outcome])[0]
    return show_label(record.path.labels[place]) if named else wording.column_title(record, place)


def _footer(columns: list[tuple[Record, int]], counts: Row) -> list[Row]:
    def row(title: str, cell: Any) -> Row:
        return [title, *(cell(record, k) for record, k in columns)]

    def value(record: Record, k: int) -> Cell:
        if record.about.within_groups:
            return f"by {', '.join(record.about.groups)}"
        return "" if record.path.by == "link" else cells.outcome_value(record.measures.values[k])

    def kept(record: Record, k: int) -> Cell:
        removed = record.measures.removed[k, 2]
        return (
            ""
            if not record.about.estimator.has_effects
            else cells.count(record.about.nobs - removed)
        )

    rows = []
    if any(record.path.by == "quantile" for record, _ in columns):
        rows.append(row("Threshold", value))
    if any(not record.about.estimator.has_effects for record, _ in columns):
        own = (
            n if not r.about.estimator.has_effects else ""
            for n, (r, _) in zip(counts, columns, strict=True)
        )
        rows.append(["Quadruples", *own])
    rows.append(row("Dyads", lambda record, k: cells.count(record.about.nobs)))
    if any(record.about.estimator.has_effects for record, _ in columns):
        rows.append(row("Dyads kept", kept))
    if len({record.about.method for record, _ in columns}) > 1:
        rows.append(row("Estimator", lambda record, k: record.about.estimator.short))
    if len({record.about.cov_type for record, _ in columns}) > 1:
        rows.append(row("Variance", lambda record, k: record.about.cov_type))
    return rows


def _notes(
    shown: list[Record], names: Sequence[str] | None, terms: list[str], style: Style
) -> tuple[str, ...]:
    abouts = [record.about for record in shown]
    notes = list(dict.fromkeys(map(wording.sign_note, shown)))
    methods = dict.fromkeys(about.estimator.title for about in abouts)
    effects = dict.fromkeys(wording.joined(wording.effects(about)) for about in abouts)
    notes.append(f"Estimator: {'; '.join(methods)}. Fixed effects: {'; '.join(effects)}.")
    notes += dict.fromkeys(note for about in abouts for note in wording.panel_notes(about))
    variance = " or ".join(dict.fromkeys(about.variance.title for about in abouts))
    intervals = f"Pointwise {wording.percent(style.alpha)} intervals, {variance}, in brackets."
    notes.append(
        f"Standard errors, {variance}, in parentheses." if style.show == "se" else intervals
    )
    if any(not about.estimator.has_effects for about in abouts):
        periods = " (in two periods)" * any(about.pair_effects for about in abouts)
        notes.append(
            f"Quadruples: sets of two senders and two receivers{periods} that inform the estimate."
        )
    if any(about.estimator.has_effects for about in abouts):
        notes.append("Dyads kept: those not perfectly predicted.")
    if len({about.estimator.corrected for about in abouts if about.estimator.has_effects}) > 1:
        notes.append("The bias correction leaves standard errors unchanged.")
    if any(about.variance is PAIR and about.network == "directed" for about in abouts):
        notes.append("A pair is the two dyads between two nodes.")
    notes += dict.fromkeys(note for record in shown for note in wording.infinite_notes(record))
    notes += cells.legend(cells.star_levels(style.stars))
    if any(unconverged(record).any() for record in shown):
        notes.append(f"{cells.UNCONVERGED} Not converged.")
    if any(record.path.broken.any() for record in shown):
        notes.append(f"{cells.BROKEN} Not a result.")
    for record, name in zip(shown, names or [""], strict=True):
        own = [record.path.terms.index(term) for term in terms if term in record.path.terms]
        named = wording.relabelled(record, style.labels)
        left_out = [f"{phrase}." for phrase in describe_omitted(record.about.omitted)]
        cautions = caution_notes(named, own) + dependence_notes(named, False)
        for note in (*left_out, *gap_notes(named, own), *cautions):
            notes.append(f"{name}: {note}" if name else note)
    return (*notes, *([style.notes] if isinstance(style.notes, str) else style.notes))
