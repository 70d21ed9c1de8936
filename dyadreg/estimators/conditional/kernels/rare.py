"""The direct kernel for a large network in which one role, upper or lower, is rare.

Rows that can play the rare role are *rare rows*, and the other role is the *common* one. Two
senders' lists are then just their few rare rows, and finding them would cost more than summing over
them. So eight *lane* senders with about as many rare rows share a vector, and each *partner* meets
all eight at once. Here δ is x at a rare row less x at the other sender's dyad with that receiver.
An element that a lane lacks has a share of 0.
"""

from typing import Any, NamedTuple

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.estimators.conditional.kernels.compiling import entry, helper, inlined
from dyadreg.estimators.conditional.kernels.simd import (
    LANES,
    add_to,
    differs,
    exp,
    first_lanes,
    load,
    short_loops,
    splat,
    spread,
    store,
    total,
)
from dyadreg.estimators.conditional.kernels.transposing import lane_rows, prefetch_at, take_column
from dyadreg.estimators.conditional.kernels.workspace import COUNT, INFLUENCES, Totals, aligned

# An element at the lanes' rare rows has a vector for each of these. Q and W are for the partner's
# latest rare row, and SUM_Q and SUM_W for all its rare rows. From TERMS on, each term has two
# vectors.
SHARE, SHARE_APART, EXP_U, Q, W, SUM_Q, SUM_W, TERMS = range(0, 8 * LANES, LANES)
DELTA, Q_DELTA, TERM = TERMS, TERMS + LANES, 2 * LANES  # δ, and Σ q δ over the partner's rare rows.
# A dyad in the slab, or a rare row, has its share, its part of exp(u), and then its terms.
ODDS, X = 1, 2
_AHEAD = 3  # The slab is too large for the cache, so it is requested this many rare rows early.
_TABLE_AHEAD = 32  # The table of dyads is requested this many senders early, for the same reason.
_LOOK_UP_COST = 4  # Finding a row in that table costs as much as reading this many rows in order.


class RareRows(NamedTuple):
    """The senders that have a rare row, in their order. Ranks go from the most rows to fewest."""

    sender: Ints  # Each one's code in the layer.
    by_rank: Ints
    rank: Ints
    start: Ints  # Sender i has rare rows start[i] to start[i + 1].
    receiver: Ints
    values: Floats  # With any offsets after the terms.
    is_common: Mask  # Whether a rare row can play the common role too.
    # The rows whose share in the common role is not 1, laid out as the rare rows are.
    uncommon_start: Ints
    uncommon_receiver: Ints
    uncommon_share: Floats
    receivers: Ints  # Those that have a rare row.
    terms: Ints  # The columns of x that are used.


class Dyads(NamedTuple):
    """All the rows of a layer."""

    start: Ints
    receiver: Ints
    x: Floats
    table: Ints  # The row of each receiver and sender, or −1.


class Influences(NamedTuple):
    """A run's part of v, by term. It is empty unless the task asks for it."""

    lanes: Floats  # At all rows of the lane senders in turn, in their common role.
    partners: Floats  # At some rows of the partners, in their common role,
    partner_rows: Ints  # which may repeat.
    rare_rows: Floats


class RareWorkspace(NamedTuple):
    slab: Floats  # By receiver, the lane senders' dyads in their common role.
    slab_v: Floats
    lane_rare: Floats  # The k-th rare row of each lane sender, followed by its receiver.
    lane_rare_v: Floats
    lane_receivers: Ints
    elements: Floats  # The elements at those rare rows, for the current partner.
    rows: Ints  # The partner's row for each of them.
    other: Floats  # The element at one of the partner's rare rows.
    partners: Ints
    common_share: Floats  # The partner's, by receiver.
    rare_at: Ints  # By receiver, the first rank of the last lane senders to have a rare row there.
    moments: Floats  # As in `Totals`, with a vector for each number. Row 0 has the sizes.


