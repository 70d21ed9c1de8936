"""Turn a result into a `View` for the reports, with the cautions that its numbers need."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.clustering import ByNode
from dyadreg.elasticities import caveats
from dyadreg.errors import from_to
from dyadreg.estimators.catalogue import Estimator
from dyadreg.estimators.problem import Status
from dyadreg.fitting.result import Fit, FitResult, Verdict
from dyadreg.vocabulary.axes import Axis
from dyadreg.vocabulary.estimands import AverageEffects, Difference
from dyadreg.vocabulary.notes import FIT_NAMES, Caution, NoteKind, as_literal
from dyadreg.vocabulary.views import FitView, Gap, Named, State, View

# --------------------------------------------------------------------------------------------------
# The rules that find which of a fit's numbers need care.
#
# A rule takes the result of one fit, and yields a `Caution` for each thing that it finds. Listing
# it in `_RULES` is all that summaries, tables, plots and differences need. docs/replication.md has
# the simulations behind the limits.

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
            text = wording if n_with_term else "The estimates of {term} rest on {counts} dyads."
            sentences.append(text.format(term=names[term], n_with_term=n_with_term, counts=counts))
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


# --------------------------------------------------------------------------------------------------
# The view, with its gaps and their reasons.

_TOO_FEW = "too few of the dyads concerned lie on each side of the threshold"
_CAUSES = {
    Status.NO_INFORMATION: _TOO_FEW,
    Status.NO_VARIATION: _TOO_FEW,
    Status.NO_SWITCH: "no dyad crosses the threshold between periods",
    Status.COLLINEAR: "the variable cannot be told apart from others at that threshold",
    Status.SEPARATED: "the variable predicts some outcomes perfectly (separation)",
    Status.ALL_PREDICTED: "all the dyads concerned are predicted perfectly",
    Status.FAILED: "the search for a maximum failed",
    Status.UNCONVERGED: "the search did not converge",
    Status.BROKEN: "the bias correction broke down",
    Status.NO_VARIANCE: "there are too few clusters for a variance",
    Status.SAME: "the two fits do not differ by chance at all",
    Status.NO_WINDOW: "the threshold is at zero or at an end of the outcome's range",
    Status.NEAR_END: "the threshold is too near an end of the outcome's range",
    Status.NOT_RECORDED: "the threshold is outside the range in which the outcome is measured",
    Status.WEAK_STEEPNESS: "the data do not determine the scale of the effect",
    Status.EMPTY_WINDOW: "no outcome lies in the window around the threshold",
    Status.WIDE_WINDOW: "the window around the threshold is too wide",
    Status.OUT_OF_RANGE: "the effect could lead outside the recorded range of the outcome",
    Status.ONE_SIDED: _TOO_FEW,
    Status.OTHER_DISPERSION: "the variable may also change the outcome's dispersion",
    Status.HEAPED: "the outcome is heaped near the threshold",
}


def view_of(result: FitResult, alpha: float = 0.05) -> View:
    """The view, with pointwise intervals at level 1 − `alpha`."""
    path = result.path
    lower, upper = path.interval(alpha)
    return View(
        estimand=result.estimand,
        axis=path.axis,
        terms=path.terms,
        fits=tuple(map(_fit_view, result.fits)),
        estimates=path.params,
        se=path.se,
        z=path.z,
        pvalues=path.pvalues,
        lower=lower,
        upper=upper,
        states=_states(result),
        outside=_outside(result),
        gaps=_gaps(result),
        cautions=cautions_of(result),
        notes=result.notes,
        statistic="t" if np.isfinite(path.df).any() else "z",
    )


def named(estimator: Estimator) -> Named:
    return Named(estimator.short, estimator.title, estimator.phrase)


def _fit_view(fit: Fit) -> FitView:
    model, estimator, diagnostics = fit.model, fit.estimator, fit.diagnostics
    n_informative = diagnostics.n_informative_rows
    return FitView(
        model=replace(model, nobs=fit.nobs),
        axis=fit.axis,
        estimator=named(estimator),
        variance=_variance(fit),
        fixed_effects=model.fixed_effects,
        is_clustered=not fit.clustering.model_based,
        estimates_fixed_effects=estimator.estimates_fixed_effects,
        share=diagnostics.share,
        n_quadruples=diagnostics.n_quadruples,
        n_informative_rows=n_informative if (n_informative >= 0).all() else None,
        n_rows=fit.n_rows,
        n_clusters=diagnostics.n_clusters.max(axis=1) if model.cluster else None,
        removed=diagnostics.removed if estimator.estimates_fixed_effects else None,
    )


def _variance(fit: Fit) -> Named:
    """A table's cell mentions the adjustment only where that departs from the default."""
    clustering, is_adjusted = fit.clustering, fit.model.cov_adjust
    short = clustering.noun
    if is_adjusted != (clustering.holds_nodes and not fit.estimator.estimates_fixed_effects):
        short += ", adjusted" if is_adjusted else ", unadjusted"
    return Named(short, clustering.title + " (adjusted)" * is_adjusted)


def _states(result: FitResult) -> np.ndarray:
    path = result.path
    explained = np.any([fit.diagnostics.status != Status.OK for fit in result.fits], axis=0)
    missing = explained | (np.isnan(path.params) & path.converged[:, None])
    conditions = [missing, path.broken[:, None], ~path.converged[:, None]]
    return np.select(conditions, [State.MISSING, State.BROKEN, State.UNCONVERGED], State.ESTIMATED)


def _outside(result: FitResult) -> np.ndarray:
    """By threshold, why some fit has no outcome on one side of it, if so."""
    below = np.array([fit.share_below for fit in result.fits])
    conditions = [(below == 0).any(axis=0), (below == 1).any(axis=0)]
    return np.select(conditions, ["no outcome is so low", "no outcome is higher"], "")


def _gaps(result: FitResult) -> tuple[Gap, ...]:
    """A missing number is explained by the first fit that lacks it, in its estimator's words."""
    unexplained = np.isnan(result.path.params)
    found: dict[tuple[Status, str], Mask] = {}
    for fit in result.fits:
        status = fit.diagnostics.status
        for code in map(Status, np.unique(status[unexplained & (status != Status.OK)])):
            key = code, fit.estimator.reasons[code]
            found[key] = found.get(key, False) | (unexplained & (status == code))
        unexplained = unexplained & (status == Status.OK)
    # In older files a search that stopped short has no status, and the cell's state says so.
    unexplained &= result.path.converged[:, None]
    if unexplained.any():
        found[Status.SAME, result.fit.estimator.reasons[Status.SAME]] = unexplained
    return tuple(
        Gap(reason, _CAUSES[code], found[code, reason], _advice(result, code))
        for code, reason in sorted(found)
    )


def _advice(result: FitResult, code: Status) -> str:
    if code == Status.NO_VARIANCE and result.model.cov_type == ByNode.name:
        return result.model.for_too_few_nodes
    if code == Status.SEPARATED:
        return (
            "The coefficient may be large, but has no finite estimate. Other estimates are valid."
        )
    # The conditional estimator is a remedy only for coefficients, since it estimates no fixed
    # effects.
    if code == Status.BROKEN and not result.estimand.is_derived:
        return "Use method='cmle'."
    return "Raise maxiter." if code == Status.UNCONVERGED else ""
