"""The conditional maximum likelihood estimator at one event."""

from functools import partial

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.estimators.conditional.newton import FIRST_ERROR, Maximum, Search, search
from dyadreg.estimators.conditional.passes import Passes
from dyadreg.estimators.conditional.separation import set_aside_separated
from dyadreg.estimators.identification import LAST_FLOOR, SUSPECT, span, statuses
from dyadreg.estimators.problem import Estimate, Status, no_estimate

PATIENCE = 15  # Newton steps before separation is looked for
_ROUGH_STEP = 0.03  # the typical r′step at which a search on a sample stops


def plain_search(start: Floats, extent: Floats, maxiter: int, error: float = FIRST_ERROR) -> Search:
    """A search over all terms. If it converges, every term is identified and none separates."""
    return search(start, np.eye(len(start)), extent, min(maxiter, PATIENCE), SUSPECT, error=error)


def fit_conditional(passes: Passes, start: Floats | None) -> Estimate:
    """Fit one event, from a neighbouring event's coefficients if there are any.

    A plain search settles most events. Where it fails, the separated quadruples are set aside and
    the search is repeated in the directions that the rest identify.
    """
    problem = passes.shared.value
    p, extent = passes.n_terms, passes.extent
    zero = np.zeros(p)
    no_directions = np.zeros((0, p))

    sample = passes.worth_sampling and (start is None or passes.large)
    if start is None:
        start = zero
    error = FIRST_ERROR
    if sample:
        rough = search(start, np.eye(p), extent, PATIENCE, SUSPECT, rough=_ROUGH_STEP)
        guess = _run(rough, passes, no_directions, sample=True)
        if guess.converged:
            # Later passes mend the first, so it may err by a thousandth of the least curvature.
            least = np.linalg.eigvalsh(guess.sums.information)[0] / guess.sums.n_quadruples
            start = guess.theta
            error = 1e-3 * least
    best = _run(plain_search(start, extent, problem.maxiter, error), passes, no_directions)
    n_quadruples = best.sums.n_quadruples
    missing = partial(no_estimate, n_rows=problem.graph.n_rows, n_quadruples=n_quadruples)
    if best.converged:
        return estimate_at(best, np.full(p, Status.OK), n_quadruples)
    if n_quadruples == 0:
        return missing(problem.why_uninformative(passes.events))

    whole = passes(zero, no_directions)
    try:
        separating_directions, rest = set_aside_separated(passes, whole)
    except np.linalg.LinAlgError:
        return missing(np.full(p, Status.FAILED))
    before = span(whole.information, whole.scale)
    after = span(rest.information, rest.scale)
    status = statuses(before, after)
    if not after.identified.any():
        return missing(status)
    steps = search(zero, after.basis, extent, problem.maxiter, LAST_FLOOR)
    best = _run(steps, passes, separating_directions)
    if best.inverse is None:
        return missing(np.where(after.identified, Status.FAILED, status))
    return estimate_at(best, status, n_quadruples)


def estimate_at(best: Maximum, status: Ints, n_quadruples: int) -> Estimate:
    """Turn a search's result into coefficients and influences, for the terms with status OK."""
    assert best.inverse is not None and best.sums.v is not None
    known = status == Status.OK
    influence = (best.inverse * known[:, None]) @ best.sums.v.T
    params = np.where(known, best.theta, np.nan)
    return Estimate(params, status, influence, n_quadruples, best.converged, best.iterations)


def _run(
    steps: Search, passes: Passes, separating_directions: Floats, sample: bool = False
) -> Maximum:
    """Drive a search to its end, making each pass that it asks for."""
    theta, task, error = next(steps)
    while True:
        try:
            theta, task, error = steps.send(
                passes(theta, separating_directions, task, error, sample)
            )
        except StopIteration as end:
            return end.value
