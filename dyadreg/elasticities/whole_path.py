"""From a conditional fit to its elasticities: at each threshold, and then as one result."""

import contextlib
import math
import numbers
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints, Mask, chunks, count_codes, take
from dyadreg.design.build import Design
from dyadreg.design.clustering import By, ByPair
from dyadreg.design.groups import grid_for, group_quantiles
from dyadreg.design.network.informative import count_informative_rows
from dyadreg.elasticities import caveats
from dyadreg.elasticities.dummies import find_variables
from dyadreg.elasticities.handoffs import Drift, ElasticityProblem, ThresholdEffects
from dyadreg.elasticities.shifts import find_moves
from dyadreg.elasticities.steepness import (
    FIRST_GUESS,
    CountedWindow,
    choose_window,
    divide,
    find_subgroups,
    fit_window,
    measure_drift,
    steepness_classes,
    strict_roles,
    with_own_steepness,
    z_of,
)
from dyadreg.elasticities.windows import Limits, Recorded, Windows
from dyadreg.errors import DyadregError, listed
from dyadreg.estimators.conditional.cluster_scores import with_clusters
from dyadreg.estimators.conditional.fit import has_large_passes
from dyadreg.estimators.conditional.layers import Reading
from dyadreg.estimators.conditional.passes import MakePasses, Passes
from dyadreg.estimators.problem import Estimate, Overlap, Status, no_estimate
from dyadreg.fitting.covariance import clustered, influences_by_cluster
from dyadreg.fitting.options import within_limits
from dyadreg.fitting.refit import Derived, FitInputs
from dyadreg.fitting.result import Fit, FitResult
from dyadreg.fitting.run import collect, make_problem, run_in_turn
from dyadreg.runtime import parallel
from dyadreg.runtime.shared import Shared
from dyadreg.vocabulary.axes import Axis, Pooled, show_label
from dyadreg.vocabulary.estimands import Elasticities
from dyadreg.vocabulary.notes import Note

# --------------------------------------------------------------------------------------------------
# The effects at each threshold, before anything is clustered.


def effects_in_turn(
    shared: Shared[ElasticityProblem], events: range, n_jobs: int, tick: Callable[[], object]
) -> Iterator[ThresholdEffects]:
    """Yield the effects at each threshold. The steps are:

    1. Choose a window around the threshold, by counting quadruples.
    2. Estimate θ and s together from that window, and divide (`steepness`). Where terms differ by
       group or by subgroup, give each its own s.
    3. Under pair effects, measure how s drifts over the periods.
    4. Replace each dummy's ratio by its finite move, one variable at a time (`shifts`).
    """
    problem, guess = shared.value, FIRST_GUESS

    def make_passes(readings: Sequence[Reading], groups: Mask | None) -> Passes:
        return Passes(shared, readings, n_jobs, tick, groups)

    for k in events:
        if not (candidates := problem.windows.candidates(k)):
            yield ThresholdEffects(_no_effects(problem, problem.windows.why_none(k)))
            continue
        guess, chosen = choose_window(candidates, make_passes, guess)
        yield _effects(problem, k, chosen, make_passes)
        del chosen  # Its arrays would stay alive through the next fit.


def _no_effects(problem: ElasticityProblem, reason: Status) -> Estimate:
    return no_estimate(np.full(problem.x.shape[1], reason), problem.n_influences, 0)


