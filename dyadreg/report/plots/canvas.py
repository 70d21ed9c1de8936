"""What all plots share: their options, panels, ticks and drawing. matplotlib loads on first use."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.errors import DyadregError, check_choice
from dyadreg.report import wording
from dyadreg.report.escaping import Latex, escape
from dyadreg.report.labels import Labels
from dyadreg.report.plots import measuring
from dyadreg.report.plots.measuring import TICK_SIZE, TICK_SPACE, length_of
from dyadreg.vocabulary.axes import Quantiles
from dyadreg.vocabulary.views import State, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes as _Axes


# --------------------------------------------------------------------------------------------------
# The drawing that all plots share.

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


def dashes(ax: Any, at: Floats, lower: Floats, upper: Floats, label: str) -> None:
    style = {"color": INK, "linewidth": 0.7, "linestyle": (0, (4, 2)), "markevery": alone(lower)}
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


def rings(ax: Any, at: Floats, values: Floats, chosen: Mask) -> None:
    """Draw the chosen points of a line as open circles, to say that one dyad decides them."""
    if (chosen := chosen & np.isfinite(values) & np.isfinite(at)).any():
        style = {"color": INK, "markerfacecolor": "white", "markersize": 4.5, "zorder": 4}
        ax.plot(at[chosen], values[chosen], "o", label="One dyad decides", **style)


def crosses(ax: Any, at: Floats, missing: Mask, color: str, name: str = "No estimate") -> None:
    """Mark where there is no number to draw, on the axis itself, lest it be read as a value."""
    if missing.any():
        along_axis = {"transform": ax.get_xaxis_transform(), "label": name, "clip_on": False}
        heights = np.zeros(missing.sum())
        ax.plot(at[missing], heights, "x", color=color, markersize=5, **along_axis)


def baseline(ax: Any, height: float = 0) -> None:
    ax.axhline(height, color="black", linewidth=0.6, zorder=1.5)


# --------------------------------------------------------------------------------------------------
# Scales and ticks whose labels do not run into each other.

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


# --------------------------------------------------------------------------------------------------
# A figure's panels, and the fitting of its words around them.

TITLE_SIZE, LABEL_SIZE, LEGEND_SIZE, NOTE_SIZE = 10, 9, 8, 7  # In points.
_ONE_PANEL = 4.6, 3.4  # In inches, as is the width of a page's text.
_PAGE_WIDTH = 7.0
_LEGEND_HANDLE = 4.6  # With the space on either side of it, in ems.
_MARGINS = 12  # Points that the text leaves free across a figure.


class Sheet:
    """A new figure of `count` panels, or the user's own axes."""

    def __init__(
        self, count: int, ax: Any, columns: int | None = None, with_notes: bool = True
    ) -> None:
        self._with_notes = with_notes
        self.is_ours = ax is None
        self._n_rows = 1
        self._categories: dict[Any, tuple[Floats, list[str]]] = {}
        if self.is_ours:
            from dyadreg.report.plots.figure import new_figure

            columns = columns or min(count, 2 if count in (2, 4) else 3)
            self._n_rows = rows = math.ceil(count / columns)
            height = (2.5 if columns == 2 else 2.2) * rows + 0.5
            size = _ONE_PANEL if count == 1 else (max(_PAGE_WIDTH, 2.2 * columns), height)
            figure = new_figure(size)
            ax = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
        self.axes = list(np.ravel(ax))
        if len(self.axes) < count or not all(hasattr(a, "fill_between") for a in self.axes):
            raise DyadregError(f"ax must hold {count} matplotlib axes, one for each panel.")
        self.axes = self.axes[:count]
        self.figure = self.axes[0].figure.figure  # The whole figure, also from a subfigure.

    def label_y(self, label: str) -> None:
        for ax in self.axes:
            if not self.is_ours or ax.get_subplotspec().is_first_col():
                ax.set_ylabel(label)

    def name_positions(self, ax: Any, at: Floats, names: list[str]) -> None:
        """Label the horizontal axis by these names, once it is known how much room they have."""
        ax.set_xticks(at, [""] * len(at))
        self._categories[ax] = at, names

    def grow(self, points: float) -> None:
        """Make our own figure taller, so that more text does not squeeze the panels."""
        if self.is_ours and points > 0:
            self.figure.set_figheight(self.figure.get_figheight() + points / 72)

    def finish(self, notes: Sequence[str] = (), empty: str = "No estimate") -> Any:
        """Add one legend, any notes and a word in each `empty` panel, and return the figure."""
        entries: dict[str, Any] = {}
        for ax in self.axes:
            in_data = (line for line in ax.lines if line.get_transform() == ax.transData)
            if not any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in in_data):
                ax.text(0.5, 0.7, empty, ha="center", size=9, color="#555", transform=ax.transAxes)
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=TICK_SIZE)
            fit_numbers(ax)
            for axis in (ax.xaxis, ax.yaxis):
                axis.label.set_fontsize(LABEL_SIZE)
                axis.get_offset_text().set_fontsize(TICK_SIZE)
            ax.title.set_fontsize(TITLE_SIZE)
            handles, labels = ax.get_legend_handles_labels()
            entries |= zip(labels, handles, strict=True)
        if entries:
            self._add_legend(entries)
        if notes and self._with_notes:
            self._add_notes(text(" ".join(notes)))
        self._fit_text()
        return self.figure

    def _add_legend(self, entries: dict[str, Any]) -> None:
        style = {"frameon": False, "fontsize": LEGEND_SIZE, "handlelength": 2.6}
        handles = list(entries.values())
        if not self.is_ours:
            self.axes[0].legend(handles, list(entries), **style)
            return
        room, handle = self.figure.get_figwidth() * 72 - _MARGINS, _LEGEND_HANDLE * LEGEND_SIZE
        labels = [measuring.wrapped(label, LEGEND_SIZE, room - handle) for label in entries]
        widths = np.array([measuring.width(label, LEGEND_SIZE) + handle for label in labels])
        n_columns = len(labels)
        while n_columns > 1 and sum(map(max, np.array_split(widths, n_columns))) > room:
            n_columns -= 1
        # The fewest columns that need no more rows give rows of about equal length.
        n_rows = math.ceil(len(labels) / n_columns)
        n_columns = math.ceil(len(labels) / n_rows)
        where = {"loc": "outside upper center", "ncols": n_columns, "columnspacing": 1.2}
        self.figure.legend(handles, labels, **where, **style)
        n_lines = sum(label.count("\n") + 1 for label in labels) / n_columns
        self.grow((n_lines - 1) * measuring.LINE * LEGEND_SIZE)

    def _add_notes(self, notes: str) -> None:
        if self.is_ours:
            notes = measuring.wrapped(notes, NOTE_SIZE, self.figure.get_figwidth() * 72 - _MARGINS)
            self.figure.supxlabel(notes, fontsize=NOTE_SIZE, x=0.01, ha="left")
            self.grow(measuring.height(notes, NOTE_SIZE))
            return
        ax = self.axes[-1]
        notes = measuring.wrapped(notes, NOTE_SIZE, length_of(ax))
        under_label = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        ax.annotate(notes, (0.5, 0), (0, -4), ha="center", va="top", size=NOTE_SIZE, **under_label)

    def _fit_text(self) -> None:
        """Wrap titles and labels to their panels.

        Wrapping the vertical ones changes how wide a panel is, so the others come after a layout.
        """
        for ax in self.axes:
            # Of its share of our own figure's height, a panel's title and ticks take a third.
            room = length_of(ax, "y") * (0.8 if self.is_ours else 1)
            ax.yaxis.label.set_text(measuring.wrapped(ax.get_ylabel(), LABEL_SIZE, room))
        if self.is_ours:
            self.figure.get_layout_engine().execute(self.figure)
        added = 0.0
        for ax in self.axes:
            heights = 0.0
            for label in (ax.title, ax.xaxis.label):
                size = label.get_fontsize()
                room = 0.95 * length_of(ax) - 2 * _offset_width(ax, label)
                label.set_text(measuring.wrapped(label.get_text(), size, room))
                heights += measuring.height(label.get_text(), size) - measuring.LINE * size
            if ax in self._categories:
                fit_categories(ax, *self._categories[ax])
                heights += max(map(_depth, ax.get_xticklabels())) - measuring.LINE * TICK_SIZE
            added = max(added, heights)
        self.grow(added * self._n_rows)


