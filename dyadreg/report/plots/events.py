"""An event study: the terms of i() against their levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError, suggest
from dyadreg.report.labels import Labels
from dyadreg.report.plots import canvas, ticks
from dyadreg.report.plots.canvas import Canvas, text
from dyadreg.report.plots.options import PlotOptions
from dyadreg.vocabulary.terms import Factor
from dyadreg.vocabulary.views import View

_MOST_STEPS_PER_LEVEL = 50  # Past this, some level is a code, as −1000 is for "never".


def choose_factor(view: View, name: str | None) -> Factor:
    """The i() that the user means by its name or its column, or the only one."""
    factors = [factor for factor in view.model.factors if factor.from_indicators]
    if not factors:
        raise DyadregError("An event study needs a term such as i(since, ref=-1) in the formula.")
    found = [factor for factor in factors if name in (None, factor.name)]
    found = found or [factor for factor in factors if factor.column == name]
    if len(found) != 1:
        hint = suggest(name or "", [factor.name for factor in factors])
        raise DyadregError(f"Say which i() to plot. {hint}")
    if not terms_of(view, found[0]):
        raise DyadregError(f"No level of {found[0].column} has an estimate here.")
    return found[0]


def terms_of(view: View, factor: Factor) -> dict[str, int]:
    """The index of each level's term, leaving out interactions with anything else."""
    return {
        str(term.level_of(factor)): index
        for index, term in enumerate(view.terms)
        if all(part.factor == factor.name for part in term.parts)
    }


def plot_levels(
    view: View, factor: Factor, bands: list[pd.DataFrame] | None, options: PlotOptions
) -> Any:
    """One panel for each threshold. `bands` holds each one's band over the levels."""
    labels, levels = Labels(options.labels, [view]), terms_of(view, factor)
    terms, names = list(levels.values()), [*factor.base, *levels]
    at = _positions(names, factor.levels)
    at_base, at_terms = np.split(at, [len(factor.base)])
    numbers = view.estimates, view.lower, view.upper
    estimate, lower, upper = (view.trusted(values)[:, terms] for values in numbers)
    point = {"color": canvas.INK, "markersize": 4, "zorder": 3}
    rising = np.argsort(at)
    tick_labels = [text(_with_minus(labels.name(names[index]))) for index in rising]

    sheet = Canvas(len(view.axis), options.ax)
    for k, ax in enumerate(sheet.axes):
        ax.plot(at_terms, estimate[k], "o", label="Estimate", **point)
        if len(at_base):
            ax.plot(at_base, np.zeros(len(at_base)), "o", mfc="white", label="Reference", **point)
        pointwise = text(options.level("pointwise"))
        ax.vlines(at_terms, lower[k], upper[k], canvas.INK, linewidth=1.1, label=pointwise)
        if bands:
            ends, band = (bands[k]["lower"], bands[k]["upper"]), text(options.level("sup-t band"))
            ax.vlines(at_terms, *ends, canvas.SHADE, linewidth=5, zorder=1, label=band)
        canvas.zero_line(ax)
        ticks.categories(ax, at[rising], tick_labels)
        ax.set_xlabel(text(labels.name(factor.column)))
        if view.axis.has_thresholds:
            ax.set_title(text(view.axis.title(k)))
    sheet.label_y(options.estimates_title(view))
    notes = options.gaps(view, terms)
    if lost := [left.term.name for left in view.model.omitted if left.term.level_of(factor)]:
        fact = f"Left out as absorbed or collinear, and so also a reference: {', '.join(lost)}."
        notes.insert(0, fact)
    return sheet.finish(notes)


def _positions(names: list[str], order: Sequence[str]) -> Floats:
    """Levels that are numbers stand at their values, and any others side by side in `order`."""
    at = pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
    if np.isfinite(at).all() and np.ptp(at) < _MOST_STEPS_PER_LEVEL * len(at):
        return at
    if set(names) <= set(order):
        at = np.array([order.index(name) for name in names])
    return np.argsort(np.argsort(at, kind="stable")).astype(float)


def _with_minus(label: str) -> str:
    return f"−{label[1:]}" if label.startswith("-") else label
