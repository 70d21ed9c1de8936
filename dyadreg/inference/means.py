"""The mean of a score or a count under two scenarios.

With values v_0 < … < v_K, the mean is v_K − Σ (v_{k+1} − v_k) P(y ≤ v_k). It is linear in the
distribution at every split, and so is its influence.
"""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.design.thresholds import Grid
from dyadreg.errors import DyadregError
from dyadreg.fitting.result import pointwise_critical
from dyadreg.inference.quantile_effects import is_discrete, sparse_at
from dyadreg.inference.scenarios import Scenarios
from dyadreg.vocabulary.views import Curve, Curves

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
