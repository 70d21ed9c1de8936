"""Averages over dyads of functions of the index, with their bias correction and influence.

After Chernozhukov, Fernández-Val and Weidner. Distributions and average effects are both such.
"""

import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.estimators.fixed_effects.correction import node_means
from dyadreg.estimators.problem import Status
from dyadreg.fitting.covariance import Covariance, Spread
from dyadreg.fitting.options import Options
from dyadreg.fitting.refit import Refit, Source, refits
from dyadreg.fitting.variances import Variance


@dataclass(frozen=True)
class Integrand:
    """What is averaged, by graph row; and on the rows of the fit, its derivatives."""

    values: Floats  # NaN where it has no estimate
    first: Floats | float = 0.0  # in the index
    second: Floats | float = 0.0
    direct: Floats | float = 0.0  # in the slopes, with the index held fixed: terms by rows

    def __sub__(self, other: "Integrand") -> "Integrand":
        return Integrand(*(own - vars(other)[name] for name, own in vars(self).items()))


Quantity = Callable[[Refit], Integrand]


def probability(shift: Floats, refit: Refit) -> Integrand:
    """The event's, with the terms moved by `shift`."""
    values, solution = refit.probabilities(shift), refit.solution
    if solution is None or refit.point is None or not refit.answers(shift):
        return Integrand(values)
    shift = shift[:, solution.rows]
    index = refit.point.index + solution.theta @ shift
    weights = expit(index) * expit(-index)
    return Integrand(values, weights, weights * (1 - 2 * expit(index)), shift * weights)


def slope(term: int, scale: float, refit: Refit) -> Integrand:
    """The probability's derivative in one term. It is zero in a perfectly predicted row."""
    solution, point, values = refit.solution, refit.point, np.zeros(len(refit.event))
    if solution is None or point is None or refit.status[term] != Status.OK:
        return Integrand(values + np.nan)
    weights, theta = point.projection.weights, solution.theta[term]
    direct = np.zeros((len(refit.status), len(weights)))
    direct[term] = per_theta = weights / scale
    values[solution.rows] = own = theta * per_theta
    return Integrand(values, own * (1 - 2 * point.probability), own * (1 - 6 * weights), direct)


@dataclass(frozen=True)
class Averages:
    """Some quantities at each of a fit's thresholds, averaged over the graph's rows in `where`."""

    source: Source
    quantities: Sequence[Quantity]
    where: Mask | None = None

    @property
    def options(self) -> Options:
        return self.source.options

    def select(self, places: Ints) -> "Averages":
        return replace(self, source=self.source.select(places))

    def keys(self, variance: Variance) -> pd.Index:
        return self.source.keys(variance)

    def influences(self, variance: Variance) -> Generator[Floats, None, None]:
        for _, influence, _ in self._each(variance):
            yield variance.add_up(self.source.design.network, influence, 1.0)

    def estimate(self) -> tuple[Floats, Floats, list[Spread]]:
        """Thresholds by quantities, their covariance, and how each threshold's is made up."""
        network, count = self.source.design.network, len(self.source.grid.cuts)
        variance, budget = self.options.variance(network.kind), self.options.memory_gb * 1e9
        collector = Covariance(network, variance, count, len(self.quantities), budget)
        with contextlib.closing(collector):
            found = [
                (means, collector.add(rows, fitted)) for means, rows, fitted in self._each(variance)
            ]
            return (
                np.array([own for own, _ in found]),
                collector.result(),
                [own for _, own in found],
            )

    def _each(self, variance: Variance) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The averages, each row's influence on them, and the fitted probabilities."""
        n_rows = self.source.design.network.graph.n_rows
        weights = np.ones(n_rows) if self.where is None else 1.0 * self.where
        weights /= weights.sum()
        for refit in refits(self.source):
            fitted = refit.event.astype(float)
            if refit.solution is not None and refit.point is not None:
                fitted[refit.solution.rows] = refit.point.probability
            means, influence = (
                np.empty(len(self.quantities)),
                np.zeros((len(self.quantities), n_rows)),
            )
            for n, quantity in enumerate(self.quantities):
                integrand = quantity(refit)
                if np.isnan(plain := integrand.values @ weights):
                    means[n] = np.nan
                    continue
                bias = _linearise(refit, integrand, weights, influence[n])
                means[n] = plain - bias * self.options.estimator.corrected
                if not variance.model_based:
                    influence[n] *= refit.event - fitted
                if variance.by_node:  # nodes are then sampled, and so are the dyads averaged over
                    influence[n] += weights * (integrand.values - plain)
            yield means, influence, fitted


def _linearise(refit: Refit, integrand: Integrand, weights: Floats, loading: Floats) -> float:
    """The bias from estimated effects. `loading` gets each row's influence, less its b − P."""
    solution, point = refit.solution, refit.point
    if solution is None or point is None:
        return 0.0
    projection, weights = point.projection, weights[solution.rows]
    psi = projection.fitted(weights * integrand.first)
    gradient = solution.basis.T @ np.dot(integrand.direct, weights) + point.within @ (
        weights * integrand.first
    )
    loading[solution.rows] = psi + gradient @ point.inverse @ point.within
    skew = projection.weights * (1 - 2 * point.probability)
    return float(node_means(projection, weights * integrand.second - skew * psi))
