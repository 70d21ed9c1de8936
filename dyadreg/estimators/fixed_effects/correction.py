"""The analytical bias correction, and the signs that it has broken down."""

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.design.network.projection import Projection
from dyadreg.estimators.fixed_effects.likelihood import Point

_STARRED = 1.645  # the z at which a coefficient gets one star
# The limit on the correction's squared size, as a share of the estimate's. Past this, three in four
# simulated intervals missed the truth.
_MAX_SQUARED_SHARE = 0.5


def node_means(projection: Projection, values: Floats) -> Floats:
    """S[a] = ½ Σ (Σ a / Σ w) over every effect, with the inner sums over its rows."""
    sets = zip(projection.graph.sums(values), projection.totals, strict=True)
    return np.sum([(sums / total).sum(axis=-1) for sums, total in sets], axis=0) / 2


def correction(point: Point) -> Floats:
    """δ, to be added to the slopes at the maximum."""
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
