"""Quantile effects of a continuous outcome: refit on a fine grid, invert, and band the effect."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dyadreg.arrays import Floats, Mask
from dyadreg.design.thresholds import MASS_POINT, Grid
from dyadreg.errors import DyadregError
from dyadreg.estimators.fixed_effects.fit import rarer_per_node
from dyadreg.inference.contrasts import Combination
from dyadreg.inference.counterfactual import Scenarios
from dyadreg.vocabulary.views import FEW_PER_NODE, Curve, Curves

_KNOTS = 48
_REACH = 5.0  # the grid's ends, as logits of a share of the outcomes above any mass point
_WINDOW = 2  # steps on either side, over which a density is taken


def last_mass_point(ordered: Floats) -> float | None:
    """The highest value that many rows share, other than a top code."""
    values, counts = np.unique(ordered[ordered < ordered[-1]], return_counts=True)
    lumps = values[(counts >= max(MASS_POINT * len(ordered), 5)) | (values == -np.inf)]
    return float(lumps[-1]) if len(lumps) else None


def is_discrete(ordered: Floats) -> bool:
    """Whether little of the outcome lies above its mass points, besides the lowest value."""
    floor = last_mass_point(ordered)
    rest = ordered[ordered > ordered[0]]
    if len(np.unique(rest)) <= 20:
        return True
    return floor is not None and np.mean(rest > floor) < 0.3


@dataclass(frozen=True)
class FineGrid:
    """Both distributions at the package's own thresholds. The first is any mass point."""

    knots: Floats
    shares: Floats  # knots by scenarios
    cov: Floats
    has_floor: bool
    floor_is_least: bool  # whether every quantile inside the mass point equals it
    sparse: Mask  # the knots at which the fixed effects rest on too little

    def too_sparse(self, levels: Floats) -> Mask:
        """The levels whose quantile, in either scenario, lies nearest to such a knot."""
        gaps = np.abs(np.nan_to_num(self.shares, nan=np.inf)[..., None] - levels)
        return np.asarray(self.sparse[gaps.argmin(axis=0)].any(axis=0))


def fine_grid(scenarios: Scenarios) -> FineGrid:
    design = scenarios.source.design
    ordered = np.sort(design.outcome)
    floor, pool = last_mass_point(ordered), ordered
    if scenarios.where is not None:  # as much weight again where the chosen dyads lie
        chosen = np.sort(design.outcome[design.network.source[scenarios.where]])
        pool = np.sort(np.append(pool, chosen[np.arange(len(pool)) * len(chosen) // len(pool)]))
    pool = pool[(pool < ordered[-1]) & (floor is None or pool > floor)]
    # Between even steps in the share and in its logit: dense in the tails, but not wastefully so.
    steps = np.linspace(-1, 1, _KNOTS)
    places = expit(_REACH * steps * (0.55 + 0.45 * steps**2))
    knots = np.unique(pool[(places * len(pool)).astype(int)])
    knots = knots if floor is None else np.append(floor, knots)
    shares, cov = scenarios.below(Grid.of_values(knots))
    sparse = sparse_at(scenarios, knots)
    return FineGrid(knots, shares, cov, floor is not None, floor == ordered[0], sparse)


def sparse_at(scenarios: Scenarios, values: Floats) -> Mask:
    design = scenarios.source.design
    events, graph = design.events(Grid.of_values(values)), design.network.graph
    return np.array(
        [rarer_per_node(graph, events.at(k)) < FEW_PER_NODE for k in range(len(values))]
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
    logs = positive and not scenarios.source.design.outcome_scale.logged
    (before, one), (after, other) = (_invert(fine, side, levels, logs, in_logs) for side in (0, 1))
    to_levels = np.exp if logs else np.asarray
    with np.errstate(invalid="ignore"):
        if logs and not in_logs:
            effect = np.exp(after) - np.exp(before)
            gradient = np.exp(after)[:, None] * other - np.exp(before)[:, None] * one
        else:
            effect, gradient = after - before, other - one
    pair, gap = (
        _combine(fine, np.append(before, after), np.vstack([one, other])),
        _combine(fine, effect, gradient),
    )
    wide, narrow = scenarios.critical_values(pair, gap)
    sides = [
        Curve(*(to_levels(own + c * np.nan_to_num(se)) for c in (0, -wide, wide)))
        for own, se in zip((before, after), np.split(pair.se, 2), strict=True)
    ]
    effect = np.where(gap.known, effect, np.nan)
    return (
        sides[0],
        sides[1],
        Curve(effect, effect - narrow * gap.se, effect + narrow * gap.se, gap.se),
    )


def _combine(fine: FineGrid, values: Floats, gradient: Floats) -> Combination:
    known: Mask = np.isfinite(values)
    gradient = np.where(known[:, None], gradient, 0)
    cov = gradient @ fine.cov @ gradient.T
    return Combination(values, cov, known, np.diag(cov) > 1e-12 * (gradient**2 @ np.diag(fine.cov)))


def _invert(
    fine: FineGrid, side: int, levels: Floats, logs: bool, in_logs: bool
) -> tuple[Floats, Floats]:
    """One scenario's quantiles, in logs if `logs`, and their derivatives in the shares."""
    shares, gradient = fine.shares[:, side], np.zeros((len(levels), fine.shares.size))
    kept = np.flatnonzero(np.isfinite(shares) & (np.arange(len(shares)) >= fine.has_floor))
    if len(kept) < 2:
        return np.full(len(levels), np.nan), gradient
    at, rising = np.log(fine.knots[kept]) if logs else fine.knots[kept], np.sort(shares[kept])
    values = np.interp(levels, rising, at, np.nan, np.nan)
    step = np.clip(rising.searchsorted(levels) - 1, 0, len(kept) - 2)
    low, high = np.maximum(step - _WINDOW, 0), np.minimum(step + 1 + _WINDOW, len(kept) - 1)
    sparsity = (at[high] - at[low]) / np.maximum(rising[high] - rising[low], 1e-12)
    part = np.nan_to_num((values - at[step]) / (at[step + 1] - at[step]))
    for knot, weight in ((step, 1 - part), (step + 1, part)):
        gradient[np.arange(len(levels)), 2 * kept[knot] + side] = -sparsity * weight
    if fine.has_floor:
        # Close to the mass point a quantile may be in it, and is nowhere near normal.
        # If the mass point's own share has no estimate, the next knot's share bounds it.
        lowest = 0 if np.isfinite(shares[0]) else kept[0]
        margin = 3 * np.sqrt(np.diag(fine.cov)[2 * lowest + side])
        values[~(levels > shares[lowest] + margin)] = np.nan
        if fine.floor_is_least and lowest == 0 and not in_logs:
            inside = levels < shares[0] - margin
            with np.errstate(divide="ignore", invalid="ignore"):
                values[inside] = np.log(fine.knots[0]) if logs else fine.knots[0]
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


def zero_shares(scenarios: Scenarios, z: float) -> Curves | None:
    """The share at the lowest outcome, if that is a mass point, with pointwise intervals."""
    outcome = scenarios.source.design.outcome
    if np.mean(outcome == (least := outcome.min(keepdims=True))) < MASS_POINT or least not in (
        0,
        -np.inf,
    ):
        return None
    shares, cov = scenarios.below(Grid.of_values(least))
    matrix = np.array([[1.0, 0], [0, 1], [-1, 1]])
    found = Combination.of(matrix, shares[0], cov, np.isfinite(shares[0]))
    before, after, change = (
        Curve(own, own - z * se, own + z * se, se)
        for own, se in zip(found.estimate[:, None], found.se[:, None], strict=True)
    )
    return before, after, change
