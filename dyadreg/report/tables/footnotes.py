"""The notes under a table of estimates, as a journal prints them.

They say what the numbers are, how the errors are clustered, what the marks mean, and what was left
out; and that the numbers cannot be trusted, if so. Assumptions and advice belong to the summary.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from dyadreg.report import comparing, explanations, wording
from dyadreg.report.labels import Labels
from dyadreg.report.tables import cells
from dyadreg.report.tables.body import Column, clusters_of
from dyadreg.report.tables.layout import Style
from dyadreg.vocabulary.axes import Pooled
from dyadreg.vocabulary.notes import Note, NoteKind, facts
from dyadreg.vocabulary.terms import Term, describe_omitted
from dyadreg.vocabulary.views import FitView, View

_FOR_SUMMARIES = NoteKind.DATA, NoteKind.ASSUMPTION
_MARKS = {
    cells.UNCONVERGED: "marks a number at which the search had not converged.",
    cells.BROKEN: "marks a number for which the bias correction broke down; it is not a result.",
}


@dataclass(frozen=True)
class Shown:
    """One view's part of a table."""

    view: View  # At the thresholds that are shown.
    n_thresholds: int  # That it has in all.
    columns: range
    n_hidden_gaps: int  # Thresholds that are not shown and have no estimate.


def coefficient_notes(
    shown: list[Shown],
    columns: list[Column],
    terms: list[Term],
    marks: set[str],
    down: bool,
    labels: Labels,
    style: Style,
) -> list[str]:
    """`marks` are those in the cells, and `down` says that thresholds run down the page."""
    views = [portion.view for portion in shown]
    in_ratios = style.exponentiate
    sentences = _on_signs(shown, columns, labels, in_ratios) + comparing.on_units(views, in_ratios)
    if in_ratios and any(v.estimand.is_derived and isinstance(v.axis, Pooled) for v in views):
        sentences.append("A pooled factor is a geometric mean.")
    sentences += _on_estimators(views) + _on_errors(views, columns, labels, style)
    if down:  # Such a table has no rows for the fixed effects.
        fixed_effects = wording.either(
            views[0], lambda f: wording.joined([*map(labels.fixed_effect, f.fixed_effects)])
        )
        sentences.append(f"The fixed effects are {fixed_effects}.")
        if columns[0].n_informative_rows:
            rows_are = wording.rows_are(*views).lower()
            sentences.append(f"Under the quadruples are the {rows_are} that they hold.")
    sentences += _on_each_fit(shown, terms, labels, down) + _on_dashes(views, terms)
    meanings = {cells.FRAGILE: _on_fragile(views, terms, labels), **_MARKS}
    sentences += [f"{mark} {meaning}" for mark, meaning in meanings.items() if mark in marks]
    legend = cells.legend(cells.star_levels(style.stars))
    if in_ratios and legend:
        sentences.append("Stars test a ratio of 1.")
    return sentences + legend


def _on_signs(
    shown: list[Shown], columns: list[Column], labels: Labels, in_ratios: bool
) -> list[str]:
    """What the numbers are, naming the columns wherever a sentence does not hold for all."""
    one_outcome = len({c.facts["Outcome"] for c in columns if not c.view.is_foreign}) == 1
    name = labels.plain_name if one_outcome else lambda outcome: "outcome"
    columns_of: dict[Note, list[int]] = {}
    for portion in shown:
        if portion.view.is_foreign:
            meanings = list(portion.view.notes)
            if in_ratios and all(other.view.is_foreign for other in shown):
                meanings.insert(0, Note("Coefficients are exponentiated."))
        else:
            meanings = [explanations.meaning(portion.view, name, in_ratios)]
        for note in meanings:
            columns_of.setdefault(note, []).extend(portion.columns)
    sentences = []
    for note, covered in columns_of.items():
        of_all = len(covered) == len(columns)
        sentences.append(note.fact if of_all else note.prefixed(_numbers(covered)).fact)

    lower = [n for portion in shown if not portion.view.rises_with_outcome for n in portion.columns]
    if 0 < len(lower) < len(columns):
        higher = [n for n in range(len(columns)) if n not in lower]
        opening = (
            "Ratios run opposite ways: above 1"
            if in_ratios
            else "Signs run opposite ways: positive"
        )
        sentences.append(
            f"{opening} means a lower outcome in {_numbers(lower)}, and a "
            f"higher one in {_numbers(higher)}."
        )
    return sentences


def _on_estimators(views: list[View]) -> list[str]:
    """The estimator, or what the abbreviations in the row of estimators stand for."""
    ours = [view for view in views if not view.is_foreign]
    if len(ours) == len(views) and len({wording.estimator(view) for view in views}) == 1:
        return [f"{wording.estimator(views[0])} estimates."]
    estimators = dict.fromkeys(fit.estimator for view in ours for fit in view.fits)
    phrases = [f"{named.short}: {named.title[0].lower()}{named.title[1:]}" for named in estimators]
    return ["; ".join(phrases) + "."] if phrases else []