def new_rare_workspace(rare_rows: RareRows, top: int, n_receivers: int, task: int) -> RareWorkspace:
    """Allocate for the lane senders from rank `top` on."""
    most, p = int(np.diff(rare_rows.start)[rare_rows.by_rank[top]]), rare_rows.values.shape[1] - X
    return RareWorkspace(
        slab=aligned(n_receivers, (X + p) * LANES),
        slab_v=aligned(n_receivers if task == INFLUENCES else 0, p * LANES),
        lane_rare=aligned(most, (X + p + 1) * LANES),
        lane_rare_v=aligned(most, p * LANES),
        lane_receivers=np.zeros(most * LANES, np.uint32),
        elements=aligned(most, TERMS + p * TERM),
        rows=np.zeros(most * LANES, np.uint32),
        other=aligned(1, TERMS + p * TERM),
        partners=np.zeros(len(rare_rows.sender), np.int64),
        common_share=np.ones(n_receivers),
        rare_at=np.full(n_receivers, -1, np.int64),
        moments=aligned(p + 1, (p + 1) * LANES),
    )


@helper
def fill_slab(
    dyads: Dyads, rare_rows: RareRows, lane_senders: Ints, theta: Floats, slab: Floats
) -> None:
    short_loops()
    # Unsigned indices skip numba's test for negative ones.
    start, x, terms = dyads.start, dyads.x, rare_rows.terms[: len(theta)]
    for j in rare_rows.receivers:
        store(slab, np.int64(j), 0, splat(0.0))
    for lane, sender in enumerate(lane_senders):
        code = rare_rows.sender[sender]
        # Looking a row up costs several times as much as coming upon it in its turn.
        looks_up = _LOOK_UP_COST * len(rare_rows.receivers) < start[code + 1] - start[code]
        for at in range(len(rare_rows.receivers) if looks_up else start[code + 1] - start[code]):
            found = dyads.table[rare_rows.receivers[at], code] if looks_up else start[code] + at
            if found < 0:
                continue
            row = np.uint64(found)
            cell = slab[dyads.receiver[row]]
            cell[np.uint64(lane)] = 1.0
            for c in range(len(terms)):
                cell[np.uint64((X + c) * LANES + lane)] = x[row, np.uint64(terms[c])]
        for at in range(rare_rows.uncommon_start[sender], rare_rows.uncommon_start[sender + 1]):
            slab[rare_rows.uncommon_receiver[at], lane] = rare_rows.uncommon_share[at]
    for j in rare_rows.receivers[: len(rare_rows.receivers) if len(theta) else 0]:
        u = splat(0.0)
        for c in range(len(terms)):
            u = u - load(slab, np.int64(j), (X + c) * LANES) * splat(theta[c])
        store(slab, np.int64(j), ODDS * LANES, exp(u))


@helper
def load_lanes(rare_rows: RareRows, top: int, workspace: RareWorkspace) -> int:
    """Copy the rare rows of the senders from rank `top`, and return the most that any has."""
    short_loops()
    lane_senders, lane_rare = rare_rows.by_rank[top : top + LANES], workspace.lane_rare
    depth, width = (
        rare_rows.start[lane_senders[0] + 1] - rare_rows.start[lane_senders[0]],
        rare_rows.values.shape[1],
    )
    for k in range(depth):
        store(lane_rare, k, 0, splat(0.0))
    for lane, sender in enumerate(lane_senders):
        for k, rare_row in enumerate(range(rare_rows.start[sender], rare_rows.start[sender + 1])):
            j = rare_rows.receiver[rare_row]
            workspace.lane_receivers[k * LANES + lane], workspace.rare_at[j] = j, top
            lane_rare[k, width * LANES + lane] = j
            for c in range(width):
                lane_rare[k, c * LANES + lane] = rare_rows.values[rare_row, c]
    return depth


