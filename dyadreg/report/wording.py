"""Put a view into words, for summaries, tables, plots and warnings alike."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, compress

import numpy as np

from dyadreg.errors import counted, listed, warn
from dyadreg.report.labels import Labels
from dyadreg.vocabulary.axes import Link, Pooled, Quantiles
from dyadreg.vocabulary.estimands import LOG_POINTS, Event
from dyadreg.vocabulary.notes import (
    Caution,
    Note,
    NoteKind,
    name_cells,
    name_terms,
    of_fits,
    warn_each,
)
from dyadreg.vocabulary.terms import Factor, Term
from dyadreg.vocabulary.views import FitView, State, View

# --------------------------------------------------------------------------------------------------
# The phrases that summaries, tables and plots share.

Name = Callable[[str], str]  # From a column's name to the text that the reader sees.


def either(view: View, fact: Callable[[FitView], str]) -> str:
    """A fact about a fit; for a difference, about both if they differ in it."""
    return " vs. ".join(dict.fromkeys(map(fact, view.fits)))


def estimator(view: View) -> str:
    return either(view, lambda fit: fit.estimator.title)


def outcome(view: View, name: Name = str) -> str:
    return either(view, lambda fit: name(fit.model.outcome))


def rows_are(*views: View) -> str:
    """What to call the rows. In a panel, a dyad has several."""
    in_panel = any(
        fit.model.groups or fit.model.has_products for view in views for fit in view.fits
    )
    return "Observations" if in_panel or not views else "Dyads"


def in_short(rows_are: str) -> str:
    """What `rows_are` gives, for the end of a label."""
    return {"Observations": "obs."}.get(rows_are, rows_are.lower())


def is_link(view: View) -> bool:
    return isinstance(view.axis, Link)


def relation(view: View) -> str:
    return ">" if view.model.above else "≤"


def direction(higher: bool) -> str:
    return "a higher outcome" if higher else "a lower outcome"


def event(view: View, name: Name = str) -> Event:
    """The event in full, for a sentence."""
    shown = outcome(view, name)
    if is_link(view):
        return Event(shown, f"P({shown} = 1)", "a link is more likely")
    return Event(shown, f"P({shown} {relation(view)} threshold)", direction(view.model.above))


def axis_title(view: View, name: Name = str) -> str:
    """What a plot's estimates are, with the event in symbols to keep it short."""
    chance = "P(link)" if is_link(view) else f"P(y {relation(view)} c)"
    return view.estimand.axis_title(Event(outcome(view, name), chance, event(view).direction))


def fixed_effects(view: View) -> list[str]:
    return ["^".join(keys) for keys in view.fits[0].fixed_effects]


def joined(items: Sequence[str]) -> str:
    """As in 'a, b and c'."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def percent(alpha: float) -> str:
    """The level of an interval."""
    return f"{100 * (1 - alpha):g}%"


# --------------------------------------------------------------------------------------------------
# Notes on a view's numbers: what they mean, which are missing, and which need care.

BROKEN = "the bias correction broke down"
_LONGEST_WARNING, _MOST_NAMED = 250, 5  # In characters, and in terms.


def meaning(view: View, name: Name = str, in_ratios: bool = False) -> Note:
    sentence = view.estimand.meaning_of_ratios if in_ratios else view.estimand.meaning
    return Note(sentence(event(view, name)), kind=NoteKind.MEANING)


def meaning_with_unit(view: View) -> Note:
    """Readers take a coefficient for the effect on the outcome, so a summary says it is not.

    The sign and the unit share one note, so that the summary of a long grid fits a screen.
    """
    note = meaning(view)
    if view.estimand.is_on_outcome:
        advice = "What moves is the conditional quantile that equals the threshold."
        if view.estimand.unit == LOG_POINTS:
            advice += " For a variable in logs, the effect is an elasticity."
        return replace(note, advice=advice)
    if view.estimand.is_derived:
        return note
    advice = ""
    if view.model.outcome_has_scale and view.axis.has_numeric_values:
        whose = "a 'cmle' fit's " if view.fits[0].estimates_fixed_effects else ""
        advice = f"For effect sizes, see {whose}elasticities()."
    return Note(f"{note.fact} Coefficients are log odds.", advice, note.kind)


def on_design(view: View, name: Name = str, with_groups: bool = True) -> list[Note]:
    """What a reader must know of a panel or a pooled fit. A table's row may name the groups."""
    return of_each_fit(view, lambda fit: _on_design(view, fit, name, with_groups))


