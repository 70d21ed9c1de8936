"""Scales and ticks whose labels do not run into each other. matplotlib loads on first use."""

import math
from typing import Any

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.report.plots import measuring
from dyadreg.report.plots.measuring import TICK_SIZE, TICK_SPACE, length_of

_POINTS_PER_POWER = 36  # For each label of a logarithmic axis.
_LOGARITHMIC_FROM = 200  # The ratio of the largest value to the smallest.
_MOST_LINES = 3  # Of a level's name, before the names are turned on their side.
_SIDEWAYS_POINTS = 80  # The length of a name that has been turned.


def fit_numbers(ax: Any) -> None:
    """Let the horizontal axis choose ticks that fit, unless the user has chosen them."""
    from matplotlib.ticker import AutoLocator

    from dyadreg.report.plots.figure import FittingLocator

    if type(ax.xaxis.get_major_locator()) is AutoLocator:
        ax.xaxis.set_major_locator(FittingLocator())


def spread(ax: Any, side: str, values: Floats) -> None:
    """Go logarithmic for values, like trade flows, that span orders of magnitude."""
    from matplotlib.ticker import NullLocator, ScalarFormatter

    axis, values = getattr(ax, f"{side}axis"), values[np.isfinite(values)]
    set_scale, positive = getattr(ax, f"set_{side}scale"), values[values > 0]
    is_wide = len(positive) and positive.max() > _LOGARITHMIC_FROM * positive.min()
    if not (is_wide and values.min() >= 0):
        # Long numbers get a power of ten at the axis's end, unless the user has set a format.
        if isinstance(axis.get_major_formatter(), ScalarFormatter):
            ax.ticklabel_format(axis=side, scilimits=(-3, 4))
        return
    low, high = int(np.ceil(np.log10(positive.min()))), int(np.floor(np.log10(positive.max())))
    most = int(np.clip(0.85 * length_of(ax, side) // _POINTS_PER_POWER, 2, 5))
    stride = math.ceil((high - low + 1) / most)
    marks = {10.0**power: f"$10^{{{power}}}$" for power in range(low, high + 1, stride)}
    if len(positive) == len(values):
        set_scale("log")
    else:
        set_scale("symlog", linthresh=min(marks), linscale=0.9 * stride)
        marks = {0.0: "0"} | marks
    axis.set_ticks(list(marks), list(marks.values()))  # matplotlib's own need a macro under pgf.
    axis.set_minor_locator(NullLocator())


def fit_categories(ax: Any, at: Floats, names: list[str]) -> None:
    """Name the positions: in full if they fit, or else wrapped, thinned out or turned sideways."""
    low, high = ax.get_xlim()
    points = (at - low) / (high - low) * length_of(ax)
    room = np.diff(points).min(initial=length_of(ax)) - TICK_SPACE
    are_short = max(map(len, names)) <= 5  # As numbers are, which a reader can fill in.
    if not are_short and max(measuring.longest_word(name, TICK_SIZE) for name in names) <= room:
        wrapped = [measuring.wrapped(name, TICK_SIZE, room) for name in names]
        if max(name.count("\n") for name in wrapped) < _MOST_LINES:
            ax.set_xticks(at, wrapped, rotation=0)
            return
    if not are_short:
        names = [measuring.wrapped(name, TICK_SIZE, _SIDEWAYS_POINTS) for name in names]
    measure = measuring.width if are_short else measuring.height
    needed = max(measure(name, TICK_SIZE) for name in names) + (TICK_SPACE if are_short else 1)
    # Every other label, or every third, counted from zero if that is among them.
    for stride in range(1, len(names) + 1):
        first = names.index("0") % stride if "0" in names else 0
        if np.diff(points[first::stride]).min(initial=np.inf) >= needed:
            break
    ax.set_xticks(at[first::stride], names[first::stride], rotation=0 if are_short else 90)
