"""Average effects of each term on the event's probability."""

from dataclasses import replace
from functools import partial

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.design.build import Design
from dyadreg.errors import DyadregError, listed
from dyadreg.estimators.problem import Status
from dyadreg.fitting.record import FitResult
from dyadreg.fitting.refit import FitInputs, Refit
from dyadreg.inference.averages import Averages, Integrand, Quantity, probability, slope


def average_effects(record: FitResult, source: FitInputs) -> tuple[FitResult, Averages, list[str]]:
    """A record of the effects, their source, and a note on the terms that have none."""
    quantities, tied = _quantities(source.design)
    notes = [
        f"No average effect for {listed(tied)}: such a term cannot change while the others stay "
        "as they are. Use counterfactual() to change a column, and every term that holds it."
    ] * bool(tied)
    if not quantities:
        raise DyadregError(notes[0])
    averages, terms = Averages(source, list(quantities.values())), list(quantities)
    effects, cov, spreads = averages.estimate()
    old = record.measures
    status = np.where(np.isnan(effects), old.status[:, terms], Status.OK)
    lost = np.isnan(effects) & record.path.converged[:, None] & (status == Status.OK)
    # A level has no effect where another level of its factor has no coefficient.
    status = np.where(
        lost,
        np.where(old.status.any(axis=1), old.status.max(axis=1), Status.FAILED)[:, None],
        status,
    )
    known = np.where(np.isnan(effects), np.nan, 1)
    names = tuple(record.path.terms[term] for term in terms)
    path = replace(record.path, terms=names, params=effects, cov=cov * np.outer(known, known))
    measures = replace(
        old,
        status=status.astype(np.int8),
        effective=old.effective[:, terms],
        concentrated=old.concentrated[:, terms],
        node_dependence=np.array([spread.node_dependence for spread in spreads]),
    )
    about = replace(record.about, average_effects=True, notes=(*record.about.notes, *notes))
    return FitResult(about, path, measures, record.sample), averages, notes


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