def _offset_width(ax: Any, label: Any) -> float:
    """In points, of any multiplier such as 1e10 that shares a line with a title or a label."""
    axis = ax.yaxis if label is ax.title else ax.xaxis
    formatter = axis.get_major_formatter()
    formatter.set_locs(axis.get_majorticklocs())
    return measuring.width(formatter.get_offset(), TICK_SIZE)


def _depth(label: Any) -> float:
    """How far a tick's label reaches below the axis, in points."""
    measure = measuring.width if label.get_rotation() else measuring.height
    return measure(label.get_text(), label.get_fontsize())


# --------------------------------------------------------------------------------------------------
# The options that plots share, and their horizontal axis.

Axes: TypeAlias = "_Axes | Sequence[_Axes] | np.ndarray | None"


@dataclass(frozen=True)
class PlotOptions:
    """`DistRegResults.plot` documents these."""

    x: str | None = None
    labels: Mapping[Any, str] | None = None
    alpha: float = 0.05
    ax: Any = None
    notes: bool = True

    def sheet(self, count: int, columns: int | None = None) -> Sheet:
        check_choice("notes", self.notes, (True, False))
        return Sheet(count, self.ax, columns, self.notes)

    def titles(self, view: View, terms: Sequence[int]) -> list[str]:
        labels = Labels(self.labels)
        return [text(labels.term(view.terms[index])) for index in terms]

    def outcome(self, view: View) -> str:
        labels = Labels(self.labels)
        return wording.outcome(view, lambda name: text(labels.name(name)))

    def estimates_title(self, view: View) -> str:
        return text(wording.axis_title(view, Labels(self.labels).plain_name))

    def level(self, what: str) -> str:
        """As in '95% band'."""
        return f"{wording.percent(self.alpha)} {what}"

    def label_axis(self, sheet: Sheet, ax: Any, view: View) -> None:
        """Give the horizontal axis its ticks and its title."""
        at, kind = positions(view, self.x)
        labels, title = Labels(self.labels), self.outcome(view)
        if kind == "category":
            sheet.name_positions(
                ax, at, [text(labels.name(str(name))) for name in view.axis.values]
            )
        elif kind == "threshold":
            spread(ax, "x", at)
        else:
            title = f"Quantile of {title}"
            if groups := [text(labels.name(group)) for group in view.axis.within]:
                title += f" within {', '.join(groups)}"
        ax.set_xlabel(title)
        if np.isfinite(at).sum() > 1:  # Keep thresholds without an estimate in view.
            ax.update_datalim([(np.nanmin(at), 0), (np.nanmax(at), 0)], updatey=False)
            ax.autoscale_view()

    def mark_missing(self, ax: Any, view: View, terms: Sequence[int], color: str) -> None:
        """Mark the thresholds at which any of these terms has no estimate to draw."""
        at, _ = positions(view, self.x)
        states = view.states[:, list(terms)]
        broken = np.asarray((states == State.BROKEN).any(axis=1))
        crosses(ax, at, (states != State.ESTIMATED).any(axis=1) & ~broken, color)
        crosses(ax, at, broken, color, "Correction broke down")


def positions(view: View, x: str | None) -> tuple[Floats, str]:
    """Where each threshold sits on the horizontal axis, and which kind of axis that is."""
    check_choice("x", x, (None, "quantile", "threshold"))
    axis, share = view.axis, view.fits[0].share
    if isinstance(axis, Quantiles) and x != "threshold":
        return axis.labels, "quantile"
    if x == "quantile" and share is not None:
        return (1 - share if view.model.above else share), "quantile"
    if not axis.has_numeric_values:
        return np.arange(len(axis), dtype=float), "category"
    if np.isnan(axis.values).all():
        raise DyadregError(
            "With within_groups=True, or in a difference of two samples, a threshold has no single "
            "value of the outcome. Use x='quantile'."
        )
    return np.where(np.isfinite(axis.values), axis.values, np.nan), "threshold"
