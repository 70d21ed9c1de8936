"""Effects on the outcome from a conditional fit: what they need, and how far to trust them.

`estimators.conditional.effects` estimates them, and `elasticity_notes` says how to read them.
"""

import contextlib
import math
import numbers
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.design.clustering import ByPair
from dyadreg.design.dummies import find_dummies
from dyadreg.design.groups import group_quantiles
from dyadreg.design.recorded import Recorded
from dyadreg.design.slope_classes import slope_classes
from dyadreg.design.windows import Windows
from dyadreg.errors import DyadregError, check_choice
from dyadreg.estimators.catalogue import EFFECTS
from dyadreg.estimators.problem import Estimate, Problem, Status
from dyadreg.fitting.options import Options, within_limits
from dyadreg.fitting.refit import FitInputs
from dyadreg.fitting.result import Fit, FitDiagnostics, FitResult
from dyadreg.fitting.run import collect, make_problem, run_estimator
from dyadreg.inference import elasticity_notes
from dyadreg.inference.cautions import WIDE_LOOSE_PER_STRICT
from dyadreg.vocabulary.estimands import Elasticities
from dyadreg.vocabulary.notes import Note, NoteKind

# A ratio is near normal only if its denominator is well away from zero. Under the first z of s
# there is no estimate, and under the second it is marked as fragile.
LEAST_Z, SOUND_Z = 1.0, 5.0
_DETAILS = "bandwidth", "window_low", "window_high", "slope", "slope_se", "n_loose", "n_strict"


@dataclass(frozen=True)
class ElasticityInputs:
    """What it takes to estimate the elasticities, and so to give their influences."""

    inputs: FitInputs
    in_logs: bool
    bandwidth: float | None
    starts: Floats  # The fit's coefficients for y > c, on the scale of the design's terms.
    averaged: Mask | None = None  # For a pooled fit, the effects in its mean: thresholds by terms.

    @property
    def design(self) -> Design:
        return self.inputs.design

    @property
    def options(self) -> Options:
        return self.inputs.options

    def select(self, thresholds: Ints) -> "ElasticityInputs":
        return replace(self, inputs=self.inputs.select(thresholds), starts=self.starts[thresholds])

    def keys(self, by: str) -> pd.Index:
        return self.inputs.keys(by)

    def by_period(self, by: str) -> None:
        """None, since only averages have a part that is clustered within periods."""

    def influences(self, by: str) -> Generator[Floats, None, None]:
        design, clustering = self.design, self.options.clustering(self.design, by)
        with contextlib.closing(self.estimates(self.problem())) as running:
            for estimate in running:
                sums = clustering.add_up(design.network, estimate.influence)
                yield sums / design.terms.scale[:, None]

    def problem(self) -> Problem:
        design, network = self.design, self.design.network
        options = replace(self.options, pooled=False)
        problem = make_problem(design, design.events(self.inputs.grid), options)
        windows = self._windows()
        dummies = find_dummies(network.graph, design.terms, windows)
        ratios = np.delete(np.arange(len(design.terms.kept)), dummies.terms if dummies else [])
        n_groups = len(design.ids.group_values)
        classes = slope_classes(network.graph, network.periods, problem.x, ratios, n_groups)
        return replace(problem, windows=windows, dummies=dummies, slope_classes=classes)

    def estimates(self, problem: Problem) -> Generator[Estimate, None, None]:
        """The effects at each threshold in turn, or for a pooled fit their mean."""
        options = within_limits(self.design, len(problem.events), self.options, extra_terms=2)
        options = replace(options, pooled=False)
        with contextlib.closing(run_estimator(EFFECTS, problem, options)) as running:
            effects = map(self._judged, running)
            yield from [_mean(effects)] if self.options.pooled else map(_with_drift_z, effects)

    def _windows(self) -> Windows:
        design, grid = self.design, self.inputs.grid
        group, n_groups = design.ids.group, len(design.ids.group_values)
        outcome = design.outcome if n_groups > 1 else design.outcome_values
        row_outcome, thresholds = design.row_outcome, grid.cuts[:, None]
        spread = None if self.in_logs else float(outcome[np.isfinite(outcome)].std())
        if self.in_logs and design.outcome_scale.logged:
            outcome, row_outcome, thresholds = map(np.exp, (outcome, row_outcome, thresholds))
        if grid.axis.within:  # Interpolating in levels gives log(y) the same windows as y.
            thresholds = group_quantiles(outcome, group, n_groups, grid.labels)[1]
        return Windows(
            outcome=row_outcome,
            recorded=Recorded.of(outcome, group, n_groups),
            thresholds=np.broadcast_to(thresholds, (len(grid.axis), n_groups)),
            spread=spread,
            bandwidth=self.bandwidth,
            starts=self.starts,
        )

    def _judged(self, estimate: Estimate) -> Estimate:
        """Withhold the effects whose slope is not clearly positive, and note the weak ones."""
        details, status = dict(estimate.details), estimate.status.copy()
        network = self.design.network
        if "slopes" in details:
            slopes, clustering = details.pop("slopes"), self.options.clustering(self.design)
            by_cluster = clustering.add_up(network, details.pop("slope_influences"))
            errors = np.array([np.linalg.norm(influence) for influence in by_cluster])
            details["slope"], details["slope_se"] = slopes[0], errors[0] or np.nan
            z = np.divide(slopes, errors, out=np.zeros(len(slopes)), where=errors > 0)
            # A term with no slope of its own rests on the first.
            z = np.where(errors[1:] > 0, z[1:], z[0]) if len(z) > 1 else np.full(len(status), z[0])
            status[(status == Status.OK) & (z <= LEAST_Z)] = Status.WEAK_SLOPE
            details["is_weak"] = (z < SOUND_Z) | details.get("is_weak", False)
        if "drift" in details:
            # A score test has little power with a few large clusters, so nodes are never used.
            by_pair = ByPair().add_up(network, details["drift_influence"][None])
            details["drift_influence"] = by_pair[0]
        if details.get("n_loose", 0) > WIDE_LOOSE_PER_STRICT * details.get("n_strict", 0):
            status[status == Status.WEAK_SLOPE] = Status.WIDE_WINDOW
        is_known = status == Status.OK
        details["is_weak"] = is_known & details.get("is_weak", False)
        estimate.influence[~is_known] = 0
        effects = np.where(is_known, estimate.params, np.nan)
        return replace(estimate, params=effects, status=status, details=details)


