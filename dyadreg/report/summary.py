"""The summary of a fit, in the manner of statsmodels."""

import html
from dataclasses import replace

import numpy as np
import pandas as pd

from dyadreg.design.thresholds import show_label
from dyadreg.errors import counted
from dyadreg.fitting import diagnostics
from dyadreg.fitting.record import FitResult
from dyadreg.report import wording
from dyadreg.report.escaping import escape
from dyadreg.report.tables import cells
from dyadreg.report.tables.booktabs import latex_blocks
from dyadreg.report.tables.coefficients import coefficient_layout
from dyadreg.report.tables.equality import equality_notes, equality_summary
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.layout import Layout, Row, printable, text_blocks, wrapped
from dyadreg.report.tables.style import Style

_WIDTH = 78
_FOOTER = "Threshold", "Quadruples", "Dyads kept", "Observations kept"
_FITS = " in the first fit", " in the second fit"
_FULL_UP_TO = 24  # coefficients


class Summary:
    """A fit's summary. It prints as text and shows itself in a notebook. Made by `summary`."""

    def __init__(self, title: str, layouts: list[Layout], notes: tuple[str, ...]) -> None:
        self._title, self._layouts, self._notes = title, layouts, notes

    def as_text(self) -> str:
        """Plain text."""
        blocks = [text_blocks(layout) for layout in self._layouts]
        lengths = (len(line) for _, sections in blocks for lines in sections for line in lines)
        width = max(_WIDTH, *lengths)
        lines = [self._title.center(width).rstrip()]
        for layout, (header, sections) in zip(self._layouts, blocks, strict=True):
            lines += ["=" * width, *filter(None, [printable(layout.caption or "")]), *header]
            for n, section in enumerate(sections):
                lines += ["-" * width] * bool(header or n) + section
        return "\n".join([*lines, "=" * width, *wrapped(self._notes, width, "- ")])

    def as_html(self) -> str:
        """HTML."""
        tables = "".join(Table(layout).as_html() for layout in self._layouts)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        return f"<div><p><b>{html.escape(self._title)}</b></p>\n{tables}<ul>{notes}</ul></div>\n"

    def as_latex(self) -> str:
        """LaTeX for the booktabs package. Pages may break between its tables."""
        lines = [r"\begin{center}\footnotesize", rf"\textbf{{{escape(self._title)}}}\par"]
        for layout in self._layouts:
            lines += [r"\medskip", *[escape(layout.caption or "") + r"\par"] * bool(layout.caption)]
            columns, head, body = latex_blocks(layout)
            begin = rf"\begin{{tabular}}{{{columns}}}"
            lines += [begin, *head, *body, r"\end{tabular}\par"]
        notes = " ".join(escape(wording.without_advice(note)) for note in self._notes)
        return "\n".join([*lines, r"\end{center}", rf"{{\footnotesize\noindent {notes}\par}}", ""])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def summarise(record: FitResult, tests: pd.DataFrame | None, full: bool, alpha: float) -> Summary:
    about, path = record.about, record.path
    layouts, notes = [_facts(record)], [wording.sign_note(record), *wording.panel_notes(about)]
    if full or path.params.size <= _FULL_UP_TO or len(path.labels) == 1:
        layouts += [_threshold(record, place, alpha) for place in range(len(path.labels))]
    else:
        brief = coefficient_layout([record], None, Style(stars=False, marks_fragile=False))
        footer = [row for own in brief.sections[1:] for row in own if row[0] in _FOOTER]
        layouts.append(replace(brief, sections=[brief.sections[0], footer], notes=()))
        note = "Standard errors are in parentheses."
        if (shown := len(brief.header[0]) - 1) < len(path.labels):
            note += (
                f" Showing {shown} of {len(path.labels)} thresholds; summary(full=True) has all."
            )
        notes.append(note)
    if tests is not None:
        layouts.append(equality_summary(tests, about.minus is not None))
        notes += equality_notes([tests])
    if about.minus and about.minus.formula != about.formula:
        notes.append(f"First fit: {about.formula}. Second fit: {about.minus.formula}.")
    notes += [*about.notes, *wording.threshold_notes(record)]
    each = f", counting each {wording.joined(about.groups)} apart" if about.groups else ""
    for own, fit in zip(about.fits, ("", "") if not about.minus else _FITS, strict=False):
        if own.n_absent:
            absent = counted(own.n_absent, "pair")
            notes.append(f"Unobserved{fit}, and not taken as zero: {absent}{each}.")
    if (removed := record.measures.removed.max(axis=0)).any():
        notes.append(
            f"{'Up to ' * (len(path.labels) > 1)}{counted(removed[0], 'sender')}, "
            f"{counted(removed[1], 'receiver')} and {counted(removed[2], 'dyad')} are perfectly "
            f"predicted and set aside{each}; see diagnostics."
        )
    if gaps := diagnostics.gap_notes(record):
        notes += gaps + ["Bands and tests leave those out."] * (len(path.labels) > 1)
    notes += diagnostics.caution_notes(record) + diagnostics.dependence_notes(record)
    kind = "Logit" if path.by == "link" else "Distribution Regression"
    what = (
        "Difference" if about.minus else "Average Effects" if about.average_effects else "Results"
    )
    return Summary(f"Dyadic {kind} {what}", layouts, tuple(notes))


