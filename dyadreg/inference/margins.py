"""Average effects on the event's probability: of each term, or of a column that terms share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.design.data.values import is_dummy
from dyadreg.design.derivatives import is_absorbed, term_derivatives
from dyadreg.design.formula.functions import levels_of, show_level
from dyadreg.design.interactions import multiplied_by_hand
from dyadreg.design.scenario import identified_shifts, refuse_product, term_shifts
from dyadreg.errors import DyadregError
from dyadreg.estimators.problem import Status
from dyadreg.fitting.refit import FitInputs, Refit
from dyadreg.fitting.result import FitResult
from dyadreg.inference.averages import Averages, Integrand, Quantity, derivative, probability
from dyadreg.vocabulary.estimands import AverageEffects
from dyadreg.vocabulary.notes import Note, NoteKind, mention, mentioned
from dyadreg.vocabulary.terms import Part, Term


@dataclass(frozen=True)
class _Effect:
    """One row of the results."""

    term: Term
    quantity: Quantity
    moves: list[int]  # The model's terms whose coefficients it needs, its main one first.


def average_effects(
    result: FitResult, inputs: FitInputs, where: Mask | None
) -> tuple[FitResult, Averages]:
    """The effects, averaged over the graph's rows in `where`, and what gives their influences."""
    effects, notes = _effects(inputs.design, where)
    if not effects:
        raise DyadregError(" ".join(map(str, notes)))
    averages = Averages(inputs, [effect.quantity for effect in effects], where)
    averaged = averages.estimate()
    values, main_terms = averaged.means, [effect.moves[0] for effect in effects]
    known = np.where(np.isnan(values), np.nan, 1)
    terms = tuple(effect.term for effect in effects)
    cov, df = averaged.cov * np.outer(known, known), result.path.df[:, main_terms]
    path = replace(result.path, terms=terms, params=values, cov=cov, df=df)
    diagnostics = replace(
        result.fit.diagnostics.select_terms(main_terms),
        status=_statuses(result, effects, np.isnan(values), where),
    )
    if where is not None:
        n_chosen = int(where.sum()) // inputs.design.network.copies
        fact = f"The averages are over {n_chosen:,} of {result.model.nobs:,} rows."
        notes.insert(0, Note(fact, kind=NoteKind.MEANING))
    fit = replace(result.fit, diagnostics=diagnostics)
    return FitResult(AverageEffects(), path, (fit,), result.sample, tuple(notes)), averages


def _statuses(result: FitResult, effects: list[_Effect], missing: Mask, where: Mask | None) -> Ints:
    """Why each missing effect is missing: for the reason of the first coefficient that it lacks."""
    of_coefficients = result.fit.diagnostics.status
    status = np.zeros(missing.shape, np.int8)
    otherwise = Status.FAILED if where is None else Status.ALL_PREDICTED
    for k, index in zip(*np.nonzero(missing), strict=True):
        reasons = [code for code in of_coefficients[k, effects[index].moves] if code != Status.OK]
        if reasons or result.path.converged[k]:
            status[k, index] = reasons[0] if reasons else otherwise
    return status


def _effects(design: Design, where: Mask | None) -> tuple[list[_Effect], list[Note]]:
    """The effects in the order of the model's terms, and notes on those that are by column."""
    expressions, names = design.expressions, design.terms.names
    for found in multiplied_by_hand(design.terms):
        if not _shares_a_column(design, found):
            refuse_product(design, *found)
    raw = design.covariates(design.frame)
    columns = [expressions.columns_of(term) for term in expressions.terms]
    effects, shared = [], dict[str, list[int]]()
    for n, members in enumerate(design.members.values()):
        indices = [names.index(name) for name in members if name in names]
        if not indices:
            continue
        values = np.array([raw[names[index]] for index in indices])
        is_alone = not any(columns[n] & other for other in columns[:n] + columns[n + 1 :])
        # Levels exclude each other, and each needs its coefficient to be measured from the base.
        is_one_factor = len(expressions.terms[n].factors) == len(columns[n]) == 1
        are_levels = is_one_factor and len(indices) == len(members) and _are_exclusive(values)
        is_identified = not design.terms.omitted_as_sums[:, indices].any()
        if is_alone and is_identified and (len(members) == 1 or are_levels):
            effects += _of_terms(design, indices, values)
            continue
        for column in (name for name in expressions.columns if name in columns[n]):
            shared.setdefault(column, []).extend(indices)

    by_column, notes = [], []
    for column, indices in shared.items():
        try:
            effects += _of_column(design, column, indices, where)
            by_column.append(column)
        except DyadregError as error:
            advice = "counterfactual() can make other changes to a column."
            notes.append(
                Note(f"No average effect for {mention(column)}: {error}", advice, NoteKind.GAP)
            )
    if by_column:
        fact = (
            f"The effect of a column runs through every term that holds it: {mentioned(by_column)}."
        )
        notes.insert(0, Note(fact, kind=NoteKind.MEANING))
    return sorted(effects, key=lambda effect: effect.moves[0]), notes


