"""The direct kernel for up to eight close events at once, one in each lane of a vector.

On a small network most of the time goes into finding and gathering short lists. Neighbouring
thresholds share nearly all their elements, so here that is done once for all of them. An element
that an event lacks gets exp(−u) = 0 in that lane, and so q = 0. Notation is in `workspace`.
"""

from typing import NamedTuple

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.estimators.conditional.kernels.compiling import entry, helper
from dyadreg.estimators.conditional.kernels.products import SPARE, combine
from dyadreg.estimators.conditional.kernels.simd import (
    LANES,
    add_to,
    count_bits,
    exp,
    load,
    lowest_bit,
    short_loops,
    splat,
    spread,
    store,
)
from dyadreg.estimators.conditional.kernels.transposing import lane_rows, take_differences
from dyadreg.estimators.conditional.kernels.workspace import aligned

F, SUM_Q, SUM_W = 0, LANES, 2 * LANES  # columns of `elements`; F is exp(−u)
_TOGETHER = 6


class Stack(NamedTuple):
    """A network as a full table, whose cell for sender i and receiver j is i * n_receivers + j."""

    n_receivers: int
    cells: Ints  # the cell of each row
    x: Floats
    lanes: Ints  # [0 or 1, cell]: a bit for each event that happens there, or that does not
    some: Ints  # [0 or 1, sender, word]: a bit for each receiver where `lanes` is not zero
    masks: Floats  # each byte's bits as a vector


class Room(NamedTuple):
    odds: Floats  # two rows a cell: exp(−x′θ) where the event happens, and exp(x′θ) where not
    has: Ints  # each element's cell with the event
    lacks: Ints
    elements: Floats
    delta: Floats
    products: Floats  # δ_a δ_b for a ≥ b
    column: Floats  # q and w down the long list, for one element of the short list
    q: Floats
    cross: Floats  # Σ w δ over the long list
    q_delta: Floats


class StackTotals(NamedTuple):
    sizes: Floats  # the number of quadruples, Σw, and the lengths of the current two lists
    score: Floats
    squares: Floats  # Σ w δ_a δ_b, for a ≥ b
    cross: Floats  # the rest of the information, likewise
    v: Floats  # by cell; no rows if influences are not wanted
    by_row: Floats  # v again, as [lane, term, row]
    first_row: int  # of this network, among those


