"""The distribution of the largest studentised deviation, by simulation.

The draws are Gaussian. Where the estimates refer to Student's t, a Gaussian value stands for the t
value with the same tail probability. That is exact for one variable, and for variables that are
independent or move as one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from dyadreg.arrays import Floats, Ints, Seed
from dyadreg.errors import DyadregError, check_alpha, check_count
from dyadreg.fitting.result import pointwise_critical
from dyadreg.runtime.blas import one_blas_thread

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
        if np.isinf(self.df):
            return self.observed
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
    """A band over variables that all move together is a pointwise interval, which is known."""
    if len(supremum.correlation) == 0:
        return False
    if supremum.reduce is not None:
        return True
    return not np.all(np.abs(supremum.correlation) > _PERFECT_CORRELATION)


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
