"""The two-way networks whose likelihoods add up to that of one event, and the rows of each.

A row enters a quadruple as one of its two *upper* dyads, which have the event, or as one of its two
*lower* ones. A `Reading` says which roles each row can play. For a plain event that is exactly
one. In the readings of `dyadreg.elasticities` it may be both, or neither.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.network.graph import Graph, Segment
from dyadreg.estimators.problem import Problem

_ELEMENT_WORK = 30  # The rough cost of one element, in quadruples of the direct kernel.
# The kernel for rare outcomes spends this much on an element, and on each two rare rows. It then
# wins up to about 50 rare rows for each sender, as was measured.
RARE_ELEMENT_WORK, _RARE_QUADRUPLE_WORK = 8, 1.9
RARE_FROM_ROWS = 200_000  # A smaller network would not repay compiling that kernel.
_RARE_CELLS_PER_ROW = 8  # Its table of all possible dyads may have this many for each observed one.
_PRUNE_BELOW = 0.5  # Leaving nodes out costs a copy, which pays if under this share is left.

Senders = tuple[int, int]  # A block's first sender, and the one after its last.
Rows = slice | Ints
P = TypeVar("P", bound=Problem)


@dataclass(frozen=True)
class SplitRows:
    """The rows that count partly as upper and partly as lower, in order, with both shares."""

    rows: Ints
    upper: Floats
    lower: Floats


class Reading(Generic[P]):
    """Which rows can be a quadruple's upper dyads, and which its lower ones."""

    is_plain = False  # Whether every row plays exactly one role.

    @property
    def offsets(self) -> Floats | None:
        """Further terms to estimate, with a row for each group. A plain fit has none.

        An upper row has half of each, and a lower row minus half.
        """
        return None

    def sides(self, problem: P, rows: Rows) -> tuple[Mask, Mask]:
        raise NotImplementedError

    def split_rows(self, problem: P) -> SplitRows | None:
        """If there are any, they are all the rows that play both roles."""
        return None


@dataclass(frozen=True)
class EventReading(Reading[Problem]):
    event: int

    is_plain = True

    def sides(self, problem: Problem, rows: Rows) -> tuple[Mask, Mask]:
        upper = problem.events.at(self.event, rows)
        return upper, ~upper


@dataclass(frozen=True)
class RefitReading(EventReading):
    """An event, in which the problem's `left_out` rows play no role."""

    is_plain = False

    def sides(self, problem: Problem, rows: Rows) -> tuple[Mask, Mask]:
        upper, lower = super().sides(problem, rows)
        if isinstance(rows, slice):
            first, last = problem.left_out.searchsorted([rows.start, rows.stop])
            left_out = problem.left_out[first:last] - rows.start
        else:
            left_out = np.flatnonzero(np.isin(rows, problem.left_out))
        upper[left_out] = lower[left_out] = False
        return upper, lower


@dataclass(frozen=True)
class Selection:
    """The rows that enter a layer, in order. One that can play both roles is listed twice."""

    rows: Rows
    earlier: Ints | None  # Under pair effects, each one's row in the earlier period.
    is_upper: Mask

    def within(self, rows: slice) -> "Selection":
        assert not isinstance(self.rows, slice)
        ends = np.array([rows.start, rows.stop], self.rows.dtype)
        chosen = slice(*self.rows.searchsorted(ends))
        earlier = None if self.earlier is None else self.earlier[chosen]
        return Selection(self.rows[chosen], earlier, self.is_upper[chosen])


@dataclass(frozen=True)
class Layer:
    """A segment of the graph under one reading, or its changes since an earlier period."""

    reading: Reading
    segment: Segment
    dense: bool
    since: int | None = None  # The earlier period, under pair effects.
    work: float = 0.0  # Roughly the cost of a pass, in quadruples of the direct kernel.
    # The segment's nodes that have both an upper and a lower row, if the others are left out.
    senders: Mask | None = None
    receivers: Mask | None = None
    terms: Ints | None = None  # The terms that are not zero in it, if the others are left out.
    kept: Selection | None = None  # Its rows, if there was room to keep them between passes.
    rare_work: float | None = None  # Its cost in the kernel for rare outcomes, if that is less.
    upper_is_rare: bool = True  # Which role is then the rare one.

    def __getstate__(self) -> dict[str, Any]:
        """A worker finds the rows of its own tile faster than it could be sent them all."""
        only_here = "kept", "work"
        state = {name: value for name, value in vars(self).items() if name not in only_here}
        return {name: value for name, value in state.items() if value is not None}

    def select(self, problem: Problem, rows: slice) -> Selection:
        """Those of the segment's `rows` that enter this layer."""
        if self.kept is not None:
            return self.kept.within(rows)
        if self.since is not None:
            return _switches(problem, self, rows)
        upper, lower = self.reading.sides(problem, rows)
        if self.senders is None and self.reading.is_plain:
            return Selection(rows, None, upper)
        return _of_active_nodes(problem.graph, self, rows, upper, lower)


