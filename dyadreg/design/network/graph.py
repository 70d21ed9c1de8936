"""Which dyads are observed: every kind of network as one sorted list of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dyadreg.arrays import Floats, Ints, Mask

_ALONE_FROM = 1_000  # rows of a group that is worth handling as a network of its own
_PART_ROWS = 50_000  # smaller groups are handled together, about this many rows at a time
_CHUNK = 2**15  # rows; temporaries this small stay in the cache
_INDEX_UP_TO = 1_000_000  # rows, for which an index into a table is worth its memory


@dataclass(frozen=True)
class Part:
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
    group: Ints  # each sender's; both sides are numbered group by group
    pair: Ints | None = None  # each row's pair effect, if the model has them

    @classmethod
    def from_sorted(
        cls, sender: Ints, receiver: Ints, group: Ints, pair: Ints | None = None
    ) -> "Graph":
        """`group` has an entry for each code in `sender`, used or not."""
        counts = np.bincount(sender)
        used, receiver = np.flatnonzero(counts), compact(receiver)
        start = np.concatenate([[0], np.cumsum(counts[used])])
        pair = None if pair is None else compact(pair)
        return cls(compact(sender), receiver, start, int(receiver.max()) + 1, group[used], pair)

    @property
    def n_rows(self) -> int:
        return len(self.sender)

    @property
    def n_senders(self) -> int:
        return len(self.start) - 1

    @property
    def is_dense(self) -> bool:
        return self.n_senders * self.n_receivers <= 4 * self.n_rows

    @property
    def codes(self) -> list[Ints]:
        """For each set of fixed effects, the one that each row has."""
        return [self.sender, self.receiver, *([] if self.pair is None else [self.pair])]

    @cached_property
    def components(self) -> Ints:
        """The connected component of each sender, then of each receiver."""
        size = self.n_senders + self.n_receivers
        start = np.concatenate([self.start, np.full(self.n_receivers, self.n_rows)])
        heads = self.receiver.view(np.int32) + np.int32(self.n_senders)
        edges = sparse.csr_array((np.ones(self.n_rows), heads, start.astype(np.int32)), (size,) * 2)
        return connected_components(edges, directed=False)[1]

    @cached_property
    def by_receiver(self) -> Ints:
        """The rows in the order of their receivers."""
        return np.argsort(self.receiver, kind="stable")

    @cached_property
    def parts(self) -> list[Part]:
        """Each large group on its own, and small ones in runs."""
        firsts = np.flatnonzero(np.append(True, self.group[1:] != self.group[:-1]))
        rows = self.start[firsts]
        alone = np.diff(rows, append=self.n_rows) >= _ALONE_FROM
        starts = alone | np.append(True, alone[:-1] | (np.diff(rows // _PART_ROWS) > 0))
        senders = np.append(firsts[starts], self.n_senders)
        receivers = np.minimum.reduceat(self.receiver, rows[starts])
        edges = senders, np.append(receivers, self.n_receivers), self.start[senders]
        slices = ([slice(*ends) for ends in pairwise(own.tolist())] for own in edges)
        return [Part(*own) for own in zip(*slices, strict=True)]

    @cached_property
    def subgraphs(self) -> list["Graph"]:
        """`of` each part. A graph of one part is not listed, so that it never refers to itself."""
        return [self.of(part) for part in self.parts] if len(self.parts) > 1 else []

    def of(self, part: Part) -> "Graph":
        """A part as a graph of its own, without pair effects."""
        senders, rows = part.senders, part.rows
        if rows.stop - rows.start == self.n_rows and self.pair is None:
            return self
        return Graph(
            self.sender[rows] - np.uint32(senders.start),
            self.receiver[rows] - np.uint32(part.receivers.start),
            self.start[senders.start : senders.stop + 1] - rows.start,
            part.n_receivers,
            self.group[senders],
        )

    def select(self, rows: Mask | Ints, pairs: bool = True) -> "Graph":
        pair = self.pair[rows] if pairs and self.pair is not None else None
        return Graph.from_sorted(self.sender[rows], self.receiver[rows], self.group, pair)

    def matrix(self, values: Floats, dense: bool) -> Any:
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
        return self.sender * np.intp(self.n_receivers) + self.receiver

    def sender_sums(self, values: Floats) -> Floats:
        """Sums along the last axis, by sender."""
        return np.add.reduceat(values, self.start[:-1], axis=-1)

    def receiver_sums(self, values: Floats) -> Floats:
        """Sums along the last axis, by receiver."""
        return add_by(self.receiver, values, self.n_receivers)

    def sums(self, values: Floats) -> list[Floats]:
        """Sums along the last axis, for each set of fixed effects."""
        by_pair = [] if self.pair is None else [add_by(self.pair, values)]
        return [self.sender_sums(values), self.receiver_sums(values), *by_pair]

    def expand(self, effects: Sequence[Floats]) -> Floats:
        """The sum of each row's effects."""
        total = np.repeat(effects[0], np.diff(self.start), axis=-1)
        for own, codes in zip(effects[1:], self.codes[1:], strict=True):
            for first in range(0, self.n_rows, _CHUNK):
                rows = slice(first, first + _CHUNK)
                total[..., rows] += own.take(codes[rows], axis=-1)
        return total


def add_by(codes: Ints, values: Floats, size: int = 0) -> Floats:
    """Sums along the last axis, by code."""
    size = size or int(codes.max()) + 1
    sums, step = np.zeros((*values.shape[:-1], size)), max(_CHUNK, 16 * size)
    for first in range(0, len(codes), step):
        some = codes[first : first + step].astype(np.intp, copy=False)
        for own, row in zip(np.atleast_2d(sums), np.atleast_2d(values), strict=True):
            own += np.bincount(some, row[first : first + step], size)
    return sums


def compact(codes: Ints) -> Ints:
    """Renumber non-negative codes from zero without gaps, in the same order."""
    if codes.max() > 8 * len(codes):
        return np.unique(codes, return_inverse=True)[1].astype(np.uint32)
    seen = np.zeros(int(codes.max()) + 1, bool)
    seen[codes] = True
    if seen.all():
        return codes.astype(np.uint32)
    return (np.cumsum(seen) - 1).astype(np.uint32)[codes]
