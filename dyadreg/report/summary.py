"""The summary of a fit, in the manner of statsmodels."""

import html
from itertools import zip_longest

import numpy as np

from dyadreg.errors import counted, from_to
from dyadreg.report import wording
from dyadreg.report.escaping import encodable, escape
from dyadreg.report.tables import formats
from dyadreg.report.tables.estimates import brief_layout
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.layout import (
    Layout,
    Notation,
    Row,
    number,
    outcome_value,
    printable,
    pvalue,
    text_blocks,
    warning_mark,
    wrapped,
)
from dyadreg.report.tables.other_tables import equality_summary
from dyadreg.vocabulary.axes import Quantiles, show_label
from dyadreg.vocabulary.notes import Note, facts
from dyadreg.vocabulary.views import State, Tests, View

_WIDTH = 78  # In characters, as in statsmodels.
_FULL_UP_TO = 24  # Estimates. With more, a summary would run to several screens.


class Summary:
    """A fit's summary. It prints as text and shows itself in a notebook. Made by `summary`."""

    def __init__(self, title: str, layouts: list[Layout], notes: tuple[Note, ...]) -> None:
        self._title, self._layouts, self._notes = title, layouts, notes

    def as_text(self) -> str:
        """The summary as plain text.

        Returns
        -------
        str
            Tables in aligned columns, and then the notes with their advice.
        """
        blocks = [text_blocks(layout) for layout in self._layouts]
        width = _WIDTH
        for _, sections in blocks:
            width = max([width, *(len(line) for section in sections for line in section)])
        lines = [self._title.center(width).rstrip()]
        for layout, (header, sections) in zip(self._layouts, blocks, strict=True):
            lines += ["=" * width, *filter(None, [printable(layout.caption or "")]), *header]
            for n, section in enumerate(sections):
                lines += ["-" * width, *section] if header or n else section
        bullets = wrapped(tuple(str(note) for note in self._notes), width, "- ")
        return "\n".join([*lines, "=" * width, *bullets])

    def as_html(self) -> str:
        """The summary as HTML.

        Returns
        -------
        str
            A fragment with the tables and a list of notes.
        """
        tables = "".join(Table(layout).as_html() for layout in self._layouts)
        items = "".join(f"<li>{html.escape(str(note))}</li>" for note in self._notes)
        return f"<div><p><b>{html.escape(self._title)}</b></p>\n{tables}<ul>{items}</ul></div>\n"

    def as_latex(self) -> str:
        """The summary as LaTeX for the booktabs package.

        Returns
        -------
        str
            Tables between which a page may break, and then the notes without their advice.
        """
        lines = [r"\begin{center}\footnotesize", rf"\textbf{{{escape(self._title)}}}\par"]
        for layout in self._layouts:
            lines.append(r"\medskip")
            if layout.caption:
                lines.append(escape(layout.caption) + r"\par")
            lines += [*formats.tabular(layout), r"\par"]
        prose = formats.prose(facts(self._notes))
        return "\n".join(
            [*lines, r"\end{center}", r"{\footnotesize\noindent", *prose, r"\par}", ""]
        )

    def __repr__(self) -> str:
        return encodable(self.as_text())

    def _repr_html_(self) -> str:
        return self.as_html()


def summarise(view: View, tests: Tests | None, full: bool, alpha: float) -> Summary:
    layouts, remarks = [_head(view)], [wording.meaning_with_unit(view)]
    remarks += wording.on_design(view)
    n_thresholds = len(view.axis)
    # A threshold that has no number at all gets no block, since a note names it and says why.
    filled = np.flatnonzero(np.isfinite(view.estimates).any(axis=1)).tolist() or [0]
    if full or len(filled) * len(view.terms) <= _FULL_UP_TO or len(filled) == 1:
        layouts += [_one_threshold(view, index, alpha) for index in filled]
    else:
        layouts.append(brief := brief_layout(view))
        fact, advice = "Standard errors are in parentheses.", ""
        if (n_shown := len(brief.header[0]) - 1) < n_thresholds:
            fact = f"Errors in parentheses. Shows {n_shown} of {n_thresholds} thresholds."
            advice = "summary(full=True) has all."
        remarks.append(Note(fact, advice))
    if tests is not None:
        layouts.append(equality_summary(view, tests))
        remarks += tests.notes
        if view.estimand.if_path_slopes and (tests.frame["supt_pvalue"] < 0.05).any():
            remarks.append(Note("", view.estimand.if_path_slopes))
    kind = "Logit" if wording.is_link(view) else "Distribution Regression"
    title = f"Dyadic {kind} {view.estimand.heading}"
    return Summary(title, layouts, (*remarks, *_on_data_and_estimates(view)))


