"""Plots of counterfactual distributions and quantiles, and of their differences."""

from typing import Any

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.fitting.diagnostics import gap_notes
from dyadreg.fitting.record import Record
from dyadreg.inference.counterfactual import Curve
from dyadreg.report import wording
from dyadreg.report.plots import canvas
from dyadreg.report.plots.canvas import Canvas, text
from dyadreg.report.plots.paths import Look

Curves = tuple[Curve, Curve, Curve]  # baseline, counterfactual and their difference


def plot_distributions(record: Record, curves: Curves, names: tuple[str, str], look: Look) -> Any:
    sheet = Canvas(2, look.ax)
    _draw(sheet, canvas.positions(record, look.x)[0], curves, names, look.alpha)
    for ax, title in zip(sheet.axes, ("Distribution", "Difference"), strict=True):
        ax.set_title(title)
        look.label_axis(ax, record)
    sheet.axes[0].set_ylabel("Share at or below")
    gaps = (np.isnan(curves[2].estimate) & ~record.path.broken).any()
    notes = ["Gaps: a changed term has no estimate there."] * bool(gaps) + _broken(record)
    return sheet.finish(notes + wording.infinite_notes(record, drawn=True))


def plot_quantiles(
    record: Record, levels: Floats, curves: Curves, names: tuple[str, str], look: Look
) -> Any:
    sheet, values = Canvas(2, look.ax), record.measures.values
    _draw(sheet, levels, curves, names, look.alpha)
    for ax, title in zip(sheet.axes, ("Quantile function", "Difference"), strict=True):
        ax.set_title(title)
        ax.set_xlabel("Quantile")
    canvas.spread_scale(sheet.axes[0].set_yscale, values)
    if sheet.axes[0].get_yscale() != "linear":
        sheet.axes[0].set_ylim(bottom=max(values.min(), 0))
        sheet.axes[1].set_yscale(
            "symlog", linthresh=10 ** np.ceil(np.log10(values[values > 0].min()))
        )
    sheet.axes[0].set_ylabel(look.names(record, [record.about.outcome])[0])
    open_ended = any(np.isinf(curve.upper[np.isfinite(curve.estimate)]).any() for curve in curves)
    notes = ["Bands take in whole steps of the grid, so a finer grid narrows them."]
    notes += _broken(record)
    return sheet.finish(notes + ["None is drawn where it reaches past the grid."] * open_ended)


def _broken(record: Record) -> list[str]:
    return gap_notes(record, advice=False)[-1:] if record.path.broken.any() else []


def _draw(sheet: Canvas, at: Floats, curves: Curves, names: tuple[str, str], alpha: float) -> None:
    both, difference = sheet.axes
    styles = [canvas.OTHERS[1], {}, {}]
    shades: list[dict[str, Any]] = [{"color": "#dcdcdc"}, {"alpha": 0.8}, {}]
    panels, titles = (both, both, difference), (*names, "")
    for ax, curve, title, style, shade in zip(panels, curves, titles, styles, shades, strict=True):
        closed = np.isfinite(curve.lower) & np.isfinite(curve.upper) & np.isfinite(curve.estimate)
        lower, upper = (np.where(closed, end, np.nan) for end in (curve.lower, curve.upper))
        canvas.line(ax, at, curve.estimate, title, **style)
        label = f"{wording.percent(alpha)} simultaneous band" * (ax is difference)
        canvas.shade(ax, at, lower, upper, text(label), **shade)
    canvas.zero_line(difference)
