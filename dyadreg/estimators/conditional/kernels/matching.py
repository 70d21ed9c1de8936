"""Find the elements of each pair of senders.

In a sparsely observed network, `match` goes through the receivers, so only senders that share one
and differ there ever meet. In a dense one, `match_bits` compares any two senders 64 receivers at a
time, which leaves the order of the pairs free to suit the cache.
"""

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.estimators.conditional.kernels.compiling import helper
from dyadreg.estimators.conditional.kernels.simd import lowest_bit, short_loops
from dyadreg.estimators.conditional.kernels.workspace import Block, Matches, Table

# On columns of unit spread, r′a within this of zero counts as zero.
FLAT = 1e-7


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
            place = np.uint64(2 * right.receiver[row] + right.event[row])
            start[place] -= 1
            matches.column_sender[start[place]] = sender
            matches.column_row[start[place]] = row
    for key in range(len(start)):
        matches.column_next[key] = start[key]


@helper
def match(left: Block, sender: int, right: Block, same: bool, matches: Matches) -> int:
    """Fill the two lists of `sender` with each right sender, and count the `partners` to visit.

    Elements with the event on the left fill a right sender's slots from the front, and the others
    from the back. If the blocks are the `same`, only later senders are paired.
    """
    short_loops()
    others, rows, ends = matches.column_sender, matches.column_row, matches.ends
    left_rows, right_rows = matches.left_rows, matches.right_rows
    first, last, n_right = left.start[sender], left.start[sender + 1], ends.shape[1]
    # Where senders are few, visiting all of them beats noting each as it is met.
    visit_all = n_right <= 16 * (last - first)
    found = 0
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for row in range(first, last):
        back = np.uint64(not left.event[row])
        key = two * left.receiver[row] + back
        if same:
            matches.column_next[key ^ one] += 1
        at, stop = np.uint64(matches.column_next[key]), np.uint64(matches.column_start[key + one])
        if not visit_all:
            for entry in range(at, stop):
                other = others[entry]
                room = np.uint32(ends[1, other] + 1 - ends[0, other])
                if room == right.start[other + 1] - right.start[other]:
                    matches.partners[found] = other
                    found += 1
        step = np.uint32(1 - 2 * np.int64(back))
        # Four at a time, loads first: a processor may hold a load until earlier stores resolve.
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
            ends[back, a], left_rows[sa], right_rows[sa] = sa + step, row, ra
            at += one
    if visit_all:
        for later in range(sender + 1 if same else 0, n_right):
            matches.partners[found] = later
            found += 1
    return found


@helper
def fill_table(block: Block, table: Table) -> None:
    short_loops()
    for sender in range(len(table.row)):
        for row in range(np.uint64(block.start[sender]), np.uint64(block.start[sender + 1])):
            receiver = np.uint64(block.receiver[row])
            word, bit = receiver >> np.uint64(6), np.uint64(1) << (receiver & np.uint64(63))
            table.row[sender, receiver] = row
            table.bits[sender, np.uint64(block.event[row]), word] |= bit


@helper
def match_bits(
    left: Table, sender: int, right: Table, other: int, matches: Matches
) -> tuple[np.int64, np.int64]:
    """Put the list with the event on the left at slot 0, then the other; return their lengths."""
    short_loops()
    mine, theirs, slot, n_front = left.row[sender], right.row[other], np.uint64(0), np.int64(0)
    for side in range(2):
        n_front = np.int64(slot)
        for word in range(left.bits.shape[2]):
            bits = left.bits[sender, 1 - side, word] & right.bits[other, side, word]
            while bits:
                receiver = np.uint64(64 * word + lowest_bit(bits))
                bits &= bits - np.uint64(1)
                matches.left_rows[slot], matches.right_rows[slot] = mine[receiver], theirs[receiver]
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
    left: Floats, right: Floats, matches: Matches, first: int, count: int, sign: float,
    direction: Floats,
) -> tuple[float, int]:  # fmt: skip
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
    left: Floats, right: Floats, matches: Matches, first: int, count: int, sign: float,
    direction: Floats, bound: float,
) -> int:  # fmt: skip
    """Keep the elements of a list with δ′direction at most `bound`, and count them."""
    short_loops()
    kept = first
    for at in range(first, first + count):
        if sign * along(left, right, matches, at, direction) <= bound:
            matches.left_rows[kept] = matches.left_rows[at]
            matches.right_rows[kept] = matches.right_rows[at]
            kept += 1
    return kept - first
