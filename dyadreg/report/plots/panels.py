"""The plots that take no other fits: a ratio, the sparsity measures, and one threshold's terms."""

from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.report.escaping import Latex
from dyadreg.report.plots import canvas, measuring, ticks
from dyadreg.report.plots.canvas import text
from dyadreg.report.plots.settings import PlotOptions, positions
from dyadreg.vocabulary.views import View

_NAME_POINTS = 130  # The longest line of a term's name beside its point.
_WIDTHS_SHOWN = 3  # How many typical intervals of a ratio fit beyond its extreme estimates.


def plot_ratio(view: View, ratio: pd.DataFrame, terms: list[int], options: PlotOptions) -> Any:
    at, _ = positions(view, options.x)
    title = " / ".join(options.titles(view, terms))
    sheet = options.sheet(1)
    ax, bounded = sheet.axes[0], ratio["bounded"].to_numpy()
    # Where the denominator may be zero, a line would run through the pole.
    estimate, lower, upper = ratio[["estimate", "lower", "upper"]].where(ratio["bounded"]).T.values
    canvas.line(ax, at, estimate, "Ratio")
    canvas.shade(ax, at, lower, upper, options.level("Fieller interval"))
    canvas.zero_line(ax)
    options.mark_missing(ax, view, terms, canvas.INK)
    notes = []
    if bounded.any() and _cut_off(ax, estimate[bounded], lower[bounded], upper[bounded]):
        notes.append("The widest intervals run off the axis.")
    if (unbounded := np.isinf(ratio["upper"].to_numpy())).any():
        along_axis = {"transform": ax.get_xaxis_transform(), "label": "Interval unbounded"}
        ax.plot(at[unbounded], np.full(unbounded.sum(), 0.03), "k|", markersize=6, **along_axis)
    ax.set_ylabel(title)
    options.label_axis(sheet, ax, view)
    return sheet.finish(notes, "No bounded interval")


def _cut_off(ax: Any, estimate: Floats, lower: Floats, upper: Floats) -> bool:
    """Limit the axis if intervals about to become unbounded would flatten everything else."""
    margin = _WIDTHS_SHOWN * np.median(upper - lower)
    low, high = min(estimate.min() - margin, 0), max(estimate.max() + margin, 0)
    if low <= lower.min() and upper.max() <= high:
        return False
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(low, bottom), min(high, top))
    return True


def plot_sparsity(view: View, diagnostics: pd.DataFrame, options: PlotOptions) -> Any:
    at, _ = positions(view, options.x)
    sheet = options.sheet(2)

    def positive(name: str) -> Any:
        return diagnostics[name].where(diagnostics[name] > 0).to_numpy(float)

    counts, rates = sheet.axes
    canvas.line(counts, at, positive("n_quadruples"), "")
    counts.set_title("Informative quadruples")
    if diagnostics["n_times_p"].isna().all():  # Most pairs are absent, so it does not apply.
        canvas.line(rates, at, positive("n_informative_rows"), "")
        rates.set_title("Informative rows")
    else:
        canvas.line(rates, at, positive("n_times_p"), "n·p")
        tail = Latex(r"$\sqrt{n}\,\times$ smaller tail share")
        canvas.line(rates, at, positive("root_n_tail"), tail, **canvas.OTHERS[0])
        rates.set_title("Sparsity measures")
    for ax in sheet.axes:
        ticks.spread(ax, "y", np.concatenate([line.get_ydata() for line in ax.lines]))
        options.label_axis(sheet, ax, view)
    return sheet.finish()


def plot_coefficients(view: View, terms: list[int], options: PlotOptions) -> Any:
    """One threshold's estimates as points with intervals."""
    titles = options.titles(view, terms)
    numbers = view.estimates, view.lower, view.upper
    estimate, lower, upper = (view.trusted(values)[0, terms] for values in numbers)
    sheet, rows = options.sheet(1), np.arange(len(terms))
    ax = sheet.axes[0]
    ax.plot(estimate, rows, "o", color=canvas.INK, markersize=4, label="Estimate")
    interval = text(options.level("interval"))
    ax.hlines(rows, lower, upper, color=canvas.INK, linewidth=1.2, label=interval)
    ax.axvline(0, color="black", linewidth=0.6)
    titles = [measuring.wrapped(title, measuring.TICK_SIZE, _NAME_POINTS) for title in titles]
    ax.set_yticks(rows, titles)
    row_height = max(measuring.height(title, measuring.TICK_SIZE) for title in titles) + 3
    sheet.grow(row_height * len(terms) - 0.9 * measuring.length_of(ax, "y"))
    if (missing := np.isnan(estimate)).any():
        along_axis = {"transform": ax.get_yaxis_transform(), "clip_on": False}
        edge = np.zeros(missing.sum())
        ax.plot(edge, rows[missing], "x", color=canvas.INK, label="No estimate", **along_axis)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.set_xlabel(options.estimates_title(view))
    return sheet.finish()
