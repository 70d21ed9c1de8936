"""Whether the steepness is the same in all the periods that share pair effects.

A pair effect that is constant in log points is s times as large in log odds, so it cancels only if
s is constant. This is a score test of that, and is ours.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri

from dyadreg.arrays import Floats, Mask
from dyadreg.elasticities.handoffs import Drift, ElasticityProblem
from dyadreg.elasticities.ratios import CountedWindow, window_readings
from dyadreg.elasticities.windows import Window
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES
from dyadreg.estimators.conditional.passes import MakePasses
from dyadreg.estimators.identification import identify
from dyadreg.estimators.problem import Estimate

_FEWEST_PERIODS = 3  # With two, every quadruple holds both, and only their sum is known.
# A test need not be local to the threshold, and a wide window gives it far more power.
_LOOSE_PER_STRICT = 200
_MOST_CLASSES = 20  # Periods without an order share this many offsets, which bounds the cost.


def measure_drift(
    problem: ElasticityProblem,
    k: int,
    chosen: CountedWindow,
    fit: Estimate,
    make_passes: MakePasses,
) -> Drift | None:
    """How s changes over the periods at threshold k, if that can be told.

    A trend in s is one more offset in the window's likelihood. Where the periods have no order,
    each has an offset of its own. The changes are Newton's first step for those from `fit`.
    """
    if problem.periods is None or not _offsets(problem, chosen.window.is_used).any():
        return None
    window = _widened(problem, k, chosen)
    widths, offsets = np.nan_to_num(window.width) / chosen.unit, _offsets(problem, window.is_used)
    count = offsets.shape[1]
    passes = make_passes(window_readings(window, np.c_[widths, widths[:, None] * offsets]), None)
    directions = np.pad(fit.separating_directions, ((0, 0), (0, count)))
    sums = passes(np.pad(fit.theta, (0, count)), directions, INFLUENCES)
    curved = identify(sums.information, sums.scale)
    weights = curved.invert(sums.information)[-count:] / fit.params[-1]
    if problem.period_ranks is None:  # Only the differences between periods are identified.
        informs = ~curved.constant[-count:, None]
        weights = informs * (weights - (informs * weights).sum(axis=0) / max(informs.sum(), 1))
    elif not curved.identified[-1]:
        return None
    assert sums.v is not None
    return Drift(weights @ sums.score, weights @ sums.v.T)


def z_of(drift: Drift) -> float:
    """The z of a trend; or for several changes, the z that has the p-value of their χ²."""
    values, vectors = np.linalg.eigh(drift.influences @ drift.influences.T)
    kept = values > 1e-9 * values[-1]
    if not kept.any():
        return np.nan
    if len(values) == 1:
        return float(drift.changes[0] / np.sqrt(values[0]))
    statistic = np.sum((drift.changes @ vectors[:, kept]) ** 2 / values[kept])
    return float(-ndtri(max(chdtrc(kept.sum(), statistic), 1e-300) / 2))


def _widened(problem: ElasticityProblem, k: int, chosen: CountedWindow) -> Window:
    """The window for the test. The log of the counts' ratio grows as its width does."""
    factor = math.log(_LOOSE_PER_STRICT, chosen.n_loose / chosen.n_strict)
    while factor > 1:
        bandwidth = factor * chosen.window.bandwidth
        if suitable := replace(problem.windows, bandwidth=bandwidth).candidates(k):
            return suitable[0]
        factor /= math.sqrt(2)
    return chosen.window


def _offsets(problem: ElasticityProblem, is_used: Mask) -> Floats:
    """Groups by offsets: a time from −½ to ½ in each stratum, or else a dummy for each period."""
    assert problem.periods is not None
    stratum, period, ranks = problem.periods.stratum, problem.periods.period, problem.period_ranks
    groups = problem.graph.groups[is_used[problem.graph.groups]]
    count = min(int(period.max()) + 1, _MOST_CLASSES) if ranks is None else 1
    offsets = np.zeros((len(stratum), count))
    for code in np.flatnonzero(np.bincount(stratum[groups]) >= _FEWEST_PERIODS):
        members = groups[stratum[groups] == code]
        if ranks is None:
            offsets[members, period[members] % count] = 1
        else:
            offsets[members, 0] = (ranks[members] - ranks[members].min()) / np.ptp(
                ranks[members]
            ) - 0.5
    return offsets
