"""Newton's method for a logit with sender and receiver effects absorbed."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dyadreg.arrays import Floats, Ints
from dyadreg.design.graph import Graph
from dyadreg.design.projection import Projection


@dataclass(frozen=True)
class Point:
    """The likelihood's derivatives at one index π, and the Newton step from there."""

    index: Floats
    probability: Floats
    residual: Floats  # b − P
    projection: Projection  # weighted by w = P (1 − P)
    within: Floats  # x̃, terms by rows
    inverse: Floats  # of H = Σ w x̃ x̃′
    step: Floats  # in the slopes
    change: Floats  # in the index


@dataclass(frozen=True)
class LogitFit:
    theta: Floats
    point: Point | None  # the last one with usable derivatives
    converged: bool
    iterations: int


def derivatives(
    graph: Graph, component: Ints, x: Floats, sign: Floats, index: Floats, floor: float
) -> Point:
    """`x` is terms by rows and `sign` is 2b − 1. Raises `LinAlgError` below the eigenvalue floor."""
    miss = expit(-sign * index)
    weights, residual = miss * expit(sign * index), sign * miss
    projection = Projection(graph, weights, component)
    weighted = np.vstack([x * weights, residual])
    fitted = projection.fitted(weighted)
    within = x - fitted[:-1]
    values, vectors = np.linalg.eigh((within * weights) @ within.T)
    if not np.all(values > floor * (np.vdot(weighted[:-1], x) + weights.sum())):
        raise np.linalg.LinAlgError("the information is singular")
    inverse = vectors / values @ vectors.T
    step = inverse @ (within @ residual)
    probability = np.where(sign > 0, 1 - miss, miss)
    change = step @ within + fitted[-1]
    return Point(index, probability, residual, projection, within, inverse, step, change)


def fit_logit(
    graph: Graph, component: Ints, x: Floats, sign: Floats, start: Floats, maxiter: int,
    floor: float,
) -> LogitFit:  # fmt: skip
    """Maximise from the index `start`; with no rows in `x`, over the effects alone.

    As in `newton`, a small last step proves that the maximum exists.
    """
    theta, index, point = np.zeros(len(x)), start, None
    for iteration in range(maxiter + 1):
        try:
            point = derivatives(graph, component, x, sign, index, floor)
        except np.linalg.LinAlgError:
            break
        reach = np.abs(point.change).max()
        weights = point.projection.weights
        # A node with almost no weight can stall on rounding without moving anything else.
        if reach < 1e-9 or (reach < 1e-3 and weights @ point.change**2 < 1e-22 * weights.sum()):
            return LogitFit(theta + point.step, point, True, iteration)
        if iteration == maxiter or not np.isfinite(reach):
            break
        share, loss = 1.0, _loss(sign * index) if reach > 1 else 0.0
        while share * reach > 1 and _loss(sign * (index + share * point.change)) > loss:
            share /= 2
        theta, index = theta + share * point.step, index + share * point.change
    return LogitFit(theta, point, False, iteration)


def _loss(margin: Floats) -> float:
    return float(np.log1p(np.exp(-np.abs(margin))).sum() - np.minimum(margin, 0).sum())
