"""The effects at each threshold, before anything is clustered."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dyadreg.arrays import Mask, chunks
from dyadreg.elasticities import ratios
from dyadreg.elasticities.drift import measure_drift
from dyadreg.elasticities.handoffs import ElasticityProblem, ThresholdEffects
from dyadreg.elasticities.own_steepness import with_own_steepness
from dyadreg.elasticities.ratios import CountedWindow
from dyadreg.elasticities.shifts import find_moves
from dyadreg.estimators.conditional.cluster_scores import with_clusters
from dyadreg.estimators.conditional.layers import Reading
from dyadreg.estimators.conditional.passes import MakePasses, Passes
from dyadreg.estimators.problem import Estimate, Status, no_estimate
from dyadreg.runtime.shared import Shared


def effects_in_turn(
    shared: Shared[ElasticityProblem], events: range, n_jobs: int, tick: Callable[[], object]
) -> Iterator[ThresholdEffects]:
    """Yield the effects at each threshold. The steps are:

    1. Choose a window around the threshold, by counting quadruples.
    2. Estimate θ and s together from that window, and divide (`ratios`). Where terms differ by
       group or by subgroup, give each its own s (`own_steepness`).
    3. Under pair effects, measure how s drifts over the periods (`drift`).
    4. Replace each dummy's ratio by its finite move, one variable at a time (`shifts`).
    """
    problem, guess = shared.value, ratios.FIRST_GUESS

    def make_passes(readings: Sequence[Reading], groups: Mask | None) -> Passes:
        return Passes(shared, readings, n_jobs, tick, groups)

    for k in events:
        if not (candidates := problem.windows.candidates(k)):
            yield ThresholdEffects(_no_effects(problem, problem.windows.why_none(k)))
            continue
        guess, chosen = ratios.choose_window(candidates, make_passes, guess)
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
    fit = ratios.fit_window(problem, k, chosen)
    if chosen.n_loose == chosen.n_strict or not fit.params[-1] > 0:
        # If s has no finite estimate, that is why the terms have none, even those that separate.
        is_blamed = np.isin(fit.status, (Status.OK, Status.SEPARATED))
        status = np.where(is_blamed, Status.WEAK_STEEPNESS, fit.status)
        return found(ThresholdEffects(no_estimate(status[:-1], problem.n_influences, 0)))

    if problem.steepness_classes is None and problem.subgroup is None:
        clustered = with_clusters(problem, fit, chosen.passes.readings, chosen.passes.n_jobs)
        estimate, steepness = ratios.divide(clustered, chosen.unit)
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
