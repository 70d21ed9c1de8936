"""A table's columns: each is one threshold of one view."""

from dataclasses import dataclass

from dyadreg.report import wording
from dyadreg.report.labels import Labels
from dyadreg.report.tables import cells
from dyadreg.report.tables.cells import Cell, Number
from dyadreg.report.tables.style import Style
from dyadreg.vocabulary.axes import Pooled, Quantiles, show_label
from dyadreg.vocabulary.estimands import LOG_ODDS, LOG_POINTS
from dyadreg.vocabulary.views import View

_RATIOS: dict[str | None, str] = {LOG_ODDS: "odds ratio", LOG_POINTS: "factor"}
_WAYS = {2: "two-way", 3: "three-way"}


@dataclass(frozen=True)
class Column:
    head: str
    view: View
    index: int  # Of its threshold in the view.
    facts: dict[str, Cell]  # Each gets a row where the columns differ in it.
    threshold: Cell
    n_quadruples: Cell
    n_rows: Cell
    n_rows_kept: Cell


def column_of(view: View, index: int, named: bool, labels: Labels, style: Style) -> Column:
    """`named` says whether the table's corner tells what kind of label heads this column."""
    fit, is_single = view.fits[0], not view.is_difference
    n_quadruples: Cell = ""
    n_rows_kept: Cell = ""
    if is_single and fit.removed is not None:
        n_rows_kept = cells.count(fit.model.nobs - fit.removed[index, 2])
    elif is_single and fit.n_quadruples is not None:
        n_quadruples = cells.count(fit.n_quadruples[index])
    n_rows = wording.either(view, lambda fit: f"{fit.model.nobs:,}")
    return Column(
        head=_head(view, index, named, labels),
        view=view,
        index=index,
        facts=_facts(view, labels, style.exponentiate),
        threshold=_threshold(view, index, labels),
        n_quadruples=n_quadruples,
        n_rows=Number(n_rows) if is_single else n_rows,
        n_rows_kept=n_rows_kept,
    )


def _outcome(view: View, labels: Labels) -> str:
    if view.is_difference:
        return wording.outcome(view, labels.plain_name)
    return labels.name(view.model.outcome)


def _facts(view: View, labels: Labels, in_ratios: bool) -> dict[str, Cell]:
    variance = view.fits[0].variance.short
    facts: dict[str, Cell] = {
        "Outcome": _outcome(view, labels),
        "Estimator": wording.either(view, lambda fit: fit.estimator.short),
        "Variance": variance,
    }
    if view.is_foreign:
        # Several names would widen the column, so the notes give them.
        clusters = clusters_of(view, labels)
        variance = clusters[0] if len(clusters) == 1 else _WAYS.get(len(clusters), "multiway")
        return facts | {"Variance": variance}
    event = "link" if wording.is_link(view) else f"y {wording.relation(view)} c"
    if view.estimand.acts_on:  # An effect on the outcome is the same for either event.
        event = ""
    shows = "difference" if view.is_difference else view.estimand.noun
    if in_ratios:
        shows = "ratio" if view.is_difference else _RATIOS[view.estimand.unit]
    return facts | {"Event": event, "Shows": shows}


def clusters_of(foreign: View, labels: Labels) -> list[str]:
    """The columns that another package's variance clusters by, or else its one name."""
    names = foreign.fits[0].variance.short.split(", ")
    return [labels.effect(keys.split("^")) for keys in names]


def _threshold(view: View, index: int, labels: Labels) -> Cell:
    """The outcome's value at a quantile."""
    axis = view.axis
    if not (isinstance(axis, Quantiles) or axis.within):
        return ""
    if any(fit.axis.within != axis.within for fit in view.fits):
        return "each fit's own"
    if axis.within:
        return f"by {', '.join(map(labels.plain_name, axis.within))}"
    return cells.outcome_value(axis.values[index])


def _head(view: View, index: int, named: bool, labels: Labels) -> str:
    axis = view.axis
    if view.is_foreign:
        return ""
    if not axis.has_thresholds:
        return "Pooled" if isinstance(axis, Pooled) else _outcome(view, labels)
    label = axis.labels[index]
    head = show_label(label) if axis.has_numeric_labels else labels.name(str(label))
    if not named:
        head = f"{axis.name.capitalize()} {head}"
    return f"{head} (zeros)" if axis.has_numeric_labels and label == axis.zeros_at else head
