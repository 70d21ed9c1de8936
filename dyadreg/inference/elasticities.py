"""Effects on the outcome from the conditional estimator: each slope θ over the scale s.

With P(y > c) = Λ(π(c)) and s = −∂π/∂log c, a conditional quantile that equals c moves by η = θ/s
log points for one unit of a term. `estimators.conditional.windows` estimates θ and s together, and
a dyad's influence on η is (ψ_θ − η ψ_s)/s.
"""

import contextlib
import math
import numbers
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
from dyadreg.design.thresholds import MASS_POINT
from dyadreg.design.windows import Windows
from dyadreg.errors import DyadregError, check_choice, listed
from dyadreg.estimators.catalogue import WINDOWED
from dyadreg.estimators.problem import Estimate, Status
from dyadreg.fitting.memory import within_limits
from dyadreg.fitting.options import Options
from dyadreg.fitting.refit import FitInputs
from dyadreg.fitting.result import Fit, FitDiagnostics, FitResult
from dyadreg.fitting.run import collect, make_problem, run_estimator
from dyadreg.fitting.variances import Variance
from dyadreg.vocabulary.axes import spans
from dyadreg.vocabulary.estimands import Elasticities
from dyadreg.vocabulary.notes import Note, NoteKind

# A ratio is near normal only if its denominator is well away from zero. Under the first z of s
# there is no estimate, and under the second it is marked as fragile.
LEAST_Z, SOUND_Z = 1.0, 5.0
_MANY_ZEROS = 0.25  # The share past which a note says that the effect includes starting a flow.
_HEAP_RATIO = 10  # Of a value's count to its neighbours', which no smooth count comes near.
_DETAILS = "bandwidth", "window_low", "window_high", "slope", "slope_se", "n_loose", "n_strict"


@dataclass(frozen=True)
class ElasticityInputs:
    """What it takes to estimate the elasticities, and so to give their influences."""

    inputs: FitInputs
    in_logs: bool
    bandwidth: float | None
    starts: Floats  # The fit's coefficients for y > c, on the scale of the design's terms.

    @property
    def design(self) -> Design:
        return self.inputs.design

    @property
    def options(self) -> Options:
        return self.inputs.options

    def select(self, thresholds: Ints) -> "ElasticityInputs":
        return replace(self, inputs=self.inputs.select(thresholds), starts=self.starts[thresholds])

    def keys(self, variance: Variance) -> pd.Index:
        return self.inputs.keys(variance)

    def by_period(self, variance: Variance) -> None:
        """None, since only averages have a part that is clustered within periods."""

    def influences(self, variance: Variance) -> Generator[Floats, None, None]:
        design = self.design
        with contextlib.closing(self.estimates()) as running:
            for estimate in running:
                sums = variance.add_up(design.network, estimate.influence, WINDOWED.node_share)
                yield sums / design.terms.scale[:, None]

    def estimates(self) -> Generator[Estimate, None, None]:
        """The effects at each threshold in turn, or for a pooled fit their mean."""
        design, grid = self.design, self.inputs.grid
        options = within_limits(design, len(grid.axis), self.options, extra_terms=1)
        options = replace(options, pooled=False)
        problem = make_problem(design, design.events(grid), options)
        problem = replace(problem, windows=self.windows())
        with contextlib.closing(run_estimator(WINDOWED, problem, options)) as running:
            effects = map(self._ratio, running)
            yield from [_mean(effects)] if self.options.pooled else effects

    def windows(self) -> Windows:
        design = self.design
        outcome, thresholds = design.outcome, self.inputs.grid.values_by_group()
        spread = None if self.in_logs else float(outcome[np.isfinite(outcome)].std())
        if self.in_logs and design.outcome_scale.logged:
            outcome, thresholds = np.exp(outcome), np.exp(thresholds)
        by_row = outcome[design.network.source]
        return Windows(by_row, _distinct(outcome), thresholds, spread, self.bandwidth, self.starts)

    def _ratio(self, estimate: Estimate) -> Estimate:
        """From θ and s to η, with no estimate where s is not clearly positive."""
        network = self.design.network
        theta, slope = estimate.params[:-1], float(estimate.params[-1])
        of_terms, of_slope = estimate.influence[:-1], estimate.influence[-1:]
        variance = self.options.variance(network.kind)
        slope_se = float(np.linalg.norm(variance.add_up(network, of_slope, WINDOWED.node_share)))
        status = estimate.status[:-1].copy()
        if not (slope_se > 0 and slope > LEAST_Z * slope_se):
            status[status == Status.OK] = Status.WEAK_SLOPE

        effects = np.full(len(theta), np.nan)
        for term, influence in enumerate(of_terms):  # In place, since these can be very large.
            if status[term] == Status.OK:
                effects[term] = theta[term] / slope
                influence -= effects[term] * of_slope[0]
                influence /= slope
            else:
                influence[:] = 0
        details = estimate.details | {"slope": slope, "slope_se": slope_se or np.nan}
        return replace(estimate, params=effects, status=status, influence=of_terms, details=details)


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

    with contextlib.closing(source.estimates()) as running:
        share_above = 1 - result.fit.share_below
        path, diagnostics, found = collect(
            design, result.axis, share_above, inputs.options, running
        )
    if (diagnostics.status == Status.NO_WINDOW).all():
        raise DyadregError(f"{_NO_WINDOW} {_window_advice(bandwidth)}")

    diagnostics = _with_details(diagnostics, found, source)
    fit = Fit(replace(result.model, above=True), result.fit.axis, diagnostics)
    estimand = Elasticities(outcome.unit(scale) is not None)
    notes = _notes(fit, found, source, outcome.doubt(scale))
    return FitResult(estimand, path, (fit,), result.sample, notes), source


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
    if takes_log and design.outcome.min() < 0:
        raise DyadregError(
            "The outcome has negative values, so it has no effect in log points. Use "
            "scale='level'; if the outcome is a log already, that gives log points."
        )


