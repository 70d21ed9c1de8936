"""The arrays that the kernels read and write.

Take two senders. A receiver that both observe, with the event at exactly one of them, is an
*element*, and δ is x at its dyad with the event minus x at its dyad without. The elements form two
lists, by which sender has the event. The informative quadruples are the pairs (j, k) with one
element from each list, and r = δ_j + δ_k. With u = δ′θ, q = 1 / (1 + exp(u_j + u_k)) and
w = q (1 − q), every sum needed is a row or column sum of q or w, alone or times δ.

Rows may have *shares*, and a quadruple then counts with the product of its four rows' shares. They
come as one more column of x, whose δ is the log of the element's share.
"""

import math
from typing import NamedTuple

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.estimators.conditional.kernels.products import SPARE
from dyadreg.estimators.conditional.kernels.simd import LANES

BATCH = 192  # elements gathered before they are folded into the totals
STRIP = 8  # rows of q and w that the direct kernel holds at once

WORD_BITS = 64  # receivers in one word of a bit mask

# A pass computes the score and the information, those and v, the least r′θ, or a count.
SUMS, INFLUENCES, LOWEST, COUNT = range(4)

MASK = 0  # row of `delta`: 1 for an element and 0 for padding; δ follows
U, EXP_U, SHARE = range(3)  # rows of `u`; padding has a share of 0
W, Q, Q_DELTA = range(3)  # rows of `sums`: Σw, Σq, then Σ q δ over the other list


class Block(NamedTuple):
    """A run of senders and their rows."""

    start: Ints  # sender i has rows start[i] to start[i + 1]
    receiver: Ints
    event: Mask
    x: Floats


class Matches(NamedTuple):
    """The elements of one left sender with each right sender."""

    column_start: Ints  # the right block's rows, listed by receiver and event
    column_next: Ints  # the first of them whose sender is still to be paired
    column_sender: Ints
    column_row: Ints
    left_rows: Ints  # each element's two rows, in slots within its right sender's range of rows
    right_rows: Ints
    ends: Ints  # where each right sender's two lists end; they grow inwards
    partners: Ints  # the right senders that have an element


class DenseBlock(NamedTuple):
    """A block of a dense network, by sender and receiver. It has no senders in a sparse one."""

    # [sender, role, receiver]: each observed dyad's row. Where a dyad can have a row for each role,
    # lower and upper, the second axis has both; otherwise it has one entry.
    row: Ints
    bits: Ints  # [sender, 0 or 1, word]: a bit for each receiver without the event, or with it


class Scratch(NamedTuple):
    """One column for each element of the current batch."""

    delta: Floats
    u: Floats
    sums: Floats
    cross: Floats  # Σ w δ over the short list, from row 1 on
    strip_q: Floats
    strip_w: Floats


class Totals(NamedTuple):
    """What a tile adds up."""

    moments: Floats  # [c, 0] is the score and [c, a] sums to the information, for c, a ≥ 1
    sizes: Floats  # Σw and Σ w |δ|², which set the scale of rounding error
    left: Floats  # v for each row of the left block
    right: Floats
    lowest: Floats  # for each left sender, the least r′θ and then that r


class Series(NamedTuple):
    """The cubic kernel's tables and working arrays; see `chebyshev`."""

    radius: Floats
    size: Ints  # polynomials needed at each radius; 0 where the direct kernel must serve
    q: Floats
    w: Floats
    always: bool  # use it even where the direct kernel is cheaper
    basis: Floats
    moments: Floats
    weights: Floats


def aligned(rows: int, columns: int) -> Floats:
    """Return zeros whose rows start on cache lines.

    Rows are an odd number of lines apart, so that they do not compete for the same cache sets.
    """
    lines_per_row = math.ceil(columns / LANES) | 1  # one vector fills one line
    width = lines_per_row * LANES
    raw = np.zeros(rows * width + LANES)
    skip = -raw.ctypes.data // raw.itemsize % LANES
    return raw[skip : skip + rows * width].reshape(rows, width)


def new_influences(n_rows: int, n_terms: int) -> Floats:
    """Return zeros for v, with space after the last row for a whole vector to be added there."""
    return np.zeros(n_rows * n_terms + LANES)[:-LANES].reshape(n_rows, n_terms)


def new_totals(n_terms: int, left: Floats, right: Floats, n_lowest: int) -> Totals:
    """Return empty totals that add each block's v to `left` and `right`."""
    moments = np.zeros((n_terms + 1 + SPARE, n_terms + 1))
    lowest = np.zeros((n_lowest, n_terms + 1))
    return Totals(moments, np.zeros(2), left, right, lowest)


def new_matches(right: Block, n_receivers: int) -> Matches:
    """Allocate the lists of one left sender with every sender of the `right` block."""
    n_rows = len(right.receiver)
    n_senders = len(right.start) - 1
    n_keys = 2 * n_receivers + 1  # each receiver without the event and with it, then the end
    return Matches(
        column_start=np.zeros(n_keys, np.uint32),
        column_next=np.zeros(n_keys, np.uint32),
        column_sender=np.zeros(n_rows, np.uint32),
        column_row=np.zeros(n_rows, np.uint32),
        left_rows=np.zeros(n_rows, np.uint32),
        right_rows=np.zeros(n_rows, np.uint32),
        ends=np.zeros((2, n_senders), np.uint32),
        partners=np.zeros(n_senders, np.uint32),
    )


def new_dense_block(n_senders: int, n_receivers: int, both_parts: bool) -> DenseBlock:
    """Allocate a block for `matching.fill_dense_block` to fill."""
    n_words = math.ceil(n_receivers / WORD_BITS)
    bits = np.zeros((n_senders, 2, n_words), np.uint64)
    return DenseBlock(np.empty((n_senders, 2 if both_parts else 1, n_receivers), np.uint32), bits)


def new_scratch(n_terms: int, longest: int) -> Scratch:
    """Allocate a batch and one more pair of senders, who share at most `longest` receivers."""
    rows = Q_DELTA + n_terms + SPARE
    width = BATCH + longest + 2 * LANES  # each of the two lists is padded to whole vectors
    return Scratch(
        delta=aligned(rows, width),
        u=aligned(3, width),
        sums=aligned(rows, width),
        cross=aligned(rows, width),
        strip_q=aligned(STRIP, width),
        strip_w=aligned(STRIP, width),
    )
