"""Estimates across thresholds with their joint covariance: all that bands and tests need."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.errors import DyadregError, check_alpha, suggest
from dyadreg.vocabulary.axes import Axis
from dyadreg.vocabulary.parsing import with_levels
from dyadreg.vocabulary.terms import Term


@dataclass(frozen=True)
class CoefficientPath:
    """`params` is thresholds by terms; `cov` runs over thresholds, and terms within them."""

    axis: Axis
    terms: tuple[Term, ...]
    params: Floats
    cov: Floats
    converged: Mask
    broken: Mask  # Where a bias correction broke down. Those thresholds are not `converged`.
    n_clusters: int = 0  # Only if they are few enough to matter to a Wald test.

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
        return 2 * ndtr(-np.abs(self.z))

    @property
    def usable(self) -> Mask:
        """The estimates that enter bands and tests."""
        return np.isfinite(self.params) & self.converged[:, None]

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        margin = np.where(self.broken[:, None], np.nan, normal_critical(alpha) * self.se)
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


def normal_critical(alpha: float) -> float:
    """The two-sided critical value of a pointwise test."""
    check_alpha(alpha)
    return float(-ndtri(alpha / 2))
