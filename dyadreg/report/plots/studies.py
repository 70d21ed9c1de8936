"""A Monte Carlo study along the thresholds: a row of panels for each figure, a column a term."""

from collections.abc import Collection, Mapping, Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.report.plots import canvas, ticks
from dyadreg.report.plots.canvas import text
from dyadreg.report.plots.settings import PlotOptions
from dyadreg.vocabulary.views import Named

TITLES = {
    "bias": "Mean bias",
    "median_bias": "Median bias",
    "rmse": "RMSE",
    "se_sd": "se/sd",
    "size": "Size",
    "coverage": "Coverage",
}
_RANGES = {"size": (0, 1), "coverage": (0, 1), "rmse": (0, np.inf)}


def plot_study(
    frame: pd.DataFrame,
    figures: Sequence[str],
    term_titles: Mapping[str, str],
    estimators: Mapping[str, Named],
    in_ink: Collection[str],
    options: PlotOptions,
) -> Any:
    """`frame` is by (method, label, term). The methods `in_ink` get the main colour."""
    n_terms, alpha = len(term_titles), options.alpha
    sheet = options.sheet(len(figures) * n_terms, n_terms if n_terms > 1 else None)
    labels = frame.index.unique(1)
    numeric = labels.dtype.kind == "f"
    at = labels.to_numpy(float) if numeric else np.arange(len(labels), dtype=float)
    others = cycle(canvas.OTHERS)
    styles = {
        name: {"color": canvas.INK} if name in in_ink else next(others) for name in estimators
    }
    for panel, (figure, term) in zip(sheet.axes, product(figures, term_titles), strict=True):
        for method, style in styles.items():
            found = frame.xs((method, term), level=("method", "term"))
            values, margin = found[figure].to_numpy(), 2 * found[f"{figure}_mcse"].to_numpy()
            canvas.line(panel, at, values, estimators[method].title, **style)
            limits = _RANGES.get(figure, (-np.inf, np.inf))
            lower, upper = np.clip([values - margin, values + margin], *limits)
            canvas.shade(panel, at, lower, upper, "", color=style["color"], alpha=0.13)
        ideal = {"size": alpha, "coverage": 1 - alpha, "se_sd": 1}.get(figure, 0)
        panel.axhline(ideal, color="black", linewidth=0.6, zorder=1.5)
        if not numeric:
            sheet.name_positions(panel, at, [text(str(label)) for label in labels])
        elif labels.name == "threshold":
            ticks.spread(panel, "x", at)
        panel.set_title(text(term_titles[term]))
        panel.set(xlabel=str(labels.name).capitalize(), ylabel=TITLES[figure])
    return sheet.finish(["Simulated data. Tinted: two simulation errors on either side."])