_NO_WINDOW = (
    "An elasticity needs outcomes on both sides of a window around the threshold, so there is none "
    "at the zeros or at the ends of the outcome's range."
)


def _window_advice(bandwidth: float | None) -> str:
    advice = "At the zeros, report the coefficient; for an elasticity, fit higher quantiles."
    return advice if bandwidth is None else f"{advice} Or leave bandwidth= out."


def _distinct(outcome: Floats) -> Floats:
    """As `np.unique`, without sorting the zeros that are nearly all of a sparse network."""
    least = outcome.min()
    return np.append(least, np.unique(outcome[outcome > least]))


def _mean(estimates: Iterable[Estimate]) -> Estimate:
    """The plain mean of each term's effects, over the thresholds at which it has one.

    Pooling the likelihoods instead would average θ and s with different weights.
    """
    influence: Floats | float = 0.0
    each = []
    for estimate in estimates:
        if estimate.converged:
            influence = influence + estimate.influence
        each.append(replace(estimate, influence=np.empty(0)))
        shape = estimate.influence.shape
    effects = np.array([e.params if e.converged else e.params * np.nan for e in each])
    counts = np.isfinite(effects).sum(axis=0)
    # A term with no effect at all takes its reason from the last threshold that had a window.
    with_window = [e for e in each if Status.NO_WINDOW not in e.status] or each
    reasons = np.where(with_window[-1].status == Status.OK, Status.FAILED, with_window[-1].status)
    used = [e for e in each if e.converged and np.isfinite(e.params).any()] or with_window
    details = {name: sum(e.details.get(name, 0) for e in used) for name in ("n_loose", "n_strict")}
    return Estimate(
        params=np.where(counts > 0, np.nansum(effects, axis=0) / np.maximum(counts, 1), np.nan),
        status=np.where(counts > 0, Status.OK, reasons),
        influence=np.broadcast_to(influence, shape) / np.maximum(counts, 1)[:, None],
        n_quadruples=sum(e.n_quadruples for e in used),
        converged=bool(counts.any()),
        iterations=max(e.iterations for e in each),
        details=details | {"pooled": each},
    )