def layers(
    problem: Problem, reading: Reading, spare_rows: float = 0, groups: Mask | None = None
) -> Iterator[Layer]:
    """The layers that have any element. Up to `spare_rows` of their rows are kept with them.

    If the reading has rows only in some `groups`, naming those saves a look at the others.
    """
    graph, periods = problem.graph, problem.periods
    for segment, subgraph in zip(graph.segments, graph.subgraphs or [graph], strict=True):
        if groups is not None and not groups[graph.group[segment.senders]].any():
            continue
        earlier_periods = [None] if periods is None else periods.before(graph, segment)
        for since in earlier_periods:
            plain = Layer(
                reading, segment, subgraph.is_dense, since, terms=_terms_in(problem, segment)
            )
            describe = _whole_segment if since is None else _changes
            layer = describe(problem, plain, subgraph, spare_rows)
            if layer.kept is not None:
                spare_rows -= len(layer.kept.is_upper)
            if layer.work:
                yield layer


def sender_blocks(problem: Problem, layer: Layer, count: int) -> list[Senders]:
    """Cut a layer's senders into at most `count` blocks with about equal numbers of rows."""
    rows = layer.segment.rows
    row_edges = np.linspace(rows.start, rows.stop, count + 1)
    edges = np.searchsorted(problem.graph.start, row_edges)
    return list(pairwise(np.unique(edges).tolist()))


def _terms_in(problem: Problem, segment: Segment) -> Ints | None:
    """The terms that are not zero in a segment, as a slope by year is in one, or None for all.

    Under pair effects a term's means reach into every period, so nothing is looked for.
    """
    if problem.periods is not None or len(problem.graph.segments) == 1:
        return None
    key = "terms", segment.rows.start
    if key not in problem.memo:
        x = problem.x[segment.rows]
        present = x[0] != 0
        if not present.all():
            present = np.asarray(x.any(axis=0))
            present[0] |= not present.any()  # The kernel needs a term, if only to count quadruples.
        problem.memo[key] = None if present.all() else np.flatnonzero(present)
    return problem.memo[key]


def _whole_segment(problem: Problem, layer: Layer, subgraph: Graph, spare_rows: float) -> Layer:
    rows = layer.segment.rows
    upper, lower = layer.reading.sides(problem, rows)
    (upper_sent, upper_received), (lower_sent, lower_received) = (
        _count_by_node(subgraph, side) for side in (upper, lower)
    )
    senders = (upper_sent > 0) & (lower_sent > 0)
    receivers = (upper_received > 0) & (lower_received > 0)
    share = senders.mean() * receivers.mean()
    upper_is_rare = bool(upper_sent.sum() <= lower_sent.sum())
    rare_work = _rare_work(problem, subgraph, upper_sent, lower_sent, upper_is_rare)
    n_senders = subgraph.n_senders
    if share < _PRUNE_BELOW:
        layer = replace(layer, senders=senders, receivers=receivers)
        lower_received = lower_received * receivers * senders.mean()
        upper_received = upper_received * receivers
        n_senders = max(int(senders.sum()), 1)
    layer = replace(layer, work=_work(problem, layer, upper_received, lower_received, n_senders))
    if rare_work < layer.work:
        return replace(layer, rare_work=rare_work, upper_is_rare=upper_is_rare)
    is_copied = layer.senders is not None or not layer.reading.is_plain
    if is_copied and layer.work and upper_received.sum() + lower_received.sum() <= spare_rows:
        return replace(layer, kept=_of_active_nodes(problem.graph, layer, rows, upper, lower))
    return layer


def _changes(problem: Problem, layer: Layer, subgraph: Graph, spare_rows: float) -> Layer:
    selection = _switches(problem, layer, layer.segment.rows)
    receiver = problem.graph.receiver[selection.rows] - np.uint32(layer.segment.receivers.start)
    counts = np.bincount(2 * receiver + selection.is_upper, minlength=2 * layer.segment.n_receivers)
    n_senders = layer.segment.senders.stop - layer.segment.senders.start
    work = _work(problem, layer, counts[1::2], counts[::2], n_senders)
    return replace(layer, work=work, kept=selection if len(receiver) <= spare_rows else None)


