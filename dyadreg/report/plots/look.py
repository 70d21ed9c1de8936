"""The options that plots share, and their horizontal axis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError, check_choice
from dyadreg.fitting.diagnostics import gap_notes
from dyadreg.fitting.record import FitResult
from dyadreg.report import wording
from dyadreg.report.labels import Labels
from dyadreg.report.plots import ticks
from dyadreg.report.plots.canvas import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes as _Axes

Axes: TypeAlias = "_Axes | Sequence[_Axes] | np.ndarray | None"


@dataclass(frozen=True)
class PlotOptions:
    x: str | None
    labels: Mapping[Any, str] | None
    alpha: float
    ax: Any

    def names(self, record: FitResult, terms: Sequence[str]) -> list[str]:
        labels = Labels(self.labels, [record])
        return [text(labels(name)) for name in terms]

    def outcome(self, record: FitResult) -> str:
        return self.names(record, [record.about.outcome])[0]

    def level(self, what: str) -> str:
        return f"{wording.percent(self.alpha)} {what}"

    def label_axis(self, ax: Any, record: FitResult) -> None:
        (at, kind), labels = positions(record, self.x), Labels(self.labels)
        if kind == "category":
            ticks.categories(ax, at, [text(labels(str(own))) for own in record.measures.values])
        elif kind == "threshold":
            ticks.spread(ax, "x", at)
        groups = ", ".join(self.names(record, record.about.groups))
        within = f" within {groups}" * record.about.within_groups
        outcome = self.outcome(record)
        ax.set_xlabel(f"Quantile of {outcome}{within}" if kind == "quantile" else outcome)
        if np.isfinite(at).sum() > 1:  # keep thresholds without an estimate in view
            ax.update_datalim([(np.nanmin(at), 0), (np.nanmax(at), 0)], updatey=False)
            ax.autoscale_view()

    def gaps(self, record: FitResult, terms: list[str]) -> list[str]:
        named = Labels(self.labels).in_notes(record)
        return gap_notes(named, record.path.locate_terms(terms), advice=False)


def positions(record: FitResult, x: str | None) -> tuple[Floats, str]:
    """Where each threshold sits on the horizontal axis, and which kind of axis that is."""
    check_choice("x", x, (None, "quantile", "threshold"))
    path, values = record.path, record.measures.values
    if (kind := x or path.by) == "quantile":
        return (path.labels if path.by == "quantile" else record.share_below), kind
    if values.dtype.kind == "f" and np.isnan(values).all():
        raise DyadregError(
            "With within_groups=True, or in a difference of two samples, a threshold has no single "
            "value of the outcome. Use x='quantile'."
        )
    if values.dtype.kind != "f":
        return np.arange(len(values), dtype=float), "category"
    return np.where(np.isfinite(values), values, np.nan), kind
