"""One pass over the pairs of senders from two blocks. Notation is in `workspace`."""

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.compiling import entry, helper
from dyadreg.estimators.conditional.kernels.cubic import cubic_pair, level_for
from dyadreg.estimators.conditional.kernels.direct import direct_pair
from dyadreg.estimators.conditional.kernels.matching import (
    FLAT,
    fill_dense_block,
    keep_below,
    least,
    list_columns,
    match,
    match_bits,
)
from dyadreg.estimators.conditional.kernels.products import dots
from dyadreg.estimators.conditional.kernels.simd import (
    EXP_LIMIT,
    LANES,
    exp,
    first_lanes,
    largest,
    load,
    maximum,
    short_loops,
    splat,
    store,
    total,
)
from dyadreg.estimators.conditional.kernels.transposing import (
    add_to_both,
    lane_rows,
    prefetch,
    take_differences,
)
from dyadreg.estimators.conditional.kernels.workspace import (
    BATCH,
    COUNT,
    INFLUENCES,
    LOWEST,
    MASK,
    Q_DELTA,
    SHARE,
    Block,
    DenseBlock,
    Matches,
    Q,
    Scratch,
    Series,
    Totals,
    U,
    W,
)

_TOGETHER = 3  # left senders that meet a right one while its rows are in the cache
# In a large network each element's rows come from main memory, so they are requested this many
# elements before they are needed.
_AHEAD = 24


@helper
def gather(
    left: Floats,
    right: Floats,
    matches: Matches,
    first: int,
    count: int,
    sign: float,
    theta: Floats,
    scratch: Scratch,
    at: int,
) -> tuple[int, float, float]:
    """Write a list's δ and u from column `at`; return the next free column and the range of u."""
    short_loops()
    zero = splat(0.0)
    last = first + count - 1
    max_u = max_minus_u = splat(-np.inf)
    for slot in range(first, first + count, LANES):
        mask = first_lanes(first + count - slot)
        u = zero
        if slot + _AHEAD + LANES <= last:
            prefetch(right, matches.right_rows, slot + _AHEAD)
        left_rows = lane_rows(matches.left_rows, slot, last)
        right_rows = lane_rows(matches.right_rows, slot, last)
        for c in range(0, left.shape[1], LANES):
            take_differences(left, left_rows, right, right_rows, c, scratch.delta, c + 1, at)
        for c in range(len(theta)):
            d = load(scratch.delta, c + 1, at) * splat(sign)
            u = u + d * splat(theta[c])
            store(scratch.delta, c + 1, at, d * mask)
        share = mask
        if left.shape[1] > len(theta):
            share = mask * exp(load(scratch.delta, len(theta) + 1, at) * splat(sign))
        store(scratch.delta, MASK, at, mask)
        store(scratch.u, SHARE, at, share)
        store(scratch.u, U, at, u)
        max_u = maximum(max_u, u)
        max_minus_u = maximum(max_minus_u, zero - u)
        at += LANES
    return at, -largest(max_minus_u), largest(max_u)


@helper
def scatter(
    matches: Matches, first: int, count: int, scratch: Scratch, at: int, left: Floats, right: Floats
) -> None:
    """Add Σ q r over each element's quadruples to v at both of its dyads."""
    short_loops()
    delta, sums = scratch.delta, scratch.sums
    p = left.shape[1]
    last = first + count - 1
    for slot in range(first, first + count, LANES):
        if slot + _AHEAD + LANES <= last:
            prefetch(right, matches.right_rows, slot + _AHEAD)
        q, mask = load(sums, Q, at), load(delta, MASK, at)
        for c in range(p):
            value = q * load(delta, c + 1, at) + mask * load(sums, Q_DELTA + c, at)
            store(sums, Q_DELTA + c, at, value)
        left_rows = lane_rows(matches.left_rows, slot, last)
        right_rows = lane_rows(matches.right_rows, slot, last)
        for c in range(0, p, LANES):
            add_to_both(left, left_rows, right, right_rows, c, sums, Q_DELTA + c, at)
        at += LANES


@helper
def fold(scratch: Scratch, p: int, used: int, totals: Totals) -> None:
    """Add a batch to the score, Σ q δ, and the information, Σ δ (w δ + 2 Σ w δ_short)′."""
    short_loops()
    delta, cross = scratch.delta, scratch.cross
    zero, one = np.int64(0), np.int64(1)
    weight = weighted_squares = splat(0.0)
    for j in range(0, used, LANES):
        w = load(scratch.sums, W, j)
        weight = weight + w * load(delta, MASK, j)
        store(cross, 0, j, load(scratch.sums, Q, j))
        for c in range(1, p + 1):
            d, other = load(delta, c, j), load(cross, c, j)
            weighted_squares = weighted_squares + w * d * d
            store(cross, c, j, w * d + other + other)
    dots(cross, zero, p + 1, delta, one, zero, p, used, totals.moments, one, zero)
    for c in range(Q_DELTA + p):
        for j in range(0, used, LANES):
            store(scratch.sums, c, j, splat(0.0))
            store(cross, c, j, splat(0.0))
    totals.sizes[0] += total(weight) / 2  # each quadruple's w is in both lists
    totals.sizes[1] += total(weighted_squares)


