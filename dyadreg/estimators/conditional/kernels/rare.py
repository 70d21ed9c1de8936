"""The direct kernel for a dense network in which one outcome is rare, with a sender in each lane.

Two senders' lists are then their own few links, and finding them would cost more than summing over
them. So eight senders with about as many links are copied, receiver by receiver, into a slab that
stays in the cache, and each other sender meets all eight at once. An element that a lane lacks has
exp(−u) = 0 there, and so q = 0. Here δ is x at the link less x at the other sender's dyad.
"""

from typing import Any, NamedTuple

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.estimators.conditional.kernels.compiling import entry, helper, inlined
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
from dyadreg.estimators.conditional.kernels.workspace import Totals, aligned

# Columns of `Elements.sums`; Σ q δ over the other list follows.
F, SUM_Q, SUM_W = 0, LANES, 2 * LANES


class Links(NamedTuple):
    """The senders that have a link, from most links to fewest. A *place* is one in that order."""

    sender: Ints
    start: Ints  # by place, and padded with senders that have none
    x: Floats
    odds: Floats  # exp(−x′θ)
    receiver: Ints
    table: Ints  # the row of each sender and receiver, or −1


class Elements(NamedTuple):
    delta: Floats  # 1 where it exists, and then δ, a vector for each term
    sums: Floats


class Room(NamedTuple):
    slab: Floats  # by receiver: 1 where a lane has the common outcome, then x
    odds: Floats  # by receiver: exp(x′θ) in those lanes, and otherwise 0
    slab_v: Floats  # v at those dyads
    own: Elements  # at the eight senders' links
    own_v: Floats
    other: Elements  # at one link of the sender they meet
    cross: Floats  # Σ w δ over `own`, for the current `other`
    moments: Floats  # the score, and the information by rows, before the lanes are added up
    met: Ints  # by receiver, the last place that had a link there


def new_room(n_receivers: int, most: int, p: int) -> Room:
    width = (p + 1) * LANES
    own, other = (Elements(aligned(n, width), aligned(n, width + 2 * LANES)) for n in (most, 1))
    slab, slab_v, own_v = (aligned(n, width) for n in (n_receivers, n_receivers, most))
    met = np.full(n_receivers, -1, np.int64)
    return Room(
        slab,
        aligned(n_receivers, LANES),
        slab_v,
        own,
        own_v,
        other,
        aligned(1, width),
        aligned(p + 1, width + LANES),
        met,
    )


@inlined
def odds_of(values: Floats, k: int, theta: Floats, sign: float) -> Any:
    """exp(± the index of row k), in the lanes that its first vector marks."""
    index = splat(0.0)
    for c in range(len(theta)):
        index = index + load(values, k, (c + 1) * LANES) * splat(sign * theta[c])
    return exp(index) * load(values, k, 0)


@helper
def fill_slab(x: Floats, links: Links, top: int, theta: Floats, room: Room) -> None:
    for lane in range(LANES):
        place = min(top + lane, len(links.sender) - 1)
        for j, row in enumerate(links.table[links.sender[place]]):
            room.slab[j, lane] = row >= 0
            for c in range(x.shape[1]):
                room.slab[j, (c + 1) * LANES + lane] = x[max(row, 0), c]
        for link in range(links.start[place], links.start[place + 1]):
            room.slab[links.receiver[link], lane] = 0
    for j in range(len(room.slab)):
        store(room.odds, j, 0, odds_of(room.slab, j, theta, 1.0))


@inlined
def clear(elements: Elements, k: int, p: int) -> None:
    for column in range(SUM_Q, SUM_W + (p + 1) * LANES, LANES):
        store(elements.sums, k, column, splat(0.0))


@inlined
def finish(elements: Elements, k: int, p: int, room: Room, v: Floats, at: int) -> None:
    """Add an element to the score and the information, and its Σ q r to row `at` of v."""
    q, w = load(elements.sums, k, SUM_Q), load(elements.sums, k, SUM_W)
    add_to(room.moments, 0, 0, w)
    for c in range(1, p + 1):
        d = load(elements.delta, k, c * LANES)
        add_to(room.moments, c, 0, q * d)
        add_to(room.moments, 0, LANES, w * d * d)
        add_to(v, at, c * LANES, q * d + load(elements.sums, k, SUM_W + c * LANES))
        weighted = w * d + load(room.cross, 0, c * LANES) * splat(2.0)
        store(room.cross, 0, c * LANES, splat(0.0))
        for other in range(1, p + 1):
            add_to(
                room.moments, c, other * LANES, weighted * load(elements.delta, k, other * LANES)
            )


