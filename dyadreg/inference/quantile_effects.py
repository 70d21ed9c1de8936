"""Quantile effects of a continuous outcome: refit on a fine grid, invert, and band the effect.

The fine grid's thresholds are called *knots*. The *floor* is the outcome's last mass point, such as
the zeros of trade flows; only above it is the distribution smooth enough to invert.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dyadreg.arrays import Floats, Mask
from dyadreg.design.thresholds import MASS_POINT, Grid
from dyadreg.errors import DyadregError
from dyadreg.estimators.fixed_effects.solution import median_rarer_count
from dyadreg.fitting.result import pointwise_critical
from dyadreg.inference.cautions import FEW_PER_NODE
from dyadreg.inference.contrasts import NEGLIGIBLE_VARIANCE, Combination, fewest_df
from dyadreg.inference.scenarios import Scenarios
from dyadreg.vocabulary.views import Curve, Curves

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
    cov = gradient @ fine.cov @ gradient.T
    uncorrelated = gradient**2 @ np.diag(fine.cov)
    varies = np.diag(cov) > NEGLIGIBLE_VARIANCE * uncorrelated
    return Combination(values, cov, known, varies, fewest_df(gradient, fine.df.ravel()))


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
