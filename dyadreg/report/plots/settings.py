"""The options that plots share, and their horizontal axis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError, check_choice
from dyadreg.report import wording
from dyadreg.report.labels import Labels
from dyadreg.report.plots import ticks
from dyadreg.report.plots.canvas import crosses, text
from dyadreg.report.plots.sheet import Sheet
from dyadreg.vocabulary.axes import Quantiles
from dyadreg.vocabulary.views import State, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes as _Axes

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
            ticks.spread(ax, "x", at)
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
