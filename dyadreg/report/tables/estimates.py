"""A table of estimates, from views to a `Layout`.

Each view is cut down to the thresholds that the table has room for, and is then called *shown*. A
*column* is a view of just one of those thresholds. Cells come from the columns, and notes from the
shown views. `coefficient_layout`, in the last section, puts them together.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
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
    if style.chosen_by:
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
        which = f"Fit {index + 1} of {len(views)} ({views[index].model.formula})"
        raise DyadregError(
            f"{which}: {error} To show each fit at its own, write thresholds='all' or leave "
            f"{style.chosen_by}= out."
        ) from None


def _asked_for(axis: Axis, style: Style) -> list[int]:
    asked = getattr(style, style.chosen_by)
    if not axis.has_thresholds:
        return [0]
    if style.chosen_by == "quantiles" and not isinstance(axis, Quantiles):
        raise DyadregError("This fit's thresholds are outcome values; choose with thresholds=.")
    if isinstance(asked, str) and asked == "all":
        return list(range(len(axis)))
    if len(labels := np.atleast_1d(np.asarray(asked, object))) == 0:
        raise DyadregError(f"{style.chosen_by} must name at least one threshold, or be 'all'.")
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
        if term.key in known:
            chosen.append(term)
        elif levels := levels_named(str(name), known.values()):
            chosen += levels
        else:
            hint = suggest(name, [candidate.name for candidate in known.values()])
            raise DyadregError(f"{name!r} is not a term here. {hint}")
    return chosen


# --------------------------------------------------------------------------------------------------
# The cells of a table of estimates.
#
# A row holds a term, a set of fixed effects, a fact or a count. No two rows have the same title.

_RATIOS: dict[str | None, str] = {LOG_ODDS: "odds ratio", LOG_POINTS: "factor"}
_WAYS = {2: "two-way", 3: "three-way"}
FixedEffect = tuple[str, ...]  # The columns that one set of fixed effects combines.


def _columns(shown: Sequence[View]) -> list[View]:
    return [view.select(np.array([index])) for view in shown for index in range(len(view.axis))]


def _by_column(values: Sequence[Any], shown: Sequence[View]) -> list[Any]:
    """One value for each view, repeated for each of its columns."""
    return [value for value, view in zip(values, shown, strict=True) for _ in view.axis.labels]


def _heads(columns: list[View], labels: Labels) -> Row:
    """The corner says what kind of label heads the columns, if that is the same for all."""
    kinds = {column.axis.name for column in columns if column.axis.has_thresholds}
    corner = kinds.pop().capitalize() if len(kinds) == 1 else ""
    return [corner, *(_head(column, corner, labels) for column in columns)]


def _head(column: View, corner: str, labels: Labels) -> str:
    axis = column.axis
    if column.is_foreign:
        return ""
    if not axis.has_thresholds:
        return "Pooled" if isinstance(axis, Pooled) else _outcome(column, labels)
    label = axis.labels[0]
    head = show_label(label) if axis.has_numeric_labels else labels.name(str(label))
    if not corner:
        head = f"{axis.name.capitalize()} {head}"
    return f"{head} (zeros)" if axis.has_numeric_labels and label == axis.zeros_at else head


def _outcome(view: View, labels: Labels) -> str:
    if view.is_difference:
        return wording.outcome(view, labels.plain_name)
    return labels.name(view.model.outcome)


def _variance(view: View, labels: Labels) -> str:
    if not view.is_foreign:
        return view.fits[0].variance.short
    # Several names would widen the column, so the notes give them.
    clusters = _clusters_of(view, labels)
    return clusters[0] if len(clusters) == 1 else _WAYS.get(len(clusters), "multiway")


def _event(view: View) -> str:
    # An effect on the outcome is the same for either event.
    if view.is_foreign or view.estimand.is_on_outcome:
        return ""
    return "link" if wording.is_link(view) else f"y {wording.relation(view)} c"


def _shows(view: View, in_ratios: bool) -> str:
    if view.is_foreign:
        return ""
    if in_ratios:
        return "ratio" if view.is_difference else _RATIOS[view.estimand.unit]
    return "difference" if view.is_difference else view.estimand.noun


def _clusters_of(foreign: View, labels: Labels) -> list[str]:
    """The columns that another package's variance clusters by, or else its one name."""
    names = foreign.fits[0].variance.short.split(", ")
    return [labels.fixed_effect(keys.split("^")) for keys in names]


