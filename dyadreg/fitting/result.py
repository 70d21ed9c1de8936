"""Everything that a fit leaves behind, without the data. This is what gets saved."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtr, stdtrit

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.clustering import CLUSTERINGS, ByColumns, Clustering
from dyadreg.errors import DyadregError, check_alpha, suggest
from dyadreg.estimators.catalogue import ESTIMATORS, Estimator
from dyadreg.estimators.problem import Status
from dyadreg.vocabulary.axes import Axis
from dyadreg.vocabulary.estimands import Estimand
from dyadreg.vocabulary.model import ModelInfo
from dyadreg.vocabulary.notes import Note
from dyadreg.vocabulary.terms import Term, with_levels

BY_THRESHOLD = (
    "share",
    "n_quadruples",
    "n_informative_rows",
    "iterations",
    "median_rarer_count",
    "removed",
    "drift_z",
    "unequal_z",
    "near_zeros",
    "n_rows_left_out",
)
BY_TERM = (
    "status",
    "weak_scale",
    "n_clusters",
    "effective",
    "verdict",
    "deciding_dyad",
    "with_dyad",
    "without_dyad",
    "n_informing",
    "n_with_term",
)


@dataclass(frozen=True)
class CoefficientPath:
    """`params` is thresholds by terms; `cov` runs over thresholds, and terms within them."""

    axis: Axis
    terms: tuple[Term, ...]
    params: Floats
    cov: Floats
    converged: Mask
    broken: Mask  # Where a bias correction broke down. Those thresholds are not `converged`.
    df: Floats  # By cell, of Student's t, to which tests refer. Infinity stands for the normal.
    # Files from before version 6 referred to the normal, except in Wald tests, which counted these.
    n_wald_clusters: int = 0

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def z(self) -> Floats:
        return np.where(self.broken[:, None], np.nan, self.params / self.se)

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.cov)).reshape(self.params.shape)

    @property
    def pvalues(self) -> Floats:
        return 2 * stdtr(self.df, -np.abs(self.z))

    @property
    def usable(self) -> Mask:
        """The estimates that enter bands and tests."""
        return np.isfinite(self.params) & self.converged[:, None]

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        margin = np.where(
            self.broken[:, None], np.nan, pointwise_critical(alpha, self.df) * self.se
        )
        return self.params - margin, self.params + margin

    def of_term(self, term: int) -> Floats:
        """The covariance of one term across thresholds."""
        return self.cov[term :: len(self.terms), term :: len(self.terms)]

    def select(self, thresholds: Ints) -> "CoefficientPath":
        n_terms = len(self.terms)
        cells = (thresholds[:, None] * n_terms + np.arange(n_terms)).ravel()
        return replace(
            self,
            axis=self.axis.select(thresholds),
            params=self.params[thresholds],
            cov=self.cov[np.ix_(cells, cells)],
            converged=self.converged[thresholds],
            broken=self.broken[thresholds],
            df=self.df[thresholds],
        )

    def locate_terms(self, terms: str | Iterable[str] | None, factors: bool = True) -> list[int]:
        """The indices of terms given by name; of all of them for None.

        With `factors`, a factor's name stands for all of its levels.
        """
        known = self.names
        if terms is None:
            return list(range(len(known)))
        names = [str(terms)] if np.isscalar(terms) else list(terms)
        if factors:
            names = with_levels(names, self.terms)
        for name in names:
            if name not in known:
                raise DyadregError(f"{name!r} is not a term here. {suggest(name, known)}")
        if not names or len(set(names)) < len(names):
            raise DyadregError("terms must name at least one term, and each only once.")
        return [known.index(name) for name in names]

    def index(
        self, terms: list[int] | None = None, labels: pd.Index | None = None
    ) -> pd.MultiIndex:
        """(label, term), in the order of `cov`."""
        names = self.names if terms is None else [self.terms[term].name for term in terms]
        labels = self.axis.index() if labels is None else labels
        # Codes in order keep .loc fast and silent, whatever the order of the names.
        codes = np.indices((len(labels), len(names))).reshape(2, -1)
        return pd.MultiIndex([labels, names], list(codes), names=[labels.name, "term"])


def degrees_of_freedom(n_clusters: Ints) -> Floats:
    """G − 1 for G clusters that hold nodes. A count of zero says that the clusters are many."""
    return np.where(n_clusters > 0, np.maximum(n_clusters - 1, 1), np.inf)


def pointwise_critical(alpha: float, df: Floats | float) -> Floats:
    """The two-sided critical value of a pointwise test."""
    check_alpha(alpha)
    return -stdtrit(df, alpha / 2)


class Verdict(IntEnum):
    """What refits without single dyads say of an estimate. The numbers are saved in files."""

    STANDS = 0
    DECIDED = 1  # Without one dyad it moves by over its standard error, or ceases to exist.
    UNCHECKED = 2  # It has a suspect, and no refit settled the matter.


@dataclass(frozen=True)
class FitDiagnostics:
    """Every array runs over thresholds, and those in `BY_TERM` over the result's terms too."""

    share: Floats  # Of the rows, with the event.
    n_quadruples: Ints
    n_informative_rows: Ints  # Those in any of these quadruples, or −1 if that is not known.
    iterations: Ints
    median_rarer_count: Floats  # How often the median node has its rarer outcome.
    removed: Ints  # The senders, receivers and rows that a fixed-effects logit set aside, or −1.
    drift_z: Floats  # For elasticities under pair effects, of a rise in the steepness; or else NaN.
    unequal_z: Floats  # In its place where the periods have no order, of any difference in it.
    near_zeros: Mask  # For elasticities, whether the zeros leave the steepness too small.
    n_rows_left_out: Ints  # For elasticities, the rows of the groups that have no window.
    n_clusters: Ints  # Those that a test of the estimate may count on, if they hold nodes.
    status: Ints  # A `Status`.
    weak_scale: Mask  # Where the numbers are divided by a scale that is poorly determined.
    effective: Floats  # As in `VarianceDiagnostics`.
    verdict: Ints  # A `Verdict`. The next three are empty or NaN unless one dyad decides.
    deciding_dyad: NDArray[np.str_]
    with_dyad: Floats  # The estimate that was checked, which a derived result no longer holds.
    without_dyad: Floats  # NaN if there is then no estimate.
    # The dyads that have any influence on an estimate. For a term that few dyads have, or that few
    # change in under pair effects, only those count, and `n_with_term` is how many there are. Both
    # are 0 where they do not apply or are not known.
    n_informing: Ints
    n_with_term: Ints
    details: dict[str, np.ndarray] = field(default_factory=dict)  # An estimand's further columns.

    def select(self, thresholds: Ints) -> "FitDiagnostics":
        arrays = {name: getattr(self, name)[thresholds] for name in (*BY_THRESHOLD, *BY_TERM)}
        details = {name: values[thresholds] for name, values in self.details.items()}
        return FitDiagnostics(**arrays, details=details)

    def without_judgements(self) -> "FitDiagnostics":
        """For numbers derived from the estimates, of which no caution has been established."""
        shape = self.status.shape
        return replace(
            self,
            **no_judgements(shape),
            effective=np.full(shape, np.nan),
            n_informing=np.zeros(shape, np.int64),
            n_with_term=np.zeros(shape, np.int64),
            details={},
        )

    def select_terms(self, terms: list[int]) -> "FitDiagnostics":
        return replace(self, **{name: getattr(self, name)[:, terms] for name in BY_TERM})


