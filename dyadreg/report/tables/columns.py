"""A table's columns: each is one threshold of one fit, or another package's fit."""

import re
from dataclasses import dataclass

import numpy as np

from dyadreg.design.thresholds import show_label
from dyadreg.fitting.diagnostics import fragile
from dyadreg.fitting.record import FitResult
from dyadreg.report import wording
from dyadreg.report.foreign import Foreign
from dyadreg.report.labels import Labels, term_key
from dyadreg.report.tables import cells
from dyadreg.report.tables.cells import Cell, Number
from dyadreg.report.tables.style import Style

Entry = tuple[Cell, Cell]  # a coefficient, and what stands under it


@dataclass(frozen=True)
class Column:
    head: str
    entries: dict[tuple[str, ...], Entry]  # by `term_key`
    effects: list[tuple[str, ...]]
    facts: dict[str, Cell]  # shown where columns differ in them
    counts: dict[str, Cell]  # always shown
    lower_is_positive: bool = False


def own_column(record: FitResult, place: int, named: bool, labels: Labels, style: Style) -> Column:
    """`named` says whether the table's corner tells what kind of label heads this column."""
    about, path, measures = record.about, record.path, record.measures
    weak = fragile(record)[place] & style.marks_fragile
    warning, ends = cells.warning_mark(path, place), np.array(path.interval(style.alpha))[:, place]
    entries = {}
    for term, name in enumerate(path.terms):
        at, mark = (place, term), warning or cells.FRAGILE * bool(weak[term])
        pvalue = np.nan if warning else path.pvalues[at]
        top, under = _entry(path.params[at], path.se[at], pvalue, ends[:, term], mark, style)
        entries[term_key(name)] = top, "" if path.broken[place] else under

    counts: dict[str, Cell] = {}
    if path.by == "quantile":
        groups = ", ".join(map(labels.plain, about.groups))
        value = cells.outcome_value(measures.values[place])
        counts["Threshold"] = f"by {groups}" if about.within_groups else value
    if not about.estimator.has_effects and not about.minus:
        counts["Quadruples"] = cells.count(measures.n_quadruples[place])
    counts["Dyads"] = (
        cells.count(about.nobs)
        if not about.minus
        else wording.either(about, lambda own: f"{own.nobs:,}")
    )
    if about.estimator.has_effects and not about.minus:
        counts["Dyads kept"] = cells.count(about.nobs - measures.removed[place, 2])
    facts: dict[str, Cell] = {
        "Outcome": labels(about.outcome)
        if not about.minus
        else wording.either(about, lambda own: labels.plain(own.outcome)),
        "Event": "link" if path.by == "link" else f"y {wording.relation(about)} c",
        "Shows": ("difference" if about.minus else wording.quantity(about)),
        "Estimator": wording.either(about, lambda own: own.estimator.short),
        "Variance": about.cov_type,
    }
    for pattern, base in about.references.items():
        factor = labels.plain(re.sub(r"::\{\}|\[(T\.)?\{\}\]", "", pattern))
        facts[f"Base of {factor}"] = ", ".join(map(labels.plain, base)) or "none"
    lower = path.by != "link" and not about.above
    return Column(
        _head(record, place, named, labels),
        entries,
        wording.effect_keys(about),
        facts,
        counts,
        lower,
    )


def foreign_column(fit: Foreign, labels: Labels, style: Style) -> Column:
    rows = zip(fit.terms, fit.params, fit.se, fit.pvalues, fit.interval(style.alpha), strict=True)
    entries = {
        term_key(name): _entry(value, se, p, ends, "", style) for name, value, se, p, ends in rows
    }
    variance = ", ".join(labels.effect(own.split("^")) for own in fit.variance.split(", "))
    facts: dict[str, Cell] = {
        "Outcome": labels(fit.outcome),
        "Estimator": fit.estimator,
        "Variance": variance,
    }
    return Column("", entries, list(fit.effects), facts, {"Dyads": cells.count(fit.nobs)})


def _entry(
    value: float, se: float, pvalue: float, ends: np.ndarray, mark: str, style: Style
) -> Entry:
    if np.isnan(value):
        return cells.GAP, ""
    digits, stars = style.digits, cells.stars_for(pvalue, cells.star_levels(style.stars))
    top = cells.number(value, digits, se, stars + mark)
    if style.show == "se":
        return top, Number(f"({cells.fixed(se, digits, se)})")
    return top, cells.interval(ends[0], ends[1], digits, se)


def _head(record: FitResult, place: int, named: bool, labels: Labels) -> str:
    path = record.path
    if not path.on_axis:
        return "Pooled" if record.about.pooled_over else labels(record.about.outcome)
    label = path.labels[place]
    head = show_label(label) if path.numeric else labels(str(label))
    head = head if named else f"{path.by.capitalize()} {head}"
    return f"{head} (zeros)" if path.numeric and label == record.about.zeros_at else head
