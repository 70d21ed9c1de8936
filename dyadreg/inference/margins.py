"""Average effects of each term on the event's probability."""

from dataclasses import replace
from functools import partial

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.errors import DyadregError, listed
from dyadreg.estimators.problem import Status
from dyadreg.fitting.refit import FitInputs, Refit
from dyadreg.fitting.result import FitResult
from dyadreg.inference.averages import Averages, Integrand, Quantity, probability, slope
from dyadreg.vocabulary.estimands import AverageEffects
from dyadreg.vocabulary.notes import Note, NoteKind


def average_effects(result: FitResult, inputs: FitInputs) -> tuple[FitResult, Averages]:
    """The effects as a result, and what it takes to give their influences."""
    quantities, tied = _quantities(inputs.design)
    note = Note(
        f"No average effect for {listed(tied)}: such a term cannot change while the others stay "
        "as they are.",
        "Use counterfactual() to change a column, and every term that holds it.",
        NoteKind.GAP,
    )
    if not quantities:
        raise DyadregError(str(note))
    averages, terms = Averages(inputs, list(quantities.values())), list(quantities)
    effects, cov, variances = averages.estimate()
    known = np.where(np.isnan(effects), np.nan, 1)
    path = replace(
        result.path,
        terms=tuple(result.path.terms[term] for term in terms),
        params=effects,
        cov=cov * np.outer(known, known),
    )
    diagnostics = replace(
        result.fit.diagnostics.select_terms(terms),
        status=_statuses(result, terms, np.isnan(effects)),
        node_dependence=np.array([found.node_dependence for found in variances]),
    )
    fit = replace(result.fit, diagnostics=diagnostics)
    notes = (note,) if tied else ()
    return FitResult(AverageEffects(), path, (fit,), result.sample, notes), averages


def _statuses(result: FitResult, terms: list[int], missing: Mask) -> Ints:
    """Why each missing effect is missing: for its own coefficient's reason, or another's."""
    of_coefficients = result.fit.diagnostics.status
    status = np.where(missing, of_coefficients[:, terms], Status.OK)
    # A level has no effect where another level of its factor has no coefficient.
    of_any = np.where(of_coefficients.any(axis=1), of_coefficients.max(axis=1), Status.FAILED)
    unexplained = missing & result.path.converged[:, None] & (status == Status.OK)
    return np.where(unexplained, of_any[:, None], status).astype(np.int8)


def _quantities(design: Design) -> tuple[dict[int, Quantity], list[str]]:
    """Each term's effect, by its place; and the terms that share a column with another."""
    expressions, names, scale = design.expressions, design.terms.names, design.terms.scale
    raw, uses = (
        design.covariates(design.frame),
        [expressions.columns_of(t) for t in expressions.terms],
    )
    quantities: dict[int, Quantity] = {}
    tied = []
    for n, (term, members) in enumerate(
        zip(expressions.terms, design.members.values(), strict=True)
    ):
        places = [names.index(name) for name in members if name in names]
        if not places:
            continue
        columns = np.array([raw[names[place]] for place in places])
        binary = bool(np.isin(columns, (0, 1)).all())
        alone = not any(uses[n] & other for other in uses[:n] + uses[n + 1 :])
        # Levels exclude each other, and each needs its coefficient to be measured from the base.
        levels = binary and len(term.factors) == len(uses[n]) == 1 and len(places) == len(members)
        if not (alone and (len(members) == 1 or (levels and columns.sum(axis=0).max() <= 1))):
            tied += [names[place] for place in places]
        elif binary:
            have = columns.astype(bool)[:, design.network.source]
            quantities |= {place: partial(_switch, places, have, place, scale) for place in places}
        else:
            quantities |= {place: partial(slope, place, float(scale[place])) for place in places}
    return quantities, tied


def _switch(places: list[int], have: Mask, term: int, scale: Floats, refit: Refit) -> Integrand:
    """From every dyad at the base to every dyad at this level."""
    shift = np.zeros((len(scale), have.shape[1]))
    shift[places] = -1.0 * have / scale[places, None]
    base = probability(shift, refit)
    shift[term] += 1 / scale[term]
    return probability(shift, refit) - base
