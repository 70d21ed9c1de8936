"""The outcome under two scenarios: its distribution, its mean and its quantiles."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from dyadreg.arrays import Floats, Ints, Mask, Seed
from dyadreg.design.thresholds import MASS_POINT, Grid
from dyadreg.errors import DyadregError
from dyadreg.estimators.fixed_effects.logit import median_rarer_count
from dyadreg.fitting.refit import FitInputs
from dyadreg.fitting.result import pointwise_critical
from dyadreg.inference.averages import Averaged, Averages, probability
from dyadreg.inference.bands import Combination, critical_values
from dyadreg.inference.viewing import FEW_PER_NODE
from dyadreg.vocabulary.views import Curve, Curves

# --------------------------------------------------------------------------------------------------
# The outcome's distribution under two scenarios, and its inverse on the user's own grid.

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


# --------------------------------------------------------------------------------------------------
# The mean of a score or a count under two scenarios.
#
# With values v_0 < … < v_K, the mean is v_K − Σ (v_{k+1} − v_k) P(y ≤ v_k). It is linear in the
# distribution at every split, and so is its influence.

# Each split is a fit of its own. A count with more has a long tail, where the correction fails.
_MOST_SPLITS = 200


@dataclass(frozen=True)
class Means:
    curves: Curves  # With pointwise intervals.
    missing: Floats  # The splits without an estimate, any one of which leaves no mean.
    sparse: Floats  # Those at which the fixed effects rest on too little.


def means(scenarios: Scenarios) -> Means:
    design = scenarios.source.design
    if design.categories:
        raise DyadregError(
            "The outcome is ordered labels with no values, so it has no mean. Fit the scores that "
            "they stand for, or use distribution()."
        )
    ordered = np.sort(design.outcome)
    values = np.unique(ordered)
    if not np.isfinite(values).all():
        raise DyadregError(
            f"The outcome {design.expressions.outcome} is infinite in some rows, as the log of "
            "zero is, so it has no mean. Fit the scores themselves."
        )
    is_countable = is_discrete(ordered) or np.array_equal(values, np.rint(values))
    if not (is_countable and len(values) <= _MOST_SPLITS + 1):
        raise DyadregError(
            f"With {len(values):,} values the outcome is as good as continuous, and its mean "
            "depends on a far tail where the fixed effects cannot be estimated. mean() is for "
            "scores and small counts; use quantile_effects(), or PPML for the mean."
        )
    splits = values[:-1]
    shares = scenarios.below(Grid.of_values(splits))
    weights: Floats = np.kron(-np.diff(values), np.array([[1.0, 0], [0, 1], [-1, 1]]))
    found = shares.combined(weights)
    estimates = found.estimate + values[-1] * np.array([1, 1, 0])
    margins = pointwise_critical(scenarios.alpha, found.df) * found.se
    before, after, change = (
        Curve(estimates[[n]], (estimates - margins)[[n]], (estimates + margins)[[n]], found.se[[n]])
        for n in range(3)
    )
    missing = splits[np.isnan(shares.means).any(axis=1)]
    return Means((before, after, change), missing, splits[sparse_at(scenarios, splits)])


# --------------------------------------------------------------------------------------------------
# Quantile effects of a continuous outcome: refit on a fine grid, invert, and band the effect.
#
# The fine grid's thresholds are called *knots*. The *floor* is the outcome's last mass point, such
# as the zeros of trade flows; only above it is the distribution smooth enough to invert.

_KNOTS = 48
_REACH = 5.0  # the grid's ends, as logits of a share of the outcomes above any mass point
_WINDOW = 2  # steps on either side, over which a density is taken
_MIN_RISE = 1e-12  # This stands in for a rise of zero over that window, which is divided by.
_FLOOR_MARGIN = 3  # Within this many standard errors of the floor's share, there is no estimate.
_MIN_MASS_ROWS = 5  # In a small sample, fewer tied rows than this do not make a mass point.

# An outcome is discrete if, above its lowest value, it has few values or little above the floor.
_MAX_DISCRETE_VALUES = 20
_MIN_CONTINUOUS_SHARE = 0.3


def last_mass_point(ordered: Floats) -> float | None:
    """The highest value that many rows share, other than a top code."""
    values, counts = np.unique(ordered[ordered < ordered[-1]], return_counts=True)
    min_count = max(MASS_POINT * len(ordered), _MIN_MASS_ROWS)
    mass_points = values[(counts >= min_count) | (values == -np.inf)]
    return float(mass_points[-1]) if len(mass_points) else None


def is_discrete(ordered: Floats) -> bool:
    """Whether little of the outcome lies above its mass points, besides the lowest value."""
    floor = last_mass_point(ordered)
    rest = ordered[ordered > ordered[0]]
    if len(np.unique(rest)) <= _MAX_DISCRETE_VALUES:
        return True
    return floor is not None and np.mean(rest > floor) < _MIN_CONTINUOUS_SHARE


@dataclass(frozen=True)
class FineGrid:
    """Both distributions at the package's own thresholds. The first is any mass point."""

    knots: Floats
    shares: Floats  # knots by scenarios
    cov: Floats
    df: Floats  # as `shares`
    has_floor: bool
    floor_is_least: bool  # whether every quantile inside the mass point equals it
    sparse: Mask  # the knots at which the fixed effects rest on too little

    def too_sparse(self, levels: Floats) -> Mask:
        """The levels whose quantile, in either scenario, lies nearest to such a knot."""
        shares = np.nan_to_num(self.shares, nan=np.inf)
        nearest = np.abs(shares[..., None] - levels).argmin(axis=0)
        return np.asarray(self.sparse[nearest].any(axis=0))


