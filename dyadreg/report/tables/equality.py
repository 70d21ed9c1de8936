"""Tables of the equality tests."""

from collections.abc import Sequence

import pandas as pd

from dyadreg.report import notes, wording
from dyadreg.report.labels import Labels
from dyadreg.report.tables import cells
from dyadreg.report.tables.layout import Layout, Row
from dyadreg.report.tables.style import Style
from dyadreg.vocabulary.axes import show_label
from dyadreg.vocabulary.notes import facts, name_cells
from dyadreg.vocabulary.views import State, Tests, View


def equality_layout(
    ranges: Sequence[View], tests: Sequence[Tests], terms: list[int], pvalues: bool, style: Style
) -> Layout:
    """One pair of columns for each range of thresholds, as in the paper."""
    labels, levels = Labels(style.labels, ranges[:1]), cells.star_levels(style.stars)
    digits = {"supt": style.digits, "wald": max(style.digits - 1, 0)}
    body: list[Row] = []
    for term in (ranges[0].terms[index] for index in terms):
        statistics: Row = [labels.term(term)]
        under: Row = [""]
        for found in (test.frame.loc[term.name] for test in tests):
            for name in digits:
                pvalue = found[f"{name}_pvalue"]
                stars = cells.stars_for(pvalue, levels)
                statistics.append(cells.number(found[name], digits[name], mark=stars))
                under.append("" if pd.isna(pvalue) else cells.Number(f"[{cells.pvalue(pvalue)}]"))
        body += [statistics, under] if pvalues else [statistics]

    widest = max(ranges, key=lambda view: len(view.axis))
    sentences = _notes(widest, tests, terms, pvalues, labels) + cells.legend(levels)
    spans = tuple((f"Up to {show_label(view.axis.labels[-1])}", 2) for view in ranges)
    header: Row = ["", *["Sup-t", "Wald"] * len(tests)]
    counts: Row = ["Thresholds", *(cells.count(len(view.axis)) for view in ranges for _ in digits)]
    return Layout([header], [body, [counts]], spans, aligned=True, **style.ends(sentences))


def _notes(
    view: View, tests: Sequence[Tests], terms: list[int], pvalues: bool, labels: Labels
) -> list[str]:
    claim = (
        f"Tests that the {view.estimand.noun} is the same at every {view.axis.name} from "
        f"{show_label(view.axis.labels[0])} up to the one shown"
    )
    sentences = [
        f"{claim}; p-values in brackets." if pvalues else f"{claim}.",
        "Sup-t is the largest studentised difference from the first.",
        f"{wording.estimator(view)} estimates, whose variance is {view.fits[0].variance.title}.",
        *facts(notes.on_design(view, labels.plain_name)),
        *facts(note for test in tests for note in test.notes),
    ]
    names = [labels.plain_term(view.terms[index]) for index in terms]
    if fragile := name_cells(view.axis, names, view.fragile[:, terms]):
        sentences.append(f"Some of the tested estimates are fragile: {'; '.join(fragile)}.")
    if (view.states[:, terms] != State.ESTIMATED).any():
        sentences.append(
            "Thresholds at which a variable has no estimate are left out of its tests."
        )
    return sentences


def equality_summary(view: View, tests: Tests) -> Layout:
    header: Row = ["", "sup-t", "5% crit.", "p-value", "sup at", "Wald", "df", "p-value"]
    body: list[Row] = [
        [
            str(term),
            cells.number(row.supt, 2),
            cells.number(row.critical_value, 2),
            cells.pvalue(row.supt_pvalue),
            cells.GAP if pd.isna(row.supt_at) else show_label(row.supt_at),
            cells.number(row.wald, 1),
            cells.count(row.df),
            cells.pvalue(row.wald_pvalue),
        ]
        for term, row in tests.frame.iterrows()
    ]
    question = f"Is the {view.estimand.noun} the same at every threshold?"
    if view.estimand.null_contrast == "zero":
        question = "Is the difference zero at every threshold?"
    return Layout([header], [body], caption=question, aligned=True)
