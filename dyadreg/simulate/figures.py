"""Summaries of replications, each with its simulation error."""

from typing import Any

import numpy as np

from dyadreg.arrays import Floats

Figure = tuple[float, float]  # a value and its simulation error
_Z_95 = 1.96  # standard errors on each side of a 95% interval


def with_errors(figures: dict[str, Figure]) -> dict[str, float]:
    """Flatten the figures, so that each `name` is followed by its error as `name_mcse`."""
    flat = {}
    for name, (value, error) in figures.items():
        flat[name] = value
        flat[f"{name}_mcse"] = error
    return flat


def mean(values: Any) -> Figure:
    if len(values) < 2:
        return np.nan, np.nan
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return float(np.mean(values)), float(error)


def rate(happened: Any) -> Figure:
    """The share of replications in which something happened.

    The error adds one success and one failure, so that a rate of zero does not look certain.
    """
    if len(happened) < 2:
        return np.nan, np.nan
    shrunk = (np.sum(happened) + 1) / (len(happened) + 2)
    error = np.sqrt(shrunk * (1 - shrunk) / len(happened))
    return float(np.mean(happened)), float(error)


def median(values: Floats) -> Figure:
    """The median, with an error from the order statistics that bound its 95% interval."""
    if len(values) < 2:
        return np.nan, np.nan
    # The share of n values that fall below the true median has standard error 1 / (2 √n).
    margin = min(_Z_95 / 2 / np.sqrt(len(values)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - margin, 0.5, 0.5 + margin])
    return middle, (high - low) / (2 * _Z_95)


def se_over_sd(se: Floats, error: Floats) -> Figure:
    """The mean standard error over the standard deviation of the estimation errors.

    Its simulation error is by the delta method.
    """
    if len(se) < 2 or np.ptp(error) == 0:
        return np.nan, np.nan
    ratio = float(se.mean() / error.std(ddof=1))
    squares = (error - error.mean()) ** 2
    influence_on_log = se / se.mean() - squares / squares.mean() / 2
    _, relative_error = mean(influence_on_log)
    return ratio, ratio * relative_error