def _on_design(view: View, fit: FitView, name: Name, with_groups: bool) -> list[Note]:
    notes = []
    if isinstance(fit.axis, Pooled):
        notes.append(Note(view.estimand.pooling(fit.axis), kind=NoteKind.MEANING))
    if fit.axis.within and with_groups:
        groups = joined([name(group) for group in fit.axis.within])
        fact = f"Thresholds are the quantiles within each {groups}."
        notes.append(Note(fact, kind=NoteKind.MEANING))
    if fit.model.pair_effects:
        over = fit.model.over_periods
        fact = f"With pair effects, shocks are assumed independent and equally dispersed {over}."
        notes.append(Note(fact, kind=NoteKind.ASSUMPTION))
    return notes


def of_each_fit(view: View, notes_on: Callable[[FitView], Sequence[Note]]) -> list[Note]:
    return of_fits([notes_on(fit) for fit in view.fits])


def on_thresholds(view: View) -> list[Note]:
    axis, notes = view.axis, on_infinite_threshold(view)
    by_quantile = isinstance(axis, Quantiles) and not axis.within and axis.has_numeric_values
    if view.is_difference and by_quantile and np.isnan(axis.values).all():
        notes.append(Note("Each fit's thresholds are its own quantiles.", kind=NoteKind.MEANING))
    return notes


def on_infinite_threshold(view: View, drawn: bool = False) -> list[Note]:
    if not view.axis.has_numeric_values or view.axis.values[0] != -np.inf:
        return []
    fact = "The lowest threshold, minus infinity, stands for the zeros under the log"
    ending = ", which this axis cannot show." if drawn else "."
    return [Note(fact + ending, kind=NoteKind.MEANING)]


def on_rows_left_out(fit: FitView) -> list[Note]:
    """Pairs that were never observed, and rows that a fixed-effects logit set aside."""
    groups, notes = fit.model.groups, []
    each = f", counting each {joined(groups)} apart" if groups else ""
    if fit.model.n_absent and not fit.model.has_products:  # No one expects every such pair.
        absent = counted(fit.model.n_absent, "pair")
        notes.append(Note(f"Unobserved, and not taken as zero: {absent}{each}."))
    if fit.removed is not None and (fit.removed > 0).any():
        senders, receivers, rows = fit.removed.max(axis=0)
        fact = (
            f"{counted(senders, 'sender')}, {counted(receivers, 'receiver')} and "
            f"{counted(rows, 'dyad')} are perfectly predicted and set aside{each}."
        )
        notes.append(Note(f"Up to {fact}" if len(fit.axis) > 1 else fact, "See diagnostics."))
    return notes


def on_missing(view: View) -> list[Note]:
    """All that a user should hear about the numbers that are not estimates."""
    return _on_gaps(view) + _on_failures(view)


def _on_gaps(view: View) -> list[Note]:
    """Why numbers are missing. A threshold outside the outcomes needs no further reason."""
    notes = []
    for cause in dict.fromkeys(filter(None, view.outside)):
        where = view.axis.at(view.outside == cause)
        notes.append(Note(f"No estimate{where}: {cause}.", kind=NoteKind.GAP))
    for gap in view.gaps:
        cells = gap.cells & (view.outside == "")[:, None]
        whole = np.asarray(cells.all(axis=1))
        phrases = [f"any term{view.axis.at(whole)}"] if whole.any() else []
        phrases += name_cells(view.axis, view.names, cells & ~whole[:, None])
        if phrases:
            fact = f"No estimate for {'; '.join(phrases)}: {gap.reason}."
            notes.append(Note(fact, gap.advice, NoteKind.GAP))
    return notes