def _effects(
    problem: ElasticityProblem, k: int, chosen: CountedWindow, make_passes: MakePasses
) -> ThresholdEffects:
    window = chosen.window

    def found(effects: ThresholdEffects) -> ThresholdEffects:
        return replace(
            effects,
            estimate=replace(effects.estimate, n_quadruples=chosen.n_strict),
            window=window,
            groups_used=window.is_used if effects.groups_used is None else effects.groups_used,
            n_loose=chosen.n_loose,
            n_strict=chosen.n_strict,
        )

    if chosen.n_strict == 0:
        reason = Status.WEAK_STEEPNESS if chosen.n_loose else Status.NO_INFORMATION
        return found(ThresholdEffects(_no_effects(problem, reason)))
    fit = fit_window(problem, k, chosen)
    if chosen.n_loose == chosen.n_strict or not fit.params[-1] > 0:
        # If s has no finite estimate, that is why the terms have none, even those that separate.
        is_blamed = np.isin(fit.status, (Status.OK, Status.SEPARATED))
        status = np.where(is_blamed, Status.WEAK_STEEPNESS, fit.status)
        return found(ThresholdEffects(no_estimate(status[:-1], problem.n_influences, 0)))

    if problem.steepness_classes is None and problem.subgroup is None:
        clustered = with_clusters(problem, fit, chosen.passes.readings, chosen.passes.n_jobs)
        estimate, steepness = divide(clustered, chosen.unit)
        effects = ThresholdEffects(estimate, steepness=steepness)
    else:
        effects = with_own_steepness(problem, k, chosen, fit, make_passes)
    effects = replace(found(effects), drift=measure_drift(problem, k, chosen, fit, make_passes))
    if not fit.converged:
        return effects

    estimate = effects.estimate
    centres = np.where(window.is_used, problem.windows.untreated(k), np.nan)
    common_steepness, n_left_out = fit.params[-1] / chosen.unit, 0
    for index, terms in enumerate(variable.terms for variable in problem.variables):
        moves = find_moves(problem, index, centres, window, fit, common_steepness, make_passes)
        estimate.params[terms], estimate.status[terms] = moves.effects, moves.status
        for rows in chunks(problem.n_influences):
            estimate.influence[terms, rows] = moves.to_effects @ moves.scores[:, rows]
        assert estimate.overlap is not None
        estimate.overlap.variance[np.ix_(terms, terms)] = moves.overlap.variance
        estimate.overlap.likelihood[terms] = index + 1
        if estimate.overlap.touched is not None:
            estimate.overlap.touched[terms] = moves.overlap.touched
        n_left_out = max(n_left_out, moves.n_left_out)
        del moves  # Its arrays are as long as the rows.
    return replace(effects, n_left_out=n_left_out)


# --------------------------------------------------------------------------------------------------
# From a conditional fit to its elasticities as a result, with their covariance and their notes.

# A ratio is near normal only if its denominator is well away from zero. Under the first z of s
# there is no estimate, and under the second it is called fragile.
LEAST_Z, SOUND_Z = 1.0, 5.0
# Thresholds that suit a dummy are sought at these quantiles of its flows. A factor with more than a
# few levels has no such place, and would take long.
_SOUGHT_AT, _MOST_SOUGHT = (0.2, 0.5, 0.8), 3


