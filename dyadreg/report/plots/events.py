"""An event study: the terms of i() against their levels."""

import re
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError, listed, suggest
from dyadreg.report import comparing, wording
from dyadreg.report.labels import Labels
from dyadreg.report.plots import canvas
from dyadreg.report.plots.canvas import text
from dyadreg.report.plots.settings import PlotOptions
from dyadreg.vocabulary.terms import Factor, spelling_key
from dyadreg.vocabulary.views import State, View

# A level this many usual steps from its neighbour is a code, as −99 is for "never treated". It is
# drawn just two steps away.
_MOST_STEPS = 6
_FRACTION = re.compile(r"-?\d+\.\d{5,}")
_DODGE = 0.5  # The share of a step over which several fits' points are spread.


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
    _check_reference(view, found[0])
    return found[0]


def _check_reference(view: View, factor: Factor) -> None:
    """A level that was left out as collinear may be the one reference, and no further one.

    To draw it as a second would assume that its effect is zero, and tilt the other levels.
    """
    collinear = (omission.term for omission in view.model.omitted if omission.is_collinear)
    lost = list(filter(None, (term.level_of(factor) for term in collinear)))
    if lost and len(factor.base) > 1:
        raise DyadregError(
            f"The levels of {factor.column} are not all identified: {listed(lost)} had to be left "
            "out as collinear, and the other estimates take its effect to be zero. Plot "
            f"aggregate({factor.column!r}, by={factor.column!r}), which keeps what is identified. "
            "If that effect is known to be zero, add its level to ref=."
        )


def terms_of(view: View, factor: Factor) -> dict[str, int]:
    """The index of each level's term, however the view's formula wrote the factor."""
    found = {}
    for index, term in enumerate(view.terms):
        levelled = [part for part in term.parts if part.level is not None]
        if len(levelled) != 1:
            continue
        partners = [part.text for part in term.parts if part.level is None]
        if spelling_key(":".join([levelled[0].column, *partners])) == spelling_key(factor.name):
            found[str(levelled[0].level)] = index
    return found


def plot_levels(
    view: View,
    factor: Factor,
    bands: list[pd.DataFrame] | None,
    compare: Mapping[str, View],
    options: PlotOptions,
) -> Any:
    """One panel for each threshold. `bands` holds each one's band over the levels."""
    labels, levels = Labels(options.labels), terms_of(view, factor)
    of_others = {name: terms_of(other, factor) for name, other in compare.items()}
    names = list(
        dict.fromkeys([*factor.base, *levels, *(k for v in of_others.values() for k in v)])
    )
    at = dict(zip(names, _positions(names, factor.levels), strict=True))
    in_order = sorted(at, key=at.__getitem__)
    step = np.diff(sorted(at.values())).min(initial=np.inf) if len(at) > 1 else 1.0
    shifts = step * _DODGE * (np.arange(len(compare) + 1) - len(compare) / 2) / (len(compare) + 1)
    tick_labels = [text(_with_minus(name)) for name in _shortened([*map(labels.name, in_order)])]

    sheet = options.sheet(len(view.axis))
    name = wording.estimator(view) if compare else "Estimate"
    at_terms = np.array([at[level] for level in levels]) + shifts[0]
    for k, ax in enumerate(sheet.axes):
        ours = {"color": canvas.INK, "marker": "o"}
        _points(
            ax, at_terms, view, k, list(levels.values()), name, options.level("pointwise"), ours
        )
        if factor.base:
            # A square, since an open circle means that one dyad decides.
            hollow = {"mfc": "white", "markersize": 4, "zorder": 3, "color": canvas.INK}
            at_base = [at[level] for level in factor.base]
            ax.plot(at_base, np.zeros(len(at_base)), "s", label="Reference", **hollow)
        if bands:
            ends, band = (bands[k]["lower"], bands[k]["upper"]), text(options.level("sup-t band"))
            ax.vlines(at_terms, *ends, canvas.SHADE, linewidth=5, zorder=1, label=band)
        missing = view.states[k, list(levels.values())] != State.ESTIMATED
        canvas.crosses(ax, at_terms, missing, canvas.INK)
        drawn = k, list(levels.values())
        estimates = view.trusted(view.estimates)[drawn]
        canvas.rings(ax, at_terms, estimates, view.fragile[drawn], "One dyad decides")
        for (key, other), shift, style in zip(compare.items(), shifts[1:], cycle(canvas.OTHERS)):
            if (index := _same_threshold(other, view, k)) is not None and of_others[key]:
                there = np.array([at[level] for level in of_others[key]]) + shift
                _points(ax, there, other, index, list(of_others[key].values()), key, "", style)
        canvas.zero_line(ax)
        sheet.name_positions(ax, np.array([at[level] for level in in_order]), tick_labels)
        ax.set_xlabel(text(labels.name(factor.column)))
        if view.axis.has_thresholds:
            ax.set_title(text(view.axis.title(k)))
    sheet.label_y(options.estimates_title(view))
    return sheet.finish(_notes(view, factor, compare, of_others, labels))


