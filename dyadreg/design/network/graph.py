"""Which dyads are observed: every kind of network as one sorted list of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dyadreg.arrays import CHUNK, Floats, Ints, Mask, chunks, count_codes, take

# --------------------------------------------------------------------------------------------------
# The graph, its segments, and sums over its nodes.

_ALONE_FROM = 1_000  # rows of a group that is worth handling as a network of its own
_SEGMENT_ROWS = 50_000  # smaller groups are handled together, about this many rows at a time
_INDEX_UP_TO = 1_000_000  # rows, for which an index into a table is worth its memory
_DENSE_CELLS_PER_ROW = 4  # a graph is dense if at least one possible dyad in this many is observed
TABLE_CELLS_PER_CODE = 8  # a look-up table replaces a sort if it is at most this much longer


@dataclass(frozen=True)
class Segment:
    """A run of whole groups. Their senders, receivers and rows are each consecutive."""

    senders: slice
    receivers: slice
    rows: slice

    @property
    def n_receivers(self) -> int:
        return self.receivers.stop - self.receivers.start


@dataclass(frozen=True)
class Graph:
    """Rows sorted by sender, then receiver. Every node has a row.

    A node is an id within a group, so quadruples never cross groups. The two sides are
    interchangeable here, and need not be the formula's sender and receiver in that order.
    """

    sender: Ints
    receiver: Ints
    start: Ints  # sender i has rows start[i] to start[i + 1]
    n_receivers: int
    group: Ints  # each sender's group; both sides are numbered group by group
    pair_effect: Ints | None = None  # each row's pair effect, if the model has them

    @classmethod
    def from_sorted(
        cls, sender: Ints, receiver: Ints, group: Ints, pair_effect: Ints | None = None
    ) -> "Graph":
        """Build a graph from sorted rows whose codes may skip numbers.

        `group` has an entry for each code in `sender`, used or not.
        """
        counts = count_codes(sender)
        used = np.flatnonzero(counts)
        receiver = compact(receiver)
        start = np.concatenate([[0], np.cumsum(counts[used])])
        pair_effect = None if pair_effect is None else compact(pair_effect)
        return cls(
            compact(sender), receiver, start, int(receiver.max()) + 1, group[used], pair_effect
        )

    @property
    def n_rows(self) -> int:
        return len(self.sender)

    @property
    def n_senders(self) -> int:
        return len(self.start) - 1

    @property
    def is_dense(self) -> bool:
        return self.n_senders * self.n_receivers <= _DENSE_CELLS_PER_ROW * self.n_rows

    @property
    def codes(self) -> list[Ints]:
        """For each set of fixed effects, the one that each row has."""
        if self.pair_effect is None:
            return [self.sender, self.receiver]
        return [self.sender, self.receiver, self.pair_effect]

    @cached_property
    def group_starts(self) -> Ints:
        """The first row of each group that has any, and then the number of rows."""
        first_senders = np.flatnonzero(np.append(True, self.group[1:] != self.group[:-1]))
        return np.append(self.start[first_senders], self.n_rows)

    @cached_property
    def groups(self) -> Ints:
        """The codes of those groups."""
        return self.group[self.sender[self.group_starts[:-1]]]

    def by_row(self, of_groups: np.ndarray) -> np.ndarray:
        """Each row's entry from an array by group code. With one group, that broadcasts."""
        if len(self.groups) == 1:
            return of_groups[self.groups]
        return np.repeat(of_groups[self.groups], np.diff(self.group_starts))

    def count_by_group(self, chosen: Mask, n_groups: int) -> Ints:
        """The number of chosen rows, by group code."""
        counts = np.zeros(n_groups, np.int64)
        counts[self.groups] = np.add.reduceat(chosen, self.group_starts[:-1], dtype=np.int64)
        return counts

    @cached_property
    def components(self) -> Ints:
        """The connected component of each sender, then of each receiver."""
        size = self.n_senders + self.n_receivers
        if 2 * np.diff(self.start).min() > self.n_receivers:  # Any two senders share a receiver.
            return np.zeros(size, np.int32)
        start = np.concatenate([self.start, np.full(self.n_receivers, self.n_rows)])
        heads = self.receiver.view(np.int32) + np.int32(self.n_senders)
        entries = np.ones(self.n_rows), heads, start.astype(np.int32)
        edges = sparse.csr_array(entries, shape=(size, size))
        return connected_components(edges, directed=False)[1]

    @cached_property
    def receiver_degrees(self) -> Ints:
        """Each receiver's number of rows."""
        return count_codes(self.receiver, self.n_receivers)

    @cached_property
    def by_receiver(self) -> Ints:
        """The rows in the order of their receivers."""
        return np.argsort(self.receiver, kind="stable")

    @cached_property
    def segments(self) -> list[Segment]:
        """Each large group on its own, and small ones in runs."""
        first_rows = self.group_starts[:-1]

        # A segment starts at a large group, after one, and whenever a run of small ones is full.
        alone = np.diff(self.group_starts) >= _ALONE_FROM
        run_is_full = np.diff(first_rows // _SEGMENT_ROWS) > 0
        starts_segment = alone | np.append(True, alone[:-1] | run_is_full)

        sender_bounds = np.append(self.sender[first_rows[starts_segment]], self.n_senders)
        first_receivers = np.minimum.reduceat(self.receiver, first_rows[starts_segment])
        receiver_bounds = np.append(first_receivers, self.n_receivers)
        row_bounds = self.start[sender_bounds]
        return list(
            map(Segment, _slices(sender_bounds), _slices(receiver_bounds), _slices(row_bounds))
        )

    @cached_property
    def subgraphs(self) -> list["Graph"]:
        """Each segment as a graph of its own.

        The list is empty if there is only one segment, so that a graph never holds itself in a
        cycle.
        """
        return [self.of(segment) for segment in self.segments] if len(self.segments) > 1 else []

    def of(self, segment: Segment) -> "Graph":
        """A segment as a graph of its own, without pair effects."""
        senders, rows = segment.senders, segment.rows
        if rows.stop - rows.start == self.n_rows and self.pair_effect is None:
            return self
        return Graph(
            self.sender[rows] - np.uint32(senders.start),
            self.receiver[rows] - np.uint32(segment.receivers.start),
            self.start[senders.start : senders.stop + 1] - rows.start,
            segment.n_receivers,
            self.group[senders],
        )

    def select(self, rows: Mask | Ints, with_pair_effects: bool = True) -> "Graph":
        """The graph of these rows, renumbered. It may keep its pair effects."""
        pair_effect = (
            self.pair_effect[rows] if with_pair_effects and self.pair_effect is not None else None
        )
        return Graph.from_sorted(self.sender[rows], self.receiver[rows], self.group, pair_effect)

    def matrix(self, values: np.ndarray, dense: bool) -> Any:
        """Senders by receivers, with `values` at the observed dyads."""
        shape = self.n_senders, self.n_receivers
        if dense and self.n_rows <= _INDEX_UP_TO:  # SciPy's checks would take longer than this
            table = np.zeros(shape, values.dtype)
            table.ravel()[self._cells] = values
            return table
        index = self.receiver.view(np.int32), self.start.astype(np.int32)
        matrix = sparse.csr_array((values, *index), shape=shape)
        return matrix.toarray() if dense else matrix

    @cached_property
    def _cells(self) -> Ints:
        """Each row's index in the flattened table of senders by receivers."""
        return self.sender * np.intp(self.n_receivers) + self.receiver

    def sender_sums(self, values: Floats) -> Floats:
        """Sums along the last axis, by sender."""
        return np.add.reduceat(values, self.start[:-1], axis=-1)

    def receiver_sums(self, values: Floats) -> Floats:
        """Sums along the last axis, by receiver."""
        return add_by(self.receiver, values, self.n_receivers)

    def sums(self, values: Floats) -> list[Floats]:
        """Sums along the last axis, for each set of fixed effects."""
        sums = [self.sender_sums(values), self.receiver_sums(values)]
        if self.pair_effect is not None:
            sums.append(add_by(self.pair_effect, values))
        return sums

    def expand(self, fixed_effects: Sequence[Floats]) -> Floats:
        """The sum of each row's fixed effects."""
        total = np.repeat(fixed_effects[0], np.diff(self.start), axis=-1)
        for fixed_effect, codes in zip(fixed_effects[1:], self.codes[1:], strict=True):
            for rows in chunks(self.n_rows):
                total[..., rows] += fixed_effect.take(codes[rows], axis=-1)
        return total


@dataclass(frozen=True)
class NodeColumn:
    """A column of the data that puts the nodes of one side, or of both, into clusters."""

    names: tuple[str, ...]  # Two, if an undirected network has a column for each end of a row.
    labels: list[Any]  # Of the clusters.
    of_node: Ints
    sides: tuple[int, ...]  # 0 for the graph's senders and 1 for its receivers; both if undirected.

    def by_row(self, graph: Graph, side: int) -> Ints:
        return take(self.of_node, graph.codes[side])

    def sums(self, graph: Graph, values: Floats) -> Floats:
        """Sums along the last axis, by the cluster of the row's node on the first side."""
        by_node = graph.receiver_sums(values) if self.sides[0] else graph.sender_sums(values)
        return add_by(self.of_node, by_node, len(self.labels))


def _slices(bounds: Ints) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(bounds.tolist())]