@dataclass(frozen=True)
class ElasticityInputs(Derived[FitInputs]):
    """What it takes to estimate the elasticities, and so to give their influences."""

    in_logs: bool
    bandwidth: float | None
    limits: Limits | None  # The range that the user gave as recorded, in the thresholds' units.
    starts: Floats  # The fit's coefficients for y > c, on the scale of the design's terms.
    averaged: Mask | None = None  # For a pooled fit, the effects in its mean: thresholds by terms.
    groups_used: Mask = field(default_factory=lambda: np.ones((1, 1), bool))  # As in `FitInputs`.

    def select(self, thresholds: Ints) -> "ElasticityInputs":
        inputs, starts = self.inputs.select(thresholds), self.starts[thresholds]
        return replace(self, inputs=inputs, starts=starts, groups_used=self.groups_used[thresholds])

    def further_part(self, by: By) -> None:
        """None, since the clusters account for all of the variance."""

    def influences(self, by: By) -> Generator[Floats, None, None]:
        # The fit's own clustering still judges which effects exist, so its columns are kept.
        with contextlib.closing(self.estimates(self.problem())) as running:
            for effects in running:
                yield influences_by_cluster(self.design, self.options, effects.estimate, by)

    def check_comparable(self, other: "ElasticityInputs", name: str) -> None:
        """Refuse to subtract pooled effects of a term that are means over different thresholds."""
        first, second = (source._labels_averaged(name) for source in (self, other))
        if first and second and first != second:
            common = [label for label in first if label in second]
            raise DyadregError(
                f"For {name}, the first fit is a mean over {listed(first)} and the second "
                f"over {listed(second)}, so they would differ even if every effect were the same. "
                f"Pool both over {listed(common, 20) or 'the same thresholds'}, or use fit() and "
                "compare them threshold by threshold."
            )

    def _labels_averaged(self, name: str) -> list[str]:
        if self.averaged is None:
            return []
        has_effect = self.averaged[:, self.design.terms.names.index(name)]
        return [*map(show_label, self.inputs.grid.labels[has_effect])]

    def problem(
        self, outcome: Floats | None = None, like: Windows | None = None
    ) -> ElasticityProblem:
        """The fit's own problem, or that of another `outcome` with the thresholds of `like`."""
        design, network = self.design, self.design.network
        plain = make_problem(design, design.events(self.inputs.grid), self.options)
        windows = like or self._windows()
        if outcome is not None:
            stated = windows.recorded.stated
            recorded = Recorded.of(outcome, design.ids.group, len(design.ids.group_values), stated)
            windows = replace(windows, outcome=take(outcome, network.source), recorded=recorded)
        variables = find_variables(network.graph, design.terms, windows)
        moved = {term for variable in variables for term in variable.terms.tolist()}
        # A factor under other contrasts is no set of dummies, but must not matter more than one.
        factors = {factor.name for factor in design.factors}
        continuous = [
            index
            for index, term in enumerate(design.terms.kept)
            if index not in moved and not (len(term.parts) == 1 and term.parts[0].factor in factors)
        ]

        def classes(terms: Ints) -> Ints | None:
            n_groups = len(design.ids.group_values)
            return steepness_classes(network.graph, network.periods, plain.x, terms, n_groups)

        subgroup, subgroup_dummies = find_subgroups(design, continuous)
        return ElasticityProblem(
            **vars(plain),
            windows=windows,
            network=network,
            period_ranks=design.period_ranks,
            variables=variables,
            control_classes=tuple(classes(variable.terms) for variable in variables),
            steepness_classes=classes(np.array(continuous, int)),
            subgroup=subgroup,
            subgroup_dummies=subgroup_dummies,
        )

    def estimates(self, problem: ElasticityProblem) -> Generator[ThresholdEffects, None, None]:
        """The effects at each threshold in turn, or for a pooled fit their mean."""
        extra_terms = 2
        if problem.subgroup is not None:  # They take a copy of the terms, and two columns each.
            extra_terms = problem.x.shape[1] + 2 * (int(problem.subgroup.max()) + 1)
        options = within_limits(self.design, len(problem.events), self.options, True, extra_terms)
        options = replace(options, pooled=False)
        running = run_in_turn(effects_in_turn, has_large_passes, problem, options)
        with contextlib.closing(running):
            effects = (self._judged(problem, one) for one in running)
            yield from [_mean(effects)] if self.options.pooled else effects

    def refit(self, problem: ElasticityProblem, k: int, rows: Ints, terms: Ints) -> Estimate:
        """Estimate k without these rows. Only the dummies among these `terms` are moved."""
        fewer = problem.without(rows, **problem.only_variables_of(terms))
        events = range(len(problem.events)) if self.options.pooled else range(k, k + 1)
        n_jobs = parallel.local_jobs(self.options.n_jobs)
        running = effects_in_turn(Shared(fewer), events, n_jobs, list)
        effects = (self._judged(fewer, one) for one in running)
        return (_mean(effects) if self.options.pooled else next(effects)).estimate

    def has_effects_at(self, quantiles: Floats, terms: Ints) -> tuple[Axis, Mask]:
        """A new grid, and where on it these dummies have an effect: thresholds by terms."""
        grid = grid_for(self.design, quantiles, None, bool(self.inputs.grid.axis.within))
        options = replace(self.options, pooled=False, progress=False)
        starts = np.zeros((len(grid.axis), self.starts.shape[1]))
        source = replace(self, inputs=FitInputs(self.design, grid, options), starts=starts)
        problem = source.problem()
        running = source.estimates(replace(problem, **problem.only_variables_of(terms)))
        return grid.axis, np.array([effects.is_usable[terms] for effects in running])

    def _windows(self) -> Windows:
        design, grid = self.design, self.inputs.grid
        group, n_groups = design.ids.group, len(design.ids.group_values)
        outcome = design.outcome if n_groups > 1 else design.outcome_values
        row_outcome, thresholds = design.row_outcome, grid.cuts[:, None]
        spread = None if self.in_logs else float(outcome[np.isfinite(outcome)].std())
        limits = self.limits
        if self.in_logs and design.outcome_scale.logged:
            limits = limits and tuple(_amounts(np.array(limits)).tolist())
            outcome, row_outcome, thresholds = map(_amounts, (outcome, row_outcome, thresholds))
        if self.in_logs and limits:
            limits = max(limits[0], 0), limits[1]
        if grid.axis.within:  # Interpolating in levels gives log(y) the same windows as y.
            thresholds = group_quantiles(outcome, group, n_groups, grid.labels)[1]
        return Windows(
            outcome=row_outcome,
            recorded=Recorded.of(outcome, group, n_groups, limits),
            thresholds=np.broadcast_to(thresholds, (len(grid.axis), n_groups)),
            spread=spread,
            bandwidth=self.bandwidth,
            starts=self.starts,
        )

    def _judged(self, problem: ElasticityProblem, effects: ThresholdEffects) -> ThresholdEffects:
        """Withhold the ratios whose steepness is not clearly positive, and note the weak ones."""
        estimate, network = effects.estimate, self.design.network
        status, is_weak = estimate.status.copy(), np.zeros(len(estimate.status), bool)
        if (steepness := effects.steepness) is not None:
            assert estimate.overlap is not None
            count, touched = len(steepness.values), estimate.overlap.touched
            touched = None if touched is None else touched[[0] * count]
            overlap = Overlap(np.diag(steepness.own_variances), np.arange(count), touched)
            clustering = self.options.clustering(self.design)
            by_cluster = clustered(network, clustering, steepness.influences, overlap)
            errors = np.array([np.linalg.norm(influence) for influence in by_cluster])
            z = np.divide(steepness.values, errors, out=np.zeros(len(errors)), where=errors > 0)
            # A term with no steepness of its own rests on the first.
            z = np.where(errors[1:] > 0, z[1:], z[0]) if len(z) > 1 else np.full(len(status), z[0])
            z[problem.dummies] = np.inf  # A finite move divides by nothing.
            if not errors.any():
                status[status == Status.OK] = Status.NO_VARIANCE
            status[(status == Status.OK) & (z <= LEAST_Z)] = Status.WEAK_STEEPNESS
            is_weak = z < SOUND_Z
            mean, error = steepness.values[0], errors[0] or np.nan
            estimate = replace(estimate, to_log_odds=mean)
            effects = replace(effects, steepness=None, mean_steepness=mean, steepness_se=error)
        if (drift := effects.drift) is not None:
            # A score test has little power with a few large clusters, so nodes are never used.
            by_pair = ByPair().add_up(network, drift.influences)
            effects = replace(effects, drift=Drift(drift.changes, by_pair))
        if effects.n_loose > caveats.WIDE_LOOSE_PER_STRICT * effects.n_strict:
            status[status == Status.WEAK_STEEPNESS] = Status.WIDE_WINDOW
        is_known = status == Status.OK
        estimate.influence[~is_known] = 0
        params = np.where(is_known, estimate.params, np.nan)
        estimate = replace(estimate, params=params, status=status)
        return replace(effects, estimate=estimate, is_weak=is_known & is_weak)


