"""Linear hypotheses across terms and thresholds, and ratios of two terms."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError, suggest, warn
from dyadreg.fitting.result import CoefficientPath, pointwise_critical
from dyadreg.inference.bands import Combination, as_f_test, as_matrix, combine, too_many, wald
from dyadreg.vocabulary.terms import levels_named, split_outside_brackets


def t_test(path: CoefficientPath, constraints: Any) -> Any:
    """A test of each constraint, as statsmodels' `ContrastResults`."""
    from statsmodels.stats.contrast import ContrastResults

    combination, null = _combination(path, constraints)
    if not combination.varies.all():
        raise DyadregError("A constraint has no variance, so it cannot be tested.")
    effect, se = combination.estimate, combination.se
    statistic = (effect - null) / se
    if np.isinf(combination.joint_df):
        return ContrastResults(effect=effect, statistic=statistic, sd=se, distribution="norm")
    df = combination.df if np.ptp(combination.df) else combination.joint_df
    return ContrastResults(effect=effect, t=statistic, sd=se, df_denom=df)


def wald_test(path: CoefficientPath, constraints: Any) -> Any:
    """A joint test of the constraints: χ², or F where clusters hold nodes."""
    from statsmodels.stats.contrast import ContrastResults

    combination, null = _combination(path, constraints)
    if refusal := too_many(path, combination):
        raise DyadregError(f"There is {refusal}. Test fewer, or use a sup-t band.")
    statistic, df = wald(combination, null)
    if df == 0:
        raise DyadregError("The constraints have no variance, so they cannot be tested.")
    if df < len(null):
        warn(f"The covariance of the {len(null)} constraints is singular; the test has {df} df.")
    if f_test := as_f_test(path, combination, statistic, df):
        return ContrastResults(F=f_test[0], df_denom=f_test[1], df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def _combination(path: CoefficientPath, constraints: Any) -> tuple[Combination, Floats]:
    """Rθ and its null value q, from text, a list of texts, a matrix R or a pair (R, q)."""
    if isinstance(constraints, list | tuple) and all(isinstance(c, str) for c in constraints):
        constraints = ", ".join(constraints)
    if isinstance(constraints, str):
        constraints = _parse(path, _level_by_level(path, constraints))
    paired = isinstance(constraints, tuple) and len(constraints) == 2 and np.ndim(constraints[0])
    given, null = constraints if paired else (constraints, 0.0)
    matrix = as_matrix(given, path.params.size, "constraints", "row of cov_params()")
    null = np.asarray(null, float).ravel()
    if len(null) not in (1, len(matrix)) or not np.isfinite(null).all():
        raise DyadregError(f"In (R, q), q needs one number for each of R's {len(matrix)} rows.")
    missing = np.flatnonzero(matrix.any(axis=0) & ~path.usable.ravel())
    if len(missing):
        label, term = path.index()[missing[0]]
        where = f" at {label}" if path.axis.has_thresholds else ""
        raise DyadregError(f"{term} has no estimate{where}; diagnostics says why.")
    return combine(path, matrix), np.broadcast_to(null, len(matrix))


def _level_by_level(path: CoefficientPath, text: str) -> str:
    """Repeat each constraint in which a factor's name is a whole side, once for each level."""
    constraints = []
    for constraint in split_outside_brackets(text, ","):
        sides = [_levels_at(path, side) for side in split_outside_brackets(constraint, "=")]
        counts = {len(side) for side in sides} - {1}
        if len(counts) > 1:
            raise DyadregError(
                f"The two factors in {constraint!r} differ in their number of levels."
            )
        for level in range(max(counts, default=1)):
            constraints.append("=".join(side[level % len(side)] for side in sides))
    return ",".join(constraints)


def _levels_at(path: CoefficientPath, side: str) -> list[str]:
    """A factor's levels, each with any threshold that it has; or else the side itself."""
    found = re.fullmatch(r"(.*?)(\s*\[[^\[\]]*\])?", side.strip(), re.S)
    assert found is not None
    name, threshold = found[1], found[2] or ""
    if side.strip() in path.names or name in path.names or threshold.lstrip().startswith("[T."):
        return [side]
    return [term.name + threshold for term in levels_named(name, path.terms)] or [side]


def _parse(path: CoefficientPath, text: str) -> tuple[Floats, Floats]:
    """Read 'ldist[0.9] = ldist[0.55], legal[0.9] = 0' with the parser that statsmodels uses."""
    from patsy import DesignInfo, PatsyError

    names = "|".join(map(re.escape, sorted(path.names, key=len, reverse=True)))
    term_pattern = rf"(?<![\w.])`?({names})`?(?!\w)"
    threshold_pattern = r"(?:\s*\[((?:[^\[\]]|\](?=\]))+)\])?"
    unknown_word = r"(?<![\w.])[^\W\d]\w*"
    pattern = f"{term_pattern}{threshold_pattern}|{unknown_word}"
    used: dict[str, int] = {}

    def alias(match: re.Match[str]) -> str:
        """Replace a term and its threshold by a plain name that the parser can read."""
        if match[1] is None:
            raise DyadregError(f"{match[0]!r} is not a term here. {suggest(match[0], path.names)}")
        if match[2] is None and len(path.axis) > 1:
            raise DyadregError(f"Say at which threshold, as in {match[1]}[{path.axis.labels[0]}].")
        threshold = 0 if match[2] is None else path.axis.locate(match[2].strip("'\" "))
        index = threshold * len(path.terms) + path.names.index(match[1])
        name = f"b{index}_"
        used[name] = index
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
    """The ratios ρ that a test of numerator = ρ denominator does not reject.

    They satisfy square ρ² − 2 linear ρ + constant ≤ 0. If the denominator is not significant, the
    set is unbounded, and leaves out only the interval between any two roots.
    """
    top, bottom = path.locate_terms([numerator, denominator], factors=False)
    z_squared = pointwise_critical(alpha, path.df[:, [top, bottom]].min(axis=1)) ** 2
    offsets = np.arange(len(path.axis)) * len(path.terms)
    usable = path.usable[:, top] & path.usable[:, bottom]
    a = np.where(usable, path.params[:, top], np.nan)
    b = np.where(usable, path.params[:, bottom], np.nan)
    square = b * b - z_squared * path.cov[offsets + bottom, offsets + bottom]
    linear = a * b - z_squared * path.cov[offsets + top, offsets + bottom]
    constant = a * a - z_squared * path.cov[offsets + top, offsets + top]
    with np.errstate(invalid="ignore", divide="ignore"):
        root = np.sqrt(linear**2 - square * constant)
        low, high = np.sort([(linear - root) / square, (linear + root) / square], axis=0)
        estimate = a / b
    # A threshold without an estimate holds NaN, and so is neither of these.
    bounded = square > 0
    unbounded = square <= 0
    columns = {
        "estimate": estimate,
        "lower": np.where(unbounded, -np.inf, low),
        "upper": np.where(unbounded, np.inf, high),
        "bounded": bounded,
        "gap_lower": np.where(unbounded, low, np.nan),
        "gap_upper": np.where(unbounded, high, np.nan),
    }
    return pd.DataFrame(columns, path.axis.index())
