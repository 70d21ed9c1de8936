"""Newton's method for a logit with its fixed effects absorbed, and its bias correction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from dyadreg.arrays import Floats, Mask
from dyadreg.design.network.graph import Graph
from dyadreg.design.network.projection import Projection, project
from dyadreg.estimators.fixed_effects.predicted import proven_separated

# A step's *reach* is the most that it changes any row's index.
_TOLERANCE = 1e-8  # the reach of the last step
# A node with almost no weight can stall on rounding without moving anything else, so a step is also
# the last if its reach and its weighted mean square are below these.
_STALLED_REACH = 1e-3
_STALLED_MEAN_SQUARE = 1e-22
# Under pair effects, a step of more than this reach after this many steps is tested for separation.
_WATCH_REACH = 0.5
_WATCH_FROM = 6
_STARRED = 1.645  # the z at which a coefficient gets one star
# The limit on the correction's squared size, as a share of the estimate's. Past this, three in four
# simulated intervals missed the truth.
_MAX_SQUARED_SHARE = 0.5


@dataclass(frozen=True)
class Point:
    """The likelihood's derivatives at one index π, and the Newton step from there."""

    x: Floats
    index: Floats
    residual: Floats  # b − P, or for PPML y − μ
    projection: Projection  # weighted by w = P (1 − P), or for PPML by μ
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
    """Where Newton's method ended. `theta` is the change in the slopes since the start."""

    theta: Floats
    point: Point | None  # the last one with usable derivatives
    converged: bool
    iterations: int
    separated: Mask | None = None  # rows found on the way to be perfectly predicted


def derivatives(graph: Graph, x: Floats, sign: Floats, index: Floats, floor: float) -> Point:
    """Evaluate the derivatives at `index`, and solve for the Newton step.

    `x` is terms by rows and `sign` is 2b − 1. Raises `LinAlgError` if an eigenvalue of H, as a
    share of the sums that cancel to give it, is not above `floor`.
    """
    margin = sign * index
    odds = np.exp(-np.abs(margin))  # of the less likely outcome, so it cannot overflow
    likelier = 1 / (1 + odds)
    weights = odds * likelier**2
    residual = sign * likelier * np.where(margin > 0, odds, 1)
    return newton_step(graph, x, index, residual, weights, floor)


def newton_step(
    graph: Graph, x: Floats, index: Floats, residual: Floats, weights: Floats, floor: float
) -> Point:
    """`derivatives` for any likelihood, from each row's two derivatives in its index."""
    projection = project(graph, weights)
    weighted = np.empty((len(x) + 1, len(index)))
    np.multiply(x, weights, out=weighted[:-1])
    weighted[-1] = residual
    sums = graph.sums(weighted)
    fixed_effects = projection.solve(weighted, sums)
    # Rows of Σ w x̃ x̃′ and then the score, from node sums, so that x̃ itself is not formed.
    moments = gross = weighted @ x.T
    for node_sums, of_nodes in zip(sums, fixed_effects, strict=True):
        moments = moments - node_sums @ of_nodes[:-1].T
    values, vectors = np.linalg.eigh(moments[:-1])
    if not np.all(values > floor * (np.trace(gross) + weights.sum())):
        raise np.linalg.LinAlgError("the information is singular")
    inverse = vectors / values @ vectors.T
    step = inverse @ moments[-1]
    # The fixed effects move by their fit to the residual, less their fit to the step in the slopes.
    blend = np.append(-step, 1)
    change = step @ x + graph.expand([blend @ of_nodes for of_nodes in fixed_effects])
    return Point(x, index, residual, projection, inverse, step, change)


def fit_logit(
    graph: Graph,
    x: Floats,
    sign: Floats,
    start: Floats,
    maxiter: int,
    floor: float,
) -> LogitFit:
    """Maximise from the index `start`; with no rows in `x`, over the fixed effects alone.

    A small last step proves that the maximum exists; `conditional.newton` gives the argument.
    """
    theta = np.zeros(len(x))
    index = start
    point = None
    for iteration in range(maxiter + 1):
        try:
            point = derivatives(graph, x, sign, index, floor)
        except np.linalg.LinAlgError:
            break
        reach = np.abs(point.change).max()
        if reach < _TOLERANCE or _stalled(point, reach):
            return LogitFit(theta + point.step, point, True, iteration)
        if iteration == maxiter or not np.isfinite(reach):
            break
        # With pair effects, an iterative solver would lose sight of rows whose weights vanish.
        can_separate = graph.pair_effect is not None and len(x) > 0
        if can_separate and iteration >= _WATCH_FROM and reach > _WATCH_REACH:
            separated = proven_separated(graph, x, sign, point.change)
            if separated.any():
                return LogitFit(theta, point, False, iteration, separated)
        # A step of reach at most 1 always lowers the loss, so only longer ones are checked.
        step_length = 1.0
        loss = _loss(sign * index) if reach > 1 else 0.0
        while step_length * reach > 1 and _loss(sign * (index + step_length * point.change)) > loss:
            step_length /= 2
        theta = theta + step_length * point.step
        index = index + step_length * point.change
    return LogitFit(theta, point, False, iteration)


def _stalled(point: Point, reach: float) -> bool:
    """Whether the step is short, and moves only rows that have almost no weight."""
    weights = point.projection.weights
    return bool(
        reach < _STALLED_REACH and weights @ point.change**2 < _STALLED_MEAN_SQUARE * weights.sum()
    )


def _loss(margin: Floats) -> float:
    """Minus the log likelihood, Σ log(1 + exp(−margin)), in a form that cannot overflow."""
    return float(np.log1p(np.exp(-np.abs(margin))).sum() - np.minimum(margin, 0).sum())


def node_means(projection: Projection, values: Floats) -> Floats:
    """S[a] = ½ Σ (Σ a / Σ w) over every fixed effect, with the inner sums over its rows."""
    sets = zip(projection.graph.sums(values), projection.totals, strict=True)
    return np.sum([(sums / total).sum(axis=-1) for sums, total in sets], axis=0) / 2


def correction(point: Point) -> Floats:
    """δ = H⁻¹ S[w (1 − 2P) x̃], to be added to the slopes at the maximum.

    It removes the leading bias from estimating the fixed effects (Fernández-Val and Weidner, 2016).
    """
    skew = point.projection.weights * (1 - 2 * point.probability)
    return point.inverse @ node_means(point.projection, skew * point.within)


def broke_down(point: Point, theta: Floats, shift: Floats, terms: Floats) -> bool:
    """Whether a first-order correction has outgrown what it corrects.

    It has if it exceeds both its noise and most of the estimate, or turns one term significant the
    other way. Each row of `terms` gives one reported term from θ.
    """
    # Both sizes are squared and in standard errors, so noise alone has a size of about len(θ).
    shift_size = shift @ np.linalg.solve(point.inverse, shift)
    theta_size = theta @ np.linalg.solve(point.inverse, theta)
    if not shift_size <= max(_MAX_SQUARED_SHARE * theta_size, len(theta)):
        return True
    flipped = terms[(terms @ theta) * (terms @ (theta + shift)) < 0]
    # Near separation the residuals vanish, and a sandwich is far below the model-based variance.
    model = np.einsum("cd,de,ce->c", flipped, point.inverse, flipped)
    sandwich = np.square(flipped @ point.inverse @ point.within * point.residual).sum(axis=1)
    corrected = flipped @ (theta + shift)
    return bool(np.any(corrected**2 > _STARRED**2 * np.minimum(model, sandwich)))