def _count_by_node(graph: Graph, chosen: Mask) -> tuple[Ints, Ints]:
    """Each sender's and each receiver's number of chosen rows, from whichever rows are fewer."""
    few_chosen = 2 * np.count_nonzero(chosen) < len(chosen)
    rows = np.flatnonzero(chosen if few_chosen else ~chosen)
    sent = np.bincount(graph.sender[rows], minlength=graph.n_senders)
    received = np.bincount(graph.receiver[rows], minlength=graph.n_receivers)
    if few_chosen:
        return sent, received
    return np.diff(graph.start) - sent, graph.receiver_degrees - received


def _work(problem: Problem, layer: Layer, n_upper: Any, n_lower: Any, n_senders: int) -> float:
    """From each receiver's numbers of upper and lower rows."""
    degree = (n_upper + n_lower).astype(float)
    n_elements, n_rows = float(n_upper.astype(float) @ n_lower), float(degree.sum())
    if not n_elements:
        return 0.0
    work = _ELEMENT_WORK * n_elements
    if layer.dense:
        # Pairs of senders that share the elements equally have two lists of
        # n_elements / (2 n_pairs) each, and the quadruples are their product.
        n_pairs = float(degree @ degree) / 2 / (n_rows / n_senders)
        work += n_elements**2 / 4 / n_pairs
    if problem.kernel != "direct":
        # The cubic kernel's cost grows only with the elements, which this bounds.
        work = min(work, _ELEMENT_WORK * n_senders * n_rows)
    return work


def _rare_work(
    problem: Problem, graph: Graph, upper_sent: Ints, lower_sent: Ints, upper_is_rare: bool
) -> float:
    """From each sender's numbers of upper and lower rows. It is infinite where it does not suit."""
    is_full = graph.n_senders * graph.n_receivers <= _RARE_CELLS_PER_ROW * graph.n_rows
    if not (problem.kernel == "auto" and is_full and graph.n_rows >= RARE_FROM_ROWS):
        return np.inf
    if problem.offset_codes is not None:  # That kernel gives offsets to the rare rows alone.
        return np.inf
    rare_rows, common = (upper_sent, lower_sent) if upper_is_rare else (lower_sent, upper_sent)
    n_rare, n_senders = float(rare_rows.sum()), np.count_nonzero(rare_rows)
    # A row that is not wholly common is looked at each time its sender meets eight others.
    n_uncommon = float((np.diff(graph.start) - common)[rare_rows > 0].sum())
    per_sender = RARE_ELEMENT_WORK * n_rare + n_uncommon / 8
    return n_senders * per_sender + _RARE_QUADRUPLE_WORK * n_rare**2 / 2


def _of_active_nodes(
    graph: Graph, layer: Layer, rows: slice, upper: Mask, lower: Mask
) -> Selection:
    if layer.senders is None or layer.receivers is None:
        indices, is_upper = _listed(upper, lower)
        return Selection(indices + np.uint32(rows.start), None, is_upper)
    first, last = graph.sender[rows.start], graph.sender[rows.stop - 1]
    senders = np.arange(first, last + 1)
    degrees = graph.start[senders + 1] - graph.start[senders]
    active = np.flatnonzero(
        np.repeat(layer.senders[senders - layer.segment.senders.start], degrees)
    )
    receiver = graph.receiver[rows][active] - np.uint32(layer.segment.receivers.start)
    active = active[layer.receivers[receiver]]
    indices, is_upper = _listed(upper[active], lower[active])
    return Selection((active[indices] + rows.start).astype(np.uint32), None, is_upper)


def _switches(problem: Problem, layer: Layer, rows: slice) -> Selection:
    """Under pair effects a dyad is upper if it has risen since the earlier period."""
    assert problem.periods is not None
    assert layer.since is not None
    later, earlier = problem.periods.match(problem.graph, rows, layer.since)
    upper_now, lower_now = layer.reading.sides(problem, later)
    upper_then, lower_then = layer.reading.sides(problem, earlier)
    indices, is_upper = _listed(upper_now & lower_then, lower_now & upper_then)
    return Selection(later[indices].astype(np.uint32), earlier[indices], is_upper)


def _listed(upper: Mask, lower: Mask) -> tuple[Ints, Mask]:
    """The indices of the rows once for each role that they can play, and whether it is upper."""
    if not (upper & lower).any():
        indices = np.flatnonzero(upper | lower)
        return indices.astype(np.uint32), upper[indices]
    slots = np.flatnonzero(np.stack([lower, upper], axis=1))
    return (slots >> 1).astype(np.uint32), (slots & 1).astype(bool)