def _threshold(column: View, labels: Labels) -> Cell:
    """The outcome's value at a quantile."""
    axis = column.axis
    if not (isinstance(axis, Quantiles) or axis.within):
        return ""
    if any(fit.axis.within != axis.within for fit in column.fits):
        return "each fit's own"
    if axis.within:
        return f"by {', '.join(map(labels.plain_name, axis.within))}"
    return layout.outcome_value(axis.values[0])


def _counts(column: View) -> dict[str, Cell]:
    """What a column's estimates rest on. A count that does not apply to it is blank."""
    fit = column.fits[0]
    counts: dict[str, Cell] = {"quadruples": "", "informative": "", "kept": "", "clusters": ""}
    n_rows = wording.either(
        column, lambda fit: f"{fit.model.nobs if fit.n_rows is None else fit.n_rows[0]:,}"
    )
    if column.is_difference:
        return counts | {"rows": n_rows}
    if fit.removed is not None:
        counts["kept"] = layout.count(fit.model.nobs - fit.removed[0, 2])
    elif fit.n_quadruples is not None:
        counts["quadruples"] = layout.count(fit.n_quadruples[0])
        if fit.n_informative_rows is not None:
            counts["informative"] = layout.count(fit.n_informative_rows[0])
    if fit.n_clusters is not None:
        counts["clusters"] = layout.count(fit.n_clusters[0])
    return counts | {"rows": Number(n_rows)}


def _estimate_rows(
    terms: Sequence[Term], columns: list[View], labels: Labels, style: Style
) -> list[Row]:
    """Terms with one label share a row if no fit has two of them, and are told apart otherwise."""
    by_title: dict[str, list[Term]] = {}
    for term in terms:
        by_title.setdefault(labels.term(term), []).append(term)
    rows = []
    for term in terms:
        alike = by_title[title := labels.term(term)]
        if any(len(column.find_all(alike)) > 1 for column in columns):
            rows += _two_rows(join(" ", [title, f"({term.name})"]), [term], columns, style)
        elif term is alike[0]:
            rows += _two_rows(title, alike, columns, style)
    return rows


def _two_rows(title: str, terms: list[Term], columns: list[View], style: Style) -> list[Row]:
    """A row of estimates, and one of errors or intervals. No column has two of the `terms`."""
    found = [(column, column.find_all(terms)) for column in columns]
    estimates = np.concatenate([column.estimates[0, indices] for column, indices in found])
    errors = np.concatenate([column.se[0, indices] for column, indices in found])
    notation = Notation.for_row(estimates, errors, style.digits)
    entries = [
        _entry(column, indices[0], notation, style) if indices else ("", "")
        for column, indices in found
    ]
    tops, unders = zip(*entries, strict=True)
    return [[title, *tops], ["", *unders]]


def _entry(column: View, term: int, notation: Notation, style: Style) -> tuple[Cell, Cell]:
    """An estimate, and what stands under it."""
    estimate, state = column.estimates[0, term], State(column.states[0, term])
    if np.isnan(estimate):
        return layout.GAP, ""
    mark = layout.warning_mark(state)
    if not mark:
        mark = layout.stars_for(column.pvalues[0, term], layout.star_levels(style.stars))
        if column.fragile[0, term]:
            mark += layout.FRAGILE
    top = notation.estimate(estimate, mark)
    if state == State.BROKEN:
        return top, ""
    if style.show == "se":
        return top, notation.error(column.se[0, term])
    return top, notation.interval(column.lower[0, term], column.upper[0, term])


def _fixed_effect_rows(columns: list[View], labels: Labels) -> list[Row]:
    """A row for each set of fixed effects, or for several that have one label and go together."""
    fits = [fit for column in columns for fit in column.fits]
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
                [join(" ", [name, "FE"]), *(_has(view, columns, fixed_effects) for view in columns)]
            )
    return rows