def fine_grid(scenarios: Scenarios) -> FineGrid:
    """Choose the knots among the outcome's values, and estimate both distributions there."""
    design = scenarios.source.design
    ordered = np.sort(design.outcome)
    floor = last_mass_point(ordered)
    pool = ordered
    if scenarios.where is not None:
        # The chosen dyads are repeated to weigh as much as the sample, so that knots fall there.
        chosen = np.sort(design.outcome[design.network.source[scenarios.where]])
        repeated = chosen[np.arange(len(pool)) * len(chosen) // len(pool)]
        pool = np.sort(np.append(pool, repeated))
    pool = pool[(pool < ordered[-1]) & (floor is None or pool > floor)]
    # Even steps in the logit would waste knots on the tails, and even steps in the share would
    # leave too few there. This cubic lies between the two; its weights add up to 1.
    steps = np.linspace(-1, 1, _KNOTS)
    levels = expit(_REACH * steps * (0.55 + 0.45 * steps**2))
    knots = np.unique(pool[(levels * len(pool)).astype(int)])
    knots = knots if floor is None else np.append(floor, knots)
    below = scenarios.below(Grid.of_values(knots))
    sparse = sparse_at(scenarios, knots)
    has_floor, floor_is_least = floor is not None, floor == ordered[0]
    return FineGrid(knots, below.means, below.cov, below.df, has_floor, floor_is_least, sparse)


def sparse_at(scenarios: Scenarios, values: Floats) -> Mask:
    """Whether, at each of these thresholds, nodes have too few rows with the rarer outcome."""
    design = scenarios.source.design
    events = design.events(Grid.of_values(values))
    graph = design.network.graph
    return np.array(
        [median_rarer_count(graph, events.at(k)) < FEW_PER_NODE for k in range(len(values))]
    )


def quantile_curves(scenarios: Scenarios, fine: FineGrid, levels: Floats, in_logs: bool) -> Curves:
    """Both quantile functions in the outcome's units, and their difference on the chosen scale.

    One sup-t band covers the two functions, and another the difference, by the delta method.
    """
    positive = fine.knots[int(fine.has_floor)] > 0
    if in_logs and not positive:
        raise DyadregError(
            "The outcome has zero or negative values above any mass point, so it has no effect in "
            "log points. Use scale='level'; if it is a log already, that gives log points."
        )
    # Flows span orders of magnitude, and are far nearer to linear between knots in logs.
    log_knots = positive and not scenarios.source.design.outcome_scale.logged
    before, before_gradient = _invert(fine, 0, levels, log_knots, in_logs)
    after, after_gradient = _invert(fine, 1, levels, log_knots, in_logs)
    with np.errstate(invalid="ignore"):
        if log_knots and not in_logs:
            effect = np.exp(after) - np.exp(before)
            gradient = np.exp(after)[:, None] * after_gradient
            gradient -= np.exp(before)[:, None] * before_gradient
        else:
            effect = after - before
            gradient = after_gradient - before_gradient
    both = _combine(fine, np.append(before, after), np.vstack([before_gradient, after_gradient]))
    change = _combine(fine, effect, gradient)
    both_critical, effect_critical = scenarios.critical_values(both, change)

    to_outcome_units = np.exp if log_knots else np.asarray
    multiples = (0, -both_critical, both_critical)
    curves = []
    for quantiles, se in zip((before, after), np.split(both.se, 2), strict=True):
        lines = [quantiles + multiple * np.nan_to_num(se) for multiple in multiples]
        curves.append(Curve(*(to_outcome_units(line) for line in lines)))
    effect = np.where(change.known, effect, np.nan)
    margin = effect_critical * change.se
    return curves[0], curves[1], Curve(effect, effect - margin, effect + margin, change.se)


def _combine(fine: FineGrid, values: Floats, gradient: Floats) -> Combination:
    """The delta method, for `values` with this gradient in the fine grid's shares."""
    known: Mask = np.isfinite(values)
    gradient = np.where(known[:, None], gradient, 0)
    linear = Averaged(fine.shares, fine.cov, fine.df).combined(gradient)
    return replace(linear, estimate=values, known=known)


def _invert(
    fine: FineGrid, scenario: int, levels: Floats, log_knots: bool, in_logs: bool
) -> tuple[Floats, Floats]:
    """One scenario's quantiles, in logs if `log_knots`, and their derivatives in the shares.

    `in_logs` says that the effect is wanted in log points, which leaves out the floor's quantiles.
    """
    shares = fine.shares[:, scenario]
    gradient = np.zeros((len(levels), fine.shares.size))
    kept = np.flatnonzero(np.isfinite(shares) & (np.arange(len(shares)) >= fine.has_floor))
    if len(kept) < 2:
        return np.full(len(levels), np.nan), gradient
    knots = np.log(fine.knots[kept]) if log_knots else fine.knots[kept]
    rising = np.sort(shares[kept])
    values = np.interp(levels, rising, knots, np.nan, np.nan)

    # A quantile moves by minus the share's move over the density, split between its two knots.
    step = np.clip(rising.searchsorted(levels) - 1, 0, len(kept) - 2)
    low = np.maximum(step - _WINDOW, 0)
    high = np.minimum(step + 1 + _WINDOW, len(kept) - 1)
    rise = np.maximum(rising[high] - rising[low], _MIN_RISE)
    inverse_density = (knots[high] - knots[low]) / rise
    fraction = np.nan_to_num((values - knots[step]) / (knots[step + 1] - knots[step]))
    for knot, weight in ((step, 1 - fraction), (step + 1, fraction)):
        gradient[np.arange(len(levels)), 2 * kept[knot] + scenario] = -inverse_density * weight
    if fine.has_floor:
        # Close to the mass point a quantile may be in it, and is nowhere near normal.
        # If the mass point's own share has no estimate, the next knot's share bounds it.
        lowest = 0 if np.isfinite(shares[0]) else kept[0]
        margin = _FLOOR_MARGIN * np.sqrt(np.diag(fine.cov)[2 * lowest + scenario])
        values[~(levels > shares[lowest] + margin)] = np.nan
        if fine.floor_is_least and lowest == 0 and not in_logs:
            inside = levels < shares[0] - margin
            with np.errstate(divide="ignore", invalid="ignore"):
                values[inside] = np.log(fine.knots[0]) if log_knots else fine.knots[0]
            gradient[inside] = 0
    return values, gradient


def step_effects(before: Curve, after: Curve, in_logs: bool) -> Curve:
    """For a discrete outcome: the difference of two bands that take in whole steps."""
    if not in_logs:
        return after - before

    def logged(curve: Curve) -> Curve:
        with np.errstate(divide="ignore"):
            lower, upper = (np.log(np.maximum(end, 0)) for end in (curve.lower, curve.upper))
            return Curve(np.log(np.where(curve.estimate > 0, curve.estimate, np.nan)), lower, upper)

    effect = logged(after) - logged(before)
    ends = (
        np.where(np.isnan(effect.estimate), np.nan, end) for end in (effect.lower, effect.upper)
    )
    return Curve(effect.estimate, *ends)


def zero_shares(scenarios: Scenarios) -> Curves | None:
    """The share at the lowest outcome, if that is a mass point, with pointwise intervals."""
    outcome = scenarios.source.design.outcome
    least = outcome.min(keepdims=True)
    is_zero = least in (0, -np.inf)  # In a logged outcome the zeros are −∞.
    if np.mean(outcome == least) < MASS_POINT or not is_zero:
        return None
    found = scenarios.below(Grid.of_values(least)).combined(np.array([[1.0, 0], [0, 1], [-1, 1]]))
    critical = pointwise_critical(scenarios.alpha, found.joint_df)
    before, after, change = (
        Curve(share, share - critical * se, share + critical * se, se)
        for share, se in zip(found.estimate[:, None], found.se[:, None], strict=True)
    )
    return before, after, change
