"""A table of estimates, from views to a `Layout`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg.errors import DyadregError, suggest
from dyadreg.report import wording
from dyadreg.report.escaping import join
from dyadreg.report.labels import Labels
from dyadreg.report.tables import layout
from dyadreg.report.tables.layout import Cell, Layout, Notation, Number, Row, Style
from dyadreg.vocabulary.axes import Axis, Pooled, Quantiles, show_label
from dyadreg.vocabulary.estimands import LOG_ODDS, LOG_POINTS
from dyadreg.vocabulary.notes import Note, NoteKind, facts
from dyadreg.vocabulary.terms import Term, TermKey, describe_omitted, levels_named, read_term
from dyadreg.vocabulary.views import FitView, State, View

# --------------------------------------------------------------------------------------------------
# Which thresholds and terms a table shows.

# By what stands under the estimates: the columns that fit across a portrait page.
_PAGE_COLUMNS = {"se": 6, "ci": 3}
_MOST_THRESHOLDS = 5  # Of one fit, by default.


def choose_thresholds(
    views: Sequence[View], terms: Sequence[Term], style: Style
) -> list[list[int]]:
    """The indices of each view's thresholds to show."""
    if style.thresholds is not None or style.quantiles is not None:
        return [_asked_of(views, index, style) for index in range(len(views))]
    n_paths = sum(view.axis.has_thresholds for view in views)
    free = _PAGE_COLUMNS[style.show] - (len(views) - n_paths)
    count = max(1, min(_MOST_THRESHOLDS, free // max(n_paths, 1)))
    filled = [_with_estimates(view, terms) for view in views]
    if style.show == "ci" and len(views) == 1 and len(filled[0]) == count + 1:
        count += 1  # Smaller type is better than leaving out a single threshold.
    chosen = [
        _spaced(view.axis, indices, count) for view, indices in zip(views, filled, strict=True)
    ]

    # Side by side, fits are compared at the same thresholds, if they all have estimates at some.
    lead = next((n for n, view in enumerate(views) if view.axis.has_thresholds), 0)
    axis = views[lead].axis
    alike = [n for n, view in enumerate(views) if view.axis.is_like(axis)]
    shared = []
    for index in filled[lead]:
        if all(views[n].axis.find(axis.labels[index]) in filled[n] for n in alike):
            shared.append(index)
    if len(shared) >= min(2, len(chosen[lead])):
        labels = axis.labels[_spaced(axis, shared, count)]
        for n in alike:
            chosen[n] = [views[n].axis.locate(label) for label in labels]
    return chosen


def _with_estimates(view: View, terms: Sequence[Term]) -> list[int]:
    """The thresholds at which any of these terms has a number, or all if there is none."""
    filled = np.flatnonzero(np.isfinite(view.estimates[:, view.find_all(terms)]).any(axis=1))
    return filled.tolist() or list(range(len(view.axis)))


def _asked_of(views: Sequence[View], index: int, style: Style) -> list[int]:
    """Among several fits, a refusal must say which is meant."""
    try:
        return _asked_for(views[index].axis, style)
    except DyadregError as error:
        if len(views) == 1:
            raise
        argument = "thresholds" if style.quantiles is None else "quantiles"
        which = f"Fit {index + 1} of {len(views)} ({views[index].model.formula})"
        raise DyadregError(
            f"{which}: {error} To show each fit at its own, write thresholds='all' or leave "
            f"{argument}= out."
        ) from None


def _asked_for(axis: Axis, style: Style) -> list[int]:
    argument = "thresholds" if style.quantiles is None else "quantiles"
    asked = getattr(style, argument)
    if not axis.has_thresholds:
        return [0]
    if argument == "quantiles" and not isinstance(axis, Quantiles):
        raise DyadregError("This fit's thresholds are outcome values; choose with thresholds=.")
    if isinstance(asked, str) and asked == "all":
        return list(range(len(axis)))
    if len(labels := np.atleast_1d(np.asarray(asked, object))) == 0:
        raise DyadregError(f"{argument} must name at least one threshold, or be 'all'.")
    return list(dict.fromkeys(axis.locate(label) for label in labels))


def _spaced(axis: Axis, candidates: list[int], count: int) -> list[int]:
    """About evenly spaced ones of the candidates, each moved to the roundest label near it."""
    size = len(candidates)
    if size <= count:
        return candidates
    chosen = [0, size - 1] if count > 2 else []  # The ends alone would not be typical.
    targets, step = np.linspace(0, size - 1, count - len(chosen) + 2, retstep=True)
    for target in targets[1:-1]:
        ranked = []
        for index, label in enumerate(map(show_label, axis.labels[candidates])):
            if (distance := abs(index - target)) <= max(step / 3, 0.5):
                ranked.append((len(label), not label.endswith("5"), distance, index))
        chosen.append(min(ranked)[-1])
    return [candidates[index] for index in sorted(set(chosen))]


def choose_terms(views: Sequence[View], names: str | Sequence[str] | None) -> list[Term]:
    """The terms to show, in our own spelling where another package has them too."""
    known: dict[TermKey, Term] = {}
    for view in sorted(views, key=lambda view: view.is_foreign):
        for term in view.terms:
            known.setdefault(term.key, term)
    if names is None:
        return list(known.values())
    by_name = {term.name: term for view in views for term in view.terms}
    chosen = []
    for name in [names] if isinstance(names, str) else list(names) or [""]:
        term = by_name.get(name) or read_term(str(name))
        if term.key not in known and (levels := levels_named(str(name), known.values())):
            chosen += levels
            continue
        if term.key not in known:
            hint = suggest(name, [candidate.name for candidate in known.values()])
            raise DyadregError(f"{name!r} is not a term here. {hint}")
        chosen.append(term)
    return chosen


# --------------------------------------------------------------------------------------------------
# The columns and the rows of a table of estimates.
#
# A column is one threshold of one view. A row holds a term or a set of fixed effects, and no two
# rows have the same title.

_RATIOS: dict[str | None, str] = {LOG_ODDS: "odds ratio", LOG_POINTS: "factor"}
_WAYS = {2: "two-way", 3: "three-way"}
Entry = tuple[Cell, Cell]  # An estimate, and what stands under it.
FixedEffect = tuple[str, ...]  # The columns that one set of fixed effects combines.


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
    n_informative_rows: Cell
    n_clusters: Cell


def column_of(view: View, index: int, named: bool, labels: Labels, style: Style) -> Column:
    """`named` says whether the table's corner tells what kind of label heads this column."""
    fit, is_single = view.fits[0], not view.is_difference
    n_quadruples: Cell = ""
    n_rows_kept: Cell = ""
    n_informative_rows: Cell = ""
    if is_single and fit.removed is not None:
        n_rows_kept = layout.count(fit.model.nobs - fit.removed[index, 2])
    elif is_single and fit.n_quadruples is not None:
        n_quadruples = layout.count(fit.n_quadruples[index])
        if fit.n_informative_rows is not None:
            n_informative_rows = layout.count(fit.n_informative_rows[index])
    n_rows = wording.either(
        view, lambda fit: f"{fit.model.nobs if fit.n_rows is None else fit.n_rows[index]:,}"
    )
    return Column(
        head=_head(view, index, named, labels),
        view=view,
        index=index,
        facts=_facts(view, labels, style.exponentiate),
        threshold=_threshold(view, index, labels),
        n_quadruples=n_quadruples,
        n_rows=Number(n_rows) if is_single else n_rows,
        n_rows_kept=n_rows_kept,
        n_informative_rows=n_informative_rows,
        n_clusters=layout.count(fit.n_clusters[index])
        if is_single and fit.n_clusters is not None
        else "",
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
    if view.estimand.is_on_outcome:  # An effect on the outcome is the same for either event.
        event = ""
    shows = "difference" if view.is_difference else view.estimand.noun
    if in_ratios:
        shows = "ratio" if view.is_difference else _RATIOS[view.estimand.unit]
    return facts | {"Event": event, "Shows": shows}


def clusters_of(foreign: View, labels: Labels) -> list[str]:
    """The columns that another package's variance clusters by, or else its one name."""
    names = foreign.fits[0].variance.short.split(", ")
    return [labels.fixed_effect(keys.split("^")) for keys in names]


def _threshold(view: View, index: int, labels: Labels) -> Cell:
    """The outcome's value at a quantile."""
    axis = view.axis
    if not (isinstance(axis, Quantiles) or axis.within):
        return ""
    if any(fit.axis.within != axis.within for fit in view.fits):
        return "each fit's own"
    if axis.within:
        return f"by {', '.join(map(labels.plain_name, axis.within))}"
    return layout.outcome_value(axis.values[index])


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


@dataclass(frozen=True)
class TermRow:
    title: str
    entries: list[Entry]  # One for each column.


def term_rows(
    terms: Sequence[Term], columns: list[Column], labels: Labels, style: Style
) -> list[TermRow]:
    """Terms with one label share a row if no fit has two of them, and are told apart otherwise."""
    by_title: dict[str, list[Term]] = {}
    for term in terms:
        by_title.setdefault(labels.term(term), []).append(term)
    rows = []
    for term in terms:
        alike = by_title[title := labels.term(term)]
        if any(len(column.view.find_all(alike)) > 1 for column in columns):
            rows.append(_row(join(" ", [title, f"({term.name})"]), [term], columns, style))
        elif term is alike[0]:
            rows.append(_row(title, alike, columns, style))
    return rows


def _row(title: str, terms: list[Term], columns: list[Column], style: Style) -> TermRow:
    present: dict[int, tuple[View, tuple[int, int]]] = {}  # By column, the view and its cell.
    for number, column in enumerate(columns):
        if indices := column.view.find_all(terms):
            present[number] = column.view, (column.index, indices[0])
    estimates = [view.estimates[cell] for view, cell in present.values()]
    errors = [view.se[cell] for view, cell in present.values()]
    notation = Notation.for_row(estimates, errors, style.digits)
    entries: list[Entry] = [("", "")] * len(columns)
    for number, (view, cell) in present.items():
        entries[number] = _entry(view, cell, notation, style)
    return TermRow(title, entries)


def _entry(view: View, cell: tuple[int, int], notation: Notation, style: Style) -> Entry:
    estimate, state = view.estimates[cell], State(view.states[cell])
    if np.isnan(estimate):
        return layout.GAP, ""
    mark = layout.warning_mark(state)
    if not mark:
        mark = layout.stars_for(view.pvalues[cell], layout.star_levels(style.stars))
        if view.fragile[cell] and style.marks_fragile:
            mark += layout.FRAGILE
    top = notation.estimate(estimate, mark)
    if state == State.BROKEN:
        return top, ""
    if style.show == "se":
        return top, notation.error(view.se[cell])
    return top, notation.interval(view.lower[cell], view.upper[cell])


def fixed_effect_rows(columns: list[Column], labels: Labels) -> list[Row]:
    """A row for each set of fixed effects, or for several that have one label and go together."""
    views = [column.view for column in columns]
    fits = [fit for view in views for fit in view.fits]
    spellings: dict[frozenset[str], FixedEffect] = {}
    for keys in (keys for fit in fits for keys in fit.fixed_effects):
        spellings.setdefault(frozenset(keys), keys)
    by_title: dict[str, list[FixedEffect]] = {}
    for keys in spellings.values():
        by_title.setdefault(labels.fixed_effect(keys), []).append(keys)

    rows: list[Row] = []
    for title, alike in by_title.items():
        # One row says it all if every fit that has any of them has as many.
        counts = {_count(alike, fit.fixed_effects) for fit in fits} - {0}
        groups = {title: alike}
        if len(counts) > 1:
            groups = {join(" ", [title, f"({'^'.join(keys)})"]): [keys] for keys in alike}
        for name, fixed_effects in groups.items():
            rows.append(
                [join(" ", [name, "FE"]), *(_has(view, views, fixed_effects) for view in views)]
            )
    return rows


def _count(wanted: list[FixedEffect], fixed_effects: Sequence[FixedEffect]) -> int:
    return sum({*keys} in map(set, fixed_effects) for keys in wanted)


def _has(view: View, views: list[View], wanted: list[FixedEffect]) -> str:
    is_certain = all(wording.knows_its_fixed_effects(view, views, keys) for keys in wanted)
    lacks = "No" if is_certain else ""
    return wording.either(view, lambda fit: "Yes" if _count(wanted, fit.fixed_effects) else lacks)


# --------------------------------------------------------------------------------------------------
# The notes under a table of estimates, as a journal prints them.
#
# They say what the numbers are, how the errors are clustered, what the marks mean, and what was
# left out; and that the numbers cannot be trusted, if so. Assumptions and advice belong to the
# summary.

_FOR_SUMMARIES = NoteKind.DATA, NoteKind.ASSUMPTION
_MARKS = {
    layout.UNCONVERGED: "marks a number at which the search had not converged.",
    layout.BROKEN: "marks a number for which the bias correction broke down; it is not a result.",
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
    sentences = _on_signs(shown, columns, labels, in_ratios) + wording.on_units(views, in_ratios)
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
    meanings = {layout.FRAGILE: _on_fragile(views, terms, labels), **_MARKS}
    sentences += [f"{mark} {meaning}" for mark, meaning in meanings.items() if mark in marks]
    legend = layout.legend(layout.star_levels(style.stars))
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
            meanings = [wording.meaning(portion.view, name, in_ratios)]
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
    found = wording.on_design(view, labels.plain_name, with_groups=down or view.is_difference)
    if len(portion.columns) < portion.n_thresholds:
        fact = f"Shown are {len(portion.columns)} of {portion.n_thresholds} thresholds"
        if portion.n_hidden_gaps:
            others = "other has" if portion.n_hidden_gaps == 1 else "others have"
            fact += f"; {portion.n_hidden_gaps} {others} no estimate"
        found.append(Note(f"{fact}.", kind=NoteKind.GAP))
    found += [
        *wording.on_thresholds(view),
        *(note.labelled(labels.mentioned) for note in view.notes),
    ]
    found = [note for note in found if note.fact and note.kind not in _FOR_SUMMARIES]
    found += wording.of_each_fit(view, lambda fit: _on_omitted(fit, labels))
    return found + wording.briefly(view, view.find_all(terms), labels.plain_term, marking=False)


def _on_fragile(views: list[View], terms: list[Term], labels: Labels) -> str:
    """What the mark for one dyad stands for in this table."""
    clauses = []
    for view in views:
        clauses += facts(
            wording.briefly(view, view.find_all(terms), labels.plain_term, marking=True)
        )
    return f"{', or '.join(dict.fromkeys(clauses)).capitalize()}."


def _on_dashes(views: list[View], terms: list[Term]) -> list[str]:
    """The cells say where estimates are missing, so one sentence need only say why."""
    causes = []
    for view in views:
        causes += wording.causes_of_gaps(view, view.find_all(terms))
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


# --------------------------------------------------------------------------------------------------
# Tables of estimates, for one view or several side by side.

_MOST_COLUMNS = 8  # Past this, one fit's thresholds run down the page.


def coefficient_layout(views: Sequence[View], names: Sequence[str] | None, style: Style) -> Layout:
    """`names` head each view's columns."""
    labels = Labels(style.labels)
    corner = _corner(views)
    terms = choose_terms(views, style.terms)
    shown, columns = _columns(views, terms, bool(corner), labels, style)
    rows = term_rows(terms, columns, labels, style)
    estimates = (top for row in rows for top, _ in row.entries)
    marks = set("".join(cell.mark for cell in estimates if isinstance(cell, Number)))
    down = len(views) == 1 and len(columns) > _MOST_COLUMNS and not style.rows
    ends = style.ends(coefficient_notes(shown, columns, terms, marks, down, labels, style))
    rows_are = wording.rows_are(*(view for view in views if not view.is_foreign))
    if down:
        return _down_the_page(corner, rows_are, columns, rows, ends)

    header: list[Row] = [[corner, *(column.head for column in columns)]]
    if len(views) > 1:
        header = [row for row in header if any(row)]
        header.append(["", *(f"({number + 1})" for number in range(len(columns)))])
    spans = tuple(
        (name, len(portion.columns)) for name, portion in zip(names or (), shown, strict=False)
    )
    facts = _fact_rows(columns, labels) + _user_rows(shown, len(columns), style)
    sections = [_estimate_rows(rows), facts, _count_rows(columns, rows_are)]
    return Layout(header, sections, spans, aligned=True, **ends)


def brief_layout(view: View) -> Layout:
    """A few thresholds without stars, facts or notes, for the summary of a long fit."""
    labels, style = Labels(None), Style(stars=False, marks_fragile=False)
    corner = _corner([view])
    _, columns = _columns([view], view.terms, bool(corner), labels, style)
    footer = _filled_rows(columns, {"Threshold": lambda column: column.threshold})
    # The summary's head has the number of rows.
    rows_are = wording.rows_are(view)
    footer += [row for row in _count_rows(columns, rows_are) if row[0] != rows_are]
    header: Row = [corner, *(column.head for column in columns)]
    body = _estimate_rows(term_rows(view.terms, columns, labels, style))
    return Layout([header], [body, footer], aligned=True)


def _corner(views: Sequence[View]) -> str:
    """What the columns' labels are, if that is the same for all."""
    kinds = {view.axis.name for view in views if view.axis.has_thresholds}
    return kinds.pop().capitalize() if len(kinds) == 1 else ""


def _columns(
    views: Sequence[View], terms: Sequence[Term], named: bool, labels: Labels, style: Style
) -> tuple[list[Shown], list[Column]]:
    shown, columns = [], list[Column]()
    for view, indices in zip(views, choose_thresholds(views, terms, style), strict=True):
        numbers = range(len(columns), len(columns) + len(indices))
        n_hidden_gaps = int(np.delete(np.isnan(view.estimates).all(axis=1), indices).sum())
        # Whoever chose the thresholds need not be told that there are others.
        is_chosen = style.thresholds is not None or style.quantiles is not None
        n_thresholds = len(indices if is_chosen else view.axis)
        in_cells = view.exponentiated() if style.exponentiate else view
        in_notes = replace(view, gaps=in_cells.gaps).select(np.array(indices))
        shown.append(Shown(in_notes, n_thresholds, numbers, n_hidden_gaps))
        columns += [column_of(in_cells, index, named, labels, style) for index in indices]
    return shown, columns


def _estimate_rows(terms: list[TermRow]) -> list[Row]:
    rows: list[Row] = []
    for term in terms:
        rows.append([term.title, *(top for top, _ in term.entries)])
        rows.append(["", *(under for _, under in term.entries)])
    return rows


def _down_the_page(
    corner: str, rows_are: str, columns: list[Column], terms: list[TermRow], ends: dict[str, Any]
) -> Layout:
    titles, entries = [term.title for term in terms], [term.entries for term in terms]
    body: list[Row] = []
    for column, at_threshold in zip(columns, zip(*entries, strict=True), strict=True):
        count = column.n_quadruples or column.n_rows_kept
        body.append([column.head, *(top for top, _ in at_threshold), count])
        n_rows = column.n_informative_rows
        body.append(["", *(under for _, under in at_threshold), n_rows and Number(f"[{n_rows}]")])
    total: Row = [rows_are, *[""] * len(titles), columns[0].n_rows]
    counted = "Quadruples" if columns[0].n_quadruples else f"{rows_are} kept"
    return Layout([[corner, *titles, counted]], [body, [total]], aligned=True, **ends)


def _filled_rows(columns: list[Column], cell_of: dict[str, Callable[[Column], Cell]]) -> list[Row]:
    """A row for each title that some column has a cell for."""
    rows: list[Row] = [[title, *map(cell, columns)] for title, cell in cell_of.items()]
    return [row for row in rows if any(row[1:])]


def _count_rows(columns: list[Column], rows_are: str) -> list[Row]:
    counts: dict[str, Callable[[Column], Cell]] = {
        "Quadruples": lambda column: column.n_quadruples,
        rows_are: lambda column: column.n_rows,
        f"Informative {wording.in_short(rows_are)}": lambda column: column.n_informative_rows,
        f"{rows_are} kept": lambda column: column.n_rows_kept,
        "Clusters": lambda column: column.n_clusters,
    }
    return _filled_rows(columns, counts)


def _fact_rows(columns: list[Column], labels: Labels) -> list[Row]:
    def facts(*titles: str) -> list[Row]:
        return [[title, *(column.facts.get(title, "") for column in columns)] for title in titles]

    bases: list[Row] = []
    for family, by_column in wording.differing_bases([column.view for column in columns]):
        shown = [wording.show_base(base, labels) for base in by_column]
        bases.append([f"Base of {labels.plain_term(family)}", *shown])
    return [
        *_where_they_differ(facts("Outcome", "Event")),
        *_filled_rows(columns, {"Threshold": lambda column: column.threshold}),
        *fixed_effect_rows(columns, labels),
        *bases,
        *_where_they_differ(facts("Shows", "Estimator", "Variance")),
    ]


def _where_they_differ(rows: list[Row]) -> list[Row]:
    return [row for row in rows if len(set(row[1:]) - {""}) > 1]


def _user_rows(shown: list[Shown], n_columns: int, style: Style) -> list[Row]:
    rows: list[Row] = []
    for title, given in (style.rows or {}).items():
        values = [given] * n_columns if np.ndim(given) == 0 else list(given)
        if len(values) == len(shown):
            values = [
                value for value, portion in zip(values, shown, strict=True) for _ in portion.columns
            ]
        if len(values) != n_columns:
            raise DyadregError(
                f"The row {title!r} has {len(values)} values. Give one, one for each of the "
                f"{len(shown)} fits, or one for each of the {n_columns} columns."
            )
        cells = (_user_cell(value, style.digits) for value in values)
        rows.append([title if isinstance(title, str) else str(title), *cells])
    return rows


def _user_cell(value: Any, digits: int) -> Cell:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else Number(f"{value:.{digits}f}")
    return str(value)
