"""The direct kernel: one division for each informative quadruple. Notation is in `workspace`."""

import numpy as np

from dyadreg.estimators.conditional.kernels.compiling import helper
from dyadreg.estimators.conditional.kernels.products import combine, dots
from dyadreg.estimators.conditional.kernels.simd import (
    LANES,
    add_to,
    exp,
    load,
    short_loops,
    splat,
    spread,
    store,
    total,
)
from dyadreg.estimators.conditional.kernels.workspace import (
    EXP_U,
    Q_DELTA,
    SHARE,
    STRIP,
    Q,
    Scratch,
    U,
    W,
)


@helper
def direct_pair(
    scratch: Scratch, p: int, long: int, short: int, n_short: int, safe: bool, influences: bool
) -> None:
    """Sum over one pair of senders, whose lists start at columns `long` and `short`.

    `safe` takes an exponential for each quadruple, for when exp(u) itself is out of range.
    """
    short_loops()
    delta, u, sums, cross, strip_q, strip_w = scratch
    length = short - long
    one = splat(1.0)
    # A literal argument would make numba compile the matrix products again.
    first, q_delta = np.int64(1), np.int64(Q_DELTA)
    for j in range(long, short + n_short, LANES):
        store(u, EXP_U, j, exp(load(u, U, j)))
    for top in range(short, short + n_short, STRIP):
        count = min(STRIP, short + n_short - top)
        for a in range(count):
            u_k, exp_u_k = spread(u, U, top + a), spread(u, EXP_U, top + a)
            share_k = spread(u, SHARE, top + a)
            sum_q = sum_w = splat(0.0)
            for j in range(long, short, LANES):
                odds = exp(load(u, U, j) + u_k) if safe else load(u, EXP_U, j) * exp_u_k
                whole_q = one / (one + odds)
                q = whole_q * (load(u, SHARE, j) * share_k)
                w = odds * whole_q * q
                store(strip_q, a, j, q)
                store(strip_w, a, j, w)
                add_to(sums, Q, j, q)
                add_to(sums, W, j, w)
                sum_q, sum_w = sum_q + q, sum_w + w
            sums[Q, top + a], sums[W, top + a] = total(sum_q), total(sum_w)
        # The strip's w times δ goes to the information, and its q times δ to the influences.
        combine(strip_w, long, count, delta, first, top, p, length, cross, first, long)
        if influences:
            combine(strip_q, long, count, delta, first, top, p, length, sums, q_delta, long)
            dots(strip_q, long, count, delta, first, long, p, length, sums, q_delta, top)