@inlined
def list_elements(
    dyads: Dyads,
    rare_rows: RareRows,
    partner: int,
    following: int,
    is_later: Any,
    depth: int,
    theta: Floats,
    workspace: RareWorkspace,
) -> None:
    """The elements at the lanes' rare rows. Rows of the `following` partner are requested."""
    elements, lane_rare, rows = workspace.elements, workspace.lane_rare, workspace.rows
    common_share, zero = workspace.common_share, splat(0.0)
    first, last = rare_rows.uncommon_start[partner], rare_rows.uncommon_start[partner + 1]
    sender, next_sender = (
        np.uint64(rare_rows.sender[partner]),
        np.uint64(rare_rows.sender[following]),
    )
    for at in range(np.uint64(first), np.uint64(last)):
        common_share[rare_rows.uncommon_receiver[at]] = rare_rows.uncommon_share[at]
    for k in range(depth):
        for lane in range(LANES):
            slot = np.uint64(k * LANES + lane)
            j = workspace.lane_receivers[slot]
            row = dyads.table[j, sender]
            elements[np.uint64(k), np.uint64(SHARE + lane)] = common_share[j] * (row >= 0)
            rows[slot] = max(row, 0)
            prefetch_at(dyads.table, np.int64(j), np.int64(sender) + _TABLE_AHEAD)
            if len(theta):
                prefetch_at(dyads.x, np.int64(dyads.table[j, next_sender]), 0)
    for at in range(np.uint64(first), np.uint64(last)):
        common_share[rare_rows.uncommon_receiver[at]] = 1.0

    for k in range(depth):
        store(elements, k, SHARE, load(elements, k, SHARE) * load(lane_rare, k, 0) * is_later)
        lanes, u = lane_rows(rows, k * LANES, k * LANES + LANES), zero
        for c in range(len(theta)):
            delta = load(lane_rare, k, (X + c) * LANES)
            if c < len(rare_rows.terms):
                delta = delta - take_column(dyads.x, lanes, rare_rows.terms[c])
            u = u + delta * splat(theta[c])
            store(elements, k, DELTA + c * TERM, delta)
            store(elements, k, Q_DELTA + c * TERM, zero)
        store(elements, k, EXP_U, exp(u))
        store(elements, k, SUM_Q, zero)
        store(elements, k, SUM_W, zero)


@inlined
def count_present(elements: Floats, count: int, column: int) -> Any:
    found = splat(0.0)
    for k in range(count):
        found = found + differs(load(elements, k, column), splat(0.0))
    return found


@inlined
def add_element(
    elements: Floats, k: int, c: int, p: int, q: Any, w: Any, w_delta: Any, moments: Floats
) -> None:
    """Add an element to row c of the score and the information, as `tile.fold` does."""
    delta = load(elements, k, DELTA + c * TERM)
    add_to(moments, c + 1, 0, q * delta)
    add_to(moments, 0, LANES, w * delta * delta)
    weighted = w * delta + w_delta + w_delta
    for a in range(p):
        add_to(moments, c + 1, (a + 1) * LANES, weighted * load(elements, k, DELTA + a * TERM))


@inlined
def q_and_w(elements: Floats, k: int, shares_column: int, other: Floats) -> tuple[Any, Any]:
    """Those of element k with the `other` one, whose share the caller has yet to apply.

    They are added to element k's sums too. Reading `other` from memory leaves the registers to the
    caller's sums.
    """
    exp_u, share = load(other, 0, EXP_U), load(other, 0, SHARE)
    whole_q = splat(1.0) / (splat(1.0) + load(elements, k, EXP_U) * exp_u)
    q = whole_q * load(elements, k, shares_column)
    w = q - q * whole_q
    store(elements, k, SUM_Q, load(elements, k, SUM_Q) + q * share)
    store(elements, k, SUM_W, load(elements, k, SUM_W) + w * share)
    return q, w


