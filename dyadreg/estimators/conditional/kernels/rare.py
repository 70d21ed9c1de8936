"""The direct kernel for a large network in which one part, upper or lower, is rare.

Rows that can play the rare part are *links*, and the other part is the *common* one. Two senders'
lists are then just their few links, and finding them would cost more than summing over them. So
eight *own* senders with about as many links share a vector, and each *partner* meets all eight at
once. Here δ is x at a link less x at the other sender's dyad with that receiver. An element that a
lane lacks has a share of 0.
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

# An element at the own links has a vector for each of these. Q and W are for the partner's latest
# link, and SUM_Q and SUM_W for all its links. From TERMS on, each term has two vectors.
SHARE, SHARE_APART, EXP_U, Q, W, SUM_Q, SUM_W, TERMS = range(0, 8 * LANES, LANES)
DELTA, Q_DELTA, TERM = TERMS, TERMS + LANES, 2 * LANES  # δ, and Σ q δ over the partner's links.
# A dyad in the slab, or a link, has its share, its part of exp(u), and then its terms.
ODDS, X = 1, 2
_AHEAD = 3  # The slab is too large for the cache, so it is requested this many links early.
_TABLE_AHEAD = 32  # The table of dyads is requested this many senders early, for the same reason.
_LOOK_UP_COST = 4  # Finding a row in that table costs as much as reading this many rows in order.


class Links(NamedTuple):
    """The senders that have a link, numbered in their order. Ranks go from most links to fewest."""

    sender: Ints  # Each one's code in the layer.
    by_rank: Ints
    rank: Ints
    start: Ints  # Sender i has links start[i] to start[i + 1].
    receiver: Ints
    values: Floats  # With any offsets after the terms.
    is_common: Mask  # Whether a link can play the common part too.
    # The rows whose share in the common part is not 1, laid out as the links are.
    uncommon_start: Ints
    uncommon_receiver: Ints
    uncommon_share: Floats
    receivers: Ints  # Those that have a link.
    terms: Ints  # The columns of x that are used.


class Dyads(NamedTuple):
    """All the rows of a layer."""

    start: Ints
    receiver: Ints
    x: Floats
    table: Ints  # The row of each receiver and sender, or −1.


class Influences(NamedTuple):
    """A run's part of v, by term. It is empty unless the task asks for it."""

    own: Floats  # At all rows of the own senders in turn, in their common part.
    partners: Floats  # At some rows of the partners, in their common part,
    partner_rows: Ints  # which may repeat.
    links: Floats


class RareWorkspace(NamedTuple):
    slab: Floats  # By receiver, the own senders' dyads in their common part.
    slab_v: Floats
    own_links: Floats  # The k-th link of each own sender, followed by its receiver.
    own_links_v: Floats
    own_receivers: Ints
    own: Floats  # The elements at those links, for the current partner.
    rows: Ints  # The partner's row for each of them.
    other: Floats  # The element at one of the partner's links.
    partners: Ints
    common_share: Floats  # The partner's, by receiver.
    linked_at: Ints  # By receiver, the first rank of the last own senders to have a link there.
    moments: Floats  # As in `Totals`, with a vector for each number. Row 0 has the sizes.


def new_rare_workspace(links: Links, top: int, n_receivers: int, task: int) -> RareWorkspace:
    """Allocate for the own senders from rank `top` on."""
    most, p = int(np.diff(links.start)[links.by_rank[top]]), links.values.shape[1] - X
    return RareWorkspace(
        slab=aligned(n_receivers, (X + p) * LANES),
        slab_v=aligned(n_receivers if task == INFLUENCES else 0, p * LANES),
        own_links=aligned(most, (X + p + 1) * LANES),
        own_links_v=aligned(most, p * LANES),
        own_receivers=np.zeros(most * LANES, np.uint32),
        own=aligned(most, TERMS + p * TERM),
        rows=np.zeros(most * LANES, np.uint32),
        other=aligned(1, TERMS + p * TERM),
        partners=np.zeros(len(links.sender), np.int64),
        common_share=np.ones(n_receivers),
        linked_at=np.full(n_receivers, -1, np.int64),
        moments=aligned(p + 1, (p + 1) * LANES),
    )


