"""Tests of a coefficient path's shape: constant, or monotone."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from dyadreg.arrays import Floats, Seed
from dyadreg.errors import DyadregError, check_choice, counted
from dyadreg.fitting.result import CoefficientPath
from dyadreg.inference.contrasts import (
    NEGLIGIBLE_VARIANCE,
    Combination,
    combine_term,
    contrast_matrices,
)
from dyadreg.inference.supt import Supremum, correlation, simulate
from dyadreg.vocabulary.notes import Note, NoteKind
from dyadreg.vocabulary.views import Tests

MANY_THRESHOLDS = 20  # From this many on, a note warns that the Wald test over-rejects.
_RANK_TOLERANCE = 1e-11  # An eigenvalue below this share of the largest counts as zero.

# A large weight means two nearly equal draws, whose difference single precision would lose.
_MAX_SINGLE_PRECISION_WEIGHT = 1e3

_OVER_REJECTS, _SINGULAR, _TOO_FEW_CLUSTERS = _CAUTIONS = [
    Note(fact, kind=NoteKind.CAUTION)
    for fact in (
        "With many thresholds the Wald test can over-reject; prefer the sup-t test.",
        "Where the covariance is singular, the Wald test uses its rank.",
        "A Wald test needs fewer thresholds than there are clusters.",
    )
]


def wald(combination: Combination, null: Floats | float = 0.0) -> tuple[float, int]:
    """The statistic and its degrees of freedom, in the directions that have a variance."""
    z = (combination.estimate - null)[combination.varies] / combination.se[combination.varies]
    if len(z) == 0:
        return np.nan, 0
    values, vectors = np.linalg.eigh(correlation(combination.varying_cov))
    kept = values > _RANK_TOLERANCE * values[-1]
    return float(np.sum((z @ vectors[:, kept]) ** 2 / values[kept])), int(kept.sum())


def _n_clusters(path: CoefficientPath, combination: Combination) -> int:
    """Those that a Wald test may count on; 0 if they are many."""
    df = combination.joint_df
    return int(df) + 1 if np.isfinite(df) else path.n_wald_clusters


def as_f_test(
    path: CoefficientPath, combination: Combination, statistic: float, n_constraints: int
) -> tuple[float, int] | None:
    """Hotelling's F and its second degrees of freedom; None if the clusters are many.

    For one constraint this is the square of Student's t.
    """
    if not (n_clusters := _n_clusters(path, combination)):
        return None
    df_denom = n_clusters - n_constraints
    divisor = path.n_wald_clusters or n_clusters - 1
    return statistic * df_denom / (n_constraints * divisor), df_denom


def too_many(path: CoefficientPath, combination: Combination) -> str:
    """Why there is no Wald test, if there is none: G clusters give a covariance of rank below G."""
    count, n_clusters = int(combination.varies.sum()), _n_clusters(path, combination)
    if 0 < n_clusters <= count:
        return f"no Wald test of {count} constraints with only {n_clusters} clusters"
    return ""


def equality(
    path: CoefficientPath, terms: list[int], contrast: Any, alpha: float, draws: int, seed: Seed
) -> Tests:
    """Sup-t and Wald tests that each term's contrasts across thresholds are all zero.

    These are the tests of section 4.3 of the paper. For contrasts Rθ with covariance RΩR′, the
    sup-t statistic is the largest |z|, whose null distribution is simulated. The Wald statistic
    uses a generalised inverse, and is referred to χ², or to F where clusters are few.
    """
    over_pairs = isinstance(contrast, str) and contrast == "pairs"
    # The differences from the first threshold span those between every two, as a Wald test needs.
    labels, matrices = contrast_matrices(path, terms, "first" if over_pairs else contrast)
    rows, suprema, cautions = [], [], set()
    for term, matrix in zip(terms, matrices, strict=True):
        contrasts = combine_term(path, term, matrix)
        varies = contrasts.varies
        n_known = contrasts.known.sum()
        n_thresholds = int(matrix[contrasts.known].any(axis=0).sum())
        notes = _missing_notes(path, term)

        statistic, df = wald(contrasts)
        pvalue = chdtrc(df, statistic) if df else np.nan
        if refusal := too_many(path, contrasts):
            statistic = pvalue = np.nan
            df = int(varies.sum())
            notes.append(refusal)
            cautions.add(_TOO_FEW_CLUSTERS)
        elif df and (f_test := as_f_test(path, contrasts, statistic, df)):
            f_statistic, df_denom = f_test
            pvalue = fdtrc(df, df_denom, f_statistic)
        if df < n_known:
            notes.append(f"singular covariance: rank {df} of {n_known}")
            cautions.add(_SINGULAR)
        if n_thresholds >= MANY_THRESHOLDS and not refusal:
            notes.append("Wald over-rejects with many thresholds")
            cautions.add(_OVER_REJECTS)

        if over_pairs:
            supremum, supt_at = _largest_move(path, term, None)
        else:
            z = np.abs(contrasts.estimate[varies]) / contrasts.se[varies]
            supt, supt_at = (z.max(), labels[varies][z.argmax()]) if len(z) else (np.nan, np.nan)
            supremum = Supremum(correlation(contrasts.varying_cov), contrasts.joint_df, supt)
        suprema.append(supremum)
        rows.append(
            (supremum.observed, supt_at, statistic, df, pvalue, n_thresholds, "; ".join(notes))
        )
    columns = ["supt", "supt_at", "wald", "df", "wald_pvalue", "n_thresholds", "note"]
    frame = _frame(path, terms, rows, columns, simulate(suprema, alpha, draws, seed))
    return Tests(frame, tuple(note for note in _CAUTIONS if note in cautions))


def monotone(
    path: CoefficientPath, terms: list[int], direction: str, alpha: float, draws: int, seed: Seed
) -> pd.DataFrame:
    """The largest studentised move against `direction`, over all pairs of thresholds."""
    check_choice("direction", direction, ("increasing", "decreasing"))
    if len(path.axis) < 2:
        raise DyadregError("Comparing thresholds needs a fit with at least two of them.")
    sign = 1 if direction == "increasing" else -1
    rows, suprema = [], []
    for term in terms:
        supremum, (start, end) = _largest_move(path, term, sign)
        note = "; ".join(_missing_notes(path, term))
        rows.append((supremum.observed, start, end, int(path.usable[:, term].sum()), note))
        suprema.append(supremum)
    columns = ["supt", "supt_from", "supt_to", "n_thresholds", "note"]
    return _frame(path, terms, rows, columns, simulate(suprema, alpha, draws, seed))


def _largest_move(path: CoefficientPath, term: int, sign: int | None) -> tuple[Supremum, Any]:
    """A term's largest studentised move between two thresholds, and their labels.

    With a `sign` only moves against it count. The simulation is of a flat path, which is then the
    least favourable one under the null.
    """
    indices = np.flatnonzero(path.usable[:, term])
    cov, params = path.of_term(term)[np.ix_(indices, indices)], path.params[indices, term]
    uncorrelated = np.diag(cov) + np.diag(cov)[:, None]
    difference_variance = uncorrelated - 2 * cov
    pairs = np.triu(difference_variance > NEGLIGIBLE_VARIANCE * uncorrelated, 1)
    if not pairs.any():
        return Supremum(np.zeros((0, 0)), np.inf, np.nan), (np.nan, np.nan)
    weights = pairs / np.sqrt(np.where(pairs, difference_variance, 1))
    falls = (params[:, None] - params) * weights
    moves = np.where(pairs, np.abs(falls) if sign is None else sign * falls, -np.inf)
    worst_pair = list(np.unravel_index(moves.argmax(), moves.shape))

    se = np.sqrt(np.diag(cov))
    # Rescaling both frees the weights of the term's units, and leaves their product as it was.
    weights, se = weights * se.max(), se / se.max()
    dtype = np.float32 if weights.max() < _MAX_SINGLE_PRECISION_WEIGHT else np.float64
    reduce = partial(_largest_in_draws, se.astype(dtype), weights.astype(dtype), sign is None)
    supremum = Supremum(correlation(cov), path.df[indices, term].min(), moves.max(), reduce, dtype)
    return supremum, tuple(path.axis.labels[indices[worst_pair]].tolist())


def _largest_in_draws(se: Floats, weights: Floats, counts_rises: bool, sample: Floats) -> Floats:
    """For each draw, the largest weighted fall, or also rise, from one threshold to a later one.

    `sample` is standardised, thresholds by draws, and is scaled by `se` in place. A pair of
    thresholds with zero weight counts as a move of zero, which never rejects.
    """
    sample *= se[:, None]
    largest, buffer = np.full(sample.shape[1], -np.inf, sample.dtype), np.empty_like(sample)
    for k in range(len(sample) - 1):
        moves = np.subtract(sample[k], sample[k + 1 :], out=buffer[k + 1 :])
        moves *= weights[k, k + 1 :, None]
        if counts_rises:
            np.abs(moves, out=moves)
        np.maximum(largest, moves.max(axis=0), out=largest)
    return largest


def _missing_notes(path: CoefficientPath, term: int) -> list[str]:
    """A note on the thresholds at which the term has no estimate, if there are any."""
    count = int((~path.usable[:, term]).sum())
    return [f"{counted(count, 'threshold')} without an estimate left out"] if count else []


def _frame(
    path: CoefficientPath,
    terms: list[int],
    rows: list[Any],
    columns: list[str],
    simulated: list[tuple[float, float]],
) -> pd.DataFrame:
    """One row for each term, with the simulated p-value and critical value after the statistic."""
    index = pd.Index([path.names[term] for term in terms], name="term")
    frame = pd.DataFrame(rows, index, columns)
    frame.insert(1, "supt_pvalue", [pvalue for _, pvalue in simulated])
    frame.insert(2, "critical_value", [critical for critical, _ in simulated])
    return frame
