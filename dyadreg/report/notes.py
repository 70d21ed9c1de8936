"""Word what a view says about its numbers. Each kind of note is worded here and nowhere else."""

from collections.abc import Callable, Sequence

import numpy as np

from dyadreg.arrays import Ints, Mask
from dyadreg.errors import counted
from dyadreg.report import wording
from dyadreg.report.wording import Name
from dyadreg.vocabulary.axes import Pooled, Quantiles
from dyadreg.vocabulary.estimands import Coefficients
from dyadreg.vocabulary.notes import Note, NoteKind
from dyadreg.vocabulary.terms import Term, name_of
from dyadreg.vocabulary.views import (
    FEW_INFORMING,
    FEW_NODES,
    FEW_PER_NODE,
    FEW_QUADRUPLES,
    FitView,
    State,
    View,
)

TermName = Callable[[Term], str]

BROKEN = "the bias correction broke down"
_INFORMING_SHARE = 0.05  # Of the rows. Fewer dyads than this are "far fewer".
_MOST_NAMED = 3  # Terms in one kind of note, before they are counted instead.
_ORDINALS = "First", "Second"


def meaning(view: View, name: Name = str) -> Note:
    return Note(view.estimand.meaning(wording.event(view, name)), kind=NoteKind.MEANING)


def on_log_odds(view: View) -> list[Note]:
    """Readers take a coefficient for the effect on the outcome, so a summary says it is not."""
    if not isinstance(view.estimand, Coefficients):
        return []
    if not (view.model.outcome_has_scale and view.axis.has_numeric_values):
        return [Note("Coefficients are log odds.", kind=NoteKind.MEANING)]
    call = "elasticities()" if view.fits[0].removed is None else "a 'cmle' fit's elasticities()"
    return [
        Note(
            "Coefficients are log odds.",
            f"For effect sizes, see {call}.",
            NoteKind.MEANING,
        )
    ]


def on_sample(view: View) -> list[Note]:
    """What was said when the models were set up, and when this result was derived from them."""
    return [*of_each_fit(view, lambda fit: fit.model.notes), *view.notes]


def on_design(view: View, name: Name = str) -> list[Note]:
    """What a reader must know to interpret a panel or a pooled fit."""
    return of_each_fit(view, lambda fit: _on_design(view, fit, name))


def _on_design(view: View, fit: FitView, name: Name) -> list[Note]:
    notes = []
    if isinstance(fit.axis, Pooled):
        notes.append(Note(view.estimand.pooling(fit.axis.over), kind=NoteKind.MEANING))
    if fit.axis.within:
        groups = wording.joined([name(group) for group in fit.axis.within])
        fact = f"Thresholds are the quantiles within each {groups}."
        notes.append(Note(fact, kind=NoteKind.MEANING))
    if fit.model.pair_effects:
        fact = "With pair effects, shocks are assumed independent over time."
        notes.append(Note(fact, kind=NoteKind.PAIR_EFFECTS))
    return notes


def of_each_fit(view: View, notes_on: Callable[[FitView], Sequence[Note]]) -> list[Note]:
    """Each note once. In a difference, one that holds for one fit alone says for which."""
    found = [notes_on(fit) for fit in view.fits]
    notes = [
        note if all(note in others for others in found) else note.prefixed(f"{ordinal} fit")
        for ordinal, of_fit in zip(_ORDINALS, found, strict=False)
        for note in of_fit
    ]
    return list(dict.fromkeys(notes))


def on_thresholds(view: View) -> list[Note]:
    axis, notes = view.axis, on_infinite_threshold(view)
    by_quantile = isinstance(axis, Quantiles) and not axis.within and axis.has_numeric_values
    if len(view.fits) > 1 and by_quantile and np.isnan(axis.values).all():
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
    each = f", counting each {wording.joined(groups)} apart" if groups else ""
    if fit.model.n_absent:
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


def on_gaps(view: View, terms: Sequence[int] | None = None) -> list[Note]:
    """Why the numbers of these terms are missing."""
    notes = []
    for cause in dict.fromkeys(filter(None, view.outside)):
        where = view.axis.at(view.outside == cause)
        notes.append(Note(f"No estimate{where}: {cause}.", kind=NoteKind.GAP))
    shown = _shown_cells(view, terms)
    for gap in view.gaps:
        cells = gap.cells & shown
        whole = np.asarray(cells.all(axis=1))
        phrases = [f"any term{view.axis.at(whole)}"] if whole.any() else []
        phrases += _by_term(view, cells & ~whole[:, None])
        if phrases:
            fact = f"No estimate for {'; '.join(phrases)}: {gap.reason}."
            notes.append(Note(fact, kind=NoteKind.GAP))
    return notes


