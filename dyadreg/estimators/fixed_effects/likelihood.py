"""Newton's method for a logit with its fixed effects absorbed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from dyadreg.arrays import Floats, Mask
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.projection import Projection, project
from dyadreg.estimators.fixed_effects.predicted import proven_separated

_WATCH_FROM = 6  # Newton steps


@dataclass(frozen=True)
class Point:
    """The likelihood's derivatives at one index π, and the Newton step from there."""

    x: Floats
    index: Floats
    residual: Floats  # b − P
    projection: Projection  # weighted by w = P (1 − P)
    inverse: Floats  # of H = Σ w x̃ x̃′
    step: Floats  # in the slopes
    change: Floats  # in the index

    @cached_property
    def probability(self) -> Floats:
        return expit(self.index)

    @cached_property
    def within(self) -> Floats:
        """x̃, terms by rows."""
        return self.projection.residual(self.x)


@dataclass(frozen=True)
class LogitFit:
    theta: Floats
    point: Point | None  # the last one with usable derivatives
    converged: bool
    iterations: int
    separated: Mask | None = None  # rows found on the way to be perfectly predicted


def derivatives(graph: Graph, x: Floats, sign: Floats, index: Floats, floor: float) -> Point:
    """`x` is terms by rows and `sign` is 2b − 1. Raises `LinAlgError` if H is below `floor`."""
    margin = sign * index
    odds = np.exp(-np.abs(margin))
    likelier = 1 / (1 + odds)
    weights, residual = odds * likelier**2, sign * likelier * np.where(margin > 0, odds, 1)
    projection = project(graph, weights)
    weighted = np.empty((len(x) + 1, len(index)))
    np.multiply(x, weights, out=weighted[:-1])
    weighted[-1] = residual
    sums = graph.sums(weighted)
    effects = projection.solve(weighted, sums)
    # Rows of Σ w x̃ x̃′ and then the score, from node sums, so that x̃ itself is not formed.
    moments = gross = weighted @ x.T
    for own_sums, own in zip(sums, effects, strict=True):
        moments = moments - own_sums @ own[:-1].T
    values, vectors = np.linalg.eigh(moments[:-1])
    if not np.all(values > floor * (np.trace(gross) + weights.sum())):
        raise np.linalg.LinAlgError("the information is singular")
    inverse = vectors / values @ vectors.T
    step = inverse @ moments[-1]
    blend = np.append(-step, 1)
    change = step @ x + graph.expand([blend @ own for own in effects])
    return Point(x, index, residual, projection, inverse, step, change)


def fit_logit(
    graph: Graph, x: Floats, sign: Floats, start: Floats, maxiter: int, floor: float,
) -> LogitFit:  # fmt: skip
    """Maximise from the index `start`; with no rows in `x`, over the effects alone.

    As in `newton`, a small last step proves that the maximum exists.
    """
    theta, index, point = np.zeros(len(x)), start, None
    for iteration in range(maxiter + 1):
        try:
            point = derivatives(graph, x, sign, index, floor)
        except np.linalg.LinAlgError:
            break
        reach = np.abs(point.change).max()
        weights = point.projection.weights
        # A node with almost no weight can stall on rounding without moving anything else.
        if reach < 1e-8 or (reach < 1e-3 and weights @ point.change**2 < 1e-22 * weights.sum()):
            return LogitFit(theta + point.step, point, True, iteration)
        if iteration == maxiter or not np.isfinite(reach):
            break
        # With pair effects, an iterative solver would lose sight of rows whose weights vanish.
        watch = graph.pair is not None and len(x) and iteration >= _WATCH_FROM and reach > 0.5
        if watch and (separated := proven_separated(graph, x, sign, point.change)).any():
            return LogitFit(theta, point, False, iteration, separated)
        share, loss = 1.0, _loss(sign * index) if reach > 1 else 0.0
        while share * reach > 1 and _loss(sign * (index + share * point.change)) > loss:
            share /= 2
        theta, index = theta + share * point.step, index + share * point.change
    return LogitFit(theta, point, False, iteration)


def _loss(margin: Floats) -> float:
    return float(np.log1p(np.exp(-np.abs(margin))).sum() - np.minimum(margin, 0).sum())