@helper
def fill_slab(dyads: Dyads, links: Links, own: Ints, theta: Floats, slab: Floats) -> None:
    short_loops()
    # Unsigned indices skip numba's test for negative ones.
    start, x, terms = dyads.start, dyads.x, links.terms[: len(theta)]
    for j in links.receivers:
        store(slab, np.int64(j), 0, splat(0.0))
    for lane, sender in enumerate(own):
        code = links.sender[sender]
        # Looking a row up costs several times as much as coming upon it in its turn.
        looks_up = _LOOK_UP_COST * len(links.receivers) < start[code + 1] - start[code]
        for at in range(len(links.receivers) if looks_up else start[code + 1] - start[code]):
            found = dyads.table[links.receivers[at], code] if looks_up else start[code] + at
            if found < 0:
                continue
            row = np.uint64(found)
            cell = slab[dyads.receiver[row]]
            cell[np.uint64(lane)] = 1.0
            for c in range(len(terms)):
                cell[np.uint64((X + c) * LANES + lane)] = x[row, np.uint64(terms[c])]
        for at in range(links.uncommon_start[sender], links.uncommon_start[sender + 1]):
            slab[links.uncommon_receiver[at], lane] = links.uncommon_share[at]
    for j in links.receivers[: len(links.receivers) if len(theta) else 0]:
        u = splat(0.0)
        for c in range(len(terms)):
            u = u - load(slab, np.int64(j), (X + c) * LANES) * splat(theta[c])
        store(slab, np.int64(j), ODDS * LANES, exp(u))


@helper
def load_own_links(links: Links, top: int, workspace: RareWorkspace) -> int:
    """Copy the links of the senders from rank `top`, and return the most that any has."""
    short_loops()
    own, own_links = links.by_rank[top : top + LANES], workspace.own_links
    depth, width = links.start[own[0] + 1] - links.start[own[0]], links.values.shape[1]
    for k in range(depth):
        store(own_links, k, 0, splat(0.0))
    for lane, sender in enumerate(own):
        for k, link in enumerate(range(links.start[sender], links.start[sender + 1])):
            j = links.receiver[link]
            workspace.own_receivers[k * LANES + lane], workspace.linked_at[j] = j, top
            own_links[k, width * LANES + lane] = j
            for c in range(width):
                own_links[k, c * LANES + lane] = links.values[link, c]
    return depth


@inlined
def list_own(
    dyads: Dyads,
    links: Links,
    partner: int,
    following: int,
    is_later: Any,
    depth: int,
    theta: Floats,
    workspace: RareWorkspace,
) -> None:
    """The elements at the own senders' links. Rows of the `following` partner are requested."""
    own, own_links, rows = workspace.own, workspace.own_links, workspace.rows
    common_share, zero = workspace.common_share, splat(0.0)
    first, last = links.uncommon_start[partner], links.uncommon_start[partner + 1]
    sender, next_sender = np.uint64(links.sender[partner]), np.uint64(links.sender[following])
    for at in range(np.uint64(first), np.uint64(last)):
        common_share[links.uncommon_receiver[at]] = links.uncommon_share[at]
    for k in range(depth):
        for lane in range(LANES):
            slot = np.uint64(k * LANES + lane)
            j = workspace.own_receivers[slot]
            row = dyads.table[j, sender]
            own[np.uint64(k), np.uint64(SHARE + lane)] = common_share[j] * (row >= 0)
            rows[slot] = max(row, 0)
            prefetch_at(dyads.table, np.int64(j), np.int64(sender) + _TABLE_AHEAD)
            if len(theta):
                prefetch_at(dyads.x, np.int64(dyads.table[j, next_sender]), 0)
    for at in range(np.uint64(first), np.uint64(last)):
        common_share[links.uncommon_receiver[at]] = 1.0

    for k in range(depth):
        store(own, k, SHARE, load(own, k, SHARE) * load(own_links, k, 0) * is_later)
        lanes, u = lane_rows(rows, k * LANES, k * LANES + LANES), zero
        for c in range(len(theta)):
            delta = load(own_links, k, (X + c) * LANES)
            if c < len(links.terms):
                delta = delta - take_column(dyads.x, lanes, links.terms[c])
            u = u + delta * splat(theta[c])
            store(own, k, DELTA + c * TERM, delta)
            store(own, k, Q_DELTA + c * TERM, zero)
        store(own, k, EXP_U, exp(u))
        store(own, k, SUM_Q, zero)
        store(own, k, SUM_W, zero)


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
def q_and_w(own: Floats, k: int, own_shares: int, other: Floats) -> tuple[Any, Any]:
    """Those of element k with the `other` one, whose share the caller has yet to apply.

    They are added to element k's sums too. Reading `other` from memory leaves the registers to the
    caller's sums.
    """
    exp_u, share = load(other, 0, EXP_U), load(other, 0, SHARE)
    whole_q = splat(1.0) / (splat(1.0) + load(own, k, EXP_U) * exp_u)
    q = whole_q * load(own, k, own_shares)
    w = q - q * whole_q
    store(own, k, SUM_Q, load(own, k, SUM_Q) + q * share)
    store(own, k, SUM_W, load(own, k, SUM_W) + w * share)
    return q, w