@inlined
def meet_rare_row(
    rare_rows: RareRows,
    rare_row: int,
    share: Any,
    shares_column: int,
    depth: int,
    workspace: RareWorkspace,
    rare_v: Floats,
) -> None:
    """Sum over the quadruples of one of the partner's rare rows with those of the lanes."""
    elements, other, slab, moments = (
        workspace.elements,
        workspace.other,
        workspace.slab,
        workspace.moments,
    )
    j, p = np.int64(rare_rows.receiver[rare_row]), rare_rows.values.shape[1] - X
    zero, only = splat(0.0), np.int64(0)
    store(other, 0, SHARE, share)
    store(other, 0, EXP_U, spread(rare_rows.values, rare_row, ODDS) * load(slab, j, ODDS * LANES))
    for c in range(p):
        delta = spread(rare_rows.values, rare_row, X + c) - load(slab, j, (X + c) * LANES)
        store(other, 0, DELTA + c * TERM, delta)
    sum_q = sum_w = w_first = w_second = zero
    second = DELTA + min(1, p - 1) * TERM
    if rare_v.size or p > 2:
        for k in range(depth):
            q, w = q_and_w(elements, k, shares_column, other)
            sum_q, sum_w = sum_q + q, sum_w + w
            store(elements, k, Q, q)
            store(elements, k, W, w)
    else:  # One or two terms are summed on the way.
        for k in range(depth):
            q, w = q_and_w(elements, k, shares_column, other)
            sum_q, sum_w = sum_q + q, sum_w + w
            w_first = w_first + w * load(elements, k, DELTA)
            w_second = w_second + w * load(elements, k, second)
    share = load(other, 0, SHARE)
    sum_q, sum_w = sum_q * share, sum_w * share
    add_to(moments, 0, 0, sum_w)

    for c in range(p):
        w_delta = w_second if c else w_first
        if rare_v.size:
            delta, q_delta = load(other, 0, DELTA + c * TERM), zero
            for k in range(depth):
                lane_delta, q = load(elements, k, DELTA + c * TERM), load(elements, k, Q)
                w_delta, q_delta = (
                    w_delta + load(elements, k, W) * lane_delta,
                    q_delta + q * lane_delta,
                )
                column = Q_DELTA + c * TERM
                store(elements, k, column, load(elements, k, column) + q * (delta * share))
            v = sum_q * delta + q_delta * share
            add_to(workspace.slab_v, j, c * LANES, v)
            rare_v[np.uint64(c), np.uint64(rare_row)] += total(v)
        elif p > 2:
            for k in range(depth):
                w_delta = w_delta + load(elements, k, W) * load(elements, k, DELTA + c * TERM)
        add_element(other, only, c, p, sum_q, sum_w, w_delta * share, moments)


@inlined
def meet(
    rare_rows: RareRows,
    partner: int,
    top: int,
    depth: int,
    task: int,
    workspace: RareWorkspace,
    rare_v: Floats,
) -> float:
    """Sum over a partner's quadruples with the lane senders, and count them."""
    elements, zero, p = workspace.elements, splat(0.0), rare_rows.values.shape[1] - X
    n_elements, quadruples = count_present(elements, depth, np.int64(SHARE)), zero
    for rare_row in range(rare_rows.start[partner], rare_rows.start[partner + 1]):
        j, shares, n_apart = np.int64(rare_rows.receiver[rare_row]), np.int64(SHARE), n_elements
        ahead = np.int64(
            rare_rows.receiver[np.uint64(min(rare_row + _AHEAD, len(rare_rows.receiver) - 1))]
        )
        prefetch_at(rare_rows.values, rare_row + 2 * _AHEAD, 0)
        for c in range(X + p):
            prefetch_at(workspace.slab, ahead, c * LANES)
        for c in range(len(rare_v) if rare_v.size else 0):
            prefetch_at(workspace.slab_v, ahead, c * LANES)
        if rare_rows.is_common[rare_row] and workspace.rare_at[j] == top:
            # Two rare rows to one receiver make no quadruple, even if both can play either role.
            shares = np.int64(SHARE_APART)
            for k in range(depth):
                receivers = load(workspace.lane_rare, k, (X + p) * LANES)
                store(
                    elements,
                    k,
                    shares,
                    load(elements, k, SHARE) * differs(receivers, splat(float(j))),
                )
            n_apart = count_present(elements, depth, shares)
        share = spread(rare_rows.values, rare_row, 0) * load(workspace.slab, j, 0)
        quadruples = quadruples + differs(share, zero) * n_apart
        if task != COUNT:
            meet_rare_row(rare_rows, rare_row, share, shares, depth, workspace, rare_v)
    for k in range(0 if task == COUNT else depth):
        sum_q, sum_w = load(elements, k, SUM_Q), load(elements, k, SUM_W)
        for c in range(p):
            add_element(elements, k, c, p, sum_q, sum_w, zero, workspace.moments)
    return total(quadruples)


