"""Plots of counterfactual distributions and quantiles, and of their differences."""

from typing import Any

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.report import explanations
from dyadreg.report.plots import canvas, ticks
from dyadreg.report.plots.settings import PlotOptions, positions
from dyadreg.report.plots.sheet import Sheet
from dyadreg.vocabulary.notes import facts
from dyadreg.vocabulary.views import CounterfactualView, Curve, Curves

_BASELINE_SHADE = "#dcdcdc"


def plot_distributions(
    change: CounterfactualView, names: tuple[str, str], options: PlotOptions
) -> Any:
    view, sheet = change.fit, options.sheet(2)
    at, _ = positions(view, options.x)
    _draw_scenarios(sheet, at, change.curves, names, options)
    for ax, title in zip(sheet.axes, ("Distribution", "Difference"), strict=True):
        ax.set_title(title)
        options.label_axis(sheet, ax, view)
    sheet.axes[0].set_ylabel("Share above" if view.model.above else "Share at or below")
    canvas.crosses(sheet.axes[1], at, np.isnan(change.curves[2].estimate), canvas.INK)
    return sheet.finish(facts(explanations.on_infinite_threshold(view, drawn=True)))


def plot_quantiles(change: CounterfactualView, names: tuple[str, str], options: PlotOptions) -> Any:
    assert change.quantiles is not None
    sheet = options.sheet(2)
    _draw_scenarios(sheet, change.quantiles, change.curves, names, options)
    both, difference = sheet.axes
    both.set(title="Quantile function", xlabel="Quantile", ylabel=options.outcome(change.fit))
    ticks.spread(both, "y", np.append(change.curves[0].estimate, change.curves[1].estimate))
    difference.set_title("Difference")
    _label_effect(difference, change, options)
    return sheet.finish(_on_effects(change, options))


def plot_effects(change: CounterfactualView, options: PlotOptions) -> Any:
    assert change.quantiles is not None
    sheet = options.sheet(1)
    ax, band = sheet.axes[0], options.level("sup-t band")
    _draw(ax, change.quantiles, change.curves[2], "Quantile effect", band)
    canvas.zero_line(ax)
    _label_effect(ax, change, options)
    return sheet.finish(_on_effects(change, options))


def _label_effect(ax: Any, change: CounterfactualView, options: PlotOptions) -> None:
    outcome = options.outcome(change.fit)
    ax.set_xlabel(f"Quantile of {outcome}")
    ax.set_ylabel(f"Effect in {change.unit}" if change.unit else f"Effect on {outcome}")


def _on_effects(change: CounterfactualView, options: PlotOptions) -> list[str]:
    sentences = [_on_zeros(change.zeros, options)] if change.zeros else []
    sentences += facts(change.notes)
    effect = change.curves[2]
    if np.isinf(effect.upper - effect.lower)[np.isfinite(effect.estimate)].any():
        sentences.append("No band is drawn where it passes the grid.")
    return sentences


def _on_zeros(zeros: Curves, options: PlotOptions) -> str:
    before, after, change = (curve.estimate[0] for curve in zeros)
    if np.isnan(change):
        return "The share of zeros has no estimate."
    sentence = (
        f"The share of zeros goes from {before:.3f} to {after:.3f}: a change of {change:.3f} "
        f"({options.level('interval')} {zeros[2].lower[0]:.3f} to {zeros[2].upper[0]:.3f})."
    )
    return sentence.replace(" -", " −")


def _draw_scenarios(
    sheet: Sheet, at: Floats, curves: Curves, names: tuple[str, str], options: PlotOptions
) -> None:
    both, difference = sheet.axes
    _draw(both, at, curves[0], names[0], "", canvas.OTHERS[1], color=_BASELINE_SHADE)
    _draw(both, at, curves[1], names[1], "", alpha=0.8)
    _draw(difference, at, curves[2], "", options.level("simultaneous band"))
    canvas.zero_line(difference)


def _draw(
    ax: Any,
    at: Floats,
    curve: Curve,
    name: str,
    band_name: str,
    line: dict[str, Any] | None = None,
    **shade: Any,
) -> None:
    closed = np.isfinite(curve.lower) & np.isfinite(curve.upper) & np.isfinite(curve.estimate)
    lower, upper = (np.where(closed, end, np.nan) for end in (curve.lower, curve.upper))
    canvas.line(ax, at, curve.estimate, name, **line or {})
    canvas.shade(ax, at, lower, upper, band_name, **shade)
