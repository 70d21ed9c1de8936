"""Simulated trade data that follows the model exactly at every threshold.

With t = log(1 + c) and a(t) = t / (t + HALF), P(trade ≤ c) = Λ(x′θ(t) + effects + SLOPE · t), where
θ(t) = START + a(t) · CHANGE. Covariates enter as deviations small enough that this rises in t.
Λ is the logistic distribution function, and the fixed effects are one for each exporter and
importer. A default fit is of P(trade > c), so its coefficients are −θ.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Floats, Seed
from dyadreg.errors import DyadregError, check_count
from dyadreg.inference.supt import generator
from dyadreg.runtime.limits import check_memory

_TERMS = ["ldist", "legal", "border", "language", "religion"]
_START = np.array([1.0, -0.2, 0.3, -0.5, -0.4])  # the coefficients at zero trade
_CHANGE = np.array([0.8, -1.4, -1.4, 0.0, 0.0])  # what they gain as trade grows without bound
_CENTRE = np.array([4.2, 0, 0, 0, 0])  # the covariates enter as deviations from this
_HALF = 12.0  # the t at which half of that change has happened
_SLOPE = 0.8
_BORDER_SHARE = 0.06  # the nearest pairs, which share a border
_PAIR_BYTES = 200.0  # the memory allowed for each ordered pair


def gravity(n: int = 100, *, seed: Seed = 0) -> pd.DataFrame:
    """Simulated trade between `n` countries, with about half the flows zero.

    The coefficients of ``ldist``, ``legal`` and ``border`` vary over the distribution, and those
    of ``language`` and ``religion`` do not. `gravity_params` gives their true values.

    Parameters
    ----------
    n : int
        The number of countries.
    seed : int, numpy.random.Generator or None
        For the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each ordered pair: ``exporter``, ``importer``, ``trade`` and the five
        covariates, named as in `datasets.load_trade`.

    See Also
    --------
    gravity_params : The true coefficients at any thresholds.
    dyadreg.datasets.load_trade : The real data that this imitates.

    Examples
    --------
    >>> gravity(30, seed=1).shape
    (870, 8)
    """
    check_count("n", n, 4)
    check_memory(_PAIR_BYTES * n * n, f"A network of {n:,} countries", "Use a smaller n.")
    rng = generator(seed)
    i, j = np.nonzero(~np.eye(n, dtype=bool))

    # Countries lie in the unit square, and each has one of three legal systems, one of four
    # languages, and a share of its people in a common religion.
    location = rng.uniform(size=(2, n))
    law = rng.integers(3, size=n)
    language = rng.integers(4, size=n)
    religion = rng.beta(0.6, 0.9, n)
    distance = np.hypot(*(location[:, i] - location[:, j]))
    ldist = np.log(150 * (distance + 0.04))
    border = distance < np.quantile(distance, _BORDER_SHARE)
    x = np.stack(
        [
            ldist,
            law[i] == law[j],
            border,
            language[i] == language[j],
            religion[i] * religion[j],
        ],
        axis=1,
    )

    # Large countries trade more in both roles, which lowers P(trade ≤ c).
    size = rng.normal(size=n)
    size -= size.mean()
    importer_noise = rng.normal(scale=0.3, size=n)
    fixed_effects = 0.3 - size[i] - 0.8 * size[j] + importer_noise[j]

    gap = rng.logistic(size=len(i)) - fixed_effects - (x - _CENTRE) @ _START
    trade = flows(gap, (x - _CENTRE) @ _CHANGE)
    names = countries(n)
    columns = {"exporter": names.take(i), "importer": names.take(j), "trade": trade}
    return pd.DataFrame(columns | dict(zip(_TERMS, x.T, strict=True)))


def countries(n: int) -> pd.Index:
    """Names such as C001 to C100, padded so that they sort in order."""
    digits = len(str(n))
    return pd.Index([f"C{k + 1:0{digits}d}" for k in range(n)])


def flows(gap: Floats, tilt: Floats) -> Floats:
    """The trade at which the model's index reaches each pair's logistic shock.

    `gap` is the shock less the index at zero trade, and `tilt` is x′CHANGE. A gap below zero means
    no trade. Otherwise t is the positive root of gap = SLOPE · t + tilt · a(t), a quadratic.
    """
    gap = np.maximum(gap, 0)
    linear = _SLOPE * _HALF + tilt - gap
    root = np.sqrt(linear**2 + 4 * _SLOPE * _HALF * gap)
    return np.expm1(2 * gap * _HALF / (root + linear))


def share_of_change(thresholds: ArrayLike) -> Floats:
    """a(t) at these values of trade: the share of their change that the coefficients have made."""
    values = np.atleast_1d(np.asarray(thresholds, float))
    if values.ndim != 1 or not np.all((values >= 0) & np.isfinite(values)):
        raise DyadregError("thresholds must be a flat list of values of trade, zero or above.")
    t = np.log1p(values)
    return t / (t + _HALF)


def gravity_params(thresholds: ArrayLike) -> pd.DataFrame:
    """The true coefficients behind `gravity`, with the signs of a default fit.

    Parameters
    ----------
    thresholds : array_like
        Values of trade, such as a fit's ``diagnostics["threshold"]``, whose labels are kept.

    Returns
    -------
    pandas.DataFrame
        Terms by thresholds, like ``params``.

    See Also
    --------
    gravity : The simulated data that has these coefficients.

    Examples
    --------
    >>> float(gravity_params([0, 1000]).loc["ldist", 0])
    -1.0
    """
    params = -(_START[:, None] + _CHANGE[:, None] * share_of_change(thresholds))
    values = np.atleast_1d(np.asarray(thresholds, float))
    columns = thresholds.index if isinstance(thresholds, pd.Series) else values
    return pd.DataFrame(params, pd.Index(_TERMS, name="term"), columns)