@helper
def meet(
    x: Floats, links: Links, top: int, place: int, theta: Floats, influences: bool, room: Room
) -> float:
    """Sum over the quadruples of the sender at `place` with those from `top`, and count them."""
    short_loops()
    p, own, other, start = len(theta), room.own, room.other, links.start
    depth, rows, zero = start[top + 1] - start[top], links.table[links.sender[place]], np.int64(0)
    for link in range(start[place], start[place + 1]):
        room.met[links.receiver[link]] = place
    for lane in range(LANES):
        count = (start[top + lane + 1] - start[top + lane]) * (influences or place < top + lane)
        for k in range(count):
            link = start[top + lane] + k
            row, j = rows[links.receiver[link]], links.receiver[link]
            own.delta[k, lane] = row >= 0 and room.met[j] != place
            for c in range(1, p + 1):
                own.delta[k, c * LANES + lane] = (
                    room.slab[j, c * LANES + lane] - x[max(row, 0), c - 1]
                )
        for k in range(count, depth):
            own.delta[k, lane] = 0
    n_own, n_other, one = splat(0.0), splat(0.0), splat(1.0)
    for k in range(depth):
        store(own.sums, k, F, odds_of(own.delta, k, theta, -1.0))
        clear(own, k, p)
        n_own = n_own + load(own.delta, k, 0)

    for link in range(start[place], start[place + 1]):
        j = np.int64(links.receiver[link])
        store(other.delta, 0, 0, load(room.slab, j, 0))
        for c in range(1, p + 1):
            store(
                other.delta,
                0,
                c * LANES,
                spread(links.x, link, c - 1) - load(room.slab, j, c * LANES),
            )
        clear(other, zero, p)
        f, sum_q, sum_w = load(room.odds, j, 0) * splat(links.odds[link]), splat(0.0), splat(0.0)
        for k in range(depth):
            odds = load(own.sums, k, F) * f
            rest = one / (one + odds)
            q = odds * rest
            w = q * rest
            sum_q, sum_w = sum_q + q, sum_w + w
            add_to(own.sums, k, SUM_Q, q)
            add_to(own.sums, k, SUM_W, w)
            for c in range(LANES, (p + 1) * LANES, LANES):
                add_to(room.cross, 0, c, w * load(own.delta, k, c))
                if influences:
                    add_to(other.sums, 0, SUM_W + c, q * load(own.delta, k, c))
                    add_to(own.sums, k, SUM_W + c, q * load(other.delta, 0, c))
        store(other.sums, 0, SUM_Q, sum_q)
        store(other.sums, 0, SUM_W, sum_w)
        finish(other, zero, p, room, room.slab_v, j * influences)
        n_other = n_other + load(other.delta, 0, 0)
    for k in range(depth):
        finish(own, k, p, room, room.own_v, k)
    return total(n_own * n_other)


@helper
def write_influences(links: Links, top: int, room: Room, v: Floats, at: int) -> int:
    """Move v of the senders from `top` to their rows, which begin at `at`; return the next row."""
    for lane in range(min(LANES, len(links.sender) - top)):
        place = top + lane
        for link in range(links.start[place], links.start[place + 1]):
            for c in range(LANES + lane, (v.shape[1] + 1) * LANES, LANES):
                room.slab_v[links.receiver[link], c] = room.own_v[link - links.start[place], c]
        for j, row in enumerate(links.table[links.sender[place]]):
            for c in range(v.shape[1] * (row >= 0)):
                v[at, c] = room.slab_v[j, (c + 1) * LANES + lane]
            at += row >= 0
    room.slab_v.fill(0.0)
    room.own_v.fill(0.0)
    return at


@entry
def sum_rare(
    x: Floats, links: Links, first: int, last: int, stride: int, theta: Floats, room: Room,
    totals: Totals,
) -> int:  # fmt: skip
    """Pair the places from `first` to `last` with every `stride`-th earlier one.

    For influences they meet the later ones too, so that v is complete for their own rows, and
    every total is then twice its share of the pass.
    """
    quadruples, at, influences = 0.0, np.int64(0), len(totals.left) > 0
    for top in range(first, last, LANES):
        fill_slab(x, links, top, theta, room)
        stop = len(links.sender) if influences else min(top + LANES, len(links.sender))
        for place in range(top // LANES % stride, stop, stride):
            quadruples += meet(x, links, top, place, theta, influences, room)
        if influences:
            at = write_influences(links, top, room, totals.left, at)
    for c in range(1, len(theta) + 1):
        for other in range(len(theta) + 1):
            totals.moments[c, other] = total(load(room.moments, c, other * LANES))
    totals.sizes[0] = total(load(room.moments, 0, 0)) / 2
    totals.sizes[1] = total(load(room.moments, 0, LANES))
    return int(quadruples)