def new_room(n_cells: int, n_receivers: int, p: int) -> Room:
    most = 2 * n_receivers + LANES  # events that do not nest can put a receiver in both lists
    return Room(
        aligned(2 * n_cells, LANES),
        np.empty(most, np.uint32),
        np.empty(most, np.uint32),
        aligned(most, 3 * LANES),
        aligned(p + SPARE, most),
        aligned(p * (p + 1) // 2 + SPARE, most),
        aligned(n_receivers, 2 * LANES),
        aligned(n_receivers, n_receivers * LANES),
        aligned(p + SPARE, LANES),
        aligned(p + SPARE, most * LANES),
    )


@helper
def collect(
    stack: Stack, room: Room, has: int, lacks: int, at: int, size: Floats, side: int
) -> int:
    """List from place `at` the receivers where one sender `has` an event that the other `lacks`."""
    short_loops()
    count = splat(0.0)
    for word in range(stack.some.shape[2]):
        bits = stack.some[0, has, word] & stack.some[1, lacks, word]
        while bits:
            receiver = 64 * word + lowest_bit(bits)
            bits &= bits - np.uint64(1)
            one = np.uint64(has * stack.n_receivers + receiver)
            other, place = np.uint64(lacks * stack.n_receivers + receiver), np.uint64(at)
            room.has[place], room.lacks[place] = one, other
            odds = load(room.odds, 2 * np.int64(one), 0) * load(
                room.odds, 2 * np.int64(other) + 1, 0
            )
            store(room.elements, at, F, odds)
            count = count + load(stack.masks, stack.lanes[0, one] & stack.lanes[1, other], 0)
            at += 1
    store(size, side, 0, count)
    return at


@helper
def sum_pair(x: Floats, room: Room, short: int, end: int, totals: StackTotals) -> None:
    """Sum over one pair of senders, with the long list before place `short`."""
    short_loops()
    elements, delta, column, influences = room.elements, room.delta, room.column, len(totals.v) > 0
    nil, lanes, one, zero = np.int64(0), np.int64(LANES), splat(1.0), splat(0.0)
    p = x.shape[1]
    for j in range(0, end, LANES):
        with_event, without = lane_rows(room.has, j, end - 1), lane_rows(room.lacks, j, end - 1)
        for c in range(0, p, LANES):
            take_differences(x, with_event, x, without, c, delta, c, j)
    for j in range(short):
        store(elements, j, SUM_Q, zero)
        store(elements, j, SUM_W, zero)
    if influences:
        for c in range(p):
            for j in range(end):
                store(room.q_delta, c, j * LANES, zero)
    for k in range(short, end):
        f_k, sum_q, sum_w = load(elements, k, F), zero, zero
        for j in range(short):
            odds = load(elements, j, F) * f_k
            rest = one / (one + odds)
            q = odds * rest
            w = q * rest
            add_to(elements, j, SUM_Q, q)
            add_to(elements, j, SUM_W, w)
            sum_q, sum_w = sum_q + q, sum_w + w
            store(column, j, LANES, w)
            if influences:
                store(column, j, 0, q)
                store(room.q, k - short, j * LANES, q)
        store(elements, k, SUM_Q, sum_q)
        store(elements, k, SUM_W, sum_w)
        add_to(totals.sizes, 1, 0, sum_w)
        for c in range(p):
            store(room.cross, c, 0, zero)
        combine(column, lanes, short, delta, nil, nil, p, lanes, room.cross, nil, nil)
        row = 0
        for a in range(p):
            g_a, d_a = load(room.cross, a, 0), spread(delta, a, k)
            for b in range(a + 1):
                term = g_a * spread(delta, b, k) + load(room.cross, b, 0) * d_a
                add_to(totals.cross, row, 0, term)
                row += 1
        if influences:
            combine(column, nil, short, delta, nil, nil, p, lanes, room.q_delta, nil, k * LANES)

    row = 0
    for a in range(p):
        for b in range(a + 1):
            for j in range(0, end, LANES):
                store(room.products, row, j, load(delta, a, j) * load(delta, b, j))
            row += 1
    combine(elements, np.int64(SUM_Q), end, delta, nil, nil, p, lanes, totals.score, nil, nil)
    squares, pairs = totals.squares, p * (p + 1) // 2
    combine(
        elements, np.int64(SUM_W), end, room.products, nil, nil, pairs, lanes, squares, nil, nil
    )

    if influences:
        width = short * LANES
        combine(room.q, nil, end - short, delta, nil, short, p, width, room.q_delta, nil, nil)
        for j in range(end):
            sum_q, has, lacks = load(elements, j, SUM_Q), room.has[j], room.lacks[j]
            for c in range(p):
                value = sum_q * spread(delta, c, j) + load(room.q_delta, c, j * LANES)
                add_to(totals.v, has, c * LANES, value)
                add_to(totals.v, lacks, c * LANES, value)


@entry
def sum_stack(stack: Stack, theta: Floats, stride: int, room: Room, totals: StackTotals) -> None:
    """One pass at `theta`, terms by lanes, over every `stride`-th partner of each sender."""
    short_loops()
    p, some, sizes = stack.x.shape[1], stack.some, totals.sizes
    for cell in range(len(stack.x)):
        index = splat(0.0)
        for c in range(p):
            index = index + spread(stack.x, cell, c) * load(theta, c, 0)
        odds = exp(index)
        store(room.odds, 2 * cell, 0, load(stack.masks, stack.lanes[0, cell], 0) / odds)
        store(room.odds, 2 * cell + 1, 0, load(stack.masks, stack.lanes[1, cell], 0) * odds)
    # A few senders at a time meet each later one, whose rows are then read from memory once.
    for first in range(0, some.shape[1], _TOGETHER):
        for other in range(first + 1, some.shape[1]):
            for i in range(first, min(first + _TOGETHER, other)):
                if stride > 1 and (other - i) % stride != 1:
                    continue
                forward = backward = 0
                for word in range(some.shape[2]):
                    forward += count_bits(some[0, i, word] & some[1, other, word])
                    backward += count_bits(some[1, i, word] & some[0, other, word])
                if forward and backward:
                    has, lacks = (i, other) if forward > backward else (other, i)
                    short = collect(stack, room, has, lacks, np.int64(0), sizes, np.int64(2))
                    end = collect(stack, room, lacks, has, short, sizes, np.int64(3))
                    add_to(sizes, 0, 0, load(sizes, 2, 0) * load(sizes, 3, 0))
                    sum_pair(stack.x, room, short, end, totals)
    for first in range(0, len(stack.cells) if len(totals.v) else 0, 64):
        for c in range(p):
            for lane in range(len(totals.by_row)):
                by_row = totals.by_row[lane, c, totals.first_row :]
                for row in range(first, min(first + 64, len(stack.cells))):
                    by_row[row] = totals.v[stack.cells[row], c * LANES + lane]