def _points(
    ax: Any,
    at: Floats,
    view: View,
    threshold: int,
    terms: list[int],
    name: str,
    interval_name: str,
    style: dict[str, Any],
) -> None:
    numbers = view.estimates, view.lower, view.upper
    estimate, lower, upper = (view.trusted(values)[threshold, terms] for values in numbers)
    point = style | {"linestyle": "none", "markersize": 4, "zorder": 3}
    ax.plot(at, estimate, label=canvas.entry(name), **point)
    ax.vlines(at, lower, upper, style["color"], linewidth=1.1, label=text(interval_name))


def _same_threshold(other: View, view: View, index: int) -> int | None:
    """Which of another fit's columns belongs in a panel. A fit with one belongs in them all."""
    if not other.axis.has_thresholds or (len(other.axis) == 1 and not view.axis.has_thresholds):
        return 0
    if not other.axis.is_like(view.axis):
        raise DyadregError(
            f"This fit is by {view.axis.description} and one in compare by "
            f"{other.axis.description}. Fit both in the same way."
        )
    return other.axis.find(view.axis.labels[index])


def _notes(
    view: View,
    factor: Factor,
    compare: Mapping[str, View],
    of_others: Mapping[str, dict[str, int]],
    labels: Labels,
) -> list[str]:
    sentences = comparing.on_units([view, *compare.values()])
    for name, other in compare.items():
        panels = [_same_threshold(other, view, index) for index in range(len(view.axis))]
        if not of_others[name] or set(panels) == {None}:
            sentences.append(f"{name} has none of these estimates.")
            continue
        sentences += comparing.on_direction(view, other, name)
        if set(factor.base) & set(of_others[name]):
            sentences.append(f"{name} is measured from another reference level.")
    return sentences


def _positions(names: list[str], order: Sequence[str]) -> Floats:
    """Levels that are numbers stand at their values, and any others side by side in `order`."""
    at = np.array(pd.to_numeric(pd.Series(names), errors="coerce"), float)
    if not np.isfinite(at).all():
        if set(names) <= set(order):
            at = np.array([order.index(name) for name in names])
        return np.argsort(np.argsort(at, kind="stable")).astype(float)
    rising = np.argsort(at)
    steps = np.diff(at[rising])
    if len(steps):
        usual = np.sort(steps)[(len(steps) - 1) // 2]
        excess = np.append(
            0, np.cumsum(np.where(steps > _MOST_STEPS * usual, steps - 2 * usual, 0))
        )
        at[rising] -= excess - excess[len(excess) // 2]  # The middle level keeps its own value.
    return at


def _shortened(labels: list[str]) -> list[str]:
    """Round long fractions to two decimals, or to as many more as keep them apart."""
    for decimals in range(2, 16):
        short = [
            f"{round(float(label), decimals):.15g}" if _FRACTION.fullmatch(label) else label
            for label in labels
        ]
        if len(set(short)) == len(set(labels)):
            break
    return short


def _with_minus(label: str) -> str:
    return f"−{label[1:]}" if label.startswith("-") else label