@inlined
def meet_link(
    links: Links,
    link: int,
    share: Any,
    own_shares: int,
    depth: int,
    workspace: RareWorkspace,
    link_v: Floats,
) -> None:
    """Sum over the quadruples of one of the partner's links with the own senders' links."""
    own, other, slab, moments = workspace.own, workspace.other, workspace.slab, workspace.moments
    j, p = np.int64(links.receiver[link]), links.values.shape[1] - X
    zero, only = splat(0.0), np.int64(0)
    store(other, 0, SHARE, share)
    store(other, 0, EXP_U, spread(links.values, link, ODDS) * load(slab, j, ODDS * LANES))
    for c in range(p):
        delta = spread(links.values, link, X + c) - load(slab, j, (X + c) * LANES)
        store(other, 0, DELTA + c * TERM, delta)
    sum_q = sum_w = w_first = w_second = zero
    second = DELTA + min(1, p - 1) * TERM
    if link_v.size or p > 2:
        for k in range(depth):
            q, w = q_and_w(own, k, own_shares, other)
            sum_q, sum_w = sum_q + q, sum_w + w
            store(own, k, Q, q)
            store(own, k, W, w)
    else:  # One or two terms are summed on the way.
        for k in range(depth):
            q, w = q_and_w(own, k, own_shares, other)
            sum_q, sum_w = sum_q + q, sum_w + w
            w_first = w_first + w * load(own, k, DELTA)
            w_second = w_second + w * load(own, k, second)
    share = load(other, 0, SHARE)
    sum_q, sum_w = sum_q * share, sum_w * share
    add_to(moments, 0, 0, sum_w)

    for c in range(p):
        w_delta = w_second if c else w_first
        if link_v.size:
            delta, q_delta = load(other, 0, DELTA + c * TERM), zero
            for k in range(depth):
                own_delta, q = load(own, k, DELTA + c * TERM), load(own, k, Q)
                w_delta, q_delta = w_delta + load(own, k, W) * own_delta, q_delta + q * own_delta
                column = Q_DELTA + c * TERM
                store(own, k, column, load(own, k, column) + q * (delta * share))
            v = sum_q * delta + q_delta * share
            add_to(workspace.slab_v, j, c * LANES, v)
            link_v[np.uint64(c), np.uint64(link)] += total(v)
        elif p > 2:
            for k in range(depth):
                w_delta = w_delta + load(own, k, W) * load(own, k, DELTA + c * TERM)
        add_element(other, only, c, p, sum_q, sum_w, w_delta * share, moments)


