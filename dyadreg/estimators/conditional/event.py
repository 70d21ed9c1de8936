"""The conditional maximum likelihood estimator at one event."""

from dataclasses import replace
from functools import partial

import numpy as np

from dyadreg.arrays import Floats, Ints, chunks
from dyadreg.estimators.conditional.kernels.simd import EXP_LIMIT
from dyadreg.estimators.conditional.kernels.workspace import SUMS
from dyadreg.estimators.conditional.newton import FIRST_ERROR, Maximum, Search, search, short_search
from dyadreg.estimators.conditional.passes import Passes
from dyadreg.estimators.conditional.separation import set_aside_separated
from dyadreg.estimators.identification import LAST_FLOOR, identify, statuses
from dyadreg.estimators.problem import Estimate, Overlap, Status, no_estimate

_ROUGH_STEP = 0.03  # the typical r′step at which a search on a sample stops
_FIRST_GUESS_STEP = 0.3  # the same for the first guess, on a far smaller sample


def fit_conditional(passes: Passes, start: Floats | None) -> Estimate:
    """Maximise the conditional likelihood Σ log Λ(r′θ) over the informative quadruples.

    That is equation (5) of the paper (section 2.2), after Charbonneau (2017) and Jochmans (2018).
    The steps are:

    1. Search over all terms, from `start`, which holds a neighbouring event's coefficients, or from
       a sample of the senders. This settles most events. It is skipped if `start` has gaps, since a
       term that has no estimate at one threshold seldom has one at the next.
    2. If that does not converge, set aside the quadruples that some direction predicts perfectly,
       and search again in the directions that the rest identify. This step is ours.
    3. Give each dyad's influence, H⁻¹ Σ q r over its quadruples. Their outer products add up to the
       sandwich of Theorem 2, with the middle of equation (6).
    """
    if start is not None and np.isnan(start).any():
        return _fit_with_gaps(passes, np.nan_to_num(start))
    best = _search_all_terms(passes, start)
    if best.converged:
        return estimate_at(best, np.full(passes.n_terms, Status.OK), best.sums.n_quadruples)
    return _fit_with_gaps(passes, best.theta if best.drifting else np.zeros(passes.n_terms))


def _search_all_terms(passes: Passes, start: Floats | None) -> Maximum:
    p, extent = passes.n_terms, passes.extent
    no_directions = np.zeros((0, p))
    sample = passes.worth_sampling and (start is None or passes.large)
    if start is None:
        start = _first_guess(passes) if passes.large and passes.is_all_rare else np.zeros(p)
    error = FIRST_ERROR
    if sample:
        steps = short_search(start, np.eye(p), extent, rough=_ROUGH_STEP, stop_if_drifting=True)
        guess = _run(steps, passes, no_directions, sample=True)
        # A term can separate in the sample alone, so a search that drifts is not followed further.
        if guess.converged or guess.drifting:
            start = guess.theta
        if guess.converged:
            # Later passes mend the first, so it may err by a thousandth of the least curvature.
            error = 1e-3 * np.linalg.eigvalsh(guess.sums.information)[0] / guess.sums.n_quadruples
    maxiter = passes.shared.value.maxiter
    steps = short_search(start, np.eye(p), extent, maxiter, error=error, stop_if_drifting=True)
    return _run(steps, passes, no_directions)


def _first_guess(passes: Passes) -> Floats:
    """Rare outcomes have steep slopes, which lie many of Newton's steps from zero."""
    zero = np.zeros(passes.n_terms)
    steps = short_search(zero, np.eye(len(zero)), passes.extent, rough=_FIRST_GUESS_STEP)
    theta = next(steps)[0]
    try:
        while np.abs(theta) @ passes.extent < EXP_LIMIT:
            theta = steps.send(passes.pilot_sample(theta))[0]
    except StopIteration as end:
        return end.value.theta if end.value.converged else zero
    return zero


def _fit_with_gaps(passes: Passes, start: Floats) -> Estimate:
    """Set any separated quadruples aside, and search in the directions that the rest identify."""
    problem, p = passes.shared.value, passes.n_terms
    whole = passes.at_zero(np.zeros((0, p)))
    missing = partial(no_estimate, n_rows=problem.n_influences, n_quadruples=whole.n_quadruples)
    if whole.n_quadruples == 0:
        return missing(problem.why_uninformative(passes.events))
    before = after = identify(whole.information, whole.scale)
    separating_directions: Floats = np.zeros((0, p))
    try:
        for separating_directions, rest in set_aside_separated(passes, whole):
            after = identify(rest.information, rest.scale)
            if not after.identified.any():
                continue
            # Convergence proves that nothing else separates, and costs less than looking does.
            steps = short_search(
                start, after.basis, passes.extent, problem.maxiter, stop_if_drifting=True
            )
            if (best := _run(steps, passes, separating_directions)).converged:
                status = statuses(before, after)
                return estimate_at(best, status, whole.n_quadruples, separating_directions)
    except np.linalg.LinAlgError:
        return missing(np.full(p, Status.FAILED))

    status = statuses(before, after)
    if not after.identified.any():
        return missing(status)
    has_converged = False
    if len(separating_directions) == 0:
        # Nothing separates, so a search that seemed to drift may only have had far to go.
        steps = short_search(start, after.basis, passes.extent, problem.maxiter)
        best = _run(steps, passes, separating_directions)
        has_converged = best.converged
    if not has_converged:
        steps = search(np.zeros(p), after.basis, passes.extent, problem.maxiter, LAST_FLOOR)
        best = _run(steps, passes, separating_directions)
    if best.inverse is None:
        return missing(np.where(after.identified, Status.FAILED, status))
    return estimate_at(best, status, whole.n_quadruples, separating_directions)


def estimate_at(
    best: Maximum, status: Ints, n_quadruples: int, separating_directions: Floats | None = None
) -> Estimate:
    """Turn a search's result into coefficients and influences, for the terms with status OK."""
    assert best.inverse is not None
    assert best.sums.v is not None
    known = status == Status.OK
    inverse = best.inverse * known[:, None]
    influence = _combined(inverse, best.sums.v)
    params = np.where(known, best.theta, np.nan)
    if separating_directions is None:
        separating_directions = np.zeros((0, len(status)))
    estimate = Estimate(params, status, influence, n_quadruples, best.converged, best.iterations)
    return replace(
        estimate,
        overlap=Overlap.of(inverse * known),
        theta=best.theta,
        separating_directions=separating_directions,
        n_unseparated=best.sums.n_quadruples,
        inverse=inverse,
    )


def _combined(weights: Floats, v: Floats) -> Floats:
    """weights @ v.T, which takes the place of v if that is stored by term, as a large one is."""
    by_term = v.T
    if not by_term.flags.c_contiguous:
        return weights @ by_term
    for rows in chunks(len(v)):
        if (chunk := by_term[:, rows]).any():
            chunk[:] = weights @ chunk
    return by_term


def _run(
    steps: Search, passes: Passes, separating_directions: Floats, sample: bool = False
) -> Maximum:
    """Drive a search to its end, making each pass that it asks for."""
    theta, task, error = next(steps)
    while True:
        if task == SUMS and not sample and not theta.any():
            sums = passes.at_zero(separating_directions)
        else:
            sums = passes(theta, separating_directions, task, error, sample)
        try:
            theta, task, error = steps.send(sums)
        except StopIteration as end:
            return end.value
