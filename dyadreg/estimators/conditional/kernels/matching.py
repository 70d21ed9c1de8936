"""Find the elements of each pair of senders.

In a sparsely observed network, `match` goes through the receivers, so only senders that share one
and differ there ever meet. In a dense one, `match_bits` compares any two senders 64 receivers at a
time, which leaves the order of the pairs free to suit the cache.
"""

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.compiling import helper
from dyadreg.estimators.conditional.kernels.simd import lowest_bit, short_loops
from dyadreg.estimators.conditional.kernels.workspace import WORD_BITS, Block, DenseBlock, Matches

# On columns of unit spread, r′a within this of zero counts as zero.
FLAT = 1e-7
# With at most this many right senders for each row of the left one, visiting all of them beats
# noting each as it is met.
_VISIT_ALL_RATIO = 16


@helper
def list_columns(right: Block, matches: Matches) -> None:
    """Sort the right block's rows by receiver and event, keeping senders in order."""
    short_loops()
    start = matches.column_start
    for row in range(len(right.receiver)):
        start[np.uint64(2 * right.receiver[row] + right.event[row])] += 1
    for key in range(1, len(start)):
        start[key] += start[key - 1]
    for sender in range(len(right.start) - 2, -1, -1):
        matches.ends[0, sender] = right.start[sender]
        matches.ends[1, sender] = right.start[sender + 1] - 1
        for row in range(right.start[sender], right.start[sender + 1]):
            row_key = np.uint64(2 * right.receiver[row] + right.event[row])
            start[row_key] -= 1
            matches.column_sender[start[row_key]] = sender
            matches.column_row[start[row_key]] = row
    for key in range(len(start)):
        matches.column_next[key] = start[key]


@helper
def match(left: Block, sender: int, right: Block, same: bool, matches: Matches) -> int:
    """Fill the two lists of `sender` with each right sender, and count the `partners` to visit.

    Elements with the event on the left fill a right sender's slots from the front, and the others
    from the back. If the blocks are the `same`, only later senders are paired.
    """
    short_loops()
    others, rows = matches.column_sender, matches.column_row
    ends = matches.ends
    left_rows, right_rows = matches.left_rows, matches.right_rows
    first, last = left.start[sender], left.start[sender + 1]
    n_right = ends.shape[1]
    visit_all = n_right <= _VISIT_ALL_RATIO * (last - first)
    found = 0
    # Unsigned indices skip numba's test for negative ones.
    one, two = np.uint64(1), np.uint64(2)
    three, four = np.uint64(3), np.uint64(4)
    if same:
        # Move past this sender's rows in their columns, so that it meets only later senders.
        for row in range(first, last):
            matches.column_next[two * left.receiver[row] + np.uint64(left.event[row])] += 1
    for row in range(first, last):
        back = np.uint64(not left.event[row])
        key = two * left.receiver[row] + back  # this receiver's rows with the opposite outcome
        at = np.uint64(matches.column_next[key])
        stop = np.uint64(matches.column_start[key + one])
        if not visit_all:
            for entry in range(at, stop):
                other = others[entry]
                n_free = np.uint32(ends[1, other] + 1 - ends[0, other])
                if n_free == right.start[other + 1] - right.start[other]:  # met for the first time
                    matches.partners[found] = other
                    found += 1
        # The front list grows by +1 and the back list by −1. Arithmetic avoids a branch.
        step = np.uint32(1 - 2 * np.int64(back))
        # Four entries are taken at a time, with their loads first, because a processor may hold a
        # load until earlier stores resolve. Each has a sender (a), a row (ra) and a slot (sa).
        while at + four <= stop:
            a, b, c, d = others[at], others[at + one], others[at + two], others[at + three]
            ra, rb, rc, rd = rows[at], rows[at + one], rows[at + two], rows[at + three]
            sa, sb, sc, sd = ends[back, a], ends[back, b], ends[back, c], ends[back, d]
            ends[back, a], ends[back, b] = sa + step, sb + step
            ends[back, c], ends[back, d] = sc + step, sd + step
            left_rows[sa] = left_rows[sb] = left_rows[sc] = left_rows[sd] = row
            right_rows[sa], right_rows[sb], right_rows[sc], right_rows[sd] = ra, rb, rc, rd
            at += four
        while at < stop:
            a, ra = others[at], rows[at]
            sa = ends[back, a]
            ends[back, a] = sa + step
            left_rows[sa] = row
            right_rows[sa] = ra
            at += one
    if visit_all:
        for later in range(sender + 1 if same else 0, n_right):
            matches.partners[found] = later
            found += 1
    return found


@helper
def fill_dense_block(block: Block, dense: DenseBlock) -> None:
    """Record each of the block's rows, and its outcome, by sender and receiver."""
    short_loops()
    last_segment = np.uint64(dense.row.shape[1] - 1)
    for sender in range(len(dense.row)):
        for row in range(np.uint64(block.start[sender]), np.uint64(block.start[sender + 1])):
            receiver = np.uint64(block.receiver[row])
            word = receiver >> np.uint64(6)  # the quotient and remainder by WORD_BITS
            bit = np.uint64(1) << (receiver & np.uint64(63))
            event = np.uint64(block.event[row])
            dense.row[sender, event & last_segment, receiver] = row
            dense.bits[sender, event, word] |= bit


@helper
def match_bits(
    left: DenseBlock, sender: int, right: DenseBlock, other: int, matches: Matches
) -> tuple[np.int64, np.int64]:
    """Put the list with the event on the left at slot 0, then the other; return their lengths."""
    short_loops()
    slot = np.uint64(0)
    n_front = np.int64(0)
    for side in range(2):
        n_front = np.int64(slot)
        sender_rows = left.row[sender, (1 - side) & (left.row.shape[1] - 1)]
        other_rows = right.row[other, side & (right.row.shape[1] - 1)]
        for word in range(left.bits.shape[2]):
            bits = left.bits[sender, 1 - side, word] & right.bits[other, side, word]
            while bits:
                receiver = np.uint64(WORD_BITS * word + lowest_bit(bits))
                bits &= bits - np.uint64(1)
                matches.left_rows[slot] = sender_rows[receiver]
                matches.right_rows[slot] = other_rows[receiver]
                slot += np.uint64(1)
    return n_front, np.int64(slot) - n_front


@helper
def along(left: Floats, right: Floats, matches: Matches, at: int, direction: Floats) -> float:
    """(x on the left − x on the right)′ direction for one element."""
    value = 0.0
    for c in range(len(direction)):
        value += (left[matches.left_rows[at], c] - right[matches.right_rows[at], c]) * direction[c]
    return value


@helper
def least(
    left: Floats,
    right: Floats,
    matches: Matches,
    first: int,
    count: int,
    sign: float,
    direction: Floats,
) -> tuple[float, int]:
    """The least δ′direction in a list, and its slot."""
    short_loops()
    best, where = np.inf, first
    for at in range(first, first + count):
        value = sign * along(left, right, matches, at, direction)
        if value < best:
            best, where = value, at
    return best, where


@helper
def keep_below(
    left: Floats,
    right: Floats,
    matches: Matches,
    first: int,
    count: int,
    sign: float,
    direction: Floats,
    bound: float,
) -> int:
    """Keep the elements of a list with δ′direction at most `bound`, and count them."""
    short_loops()
    kept = first
    for at in range(first, first + count):
        if sign * along(left, right, matches, at, direction) <= bound:
            matches.left_rows[kept] = matches.left_rows[at]
            matches.right_rows[kept] = matches.right_rows[at]
            kept += 1
    return kept - first