def causes_of_gaps(view: View, terms: Sequence[int]) -> list[str]:
    """Why these terms have gaps, as clauses for a paper's reader."""
    outside = ["every outcome lies on one side of the threshold"] if any(view.outside) else []
    inside = view.outside == ""
    return outside + [gap.cause for gap in view.gaps if gap.cells[inside][:, terms].any()]


def _on_failures(view: View) -> list[Note]:
    """Numbers that are not estimates. Only files from before version 6 hold any."""
    notes = []
    if (short := view.anywhere(State.UNCONVERGED)).any():
        fact = f"The search did not converge{view.axis.at(short)}; those numbers are not estimates."
        notes.append(Note(fact, "Raise maxiter.", NoteKind.GAP))
    if (broken := view.anywhere(State.BROKEN)).any():
        fact = (
            f"{BROKEN.capitalize()}{view.axis.at(broken)}: it cancels or reverses the estimate, so "
            "it is not a result."
        )
        # The conditional estimator is a remedy only for coefficients, since it estimates no fixed
        # effects.
        advice = "" if view.estimand.is_derived else "Use method='cmle'."
        notes.append(Note(fact, advice, NoteKind.GAP))
    return notes


def _on_missing_briefly(view: View) -> list[Note]:
    """The same for a warning, which leaves the thresholds to the summary if they are many."""
    notes = on_missing(view)
    if sum(len(note.fact) for note in notes) <= _LONGEST_WARNING:
        return notes
    cells = view.states != State.ESTIMATED
    names = listed([*compress(view.names, cells.any(axis=0))], _MOST_NAMED)
    fact = f"No estimate in {cells.sum():,} of {cells.size:,} cells, for {names}."
    return [Note(fact, "summary() says where and why.", NoteKind.GAP)]


def warn_of(view: View, *origins: View) -> None:
    """Decide what a new result warns of. Every fit, and all that is derived from one, comes here.

    It warns of its gaps, of what it left out, and of the cautions that ask for it. Whatever the
    results that it was made from have warned of is not said again.
    """
    said = tuple(str(note) for origin in origins for note in chain(*_worth_a_warning(origin)))
    # A difference starts such a note with the name of its fit.
    left_out, cautions = (
        [note for note in notes if not str(note).endswith(said)] for notes in _worth_a_warning(view)
    )
    if left_out:
        warn(" ".join(map(str, left_out)))
    warn_each(cautions)


def _worth_a_warning(view: View) -> tuple[list[Note], list[Note]]:
    left_out = [note for note in view.notes if note.kind in (NoteKind.GAP, NoteKind.DATA)]
    cautions = (caution for caution in view.cautions if caution.warns and not view.is_difference)
    return _on_missing_briefly(view) + left_out, on_cautions(view, cautions)


def reasons(view: View) -> list[str]:
    """For each threshold, why it lacks some estimate: the `reason` column of diagnostics."""
    short, broken = view.anywhere(State.UNCONVERGED), view.anywhere(State.BROKEN)
    found = []
    for k, outside in enumerate(view.outside):
        gaps = (gap for gap in view.gaps if gap.cells[k].any())
        phrases = [f"{name_terms(view.names, gap.cells[k])}: {gap.reason}" for gap in gaps]
        if short[k]:
            phrases.append("did not converge")
        if broken[k]:
            phrases.append(BROKEN)
        found.append("; ".join(phrases) + (f" ({outside})" if outside else ""))
    return found


def on_cautions(view: View, cautions: Iterable[Caution]) -> list[Note]:
    """Each caution in full. Advice that several share is given once, after the last of them."""
    notes = [note for caution in cautions for note in caution.notes(view.axis, view.names)]
    last_with = {note.advice: note for note in notes}
    return [note if last_with[note.advice] is note else replace(note, advice="") for note in notes]