def _on_data_and_estimates(view: View) -> list[Note]:
    found = []
    if len(formulas := list(dict.fromkeys(fit.model.formula for fit in view.fits))) > 1:
        found.append(Note(f"First fit: {formulas[0]}. Second fit: {formulas[1]}."))
    found += wording.of_each_fit(view, lambda fit: fit.model.notes)
    found += [*view.notes, *wording.on_thresholds(view)]
    found += wording.of_each_fit(view, wording.on_rows_left_out)
    found += (missing := wording.on_missing(view))
    if missing and len(view.axis) > 1:
        found.append(Note("Bands and tests leave those out."))
    return found + wording.on_cautions(view, view.cautions)


def _head(view: View) -> Layout:
    """The model and its sample, in two columns."""
    model, fit, fixed_effects = view.model, view.fits[0], wording.fixed_effects(view)

    def count(name: str) -> str:
        return wording.either(view, lambda fit: f"{getattr(fit.model, name):,}")

    network = model.network
    if any(fit.model.groups for fit in view.fits):
        network += f", {count('n_groups')} groups"
    if len({frozenset(map(frozenset, fit.fixed_effects)) for fit in view.fits}) > 1:
        fixed_effects = ["as in each formula"]
    left = {
        "Event:": wording.event(view).chance,
        "Estimator:": wording.estimator(view),
        "Variance:": fit.variance.title,
        "Network:": network,
        "Effects:": " + ".join(fixed_effects[:2]),
    }
    right = {
        f"{wording.rows_are(view)}:": count("nobs"),
        "Senders:": count("n_senders"),
        "Receivers:": count("n_receivers"),
    }
    if wording.is_link(view) and fit.share is not None:
        right["Share linked:"] = f"{fit.share[0]:.3g}"
    else:
        right["Thresholds:"] = f"{len(view.axis):,}" if view.axis.has_thresholds else "pooled"
    right["Inform. quadruples:"] = from_to(view.n_quadruples, "–")
    if fit.n_informative_rows is not None and not view.is_difference:
        rows_are = wording.in_short(wording.rows_are(view))
        right[f"Inform. {rows_are}:"] = from_to(fit.n_informative_rows, "–")
    on_left = [*left.items(), *(("", f"+ {pair}") for pair in fixed_effects[2:])]
    rows: list[Row] = [[*a, *b] for a, b in zip_longest(on_left, right.items(), fillvalue=("", ""))]
    return Layout([], [rows], left=True)


def _one_threshold(view: View, index: int, alpha: float) -> Layout:
    body: list[Row] = []
    for n, term in enumerate(view.terms):
        cell = index, n
        se, mark = view.se[cell], warning_mark(State(view.states[cell]))
        notation = Notation.for_row(view.estimates[cell], se, 4)
        body.append(
            [
                term.name,
                notation.estimate(view.estimates[cell], mark),
                notation.error(se, brackets=""),
                number(view.z[cell], 2),
                pvalue(view.pvalues[cell]),
                notation.estimate(view.lower[cell]),
                notation.estimate(view.upper[cell]),
            ]
        )
    ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    test = view.statistic, f"P>|{view.statistic}|"
    header: Row = ["", view.estimand.symbol, "std err", *test, *ends]
    caption = _caption(view, index) if view.axis.has_thresholds else None
    return Layout([header], [body], caption=caption, aligned=True)


def _caption(view: View, index: int) -> str:
    """As in 'Quantile 0.9: trade > 120.5, 1,677 informative quadruples'."""
    axis, value = view.axis, view.axis.values[index]
    if not isinstance(axis, Quantiles):
        threshold = show_label(value)
    elif not axis.within:
        threshold = str(outcome_value(value)) or "each fit's own"
    elif axis.value_range is None or np.isnan(axis.value_range[index, 0]):
        threshold = "its group's"
    else:
        threshold = "{} to {}".format(*map(outcome_value, axis.value_range[index]))
    quadruples = counted(view.n_quadruples[index], "informative quadruple")
    caption = f"{wording.outcome(view)} {wording.relation(view)} {threshold}, {quadruples}"
    return f"{axis.title(index)}: {caption}" if isinstance(axis, Quantiles) else caption
