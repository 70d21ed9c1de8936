"""Everything that a fit leaves behind, without the data. This is what gets saved."""

from dataclasses import dataclass, field, replace

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.estimators.catalogue import ESTIMATORS, Estimator
from dyadreg.fitting.path import CoefficientPath
from dyadreg.fitting.variances import VARIANCES, Variance
from dyadreg.vocabulary.axes import Axis
from dyadreg.vocabulary.estimands import Estimand
from dyadreg.vocabulary.model import ModelInfo
from dyadreg.vocabulary.notes import Note

BY_THRESHOLD = (
    "share",
    "n_quadruples",
    "iterations",
    "reciprocity",
    "rarer_per_node",
    "removed",
    "drift_z",
)
BY_TERM = (
    "status",
    "weak_scale",
    "effective",
    "concentrated",
    "pull",
    "node_dependence",
    "n_informing",
    "n_marked",
)


@dataclass(frozen=True)
class FitDiagnostics:
    """Every array runs over thresholds, and those in `BY_TERM` over the result's terms too."""

    share: Floats  # Of the rows, with the event.
    n_quadruples: Ints
    iterations: Ints
    reciprocity: Floats  # `VarianceDiagnostics` explains this, and its other fields below.
    rarer_per_node: Floats  # How often the median node has its rarer outcome.
    removed: Ints  # The senders, receivers and rows that a fixed-effects logit set aside, or −1.
    drift_z: Floats  # For elasticities under pair effects, of a rise in the slope s; or else NaN.
    status: Ints  # A `Status`.
    weak_scale: Mask  # Where the numbers are divided by a scale that is poorly determined.
    effective: Floats
    concentrated: Mask
    # The largest influence of one dyad, in the log odds of a typical change in the term. It is NaN
    # where it does not apply or is not known.
    pull: Floats
    node_dependence: Floats
    # The dyads that have any influence on an estimate. For a term that few dyads have, or that few
    # change in under pair effects, only those count, and `n_marked` is how many there are. Both are
    # 0 where they do not apply or are not known.
    n_informing: Ints
    n_marked: Ints
    details: dict[str, np.ndarray] = field(default_factory=dict)  # An estimand's further columns.

    def select(self, thresholds: Ints) -> "FitDiagnostics":
        arrays = {name: getattr(self, name)[thresholds] for name in (*BY_THRESHOLD, *BY_TERM)}
        details = {name: values[thresholds] for name, values in self.details.items()}
        return FitDiagnostics(**arrays, details=details)

    def select_terms(self, terms: list[int]) -> "FitDiagnostics":
        return replace(self, **{name: getattr(self, name)[:, terms] for name in BY_TERM})


@dataclass(frozen=True)
class Fit:
    """One run of an estimator on one sample."""

    model: ModelInfo
    axis: Axis
    diagnostics: FitDiagnostics

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.model.method]

    @property
    def variance(self) -> Variance:
        return VARIANCES[self.model.cov_type]

    @property
    def share_below(self) -> Floats:
        return 1 - self.diagnostics.share if self.model.above else self.diagnostics.share

    def select(self, thresholds: Ints) -> "Fit":
        return Fit(self.model, self.axis.select(thresholds), self.diagnostics.select(thresholds))


@dataclass(frozen=True)
class FitResult:
    """The estimates of an estimand, and the fits behind them: one, or two for a difference."""

    estimand: Estimand
    path: CoefficientPath
    fits: tuple[Fit, ...]
    sample: Mask  # The first fit's input rows that were used.
    notes: tuple[Note, ...] = ()  # On this result, besides those of its fits' models.

    @property
    def fit(self) -> Fit:
        return self.fits[0]

    @property
    def model(self) -> ModelInfo:
        return self.fit.model

    @property
    def axis(self) -> Axis:
        return self.path.axis

    def select(self, thresholds: Ints) -> "FitResult":
        fits = tuple(fit.select(thresholds) for fit in self.fits)
        return replace(self, path=self.path.select(thresholds), fits=fits)
