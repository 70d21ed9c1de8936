"""The cubic kernel: q and w as Chebyshev series, so each list is summed separately.

A pair of senders then costs the sum of its two lengths and not their product. Notation is in
`workspace`; the series are in `chebyshev`.
"""

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.chebyshev import MAX_POLYNOMIALS
from dyadreg.estimators.conditional.kernels.compiling import helper
from dyadreg.estimators.conditional.kernels.products import combine, dots
from dyadreg.estimators.conditional.kernels.simd import LANES, load, short_loops, splat, store
from dyadreg.estimators.conditional.kernels.workspace import (
    MASK,
    Q_DELTA,
    SHARE,
    Q,
    Scratch,
    Series,
    U,
)

_MIN_SHORT_LIST = 24  # elements; a shorter list is left to the direct kernel at any radius


@helper
def level_for(series: Series, radius: float, n_long: int, n_short: int) -> int:
    """The table that covers this radius, or −1 where the direct kernel should serve."""
    if n_short < _MIN_SHORT_LIST and not series.always:
        return -1
    for level in range(len(series.radius)):
        if radius <= series.radius[level]:
            size = series.size[level]
            # These relative costs were fitted to timings with five terms.
            cubic_cost = size * (n_long + n_short + 3 * size + 40)
            direct_cost = 2 * n_long * n_short
            cheaper = cubic_cost < direct_cost
            return level if size > 0 and (cheaper or series.always) else -1
    return -1


@helper
def cubic_pair(
    scratch: Scratch,
    series: Series,
    level: int,
    centre: float,
    p: int,
    long: int,
    short: int,
    end: int,
    influences: bool,
    totals: Floats,
) -> None:
    """Sum over one pair of senders, whose lists fill columns `long` to `short` to `end`.

    u − centre in the long list and u + centre in the short one lie within the level's radius.
    """
    short_loops()
    delta, basis = scratch.delta, series.basis
    moments, weights = series.moments, series.weights
    size = series.size[level]
    scale = splat(1 / series.radius[level])
    padded = (size + LANES - 1) // LANES * LANES
    zero, one = np.int64(0), np.int64(1)
    # `moments` and `weights` have a range of columns for each list. `weights` has a third range,
    # for the products between the lists.
    between_lists = np.int64(2 * MAX_POLYNOMIALS)
    for c in range(Q_DELTA + p):
        for a in range(0, padded, LANES):
            for side in range(2):
                store(moments, c, side * MAX_POLYNOMIALS + a, splat(0.0))
            for side in range(3):
                store(weights, c, side * MAX_POLYNOMIALS + a, splat(0.0))

    # Row a of `basis` is each element's share times T_a, from the recurrence
    # T_a = 2 s T_(a−1) − T_(a−2). Row 1 first holds s alone.
    for j in range(long, end, LANES):
        shift = splat(-centre if j < short else centre)
        mask = load(delta, MASK, j)
        store(basis, 0, j - long, load(scratch.u, SHARE, j))
        store(basis, 1, j - long, (load(scratch.u, U, j) + shift) * scale * mask)
    for j in range(0, end - long, 2 * LANES):  # two vectors at a time hide the latency
        k = min(j + LANES, end - long - LANES)
        before_j, now_j = load(basis, 0, j), load(basis, 1, j)
        before_k, now_k = load(basis, 0, k), load(basis, 1, k)
        twice_j, twice_k = now_j + now_j, now_k + now_k
        now_j, now_k = now_j * before_j, now_k * before_k
        store(basis, 1, j, now_j)
        store(basis, 1, k, now_k)
        for a in range(2, size):
            before_j, now_j = now_j, twice_j * now_j - before_j
            before_k, now_k = now_k, twice_k * now_k - before_k
            store(basis, a, j, now_j)
            store(basis, a, k, now_k)

    # The moments of a list are Σ T_a and Σ T_a δ over its elements.
    for side in range(2):
        at, length = (long, short - long) if side == 0 else (short, end - short)
        this_list = side * MAX_POLYNOMIALS
        dots(basis, at - long, size, delta, zero, at, p + 1, length, moments, zero, this_list)

    # The tables turn one list's moments into a series that is evaluated at the other's elements.
    table_q, table_w = series.q[level], series.w[level]
    rows = p + 1 if influences else one
    for side in range(2):
        at, length = (long, short - long) if side == 0 else (short, end - short)
        this_list = side * MAX_POLYNOMIALS
        other_list = (1 - side) * MAX_POLYNOMIALS
        # Row 0 of `weights` evaluates to Σw and the rest to Σq and Σ q δ, as in `sums`.
        combine(
            table_w, zero, size, moments, zero, other_list, one, padded, weights, zero, this_list
        )
        for a in range(0, padded, LANES):
            store(
                weights, Q, this_list + a, splat(0.0)
            )  # the product above spills into the next row
        combine(
            table_q, zero, size, moments, zero, other_list, rows, padded, weights, one, this_list
        )
        combine(
            basis,
            at - long,
            size,
            weights,
            zero,
            this_list,
            rows + 1,
            length,
            scratch.sums,
            zero,
            at,
        )

    # Σ w δ_j δ_k′ needs the moments alone; it enters the information twice.
    combine(
        table_w,
        zero,
        size,
        moments,
        one,
        np.int64(MAX_POLYNOMIALS),
        p,
        padded,
        weights,
        zero,
        between_lists,
    )
    for c in range(p):
        for a in range(0, padded, LANES):
            store(moments, c, a, splat(2.0) * load(moments, c + 1, a))
    dots(moments, zero, p, weights, zero, between_lists, p, padded, totals, one, one)