def briefly(
    view: View, terms: Sequence[int], name: Callable[[Term], str], marking: bool
) -> list[Note]:
    """The brief forms of the cautions on these terms: of those that mark cells, or of the rest."""
    shown = np.isin(np.arange(len(view.terms)), terms)
    names = [name(term) for term in view.terms]
    notes = []
    for caution in view.cautions:
        if caution.marks == marking:
            on_shown = replace(caution, cells=caution.cells & shown)
            notes += on_shown.notes(view.axis, names, briefly=True)
    return notes


# --------------------------------------------------------------------------------------------------
# What must be said when results stand side by side, in a table or in a plot.

Base = tuple[str, ...] | None  # None where a view does not have the factor.


def on_units(views: Sequence[View], in_ratios: bool = False) -> list[str]:
    """Say which results need not measure what the first of our own does."""
    lead = next((view.estimand for view in views if not view.is_foreign), None)
    if lead is None:
        return []
    comparable = "directions" if in_ratios else "signs and ratios"
    sentences = {
        f"Units differ in {{}}, so only {comparable} are comparable.": [
            view for view in views if view.estimand.unit not in (lead.unit, None)
        ],
        "{} estimates are in the units of their own model.": [
            view for view in views if view.estimand.unit is None
        ],
        "{} effects are on the mean.": [
            view for view in views if view.estimand.is_on_mean and lead.unit == LOG_POINTS
        ],
    }
    return [sentence.format(_names(chosen)) for sentence, chosen in sentences.items() if chosen]


def _names(views: Sequence[View]) -> str:
    names = (estimator(v) if v.is_foreign else f"the {v.estimand.plural}" for v in views)
    return joined(list(dict.fromkeys(names)))


def on_direction(view: View, other: View, name: str) -> list[str]:
    """What a plot must say of an overlaid fit in which a positive number means something else."""
    sentences = [f"{name}: {note.fact}" for note in other.notes if other.is_foreign]
    if other.rises_with_outcome != view.rises_with_outcome:
        means = direction(other.rises_with_outcome)
        sentences.append(f"Signs run opposite ways: in {name}, positive means {means}.")
    return sentences


def differing_bases(views: Sequence[View], labels: Labels) -> list[tuple[Term, list[str]]]:
    """Each family of terms that the views measure from different levels, with each one's base."""
    found: dict[Term, list[Base]] = {}
    for view in views:
        for factor in view.model.factors:
            members = [term for term in view.terms if term.level_of(factor)]
            if members and all(family.key != members[0].family.key for family in found):
                family = members[0].family
                found[family] = [_base_in(other, family, factor) for other in views]
    differing = []
    for family, bases in found.items():
        distinct = {frozenset(base) for base in bases if base is not None}
        if len(distinct) > 1:
            differing.append((family, [_show_base(base, labels) for base in bases]))
    return differing


def _show_base(base: Base, labels: Labels) -> str:
    return "" if base is None else ", ".join(map(labels.plain_name, base)) or "none"


def _base_in(view: View, family: Term, factor: Factor) -> Base:
    members = [term for term in view.terms if term.family.key == family.key]
    if not members:
        return None
    if not view.is_foreign:
        return next((f.base for f in view.model.factors if f.name == factor.name), None)
    # Another package does not name its base, which is whichever level has no term.
    levels = {part.level for term in members for part in term.parts}
    return tuple(level for level in factor.levels or factor.base if level not in levels)


def knows_its_fixed_effects(
    view: View, views: Sequence[View], fixed_effect: tuple[str, ...]
) -> bool:
    """Whether a view is certain to lack a set of fixed effects that it does not list.

    Another package's fit may hold it as hand-made dummies, or under a combined id such as
    `exporter_year`. Likewise, we cannot tell whether such an id stands for one of our own sets.
    """
    ours = [other for other in views if not other.is_foreign]
    ids = set().union(*(other.model.fixed_effect_columns for other in ours))
    if not view.is_foreign:
        return set(fixed_effect) <= ids
    plain_terms = all(any(other.find(term) is not None for other in ours) for term in view.terms)
    return plain_terms and all(set(keys) <= ids for keys in view.fits[0].fixed_effects)
