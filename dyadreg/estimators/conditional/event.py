"""The conditional maximum likelihood estimator at one event."""

from functools import partial

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.estimators.conditional.newton import FIRST_ERROR, Maximum, Search, search
from dyadreg.estimators.conditional.passes import Passes
from dyadreg.estimators.conditional.separation import set_aside_separated
from dyadreg.estimators.identification import NULL, SUSPECT, span, statuses
from dyadreg.estimators.problem import Estimate, Status, no_estimate

PATIENCE = 15  # Newton steps before separation is looked for


def plain_search(start: Floats, extent: Floats, maxiter: int, error: float = FIRST_ERROR) -> Search:
    """The usual case. If it converges, every term is identified and none separates."""
    return search(start, np.eye(len(start)), extent, min(maxiter, PATIENCE), SUSPECT, error=error)


def fit_conditional(passes: Passes, extent: Floats, start: Floats | None) -> Estimate:
    """Fit one event, from a neighbouring event's coefficients if there are any."""
    problem, p = passes.shared.value, passes.n_terms
    zero, everything, no_faces = np.zeros(p), np.eye(p), np.zeros((0, p))

    sample = passes.worth_sampling and (start is None or passes.large)
    start, error = zero if start is None else start, FIRST_ERROR
    if sample:
        rough = search(start, everything, extent, PATIENCE, SUSPECT, rough=0.03)
        guess = _run(rough, passes, no_faces, sample=True)
        if guess.converged:
            # Later passes mend the first, so it may err by a thousandth of the least curvature.
            least = np.linalg.eigvalsh(guess.sums.information)[0] / guess.sums.n_quadruples
            start, error = guess.theta, 1e-3 * least
    best = _run(plain_search(start, extent, problem.maxiter, error), passes, no_faces)
    n_quadruples = best.sums.n_quadruples
    missing = partial(no_estimate, n_rows=problem.graph.n_rows, n_quadruples=n_quadruples)
    if best.converged:
        return estimate_at(best, np.full(p, Status.OK), n_quadruples)
    if n_quadruples == 0:
        return missing(problem.why_uninformative(passes.events))

    whole = passes(zero, no_faces)
    try:
        faces, rest = set_aside_separated(passes, whole)
    except np.linalg.LinAlgError:
        return missing(np.full(p, Status.FAILED))
    left = span(rest.information, rest.scale)
    status = statuses(span(whole.information, whole.scale), left)
    if not left.identified.any():
        return missing(status)
    best = _run(search(zero, left.basis, extent, problem.maxiter, NULL / 10), passes, faces)
    if best.inverse is None:
        return missing(np.where(left.identified, Status.FAILED, status))
    return estimate_at(best, status, n_quadruples)


def estimate_at(best: Maximum, status: Ints, n_quadruples: int) -> Estimate:
    assert best.inverse is not None and best.sums.v is not None
    known = status == Status.OK
    influence = (best.inverse * known[:, None]) @ best.sums.v.T
    params = np.where(known, best.theta, np.nan)
    return Estimate(params, status, influence, n_quadruples, best.converged, best.iterations)


def _run(steps: Search, passes: Passes, faces: Floats, sample: bool = False) -> Maximum:
    theta, task, error = next(steps)
    while True:
        try:
            theta, task, error = steps.send(passes(theta, faces, task, error, sample))
        except StopIteration as end:
            return end.value