def elasticities(
    result: FitResult, inputs: FitInputs, scale: str | None, bandwidth: float | None, recorded: Any
) -> tuple[FitResult, ElasticityInputs]:
    """The effects as a result, and what it takes to give their influences."""
    design, outcome = inputs.design, inputs.design.outcome_scale
    _check_bandwidth(bandwidth)
    _check_has_scale(result, design)
    scale = outcome.chosen(scale)
    in_logs = scale == "log" and (outcome.in_log_points or not outcome.logged)
    if outcome.takes_log(scale) and design.row_outcome.min() < 0:
        raise DyadregError(
            "The outcome has negative values, so it has no effect in log points. Use "
            "scale='level'; if the outcome is a log already, that gives log points."
        )
    sign = 1 if design.above else -1
    starts = np.where(result.path.usable, sign * result.path.params * design.terms.scale, 0)
    starts = np.broadcast_to(starts, (len(inputs.grid.axis), starts.shape[1]))
    source = ElasticityInputs(inputs, in_logs, bandwidth, _limits(recorded), starts)

    problem, found = source.problem(), list[ThresholdEffects]()
    drift_z = []

    def keeping_the_rest(effects: ThresholdEffects) -> Estimate:
        found.append(_without_influences(effects))
        drift_z.append(z_of(effects.drift) if effects.drift else np.nan)
        return replace(effects.estimate, n_informative_rows=_count_rows(design, problem, effects))

    def refit(k: int, rows: Ints, _start: Floats, margins: Floats) -> Estimate:
        return source.refit(problem, k, rows, np.flatnonzero(np.isfinite(margins)))

    with contextlib.closing(source.estimates(problem)) as running:
        share_above, estimates = 1 - result.fit.share_below, map(keeping_the_rest, running)
        path, diagnostics = collect(
            design, result.axis, share_above, inputs.options, estimates, refit
        )
    each = found[0].pooled or found
    on_gaps = caveats.on_gaps(each, bandwidth)
    # With no window anywhere, the thresholds or the arguments are at fault, unless heaps are.
    if all(one.window is None and Status.HEAPED not in one.estimate.status for one in each):
        raise DyadregError(" ".join(map(str, on_gaps)))

    is_left_out, axis = caveats.groups_left_out(problem, each), result.fit.axis
    averaged = np.array([effects.is_usable for effects in each])
    if isinstance(axis, Pooled) and averaged.any():
        over = inputs.grid.axis.select(np.flatnonzero(averaged.any(axis=1)))
        axis = replace(axis, over=over.describe(), count=len(over))
        path, is_left_out = replace(path, axis=axis), is_left_out[averaged.any(axis=1)]
    if isinstance(axis, Pooled):
        is_left_out = np.atleast_2d(is_left_out.all(axis=0))
    n_rows_by_group = (
        count_codes(design.ids.group, is_left_out.shape[1]) if is_left_out.any() else 0
    )
    z, unknown = np.array(drift_z), diagnostics.drift_z
    diagnostics = replace(
        diagnostics,
        details=_details(found, source),
        near_zeros=np.array([caveats.is_near_zeros(problem, effects) for effects in found]),
        weak_scale=np.array([effects.is_weak for effects in found]),
        drift_z=unknown if design.period_ranks is None else z,
        unequal_z=z if design.period_ranks is None else unknown,
        n_rows_left_out=(is_left_out * n_rows_by_group).sum(axis=1),
    )
    fit = Fit(replace(result.model, above=True), axis, diagnostics)
    estimand = Elasticities(outcome.unit(scale) is not None)
    notes = [*on_gaps, *_on_overlap(source, problem, each)]
    no_group = np.zeros(is_left_out.shape[1], bool)
    used = np.array([no_group if one.groups_used is None else one.groups_used for one in each])
    source = replace(source, groups_used=used)
    if inputs.options.pooled:
        source = replace(source, averaged=averaged, groups_used=np.atleast_2d(used.any(axis=0)))
        notes += caveats.on_pooling(design, inputs.grid, averaged)
    notes += caveats.on_sample(design, inputs.grid, problem, each)
    notes += caveats.on_terms(design, problem)
    return FitResult(estimand, path, (fit,), result.sample, tuple(notes)), source


