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
from dyadreg.estimators.conditional.kernels.workspace import WORD_BITS, aligned

EXP_MINUS_U, SUM_Q, SUM_W = 0, LANES, 2 * LANES  # columns of `elements`, a vector each
_TOGETHER = 6  # senders that meet a later one while its rows are in the cache
_COPY_ROWS = 64  # rows of v that are copied out together, so that each is read from memory once


class Stack(NamedTuple):
    """A network as a full table, whose cell for sender i and receiver j is i * n_receivers + j."""

    n_receivers: int
    cells: Ints  # the cell of each row
    x: Floats
    lanes: Ints  # [0 or 1, cell]: a bit for each event that happens there, or that does not
    any_lane: Ints  # [0 or 1, sender, word]: a bit for each receiver where `lanes` is not zero
    masks: Floats  # each byte's bits as a vector


class StackWorkspace(NamedTuple):
    """The working arrays of one thread. Each vector holds one number for each event."""

    odds: Floats  # two rows a cell: exp(−x′θ) where the event happens, and exp(x′θ) where not
    has: Ints  # each element's cell with the event
    lacks: Ints  # and its cell without
    elements: Floats  # a row for each element: exp(−u), Σq and Σw
    delta: Floats
    products: Floats  # δ_a δ_b for a ≥ b
    column: Floats  # q and w down the long list, for one element of the short list
    q: Floats  # by element of the short list, then of the long one
    cross: Floats  # Σ w δ over the long list
    q_delta: Floats  # Σ q δ over the other list


class StackTotals(NamedTuple):
    """What a pass over one network adds up, with an event in each lane."""

    sizes: Floats  # the number of quadruples, Σw, and the lengths of the current two lists
    score: Floats
    squares: Floats  # Σ w δ_a δ_b, for a ≥ b
    cross: Floats  # the rest of the information, likewise
    v: Floats  # by cell; no rows if influences are not wanted
    by_row: Floats  # v again, as [lane, term, row]
    first_row: int  # where this network's rows begin in `by_row`


