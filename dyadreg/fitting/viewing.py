"""Judge a result's numbers, and hand the verdicts to reports as a view."""

import numpy as np
from scipy.special import ndtri

from dyadreg.arrays import Floats, Mask
from dyadreg.estimators.catalogue import Estimator
from dyadreg.estimators.problem import Status
from dyadreg.fitting.result import Fit, FitResult
from dyadreg.vocabulary.terms import Term
from dyadreg.vocabulary.views import (
    FEW_NODES,
    FEW_PER_NODE,
    FEW_PERIODS,
    FEW_QUADRUPLES,
    FitView,
    Gap,
    Named,
    State,
    View,
)

# Two directions count as correlated if z passes this along the path, or one more at any point.
_RECIPROCITY_Z = 3
# The sizes of the tests for dependence within nodes: along the path, and at any one point.
_ALONG_PATH, _AT_ANY_POINT = 0.02, 0.005
_TOO_FEW = "too few of the dyads concerned lie on each side of the threshold"
_CAUSES = {
    Status.NO_INFORMATION: _TOO_FEW,
    Status.NO_VARIATION: _TOO_FEW,
    Status.NO_SWITCH: "no dyad crosses the threshold between periods",
    Status.COLLINEAR: "the variable cannot be told apart from others at that threshold",
    Status.SEPARATED: "the variable predicts some outcomes perfectly (separation)",
    Status.FAILED: "the search for a maximum failed",
    Status.NO_VARIANCE: "there are too few clusters for a variance",
    Status.SAME: "the two fits do not differ by chance at all",
    Status.NO_WINDOW: "the threshold is at zero or at an end of the outcome's range",
    Status.WEAK_SLOPE: "too few outcomes lie near the threshold",
}


def view_of(result: FitResult, alpha: float = 0.05) -> View:
    """The view, with pointwise intervals at level 1 − `alpha`."""
    path = result.path
    lower, upper = path.interval(alpha)
    # Whatever makes either fit of a difference fragile makes the difference so.
    diagnostics = [fit.diagnostics for fit in result.fits]
    thin = np.any([found.n_quadruples < FEW_QUADRUPLES for found in diagnostics], axis=0)
    concentrated = np.any([found.concentrated for found in diagnostics], axis=0)
    weak_scale = np.any([found.weak_scale for found in diagnostics], axis=0)
    return View(
        estimand=result.estimand,
        axis=path.axis,
        terms=path.terms,
        fits=tuple(_fit_view(fit, np.asarray(path.usable.any(axis=1))) for fit in result.fits),
        estimates=path.params,
        se=path.se,
        z=path.z,
        pvalues=path.pvalues,
        lower=lower,
        upper=upper,
        states=_states(result),
        few_quadruples=path.usable & np.asarray(thin)[:, None],
        few_dyads=path.usable & concentrated,
        weak_scale=path.usable & np.asarray(weak_scale)[:, None],
        outside=_outside(result),
        gaps=_gaps(result),
        node_dependent=node_dependent(result),
        notes=result.notes,
    )


def named(estimator: Estimator) -> Named:
    return Named(estimator.short, estimator.title, estimator.phrase)


def _fit_view(fit: Fit, has_estimates: Mask) -> FitView:
    model, estimator, diagnostics = fit.model, fit.estimator, fit.diagnostics
    estimates_pairs = model.pair_effects and estimator.has_effects
    n_nodes = min(model.n_senders, model.n_receivers)
    too_sparse = has_estimates & (diagnostics.rarer_per_node < FEW_PER_NODE)
    return FitView(
        model=model,
        axis=fit.axis,
        estimator=named(estimator),
        variance=Named(fit.variance.name, fit.variance.title),
        effects=model.effects,
        is_clustered=not fit.variance.model_based,
        share=diagnostics.share,
        n_quadruples=diagnostics.n_quadruples,
        removed=diagnostics.removed if estimator.has_effects else None,
        too_sparse=too_sparse if estimator.has_effects else None,
        n_informing=diagnostics.n_informing,
        n_marked=diagnostics.n_marked,
        too_few_periods=estimates_pairs and model.periods_per_pair < FEW_PERIODS,
        too_few_nodes=fit.variance.by_node and n_nodes < FEW_NODES,
        reciprocity=_clear_reciprocity(diagnostics.reciprocity),
    )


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
    # Where the search stopped short or the correction broke down, the cell's state says so.
    unexplained &= result.path.converged[:, None]
    if unexplained.any():
        found[Status.SAME, result.fit.estimator.reasons[Status.SAME]] = unexplained
    return tuple(
        Gap(reason, _CAUSES[code], found[code, reason], code == Status.SEPARATED)
        for code, reason in sorted(found)
    )


def _clear_reciprocity(z: Floats) -> Floats:
    """|z| at each threshold if the evidence is clear, and otherwise zeros."""
    known = np.abs(z[np.isfinite(z)])
    if len(known) and (np.median(known) > _RECIPROCITY_Z or known.max() > _RECIPROCITY_Z + 1):
        return np.nan_to_num(np.abs(z))
    return np.zeros(len(z))


def node_dependent(result: FitResult) -> tuple[Term, ...]:
    """The terms whose influences move together within nodes, with Bonferroni's adjustment."""
    path = result.path
    z = np.fmax.reduce([fit.diagnostics.node_dependence for fit in result.fits])
    along_path = -ndtri(_ALONG_PATH / len(path.terms))
    at_any_point = -ndtri(_AT_ANY_POINT / z.size)
    dependent = []
    for term, column, usable in zip(path.terms, z.T, path.usable.T, strict=True):
        known = column[usable & np.isfinite(column)]
        if len(known) and (np.median(known) > along_path or known.max() > at_any_point):
            dependent.append(term)
    return tuple(dependent)