def _amounts(logs: Floats) -> Floats:
    """A count comes back from its log as the whole number that it was."""
    amounts = np.exp(logs)
    return np.where(np.isclose(amounts, amounts.round(), 1e-14, 0), amounts.round(), amounts)


def _on_overlap(
    source: ElasticityInputs, problem: ElasticityProblem, each: Sequence[ThresholdEffects]
) -> Iterator[Note]:
    """Say where a dummy that lacks flows on one side of some threshold does have an effect.

    If that is nowhere on the grid, try the quantiles at which its own flows lie; and then, since a
    large effect takes them far from their thresholds, those in the middle of all flows.
    """
    names, axis = np.array(source.design.terms.names), source.inputs.grid.axis
    has_effect = np.array([effects.is_usable for effects in each])
    is_one_sided = np.any([one.estimate.status == Status.ONE_SIDED for one in each], axis=0)
    yield from caveats.on_effects_elsewhere(axis, names, has_effect & is_one_sided)
    for variable in problem.variables:
        terms = variable.terms[(is_one_sided & ~has_effect.any(axis=0))[variable.terms]]
        if not len(terms) or len(variable.terms) > _MOST_SOUGHT:
            continue
        outcome = source.design.row_outcome
        ranks = pd.Series(outcome)
        if axis.within:
            ranks = ranks.groupby(problem.graph.group[problem.graph.sender])
        levels = ranks.rank(pct=True).to_numpy()
        for rows in (variable.rows, slice(None)):
            measured = levels[rows][outcome[rows] > outcome.min()]
            if not len(measured):
                continue
            quantiles = _rounded(np.quantile(measured, _SOUGHT_AT))
            other_axis, found = source.has_effects_at(quantiles, terms)
            yield from caveats.on_effects_elsewhere(other_axis, names[terms], found)
            if not len(terms := terms[~found.any(axis=0)]):
                break


