"""Simultaneous sup-t bands for coefficients and for their contrasts."""

from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Seed
from dyadreg.errors import DyadregError
from dyadreg.fitting.result import CoefficientPath, pointwise_critical
from dyadreg.inference.contrasts import Combination, combine, combine_term, contrast_matrices
from dyadreg.inference.supt import Supremum, correlation, simulate


def critical_values(
    combinations: list[Combination], alpha: float, draws: int, seed: Seed
) -> list[float]:
    """The sup-t critical value of each set of combinations."""
    suprema = [Supremum(correlation(c.varying_cov), c.joint_df) for c in combinations]
    return [critical for critical, _ in simulate(suprema, alpha, draws, seed)]


def band(
    path: CoefficientPath, terms: list[int], joint: bool, alpha: float, draws: int, seed: Seed
) -> pd.DataFrame:
    """A band over each term's thresholds or, if `joint`, one band over all the terms."""
    matrices: list[Floats] = [np.eye(len(path.axis))] * len(terms)
    return _band(path, terms, path.axis.index(), matrices, joint, alpha, draws, seed)


def estimates(path: CoefficientPath, terms: list[int]) -> pd.DataFrame:
    """The columns of `band` that need no draws."""
    known = np.where(path.usable, 1, np.nan)
    columns = {"estimate": path.params * known, "se": path.se * known, "df": path.df}
    return pd.DataFrame({k: v[:, terms].ravel() for k, v in columns.items()}, path.index(terms))


def with_pointwise(rows: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Rows of estimates and errors, with their pointwise intervals added for a plot."""
    estimate, margin = rows["estimate"], pointwise_critical(alpha, rows["df"]) * rows["se"]
    return rows.assign(pointwise_lower=estimate - margin, pointwise_upper=estimate + margin)


def differences(
    path: CoefficientPath,
    terms: list[int],
    contrast: Any,
    lag: float | None,
    joint: bool,
    alpha: float,
    draws: int,
    seed: Seed,
) -> pd.DataFrame:
    """A band for each term's contrasts across thresholds."""
    if isinstance(contrast, str) and contrast == "pairs":
        raise DyadregError(
            "contrast='pairs' is for test_equality(). For a band over chosen pairs of thresholds, "
            "give a lag, or a matrix with a row for each pair."
        )
    labels, matrices = contrast_matrices(path, terms, contrast, lag)
    return _band(path, terms, labels, matrices, joint, alpha, draws, seed)


def _band(
    path: CoefficientPath,
    terms: list[int],
    labels: pd.Index,
    matrices: list[Floats],
    joint: bool,
    alpha: float,
    draws: int,
    seed: Seed,
) -> pd.DataFrame:
    """The band for the combinations in each term's matrix, whose rows `labels` names."""
    by_term = [
        combine_term(path, term, matrix) for term, matrix in zip(terms, matrices, strict=True)
    ]
    covered = by_term
    if joint:
        # Kronecker products spread each term's matrix over the coefficients of all terms.
        selectors = np.eye(len(path.terms))[terms]
        blocks = [np.kron(matrix, row) for matrix, row in zip(matrices, selectors, strict=True)]
        covered = [combine(path, np.vstack(blocks))]
    estimate = np.transpose([combination.estimate for combination in by_term])
    se = np.transpose([combination.se for combination in by_term])
    critical = np.broadcast_to(critical_values(covered, alpha, draws, seed), se.shape)
    columns = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - critical * se,
        "upper": estimate + critical * se,
        "critical_value": critical,
        "df": np.transpose([combination.df for combination in by_term]),
    }
    return pd.DataFrame({k: v.ravel() for k, v in columns.items()}, path.index(terms, labels))
