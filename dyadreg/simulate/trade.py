"""Simulated trade data that follows the model exactly at every threshold.

With t = log(1 + c) and a(t) = t / (t + HALF), P(trade ≤ c) = Λ(x′θ(t) + effects + SLOPE · t), where
θ(t) = START + a(t) · CHANGE. Covariates enter as deviations small enough that this rises in t.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Floats, Seed
from dyadreg.errors import DyadregError, check_count
from dyadreg.inference.supt import generator
from dyadreg.runtime.limits import check_memory

_TERMS = ["ldist", "legal", "border", "language", "religion"]
_START = np.array([1.0, -0.2, 0.3, -0.5, -0.4])
_CHANGE = np.array([0.8, -1.4, -1.4, 0.0, 0.0])
_CENTRE = np.array([4.2, 0, 0, 0, 0])
_HALF, _SLOPE = 12.0, 0.8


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

    Examples
    --------
    >>> gravity(30, seed=1).shape
    (870, 8)
    """
    check_count("n", n, 4)
    check_memory(200.0 * n * n, f"A network of {n:,} countries", "Use a smaller n.")
    rng = generator(seed)
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    place = rng.uniform(size=(2, n))
    distance = np.hypot(*(place[:, i] - place[:, j]))
    law, tongue, faith = rng.integers(3, size=n), rng.integers(4, size=n), rng.beta(0.6, 0.9, n)
    near = distance < np.quantile(distance, 0.06)
    ldist = np.log(150 * (distance + 0.04))
    x = np.stack([ldist, law[i] == law[j], near, tongue[i] == tongue[j], faith[i] * faith[j]], 1)
    size = rng.normal(size=n)
    size -= size.mean()
    effects = 0.3 - size[i] - 0.8 * size[j] + rng.normal(scale=0.3, size=n)[j]

    gap = rng.logistic(size=len(i)) - effects - (x - _CENTRE) @ _START
    names, trade = countries(n), flows(gap, (x - _CENTRE) @ _CHANGE)
    ids = {"exporter": names.take(i), "importer": names.take(j), "trade": trade}
    return pd.DataFrame(ids | dict(zip(_TERMS, x.T, strict=True)))


def countries(n: int) -> pd.Index:
    return pd.Index([f"C{k + 1:0{len(str(n))}d}" for k in range(n)])


def flows(gap: Floats, tilt: Floats) -> Floats:
    """Invert the distribution at a logistic shock: gap = SLOPE · t + tilt · a(t), or no trade."""
    gap = np.maximum(gap, 0)
    linear = _SLOPE * _HALF + tilt - gap
    return np.expm1(2 * gap * _HALF / (np.sqrt(linear**2 + 4 * _SLOPE * _HALF * gap) + linear))


def progress(thresholds: ArrayLike) -> Floats:
    """a(t) at these values of trade."""
    values = np.atleast_1d(np.asarray(thresholds, float))
    if values.ndim != 1 or not np.all((values >= 0) & np.isfinite(values)):
        raise DyadregError("thresholds must be a flat list of values of trade, zero or above.")
    t = np.log1p(values)
    return t / (t + _HALF)


def gravity_params(thresholds: ArrayLike) -> pd.DataFrame:
    """The true coefficients behind `gravity`.

    Parameters
    ----------
    thresholds : array_like
        Values of trade, such as a fit's ``diagnostics["threshold"]``, whose labels are kept.

    Returns
    -------
    pandas.DataFrame
        Terms by thresholds, like ``params``.

    Examples
    --------
    >>> float(gravity_params([0, 1000]).loc["ldist", 0])
    1.0
    """
    params = _START[:, None] + _CHANGE[:, None] * progress(thresholds)
    values = np.atleast_1d(np.asarray(thresholds, float))
    columns = thresholds.index if isinstance(thresholds, pd.Series) else values
    return pd.DataFrame(params, pd.Index(_TERMS, name="term"), columns)