def _count(wanted: list[FixedEffect], fixed_effects: Sequence[FixedEffect]) -> int:
    return sum({*keys} in map(set, fixed_effects) for keys in wanted)


def _has(view: View, views: list[View], wanted: list[FixedEffect]) -> str:
    is_certain = all(wording.knows_its_fixed_effects(view, views, keys) for keys in wanted)
    lacks = "No" if is_certain else ""
    return wording.either(view, lambda fit: "Yes" if _count(wanted, fit.fixed_effects) else lacks)


def _fact_rows(columns: list[View], labels: Labels, in_ratios: bool) -> list[Row]:
    estimators = (wording.either(column, lambda fit: fit.estimator.short) for column in columns)
    bases: list[Row] = [
        [f"Base of {labels.plain_term(family)}", *levels]
        for family, levels in wording.differing_bases(columns, labels)
    ]
    return [
        *_if_differing(["Outcome", *(_outcome(column, labels) for column in columns)]),
        *_if_differing(["Event", *map(_event, columns)]),
        *_threshold_rows(columns, labels),
        *_fixed_effect_rows(columns, labels),
        *bases,
        *_if_differing(["Shows", *(_shows(column, in_ratios) for column in columns)]),
        *_if_differing(["Estimator", *estimators]),
        *_if_differing(["Variance", *(_variance(column, labels) for column in columns)]),
    ]


def _if_differing(row: Row) -> list[Row]:
    return [row] if len(set(row[1:]) - {""}) > 1 else []


def _threshold_rows(columns: list[View], labels: Labels) -> list[Row]:
    """One row, or none if no column has a value to show."""
    cells = [_threshold(column, labels) for column in columns]
    return [["Threshold", *cells]] if any(cells) else []


def _count_rows(columns: list[View], rows_are: str) -> list[Row]:
    """A row for each count that some column has."""
    titles = {
        "quadruples": "Quadruples",
        "rows": rows_are,
        "informative": f"Informative {wording.in_short(rows_are)}",
        "kept": f"{rows_are} kept",
        "clusters": "Clusters",
    }
    counts = [_counts(column) for column in columns]
    rows: list[Row] = [[title, *(one[key] for one in counts)] for key, title in titles.items()]
    return [row for row in rows if any(row[1:])]


def _user_rows(shown: list[View], n_columns: int, style: Style) -> list[Row]:
    rows: list[Row] = []
    for title, given in (style.rows or {}).items():
        values = [given] * n_columns if np.ndim(given) == 0 else list(given)
        if len(values) == len(shown):
            values = _by_column(values, shown)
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


def _notes(
    shown: list[View],
    on_hidden: list[str],
    columns: list[View],
    terms: list[Term],
    marks: set[str],
    down: bool,
    labels: Labels,
    style: Style,
) -> list[str]:
    """`marks` are those in the cells, and `down` says that thresholds run down the page.

    `on_hidden` has what is to be said of the thresholds that each view has lost, if anything.
    """
    in_ratios = style.exponentiate
    sentences = _on_signs(columns, labels, in_ratios) + wording.on_units(shown, in_ratios)
    if in_ratios and any(v.estimand.is_derived and isinstance(v.axis, Pooled) for v in shown):
        sentences.append("A pooled factor is a geometric mean.")
    sentences += _on_estimators(shown) + _on_errors(columns, labels, style)
    if down:  # Such a table has no rows for the fixed effects.
        fixed_effects = wording.either(
            shown[0], lambda f: wording.joined([*map(labels.fixed_effect, f.fixed_effects)])
        )
        sentences.append(f"The fixed effects are {fixed_effects}.")
        if _counts(columns[0])["informative"]:
            rows_are = wording.rows_are(*shown).lower()
            sentences.append(f"Under the quadruples are the {rows_are} that they hold.")
    of_fits = [
        [] if view.is_foreign else _on_one_fit(view, hidden, terms, labels, down)
        for view, hidden in zip(shown, on_hidden, strict=True)
    ]
    n_ours = sum(not column.is_foreign for column in columns)
    sentences += _each_once(_by_column(of_fits, shown), n_ours) + _on_dashes(shown, terms)
    meanings = {layout.FRAGILE: _on_fragile(shown, terms, labels), **_MARKS}
    sentences += [f"{mark} {meaning}" for mark, meaning in meanings.items() if mark in marks]
    legend = layout.legend(layout.star_levels(style.stars))
    if in_ratios and legend:
        sentences.append("Stars test a ratio of 1.")
    return sentences + legend


