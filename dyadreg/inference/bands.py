"""Statements about a whole path: simultaneous bands, and tests of its shape."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from dyadreg.arrays import Floats, Ints, Mask, Seed
from dyadreg.errors import DyadregError, check_alpha, check_choice, check_count, counted
from dyadreg.fitting.result import CoefficientPath, pointwise_critical
from dyadreg.runtime.parallel import one_blas_thread
from dyadreg.vocabulary.notes import Note, NoteKind
from dyadreg.vocabulary.views import Tests

# --------------------------------------------------------------------------------------------------
# The distribution of the largest studentised deviation, by simulation.
#
# The draws are Gaussian. Where the estimates refer to Student's t, a Gaussian value stands for the
# t value with the same tail probability. That is exact for one variable, and for variables that are
# independent or move as one.

_CHUNK = 4096  # draws in memory at once
# Maxima go into a histogram, so memory does not grow with the number of draws.
_BIN_WIDTH = 2.0**-12
_BOUND = 10  # the histogram runs from minus this to plus this
_N_BINS = int(2 * _BOUND / _BIN_WIDTH)
_PERFECT_CORRELATION = 1 - 1e-12  # one, up to rounding
_SMALLEST_P = 1e-300  # keeps a p-value from underflowing to zero


@dataclass(frozen=True)
class Supremum:
    """A statistic to simulate, as a function of standard normal variables with this correlation.

    `reduce` maps a sample, variables by draws, to the statistic of each draw. The p-value is the
    chance of reaching `observed`.
    """

    correlation: Floats
    df: float  # Infinity stands for the normal distribution.
    observed: float = np.inf
    reduce: Callable[[Floats], Floats] | None = None  # the largest absolute value by default
    kind: type = np.float32  # twice as fast as float64, and rounds far below simulation error

    @property
    def gaussian_observed(self) -> float:
        return float(-ndtri(stdtr(self.df, -self.observed)))

    def from_gaussian(self, value: float) -> float:
        return value if np.isinf(self.df) else float(-stdtrit(self.df, ndtr(-value)))


def correlation(cov: Floats) -> Floats:
    se = np.sqrt(np.diag(cov))
    return cov / se / se[:, None]


def generator(seed: Seed) -> np.random.Generator:
    """NumPy's generator for this seed, with a plain message if the seed is unusable."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DyadregError(
            f"seed must be a non-negative integer, a numpy Generator or None; got {seed!r}."
        ) from None


def simulate(
    suprema: Sequence[Supremum], alpha: float, draws: int, seed: Seed
) -> list[tuple[float, float]]:
    """Each supremum's critical value and p-value; NaN for one over no variables.

    This is Algorithm 1 of the paper (section 4.2), after Montiel Olea and Plagborg-Møller (2019):
    draw Gaussian vectors with the estimates' correlation, take each one's largest absolute value,
    and take the 1 − alpha quantile of those.

    The suprema share their draws, and each gets the same ones whichever others are asked for.
    """
    check_alpha(alpha)
    check_count("draws", draws)
    if draws * alpha < 1:
        raise DyadregError(f"draws must be at least 1 / alpha = {1 / alpha:,.0f}; got {draws}.")
    root_seed = int(generator(seed).integers(2**63))
    simulated = {k: supremum for k, supremum in enumerate(suprema) if _needs_draws(supremum)}
    tallies = _tally(simulated, draws, root_seed)

    results = []
    for k, supremum in enumerate(suprema):
        pointwise = float(pointwise_critical(alpha, supremum.df))
        if k in tallies:
            histogram, n_beyond = tallies[k]
            critical = supremum.from_gaussian(_quantile(histogram, (1 - alpha) * draws))
            if supremum.reduce is None:
                # A band is never narrower than a pointwise interval, whatever the draws say.
                critical = max(critical, pointwise)
            results.append((float(critical), float(n_beyond + 1) / (draws + 1)))
        elif len(supremum.correlation):
            p_value = 2 * float(stdtr(supremum.df, -supremum.observed))
            results.append((pointwise, max(p_value, _SMALLEST_P)))
        else:
            results.append((np.nan, np.nan))
    return results


def _needs_draws(supremum: Supremum) -> bool:
    """A band over variables that all move together is a pointwise interval, which is known.

    A supremum over no variables needs no draws either, and never has a `reduce`.
    """
    move_together = np.all(np.abs(supremum.correlation) > _PERFECT_CORRELATION)
    return supremum.reduce is not None or not move_together


def _tally(suprema: dict[int, Supremum], draws: int, root_seed: int) -> dict[int, tuple[Ints, int]]:
    """Each supremum's histogram, and the number of draws that reach its observed value."""
    if not suprema:
        return {}
    histograms = {k: np.zeros(_N_BINS, np.int64) for k in suprema}
    n_beyond = dict.fromkeys(suprema, 0)
    n_variables = max(len(supremum.correlation) for supremum in suprema.values())
    with one_blas_thread():
        roots: dict[int, Floats] = {
            k: _root(supremum.correlation).astype(supremum.kind) for k, supremum in suprema.items()
        }
        for first in range(0, draws, _CHUNK):
            # Each chunk has a seed, so that its first rows do not depend on how many rows follow.
            rng = np.random.default_rng([root_seed, first])
            shape = n_variables, min(_CHUNK, draws - first)
            normal = rng.standard_normal(shape, np.float32)
            for k, supremum in suprema.items():
                sample = roots[k] @ normal[: len(roots[k])]
                if supremum.reduce is None:
                    maxima = np.abs(sample, out=sample).max(axis=0)
                else:
                    maxima = supremum.reduce(sample)
                indices = np.clip((maxima.astype(float) + _BOUND) / _BIN_WIDTH, 0, _N_BINS - 1)
                np.add.at(histograms[k], indices.astype(int), 1)
                n_beyond[k] += int(np.count_nonzero(maxima >= supremum.gaussian_observed))
    return {k: (histograms[k], n_beyond[k]) for k in suprema}


def _quantile(histogram: Ints, rank: float) -> float:
    """The upper edge of the bin that holds the draw of this rank."""
    index = int(np.searchsorted(np.cumsum(histogram), rank))
    return (index + 1) * _BIN_WIDTH - _BOUND


def _root(matrix: Floats) -> Floats:
    """The symmetric square root. It exists for a singular matrix, and has no arbitrary signs."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.clip(values, 0, None))) @ vectors.T


# --------------------------------------------------------------------------------------------------
# Contrasts of one term across thresholds, skipping the thresholds where it has no estimate.

# A combination's variance is taken for rounding error if it is below this share of what it would
# be with uncorrelated coefficients.
_NEGLIGIBLE_VARIANCE = 1e-12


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
        varies = known & (np.diag(combined_cov) > _NEGLIGIBLE_VARIANCE * uncorrelated)
        estimate = np.where(known, matrix @ params[usable], np.nan)
        fewest_df = np.where(matrix != 0, df[usable], np.inf).min(axis=1, initial=np.inf)
        return cls(estimate, combined_cov, known, varies, fewest_df)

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


# --------------------------------------------------------------------------------------------------
# Simultaneous sup-t bands for coefficients and for their contrasts.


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
    return differences(path, terms, "zero", None, joint, alpha, draws, seed)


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


# --------------------------------------------------------------------------------------------------
# Tests of a coefficient path's shape: constant, or monotone.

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
    pairs = np.triu(difference_variance > _NEGLIGIBLE_VARIANCE * uncorrelated, 1)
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
