"""The cubic kernel: q and w as Chebyshev series, so each list is summed on its own.

A pair of senders then costs the sum of its two lengths and not their product. Notation is in
`workspace`; the series are in `chebyshev`.
"""

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.chebyshev import MOST
from dyadreg.estimators.conditional.kernels.compiling import helper
from dyadreg.estimators.conditional.kernels.products import combine, dots
from dyadreg.estimators.conditional.kernels.simd import LANES, load, short_loops, splat, store
from dyadreg.estimators.conditional.kernels.workspace import MASK, Q_DELTA, Q, Scratch, Series, U


@helper
def level_for(series: Series, radius: float, n_long: int, n_short: int) -> int:
    """The table that covers this radius, or −1 where the direct kernel should serve."""
    if n_short < 24 and not series.always:
        return -1
    for level in range(len(series.radius)):
        if radius <= series.radius[level]:
            size = series.size[level]
            # Relative costs, fitted to timings with five terms.
            cheaper = size * (n_long + n_short + 3 * size + 40) < 2 * n_long * n_short
            return level if size > 0 and (cheaper or series.always) else -1
    return -1


@helper
def cubic_pair(
    scratch: Scratch, series: Series, level: int, centre: float, p: int,
    long: int, short: int, end: int, influences: bool, totals: Floats,
) -> None:  # fmt: skip
    """Sum over one pair of senders, whose lists fill columns `long` to `short` to `end`.

    u − centre in the long list and u + centre in the short one lie within the level's radius.
    """
    short_loops()
    delta, basis, moments, weights = scratch.delta, series.basis, series.moments, series.weights
    size, scale = series.size[level], splat(1 / series.radius[level])
    padded = (size + LANES - 1) // LANES * LANES
    zero, one, spare = np.int64(0), np.int64(1), np.int64(2 * MOST)
    for c in range(Q_DELTA + p):
        for a in range(0, padded, LANES):
            for side in range(2):
                store(moments, c, side * MOST + a, splat(0.0))
            for side in range(3):
                store(weights, c, side * MOST + a, splat(0.0))

    for j in range(long, end, LANES):
        shift = splat(-centre if j < short else centre)
        mask = load(delta, MASK, j)
        store(basis, 0, j - long, mask)
        store(basis, 1, j - long, (load(scratch.u, U, j) + shift) * scale * mask)
    for j in range(0, end - long, 2 * LANES):  # two vectors at a time hide the latency
        k = min(j + LANES, end - long - LANES)
        before_j, now_j = load(basis, 0, j), load(basis, 1, j)
        before_k, now_k = load(basis, 0, k), load(basis, 1, k)
        twice_j, twice_k = now_j + now_j, now_k + now_k
        for a in range(2, size):
            before_j, now_j = now_j, twice_j * now_j - before_j
            before_k, now_k = now_k, twice_k * now_k - before_k
            store(basis, a, j, now_j)
            store(basis, a, k, now_k)

    for side in range(2):
        at, length = (long, short - long) if side == 0 else (short, end - short)
        dots(basis, at - long, size, delta, zero, at, p + 1, length, moments, zero, side * MOST)

    table_q, table_w = series.q[level], series.w[level]
    rows = p + 1 if influences else one
    for side in range(2):
        at, length = (long, short - long) if side == 0 else (short, end - short)
        own, other = side * MOST, (1 - side) * MOST
        # Row 0 of `weights` evaluates to Σw and the rest to Σq and Σ q δ, as in `sums`.
        combine(table_w, zero, size, moments, zero, other, one, padded, weights, zero, own)
        for a in range(0, padded, LANES):
            store(weights, Q, own + a, splat(0.0))  # the product above spills into the next row
        combine(table_q, zero, size, moments, zero, other, rows, padded, weights, one, own)
        combine(
            basis, at - long, size, weights, zero, own, rows + 1, length, scratch.sums, zero, at
        )

    # Σ w δ_j δ_k′ needs the moments alone; it enters the information twice.
    combine(table_w, zero, size, moments, one, np.int64(MOST), p, padded, weights, zero, spare)
    for c in range(p):
        for a in range(0, padded, LANES):
            store(moments, c, a, splat(2.0) * load(moments, c + 1, a))
    dots(moments, zero, p, weights, zero, spare, p, padded, totals, one, one)