def causes_of_gaps(view: View, terms: Sequence[int]) -> list[str]:
    """Why these terms have gaps, as clauses for a paper's reader."""
    outside = ["every outcome lies on one side of the threshold"] if any(view.outside) else []
    shown = _shown_cells(view, terms)
    return outside + [gap.cause for gap in view.gaps if (gap.cells & shown).any()]


def _shown_cells(view: View, terms: Sequence[int] | None) -> Mask:
    """The cells of these terms, at the thresholds that have outcomes on both sides."""
    indices = np.arange(len(view.terms))
    chosen = np.isin(indices, indices if terms is None else terms)
    return np.outer(view.outside == "", chosen)


def on_separation(view: View, terms: Sequence[int] | None = None) -> list[Note]:
    """Advice on terms that have no estimate at any threshold, because they separate."""
    separated = np.zeros(len(view.terms), bool)
    for gap in view.gaps:
        if gap.is_separation:
            separated |= (gap.cells & _shown_cells(view, terms)).any(axis=0)
    always = separated & (view.states == State.MISSING).all(axis=0)
    if not always.any():
        return []
    names = ", ".join(view.terms[index].name for index in np.flatnonzero(always))
    fact = (
        f"{names} predicts some dyads perfectly at every threshold, so its effect may be large but "
        "has no finite estimate. The other terms are valid as they stand."
    )
    advice = (
        "If it is only a control, nothing needs to change. To estimate it, choose thresholds "
        "within the range of the outcomes of the rows that it marks."
    )
    return [Note(fact, advice, NoteKind.GAP)]


def on_failures(view: View) -> list[Note]:
    """Numbers that are shown, and are not estimates."""
    notes = []
    if (short := view.anywhere(State.UNCONVERGED)).any():
        fact = f"The search did not converge{view.axis.at(short)}; those numbers are not estimates."
        notes.append(Note(fact, "Raise maxiter.", NoteKind.GAP))
    return notes + on_breakdown(view)


def on_breakdown(view: View) -> list[Note]:
    if not (broken := view.anywhere(State.BROKEN)).any():
        return []
    fact = (
        f"{BROKEN.capitalize()}{view.axis.at(broken)}: it cancels or reverses the estimate, so it "
        "is not a result."
    )
    return [Note(fact, _advice_to_condition(view, "Use method='cmle'."), NoteKind.GAP)]


def _advice_to_condition(view: View, advice: str) -> str:
    """The conditional estimator is a remedy only where it can give the same kind of result."""
    return advice if isinstance(view.estimand, Coefficients) else ""


def on_missing(view: View, terms: Sequence[int] | None = None) -> list[Note]:
    """All that a user should hear about the numbers that are not estimates."""
    return on_gaps(view, terms) + on_separation(view, terms) + on_failures(view)


def reasons(view: View) -> list[str]:
    """For each threshold, why it lacks some estimate: the `reason` column of diagnostics."""
    short, broken = view.anywhere(State.UNCONVERGED), view.anywhere(State.BROKEN)
    found = []
    for k, outside in enumerate(view.outside):
        gaps = (gap for gap in view.gaps if gap.cells[k].any())
        phrases = [f"{_names(view, gap.cells[k])}: {gap.reason}" for gap in gaps]
        if short[k]:
            phrases.append("did not converge")
        if broken[k]:
            phrases.append(BROKEN)
        found.append("; ".join(phrases) + (f" ({outside})" if outside else ""))
    return found


def on_informing_dyads(
    view: View, terms: Sequence[int] | None = None, name: TermName = name_of
) -> list[Note]:
    """How many dyads inform an estimate, where that is far fewer than the rows."""
    if len(view.fits) > 1:
        return []
    fit = view.fits[0]
    if fit.n_informing is None or fit.n_marked is None:
        return []
    limit = min(FEW_INFORMING, _INFORMING_SHARE * fit.model.nobs)
    few = {}
    for index in range(len(view.terms)) if terms is None else terms:
        counts = fit.n_informing[view.states[:, index] == State.ESTIMATED, index]
        if len(counts) and 0 < counts.min() < limit:
            few[index] = counts
    if len(few) > _MOST_NAMED:
        span = _span(np.concatenate(list(few.values())))
        fact = f"The estimates of {len(few)} variables each rest on only {span} dyads."
        return [Note(fact, kind=NoteKind.CAUTION)]
    which = "changes" if fit.model.pair_effects else "is not zero"
    notes = []
    for index, counts in few.items():
        n_marked = fit.n_marked[0, index]
        term, span = name(view.terms[index]), _span(counts)
        fact = f"The estimates of {term} rest on {span} dyads."
        if n_marked:
            fact = f"{term} {which} in {n_marked:,} dyads, of which {span} inform an estimate."
        notes.append(Note(fact, kind=NoteKind.CAUTION))
    return notes


