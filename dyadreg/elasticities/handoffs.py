"""What the steps of estimating elasticities hand to one another."""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.elasticities.dummies import Dummies
from dyadreg.elasticities.windows import Window, Windows
from dyadreg.estimators.problem import Estimate, Problem


@dataclass(frozen=True, kw_only=True)
class ElasticityProblem(Problem):
    """A fit's problem, with what it takes to compare outcomes around each threshold."""

    windows: Windows
    dummies: Dummies | None  # The terms whose effects are finite moves, if there are any.
    steepness_classes: Ints | None  # By group, the number of its s; None if all have the same.


@dataclass(frozen=True)
class Steepness:
    """The estimate of s. If groups differ in it, that is followed by the s behind each term."""

    values: Floats
    influences: Floats  # Values by rows.


@dataclass(frozen=True)
class Drift:
    """Under pair effects, how much s rises over the periods, as a share of its mean."""

    rise: float
    influence: Floats  # By row, until `whole_path` adds it up by pair.


@dataclass(frozen=True)
class ThresholdEffects:
    """The effects at one threshold, or their mean over several, and what they rest on."""

    estimate: Estimate  # With η in place of θ.
    window: Window | None = None  # None if no window suits the threshold, and for a mean.
    groups_used: Mask | None = None  # None where there is no window.
    n_loose: int = 0
    n_strict: int = 0
    steepness: Steepness | None = None
    drift: Drift | None = None
    n_left_out: int = 0  # Rows whose shifted thresholds lie outside the recorded range.
    # By term, whether so few outcomes lie near the threshold that the error is a guess.
    is_weak: Mask | bool = False
    # These need the clustering, and are filled in by `whole_path` as it drops the influences.
    mean_steepness: float = np.nan
    steepness_se: float = np.nan
    drift_z: float = np.nan
    # For a mean, the thresholds that it is taken over.
    pooled: tuple["ThresholdEffects", ...] = ()

    @property
    def is_usable(self) -> Mask:
        return np.isfinite(self.estimate.params) & self.estimate.converged