def _with_details(
    diagnostics: FitDiagnostics, found: list[Estimate], source: ElasticityInputs
) -> FitDiagnostics:
    details = {name: np.array([e.details.get(name, np.nan) for e in found]) for name in _DETAILS}
    for name in ("n_loose", "n_strict"):  # The graph holds an undirected pair twice.
        details[name] = (
            np.nan_to_num(details[name]).astype(np.int64) // source.design.network.copies
        )
    if source.in_logs and source.design.outcome_scale.logged:
        details |= {name: np.log(details[name]) for name in ("window_low", "window_high")}
    weak = np.array([any(map(_has_weak_slope, _thresholds_of(e))) for e in found])
    return replace(diagnostics, details=details, weak_scale=weak)


def _thresholds_of(estimate: Estimate) -> list[Estimate]:
    """The estimates that a pooled one is the mean of, or else just this one."""
    return estimate.details.get("pooled", [estimate])


def _has_weak_slope(estimate: Estimate) -> bool:
    details = estimate.details
    return bool(
        np.isfinite(estimate.params).any() and details["slope"] < SOUND_Z * details["slope_se"]
    )


def _notes(
    fit: Fit, found: list[Estimate], source: ElasticityInputs, doubt: str | None
) -> tuple[Note, ...]:
    design, grid = source.design, source.inputs.grid
    each = [estimate for whole in found for estimate in _thresholds_of(whole)]
    notes = [Note("", doubt, NoteKind.CAUTION)] if doubt else []
    notes += _on_heaps(design.outcome)
    if any(Status.NO_WINDOW in estimate.status for estimate in each):
        notes.append(Note("", f"{_NO_WINDOW} {_window_advice(source.bandwidth)}", NoteKind.GAP))
    if source.options.pooled:
        notes += _on_pooling(design, grid.labels, each)
    if source.in_logs and (zeros := np.mean(design.outcome == _zero(design))) > _MANY_ZEROS:
        fact = (
            f"With {min(zeros, 0.999):.{0 if zeros < 0.99 else 1}%} of outcomes at zero, an effect "
            "includes any start of new flows, and may then far exceed the effect on the mean."
        )
        notes.append(Note(fact, kind=NoteKind.MEANING))
    return tuple(notes)


def _on_heaps(outcome: Floats) -> list[Note]:
    """Values that many rows share and their neighbours do not, as when amounts are rounded."""
    values, counts = np.unique(outcome[outcome > outcome.min()], return_counts=True)
    neighbours = np.maximum(counts[:-2], counts[2:])
    is_heap = counts[1:-1] > np.maximum(_HEAP_RATIO * neighbours, MASS_POINT * counts.sum())
    if not is_heap.any():
        return []
    heaps = listed([f"{value:g}" for value in values[1:-1][is_heap]], 4)
    fact = f"Outcomes are heaped at {heaps}, which can bias these effects severely."
    return [Note(fact, "The coefficients are not affected in this way.", NoteKind.CAUTION)]


def _zero(design: Design) -> float:
    return -np.inf if design.outcome_scale.logged else 0.0


def _on_pooling(design: Design, labels: np.ndarray, each: list[Estimate]) -> list[Note]:
    """Name the thresholds that a term's mean leaves out."""
    missing = np.array([np.isnan(e.params) | (not e.converged) for e in each])
    terms_by_thresholds: dict[str, list[str]] = {}
    for name, lacks in zip(design.terms.names, missing.T, strict=True):
        if lacks.any() and not lacks.all():
            terms_by_thresholds.setdefault(spans(labels, lacks), []).append(name)
    notes = []
    for where, names in terms_by_thresholds.items():
        whose = "" if len(names) == len(design.terms.names) else f" for {listed(names)}"
        fact = f"The mean{whose} leaves out {where}, where there is no estimate."
        notes.append(Note(fact, kind=NoteKind.GAP))
    return notes
