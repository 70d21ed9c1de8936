"""The distribution of the largest studentised Gaussian deviation, by simulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dyadreg.arrays import Floats, Seed
from dyadreg.errors import DyadregError, check_count
from dyadreg.fitting.path import normal_critical
from dyadreg.runtime.blas import one_blas_thread

_CHUNK = 4096  # draws in memory at once
# Maxima go into a histogram, so memory does not grow with the number of draws.
_WIDTH, _REACH = 2.0**-12, 10


@dataclass(frozen=True)
class Supremum:
    """A statistic `reduce`s standard normal draws, variables by draws, with this correlation."""

    correlation: Floats
    observed: float = np.inf
    reduce: Callable[[Floats], Floats] | None = None  # the largest absolute value by default
    kind: type = np.float32  # twice as fast, and far more precise than any number of draws


def correlation(cov: Floats) -> Floats:
    se = np.sqrt(np.diag(cov))
    return cov / se / se[:, None]


def generator(seed: Seed) -> np.random.Generator:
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

    The suprema share their draws, and each gets the same ones whichever others are asked for.
    """
    pointwise = normal_critical(alpha)
    check_count("draws", draws)
    if draws * alpha < 1:
        raise DyadregError(f"draws must be at least 1 / alpha = {1 / alpha:,.0f}; got {draws}.")
    root_seed, size = int(generator(seed).integers(2**63)), int(2 * _REACH / _WIDTH)
    counts, beyond = np.zeros((len(suprema), size), np.int64), np.zeros(len(suprema))
    # A band of one dimension is a pointwise interval, and needs no draws.
    single = [s.reduce is None and np.all(np.abs(s.correlation) > 1 - 1e-12) for s in suprema]
    wanted = {n: s for n, s in enumerate(suprema) if len(s.correlation) and not single[n]}
    most = max((len(supremum.correlation) for supremum in wanted.values()), default=0)
    with one_blas_thread():
        roots: dict[int, Floats] = {
            n: _root(supremum.correlation).astype(supremum.kind) for n, supremum in wanted.items()
        }
        for first in range(0, draws if most else 0, _CHUNK):
            shape = most, min(_CHUNK, draws - first)
            normal = np.random.default_rng([root_seed, first]).standard_normal(shape, np.float32)
            for n, root in roots.items():
                sample, reduce = root @ normal[: len(root)], suprema[n].reduce
                maxima = reduce(sample) if reduce else np.abs(sample, out=sample).max(axis=0)
                places = np.clip((maxima.astype(float) + _REACH) / _WIDTH, 0, size - 1)
                np.add.at(counts[n], places.astype(int), 1)
                beyond[n] += np.count_nonzero(maxima >= suprema[n].observed)

    found = [
        (pointwise, max(2 * float(ndtr(-s.observed)), 1e-300))
        if len(s.correlation)
        else (np.nan, np.nan)
        for s in suprema
    ]
    for n in roots:
        critical: float = (
            np.searchsorted(np.cumsum(counts[n]), (1 - alpha) * draws) + 1
        ) * _WIDTH - _REACH
        if suprema[n].reduce is None:
            critical = max(critical, pointwise)  # whatever the luck of the draws
        found[n] = float(critical), float(beyond[n] + 1) / (draws + 1)
    return found


def _root(matrix: Floats) -> Floats:
    """The symmetric square root. It exists for a singular matrix, and has no arbitrary signs."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.clip(values, 0, None))) @ vectors.T
