"""Plots of counterfactual distributions and quantiles, and of their differences."""

from typing import Any

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.fitting.diagnostics import gap_notes
from dyadreg.fitting.record import FitResult
from dyadreg.inference.counterfactual import Curve
from dyadreg.inference.quantile_effects import Curves
from dyadreg.report import wording
from dyadreg.report.plots import canvas, ticks
from dyadreg.report.plots.canvas import Canvas
from dyadreg.report.plots.look import PlotOptions, positions
from dyadreg.report.tables.effects import Effects


def plot_distributions(
    record: FitResult, curves: Curves, names: tuple[str, str], look: PlotOptions
) -> Any:
    sheet = Canvas(2, look.ax)
    _both(sheet, positions(record, look.x)[0], curves, names, look)
    for ax, title in zip(sheet.axes, ("Distribution", "Difference"), strict=True):
        ax.set_title(title)
        look.label_axis(ax, record)
    sheet.axes[0].set_ylabel("Share above" if record.about.above else "Share at or below")
    gaps = (np.isnan(curves[2].estimate) & ~record.path.broken).any()
    notes = ["Gaps: a changed term has no estimate there."] * bool(gaps)
    notes += gap_notes(record, advice=False)[-1:] if record.path.broken.any() else []
    return sheet.finish(notes + wording.infinite_notes(record, drawn=True))


def plot_quantiles(effects: Effects, names: tuple[str, str], look: PlotOptions) -> Any:
    assert effects.levels is not None
    sheet = Canvas(2, look.ax)
    _both(sheet, effects.levels, effects.curves, names, look)
    both, difference = sheet.axes
    both.set(title="Quantile function", xlabel="Quantile", ylabel=look.outcome(effects.record))
    ticks.spread(both, "y", np.append(effects.curves[0].estimate, effects.curves[1].estimate))
    difference.set_title("Difference")
    return sheet.finish(_label_effect(difference, effects, look))


def plot_effects(effects: Effects, look: PlotOptions) -> Any:
    assert effects.levels is not None
    sheet = Canvas(1, look.ax)
    _draw(
        ax := sheet.axes[0],
        effects.levels,
        effects.curves[2],
        "Quantile effect",
        look.level("sup-t band"),
    )
    canvas.zero_line(ax)
    return sheet.finish(_label_effect(ax, effects, look))


def _label_effect(ax: Any, effects: Effects, look: PlotOptions) -> list[str]:
    outcome, effect, notes = look.outcome(effects.record), effects.curves[2], []
    ax.set_xlabel(f"Quantile of {outcome}")
    ax.set_ylabel("Effect in log points" if effects.in_logs else f"Effect on {outcome}")
    if effects.zeros:
        before, after, change = (own.estimate[0] for own in effects.zeros)
        ends = effects.zeros[2].lower[0], effects.zeros[2].upper[0]
        notes.append(
            f"The share of zeros goes from {before:.3f} to {after:.3f}: a change of {change:.3f} "
            f"({look.level('interval')} {ends[0]:.3f} to {ends[1]:.3f}).".replace(" -", " −")
            if np.isfinite(change)
            else "The share of zeros has no estimate."
        )
    open_ended = np.isinf(effect.upper - effect.lower)[np.isfinite(effect.estimate)].any()
    return (
        notes + effects.notes() + ["No band is drawn where it passes the grid."] * bool(open_ended)
    )


def _both(
    sheet: Canvas, at: Floats, curves: Curves, names: tuple[str, str], look: PlotOptions
) -> None:
    both, difference = sheet.axes
    _draw(both, at, curves[0], names[0], "", canvas.OTHERS[1], color="#dcdcdc")
    _draw(both, at, curves[1], names[1], "", alpha=0.8)
    _draw(difference, at, curves[2], "", look.level("simultaneous band"))
    canvas.zero_line(difference)


def _draw(
    ax: Any, at: Floats, curve: Curve, name: str, band: str, style: dict[str, Any] | None = None,
    **shade: Any,
) -> None:  # fmt: skip
    closed = np.isfinite(curve.lower) & np.isfinite(curve.upper) & np.isfinite(curve.estimate)
    lower, upper = (np.where(closed, end, np.nan) for end in (curve.lower, curve.upper))
    canvas.line(ax, at, curve.estimate, name, **style or {})
    canvas.shade(ax, at, lower, upper, band, **shade)