def _each_once(by_column: list[list[Note]], n_columns: int) -> list[str]:
    """The columns' notes, each once. One that holds for fewer than `n_columns` names its own."""
    sentences = []
    for note in dict.fromkeys(chain(*by_column)):
        covered = [n for n, notes in enumerate(by_column) if note in notes]
        needs_columns = len(covered) < n_columns and note.kind != NoteKind.PAIR_EFFECTS
        sentences.append(note.prefixed(_numbers(covered)).fact if needs_columns else note.fact)
    return sentences


def _on_signs(columns: list[View], labels: Labels, in_ratios: bool) -> list[str]:
    """What the numbers are, naming the columns wherever a sentence does not hold for all."""
    outcomes = {_outcome(column, labels) for column in columns if not column.is_foreign}
    name = labels.plain_name if len(outcomes) == 1 else lambda outcome: "outcome"
    meanings = [
        list(column.notes) if column.is_foreign else [wording.meaning(column, name, in_ratios)]
        for column in columns
    ]
    sentences = _each_once(meanings, len(columns))
    if in_ratios and all(column.is_foreign for column in columns):
        sentences.insert(0, "Coefficients are exponentiated.")

    lower = [n for n, column in enumerate(columns) if not column.rises_with_outcome]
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


def _on_errors(columns: list[View], labels: Labels, style: Style) -> list[str]:
    ours = [column for column in columns if not column.is_foreign]
    kinds, variance = {_variance(column, labels) for column in columns}, ""
    if len(kinds) == 1 and ours:  # No row shows it.
        titles = [view.fits[0].variance.title for view in ours]
        # Other estimators and packages have the same clusters, but no adjustment.
        is_shared = len(ours) == len(columns) and len(set(titles)) == 1
        variance = f", {titles[0] if is_shared else titles[0].partition(' (')[0]},"
    elif len(kinds) > 1 and all(column.fits[0].is_clustered for column in columns):
        variance = ", clustered as shown,"
    if style.show == "ci":
        what, where = f"Pointwise {wording.percent(style.alpha)} intervals", "brackets"
    else:
        what = "Delta-method standard errors" if style.exponentiate else "Standard errors"
        where = "parentheses"
    sentences = [f"{what}{variance} are in {where}."]
    for number, column in enumerate(columns):
        if column.is_foreign and len(clusters := _clusters_of(column, labels)) > 1:
            sentences.append(f"{_numbers([number])} clusters by {wording.joined(clusters)}.")
    return sentences


def _on_hidden(view: View, indices: list[int], style: Style) -> str:
    """Whoever chose the thresholds need not be told that there are others."""
    if style.chosen_by or len(indices) == len(view.axis):
        return ""
    fact = f"Shown are {len(indices)} of {len(view.axis)} thresholds"
    if n_gaps := np.delete(np.isnan(view.estimates).all(axis=1), indices).sum():
        others = "other has" if n_gaps == 1 else "others have"
        fact += f"; {n_gaps} {others} no estimate"
    return f"{fact}."