@entry
def sum_tile(
    left: Block,
    right: Block,
    same: bool,
    task: int,
    theta: Floats,
    separating_directions: Floats,
    left_dense: DenseBlock,
    right_dense: DenseBlock,
    matches: Matches,
    scratch: Scratch,
    series: Series,
    totals: Totals,
) -> int:
    """Add one tile to `totals` and return its number of informative quadruples.

    `same` says that the two blocks are one. Each row a of `separating_directions` has r′a ≥ 0 in
    every quadruple that the earlier rows leave, and only those with r′a = 0 are kept.

    A pair of senders has a *front* list, with the event on the left, and a *back* list. Both are
    found, gathered into `scratch`, and summed by whichever kernel is cheaper.
    """
    short_loops()
    x, y = left.x, right.x
    ends = matches.ends
    p = len(theta)
    influences = task == INFLUENCES
    n_left = len(left.start) - 1
    dense = len(left_dense.row) > 0
    quadruples = 0
    used = np.int64(0)  # columns of `scratch` that the current batch fills
    if dense:
        fill_dense_block(left, left_dense)
        if not same:
            fill_dense_block(right, right_dense)
    else:
        list_columns(right, matches)
    group = _TOGETHER if dense else 1
    for first in range(0, n_left, group):
        n_partners = len(right_dense.row) if dense else match(left, first, right, same, matches)
        for partner in range(n_partners):
            other = partner if dense else np.int64(matches.partners[partner])
            for sender in range(first, min(first + group, other if same else n_left)):
                if dense:
                    n_front, n_back = match_bits(left_dense, sender, right_dense, other, matches)
                    front, back = np.int64(0), n_front
                else:
                    front, stop = right.start[other], right.start[other + 1]
                    back = np.int64(np.uint32(ends[1, other] + 1))  # a full list wraps below 0
                    n_front = np.int64(ends[0, other]) - front
                    n_back = stop - back
                    # Empty both lists for the next left sender.
                    ends[0, other], ends[1, other] = front, stop - 1

                # An element stays if r′a is zero with the least element of the other list.
                for f in range(len(separating_directions)):
                    direction = separating_directions[f]
                    low_front = least(x, y, matches, front, n_front, 1.0, direction)[0]
                    low_back = least(x, y, matches, back, n_back, -1.0, direction)[0]
                    n_front = keep_below(
                        x, y, matches, front, n_front, 1.0, direction, FLAT - low_back
                    )
                    n_back = keep_below(
                        x, y, matches, back, n_back, -1.0, direction, FLAT - low_front
                    )
                if n_front == 0 or n_back == 0:
                    continue
                quadruples += n_front * n_back
                if task == COUNT:
                    continue

                if task == LOWEST:
                    low_front, j = least(x, y, matches, front, n_front, 1.0, theta)
                    low_back, k = least(x, y, matches, back, n_back, -1.0, theta)
                    if low_front + low_back < totals.lowest[sender, 0]:
                        totals.lowest[sender, 0] = low_front + low_back
                        for c in range(p):
                            r = x[matches.left_rows[j], c] - y[matches.right_rows[j], c]
                            r -= x[matches.left_rows[k], c] - y[matches.right_rows[k], c]
                            totals.lowest[sender, c + 1] = r
                    continue

                # The vectors run along the longer list.
                long_slot, n_long = front, n_front
                short_slot, n_short = back, n_back
                sign = 1.0
                if n_front < n_back:
                    long_slot, n_long = back, n_back
                    short_slot, n_short = front, n_front
                    sign = -1.0
                short, low_long, high_long = gather(
                    x, y, matches, long_slot, n_long, sign, theta, scratch, used
                )
                end, low_short, high_short = gather(
                    x, y, matches, short_slot, n_short, -sign, theta, scratch, short
                )
                # The series must cover u in the long list and −u in the short one.
                low = min(low_long, -high_short)
                high = max(high_long, -low_short)
                level = level_for(series, (high - low) / 2, n_long, n_short)
                if level >= 0:
                    centre = (high + low) / 2
                    moments = totals.moments
                    cubic_pair(
                        scratch, series, level, centre, p, used, short, end, influences, moments
                    )
                else:
                    safe = max(high, -low) > EXP_LIMIT
                    direct_pair(scratch, p, used, short, n_short, safe, influences)
                if influences:
                    scatter(matches, long_slot, n_long, scratch, used, totals.left, totals.right)
                    scatter(matches, short_slot, n_short, scratch, short, totals.left, totals.right)
                used = end
                if used >= BATCH:
                    fold(scratch, p, used, totals)
                    used = np.int64(0)
    fold(scratch, p, used, totals)
    return quadruples
