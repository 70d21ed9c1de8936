"""The drawing that all plots share. matplotlib loads on first use."""

from typing import Any

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.report.escaping import Latex, escape

# Series differ by dash and lightness as well as hue, so that they survive greyscale.
INK, SHADE = "#14375f", "#c9d6e6"
OTHERS: list[dict[str, Any]] = [
    {"color": "#b5321e", "linestyle": (0, (1, 1)), "marker": "s"},
    {"color": "#6f6f6f", "linestyle": "-.", "marker": "^"},
    {"color": "#2b7a4b", "linestyle": (0, (6, 1.5, 1, 1.5, 1, 1.5)), "marker": "D"},
    {"color": "#b07c0c", "linestyle": (0, (8, 2)), "marker": "v"},
]
FEW_POINTS = 12
# As mathematics, these also come out of the pgf backend under pdflatex.
_SIGNS = str.maketrans({sign: escape(sign) for sign in "≤≥×·θτ−"})
_SIGNS_FOR_PGF = str.maketrans({sign: escape(sign) for sign in "<>|"})
_MOST_WHISKERS = 7  # For one overlaid path.


def text(value: str) -> str:
    """Plain text as matplotlib must have it, whether it or TeX will set the type."""
    import matplotlib

    if isinstance(value, Latex):
        return value
    if matplotlib.rcParams["text.usetex"]:
        return "\n".join(map(escape, value.split("\n")))
    if matplotlib.get_backend() == "pgf":  # Our own figures see to this as they are saved.
        return value.replace("$", r"\$").translate(_SIGNS | _SIGNS_FOR_PGF)
    return value.replace("$", r"\$").translate(_SIGNS)


def alone(values: Floats) -> Any:
    """Points with no neighbour, which a line would not show."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def entry(name: str) -> str:
    """For the legend, which would leave out a name that starts with an underscore."""
    return text(f" {name}" if name.startswith("_") else name)


def line(ax: Any, at: Floats, values: Floats, label: str, **style: Any) -> None:
    marked = np.ones(len(at), bool) if len(at) <= FEW_POINTS else alone(values)
    style = {"color": INK, "marker": "o", **style}
    if not marked.any():
        style["marker"] = None
    ax.plot(at, values, linewidth=1.3, markersize=3, markevery=marked, label=entry(label), **style)


def shade(ax: Any, at: Floats, lower: Floats, upper: Floats, label: str, **style: Any) -> None:
    style = {"color": SHADE, **style}
    ax.fill_between(at, lower, upper, linewidth=0, label=text(label), **style)
    single = alone(lower)
    ax.vlines(at[single], lower[single], upper[single], linewidth=5, zorder=1, **style)


def dashes(ax: Any, at: Floats, lower: Floats, upper: Floats, label: str, **changes: Any) -> None:
    style = {
        "color": INK,
        "linewidth": 0.7,
        "linestyle": (0, (4, 2)),
        "markevery": alone(lower),
        **changes,
    }
    marker = "_" if alone(lower).any() else None
    ax.plot(at, lower, label=text(label), marker=marker, **style)
    ax.plot(at, upper, marker=marker, **style)


def whiskers(ax: Any, at: Floats, lower: Floats, upper: Floats, color: str, shift: float) -> None:
    """Intervals at a few evenly spread points, moved sideways by `shift` points."""
    from matplotlib.transforms import offset_copy

    known = np.flatnonzero(np.isfinite(lower) & np.isfinite(at))
    chosen = known[
        np.unique(
            np.linspace(0, len(known) - 1, min(len(known), _MOST_WHISKERS)).round().astype(int)
        )
    ]
    bars = ax.vlines(at[chosen], lower[chosen], upper[chosen], color, linewidth=0.9, zorder=2)
    bars.set_transform(offset_copy(ax.transData, ax.figure.figure, x=shift, units="points"))


def rings(ax: Any, at: Floats, values: Floats, chosen: Mask, name: str) -> None:
    """Draw the chosen points of a line as open circles."""
    if (chosen := chosen & np.isfinite(values) & np.isfinite(at)).any():
        style = {"color": INK, "markerfacecolor": "white", "markersize": 4.5, "zorder": 4}
        ax.plot(at[chosen], values[chosen], "o", label=name, **style)


def crosses(ax: Any, at: Floats, missing: Mask, color: str, name: str = "No estimate") -> None:
    """Mark where there is no number to draw, on the axis itself, lest it be read as a value."""
    if missing.any():
        along_axis = {"transform": ax.get_xaxis_transform(), "label": name, "clip_on": False}
        heights = np.zeros(missing.sum())
        ax.plot(at[missing], heights, "x", color=color, markersize=5, **along_axis)


def zero_line(ax: Any) -> None:
    ax.axhline(0, color="black", linewidth=0.6, zorder=1.5)