def _facts(record: FitResult) -> Layout:
    about, counts = record.about, record.measures.n_quadruples
    low, high = counts.min(), counts.max()
    groups = wording.either(about, lambda own: f"{own.n_groups:,}")
    left = {
        "Event:": wording.event(record),
        "Estimator:": wording.either(about, lambda own: own.estimator.title),
        "Variance:": about.variance.title,
        "Network:": about.network + f", {groups} groups" * bool(about.groups),
        "Effects:": " + ".join(wording.effects(about)[:2]),
    }
    right = {
        f"{wording.rows_are(about)}:": wording.either(about, lambda own: f"{own.nobs:,}"),
        "Senders:": wording.either(about, lambda own: f"{own.n_senders:,}"),
        "Receivers:": wording.either(about, lambda own: f"{own.n_receivers:,}"),
        "Thresholds:": "pooled" if about.pooled_over else f"{len(counts):,}",
        "Inform. quadruples:": f"{low:,}" + f"–{high:,}" * bool(high > low),
    }
    if record.path.by == "link":
        right = {k.replace("Thresholds:", "Share linked:"): v for k, v in right.items()}
        right["Share linked:"] = f"{record.measures.share[0]:.3g}"
    rows: list[Row] = [[*a, *b] for a, b in zip(left.items(), right.items(), strict=True)]
    rows += [["", f"+ {pair}", "", ""] for pair in wording.effects(about)[2:]]
    return Layout([], [rows], left=True)


def _threshold(record: FitResult, place: int, alpha: float) -> Layout:
    path, measures = record.path, record.measures
    (lower, upper), se, pvalues = path.interval(alpha), path.se, path.pvalues
    body: list[Row] = []
    for term, name in enumerate(path.terms):
        at = place, term
        mark = cells.warning_mark(path, place)
        body.append([
            name,
            cells.number(path.params[at], 4, se[at], mark),
            cells.number(se[at], 4, se[at]),
            cells.number(path.z[at], 2),
            cells.pvalue(pvalues[at]),
            *(cells.number(end[at], 4, se[at]) for end in (lower, upper)),
        ])  # fmt: skip
    header: Row = [
        "",
        "dP/dx" if record.about.average_effects else "coef",
        "std err",
        "z",
        "P>|z|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    caption = None
    if path.on_axis:
        level = f"Quantile {show_label(path.labels[place])}: " * (path.by == "quantile")
        value = measures.values[place]
        shown = cells.outcome_value(value) if level else show_label(value)
        if record.about.within_groups:
            low, high = map(cells.outcome_value, measures.value_range[place])
            shown = (
                "its group's" if np.isnan(measures.value_range[place, 0]) else f"{low} to {high}"
            )
        shown = shown or "each fit's own"
        quadruples = counted(measures.n_quadruples[place], "informative quadruple")
        caption = (
            f"{level}{record.about.outcome} {wording.relation(record.about)} {shown}, {quadruples}"
        )
    return Layout([header], [body], caption=caption, aligned=True)
