"""Effects η that are the same in every group, with a steepness s of its own for each.

One s for all would turn a change in the outcome's dispersion into a change in the effects. So where
terms differ by group, what is maximised is Σ log Λ(s_g (r′η ± 2w)), over the quadruples of
`ratios`. A group's sums are the usual ones at (θ, s) = s_g (η, 1), and the chain rule gives the
rest. This is ours, and not in the paper.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.periods import Periods
from dyadreg.elasticities.handoffs import ElasticityProblem, Steepness
from dyadreg.elasticities.ratios import CountedWindow
from dyadreg.estimators.conditional.cluster_scores import ClusterScores, LastPass, cluster_scores
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES, SUMS
from dyadreg.estimators.conditional.passes import MakePasses
from dyadreg.estimators.identification import identify
from dyadreg.estimators.problem import Estimate, Overlap, Status

_FLAT = 1e-6  # A group's variance in some direction, over the sample's, below which it has none.
_ALONE_FROM = 1_000  # Rows. Smaller groups share one s if the terms do not tell them apart.
_TOLERANCE = 1e-8  # The typical change in the index at which the search ends.
_LONGEST = 1.0  # The largest typical change in the index that one step may make.
_LARGEST_CHANGE = 0.5  # The share of itself by which one step may change one s.


def steepness_classes(
    graph: Graph, periods: Periods | None, x: Floats, terms: Ints, n_groups: int
) -> Ints | None:
    """By group, the number of its steepness; or None if `terms` allow one steepness for all.

    Users build terms that differ by group by hand, so those are found from their numbers: however
    they are coded, they are collinear within some group, though not in the whole sample. Periods
    that share pair effects must share one s, or those would not cancel.
    """
    unit_of = np.arange(n_groups) if periods is None else periods.stratum
    units, unit_index = np.unique(unit_of[graph.groups], return_inverse=True)
    if len(units) == 1 or not len(terms):
        return None

    grams = np.zeros((len(units), len(terms), len(terms)))
    n_rows, n_free = np.zeros((2, len(units)))
    starts = graph.group_starts
    for unit, first, last in zip(unit_index, starts[:-1], starts[1:], strict=True):
        columns = x[first:last].take(terms, axis=1)
        grams[unit] += columns.T @ columns
        n_nodes = np.ptp(graph.sender[first:last]) + np.ptp(graph.receiver[first:last]) + 2.0
        n_rows[unit] += last - first
        n_free[unit] += max(last - first - n_nodes, 0)

    # On this basis the terms are uncorrelated and of unit variance in the whole sample.
    variances, directions = np.linalg.eigh(grams.sum(axis=0) / graph.n_rows)
    basis = directions / np.sqrt(np.maximum(variances, np.finfo(float).eps))
    variances, directions = np.linalg.eigh(basis.T @ grams @ basis / n_rows[:, None, None])
    is_flat = variances < _FLAT
    can_tell = n_free > 2 * len(terms)  # In a tiny group, any terms are collinear.
    if not is_flat[can_tell].any():
        return None

    numbers: dict[object, int] = {}
    of_unit = np.zeros(int(unit_of.max()) + 1, np.int64)
    for index, unit in enumerate(units):
        flat = directions[index][:, is_flat[index]]
        key: object = (np.round(flat @ flat.T, 4) + 0.0).tobytes() if can_tell[index] else None
        if n_rows[index] >= _ALONE_FROM:
            key = index
        of_unit[unit] = numbers.setdefault(key, len(numbers))
    return of_unit[unit_of] if len(numbers) > 1 else None


@dataclass(frozen=True)
class _Derivatives:
    """In η, followed by the values of s."""

    score: Floats
    expected: Floats  # The information without the terms that have mean zero.
    observed: Floats
    weight: float
    scale: float
    v: list[tuple[Ints, Floats]]  # Each class's rows, and their v for θ and s.
    by_cluster: list[ClusterScores]  # The same for the clusters of any columns.


def fit_by_group(
    problem: ElasticityProblem,
    class_of_group: Ints,
    chosen: CountedWindow,
    common: Estimate,
    make_passes: MakePasses,
) -> tuple[Estimate, Steepness, Mask]:
    """The effects, the steepness behind them, and the groups that they use.

    Newton's method starts from the fit with a `common` s, and shortens any step that would change
    the index or some s by much. The influences are those of the last pass, through the chain rule.
    """
    classes, n_terms = [], problem.x.shape[1]
    for code in np.unique(class_of_group[chosen.window.is_used]):
        window = chosen.window.of_groups(class_of_group == code)
        counted = CountedWindow.of(window, make_passes, chosen.unit)
        if counted.n_loose > counted.n_strict > 0:  # Otherwise its steepness is zero or infinite.
            classes.append(counted)

    # A direction that separates under one steepness does so under any, since all are positive.
    theta, directions = common.theta, common.separating_directions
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
    status[(status == Status.OK) & ~identified[:n_terms]] = Status.WEAK_STEEPNESS
    to_effects = inverse[:n_terms] * (status == Status.OK)[:, None]
    influence = _influences(problem, sums, point, to_effects)

    # The first mean of the values of s is for the diagnostics. Each of the others is the steepness
    # that one term's effect rests on, with the classes weighted by their shares of its variance.
    weights = np.zeros((n_terms + 1, len(classes)))
    for index, (counted, (rows, _)) in enumerate(zip(classes, sums.v, strict=True)):
        weights[:, index] = counted.n_strict, *np.square(influence[:, rows]).sum(axis=1)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny) * chosen.unit
    is_used = np.zeros(len(class_of_group), bool)
    for counted in classes:
        is_used |= counted.window.is_used
    to_steepness = weights @ inverse[n_terms:]
    steepness = Steepness(
        weights @ point[n_terms:],
        _influences(problem, sums, point, to_steepness),
        np.diag(to_steepness @ sums.expected @ to_steepness.T),
    )
    touched = None
    if problem.columns:
        none = ClusterScores(np.zeros(()), np.zeros(len(problem.columns)), 0)
        touched = sum(sums.by_cluster, none).touched(n_terms)
    estimate = replace(
        common,
        overlap=Overlap.of(to_effects @ sums.expected @ to_effects.T * chosen.unit**2, touched),
        params=np.where(status == Status.OK, point[:n_terms] * chosen.unit, np.nan),
        status=status,
        influence=influence * chosen.unit,
        converged=converged,
        iterations=common.iterations + iterations,
    )
    return estimate, steepness, is_used


def _jacobian(point: Floats, n_terms: int, index: int) -> tuple[Ints, Floats]:
    """The parameters that one class's (θ, s) depend on, and its derivatives in them."""
    jacobian = point[n_terms + index] * np.eye(n_terms + 1)
    jacobian[:, -1] = np.append(point[:n_terms], 1)
    return np.append(np.arange(n_terms), n_terms + index), jacobian


