"""The rules that find which of a fit's numbers need care.

A rule takes the result of one fit, and yields a `Caution` for each thing that it finds. Listing it
in `_RULES` is all that summaries, tables, plots and differences need. docs/replication.md has the
simulations behind the limits.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from dyadreg.arrays import Floats, Ints
from dyadreg.design.clustering import ByNode
from dyadreg.elasticities import caveats
from dyadreg.errors import from_to
from dyadreg.fitting.result import FitResult, Verdict
from dyadreg.vocabulary.axes import Axis
from dyadreg.vocabulary.estimands import AverageEffects, Difference
from dyadreg.vocabulary.notes import FIT_NAMES, Caution, NoteKind, as_literal

FEW_INFORMING = 100  # Dyads that inform one estimate.
FEW_PER_NODE = 5  # Dyads with its rarer outcome, for the median node.
FEW_PERIODS = 30  # For the median pair, where pair effects are estimated.
FEW_CLUSTERS = 30  # That hold nodes.

_INFORMING_SHARE = 0.05  # In a small sample, dyads are few only below this share of the rows.
_MOST_CHANGES = 4  # Estimates that one dyad decides, past which they are counted and not named.
_MOST_NAMED = 3  # Terms with few informing dyads, past which they are counted and not named.


def cautions_of(result: FitResult) -> tuple[Caution, ...]:
    """All that a reader should take care over. A difference has the cautions of both its fits."""
    cautions: list[Caution] = []
    for rule in _RULES:
        by_fit = [list(rule(replace(result, fits=(fit,)))) for fit in result.fits]
        cautions += by_fit[0] if len(by_fit) == 1 else _of_both_fits(by_fit)
    return tuple(cautions)


def _of_both_fits(by_fit: list[list[Caution]]) -> list[Caution]:
    """A caution that both fits have is given once, and one that only one has says which."""
    first, second = by_fit
    joined = []
    for caution in first:
        twin = next((other for other in second if other.says_the_same(caution)), None)
        if twin is None:
            joined.append(caution.said_of(FIT_NAMES[0]))
        else:
            joined.append(replace(caution, cells=caution.cells | twin.cells))
    for caution in second:
        if not any(other.says_the_same(caution) for other in first):
            joined.append(caution.said_of(FIT_NAMES[1]))
    return joined


@dataclass(frozen=True)
class _FewInformingDyads(Caution):
    """Its words depend on which terms are shown, since past a few they are only counted."""

    n_informing: Floats = field(kw_only=True)  # By cell, and NaN where there is no estimate.
    n_with_term: Ints = field(kw_only=True)  # By cell; `FitDiagnostics` explains it.

    def sentences(self, wording: str, axis: Axis, names: Sequence[str]) -> list[str]:
        terms = np.flatnonzero(self.cells.any(axis=0)).tolist()
        if len(terms) > _MOST_NAMED:
            counts = from_to(self.n_informing[:, terms])
            return [f"The estimates of {len(terms)} variables each rest on only {counts} dyads."]
        sentences = []
        for term in terms:
            counts, n_with_term = from_to(self.n_informing[:, term]), self.n_with_term[0, term]
            if n_with_term:
                sentences.append(
                    wording.format(term=names[term], n_with_term=n_with_term, counts=counts)
                )
            else:
                sentences.append(f"The estimates of {names[term]} rest on {counts} dyads.")
        return sentences


def _few_informing_dyads(result: FitResult) -> Iterator[Caution]:
    diagnostics, model = result.fit.diagnostics, result.model
    counts = np.where(result.path.usable, diagnostics.n_informing, np.nan)
    few = (counts > 0) & (counts < min(FEW_INFORMING, _INFORMING_SHARE * model.nobs))
    if few.any():
        has_it = "changes" if model.pair_effects else "is not zero"
        fact = (
            "{term} " + has_it + " in {n_with_term:,} dyads, of which {counts} inform an estimate."
        )
        yield _FewInformingDyads(few, fact, n_informing=counts, n_with_term=diagnostics.n_with_term)


@dataclass(frozen=True)
class _DecidedByOneDyad(Caution):
    """It names the dyad and both values for each cell, or for the first few."""

    changes: NDArray[np.str_] = field(kw_only=True)  # By cell.

    def sentences(self, wording: str, axis: Axis, names: Sequence[str]) -> list[str]:
        thresholds, terms = np.nonzero(self.cells)
        # Each term is named once before any is named twice.
        times_named = self.cells.cumsum(axis=0)[thresholds, terms]
        phrases = [
            f"{names[terms[n]]}{axis.at(np.arange(len(axis)) == thresholds[n])} "
            + self.changes[thresholds[n], terms[n]]
            for n in np.argsort(times_named, kind="stable")[:_MOST_CHANGES]
        ]
        if len(terms) > len(phrases):
            phrases.append(f"and {len(terms) - len(phrases)} more, which tables mark")
        return [wording.format(changes="; ".join(phrases))]


def _one_dyad_decides(result: FitResult) -> Iterator[Caution]:
    diagnostics, estimand = result.fit.diagnostics, result.estimand
    verdicts = np.where(result.path.usable, diagnostics.verdict, Verdict.STANDS)
    if (cells := verdicts == Verdict.DECIDED).any():
        changes = np.full(cells.shape, "", object)
        for cell in zip(*np.nonzero(cells), strict=True):
            before, after = diagnostics.with_dyad[cell], diagnostics.without_dyad[cell]
            dyad = diagnostics.deciding_dyad[cell] or "it"  # A saved file does not name it.
            becomes = "has no estimate" if np.isnan(after) else f"goes to {after:.3g}"
            changes[cell] = f"({before:.3g}) {becomes} without {dyad}"
        # The refits were of the fit's own numbers, and not of what is derived from them.
        numbers = estimand.of if isinstance(estimand, Difference) else estimand
        what = "a coefficient" if isinstance(numbers, AverageEffects) else "an estimate"
        brief = "moves by over its standard error, or ceases to exist, without one dyad"
        if isinstance(estimand, Difference | AverageEffects):
            brief = f"rests on {what} that {brief}"
        fact = f"Without one dyad, {what} moves by over its standard error: {{changes}}."
        advice = "Check those rows, and report both values."
        yield _DecidedByOneDyad(cells, fact, brief, advice, marks=True, changes=changes.astype(str))
    if (cells := verdicts == Verdict.UNCHECKED).any():
        fact = "One dyad may decide an estimate, which no refit has checked: {terms_at}."
        advice = "Refit without the dyads that have the largest influence(), and compare."
        yield Caution(cells, fact, advice=advice)


def _few_clusters(result: FitResult) -> Iterator[Caution]:
    counts = result.fit.diagnostics.n_clusters
    few = result.path.usable & (counts < FEW_CLUSTERS)
    if result.model.cluster and few.any():
        fact = (
            f"Only {from_to(counts[few])} clusters inform {{terms_at}}, so intervals can be too "
            "narrow."
        )
        advice = f"Clustering needs about {FEW_CLUSTERS}; compare with smaller clusters."
        brief = "There are few clusters for {terms}, so intervals can be too narrow."
        yield Caution(few, fact, brief, advice)


def _few_nodes(result: FitResult) -> Iterator[Caution]:
    model, cells = result.model, result.at_thresholds(True)
    n_nodes = min(model.n_senders, model.n_receivers)
    if model.cov_type != ByNode.name or n_nodes >= FEW_CLUSTERS:
        return
    if model.network_keys:
        key = as_literal("^".join(model.network_keys))
        fact = f"Errors by node take an id to be the same node in every {key}."
        yield Caution(cells, fact, advice=model.for_reused_ids)
    # Files from before version 6 were adjusted without the factor for few nodes.
    has_factor = model.cov_adjust and not result.path.n_wald_clusters
    if not (has_factor or result.fit.estimator.estimates_fixed_effects):
        fact = f"These errors do not allow for having only {n_nodes} nodes, and can be too narrow."
        yield Caution(cells, fact)


def too_sparse(result: FitResult, subject: str | None = None) -> Iterator[Caution]:
    """Where estimated fixed effects rest on too little. `subject` stands in for the estimator."""
    fit = result.fit
    sparse = result.path.usable.any(axis=1) & (fit.diagnostics.median_rarer_count < FEW_PER_NODE)
    if not (fit.estimator.estimates_fixed_effects and sparse.any()):
        return
    # The conditional estimator is a remedy only for coefficients, since it estimates no fixed
    # effects.
    has_remedy = subject is None and not result.estimand.is_derived
    subject = subject or fit.estimator.phrase
    yield Caution(
        result.at_thresholds(sparse),
        f"The network is too sparse to trust {subject}{{at}}: the median node has its rarer "
        f"outcome fewer than {FEW_PER_NODE} times.",
        f"The network is too sparse in places to trust {subject}.",
        "Prefer method='cmle'." if has_remedy else "",
        warns=isinstance(result.estimand, AverageEffects),
        names_estimator=True,
    )


def few_periods(result: FitResult) -> Iterator[Caution]:
    model = result.model
    estimates_pair_effects = model.pair_effects and result.fit.estimator.estimates_fixed_effects
    if estimates_pair_effects and model.periods_per_pair < FEW_PERIODS:
        fact = (
            f"With pair effects and few periods ({model.periods_per_pair:g} for the median pair), "
            "only the conditional estimator is consistent."
        )
        cells, warns = result.at_thresholds(True), isinstance(result.estimand, AverageEffects)
        yield Caution(
            cells, fact, fact, warns=warns, names_estimator=True, kind=NoteKind.PAIR_EFFECTS
        )


# Reports give the cautions in this order.
_RULES: tuple[Callable[[FitResult], Iterator[Caution]], ...] = (
    _few_informing_dyads,
    _one_dyad_decides,
    caveats.weak_scale,
    caveats.near_the_zeros,
    caveats.drifting_dispersion,
    _few_clusters,
    _few_nodes,
    too_sparse,
    few_periods,
)
