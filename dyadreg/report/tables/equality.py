"""Tables of the equality tests."""

from collections.abc import Mapping, Sequence

import pandas as pd

from dyadreg.design.thresholds import show_label
from dyadreg.fitting.diagnostics import gap_notes
from dyadreg.fitting.record import Record
from dyadreg.inference.shape import WALD_NOTE
from dyadreg.report import wording
from dyadreg.report.tables import cells
from dyadreg.report.tables.layout import Layout, Row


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
    record: Record, ranges: Sequence[Record], tests: Sequence[pd.DataFrame], *,
    labels: Mapping[str, str] | None, digits: int, stars: Sequence[float] | bool, draws: int,
    caption: str | None, label: str | None, notes: Sequence[str],
) -> Layout:  # fmt: skip
    """One pair of columns for each range of thresholds, as in the paper."""
    levels, terms = cells.star_levels(stars), list(tests[0].index)
    body: list[Row] = []
    for term, title in zip(terms, wording.relabel(labels, [record], terms), strict=True):
        row: Row = [title]
        for test in tests:
            for name, places in (("supt", digits), ("wald", max(digits - 1, 0))):
                mark = cells.stars_for(test.loc[term, f"{name}_pvalue"], levels)
                row.append(cells.number(test.loc[term, name], places, mark=mark))
        body.append(row)
    counts = [cells.count(len(own.path.labels)) for own in ranges for _ in range(2)]
    path, widest = record.path, max(ranges, key=lambda own: len(own.path.labels))
    gaps = gap_notes(wording.relabelled(widest, labels), path.locate_terms(terms))
    estimator = wording.either(record.about, lambda own: own.estimator.title)
    text = [
        f"Tests that a coefficient is the same at every {path.by} from "
        f"{show_label(path.labels[0])} up to the one shown.",
        "Sup-t is the largest studentised difference from the first threshold, with p-values "
        f"from {draws:,} Gaussian draws.",
        f"{estimator}; variance {record.about.variance.title}.",
        *wording.panel_notes(record.about),
        *cells.legend(levels),
        *equality_notes(tests),
        *gaps,
        *["Those thresholds are left out of the tests."] * bool(gaps),
        *notes,
    ]
    spans = tuple((f"Up to {show_label(own.path.labels[-1])}", 2) for own in ranges)
    header: Row = ["", *["Sup-t", "Wald"] * len(tests)]
    return Layout([header], [body, [["Thresholds", *counts]]], spans, tuple(text), caption, label)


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
    return Layout([header], [body], caption=f"Is the {claim} at every threshold?")
