"""Scales and ticks whose labels do not run into each other."""

from typing import Any

import numpy as np

from dyadreg.arrays import Floats

_MOST = 5  # labels on a logarithmic axis


def spread(ax: Any, side: str, values: Floats) -> None:
    """Go logarithmic for values, like trade flows, that span orders of magnitude."""
    from matplotlib.ticker import NullLocator, ScalarFormatter

    axis, values = getattr(ax, f"{side}axis"), values[np.isfinite(values)]
    set_scale, positive = getattr(ax, f"set_{side}scale"), values[values > 0]
    if not (len(positive) and values.min() >= 0 and positive.max() > 200 * positive.min()):
        # Long numbers get a power of ten at the axis's end, unless the user has set a format.
        if isinstance(axis.get_major_formatter(), ScalarFormatter):
            ax.ticklabel_format(axis=side, scilimits=(-3, 4))
            axis.get_offset_text().set_fontsize(8)
        return
    low, high = int(np.ceil(np.log10(positive.min()))), int(np.log10(positive.max()))
    stride = -(-(high - low + 1) // _MOST)
    marks = {10.0**power: f"$10^{{{power}}}$" for power in range(low, high + 1, stride)}
    if len(positive) == len(values):
        set_scale("log")
    else:
        set_scale("symlog", linthresh=min(marks), linscale=0.9 * stride)
        marks = {0.0: "0"} | marks
    axis.set_ticks(list(marks), list(marks.values()))  # matplotlib's own need a macro under pgf
    axis.set_minor_locator(NullLocator())


def categories(ax: Any, at: Floats, names: list[str]) -> None:
    inches = ax.get_position().width * ax.figure.figure.get_figwidth()
    stride = -(-len(names) // max(int(5 * inches), 1))
    at, names = at[::stride], names[::stride]
    crowded = (max(len(name.replace("$", "")) for name in names) + 1) * len(names) > 13 * inches
    slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(at, names, **slanted)
