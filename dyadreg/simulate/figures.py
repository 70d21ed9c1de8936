"""Summaries of replications, each with its simulation error."""

from typing import Any

import numpy as np

from dyadreg.arrays import Floats

Figure = tuple[float, float]  # a value and its simulation error


def with_errors(figures: dict[str, Figure]) -> dict[str, float]:
    pairs = ({name: value, f"{name}_mcse": error} for name, (value, error) in figures.items())
    return {name: value for pair in pairs for name, value in pair.items()}


def mean(values: Any) -> Figure:
    if len(values) < 2:
        return np.nan, np.nan
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))


def rate(happened: Any) -> Figure:
    """The error adds one success and one failure, so that a rate of zero does not look certain."""
    if len(happened) < 2:
        return np.nan, np.nan
    shrunk = (np.sum(happened) + 1) / (len(happened) + 2)
    return float(np.mean(happened)), float(np.sqrt(shrunk * (1 - shrunk) / len(happened)))


def median(values: Floats) -> Figure:
    """The error comes from the order statistics that bound a 95% interval for the median."""
    if len(values) < 2:
        return np.nan, np.nan
    reach = min(0.98 / np.sqrt(len(values)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return middle, (high - low) / 3.92


def se_over_sd(se: Floats, error: Floats) -> Figure:
    """The error is by the delta method."""
    if len(se) < 2 or np.ptp(error) == 0:
        return np.nan, np.nan
    ratio, squares = float(se.mean() / error.std(ddof=1)), (error - error.mean()) ** 2
    return ratio, ratio * mean(se / se.mean() - squares / squares.mean() / 2)[1]