def no_judgements(shape: tuple[int, ...]) -> dict[str, Any]:
    """The fields of `FitDiagnostics` that refits and elasticities fill in, before either has."""
    return {
        "verdict": np.full(shape, Verdict.STANDS, np.int8),
        "deciding_dyad": np.full(shape, ""),
        "with_dyad": np.full(shape, np.nan),
        "without_dyad": np.full(shape, np.nan),
        "weak_scale": np.zeros(shape, bool),
        "drift_z": np.full(shape[0], np.nan),
        "unequal_z": np.full(shape[0], np.nan),
        "near_zeros": np.zeros(shape[0], bool),
    }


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
    def clustering(self) -> Clustering:
        """Enough to describe it. `Options.clustering` gives the one that adds influences up."""
        if self.model.cluster:
            return ByColumns(names=self.model.cluster)
        return CLUSTERINGS[self.model.cov_type]()

    @property
    def n_rows(self) -> Ints:
        """The rows used at each threshold."""
        return self.model.nobs - self.diagnostics.n_rows_left_out

    @property
    def nobs(self) -> int:
        """The most rows that any threshold with an estimate uses."""
        has_estimate = (self.diagnostics.status == Status.OK).any(axis=1)
        return int((self.n_rows[has_estimate] if has_estimate.any() else self.n_rows).max())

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

    def at_thresholds(self, chosen: Mask | bool) -> Mask:
        """The cells of every term at the chosen thresholds."""
        return np.broadcast_to(np.reshape(chosen, (-1, 1)), self.path.params.shape)

    def select(self, thresholds: Ints) -> "FitResult":
        fits = tuple(fit.select(thresholds) for fit in self.fits)
        return replace(self, path=self.path.select(thresholds), fits=fits)
