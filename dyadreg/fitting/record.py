"""Everything that a fit leaves behind, without the data. This is what gets saved."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from numpy.typing import NDArray

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.estimators.catalogue import ESTIMATORS, Estimator
from dyadreg.fitting.path import Path
from dyadreg.fitting.variances import VARIANCES, Variance


@dataclass(frozen=True)
class ModelInfo:
    """The model and its sample."""

    formula: str
    outcome: str
    sender: str
    receiver: str
    groups: tuple[str, ...]
    network: str
    self_pairs: bool
    method: str
    cov_type: str
    nobs: int
    n_senders: int
    n_receivers: int
    n_groups: int
    n_absent: int
    n_observed_quadruples: int
    dropped: dict[str, int]
    omitted: dict[str, str]
    notes: tuple[str, ...]
    # The defaults are what a file of format version 1 means.
    pair_keys: tuple[str, ...] | None = None  # see `ParsedFormula`
    periods_per_pair: float = 0.0  # under pair effects, for the median pair
    within_groups: bool = False
    pooled_over: str = ""  # the thresholds that share one slope, in words
    references: dict[str, list[str]] = field(default_factory=dict)  # see `Matrix.references`
    levels: dict[str, list[str]] = field(default_factory=dict)  # see `Matrix.levels`
    above: bool = False  # whether the event is y > c
    zeros_at: float | None = None  # see `zeros_label`
    average_effects: bool = False  # whether the path holds those, and not coefficients
    minus: "ModelInfo | None" = None  # for a difference, the fit that was subtracted

    @property
    def fits(self) -> tuple["ModelInfo", ...]:
        return (self,) if self.minus is None else (self, self.minus)

    @property
    def pair_effects(self) -> bool:
        return self.pair_keys is not None

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.method]

    @property
    def variance(self) -> Variance:
        return VARIANCES[self.cov_type]


@dataclass(frozen=True)
class FitDiagnostics:
    """By threshold; `status` and what `VarianceDiagnostics` gives by term also run over terms."""

    values: NDArray[Any]
    share: Floats  # of rows with the event
    n_quadruples: Ints
    iterations: Ints
    status: Ints
    effective: Floats
    concentrated: Mask
    reciprocity: Floats
    removed: Ints  # senders, receivers and rows that a fixed-effects logit set aside
    rarer_per_node: Floats
    value_range: Floats  # the least and greatest of the groups' own thresholds; else NaN
    node_dependence: Floats


@dataclass(frozen=True)
class FitResult:
    about: ModelInfo
    path: Path
    measures: FitDiagnostics
    sample: Mask

    @property
    def share_below(self) -> Floats:
        return 1 - self.measures.share if self.about.above else self.measures.share

    def select(self, places: Ints) -> "FitResult":
        chosen = {f.name: getattr(self.measures, f.name)[places] for f in fields(FitDiagnostics)}
        return replace(self, path=self.path.select(places), measures=FitDiagnostics(**chosen))