def add_by(codes: Ints, values: Floats | Mask, size: int = 0) -> Floats:
    """Sums along the last axis, by code."""
    size = size or int(codes.max()) + 1
    sums = np.zeros((*values.shape[:-1], size))
    # Each chunk costs a pass over all `size` sums, so it must be many times longer than they are.
    for chunk in chunks(len(codes), max(CHUNK, 16 * size)):
        chunk_codes = codes[chunk].astype(np.intp, copy=False)
        for total, row in zip(np.atleast_2d(sums), np.atleast_2d(values), strict=True):
            total += np.bincount(chunk_codes, row[chunk], size)
    return sums


def compact(codes: Ints) -> Ints:
    """Renumber non-negative codes consecutively from zero, in the same order."""
    largest = int(codes.max())
    if largest > TABLE_CELLS_PER_CODE * len(codes):
        return np.unique(codes, return_inverse=True)[1].astype(np.uint32)
    seen = np.zeros(largest + 1, bool)
    for chunk in chunks(len(codes)):
        seen[codes[chunk].astype(np.intp, copy=False)] = True
        if largest < CHUNK and seen.all():
            break
    if seen.all():
        return codes.astype(np.uint32, copy=False)
    return take((np.cumsum(seen) - 1).astype(np.uint32), codes)


