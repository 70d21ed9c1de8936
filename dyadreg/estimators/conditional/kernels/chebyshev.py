"""Chebyshev tables for the cubic kernel, and the error bound that sets their degree.

For s and t in [−1, 1] and a radius h, q = 1 / (1 + exp(h (s + t))) equals Σ T_a(s) C_ab T_b(t),
and likewise w. Since |T| ≤ 1, cutting the series errs by at most the sum of the |C_ab| left out.
"""

from functools import cache

import numpy as np
from scipy.fft import dctn
from scipy.special import expit

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.products import SPARE
from dyadreg.estimators.conditional.kernels.simd import LANES
from dyadreg.estimators.conditional.kernels.workspace import Q_DELTA, Series, aligned

MAX_POLYNOMIALS = 128
# There is a table for each of these radii, and a pair of senders takes the first that covers it.
RADII = np.concatenate([[1e-12, 0.25, 0.5, 1.0], np.arange(1.5, 8, 0.5), np.arange(8.0, 19)])
# The poles lie π / h from the real line, so at the largest radius coefficients past this many
# nodes are below 1e-14.
_NODES = 192


@cache
def tables() -> tuple[Floats, Floats, Floats]:
    """C for q and for w at each radius, and the error bound for each number of polynomials."""
    nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    index = RADII[:, None, None] * (nodes[:, None] + nodes)
    q = expit(-index)
    series = dctn(np.stack([q, q * (1 - q)]), axes=(2, 3)) / _NODES**2
    # The cosine transform counts the constant polynomial twice along each axis.
    series[..., 0, :] /= 2
    series[..., :, 0] /= 2
    size = np.abs(series)
    # Shell n sums the |C_ab| with max(a, b) = n. Keeping n polynomials leaves out shells n onwards.
    shell = np.tril(size).sum(axis=3) + np.triu(size, 1).sum(axis=2)
    left_out = np.cumsum(shell[..., ::-1], axis=2)[..., ::-1].max(axis=0)
    kept = np.ascontiguousarray(series[..., :MAX_POLYNOMIALS, :MAX_POLYNOMIALS])
    return kept[0], kept[1], left_out[:, : MAX_POLYNOMIALS + 1]


def new_series(n_terms: int, longest: int, error: float, always: bool) -> Series:
    """Tables that keep each q and w within `error`; none when `error` is zero."""
    q: Floats = np.zeros((0, 0, 0))
    w = q
    size = np.zeros(len(RADII), np.int64)
    if error > 0:
        q, w, bound = tables()
        enough = bound <= error
        needed = np.maximum(enough.argmax(axis=1), 2)  # the kernel always writes T_0 and T_1
        size = np.where(enough.any(axis=1), needed, 0)
    rows = Q_DELTA + n_terms + SPARE
    basis = aligned(int(size.max()), longest + 2 * LANES)
    moments = aligned(rows, 2 * MAX_POLYNOMIALS)
    weights = aligned(rows, 3 * MAX_POLYNOMIALS)
    return Series(RADII, size.astype(np.int64), q, w, always, basis, moments, weights)
