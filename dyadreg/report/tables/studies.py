"""A Monte Carlo study as a table."""

from collections.abc import Mapping

import pandas as pd

from dyadreg.design.thresholds import show_label
from dyadreg.estimators.catalogue import ESTIMATORS
from dyadreg.report.escaping import join
from dyadreg.report.labels import Labels
from dyadreg.report.tables import cells
from dyadreg.report.tables.layout import Layout, Row
from dyadreg.report.tables.style import Style


def study_layout(
    frame: pd.DataFrame, figures: Mapping[str, str], notes: list[str], labels: Labels, style: Style
) -> Layout:
    """A group of columns for each figure, and in it one for each method, as in the paper."""
    methods = list(frame.index.unique("method"))
    sides = [frame.xs(method, level="method") for method in methods]
    failed = bool(frame["failed"].any())
    body: list[Row] = []
    for key in sides[0].index:
        *at, term = key if isinstance(key, tuple) else (key,)
        row: Row = [join(" at ", [labels(term), *map(show_label, at)])]
        row += [
            cells.number(own.loc[key, figure], style.digits) for figure in figures for own in sides
        ]
        body.append(row + [cells.count(own.loc[key, "failed"]) for own in sides] * failed)
    spans = tuple((title, len(methods)) for title in [*figures.values(), *["Failed"] * failed])
    header: Row = ["", *[ESTIMATORS[method].short for method in methods] * len(spans)]
    names = "; ".join(f"{ESTIMATORS[own].short}: {ESTIMATORS[own].phrase}" for own in methods)
    return Layout([header], [body], spans, aligned=True, **style.ends([*notes, f"{names}."]))
