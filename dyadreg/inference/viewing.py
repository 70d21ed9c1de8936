"""Judge a result's numbers, and hand the verdicts to reports as a view."""

from dataclasses import replace

import numpy as np

from dyadreg.arrays import Mask
from dyadreg.design.clustering import ByNode
from dyadreg.estimators.catalogue import Estimator
from dyadreg.estimators.problem import Status
from dyadreg.fitting.result import Fit, FitResult
from dyadreg.inference.cautions import cautions_of
from dyadreg.vocabulary.views import FitView, Gap, Named, State, View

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
        return "Such an effect may be large, but has no finite estimate. The other terms are valid."
    # The conditional estimator is a remedy only for coefficients, since it estimates no fixed
    # effects.
    if code == Status.BROKEN and not result.estimand.is_derived:
        return "Use method='cmle'."
    return "Raise maxiter." if code == Status.UNCONVERGED else ""
