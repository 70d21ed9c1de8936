"""What the steps of estimating elasticities hand to one another."""

from dataclasses import dataclass
from typing import Any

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
    subgroup: Ints | None  # By row, if terms differ by subgroup. Each then has its own s too.
    subgroup_dummies: dict[int, Mask]  # The terms that mark subgroups, and the rows they mark.

    @property
    def dummies(self) -> list[int]:
        return [term for variable in self.variables for term in variable.terms.tolist()]

    def only_variables_of(self, terms: Ints) -> dict[str, Any]:
        """The fields of a problem that moves only the variables with any of these terms."""
        asked = [n for n, one in enumerate(self.variables) if np.isin(one.terms, terms).any()]
        return {
            "variables": tuple(self.variables[n] for n in asked),
            "control_classes": tuple(self.control_classes[n] for n in asked),
        }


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
    n_without_steepness: int = 0  # Rows of the subgroups whose s has no estimate.
    # These need the clustering, and are filled in by `whole_path` as it drops the influences.
    is_weak: Mask | bool = False  # By term, whether the steepness under it is poorly determined.
    mean_steepness: float = np.nan
    steepness_se: float = np.nan
    # For a mean, the thresholds that it is taken over.
    pooled: tuple["ThresholdEffects", ...] = ()

    @property
    def is_usable(self) -> Mask:
        return np.isfinite(self.estimate.params) & self.estimate.converged
