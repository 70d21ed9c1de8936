"""The direct kernel for a dense network in which one outcome is rare, with a sender in each lane.

Two senders' lists are then just their few links, and finding them would cost more than summing over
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
    """The senders that have a link, from most links to fewest. A *rank* is one in that order."""

    sender: Ints
    start: Ints  # by rank, and padded with senders that have none
    x: Floats
    odds: Floats  # exp(−x′θ)
    receiver: Ints
    table: Ints  # the row of each sender and receiver, or −1


class Elements(NamedTuple):
    delta: Floats  # 1 where it exists, and then δ, a vector for each term
    sums: Floats


class RareWorkspace(NamedTuple):
    slab: Floats  # by receiver: 1 where a lane has the common outcome, then x
    odds: Floats  # by receiver: exp(x′θ) in those lanes, and otherwise 0
    slab_v: Floats  # v at those dyads
    linked: Elements  # at the eight senders' links
    linked_v: Floats
    other: Elements  # at one link of the sender they meet
    cross: Floats  # Σ w δ over `linked`, for the current `other`
    moments: Floats  # the score, and the information by rows, before the lanes are added up
    met: Ints  # by receiver, the last rank that had a link there


def new_rare_workspace(n_receivers: int, most: int, p: int) -> RareWorkspace:
    width = (p + 1) * LANES
    linked, other = (Elements(aligned(n, width), aligned(n, width + 2 * LANES)) for n in (most, 1))
    slab, slab_v, linked_v = (aligned(n, width) for n in (n_receivers, n_receivers, most))
    met = np.full(n_receivers, -1, np.int64)
    return RareWorkspace(
        slab,
        aligned(n_receivers, LANES),
        slab_v,
        linked,
        linked_v,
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
def fill_slab(x: Floats, links: Links, top: int, theta: Floats, workspace: RareWorkspace) -> None:
    for lane in range(LANES):
        rank = min(top + lane, len(links.sender) - 1)
        for j, row in enumerate(links.table[links.sender[rank]]):
            workspace.slab[j, lane] = row >= 0
            for c in range(x.shape[1]):
                workspace.slab[j, (c + 1) * LANES + lane] = x[max(row, 0), c]
        for link in range(links.start[rank], links.start[rank + 1]):
            workspace.slab[links.receiver[link], lane] = 0
    for j in range(len(workspace.slab)):
        store(workspace.odds, j, 0, odds_of(workspace.slab, j, theta, 1.0))


@inlined
def clear(elements: Elements, k: int, p: int) -> None:
    for column in range(SUM_Q, SUM_W + (p + 1) * LANES, LANES):
        store(elements.sums, k, column, splat(0.0))


@inlined
def finish(
    elements: Elements, k: int, p: int, workspace: RareWorkspace, v: Floats, at: int
) -> None:
    """Add an element to the score and the information, and its Σ q r to row `at` of v."""
    q, w = load(elements.sums, k, SUM_Q), load(elements.sums, k, SUM_W)
    add_to(workspace.moments, 0, 0, w)
    for c in range(1, p + 1):
        d = load(elements.delta, k, c * LANES)
        add_to(workspace.moments, c, 0, q * d)
        add_to(workspace.moments, 0, LANES, w * d * d)
        add_to(v, at, c * LANES, q * d + load(elements.sums, k, SUM_W + c * LANES))
        weighted = w * d + load(workspace.cross, 0, c * LANES) * splat(2.0)
        store(workspace.cross, 0, c * LANES, splat(0.0))
        for other in range(1, p + 1):
            add_to(
                workspace.moments,
                c,
                other * LANES,
                weighted * load(elements.delta, k, other * LANES),
            )


@helper
def meet(
    x: Floats,
    links: Links,
    top: int,
    rank: int,
    theta: Floats,
    influences: bool,
    workspace: RareWorkspace,
) -> float:
    """Sum over the quadruples of the sender at `rank` with those from `top`, and count them."""
    short_loops()
    p, linked, other, start = len(theta), workspace.linked, workspace.other, links.start
    depth, rows, zero = start[top + 1] - start[top], links.table[links.sender[rank]], np.int64(0)
    for link in range(start[rank], start[rank + 1]):
        workspace.met[links.receiver[link]] = rank
    for lane in range(LANES):
        count = (start[top + lane + 1] - start[top + lane]) * (influences or rank < top + lane)
        for k in range(count):
            link = start[top + lane] + k
            row, j = rows[links.receiver[link]], links.receiver[link]
            linked.delta[k, lane] = row >= 0 and workspace.met[j] != rank
            for c in range(1, p + 1):
                linked.delta[k, c * LANES + lane] = (
                    workspace.slab[j, c * LANES + lane] - x[max(row, 0), c - 1]
                )
        for k in range(count, depth):
            linked.delta[k, lane] = 0
    n_linked, n_other, one = splat(0.0), splat(0.0), splat(1.0)
    for k in range(depth):
        store(linked.sums, k, F, odds_of(linked.delta, k, theta, -1.0))
        clear(linked, k, p)
        n_linked = n_linked + load(linked.delta, k, 0)

    for link in range(start[rank], start[rank + 1]):
        j = np.int64(links.receiver[link])
        store(other.delta, 0, 0, load(workspace.slab, j, 0))
        for c in range(1, p + 1):
            store(
                other.delta,
                0,
                c * LANES,
                spread(links.x, link, c - 1) - load(workspace.slab, j, c * LANES),
            )
        clear(other, zero, p)
        f, sum_q, sum_w = (
            load(workspace.odds, j, 0) * splat(links.odds[link]),
            splat(0.0),
            splat(0.0),
        )
        for k in range(depth):
            odds = load(linked.sums, k, F) * f
            rest = one / (one + odds)
            q = odds * rest
            w = q * rest
            sum_q, sum_w = sum_q + q, sum_w + w
            add_to(linked.sums, k, SUM_Q, q)
            add_to(linked.sums, k, SUM_W, w)
            for c in range(LANES, (p + 1) * LANES, LANES):
                add_to(workspace.cross, 0, c, w * load(linked.delta, k, c))
                if influences:
                    add_to(other.sums, 0, SUM_W + c, q * load(linked.delta, k, c))
                    add_to(linked.sums, k, SUM_W + c, q * load(other.delta, 0, c))
        store(other.sums, 0, SUM_Q, sum_q)
        store(other.sums, 0, SUM_W, sum_w)
        finish(other, zero, p, workspace, workspace.slab_v, j * influences)
        n_other = n_other + load(other.delta, 0, 0)
    for k in range(depth):
        finish(linked, k, p, workspace, workspace.linked_v, k)
    return total(n_linked * n_other)


@helper
def write_influences(links: Links, top: int, workspace: RareWorkspace, v: Floats, at: int) -> int:
    """Move v of the senders from `top` to their rows, which begin at `at`; return the next row."""
    for lane in range(min(LANES, len(links.sender) - top)):
        rank = top + lane
        for link in range(links.start[rank], links.start[rank + 1]):
            for c in range(LANES + lane, (v.shape[1] + 1) * LANES, LANES):
                workspace.slab_v[links.receiver[link], c] = workspace.linked_v[
                    link - links.start[rank], c
                ]
        for j, row in enumerate(links.table[links.sender[rank]]):
            for c in range(v.shape[1] * (row >= 0)):
                v[at, c] = workspace.slab_v[j, (c + 1) * LANES + lane]
            at += row >= 0
    workspace.slab_v.fill(0.0)
    workspace.linked_v.fill(0.0)
    return at


@entry
def sum_rare(
    x: Floats,
    links: Links,
    first: int,
    last: int,
    stride: int,
    theta: Floats,
    workspace: RareWorkspace,
    totals: Totals,
) -> int:
    """Pair the ranks from `first` to `last` with every `stride`-th earlier one.

    For influences they meet the later ones too, so that v is complete for their rows, and
    every total is then twice its share of the pass.
    """
    quadruples, at, influences = 0.0, np.int64(0), len(totals.left) > 0
    for top in range(first, last, LANES):
        fill_slab(x, links, top, theta, workspace)
        stop = len(links.sender) if influences else min(top + LANES, len(links.sender))
        for rank in range(top // LANES % stride, stop, stride):
            quadruples += meet(x, links, top, rank, theta, influences, workspace)
        if influences:
            at = write_influences(links, top, workspace, totals.left, at)
    for c in range(1, len(theta) + 1):
        for other in range(len(theta) + 1):
            totals.moments[c, other] = total(load(workspace.moments, c, other * LANES))
    totals.sizes[0] = total(load(workspace.moments, 0, 0)) / 2
    totals.sizes[1] = total(load(workspace.moments, 0, LANES))
    return int(quadruples)
