"""The drawing that all plots share. matplotlib loads on first use."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.errors import DyadregError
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
_SIGNS = str.maketrans({sign: escape(sign) for sign in "≤×·θτ−"})


def text(value: str) -> str:
    """Plain text as matplotlib must have it, whether it or TeX will set the type."""
    import matplotlib

    if isinstance(value, Latex):
        return value
    if matplotlib.rcParams["text.usetex"]:
        return "\n".join(map(escape, value.split("\n")))
    return value.replace("$", r"\$").translate(_SIGNS)


class Canvas:
    """A new figure of `count` panels, or the user's own axes."""

    def __init__(self, count: int, ax: Any, columns: int | None = None) -> None:
        self.is_ours = ax is None
        if self.is_ours:
            from dyadreg.report.plots.figure import new_figure

            columns = columns or min(count, 2 if count in (2, 4) else 3)
            rows = -(-count // columns)
            size = (4.6, 3.4) if count == 1 else (7.0, (2.5 if columns == 2 else 2.2) * rows + 0.5)
            figure = new_figure((max(size[0], 2.2 * columns), size[1]))
            ax = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
        self.axes = list(np.ravel(ax))
        if len(self.axes) < count or not all(hasattr(a, "fill_between") for a in self.axes):
            raise DyadregError(f"ax must hold {count} matplotlib axes, one for each panel.")
        self.axes = self.axes[:count]
        self.figure = self.axes[0].figure.figure  # the whole figure, also from a subfigure

    def label_y(self, label: str) -> None:
        for ax in self.axes:
            if not self.is_ours or ax.get_subplotspec().is_first_col():
                ax.set_ylabel(label)

    def finish(self, notes: Sequence[str] = (), empty: str = "No estimate") -> Any:
        """Add one legend, any notes and a word in each `empty` panel, and return the figure."""
        entries: dict[str, Any] = {}
        for ax in self.axes:
            if not any(
                np.isfinite(drawn.get_ydata()).any()
                for drawn in ax.lines
                if drawn.get_transform() == ax.transData
            ):
                ax.text(0.5, 0.7, empty, ha="center", size=9, color="#555", transform=ax.transAxes)
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=8)
            for label in (ax.xaxis.label, ax.yaxis.label):
                label.set_fontsize(9)
            ax.title.set_fontsize(10)
            handles, labels = ax.get_legend_handles_labels()
            entries |= zip(labels, handles, strict=True)
        options: dict[str, Any] = {"frameon": False, "fontsize": 8, "handlelength": 2.6}
        options |= {"handles": list(entries.values()), "labels": list(entries)}
        if entries and self.is_ours:
            most = 3 if len(self.axes) == 1 else 5
            self.figure.legend(loc="outside upper center", ncols=most, columnspacing=1.2, **options)
        elif entries:
            self.axes[0].legend(**options)
        if notes:
            width = int(self.figure.get_figwidth() * (18 if self.is_ours else 9))
            note = text(textwrap.fill(" ".join(notes), width))
            if self.is_ours:
                self.figure.supxlabel(note, fontsize=7, x=0.01, ha="left")
            else:
                place = {"xycoords": self.axes[-1].xaxis.label, "textcoords": "offset points"}
                self.axes[-1].annotate(
                    note, (0.5, 0), (0, -4), ha="center", va="top", size=7, **place
                )
        return self.figure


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


def crosses(ax: Any, at: Floats, broken: Mask, color: str) -> None:
    """Mark, along the axis, where a correction broke down. Its number would be off any scale."""
    if broken.any():
        place = {"transform": ax.get_xaxis_transform(), "label": "Correction broke down"}
        ax.plot(at[broken], np.full(broken.sum(), 0.04), "x", color=color, markersize=5, **place)


def zero_line(ax: Any) -> None:
    ax.axhline(0, color="black", linewidth=0.6, zorder=1.5)
