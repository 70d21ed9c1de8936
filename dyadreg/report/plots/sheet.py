"""A figure's panels, and the fitting of its words around them. matplotlib loads on first use."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError
from dyadreg.report.plots import measuring, ticks
from dyadreg.report.plots.canvas import text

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
            ax.tick_params(labelsize=measuring.TICK_SIZE)
            ticks.fit_numbers(ax)
            for axis in (ax.xaxis, ax.yaxis):
                axis.label.set_fontsize(LABEL_SIZE)
                axis.get_offset_text().set_fontsize(measuring.TICK_SIZE)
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
        notes = measuring.wrapped(notes, NOTE_SIZE, measuring.length_of(ax))
        under_label = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        ax.annotate(notes, (0.5, 0), (0, -4), ha="center", va="top", size=NOTE_SIZE, **under_label)

    def _fit_text(self) -> None:
        """Wrap titles and labels to their panels.

        Wrapping the vertical ones changes how wide a panel is, so the others come after a layout.
        """
        for ax in self.axes:
            # Of its share of our own figure's height, a panel's title and ticks take a third.
            room = measuring.length_of(ax, "y") * (0.8 if self.is_ours else 1)
            ax.yaxis.label.set_text(measuring.wrapped(ax.get_ylabel(), LABEL_SIZE, room))
        if self.is_ours:
            self.figure.get_layout_engine().execute(self.figure)
        added = 0.0
        for ax in self.axes:
            heights = 0.0
            for label in (ax.title, ax.xaxis.label):
                size = label.get_fontsize()
                room = 0.95 * measuring.length_of(ax) - 2 * _offset_width(ax, label)
                label.set_text(measuring.wrapped(label.get_text(), size, room))
                heights += measuring.height(label.get_text(), size) - measuring.LINE * size
            if ax in self._categories:
                ticks.fit_categories(ax, *self._categories[ax])
                heights += (
                    max(map(_depth, ax.get_xticklabels())) - measuring.LINE * measuring.TICK_SIZE
                )
            added = max(added, heights)
        self.grow(added * self._n_rows)


def _offset_width(ax: Any, label: Any) -> float:
    """In points, of any multiplier such as 1e10 that shares a line with a title or a label."""
    axis = ax.yaxis if label is ax.title else ax.xaxis
    formatter = axis.get_major_formatter()
    formatter.set_locs(axis.get_majorticklocs())
    return measuring.width(formatter.get_offset(), measuring.TICK_SIZE)


def _depth(label: Any) -> float:
    """How far a tick's label reaches below the axis, in points."""
    measure = measuring.width if label.get_rotation() else measuring.height
    return measure(label.get_text(), label.get_fontsize())