def elasticities(
    result: FitResult, inputs: FitInputs, scale: str, bandwidth: float | None
) -> tuple[FitResult, ElasticityInputs]:
    """The effects as a result, and what it takes to give their influences."""
    design, outcome = inputs.design, inputs.design.outcome_scale
    _check_arguments(scale, bandwidth)
    in_logs = scale == "log" and (outcome.in_log_points or not outcome.logged)
    _check_outcome(result, design, outcome.takes_log(scale))
    sign = 1 if design.above else -1
    starts = np.where(result.path.usable, sign * result.path.params * design.terms.scale, 0)
    starts = np.broadcast_to(starts, (len(inputs.grid.axis), starts.shape[1]))
    source = ElasticityInputs(inputs, in_logs, bandwidth, starts)

    problem = source.problem()
    with contextlib.closing(source.estimates(problem)) as running:
        share_above = 1 - result.fit.share_below
        path, diagnostics, found = collect(
            design, result.axis, share_above, inputs.options, running
        )
    each = found[0].details["pooled"] if inputs.options.pooled else found
    on_windows = elasticity_notes.on_missing_windows(each, bandwidth)
    if not any("bandwidth" in estimate.details for estimate in each):
        raise DyadregError(" ".join(map(str, on_windows)))

    diagnostics = _with_details(diagnostics, found, source)
    diagnostics = replace(diagnostics, pull=diagnostics.pull * _to_log_odds(found, problem))
    fit = Fit(replace(result.model, above=True), result.fit.axis, diagnostics)
    estimand = Elasticities(outcome.unit(scale) is not None)
    doubt = outcome.doubt(scale, design.outcome_values)
    notes = [Note("", doubt, NoteKind.CAUTION)] if doubt else []
    notes += on_windows
    if inputs.options.pooled:
        averaged = np.array([_is_usable(estimate) for estimate in each])
        source = replace(source, averaged=averaged)
        notes += elasticity_notes.on_pooling(design, inputs.grid, averaged)
    notes += elasticity_notes.on_sample(design, inputs.grid, problem, each)
    notes += elasticity_notes.on_terms(design, problem)
    return FitResult(estimand, path, (fit,), result.sample, tuple(notes)), source


def _check_arguments(scale: str, bandwidth: float | None) -> None:
    check_choice("scale", scale, ("log", "level"))
    is_number = isinstance(bandwidth, numbers.Real) and not isinstance(bandwidth, bool)
    if bandwidth is not None and not (is_number and 0 < bandwidth < math.inf):
        raise DyadregError(
            "bandwidth must be a positive number, or None to let the data choose; got "
            f"{bandwidth!r}."
        )


