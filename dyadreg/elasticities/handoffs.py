"""What the steps of estimating elasticities hand to one another."""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.indexing import Network
from dyadreg.elasticities.dummies import Variable
from dyadreg.elasticities.windows import Window, Windows
from dyadreg.estimators.problem import Estimate, Problem


@dataclass(frozen=True, kw_only=True)
class ElasticityProblem(Problem):
    """A fit's problem, with what it takes to compare outcomes around each threshold."""

    windows: Windows
    network: Network
    period_ranks: Ints | None  # As in `Design`.
    variables: tuple[Variable, ...]  # The dummies, whose effects are finite moves.
    # For each variable whose dummies differ by group: by group, the number of its set of controls.
    control_classes: tuple[Ints | None, ...]
    steepness_classes: Ints | None  # By group, the number of its s; None if all have the same.

    @property
    def dummies(self) -> list[int]:
        return [term for variable in self.variables for term in variable.terms.tolist()]


@dataclass(frozen=True)
class Steepness:
    """The estimate of s. If groups differ in it, that is followed by the s behind each term."""

    values: Floats
    influences: Floats  # Values by rows.
    own_variances: Floats  # By value, as in `Overlap`.


@dataclass(frozen=True)
class Drift:
    """Under pair effects, how s changes over the periods, as a share of its mean."""

    changes: Floats  # Its rise from first to last; or each period's excess, if they have no order.
    influences: Floats  # Changes by rows, until `whole_path` adds those up by pair.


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
    # By term, whether the scale is so poorly determined that the error is a guess.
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
