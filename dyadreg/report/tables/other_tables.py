"""The tables that do not hold estimates by term: of equality tests, counterfactuals and studies."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dyadreg.report import wording
from dyadreg.report.escaping import join
from dyadreg.report.labels import Labels
from dyadreg.report.tables import layout
from dyadreg.report.tables.layout import Layout, Row, Style
from dyadreg.vocabulary.axes import show_label
from dyadreg.vocabulary.notes import facts, name_cells
from dyadreg.vocabulary.views import CounterfactualView, Curves, Named, State, Tests, View


def equality_layout(
    ranges: Sequence[View], tests: Sequence[Tests], terms: list[int], pvalues: bool, style: Style
) -> Layout:
    """One pair of columns for each range of thresholds, as in the paper."""
    labels, levels = Labels(style.labels), layout.star_levels(style.stars)
    digits = {"supt": style.digits, "wald": max(style.digits - 1, 0)}
    body: list[Row] = []
    for index in terms:
        term = ranges[0].terms[index]
        statistics: Row = [labels.term(term)]
        under: Row = [""]
        for view, test in zip(ranges, tests, strict=True):
            found = test.frame.loc[term.name]
            one_dyad = layout.FRAGILE if view.fragile[:, index].any() else ""
            for name in digits:
                pvalue = found[f"{name}_pvalue"]
                mark = layout.stars_for(pvalue, levels) + one_dyad
                statistics.append(layout.number(found[name], digits[name], mark=mark))
                under.append("" if pd.isna(pvalue) else layout.Number(f"[{layout.pvalue(pvalue)}]"))
        body += [statistics, under] if pvalues else [statistics]

    widest = max(ranges, key=lambda view: len(view.axis))
    sentences = _equality_notes(widest, tests, terms, pvalues, labels) + layout.legend(levels)
    spans = tuple((f"Up to {show_label(view.axis.labels[-1])}", 2) for view in ranges)
    header: Row = ["", *["Sup-t", "Wald"] * len(tests)]
    counts: Row = ["Thresholds", *(layout.count(len(view.axis)) for view in ranges for _ in digits)]
    return Layout([header], [body, [counts]], spans, aligned=True, **style.ends(sentences))


def _equality_notes(
    view: View, tests: Sequence[Tests], terms: list[int], pvalues: bool, labels: Labels
) -> list[str]:
    claim = (
        f"Tests that the {view.estimand.noun} is the same at every {view.axis.name} from "
        f"{show_label(view.axis.labels[0])} up to the one shown"
    )
    sentences = [
        f"{claim}; p-values in brackets." if pvalues else f"{claim}.",
        "Sup-t is the largest studentised difference from the first.",
        f"{wording.estimator(view)} estimates, whose variance is {view.fits[0].variance.title}.",
        *facts(wording.on_design(view, labels.plain_name)),
        *facts(note for test in tests for note in test.notes),
        *facts(wording.briefly(view, terms, labels.plain_term, marking=False)),
    ]
    names = [labels.plain_term(view.terms[index]) for index in terms]
    if fragile := name_cells(view.axis, names, view.fragile[:, terms]):
        sentences.append(
            f"{layout.FRAGILE} Tests an estimate that one dyad decides: {'; '.join(fragile)}."
        )
    if (view.states[:, terms] != State.ESTIMATED).any():
        sentences.append(
            "Thresholds at which a variable has no estimate are left out of its tests."
        )
    return sentences


def equality_summary(view: View, tests: Tests) -> Layout:
    header: Row = ["", "sup-t", "5% crit.", "p-value", "sup at", "Wald", "df", "p-value"]
    body: list[Row] = [
        [
            str(term),
            layout.number(row.supt, 2),
            layout.number(row.critical_value, 2),
            layout.pvalue(row.supt_pvalue),
            layout.GAP if pd.isna(row.supt_at) else show_label(row.supt_at),
            layout.number(row.wald, 1),
            layout.count(row.df),
            layout.pvalue(row.wald_pvalue),
        ]
        for term, row in tests.frame.iterrows()
    ]
    question = f"Is the {view.estimand.noun} the same at every threshold?"
    if view.estimand.null_contrast == "zero":
        question = "Is the difference zero at every threshold?"
    return Layout([header], [body], caption=question, aligned=True)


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
        [
            _scenario_row(title, change.curves, k, are_shares, style.digits)
            for k, title in enumerate(titles)
        ]
    ]
    known = np.isfinite(change.curves[2].estimate)
    if are_shares and known.any():  # Nobody chose these rows, so the blank ones are left out.
        sections = [[row for row, is_known in zip(sections[0], known, strict=True) if is_known]]
    if change.zeros:
        sections.append([_scenario_row("Share of zeros", change.zeros, 0, True, style.digits)])
    header: Row = ["", *names, "Effect", "Std. error", f"{wording.percent(change.alpha)} band"]
    sentences = _scenario_notes(change, Labels(style.labels))
    return Layout([header], sections, aligned=True, **style.ends(sentences))


def _scenario_row(title: str, curves: Curves, index: int, are_shares: bool, digits: int) -> Row:
    *scenarios, effect = curves
    values = [curve.estimate[index] for curve in scenarios]
    levels = [layout.number(v, digits) if are_shares else layout.outcome_value(v) for v in values]
    se = np.nan if effect.se is None else effect.se[index]
    notation = layout.Notation.for_row(effect.estimate[index], se, digits)
    band = notation.interval(effect.lower[index], effect.upper[index])
    return [title, *levels, notation.estimate(effect.estimate[index]), notation.error(se), band]


def _scenario_notes(change: CounterfactualView, labels: Labels) -> list[str]:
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
        *facts(wording.on_design(view, labels.plain_name)),
        *facts(change.notes),
    ]


def study_layout(
    frame: pd.DataFrame,
    figures: Mapping[str, str],
    estimators: Mapping[str, Named],
    notes: list[str],
    term_titles: Mapping[str, str],
    style: Style,
) -> Layout:
    """A group of columns for each figure, and in it one for each method, as in the paper."""
    by_method = [frame.xs(method, level="method") for method in estimators]
    titles, any_failed = list(figures.values()), bool(frame["failed"].any())
    body: list[Row] = []
    for key in by_method[0].index:
        *threshold, term = key if isinstance(key, tuple) else (key,)
        row: Row = [join(" at ", [term_titles[term], *map(show_label, threshold)])]
        for figure in figures:
            row += [layout.number(found.loc[key, figure], style.digits) for found in by_method]
        if any_failed:
            row += [layout.count(found.loc[key, "failed"]) for found in by_method]
        body.append(row)
    if any_failed:
        titles.append("Failed")
    spans = tuple((title, len(estimators)) for title in titles)
    header: Row = ["", *(named.short for _ in titles for named in estimators.values())]
    legend = "; ".join(f"{named.short}: {named.phrase}" for named in estimators.values())
    return Layout([header], [body], spans, aligned=True, **style.ends([*notes, f"{legend}."]))
