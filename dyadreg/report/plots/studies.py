"""A Monte Carlo study along the thresholds: a row of panels for each figure, a column a term."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.estimators.catalogue import ESTIMATORS
from dyadreg.report.labels import Labels
from dyadreg.report.plots import canvas, ticks
from dyadreg.report.plots.canvas import Canvas, text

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
    terms: Sequence[str],
    labels: Labels,
    alpha: float,
    ax: Any,
) -> Any:
    """`frame` is by (method, label, term)."""
    sheet, by = (
        Canvas(len(figures) * len(terms), ax, len(terms) if len(terms) > 1 else None),
        frame.index.names[1],
    )
    known, methods = frame.index.unique(1), frame.index.unique(0)
    numeric = known.dtype.kind == "f"
    at = known.to_numpy(float) if numeric else np.arange(len(known), dtype=float)
    panels = ((figure, term) for figure in figures for term in terms)
    for panel, (figure, term) in zip(sheet.axes, panels, strict=True):
        others = cycle(canvas.OTHERS)
        for method in methods:
            own = frame.xs((method, term), level=("method", "term"))
            values, error = own[figure].to_numpy(), 2 * own[f"{figure}_mcse"].to_numpy()
            style: dict[str, Any] = (
                next(others) if ESTIMATORS[method].has_effects else {"color": canvas.INK}
            )
            canvas.line(panel, at, values, ESTIMATORS[method].title, **style)
            lower, upper = (
                np.clip(values + own, *_RANGES.get(figure, (-np.inf, np.inf)))
                for own in (-error, error)
            )
            canvas.shade(panel, at, lower, upper, "", color=style["color"], alpha=0.13)
        ideal = {"size": alpha, "coverage": 1 - alpha, "se_sd": 1}.get(figure, 0)
        panel.axhline(ideal, color="black", linewidth=0.6, zorder=1.5)
        if not numeric:
            ticks.categories(panel, at, [text(str(own)) for own in known])
        elif by == "threshold":
            ticks.spread(panel, "x", at)
        panel.set(title=text(labels(term)), xlabel=str(by).capitalize(), ylabel=TITLES[figure])
    return sheet.finish(["Simulated data. Tinted: two simulation errors on either side."])