def _shares_a_column(design: Design, names: tuple[str, ...]) -> bool:
    """Whether the last of these terms moves with the columns of the others, as I(a * b) does."""
    expressions = design.expressions
    columns = {
        name: expressions.columns_of(term)
        for term, members in zip(expressions.terms, design.members.values(), strict=True)
        for name in members
    }
    return all(columns[name] <= columns[names[-1]] for name in names)


def _are_exclusive(values: Floats) -> bool:
    """Whether these are dummies of which each row has at most one."""
    return bool(np.isin(values, (0, 1)).all() and values.sum(axis=0).max() <= 1)


def _of_terms(design: Design, indices: list[int], values: Floats) -> list[_Effect]:
    """For one term that shares no column with another, or for the levels of such a factor."""
    terms, scale = design.terms.kept, design.terms.scale
    if not _are_exclusive(values):
        (index,) = indices
        change = np.zeros((len(scale), 1))
        change[index] = 1 / scale[index]
        return [_Effect(terms[index], partial(derivative, change), indices)]
    has_level = values.astype(bool)[:, design.network.source]
    return [
        _Effect(
            terms[index], partial(_to_level, indices, has_level, index, scale), [index, *indices]
        )
        for index in indices
    ]


def _to_level(
    levels: list[int], has_level: Mask, term: int, scale: Floats, refit: Refit
) -> Integrand:
    """From every dyad at the base to every dyad at this level."""
    shift = np.zeros((len(scale), has_level.shape[1]))
    shift[levels] = -1.0 * has_level / scale[levels, None]
    base = probability(shift, refit)
    shift[term] += 1 / scale[term]
    return probability(shift, refit) - base


def _of_column(design: Design, name: str, indices: list[int], where: Mask | None) -> list[_Effect]:
    """A dummy goes from 0 to 1, a factor from its base to each level, and a number is nudged."""
    if name in design.parsed.ids:
        raise DyadregError("it also defines the fixed effects.")
    column = design.frame[name]
    if is_absorbed(design, name):
        raise DyadregError("the fixed effects absorb its main effect, so only part of it is known.")
    factor = next((factor for factor in design.written_factors if factor.column == name), None)

    def shifts_to(value: object) -> Floats:
        return _or_explained(lambda: term_shifts(design, {name: value}, where))

    if is_dummy(column):
        at_zero, at_one = (shifts_to(value) for value in (0, 1))
        return [_Effect(Term.plain(name), partial(_between, at_zero, at_one), indices)]
    if factor is None:
        change = _or_explained(
            lambda: identified_shifts(design, term_derivatives(design, name), where)
        )
        return [_Effect(Term.plain(name), partial(derivative, change), indices)]

    levels = {show_level(level): level for level in levels_of(column)}
    bases = [level for level in factor.base if level in levels] or list(levels)[:1]
    from_base, effects = shifts_to(levels[bases[0]]), []
    for text in (text for text in levels if text not in bases):
        term = Term(f"{name}::{text}", (Part(f"{name}::{text}", name, name, text, name),))
        # The level's own term lends it its name, if the model has one.
        for main in design.terms.kept:
            if len(main.parts) == 1 and main.level_of(factor) == text:
                term = main
        quantity = partial(_between, from_base, shifts_to(levels[text]))
        effects.append(_Effect(term, quantity, indices))
    return effects


def _or_explained(shifts: Callable[[], Floats]) -> Floats:
    """Make a scenario's refusal the end of the sentence 'No average effect for x: ...'."""
    try:
        return shifts()
    except DyadregError as error:
        reason = str(error).split(". ")[0].rstrip(".")
        raise DyadregError(f"{reason.replace('The change', 'a change in it')}.") from None


def _between(before: Floats, after: Floats, refit: Refit) -> Integrand:
    return probability(after, refit) - probability(before, refit)
