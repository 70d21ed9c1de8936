"""The table of a counterfactual's effects."""

import numpy as np

from dyadreg.report import notes, wording
from dyadreg.report.labels import Labels
from dyadreg.report.tables import cells
from dyadreg.report.tables.layout import Layout, Row
from dyadreg.report.tables.style import Style
from dyadreg.vocabulary.axes import show_label
from dyadreg.vocabulary.notes import facts
from dyadreg.vocabulary.views import CounterfactualView, Curves


def effects_layout(change: CounterfactualView, names: tuple[str, str], style: Style) -> Layout:
    """`names` head the columns of the two scenarios."""
    axis, are_shares = change.fit.axis, change.quantiles is None
    if change.quantiles is not None:
        titles = [f"Quantile {show_label(level)}" for level in change.quantiles]
    elif axis.has_thresholds:
        titles = [axis.title(index) for index in range(len(axis))]
    else:
        titles = ["Share linked"]
    sections = [
        [_row(title, change.curves, k, are_shares, style.digits) for k, title in enumerate(titles)]
    ]
    known = np.isfinite(change.curves[2].estimate)
    if are_shares and known.any():  # Nobody chose these rows, so the blank ones are left out.
        sections = [[row for row, is_known in zip(sections[0], known, strict=True) if is_known]]
    if change.zeros:
        sections.append([_row("Share of zeros", change.zeros, 0, True, style.digits)])
    header: Row = ["", *names, "Effect", "Std. error", f"{wording.percent(change.alpha)} band"]
    sentences = _notes(change, Labels(style.labels, [change.fit]))
    return Layout([header], sections, aligned=True, **style.ends(sentences))


def _row(title: str, curves: Curves, index: int, are_shares: bool, digits: int) -> Row:
    *scenarios, effect = curves
    values = [curve.estimate[index] for curve in scenarios]
    levels = [cells.number(v, digits) if are_shares else cells.outcome_value(v) for v in values]
    se = np.nan if effect.se is None else effect.se[index]
    notation = cells.Notation.for_row(effect.estimate[index], se, digits)
    band = notation.interval(effect.lower[index], effect.upper[index])
    return [title, *levels, notation.estimate(effect.estimate[index]), notation.error(se), band]


def _notes(change: CounterfactualView, labels: Labels) -> list[str]:
    view = change.fit
    event = wording.event(view, labels.plain_name)
    if change.quantiles is None:
        sentences = [f"{event.chance}, averaged over dyads."]
        if 0 < np.isnan(change.curves[2].estimate).sum() < len(view.axis):
            sentences.append("Thresholds without an estimate are left out.")
        covered = "The band covers all rows at once"
    else:
        unit = change.unit or "the same units"
        sentences = [f"Quantiles of {event.outcome}, and their change in {unit}."]
        if np.isnan(change.curves[2].estimate).any():
            sentences.append("A dash marks a quantile at a mass point, or beyond the thresholds.")
        covered = "The band covers all quantiles at once"
    if change.zeros:
        covered += "; that for the share of zeros is pointwise"
    fit = view.fits[0]
    return [
        *sentences,
        f"{covered}.",
        f"{fit.estimator.title} estimates, with the fixed effects held as they are.",
        f"Standard errors are {fit.variance.title}.",
        *facts(notes.on_design(view, labels.plain_name)),
        *facts(change.notes),
    ]
