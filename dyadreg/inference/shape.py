"""Tests of a coefficient path's shape: constant, or monotone."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from dyadreg.arrays import Floats, Seed
from dyadreg.errors import DyadregError, check_choice, counted
from dyadreg.fitting.path import CoefficientPath
from dyadreg.inference.contrasts import Combination, combine_term, contrast_matrices
from dyadreg.inference.kernels import largest_fall
from dyadreg.inference.supt import Supremum, correlation, simulate
from dyadreg.vocabulary.notes import Note, NoteKind
from dyadreg.vocabulary.views import Tests

MANY_THRESHOLDS = 20
_OVER_REJECTS, _SINGULAR, _TOO_FEW_NODES = _CAUTIONS = [
    Note(fact, kind=NoteKind.CAUTION)
    for fact in (
        "With many thresholds the Wald test can over-reject; prefer the sup-t test.",
        "Where the covariance is singular, the Wald test uses its rank.",
        "Clustered by node, a Wald test needs fewer thresholds than there are nodes.",
    )
]


def wald(combination: Combination, null: Floats | float = 0.0) -> tuple[float, int]:
    """The statistic and its degrees of freedom, in the directions that have a variance."""
    z = (combination.estimate - null)[combination.varies] / combination.se[combination.varies]
    if len(z) == 0:
        return np.nan, 0
    values, vectors = np.linalg.eigh(correlation(combination.varying_cov))
    kept = values > 1e-11 * values[-1]
    return float(np.sum((z @ vectors[:, kept]) ** 2 / values[kept])), int(kept.sum())


def wald_as_f(statistic: float, df: int, n_clusters: int) -> tuple[float, int]:
    """Hotelling's F and its second degrees of freedom, for a covariance from few clusters."""
    return statistic * (n_clusters - df) / (df * n_clusters), n_clusters - df


def too_many(combination: Combination, n_clusters: int) -> str:
    """Why there is no Wald test, if there is none: G clusters give a covariance of rank below G."""
    count = int(combination.varies.sum())
    if 0 < n_clusters <= count:
        return f"no Wald test of {count} constraints with only {n_clusters} nodes"
    return ""


def equality(
    path: CoefficientPath, terms: list[int], contrast: Any, alpha: float, draws: int, seed: Seed
) -> Tests:
    """Sup-t and Wald tests that each term's contrasts across thresholds are all zero."""
    labels, matrices = contrast_matrices(path, terms, contrast)
    rows, suprema, cautions = [], [], set()
    for term, matrix in zip(terms, matrices, strict=True):
        own = combine_term(path, term, matrix)
        z = np.abs(own.estimate[own.varies]) / own.se[own.varies]
        statistic, df = wald(own)
        used = int(matrix[own.known].any(axis=0).sum())
        notes = _gaps(path, term)
        pvalue = chdtrc(df, statistic) if df else np.nan
        if refusal := too_many(own, path.n_clusters):
            statistic, df, pvalue = np.nan, int(own.varies.sum()), np.nan
            notes.append(refusal)
            cautions.add(_TOO_FEW_NODES)
        elif path.n_clusters and df:
            ratio, rest = wald_as_f(statistic, df, path.n_clusters)
            pvalue = fdtrc(df, rest, ratio)
        if df < own.known.sum():
            notes.append(f"singular covariance: rank {df} of {own.known.sum()}")
            cautions.add(_SINGULAR)
        if used >= MANY_THRESHOLDS and not refusal:
            notes.append("Wald over-rejects with many thresholds")
            cautions.add(_OVER_REJECTS)
        supt, where = (z.max(), labels[own.varies][z.argmax()]) if len(z) else (np.nan, np.nan)
        suprema.append(Supremum(correlation(own.varying_cov), supt))
        rows.append((supt, where, statistic, df, pvalue, used, "; ".join(notes)))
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
    sign, rows, suprema = 1 if direction == "increasing" else -1, [], []
    for term in terms:
        places = np.flatnonzero(path.usable[:, term])
        cov, params = path.of_term(term)[np.ix_(places, places)], path.params[places, term]
        total = np.diag(cov) + np.diag(cov)[:, None]
        pairs = np.triu(total - 2 * cov > 1e-12 * total, 1)
        weights = pairs / np.sqrt(np.where(pairs, total - 2 * cov, 1))
        note = "; ".join(_gaps(path, term))
        if not pairs.any():
            rows.append((np.nan, np.nan, np.nan, len(places), note))
            suprema.append(Supremum(np.zeros((0, 0))))
            continue
        falls = np.where(pairs, sign * (params[:, None] - params) * weights, -np.inf)
        start, end = path.axis.labels[
            places[list(np.unravel_index(falls.argmax(), falls.shape))]
        ].tolist()
        rows.append((falls.max(), start, end, len(places), note))
        # A flat path is the least favourable one under the null.
        se = np.sqrt(np.diag(cov))
        se, weights = se / se.max(), weights * se.max()
        kind = np.float32 if weights.max() < 1e3 else np.float64  # nearly equal draws cancel
        reduce = partial(largest_fall, se.astype(kind), weights.astype(kind))
        suprema.append(Supremum(correlation(cov), falls.max(), reduce, kind))
    columns = ["supt", "supt_from", "supt_to", "n_thresholds", "note"]
    return _frame(path, terms, rows, columns, simulate(suprema, alpha, draws, seed))


def _gaps(path: CoefficientPath, term: int) -> list[str]:
    count = int((~path.usable[:, term]).sum())
    return [f"{counted(count, 'threshold')} without an estimate left out"] if count else []


def _frame(
    path: CoefficientPath, terms: list[int], rows: list[Any], columns: list[str],
    simulated: list[tuple[float, float]],
) -> pd.DataFrame:  # fmt: skip
    frame = pd.DataFrame(rows, pd.Index([path.names[t] for t in terms], name="term"), columns)
    frame.insert(1, "supt_pvalue", [pvalue for _, pvalue in simulated])
    frame.insert(2, "critical_value", [critical for critical, _ in simulated])
    return frame
