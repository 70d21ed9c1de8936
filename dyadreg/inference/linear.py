"""Linear hypotheses across terms and thresholds, and ratios of two terms."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError, suggest, warn
from dyadreg.fitting.path import CoefficientPath, normal_critical
from dyadreg.inference.contrasts import Combination, as_matrix
from dyadreg.inference.shape import too_many, wald, wald_as_f


def t_test(path: CoefficientPath, constraints: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    combination, null = _combination(path, constraints)
    if not combination.varies.all():
        raise DyadregError("A constraint has no variance, so it cannot be tested.")
    effect, se = combination.estimate, combination.se
    return ContrastResults(
        effect=effect, statistic=(effect - null) / se, sd=se, distribution="norm"
    )


def wald_test(path: CoefficientPath, constraints: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    combination, null = _combination(path, constraints)
    if refusal := too_many(combination, path.n_clusters):
        raise DyadregError(f"There is {refusal}. Test fewer, or use a sup-t band.")
    statistic, df = wald(combination, null)
    if df == 0:
        raise DyadregError("The constraints have no variance, so they cannot be tested.")
    if df < len(null):
        warn(f"The covariance of the {len(null)} constraints is singular; the test has {df} df.")
    if path.n_clusters:
        ratio, rest = wald_as_f(statistic, df, path.n_clusters)
        return ContrastResults(F=ratio, df_denom=rest, df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def _combination(path: CoefficientPath, constraints: Any) -> tuple[Combination, Floats]:
    if isinstance(constraints, list | tuple) and all(isinstance(c, str) for c in constraints):
        constraints = ", ".join(constraints)
    if isinstance(constraints, str):
        constraints = _parse(path, constraints)
    paired = isinstance(constraints, tuple) and len(constraints) == 2 and np.ndim(constraints[0])
    given, null = constraints if paired else (constraints, 0.0)
    matrix = as_matrix(given, path.params.size, "constraints", "row of cov_params()")
    null = np.asarray(null, float).ravel()
    if len(null) not in (1, len(matrix)) or not np.isfinite(null).all():
        raise DyadregError(f"In (R, q), q needs one number for each of R's {len(matrix)} rows.")
    if len(gaps := np.flatnonzero(matrix.any(axis=0) & ~path.usable.ravel())):
        label, term = path.index()[gaps[0]]
        where = f" at {label}" if path.axis.has_thresholds else ""
        raise DyadregError(f"{term} has no estimate{where}; diagnostics says why.")
    combination = Combination.of(matrix, path.params.ravel(), path.cov, path.usable.ravel())
    return combination, np.broadcast_to(null, len(matrix))


def _parse(path: CoefficientPath, text: str) -> tuple[Floats, Floats]:
    """Read 'ldist[0.9] = ldist[0.55], legal[0.9] = 0' with the parser that statsmodels uses."""
    from patsy import DesignInfo, PatsyError

    names = "|".join(map(re.escape, sorted(path.names, key=len, reverse=True)))
    pattern = (
        rf"(?<![\w.])`?({names})`?(?!\w)(?:\s*\[((?:[^\[\]]|\](?=\]))+)\])?|(?<![\w.])[^\W\d]\w*"
    )
    used: dict[str, int] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            raise DyadregError(f"{match[0]!r} is not a term here. {suggest(match[0], path.names)}")
        if match[2] is None and len(path.axis) > 1:
            raise DyadregError(f"Say at which threshold, as in {match[1]}[{path.axis.labels[0]}].")
        place = 0 if match[2] is None else path.axis.locate(match[2].strip("'\" "))
        cell = place * len(path.terms) + path.names.index(match[1])
        used[name := f"b{cell}_"] = cell
        return name

    plain = re.sub(pattern, alias, text)
    if not used:
        raise DyadregError(f"The constraint {text!r} names no coefficient.")
    try:
        parsed = DesignInfo(list(used)).linear_constraint(plain)
    except (PatsyError, ValueError) as error:
        raise DyadregError(f"Cannot read {text!r}: {str(error).splitlines()[0]}.") from None
    matrix = np.zeros((len(parsed.coefs), path.params.size))
    matrix[:, list(used.values())] = parsed.coefs
    return matrix, parsed.constants


def fieller(path: CoefficientPath, numerator: str, denominator: str, alpha: float) -> pd.DataFrame:
    """The ratios ρ that a test of numerator = ρ denominator does not reject."""
    top, bottom = path.locate_terms([numerator, denominator])
    z2, cells = normal_critical(alpha) ** 2, np.arange(len(path.axis)) * len(path.terms)
    usable = path.usable[:, top] & path.usable[:, bottom]
    a, b = (np.where(usable, path.params[:, term], np.nan) for term in (top, bottom))
    square = b * b - z2 * path.cov[cells + bottom, cells + bottom]
    linear = a * b - z2 * path.cov[cells + top, cells + bottom]
    constant = a * a - z2 * path.cov[cells + top, cells + top]
    with np.errstate(invalid="ignore", divide="ignore"):
        root = np.sqrt(linear**2 - square * constant)
        low, high = np.sort([(linear - root) / square, (linear + root) / square], axis=0)
        estimate = a / b
    bounded, unbounded = square > 0, square <= 0
    columns = {
        "estimate": estimate,
        "lower": np.where(unbounded, -np.inf, low),
        "upper": np.where(unbounded, np.inf, high),
        "bounded": bounded,
        "gap_lower": np.where(unbounded, low, np.nan),
        "gap_upper": np.where(unbounded, high, np.nan),
    }
    return pd.DataFrame(columns, path.axis.index())
