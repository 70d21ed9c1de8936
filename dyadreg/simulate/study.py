"""Summarise Monte Carlo replications, each figure with its simulation error."""

from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.fitting.path import normal_critical

JOINT = "critical_value", "supt_pvalue", "wald_pvalue"
Figure = tuple[float, float]  # a value and its simulation error


class MonteCarloResults:
    """The results of `monte_carlo`.

    Each figure has its simulation standard error in a column ending in ``_mcse``. Figures use the
    replications that gave an estimate; ``failed`` counts the others.
    """

    def __init__(self, truth: pd.DataFrame, methods: list[str], outcomes: Floats, alpha: float):
        count = truth.shape[1]
        self._truth, self._methods, self._alpha = truth, methods, alpha
        self._estimates, self._se, self._joint = np.split(outcomes, [count, 2 * count], axis=2)

    def estimates(self) -> pd.DataFrame:
        """Every ``estimate`` and ``se``, by (replication, method, label, term)."""
        index = self._index(pd.RangeIndex(len(self._se), name="replication"))
        return pd.DataFrame({"estimate": self._estimates.ravel(), "se": self._se.ravel()}, index)

    def pointwise(self) -> pd.DataFrame:
        """How each coefficient is estimated, by (method, label, term).

        Returns
        -------
        pandas.DataFrame
            ``truth``, ``bias``, ``median_bias``, ``rmse``, ``se_sd`` (the mean standard error over
            the estimates' standard deviation), ``size`` (of the two-sided test of the truth),
            ``coverage`` and ``failed``.
        """
        truth, rows = self._truth.to_numpy().T, []
        for m, k, t in np.ndindex(self._se.shape[1:]):
            known = np.isfinite(self._se[:, m, k, t])
            error, se = self._estimates[known, m, k, t] - truth[k, t], self._se[known, m, k, t]
            rejects = np.abs(error) > normal_critical(self._alpha) * se
            mse, spread = _mean(error**2)
            figures = {
                "bias": _mean(error),
                "median_bias": _median(error),
                "rmse": (np.sqrt(mse), spread / (2 * np.sqrt(mse))),
                "se_sd": _se_over_sd(se, error),
                "size": _rate(rejects),
                "coverage": _rate(~rejects),
            }
            rows.append({"truth": truth[k, t], **_columns(figures), "failed": int((~known).sum())})
        return pd.DataFrame(rows, self._index())

    def joint(self) -> pd.DataFrame:
        """How inference across thresholds does, by (method, term).

        Returns
        -------
        pandas.DataFrame
            ``pointwise_coverage`` and ``supt_coverage`` of the whole path; ``supt_rejection`` and
            ``wald_rejection`` of equality, which are sizes where ``constant`` is True and powers
            where not; and ``failed``, the replications with a gap at some threshold.
        """
        truth, rows = self._truth.to_numpy(), []
        for m, t in np.ndindex(len(self._methods), len(truth)):
            z = np.abs(self._estimates[:, m, :, t] - truth[t]) / self._se[:, m, :, t]
            known = np.isfinite(z).all(axis=1)
            largest, (critical, supt, wald) = z[known].max(axis=1), self._joint[known, m, :, t].T
            figures = {
                "pointwise_coverage": _rate(largest <= normal_critical(self._alpha)),
                "supt_coverage": _rate(largest <= critical),
                "supt_rejection": _rate(supt[np.isfinite(supt)] < self._alpha),
                "wald_rejection": _rate(wald[np.isfinite(wald)] < self._alpha),
            }
            constant = bool(np.ptp(truth[t]) == 0)
            rows.append({"constant": constant, **_columns(figures), "failed": int((~known).sum())})
        index = pd.MultiIndex.from_product(
            [self._methods, self._truth.index], names=["method", "term"]
        )
        return pd.DataFrame(rows, index)

    def __repr__(self) -> str:
        shown = ["truth", "bias", "median_bias", "rmse", "se_sd", "size", "failed"]
        table = self.pointwise()[shown].round(3).to_string(max_rows=60)
        return f"Monte Carlo study of {len(self._se):,} simulated data sets\n{table}"

    def _index(self, *outer: pd.Index) -> pd.Index:
        truth = self._truth
        levels = [*outer, pd.Index(self._methods, name="method"), truth.columns, truth.index]
        codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
        index = pd.MultiIndex(levels, list(codes), names=[level.name for level in levels])
        return index.droplevel("link") if truth.columns.name == "link" else index


def _columns(figures: dict[str, Figure]) -> dict[str, float]:
    pairs = ({name: value, f"{name}_mcse": error} for name, (value, error) in figures.items())
    return {name: value for pair in pairs for name, value in pair.items()}


def _mean(values: Any) -> Figure:
    if len(values) < 2:
        return np.nan, np.nan
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))


def _rate(happened: Any) -> Figure:
    """The error adds one success and one failure, so that a rate of zero does not look certain."""
    if len(happened) < 2:
        return np.nan, np.nan
    shrunk = (np.sum(happened) + 1) / (len(happened) + 2)
    return float(np.mean(happened)), float(np.sqrt(shrunk * (1 - shrunk) / len(happened)))


def _median(values: Floats) -> Figure:
    """The error comes from the order statistics that bound a 95% interval for the median."""
    if len(values) < 2:
        return np.nan, np.nan
    reach = min(0.98 / np.sqrt(len(values)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return middle, (high - low) / 3.92


def _se_over_sd(se: Floats, error: Floats) -> Figure:
    """The error is by the delta method."""
    if len(se) < 2 or np.ptp(error) == 0:
        return np.nan, np.nan
    ratio, squares = float(se.mean() / error.std(ddof=1)), (error - error.mean()) ** 2
    return ratio, ratio * _mean(se / se.mean() - squares / squares.mean() / 2)[1]