def _check_outcome(result: FitResult, design: Design, takes_log: bool) -> None:
    if design.categories:
        raise DyadregError(
            "The outcome is ordered labels with no values, so it has no scale to measure an effect "
            "on. Report the coefficients or their ratio(). If the labels stand for scores, fit "
            "those numbers and use elasticities(scale='level')."
        )
    if not result.model.outcome_has_scale:
        raise DyadregError(
            "The outcome is binary, so it has no scale to measure an effect on. Report the "
            "coefficients; on a dense network, method='bc' and get_margeff() give effects on its "
            "probability."
        )
    if takes_log and design.row_outcome.min() < 0:
        raise DyadregError(
            "The outcome has negative values, so it has no effect in log points. Use "
            "scale='level'; if the outcome is a log already, that gives log points."
        )


def _is_usable(estimate: Estimate) -> Mask:
    return np.isfinite(estimate.params) & estimate.converged


def _with_drift_z(estimate: Estimate) -> Estimate:
    details = dict(estimate.details)
    if "drift" in details:
        error = np.linalg.norm(details.pop("drift_influence"))
        details["drift_z"] = details["drift"] / (error or np.nan)
    return replace(estimate, details=details)


def _mean(estimates: Iterable[Estimate]) -> Estimate:
    """The plain mean of each term's effects, over the thresholds at which it has one.

    Pooling the likelihoods instead would average θ and s with different weights.
    """
    influence: Floats | float = 0.0
    drift_influence: Floats | float = 0.0
    each = []
    for estimate in estimates:
        if estimate.converged:
            influence = influence + estimate.influence
        drift_influence = drift_influence + estimate.details.pop("drift_influence", 0)
        each.append(replace(estimate, influence=np.empty(0)))
        shape = estimate.influence.shape
    usable = np.array([_is_usable(estimate) for estimate in each])
    totals = np.where(usable, [estimate.params for estimate in each], 0).sum(axis=0)
    counts = usable.sum(axis=0)
    # A term with no effect at all takes its reason from the last threshold that had a window.
    with_window = [estimate for estimate in each if "bandwidth" in estimate.details] or each
    reasons = np.where(with_window[-1].status == Status.OK, Status.FAILED, with_window[-1].status)
    used = [estimate for estimate in each if _is_usable(estimate).any()] or with_window

    details: dict[str, Any] = {"pooled": each}
    for name in ("n_loose", "n_strict"):
        details[name] = sum(estimate.details.get(name, 0) for estimate in used)
    details["is_weak"] = np.any([estimate.details["is_weak"] for estimate in used], axis=0)
    if drifts := [estimate.details["drift"] for estimate in each if "drift" in estimate.details]:
        details |= {"drift": np.mean(drifts), "drift_influence": drift_influence / len(drifts)}
    mean = Estimate(
        params=np.where(counts > 0, totals / np.maximum(counts, 1), np.nan),
        status=np.where(counts > 0, Status.OK, reasons),
        influence=np.broadcast_to(influence, shape) / np.maximum(counts, 1)[:, None],
        n_quadruples=sum(estimate.n_quadruples for estimate in used),
        converged=bool(counts.any()),
        iterations=max(estimate.iterations for estimate in each),
        details=details,
    )
    return _with_drift_z(mean)


def _to_log_odds(found: list[Estimate], problem: Problem) -> Floats:
    """The slope behind each effect. NaN for a dummy's move, which separation does not harm."""
    slopes = np.full((len(found), problem.x.shape[1]), np.nan)
    for of_terms, estimate in zip(slopes, found, strict=True):
        each = estimate.details.get("pooled", [estimate])
        if known := [one.details["slope"] for one in each if "slope" in one.details]:
            of_terms[:] = np.mean(known)
    if problem.dummies is not None:
        slopes[:, problem.dummies.terms] = np.nan
    return slopes


def _with_details(
    diagnostics: FitDiagnostics, found: list[Estimate], source: ElasticityInputs
) -> FitDiagnostics:
    def gathered(name: str) -> np.ndarray:
        return np.array([estimate.details.get(name, np.nan) for estimate in found])

    details = {name: gathered(name) for name in _DETAILS}
    copies = source.design.network.copies  # The graph holds an undirected pair twice.
    for name in ("n_loose", "n_strict"):
        details[name] = np.nan_to_num(details[name]).astype(np.int64) // copies
    if source.in_logs and source.design.outcome_scale.logged:
        details |= {name: np.log(details[name]) for name in ("window_low", "window_high")}
    return replace(
        diagnostics,
        details=details,
        weak_scale=gathered("is_weak"),
        drift_z=gathered("drift_z"),
    )