def _span(counts: Ints) -> str:
    fewest, most = counts.min(), counts.max()
    return f"{fewest:,} to {most:,}" if most > fewest else f"{most:,}"


def on_fragility(view: View) -> list[Note]:
    facts = []
    if (thin := np.asarray(view.few_quadruples.any(axis=1))).any():
        facts.append(
            f"Estimates and their errors are fragile{view.axis.at(thin)}: fewer than "
            f"{FEW_QUADRUPLES} informative quadruples."
        )
    if phrases := _by_term(view, view.few_dyads & ~view.few_quadruples):
        facts.append(
            "Estimates and their errors are fragile where a few dyads carry most of the variance: "
            f"{'; '.join(phrases)}."
        )
    advice = "influence() shows which dyads they rest on."
    notes = [Note(fact, advice if fact == facts[-1] else "", NoteKind.CAUTION) for fact in facts]
    return notes + on_weak_scale(view)


def on_weak_scale(view: View) -> list[Note]:
    if not (weak := np.asarray(view.weak_scale.any(axis=1))).any():
        return []
    fact = (
        f"Effects and their errors are fragile{view.axis.at(weak)}: few outcomes lie near the "
        "threshold, so their scale is poorly determined."
    )
    advice = "See slope and slope_se in diagnostics."
    if not view.axis.has_thresholds:
        fact = "The mean is fragile: at one or more of its thresholds, few outcomes lie nearby."
        advice = "Use fit() in place of fit_pooled() to see at which, and pool the others."
    return [Note(fact, advice, NoteKind.CAUTION)]


def on_few_nodes(view: View, briefly: bool = False) -> list[Note]:
    sizes = [min(f.model.n_senders, f.model.n_receivers) for f in view.fits if f.too_few_nodes]
    if not sizes:
        return []
    fact = (
        f"Clustering by node needs about {FEW_NODES} senders and as many receivers. With "
        f"{min(sizes)}, intervals can be too narrow."
    )
    if briefly:
        fact = f"With under {FEW_NODES} senders or receivers, errors by node can be too small."
    return [Note(fact, kind=NoteKind.CAUTION)]


def on_sparsity(view: View, what: str | None = None, briefly: bool = False) -> list[Note]:
    """Where estimated fixed effects rest on too little. `what` stands in for the estimator."""
    notes = []
    for fit in view.fits:
        if fit.too_sparse is None or not fit.too_sparse.any():
            continue
        subject = what or fit.estimator.phrase
        fact = (
            f"The network is too sparse to trust {subject}{view.axis.at(fit.too_sparse)}: the "
            f"median node has its rarer outcome fewer than {FEW_PER_NODE} times."
        )
        if briefly:
            fact = f"The network is too sparse in places to trust {subject}."
        advice = "" if what else _advice_to_condition(view, "Prefer method='cmle'.")
        notes.append(Note(fact, advice, NoteKind.CAUTION))
    return list(dict.fromkeys(notes))


def on_few_periods(view: View) -> list[Note]:
    lengths = [fit.model.periods_per_pair for fit in view.fits if fit.too_few_periods]
    if not lengths:
        return []
    fact = (
        f"With pair effects and few periods ({lengths[0]:g} for the median pair), only the "
        "conditional estimator is consistent."
    )
    return [Note(fact, kind=NoteKind.PAIR_EFFECTS)]


def on_dependence(view: View) -> list[Note]:
    """Dependence that the data shows and the chosen variance ignores."""
    between, remedy = [], "'pair'"
    z = max(0 if fit.reciprocity is None else fit.reciprocity.max() for fit in view.fits)
    if z:
        between.append(f"the two directions of a pair (z up to {z:.1f})")
    if view.node_dependent:
        remedy = "'node'; cov_type='pair' allows for the first only" if z else "'node'"
        chosen = np.array([term in view.node_dependent for term in view.terms])
        between.append(f"dyads that share a node ({_names(view, chosen)})")
    if not between:
        return []
    fact = f"These errors ignore a correlation between {' and between '.join(between)}."
    return [Note(fact, f"Use cov_type={remedy}.", NoteKind.CAUTION)]


def _names(view: View, chosen: Mask) -> str:
    if chosen.all():
        return "all terms"
    return ", ".join(view.terms[index].name for index in np.flatnonzero(chosen))


def _by_term(view: View, cells: Mask) -> list[str]:
    """Phrases such as 'fta, colony at 0.99', with terms that share thresholds named together."""
    groups: dict[str, list[str]] = {}
    for term, chosen in zip(view.terms, cells.T, strict=True):
        if chosen.any():
            groups.setdefault(view.axis.at(chosen), []).append(term.name)
    return [", ".join(names) + where for where, names in groups.items()]