def _on_errors(views: list[View], columns: list[Column], labels: Labels, style: Style) -> list[str]:
    ours = [view for view in views if not view.is_foreign]
    kinds, variance = {column.facts["Variance"] for column in columns}, ""
    if len(kinds) == 1 and ours:  # No row shows it.
        titles = [view.fits[0].variance.title for view in ours]
        # Other estimators and packages have the same clusters, but no adjustment.
        is_shared = len(ours) == len(views) and len(set(titles)) == 1
        variance = f", {titles[0] if is_shared else titles[0].partition(' (')[0]},"
    elif len(kinds) > 1 and all(view.fits[0].is_clustered for view in views):
        variance = ", clustered as shown,"
    if style.show == "ci":
        what, where = f"Pointwise {wording.percent(style.alpha)} intervals", "brackets"
    else:
        what = "Delta-method standard errors" if style.exponentiate else "Standard errors"
        where = "parentheses"
    sentences = [f"{what}{variance} are in {where}."]
    for number, column in enumerate(columns):
        if column.view.is_foreign and len(clusters := clusters_of(column.view, labels)) > 1:
            sentences.append(f"{_numbers([number])} clusters by {wording.joined(clusters)}.")
    return sentences


def _on_each_fit(shown: list[Shown], terms: list[Term], labels: Labels, down: bool) -> list[str]:
    """Each note once. One that holds for some fits only names their columns."""
    ours = [portion for portion in shown if not portion.view.is_foreign]
    columns_of: dict[Note, list[int]] = {}
    for portion in ours:
        for note in dict.fromkeys(_on_one_fit(portion, terms, labels, down)):
            columns_of.setdefault(note, []).extend(portion.columns)
    n_ours = sum(len(portion.columns) for portion in ours)
    sentences = []
    for note, columns in columns_of.items():
        needs_columns = len(columns) < n_ours and note.kind != NoteKind.PAIR_EFFECTS
        sentences.append(note.prefixed(_numbers(columns)).fact if needs_columns else note.fact)
    return sentences


def _on_one_fit(portion: Shown, terms: list[Term], labels: Labels, down: bool) -> list[Note]:
    """Marks in the cells stand for the notes on failed searches and on deciding dyads."""
    view = portion.view
    found = explanations.on_design(view, labels.plain_name, with_groups=down or view.is_difference)
    if len(portion.columns) < portion.n_thresholds:
        fact = f"Shown are {len(portion.columns)} of {portion.n_thresholds} thresholds"
        if portion.n_hidden_gaps:
            others = "other has" if portion.n_hidden_gaps == 1 else "others have"
            fact += f"; {portion.n_hidden_gaps} {others} no estimate"
        found.append(Note(f"{fact}.", kind=NoteKind.GAP))
    found += [
        *explanations.on_thresholds(view),
        *(note.labelled(labels.mentioned) for note in view.notes),
    ]
    found = [note for note in found if note.fact and note.kind not in _FOR_SUMMARIES]
    found += explanations.of_each_fit(view, lambda fit: _on_omitted(fit, labels))
    return found + explanations.briefly(
        view, view.find_all(terms), labels.plain_term, marking=False
    )


def _on_fragile(views: list[View], terms: list[Term], labels: Labels) -> str:
    """What the mark for one dyad stands for in this table."""
    clauses = []
    for view in views:
        clauses += facts(
            explanations.briefly(view, view.find_all(terms), labels.plain_term, marking=True)
        )
    return f"{', or '.join(dict.fromkeys(clauses)).capitalize()}."


def _on_dashes(views: list[View], terms: list[Term]) -> list[str]:
    """The cells say where estimates are missing, so one sentence need only say why."""
    causes = []
    for view in views:
        causes += explanations.causes_of_gaps(view, view.find_all(terms))
    if not causes:
        return []
    because = ", or because ".join(dict.fromkeys(causes))
    return [f"A dash marks an estimate that is not available because {because}."]


def _on_omitted(fit: FitView, labels: Labels) -> list[Note]:
    return [Note(f"{phrase}.") for phrase in describe_omitted(fit.model.omitted, labels.plain_term)]


def _numbers(columns: Iterable[int]) -> str:
    """As in '(1)–(3), (5)'."""
    runs: list[list[int]] = []
    for column in sorted(columns):
        if runs and runs[-1][-1] == column:
            runs[-1].append(column + 1)
        else:
            runs.append([column + 1])
    return ", ".join(f"({run[0]})–({run[-1]})" if run[1:] else f"({run[0]})" for run in runs)