def _rounded(levels: Floats) -> Floats:
    """Quantile levels with two digits of what lies above them, as in 0.87 or 0.9964."""
    return np.array([1 - float(f"{above:.2g}") for above in np.clip(1 - levels, 1e-9, 0.99)])


def _count_rows(design: Design, problem: ElasticityProblem, effects: ThresholdEffects) -> int:
    """The rows of the strict quadruples, which are the ones that `n_quadruples` counts."""
    each = [one for one in effects.pooled if one.is_usable.any()] or effects.pooled or [effects]
    windows = (one.window for one in each if one.window and one.estimate.n_quadruples)
    return count_informative_rows(design.network, (strict_roles(problem, one) for one in windows))


def _check_bandwidth(bandwidth: float | None) -> None:
    if bandwidth is not None and not (_is_number(bandwidth) and 0 < bandwidth < math.inf):
        raise DyadregError(
            "bandwidth must be a positive number, or None to let the data choose; got "
            f"{bandwidth!r}."
        )


def _limits(recorded: Any) -> Limits | None:
    """The user's range as two numbers, with infinity for no limit."""
    if recorded is None:
        return None
    if isinstance(recorded, tuple | list | np.ndarray) and len(recorded) == 2:
        no_limits = -math.inf, math.inf
        ends = [free if end is None else end for end, free in zip(recorded, no_limits, strict=True)]
        if all(map(_is_number, ends)) and ends[0] < ends[1]:
            return float(ends[0]), float(ends[1])
    raise DyadregError(
        "recorded must be a range (least, most) of the outcome, with the smaller number first and "
        f"None for no limit, as in recorded=(20, None); got {recorded!r}."
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _check_has_scale(result: FitResult, design: Design) -> None:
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


def _without_influences(effects: ThresholdEffects) -> ThresholdEffects:
    """Only one threshold's influences may be alive at a time."""
    return replace(effects, estimate=replace(effects.estimate, influence=np.empty(0)), drift=None)


def _mean(running: Iterable[ThresholdEffects]) -> ThresholdEffects:
    """The plain mean of each term's effects, over the thresholds at which it has one.

    Pooling the likelihoods instead would average θ and s with different weights.
    """
    influence: Floats | float = 0.0
    drift_influence: Floats | float = 0.0
    each, changes, overlaps = [], [], []
    for effects in running:
        if effects.estimate.converged:
            influence = influence + effects.estimate.influence
            if effects.estimate.overlap is not None:
                overlaps.append((effects.estimate.overlap, effects.is_usable))
        if effects.drift is not None:
            drift_influence = drift_influence + effects.drift.influences
            changes.append(effects.drift.changes)
        each.append(_without_influences(effects))
        shape = effects.estimate.influence.shape
    usable = np.array([effects.is_usable for effects in each])
    totals = np.where(usable, [effects.estimate.params for effects in each], 0).sum(axis=0)
    counts = usable.sum(axis=0)
    # A term with no effect at all takes its reason from the last threshold that had a window.
    with_window = [effects for effects in each if effects.window is not None] or each
    last = with_window[-1].estimate.status
    used = [effects for effects in each if effects.is_usable.any()] or with_window
    mean = Estimate(
        params=np.where(counts > 0, totals / np.maximum(counts, 1), np.nan),
        status=np.where(counts > 0, Status.OK, np.where(last == Status.OK, Status.FAILED, last)),
        influence=np.broadcast_to(influence, shape) / np.maximum(counts, 1)[:, None],
        n_quadruples=sum(effects.n_strict for effects in used),
        converged=bool(counts.any()),
        iterations=max(effects.estimate.iterations for effects in each),
        to_log_odds=float(np.mean([effects.estimate.to_log_odds for effects in used])),
        overlap=_overlap_of_mean(overlaps, np.maximum(counts, 1)) if overlaps else None,
    )
    drift = (
        Drift(np.mean(changes, 0), np.divide(drift_influence, len(changes))) if changes else None
    )
    return ThresholdEffects(
        mean,
        n_loose=sum(effects.n_loose for effects in used),
        n_strict=mean.n_quadruples,
        drift=drift,
        is_weak=np.logical_or.reduce(np.array([effects.is_weak for effects in used])),
        pooled=tuple(each),
    )


def _overlap_of_mean(overlaps: list[tuple[Overlap, Mask]], counts: Ints) -> Overlap:
    """From each threshold's, with the terms that have an effect there.

    A quadruple that informs several thresholds counts as several here, which errs on the safe side.
    """
    variance = sum(one.variance * np.outer(usable, usable) for one, usable in overlaps)
    touched = [one.touched * usable[:, None] for one, usable in overlaps if one.touched is not None]
    mean_touched = np.sum(touched, axis=0) / counts[:, None] if touched else None
    return Overlap(variance / np.outer(counts, counts), overlaps[0][0].likelihood, mean_touched)


def _details(found: list[ThresholdEffects], source: ElasticityInputs) -> dict[str, np.ndarray]:
    """The further columns of `diagnostics`, whose names are public."""
    windows = np.full((3, len(found)), np.nan)
    for k, window in enumerate(effects.window for effects in found):
        if window is not None:
            windows[:, k] = window.bandwidth, np.nanmin(window.low), np.nanmax(window.high)
    if source.in_logs and source.design.outcome_scale.logged:
        windows[1:] = np.log(windows[1:])
    copies = source.design.network.copies  # The graph holds an undirected pair twice.
    return {
        "bandwidth": windows[0],
        "window_low": windows[1],
        "window_high": windows[2],
        "slope": np.array([effects.mean_steepness for effects in found]),
        "slope_se": np.array([effects.steepness_se for effects in found]),
        "n_loose": np.array([effects.n_loose // copies for effects in found], np.int64),
        "n_strict": np.array([effects.n_strict // copies for effects in found], np.int64),
    }
