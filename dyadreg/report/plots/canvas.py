"""The drawing that all plots share. matplotlib loads on first use."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.errors import DyadregError, check_choice
from dyadreg.fitting.record import Record
from dyadreg.report.escaping import Latex

# Series differ by dash and lightness as well as hue, so that they survive greyscale.
INK, SHADE = "#14375f", "#c9d6e6"
OTHERS: list[dict[str, Any]] = [
    {"color": "#b5321e", "linestyle": (0, (1, 1)), "marker": "s"},
    {"color": "#6f6f6f", "linestyle": "-.", "marker": "^"},
    {"color": "#2b7a4b", "linestyle": (0, (6, 1.5, 1, 1.5, 1, 1.5)), "marker": "D"},
    {"color": "#b07c0c", "linestyle": (0, (8, 2)), "marker": "v"},
]
FEW_POINTS = 12


def text(value: str) -> str:
    """Keep a pair of dollar signs from being read as mathematics."""
    return value if isinstance(value, Latex) else value.replace("$", r"\$")


class Canvas:
    """A new figure of `count` panels, or the user's own axes."""

    def __init__(self, count: int, ax: Any) -> None:
        self.own = ax is None
        if self.own:
            import matplotlib.pyplot as plt

            columns = min(count, 2 if count in (2, 4) else 3)
            rows = -(-count // columns)
            size = (4.6, 3.4) if count == 1 else (7.0, (2.5 if columns == 2 else 2.2) * rows + 0.5)
            figure = plt.figure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
        self.axes = list(np.ravel(ax))
        if len(self.axes) < count or not all(hasattr(a, "fill_between") for a in self.axes):
            raise DyadregError(f"ax must hold {count} matplotlib axes, one for each panel.")
        self.axes = self.axes[:count]
        self.figure = self.axes[0].figure.figure  # the whole figure, also from a subfigure

    def finish(self, notes: Sequence[str] = ()) -> Any:
        """Add one legend and any notes, and return the figure."""
        entries: dict[str, Any] = {}
        for ax in self.axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=8)
            for label in (ax.xaxis.label, ax.yaxis.label):
                label.set_fontsize(9)
            ax.title.set_fontsize(10)
            handles, labels = ax.get_legend_handles_labels()
            entries |= zip(labels, handles, strict=True)
        options: dict[str, Any] = {"frameon": False, "fontsize": 8, "handlelength": 2.6}
        options |= {"handles": list(entries.values()), "labels": list(entries)}
        if self.own:
            most = 3 if len(self.axes) == 1 else 5
            self.figure.legend(loc="outside upper center", ncols=most, columnspacing=1.2, **options)
        else:
            self.axes[0].legend(**options)
        if notes:
            width = int(self.figure.get_figwidth() * (18 if self.own else 9))
            note = text(textwrap.fill(" ".join(notes), width))
            if self.own:
                self.figure.supxlabel(note, fontsize=7, x=0.01, ha="left")
            else:
                place = {"xycoords": self.axes[-1].xaxis.label, "textcoords": "offset points"}
                self.axes[-1].annotate(
                    note, (0.5, 0), (0, -4), ha="center", va="top", size=7, **place
                )
        return self.figure


def positions(record: Record, x: str | None) -> tuple[Floats, str]:
    """Where each threshold sits on the horizontal axis, and which kind of axis that is."""
    check_choice("x", x, (None, "quantile", "threshold"))
    path, values = record.path, record.measures.values
    if (kind := x or path.by) == "quantile":
        return (path.labels if path.by == "quantile" else record.measures.share), kind
    if values.dtype.kind == "f" and np.isnan(values).all():
        raise DyadregError(
            "With within_groups=True, or in a difference of two samples, a threshold has no single "
            "value of the outcome. Use x='quantile'."
        )
    if values.dtype.kind != "f":
        return np.arange(len(values), dtype=float), "category"
    return np.where(np.isfinite(values), values, np.nan), kind


def label_axis(ax: Any, record: Record, x: str | None, outcome: str) -> None:
    at, kind = positions(record, x)
    if kind == "category":
        ax.set_xticks(at, [text(str(value)) for value in record.measures.values])
    elif kind == "threshold":
        spread_scale(ax.set_xscale, at)
    within = f" within {', '.join(record.about.groups)}" * record.about.within_groups
    ax.set_xlabel(
        f"Quantile of {text(outcome)}{text(within)}" if kind == "quantile" else text(outcome)
    )
    if np.isfinite(at).sum() > 1:  # keep thresholds without an estimate in view
        ax.update_datalim([(np.nanmin(at), 0), (np.nanmax(at), 0)], updatey=False)
        ax.autoscale_view()


def spread_scale(set_scale: Any, values: Floats) -> None:
    """Go logarithmic for values, like trade flows, that span orders of magnitude."""
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if len(positive) and values.min() >= 0 and positive.max() > 200 * positive.min():
        if len(positive) == len(values):
            set_scale("log")
        else:
            set_scale("symlog", linthresh=10 ** np.ceil(np.log10(positive.min())), linscale=0.6)


def alone(values: Floats) -> Any:
    """Points with no neighbour, which a line would not show."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def line(ax: Any, at: Floats, values: Floats, label: str, **style: Any) -> None:
    marked = np.ones(len(at), bool) if len(at) <= FEW_POINTS else alone(values)
    style = {"color": INK, "marker": "o", **style}
    if not marked.any():
        style["marker"] = None
    label = f" {label}" if label.startswith("_") else label  # or the legend would leave it out
    ax.plot(at, values, linewidth=1.3, markersize=3, markevery=marked, label=text(label), **style)


def shade(ax: Any, at: Floats, lower: Floats, upper: Floats, label: str, **style: Any) -> None:
    style = {"color": SHADE, **style}
    ax.fill_between(at, lower, upper, linewidth=0, label=label, **style)
    single = alone(lower)
    ax.vlines(at[single], lower[single], upper[single], linewidth=5, zorder=1, **style)


def dashes(ax: Any, at: Floats, lower: Floats, upper: Floats, label: str) -> None:
    style = {"color": INK, "linewidth": 0.7, "linestyle": (0, (4, 2)), "markevery": alone(lower)}
    marker = "_" if alone(lower).any() else None
    ax.plot(at, lower, label=label, marker=marker, **style)
    ax.plot(at, upper, marker=marker, **style)


def crosses(ax: Any, at: Floats, broken: Mask, color: str) -> None:
    """Mark, along the axis, where a correction broke down. Its number would be off any scale."""
    if broken.any():
        place = {"transform": ax.get_xaxis_transform(), "label": "Correction broke down"}
        ax.plot(at[broken], np.full(broken.sum(), 0.04), "x", color=color, markersize=5, **place)


def zero_line(ax: Any) -> None:
    ax.axhline(0, color="black", linewidth=0.6, zorder=1.5)