@inlined
def write_partner(depth: int, workspace: RareWorkspace, v: Influences, at: int) -> int:
    """Hand out v of the lanes' elements, from place `at`; return the next place."""
    elements = workspace.elements
    for k in range(depth):
        for c in range(len(v.rare_rows)):
            value = load(elements, k, SUM_Q) * load(elements, k, DELTA + c * TERM)
            value = value + load(elements, k, Q_DELTA + c * TERM)
            add_to(workspace.lane_rare_v, k, c * LANES, value)
            store(v.partners, c, at + k * LANES, value)
    for slot in range(np.uint64(depth * LANES)):
        v.partner_rows[np.uint64(at) + slot] = workspace.rows[slot]
    return at + depth * LANES


@helper
def write_lanes(
    dyads: Dyads,
    rare_rows: RareRows,
    lane_senders: Ints,
    workspace: RareWorkspace,
    v: Influences,
    at: int,
) -> int:
    """Hand out v of the lane senders' rows, from place `at`; return the next place."""
    short_loops()
    for lane, sender in enumerate(lane_senders):
        first, last = (
            dyads.start[rare_rows.sender[sender]],
            dyads.start[rare_rows.sender[sender] + 1],
        )
        for c in range(len(v.rare_rows)):
            column, out = np.uint64(c * LANES + lane), v.lanes[c, at:]
            for row, j in enumerate(dyads.receiver[first:last]):
                out[np.uint64(row)] = workspace.slab_v[j, column]
            for k, rare_row in enumerate(
                range(rare_rows.start[sender], rare_rows.start[sender + 1])
            ):
                v.rare_rows[c, rare_row] += workspace.lane_rare_v[k, column]
        at += last - first
    workspace.slab_v.fill(0.0)
    workspace.lane_rare_v.fill(0.0)
    return at


@entry
def sum_rare(
    dyads: Dyads,
    rare_rows: RareRows,
    ranks: tuple[int, int],
    stride: int,
    task: int,
    theta: Floats,
    workspace: RareWorkspace,
    totals: Totals,
    v: Influences,
) -> int:
    """Pair the senders in a range of `ranks` with every `stride`-th earlier one.

    Returns the number of quadruples. If that is the whole task, `theta` must be empty.
    """
    short_loops()
    quadruples, partners, at_lanes, at_partners = 0.0, workspace.partners, np.int64(0), np.int64(0)
    for top in range(ranks[0], ranks[1], LANES):
        lane_senders = rare_rows.by_rank[top : top + LANES]
        fill_slab(dyads, rare_rows, lane_senders, theta, workspace.slab)
        depth = load_lanes(rare_rows, top, workspace)
        # Partners come in the order of their codes, since the table is then read along its rows.
        n_partners = 0
        for partner in range(top // LANES % stride, len(rare_rows.sender), stride):
            partners[n_partners] = partner
            n_partners += rare_rows.rank[partner] < top + LANES
        for index in range(n_partners):
            partner, following = partners[index], partners[min(index + 1, n_partners - 1)]
            is_later = splat(1.0) - first_lanes(rare_rows.rank[partner] - top + 1)
            list_elements(dyads, rare_rows, partner, following, is_later, depth, theta, workspace)
            quadruples += meet(rare_rows, partner, top, depth, task, workspace, v.rare_rows)
            if task == INFLUENCES:
                at_partners = write_partner(depth, workspace, v, at_partners)
        if task == INFLUENCES:
            at_lanes = write_lanes(dyads, rare_rows, lane_senders, workspace, v, at_lanes)
    for c in range(1, len(theta) + 1):
        for other in range(len(theta) + 1):
            totals.moments[c, other] = total(load(workspace.moments, c, other * LANES))
    totals.sizes[0] = total(load(workspace.moments, 0, 0))
    totals.sizes[1] = total(load(workspace.moments, 0, LANES))
    return int(quadruples)
