"""Weighted least squares on sender and receiver effects, without dummy columns."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from dyadreg.arrays import Floats, Ints
from dyadreg.design.network.graph import Graph

_FACTOR_UP_TO = 400  # nodes on one side; past this, conjugate gradients are cheaper


def components(graph: Graph) -> Ints:
    """The connected component of each sender, then of each receiver."""
    size = graph.n_senders + graph.n_receivers
    start = np.concatenate([graph.start, np.full(graph.n_receivers, graph.n_rows)])
    heads = graph.receiver.view(np.int32) + np.int32(graph.n_senders)
    edges = sparse.csr_array((np.ones(graph.n_rows), heads, start.astype(np.int32)), (size, size))
    return connected_components(edges, directed=False)[1]


class Projection:
    """The projection on both sets of effects, for one set of weights.

    Receiver effects are eliminated, and the remaining system has the heaviest sender of each
    component fixed at zero. Raises `LinAlgError` where the weights leave it singular.
    """

    def __init__(self, graph: Graph, weights: Floats, component: Ints) -> None:
        self.graph, self.weights = graph, weights
        self.sender_weight = graph.sender_sums(weights)
        self.receiver_weight = graph.receiver_sums(weights)
        if not min(self.sender_weight.min(), self.receiver_weight.min()) > 1e-290:
            raise linalg.LinAlgError("a node has no weight")
        own = component[: graph.n_senders]
        order = np.argsort(-self.sender_weight, kind="stable")
        self.free = np.ones(graph.n_senders, bool)
        self.free[order[np.unique(own[order], return_index=True)[1]]] = False

        cells = graph.n_senders * graph.n_receivers
        dense = graph.n_senders <= _FACTOR_UP_TO and (graph.is_dense or cells <= _FACTOR_UP_TO**2)
        self.matrix, self.factor = graph.matrix(weights, dense), None
        if dense:
            half = self.matrix / np.sqrt(self.receiver_weight)
            links = half @ half.T
            # The diagonal as a sum of the other entries, which avoids a cancellation.
            np.fill_diagonal(links, 0)
            system = np.diag(links.sum(axis=1)) - links
            system[~self.free] = system[:, ~self.free] = 0
            system[~self.free, ~self.free] = 1
            self.factor = linalg.cho_factor(system, check_finite=False)

    def effects(self, weighted: Floats) -> tuple[Floats, Floats]:
        """Sender and receiver effects that fit each row of `weighted` / weights."""
        return self.solve(self.graph.sender_sums(weighted), self.graph.receiver_sums(weighted))

    def solve(self, sender_sums: Floats, receiver_sums: Floats) -> tuple[Floats, Floats]:
        """The same effects, from the sums of `weighted` by node."""
        by_receiver = receiver_sums / self.receiver_weight
        target = (sender_sums - by_receiver @ self.matrix.T) * self.free
        if self.factor is not None:
            sender = linalg.cho_solve(self.factor, target.T, check_finite=False).T
        else:
            sender = np.reshape([self._iterate(t) for t in np.atleast_2d(target)], target.shape)
        return sender, by_receiver - sender @ self.matrix / self.receiver_weight

    def fitted(self, weighted: Floats) -> Floats:
        """The fitted values of `weighted` / weights, which is never formed."""
        return self.expand(*self.effects(weighted))

    def expand(self, sender: Floats, receiver: Floats) -> Floats:
        """Each row's sender effect plus its receiver effect."""
        fitted = np.repeat(sender, np.diff(self.graph.start), axis=-1)
        fitted += receiver.take(self.graph.receiver, axis=-1)
        return fitted

    def residual(self, values: Floats) -> Floats:
        return values - self.fitted(values * self.weights)

    def _iterate(self, target: Floats) -> Floats:
        matrix, transposed, size = self.matrix, self.matrix.T, len(target)

        def apply(effects: Floats) -> Floats:
            through = matrix @ (transposed @ effects / self.receiver_weight)
            return (self.sender_weight * effects - through) * self.free

        system = LinearOperator((size, size), apply, dtype=float)
        scaling = LinearOperator((size, size), lambda v: v / self.sender_weight, dtype=float)
        solution, failed = cg(system, target, rtol=1e-12, maxiter=1000 + 10 * size, M=scaling)
        if failed:
            raise linalg.LinAlgError("conjugate gradients did not converge")
        return solution