def _derivatives(
    problem: ElasticityProblem,
    classes: list[CountedWindow],
    point: Floats,
    directions: Floats,
    task: int,
) -> _Derivatives:
    n_terms, size = problem.x.shape[1], len(point)
    score, expected, crossed = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    weight = scale = 0.0
    v: list[tuple[Ints, Floats]] = []
    by_cluster = []
    for index, counted in enumerate(classes):
        parameters, jacobian = _jacobian(point, n_terms, index)
        theta, passes = point[parameters[-1]] * jacobian[:, -1], counted.passes
        sums = passes(theta, directions, task)
        score[parameters] += sums.score @ jacobian
        expected[np.ix_(parameters, parameters)] += jacobian.T @ sums.information @ jacobian
        crossed[parameters[-1], :n_terms] = sums.score[:-1]
        weight += sums.weight
        scale += sums.scale * point[parameters[-1]] ** 2
        if sums.v is not None:
            rows = np.flatnonzero(problem.graph.by_row(counted.window.is_used))
            v.append((rows, sums.v[rows]))
            if problem.columns:
                at = theta, directions, sums.n_quadruples, np.eye(len(theta))
                last = LastPass(passes.readings, *at, passes.n_jobs)
                by_cluster.append(cluster_scores(problem, last, sums.v.T))
    return _Derivatives(
        score, expected, expected - crossed - crossed.T, weight, scale, v, by_cluster
    )


def _inverse(sums: _Derivatives) -> tuple[Floats, np.ndarray]:
    """The inverse of the information, and the parameters that it identifies.

    Far from the maximum the likelihood need not be concave, and the expected information serves.
    """
    curved = identify(sums.expected, sums.scale)
    excess = curved.basis.T @ (sums.observed - sums.expected / 2) @ curved.basis
    is_concave = (np.linalg.eigvalsh(excess) > 0).all()
    return curved.invert(sums.observed if is_concave else sums.expected), curved.identified


def _influences(
    problem: ElasticityProblem, sums: _Derivatives, point: Floats, weights: Floats
) -> Floats:
    """Each row's influence on some combinations of the score, which are the rows of `weights`."""
    influence = np.zeros((len(weights), problem.n_influences))
    for index, (rows, v) in enumerate(sums.v):
        parameters, jacobian = _jacobian(point, problem.x.shape[1], index)
        influence[:, rows] = weights[:, parameters] @ jacobian.T @ v.T
        if sums.by_cluster:
            of_clusters = weights[:, parameters] @ jacobian.T @ sums.by_cluster[index].influence
            influence[:, problem.graph.n_rows :] += of_clusters
    return influence
