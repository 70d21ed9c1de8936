"""Which dyads are observed: every kind of network as one sorted list of rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dyadreg.arrays import Floats, Ints, Mask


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

    @classmethod
    def from_sorted(cls, sender: Ints, receiver: Ints) -> "Graph":
        sender, receiver = compact(sender), compact(receiver)
        start = np.concatenate([[0], np.cumsum(np.bincount(sender))])
        return cls(sender, receiver, start, int(receiver.max()) + 1)

    @property
    def n_rows(self) -> int:
        return len(self.sender)

    @property
    def n_senders(self) -> int:
        return len(self.start) - 1

    @property
    def is_dense(self) -> bool:
        return self.n_senders * self.n_receivers <= 4 * self.n_rows

    def select(self, rows: Mask | Ints) -> "Graph":
        return Graph.from_sorted(self.sender[rows], self.receiver[rows])

    def matrix(self, values: Floats, dense: bool) -> Any:
        """Senders by receivers, with `values` at the observed dyads."""
        shape = self.n_senders, self.n_receivers
        index = self.receiver.view(np.int32), self.start.astype(np.int32)
        matrix = sparse.csr_array((values, *index), shape=shape)
        return matrix.toarray() if dense else matrix

    def sender_sums(self, values: Floats) -> Floats:
        """Sums along the last axis, by sender."""
        return np.add.reduceat(values, self.start[:-1], axis=-1)

    def receiver_sums(self, values: Floats) -> Floats:
        """Sums along the last axis, by receiver."""
        sums = [np.bincount(self.receiver, v, self.n_receivers) for v in np.atleast_2d(values)]
        return np.reshape(sums, (*values.shape[:-1], self.n_receivers))


def compact(codes: Ints) -> Ints:
    """Renumber non-negative codes from zero without gaps, in the same order."""
    if codes.max() > 8 * len(codes):
        return np.unique(codes, return_inverse=True)[1].astype(np.uint32)
    seen = np.zeros(int(codes.max()) + 1, bool)
    seen[codes] = True
    return (np.cumsum(seen) - 1).astype(np.uint32)[codes]


def count_quadruples(graph: Graph, event: Mask | None = None) -> int:
    """Quadruples with all four dyads observed or, given an event, the informative ones."""
    ones = np.ones(graph.n_rows, np.float32) if event is None else event.astype(np.float32)
    with_event = graph.matrix(ones, graph.is_dense)
    without = with_event if event is None else graph.matrix(1 - ones, graph.is_dense)
    step, twice = max(1, 2**22 // graph.n_senders), 0
    right = [m.T if graph.is_dense else m.T.tocsr() for m in (without, with_event)]
    for first in range(0, graph.n_senders, step):
        rows = slice(first, first + step)
        forward = (with_event[rows] @ right[0]).astype(np.int64)
        if event is None:
            twice += int((forward * forward).sum() - forward.sum()) // 2
        else:
            twice += int((forward * (without[rows] @ right[1]).astype(np.int64)).sum())
    if event is None:
        degree = np.diff(graph.start)
        twice -= int((degree * (degree - 1) // 2).sum())  # a sender paired with itself
    return twice // 2