# --------------------------------------------------------------------------------------------------
# Under pair effects: each row beside the row of the same pair in an earlier period.
#
# Among the dyads whose event switches between two periods, differencing them leaves a model with
# sender and receiver effects alone. Matches are found when they are needed and never kept, so that
# memory does not grow with the number of pairs of periods.


@dataclass(frozen=True)
class Periods:
    """The rows of each period, sorted so that a pair can be looked up.

    A *stratum* is a set of groups that share their pair effects. Those groups are its *periods*,
    and are numbered from zero.
    """

    stratum: Ints  # each group's stratum
    period: Ints  # each group's period within its stratum
    rows: list[Ints]  # each period's rows, sorted by pair
    pair_effects: list[Ints]  # the pair of each of those rows

    @classmethod
    def of(cls, graph: Graph, stratum: Ints) -> "Periods":
        """Number the periods of a graph with pair effects, given each group's stratum."""
        assert graph.pair_effect is not None
        groups = np.unique(graph.group)
        groups = groups[np.argsort(stratum[groups], kind="stable")]
        period = np.zeros(len(stratum), np.int64)
        first_of_stratum = np.searchsorted(stratum[groups], stratum[groups])
        period[groups] = np.arange(len(groups)) - first_of_stratum

        row_period = period[graph.group][graph.sender]
        order: Ints = np.lexsort((graph.pair_effect, row_period)).astype(np.uint32)
        period_ends = np.cumsum(np.bincount(row_period))
        rows = np.split(order, period_ends[:-1])
        pair_effects = [graph.pair_effect[period_rows] for period_rows in rows]
        return cls(stratum, period, rows, pair_effects)

    def before(self, graph: Graph, segment: Segment) -> range:
        """The periods that come before some group of this segment."""
        return range(int(self.period[graph.group[segment.senders]].max()))

    def matches(self, graph: Graph) -> Iterator[tuple[Ints, Ints]]:
        """What `match` gives for each segment, with each period before it."""
        for segment in graph.segments:
            for period in self.before(graph, segment):
                yield self.match(graph, segment.rows, period)

    def match(self, graph: Graph, rows: slice, period: int) -> tuple[Ints, Ints]:
        """Those of `rows` whose pair was observed earlier, in `period`, and those earlier rows."""
        assert graph.pair_effect is not None
        wanted, pair_effects = graph.pair_effect[rows], self.pair_effects[period]
        size = int(max(wanted.max(), pair_effects[-1])) + 1
        if size <= TABLE_CELLS_PER_CODE * len(wanted):  # A table is faster than a search.
            table = np.full(size, graph.n_rows, np.uint32)
            table[pair_effects] = self.rows[period]
            earlier = table.take(wanted)
        else:
            indices = np.minimum(pair_effects.searchsorted(wanted), len(pair_effects) - 1)
            is_observed = pair_effects[indices] == wanted
            earlier = np.where(is_observed, self.rows[period][indices], graph.n_rows)
        found = np.flatnonzero(earlier < np.arange(rows.start, rows.stop))
        return found + rows.start, earlier.take(found)
