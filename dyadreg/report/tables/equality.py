"""Tables of the equality tests."""

from collections.abc import Sequence

import pandas as pd

from dyadreg.design.thresholds import show_label
from dyadreg.fitting.diagnostics import fragile, gap_notes
from dyadreg.fitting.record import FitResult
from dyadreg.inference.shape import WALD_NOTE
from dyadreg.report import wording
from dyadreg.report.labels import Labels
from dyadreg.report.tables import cells
from dyadreg.report.tables.layout import Layout, Row
from dyadreg.report.tables.style import Style


def equality_notes(tests: Sequence[pd.DataFrame]) -> list[str]:
    notes = []
    if any(test["note"].str.contains(WALD_NOTE).any() for test in tests):
        notes.append("With many thresholds the Wald test can over-reject; prefer the sup-t test.")
    if any(test["note"].str.contains("singular").any() for test in tests):
        notes.append("Where the covariance is singular, the Wald test uses its rank.")
    if any(test["note"].str.contains("no Wald test").any() for test in tests):
        notes.append("Clustered by node, a Wald test needs fewer thresholds than there are nodes.")
    return notes


def equality_layout(
    record: FitResult,
    ranges: Sequence[FitResult],
    tests: Sequence[pd.DataFrame],
    pvalues: bool,
    style: Style,
) -> Layout:
    """One pair of columns for each range of thresholds, as in the paper."""
    levels, terms, about = cells.star_levels(style.stars), list(tests[0].index), record.about
    labels, body = Labels(style.labels, [record]), list[Row]()
    for term in terms:
        row: Row = [labels(term)]
        under: Row = [""]
        for test in tests:
            for name, digits in (("supt", style.digits), ("wald", max(style.digits - 1, 0))):
                pvalue = test.loc[term, f"{name}_pvalue"]
                row.append(
                    cells.number(test.loc[term, name], digits, mark=cells.stars_for(pvalue, levels))
                )
                under.append("" if pd.isna(pvalue) else cells.Number(f"[{cells.pvalue(pvalue)}]"))
        body += [row, under][: 1 + pvalues]
    counts = [cells.count(len(own.path.labels)) for own in ranges for _ in range(2)]
    path, widest = record.path, max(ranges, key=lambda own: len(own.path.labels))
    gaps = gap_notes(labels.in_notes(widest), path.locate_terms(terms), advice=False)
    estimator = wording.either(about, lambda own: own.estimator.title)
    weak = fragile(widest)
    named = [labels.plain(term) for term in terms if weak[:, path.terms.index(term)].any()]
    notes = [
        f"Tests that the {wording.quantity(about)} is the same at every {path.by} from "
        f"{show_label(path.labels[0])} up to the one shown{'; p-values in brackets' * pvalues}.",
        "Sup-t is the largest studentised difference from the first.",
        f"{estimator}; variance {about.variance.title}.",
        *wording.panel_notes(about, labels.plain),
        *equality_notes(tests),
        *[f"Some estimates of {', '.join(named)} rest on few dyads."] * bool(named),
        *gaps,
        *["Those thresholds are left out."] * bool(gaps),
        *cells.legend(levels),
    ]
    spans = tuple((f"Up to {show_label(own.path.labels[-1])}", 2) for own in ranges)
    header: Row = ["", *["Sup-t", "Wald"] * len(tests)]
    sections: list[list[Row]] = [body, [["Thresholds", *counts]]]
    return Layout([header], sections, spans, aligned=True, **style.ends(notes))


def equality_summary(test: pd.DataFrame, of_difference: bool) -> Layout:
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
        for term, row in test.iterrows()
    ]
    claim = "difference zero" if of_difference else "coefficient the same"
    return Layout([header], [body], caption=f"Is the {claim} at every threshold?", aligned=True)
