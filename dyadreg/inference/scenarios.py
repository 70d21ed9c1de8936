"""The outcome's distribution under two scenarios, and its inverse on the user's own grid."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask, Seed
from dyadreg.design.thresholds import Grid
from dyadreg.fitting.refit import FitInputs
from dyadreg.inference.averages import Averaged, Averages, probability
from dyadreg.inference.bands import critical_values
from dyadreg.inference.contrasts import Combination
from dyadreg.vocabulary.views import Curve

# These keep rounding error from moving a quantile to the next rank or the next threshold.
_RANK_TOLERANCE = 1e-4
_SHARE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Scenarios:
    """Two shifts of the terms, the rows to average over, and how to make bands."""

    source: FitInputs
    shifts: tuple[Floats, Floats]
    where: Mask | None
    alpha: float
    draws: int
    seed: Seed

    def below(self, grid: Grid) -> Averaged:
        """The shares at or below each threshold of any grid, by scenario."""
        quantities = [partial(probability, shift) for shift in self.shifts]
        source = replace(self.source, grid=grid)
        shares = Averages(source, quantities, self.where).estimate()
        return replace(shares, means=1 - shares.means) if self.source.design.above else shares

    def critical_values(self, *bands: Combination) -> Floats:
        """Each band's sup-t critical value, or zero if it has none."""
        return np.nan_to_num(critical_values(list(bands), self.alpha, self.draws, self.seed))


@dataclass(frozen=True)
class Distributions:
    """Shares at or below each threshold, whichever way the model's event runs."""

    baseline: Curve
    counterfactual: Curve
    effect: Curve
    ordered: Floats  # the observed outcome, sorted
    counts: Ints  # how many of its values lie at or below each threshold


def distributions(scenarios: Scenarios) -> Distributions:
    """Both distributions under one sup-t band, and their difference under another."""
    source = scenarios.source
    shares, count = scenarios.below(source.grid), len(source.grid.cuts)
    both = shares.combined(np.eye(2 * count))
    effect = shares.combined(np.kron(np.eye(count), [-1, 1]))
    both_critical, effect_critical = scenarios.critical_values(both, effect)

    curves = []
    for share, se in zip(shares.means.T, both.se.reshape(count, 2).T, strict=True):
        multiples = (0, -both_critical, both_critical)
        middle, lower, upper = (_rearranged(share + multiple * se) for multiple in multiples)
        curves.append(Curve(middle, lower, upper, se))
    change = effect.estimate
    margin = effect_critical * effect.se
    ordered = np.sort(source.design.outcome)
    events = source.grid.events(source.design.outcome, source.design.ids.group)
    counts = np.array([np.count_nonzero(events.at(k)) for k in range(count)])
    difference = Curve(change, change - margin, change + margin, effect.se)
    return Distributions(curves[0], curves[1], difference, ordered, counts)


def _rearranged(values: Floats) -> Floats:
    """Sort and clip to [0, 1], which keeps a band's coverage. Missing values do not move."""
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
    shares = curve.estimate[known]
    counts = found.counts[known]
    n = len(found.ordered)
    values = np.concatenate([[-np.inf], found.ordered, [np.inf]])  # by rank, from 1
    ranks = np.ceil(np.interp(levels, shares, counts) - _RANK_TOLERANCE).astype(np.int64)
    at_floor = values[counts[0]] == values[1]  # the first threshold is the least outcome
    at_ceiling = values[counts[-1] + 1] == values[n]  # one value lies above the last threshold
    if at_ceiling:
        ranks[levels > shares[-1] + _SHARE_TOLERANCE] = n
    # A quantile's threshold holds its level only to within one row.
    within_top = at_ceiling | (levels <= shares[-1] + 1 / n)
    on_grid = within_top & (at_floor | (levels >= shares[0] - 1 / n))

    def step(band: Floats) -> Ints:
        """For each level, the first threshold at which this edge of the band reaches it."""
        return np.searchsorted(band[known], levels - _SHARE_TOLERANCE)

    # The upper edge of the distribution's band gives the lower edge of the quantile's.
    lowest_ranks = np.append(0, counts) + 1
    highest_ranks = np.append(counts, n if at_ceiling else n + 1)
    lower = values[lowest_ranks[step(curve.upper)]]
    upper = values[highest_ranks[step(curve.lower)]]
    return Curve(np.where(on_grid, values[ranks], np.nan), lower, upper)