def _on_one_fit(
    view: View, on_hidden: str, terms: list[Term], labels: Labels, down: bool
) -> list[Note]:
    """Marks in the cells stand for the notes on failed searches and on deciding dyads."""
    found = [
        *wording.on_design(view, labels.plain_name, with_groups=down or view.is_difference),
        Note(on_hidden, kind=NoteKind.GAP),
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
    causes = [c for view in views for c in wording.causes_of_gaps(view, view.find_all(terms))]
    if not causes:
        return []
    because = ", or because ".join(dict.fromkeys(causes))
    return [f"A dash marks an estimate that is not available because {because}."]


def _on_omitted(fit: FitView, labels: Labels) -> list[Note]:
    return [Note(f"{phrase}.") for phrase in describe_omitted(fit.model.omitted, labels.plain_term)]


def _numbers(columns: list[int]) -> str:
    """As in '(1)–(3), (5)', from rising indices."""
    runs = np.split(np.add(columns, 1), np.flatnonzero(np.diff(columns) > 1) + 1)
    return ", ".join(f"({run[0]})–({run[-1]})" if len(run) > 1 else f"({run[0]})" for run in runs)


# --------------------------------------------------------------------------------------------------
# Tables of estimates, for one view or several side by side.

_MOST_COLUMNS = 8  # Past this, one fit's thresholds run down the page.


def coefficient_layout(views: Sequence[View], names: Sequence[str] | None, style: Style) -> Layout:
    """`names` head each view's columns."""
    labels = Labels(style.labels)
    terms = choose_terms(views, style.terms)
    shown, on_hidden = [], []
    for view, indices in zip(views, choose_thresholds(views, terms, style), strict=True):
        in_cells = view.exponentiated() if style.exponentiate else view
        shown.append(in_cells.select(np.array(indices)))
        on_hidden.append(_on_hidden(view, indices, style))
    columns = _columns(shown)
    body = _estimate_rows(terms, columns, labels, style)
    marks = set("".join(cell.mark for cell in chain(*body) if isinstance(cell, Number)))
    down = len(views) == 1 and len(columns) > _MOST_COLUMNS and not style.rows
    ends = style.ends(_notes(shown, on_hidden, columns, terms, marks, down, labels, style))
    rows_are = wording.rows_are(*(view for view in views if not view.is_foreign))
    header = [_heads(columns, labels)]
    if down:
        return _down_the_page(header[0], body, columns, rows_are, ends)

    if len(views) > 1:
        header = [row for row in header if any(row)]
        header.append(["", *(f"({number + 1})" for number in range(len(columns)))])
    spans = tuple((name, len(view.axis)) for name, view in zip(names or (), shown, strict=False))
    facts = _fact_rows(columns, labels, style.exponentiate) + _user_rows(shown, len(columns), style)
    sections = [body, facts, _count_rows(columns, rows_are)]
    return Layout(header, sections, spans, aligned=True, **ends)


def brief_layout(view: View) -> Layout:
    """A few thresholds without stars, facts or notes, for the summary of a long fit."""
    labels, style = Labels(None), Style(stars=False)
    (indices,) = choose_thresholds([view], view.terms, style)
    # A summary words its cautions in full, so they mark no cells.
    columns = _columns([replace(view, cautions=()).select(np.array(indices))])
    # The summary's head has the number of rows.
    rows_are = wording.rows_are(view)
    counts = [row for row in _count_rows(columns, rows_are) if row[0] != rows_are]
    body = _estimate_rows(view.terms, columns, labels, style)
    footer = _threshold_rows(columns, labels) + counts
    return Layout([_heads(columns, labels)], [body, footer], aligned=True)


def _down_the_page(
    heads: Row, across: list[Row], columns: list[View], rows_are: str, ends: dict[str, Any]
) -> Layout:
    """The rows of estimates that would run `across` the page, turned on their side."""
    titles, *tops = zip(heads, *across[::2], strict=True)
    blanks, *unders = zip(*across[1::2], strict=True)
    counts = [_counts(column) for column in columns]
    body: list[Row] = []
    for top, under, count in zip(tops, unders, counts, strict=True):
        body.append([*top, count["quadruples"] or count["kept"]])
        body.append(["", *under, count["informative"] and Number(f"[{count['informative']}]")])
    total: Row = [rows_are, *blanks, counts[0]["rows"]]
    counted = "Quadruples" if counts[0]["quadruples"] else f"{rows_are} kept"
    return Layout([[*titles, counted]], [body, [total]], aligned=True, **ends)
