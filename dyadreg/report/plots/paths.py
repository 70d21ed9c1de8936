"""Plots of estimates along the thresholds, with other fits laid over them."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError
from dyadreg.report import comparing, explanations, wording
from dyadreg.report.labels import Labels
from dyadreg.report.plots import canvas
from dyadreg.report.plots.canvas import text
from dyadreg.report.plots.settings import PlotOptions, positions
from dyadreg.vocabulary.notes import facts
from dyadreg.vocabulary.terms import Term
from dyadreg.vocabulary.views import State, View

_DODGE = 3.0  # Points between the whiskers of overlaid fits.


def plot_paths(
    view: View,
    terms: list[int],
    rows: pd.DataFrame,
    options: PlotOptions,
    name: str,
    compare: Mapping[str, View],
    title: str | None = None,
) -> Any:
    """One panel for each term.

    `rows` are by (label, term): an `estimate`, its interval from `pointwise_lower` to
    `pointwise_upper`, and any band from `lower` to `upper`. `name` is their entry in the legend.
    """
    shown = view.select(np.array([view.axis.locate(label) for label in rows.index.unique(0)]))
    at, kind = positions(shown, options.x)
    has_band = "lower" in rows
    overlays = {key: _positions_of(other, shown, kind) for key, other in compare.items()}
    n_paths = sum(at is not None for at in overlays.values())
    # One tint can be told from the shading under it, but not from a band or another tint.
    has_bars = n_paths > 1 or (n_paths == 1 and has_band)
    sheet = options.sheet(len(terms))
    for ax, index, heading in zip(sheet.axes, terms, options.titles(view, terms), strict=True):
        term = view.terms[index]
        path = {key: column.to_numpy() for key, column in rows.xs(term.name, level="term").items()}
        canvas.line(ax, at, path["estimate"], name, zorder=3)
        canvas.rings(ax, at, path["estimate"], shown.fragile[:, index], "One dyad decides")
        if has_band:
            canvas.shade(ax, at, path["lower"], path["upper"], options.level("sup-t band"))
        ends = path["pointwise_lower"], path["pointwise_upper"]
        if not has_band:
            canvas.shade(ax, at, *ends, options.level("pointwise"))
        elif n_paths <= 1:  # With more, the panel would be a tangle of lines.
            canvas.dashes(ax, at, *ends, options.level("pointwise"))
        options.mark_missing(ax, shown, [index], canvas.INK)
        for n, (key, style) in enumerate(zip(compare, cycle(canvas.OTHERS))):
            shift = _DODGE * (n - (len(compare) - 1) / 2) if has_bars else None
            _draw_other(ax, overlays[key], compare[key], term, key, style, shift)
        canvas.zero_line(ax)
        ax.set_title(heading)
        options.label_axis(sheet, ax, shown)
    sheet.label_y(options.estimates_title(view) if title is None else text(title))
    sentences = _on_compared(view, terms, compare, options, has_bars)
    if not np.isfinite(at).all():
        sentences += facts(explanations.on_infinite_threshold(shown, drawn=True))
    return sheet.finish(sentences)


def _positions_of(other: View, main: View, kind: str) -> Floats | None:
    """Where another fit's thresholds lie, or None for one number across the whole panel."""
    if wording.is_link(other):
        raise DyadregError("compare takes distribution-regression results, not a logit's.")
    if not other.axis.has_thresholds:
        return None
    at, other_kind = positions(other, "quantile" if kind == "quantile" else "threshold")
    same_categories = kind != "category" or np.array_equal(other.axis.values, main.axis.values)
    if other_kind != kind or not same_categories:
        raise DyadregError("These fits' thresholds do not share an axis; use x='quantile'.")
    return at


def _draw_other(
    ax: Any,
    at: Floats | None,
    other: View,
    term: Term,
    name: str,
    style: dict[str, Any],
    shift: float | None,
) -> None:
    """A path gets whiskers, moved sideways by `shift` points, or with None a tint."""
    if (index := other.find(term)) is None:
        return
    numbers = other.estimates, other.lower, other.upper
    estimate, lower, upper = (other.trusted(values)[:, index] for values in numbers)
    color = style["color"]
    if at is None:
        if np.isfinite(estimate[0]):
            line = style | {"marker": None, "linewidth": 1.3, "label": canvas.entry(name)}
            ax.axhline(estimate[0], **line)
            ax.axhspan(lower[0], upper[0], color=color, alpha=0.12, linewidth=0, zorder=1.5)
        return
    canvas.line(ax, at, estimate, name, **style)
    if shift is None:
        canvas.shade(ax, at, lower, upper, "", color=color, alpha=0.13)
    else:
        canvas.whiskers(ax, at, lower, upper, color, shift)
    canvas.crosses(ax, at, other.anywhere(State.BROKEN), color, "Correction broke down")


def _on_compared(
    view: View, terms: list[int], compare: Mapping[str, View], options: PlotOptions, has_bars: bool
) -> list[str]:
    if not compare:
        return []
    marks = "Tints"
    if has_bars:
        are_all_paths = all(other.axis.has_thresholds for other in compare.values())
        marks = "Bars" if are_all_paths else "Bars and tints"
    whose = "fit's" if len(compare) == 1 else "fits'"
    sentences = [f"{marks} show the other {whose} {options.level('pointwise intervals')}."]
    sentences += comparing.on_units([view, *compare.values()])
    labels, drawn = Labels(options.labels), {view.terms[index].family.key for index in terms}
    for family, bases in comparing.differing_bases([view, *compare.values()]):
        if family.key in drawn:
            shown = " vs. ".join(filter(None, (comparing.show_base(b, labels) for b in bases)))
            sentences.append(f"The base of {labels.plain_term(family)} differs: {shown}.")
    for name, other in compare.items():
        if all(other.find(view.terms[index]) is None for index in terms):
            sentences.append(f"{name} has none of these terms.")
        else:
            sentences += comparing.on_direction(view, other, name)
    return sentences
