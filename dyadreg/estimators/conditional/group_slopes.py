"""Effects η that are the same in every group, with a slope s of its own for each.

What is maximised is Σ log Λ(s_g (r′η ± 2w)), over the quadruples of `windows`. A group's sums are
the usual ones at (θ, s) = s_g (η, 1), and the chain rule gives the rest.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, SUMS
from dyadreg.estimators.conditional.passes import MakePasses
from dyadreg.estimators.conditional.windows import CountedWindow
from dyadreg.estimators.identification import span
from dyadreg.estimators.problem import Estimate, Problem, Status

_TOLERANCE = 1e-8  # The typical change in the index at which the search ends.
_LONGEST = 1.0  # The largest typical change in the index that one step may make.
_LARGEST_CHANGE = 0.5  # The share of itself by which one step may change a slope.


@dataclass(frozen=True)
class _Derivatives:
    """In η, followed by the slopes."""

    score: Floats
    expected: Floats  # The information without the terms that have mean zero.
    observed: Floats
    weight: float
    scale: float
    v: list[tuple[Ints, Floats]]  # Each class's rows, and their v for θ and s.


def fit_group_slopes(
    problem: Problem, chosen: CountedWindow, common: Estimate, make_passes: MakePasses
) -> Estimate:
    """The effects, searched for from the fit with a `common` slope. See `effects` for details."""
    assert problem.slope_classes is not None
    classes, n_terms = [], problem.x.shape[1]
    for code in np.unique(problem.slope_classes[chosen.window.takes_part]):
        window = chosen.window.of_groups(problem.slope_classes == code)
        counted = CountedWindow.of(window, make_passes, chosen.unit)
        if counted.n_loose > counted.n_strict > 0:  # Otherwise its slope is zero or infinite.
            classes.append(counted)

    # A direction that separates under one slope does so under any, since all are positive.
    theta, directions = common.details["theta"], common.details["separating_directions"]
    point = np.append(theta[:-1] / theta[-1], np.full(len(classes), theta[-1]))
    converged, iterations = False, 0
    while classes and not converged and iterations < problem.maxiter:
        sums = _derivatives(problem, classes, point, directions, SUMS)
        step = _inverse(sums)[0] @ sums.score
        typical = math.sqrt(max(float(step @ sums.score), 0) / sums.weight)
        change = np.abs(step[n_terms:] / point[n_terms:]).max()
        point = point + step / max(1, typical / _LONGEST, change / _LARGEST_CHANGE)
        converged, iterations = typical < _TOLERANCE, iterations + 1

    sums = _derivatives(problem, classes, point, directions, INFLUENCES)
    inverse, identified = _inverse(sums)
    status = common.status[:-1].copy()
    status[(status == Status.OK) & ~identified[:n_terms]] = Status.WEAK_SLOPE
    to_effects = inverse[:n_terms] * (status == Status.OK)[:, None]
    influence = _influences(problem, sums, point, to_effects)

    # The first mean of the slopes is for the diagnostics. Each of the others is the slope that
    # one term's effect rests on, with the classes weighted by their shares of its variance.
    weights = np.zeros((n_terms + 1, len(classes)))
    for index, (counted, (rows, _)) in enumerate(zip(classes, sums.v, strict=True)):
        weights[:, index] = counted.n_strict, *np.square(influence[:, rows]).sum(axis=1)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny) * chosen.unit
    takes_part = np.zeros(len(problem.slope_classes), bool)
    for counted in classes:
        takes_part |= counted.window.takes_part
    details = {
        "slopes": weights @ point[n_terms:],
        "slope_influences": _influences(problem, sums, point, weights @ inverse[n_terms:]),
        "takes_part": takes_part,
    }
    return replace(
        common,
        params=np.where(status == Status.OK, point[:n_terms] * chosen.unit, np.nan),
        status=status,
        influence=influence * chosen.unit,
        converged=converged,
        iterations=common.iterations + iterations,
        details=details,
    )


def _jacobian(point: Floats, n_terms: int, index: int) -> tuple[Ints, Floats]:
    """The parameters that one class's (θ, s) depend on, and its derivatives in them."""
    jacobian = point[n_terms + index] * np.eye(n_terms + 1)
    jacobian[:, -1] = np.append(point[:n_terms], 1)
    return np.append(np.arange(n_terms), n_terms + index), jacobian


def _derivatives(
    problem: Problem, classes: list[CountedWindow], point: Floats, directions: Floats, task: int
) -> _Derivatives:
    n_terms, size = problem.x.shape[1], len(point)
    score, expected, crossed = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    weight = scale = 0.0
    v: list[tuple[Ints, Floats]] = []
    for index, counted in enumerate(classes):
        own, jacobian = _jacobian(point, n_terms, index)
        sums = counted.passes(point[own[-1]] * jacobian[:, -1], directions, task)
        score[own] += sums.score @ jacobian
        expected[np.ix_(own, own)] += jacobian.T @ sums.information @ jacobian
        crossed[own[-1], :n_terms] = sums.score[:-1]
        weight += sums.weight
        scale += sums.scale * point[own[-1]] ** 2
        if sums.v is not None:
            rows = np.flatnonzero(problem.graph.by_row(counted.window.takes_part))
            v.append((rows, sums.v[rows]))
    return _Derivatives(score, expected, expected - crossed - crossed.T, weight, scale, v)


def _inverse(sums: _Derivatives) -> tuple[Floats, np.ndarray]:
    """The inverse of the information, and the parameters that it identifies.

    Far from the maximum the likelihood need not be concave, and the expected information serves.
    """
    curved = span(sums.expected, sums.scale)
    excess = curved.basis.T @ (sums.observed - sums.expected / 2) @ curved.basis
    is_concave = (np.linalg.eigvalsh(excess) > 0).all()
    return curved.invert(sums.observed if is_concave else sums.expected), curved.identified


def _influences(problem: Problem, sums: _Derivatives, point: Floats, weights: Floats) -> Floats:
    """Each row's influence on some combinations of the score, which are the rows of `weights`."""
    influence = np.zeros((len(weights), problem.graph.n_rows))
    for index, (rows, v) in enumerate(sums.v):
        own, jacobian = _jacobian(point, problem.x.shape[1], index)
        influence[:, rows] = weights[:, own] @ jacobian.T @ v.T
    return influence
