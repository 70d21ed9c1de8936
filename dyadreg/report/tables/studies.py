"""A Monte Carlo study as a table."""

from collections.abc import Mapping

import pandas as pd

from dyadreg.report.escaping import join
from dyadreg.report.tables import cells
from dyadreg.report.tables.layout import Layout, Row
from dyadreg.report.tables.style import Style
from dyadreg.vocabulary.axes import show_label
from dyadreg.vocabulary.views import Named


def study_layout(
    frame: pd.DataFrame,
    figures: Mapping[str, str],
    estimators: Mapping[str, Named],
    notes: list[str],
    term_titles: Mapping[str, str],
    style: Style,
) -> Layout:
    """A group of columns for each figure, and in it one for each method, as in the paper."""
    by_method = [frame.xs(method, level="method") for method in estimators]
    titles, any_failed = list(figures.values()), bool(frame["failed"].any())
    body: list[Row] = []
    for key in by_method[0].index:
        *threshold, term = key if isinstance(key, tuple) else (key,)
        row: Row = [join(" at ", [term_titles[term], *map(show_label, threshold)])]
        for figure in figures:
            row += [cells.number(found.loc[key, figure], style.digits) for found in by_method]
        if any_failed:
            row += [cells.count(found.loc[key, "failed"]) for found in by_method]
        body.append(row)
    if any_failed:
        titles.append("Failed")
    spans = tuple((title, len(estimators)) for title in titles)
    header: Row = ["", *(named.short for _ in titles for named in estimators.values())]
    legend = "; ".join(f"{named.short}: {named.phrase}" for named in estimators.values())
    return Layout([header], [body], spans, aligned=True, **style.ends([*notes, f"{legend}."]))
