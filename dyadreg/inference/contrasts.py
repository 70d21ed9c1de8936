"""Contrasts of one term across thresholds, skipping the thresholds where it has no estimate."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Mask
from dyadreg.errors import DyadregError, check_choice
from dyadreg.fitting.result import CoefficientPath

# A combination's variance is taken for rounding error if it is below this share of what it would
# be with uncorrelated coefficients.
NEGLIGIBLE_VARIANCE = 1e-12


@dataclass(frozen=True)
class Combination:
    """Linear combinations of coefficients. Those that are not `known` hold NaN."""

    estimate: Floats
    cov: Floats
    known: Mask
    varies: Mask  # known, and with a variance above rounding error
    df: Floats  # the fewest degrees of freedom among the coefficients that each involves

    @classmethod
    def of(
        cls, matrix: Floats, params: Floats, cov: Floats, usable: Mask, df: Floats
    ) -> "Combination":
        """One combination for each row of `matrix`; it is known if all it involves is `usable`."""
        involves_missing = matrix[:, ~usable].any(axis=1)
        known = np.logical_and(~involves_missing, matrix.any(axis=1))
        matrix = matrix[:, usable]
        cov = cov[np.ix_(usable, usable)]
        combined_cov = matrix @ cov @ matrix.T
        uncorrelated = matrix**2 @ np.diag(cov)
        varies = known & (np.diag(combined_cov) > NEGLIGIBLE_VARIANCE * uncorrelated)
        estimate = np.where(known, matrix @ params[usable], np.nan)
        return cls(estimate, combined_cov, known, varies, fewest_df(matrix, df[usable]))

    @property
    def joint_df(self) -> float:
        """The degrees of freedom of a band or a test over all the combinations."""
        return float(self.df[self.varies].min(initial=np.inf))

    @property
    def se(self) -> Floats:
        # Rounding can leave a variance just below zero, and adding 0.0 turns its −0.0 into 0.0.
        variances = np.diag(self.cov) * self.varies + 0.0
        return np.where(self.known, np.sqrt(variances), np.nan)

    @property
    def varying_cov(self) -> Floats:
        return self.cov[np.ix_(self.varies, self.varies)]


def fewest_df(matrix: Floats, df: Floats) -> Floats:
    return np.where(matrix != 0, df, np.inf).min(axis=1, initial=np.inf)


def contrast_matrices(
    path: CoefficientPath, terms: list[int], contrast: Any, lag: float | None = None
) -> tuple[pd.Index, list[Floats]]:
    """The contrasts' labels and each term's matrix. A row of zeros is a missing contrast."""
    count = len(path.axis)
    named = isinstance(contrast, str)
    if named and contrast == "zero" and lag is None:
        return path.axis.index(), [np.eye(count)] * len(terms)
    if count < 2:
        raise DyadregError("Comparing thresholds needs a fit with at least two of them.")
    if lag is not None:
        if not (named and contrast == "first"):
            raise DyadregError("Give lag or contrast, not both.")
        later, earlier = _lagged(path, lag)
        matrix: Floats = np.eye(count)[later] - np.eye(count)[earlier]
        return path.axis.index()[later], [matrix] * len(terms)
    if not named:
        matrix = as_matrix(contrast, count, "contrast", "threshold")
        return pd.RangeIndex(len(matrix), name="contrast"), [matrix] * len(terms)
    check_choice("contrast", contrast, ("first", "adjacent", "zero", "pairs"))
    matrices: list[Floats] = []
    for term in terms:
        indices = np.flatnonzero(path.usable[:, term])
        compared = indices[1:]
        reference = indices[:1] if contrast == "first" else indices[:-1]
        matrix = np.zeros((count, count))
        matrix[compared, compared] = 1
        matrix[compared, reference] = -1
        matrices.append(matrix[1:])
    return path.axis.index()[1:], matrices


def combine_term(path: CoefficientPath, term: int, matrix: Floats) -> Combination:
    params, usable, df = path.params[:, term], path.usable[:, term], path.df[:, term]
    return Combination.of(matrix, params, path.of_term(term), usable, df)


def combine(path: CoefficientPath, matrix: Floats) -> Combination:
    """`matrix` has a column for each row of the covariance."""
    params, usable, df = path.params.ravel(), path.usable.ravel(), path.df.ravel()
    return Combination.of(matrix, params, path.cov, usable, df)


def as_matrix(given: Any, width: int, name: str, column: str) -> Floats:
    """Check the user's argument `name` as a matrix; `column` says what a column stands for."""
    try:
        matrix = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != width or not np.isfinite(matrix).all():
        raise DyadregError(f"{name} must be a finite matrix with one column a {column} ({width}).")
    if len(matrix) == 0 or not matrix.any(axis=1).all():
        raise DyadregError(f"Every row of {name} must involve at least one coefficient.")
    return matrix


def _lagged(path: CoefficientPath, lag: float) -> tuple[list[int], list[int]]:
    """The indices of the later and of the earlier threshold in each pair `lag` apart."""
    if (
        not path.axis.has_numeric_labels
        or not isinstance(lag, numbers.Real)
        or not 0 < lag < np.inf
    ):
        raise DyadregError(f"lag must be a positive distance between numeric labels; got {lag!r}.")
    pairs = [(k, path.axis.find(label - lag)) for k, label in enumerate(path.axis.labels)]
    found = [(later, earlier) for later, earlier in pairs if earlier not in (None, later)]
    if not found:
        raise DyadregError(
            f"No two {path.axis.name}s of this fit are {lag:g} apart. The lag is a distance "
            "between labels; for neighbours use contrast='adjacent'."
        )
    return [later for later, _ in found], [int(earlier or 0) for _, earlier in found]
