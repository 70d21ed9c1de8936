"""Counterfactual distributions and quantiles, after Chernozhukov, Fernández-Val and Weidner."""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dyadreg.arrays import Floats, Ints, Seed
from dyadreg.estimators.fixed_effects.correction import node_means
from dyadreg.fitting.covariance import Covariance
from dyadreg.fitting.refit import Refit, Source, refits
from dyadreg.inference.bands import critical_values
from dyadreg.inference.contrasts import Combination


@dataclass(frozen=True)
class Curve:
    """An estimate with its simultaneous band."""

    estimate: Floats
    lower: Floats
    upper: Floats
    se: Floats | None = None

    def __sub__(self, other: "Curve") -> "Curve":
        with np.errstate(invalid="ignore"):  # both unbounded
            return Curve(
                self.estimate - other.estimate, self.lower - other.upper, self.upper - other.lower
            )


@dataclass(frozen=True)
class Distributions:
    baseline: Curve
    counterfactual: Curve
    effect: Curve
    ordered: Floats  # the observed outcome, sorted
    counts: Ints  # how many of its values lie at or below each threshold


def averages(source: Source, shifts: list[Floats]) -> tuple[Floats, Floats]:
    """F at each threshold under each shift of the terms, and the covariance of them all."""
    network, options, count = source.design.network, source.options, len(source.grid.cuts)
    variance, shares = options.variance(network.kind), []
    collector = Covariance(network, variance, count, len(shifts), options.memory_gb * 1e9)
    with contextlib.closing(collector):
        for refit in refits(source):
            found = [_average(refit, shift, options.estimator.corrected) for shift in shifts]
            shares.append([share for share, _ in found])
            influence = np.array([loading for _, loading in found])
            probability = np.nan_to_num(refit.probabilities(0 * shifts[0]))
            if not variance.model_based:
                influence *= refit.event - probability
            if variance.by_node:  # nodes are then sampled, and with them the dyads averaged over
                moved = np.nan_to_num([refit.probabilities(shift) for shift in shifts])
                influence += (moved - moved.mean(axis=1, keepdims=True)) / moved.shape[1]
            collector.add(influence, probability)
        return np.array(shares), collector.result()


def _average(refit: Refit, shift: Floats, corrected: bool) -> tuple[float, Floats]:
    """F*, and each row's influence on it without the factor b − P."""
    solution, point, n = refit.solution, refit.point, len(refit.event)
    share, loading = float(refit.probabilities(shift).mean()), np.zeros(n)
    if solution is None or point is None or np.isnan(share):
        return share, loading
    shift, projection = shift[:, solution.rows], point.projection
    index = point.index + solution.theta @ shift
    moved = expit(index)
    weights = moved * expit(-index)
    psi = projection.fitted(weights)
    if corrected:
        skew = projection.weights * (1 - 2 * point.probability)
        share -= float(node_means(projection, weights * (1 - 2 * moved) - skew * psi)) / n
    gradient = (solution.basis.T @ shift + point.within) @ weights
    loading[solution.rows] = (psi + gradient @ point.inverse @ point.within) / n
    return share, loading


def distributions(
    source: Source, baseline: Floats, changed: Floats, alpha: float, draws: int, seed: Seed
) -> Distributions:
    shares, cov = averages(source, [baseline, changed])
    count, usable = len(shares), np.isfinite(shares.ravel())
    both = Combination.of(np.eye(2 * count), shares.ravel(), cov, usable)
    effect = Combination.of(np.kron(np.eye(count), [-1, 1]), shares.ravel(), cov, usable)
    wide, narrow = np.nan_to_num(critical_values([both, effect], alpha, draws, seed))

    curves = []
    for share, se in zip(shares.T, both.se.reshape(count, 2).T, strict=True):
        middle, lower, upper = (_rearranged(share + c * se) for c in (0, -wide, wide))
        curves.append(Curve(middle, lower, upper, se))
    gap, margin = effect.estimate, narrow * effect.se
    ordered = np.sort(source.design.outcome)
    events = source.grid.events(source.design.outcome, source.design.ids.group)
    counts = np.array([np.count_nonzero(events.at(k)) for k in range(count)])
    difference = Curve(gap, gap - margin, gap + margin, effect.se)
    return Distributions(curves[0], curves[1], difference, ordered, counts)


def _rearranged(values: Floats) -> Floats:
    """Sorted and clipped to [0, 1], which keeps a band's coverage; gaps stay in place."""
    values = np.clip(values, 0, 1)
    values[np.isfinite(values)] = np.sort(values[np.isfinite(values)])
    return values


def quantiles(found: Distributions, curve: Curve, levels: Floats) -> Curve:
    """Invert a distribution and its band.

    Between two thresholds the estimate follows the shape of the observed distribution, so that
    unchanged covariates give the sample's quantiles. The band assumes no shape, and takes in the
    whole step. Off the grid the estimate is NaN.
    """
    known = np.isfinite(curve.estimate)
    if not known.any():
        return Curve(*np.full((3, len(levels)), np.nan))
    shares, counts, n = curve.estimate[known], found.counts[known], len(found.ordered)
    values = np.concatenate([[-np.inf], found.ordered, [np.inf]])  # by rank, from 1
    ranks = np.ceil(np.interp(levels, shares, counts) - 1e-4).astype(np.int64)
    at_floor = values[counts[0]] == values[1]  # the first threshold is the least outcome
    # A quantile's threshold holds its level only to within one row.
    on_grid = (levels <= shares[-1] + 1 / n) & (at_floor | (levels >= shares[0] - 1 / n))

    def step(band: Floats) -> Ints:
        return np.searchsorted(band[known], levels - 1e-9)

    lower = values[np.append(0, counts)[step(curve.upper)] + 1]
    upper = values[np.append(counts, n + 1)[step(curve.lower)]]
    return Curve(np.where(on_grid, values[ranks], np.nan), lower, upper)