@inlined
def meet(
    links: Links,
    partner: int,
    top: int,
    depth: int,
    task: int,
    workspace: RareWorkspace,
    link_v: Floats,
) -> float:
    """Sum over a partner's quadruples with the own senders, and count them."""
    own, zero, p = workspace.own, splat(0.0), links.values.shape[1] - X
    n_own, quadruples = count_present(own, depth, np.int64(SHARE)), zero
    for link in range(links.start[partner], links.start[partner + 1]):
        j, shares, n_apart = np.int64(links.receiver[link]), np.int64(SHARE), n_own
        ahead = np.int64(links.receiver[np.uint64(min(link + _AHEAD, len(links.receiver) - 1))])
        prefetch_at(links.values, link + 2 * _AHEAD, 0)
        for c in range(X + p):
            prefetch_at(workspace.slab, ahead, c * LANES)
        for c in range(len(link_v) if link_v.size else 0):
            prefetch_at(workspace.slab_v, ahead, c * LANES)
        if links.is_common[link] and workspace.linked_at[j] == top:
            # Two links to one receiver make no quadruple, even if both can play either part.
            shares = np.int64(SHARE_APART)
            for k in range(depth):
                receivers = load(workspace.own_links, k, (X + p) * LANES)
                store(own, k, shares, load(own, k, SHARE) * differs(receivers, splat(float(j))))
            n_apart = count_present(own, depth, shares)
        share = spread(links.values, link, 0) * load(workspace.slab, j, 0)
        quadruples = quadruples + differs(share, zero) * n_apart
        if task != COUNT:
            meet_link(links, link, share, shares, depth, workspace, link_v)
    for k in range(0 if task == COUNT else depth):
        sum_q, sum_w = load(own, k, SUM_Q), load(own, k, SUM_W)
        for c in range(p):
            add_element(own, k, c, p, sum_q, sum_w, zero, workspace.moments)
    return total(quadruples)


@inlined
def write_partner(depth: int, workspace: RareWorkspace, v: Influences, at: int) -> int:
    """Hand out v of the elements at the own links, from place `at`; return the next place."""
    own = workspace.own
    for k in range(depth):
        for c in range(len(v.links)):
            value = load(own, k, SUM_Q) * load(own, k, DELTA + c * TERM)
            value = value + load(own, k, Q_DELTA + c * TERM)
            add_to(workspace.own_links_v, k, c * LANES, value)
            store(v.partners, c, at + k * LANES, value)
    for slot in range(np.uint64(depth * LANES)):
        v.partner_rows[np.uint64(at) + slot] = workspace.rows[slot]
    return at + depth * LANES


@helper
def write_own(
    dyads: Dyads, links: Links, own: Ints, workspace: RareWorkspace, v: Influences, at: int
) -> int:
    """Hand out v of the own senders' rows, from place `at`; return the next place."""
    short_loops()
    for lane, sender in enumerate(own):
        first, last = dyads.start[links.sender[sender]], dyads.start[links.sender[sender] + 1]
        for c in range(len(v.links)):
            column, out = np.uint64(c * LANES + lane), v.own[c, at:]
            for row, j in enumerate(dyads.receiver[first:last]):
                out[np.uint64(row)] = workspace.slab_v[j, column]
            for k, link in enumerate(range(links.start[sender], links.start[sender + 1])):
                v.links[c, link] += workspace.own_links_v[k, column]
        at += last - first
    workspace.slab_v.fill(0.0)
    workspace.own_links_v.fill(0.0)
    return at


@entry
def sum_rare(
    dyads: Dyads,
    links: Links,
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
    quadruples, partners, at_own, at_partners = 0.0, workspace.partners, np.int64(0), np.int64(0)
    for top in range(ranks[0], ranks[1], LANES):
        own = links.by_rank[top : top + LANES]
        fill_slab(dyads, links, own, theta, workspace.slab)
        depth = load_own_links(links, top, workspace)
        # Partners come in the order of their codes, since the table is then read along its rows.
        n_partners = 0
        for partner in range(top // LANES % stride, len(links.sender), stride):
            partners[n_partners] = partner
            n_partners += links.rank[partner] < top + LANES
        for index in range(n_partners):
            partner, following = partners[index], partners[min(index + 1, n_partners - 1)]
            is_later = splat(1.0) - first_lanes(links.rank[partner] - top + 1)
            list_own(dyads, links, partner, following, is_later, depth, theta, workspace)
            quadruples += meet(links, partner, top, depth, task, workspace, v.links)
            if task == INFLUENCES:
                at_partners = write_partner(depth, workspace, v, at_partners)
        if task == INFLUENCES:
            at_own = write_own(dyads, links, own, workspace, v, at_own)
    for c in range(1, len(theta) + 1):
        for other in range(len(theta) + 1):
            totals.moments[c, other] = total(load(workspace.moments, c, other * LANES))
    totals.sizes[0] = total(load(workspace.moments, 0, 0))
    totals.sizes[1] = total(load(workspace.moments, 0, LANES))
    return int(quadruples)