def new_stack_workspace(n_cells: int, n_receivers: int, p: int) -> StackWorkspace:
    """Allocate a workspace for any network with at most this many cells and receivers."""
    # Events that do not nest can put a receiver in both lists.
    max_elements = 2 * n_receivers + LANES
    return StackWorkspace(
        odds=aligned(2 * n_cells, LANES),
        has=np.empty(max_elements, np.uint32),
        lacks=np.empty(max_elements, np.uint32),
        elements=aligned(max_elements, 3 * LANES),
        delta=aligned(p + SPARE, max_elements),
        products=aligned(p * (p + 1) // 2 + SPARE, max_elements),
        column=aligned(n_receivers, 2 * LANES),
        q=aligned(n_receivers, n_receivers * LANES),
        cross=aligned(p + SPARE, LANES),
        q_delta=aligned(p + SPARE, max_elements * LANES),
    )


@helper
def collect(
    stack: Stack, workspace: StackWorkspace, has: int, lacks: int, at: int, size: Floats, side: int
) -> int:
    """List the receivers where sender `has` has an event that sender `lacks` does not.

    The list starts at slot `at`, and the next free slot is returned. Its length in each lane goes
    to row `side` of `size`.
    """
    short_loops()
    count = splat(0.0)
    for word in range(stack.any_lane.shape[2]):
        bits = stack.any_lane[0, has, word] & stack.any_lane[1, lacks, word]
        while bits:
            receiver = WORD_BITS * word + lowest_bit(bits)
            bits &= bits - np.uint64(1)
            has_cell = np.uint64(has * stack.n_receivers + receiver)
            lacks_cell = np.uint64(lacks * stack.n_receivers + receiver)
            slot = np.uint64(at)
            workspace.has[slot], workspace.lacks[slot] = has_cell, lacks_cell
            has_odds = load(workspace.odds, 2 * np.int64(has_cell), 0)
            lacks_odds = load(workspace.odds, 2 * np.int64(lacks_cell) + 1, 0)
            store(workspace.elements, at, EXP_MINUS_U, has_odds * lacks_odds)
            in_lanes = stack.lanes[0, has_cell] & stack.lanes[1, lacks_cell]
            count = count + load(stack.masks, in_lanes, 0)
            at += 1
    store(size, side, 0, count)
    return at


@helper
def sum_pair(
    x: Floats, workspace: StackWorkspace, short: int, end: int, totals: StackTotals
) -> None:
    """Sum over one pair of senders, whose short list fills slots `short` to `end`.

    The long list fills the slots before it.
    """
    short_loops()
    elements, delta, column = workspace.elements, workspace.delta, workspace.column
    influences = len(totals.v) > 0
    nil, lanes = np.int64(0), np.int64(LANES)
    one, zero = splat(1.0), splat(0.0)
    p = x.shape[1]
    for j in range(0, end, LANES):
        with_event = lane_rows(workspace.has, j, end - 1)
        without = lane_rows(workspace.lacks, j, end - 1)
        for c in range(0, p, LANES):
            take_differences(x, with_event, x, without, c, delta, c, j)
    for j in range(short):
        store(elements, j, SUM_Q, zero)
        store(elements, j, SUM_W, zero)
    if influences:
        for c in range(p):
            for j in range(end):
                store(workspace.q_delta, c, j * LANES, zero)

    # Each element of the short list makes a quadruple with every element of the long one.
    for k in range(short, end):
        odds_k = load(elements, k, EXP_MINUS_U)
        sum_q = sum_w = zero
        for j in range(short):
            odds = load(elements, j, EXP_MINUS_U) * odds_k
            one_minus_q = one / (one + odds)
            q = odds * one_minus_q
            w = q * one_minus_q
            add_to(elements, j, SUM_Q, q)
            add_to(elements, j, SUM_W, w)
            sum_q, sum_w = sum_q + q, sum_w + w
            store(column, j, LANES, w)
            if influences:
                store(column, j, 0, q)
                store(workspace.q, k - short, j * LANES, q)
        store(elements, k, SUM_Q, sum_q)
        store(elements, k, SUM_W, sum_w)
        add_to(totals.sizes, 1, 0, sum_w)
        for c in range(p):
            store(workspace.cross, c, 0, zero)
        combine(column, lanes, short, delta, nil, nil, p, lanes, workspace.cross, nil, nil)
        row = 0
        for a in range(p):
            cross_a, delta_a = load(workspace.cross, a, 0), spread(delta, a, k)
            for b in range(a + 1):
                term = cross_a * spread(delta, b, k) + load(workspace.cross, b, 0) * delta_a
                add_to(totals.cross, row, 0, term)
                row += 1
        if influences:
            combine(
                column, nil, short, delta, nil, nil, p, lanes, workspace.q_delta, nil, k * LANES
            )

    # The score and the rest of the information need only each element's Σq and Σw.
    row = 0
    for a in range(p):
        for b in range(a + 1):
            for j in range(0, end, LANES):
                store(workspace.products, row, j, load(delta, a, j) * load(delta, b, j))
            row += 1
    combine(elements, np.int64(SUM_Q), end, delta, nil, nil, p, lanes, totals.score, nil, nil)
    squares = totals.squares
    pairs = p * (p + 1) // 2
    combine(
        elements,
        np.int64(SUM_W),
        end,
        workspace.products,
        nil,
        nil,
        pairs,
        lanes,
        squares,
        nil,
        nil,
    )

    if influences:
        width = short * LANES
        combine(
            workspace.q, nil, end - short, delta, nil, short, p, width, workspace.q_delta, nil, nil
        )
        for j in range(end):
            sum_q = load(elements, j, SUM_Q)
            has, lacks = workspace.has[j], workspace.lacks[j]
            for c in range(p):
                value = sum_q * spread(delta, c, j) + load(workspace.q_delta, c, j * LANES)
                add_to(totals.v, has, c * LANES, value)
                add_to(totals.v, lacks, c * LANES, value)


@entry
def sum_stack(
    stack: Stack, theta: Floats, stride: int, workspace: StackWorkspace, totals: StackTotals
) -> None:
    """One pass at `theta`, terms by lanes, over every `stride`-th partner of each sender."""
    short_loops()
    p = stack.x.shape[1]
    any_lane, sizes = stack.any_lane, totals.sizes
    for cell in range(len(stack.x)):
        index = splat(0.0)
        for c in range(p):
            index = index + spread(stack.x, cell, c) * load(theta, c, 0)
        odds = exp(index)
        store(workspace.odds, 2 * cell, 0, load(stack.masks, stack.lanes[0, cell], 0) / odds)
        store(workspace.odds, 2 * cell + 1, 0, load(stack.masks, stack.lanes[1, cell], 0) * odds)
    # A few senders at a time meet each later one, whose rows are then read from memory once.
    for first in range(0, any_lane.shape[1], _TOGETHER):
        for other in range(first + 1, any_lane.shape[1]):
            for i in range(first, min(first + _TOGETHER, other)):
                if stride > 1 and (other - i) % stride != 1:
                    continue
                forward = backward = 0
                for word in range(any_lane.shape[2]):
                    forward += count_bits(any_lane[0, i, word] & any_lane[1, other, word])
                    backward += count_bits(any_lane[1, i, word] & any_lane[0, other, word])
                if forward and backward:
                    has, lacks = (i, other) if forward > backward else (other, i)
                    short = collect(stack, workspace, has, lacks, np.int64(0), sizes, np.int64(2))
                    end = collect(stack, workspace, lacks, has, short, sizes, np.int64(3))
                    add_to(sizes, 0, 0, load(sizes, 2, 0) * load(sizes, 3, 0))
                    sum_pair(stack.x, workspace, short, end, totals)
    # Copy v from the cells to the rows, if influences are wanted.
    n_rows = len(stack.cells) if len(totals.v) else 0
    for first in range(0, n_rows, _COPY_ROWS):
        for c in range(p):
            for lane in range(len(totals.by_row)):
                by_row = totals.by_row[lane, c, totals.first_row :]
                for row in range(first, min(first + _COPY_ROWS, len(stack.cells))):
                    by_row[row] = totals.v[stack.cells[row], c * LANES + lane]
