"""Weighted least squares on the fixed effects, without dummy columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from dyadreg.arrays import Floats
from dyadreg.design.network.graph import Graph

_FACTOR_UP_TO = 400  # nodes on one side; past this, conjugate gradients are cheaper


class Projection(ABC):
    """The projection on all sets of effects, for one set of weights.

    Raises `LinAlgError` where the weights leave it singular.
    """

    def __init__(self, graph: Graph, weights: Floats) -> None:
        self.graph, self.weights, self.totals = graph, weights, graph.sums(weights)

    @abstractmethod
    def solve(self, weighted: Floats, sums: list[Floats]) -> list[Floats]:
        """`effects`, for a caller that has `graph.sums(weighted)` at hand."""

    def effects(self, weighted: Floats) -> list[Floats]:
        """Each set's effects that fit each row of `weighted` / weights."""
        return self.solve(weighted, self.graph.sums(weighted))

    def fitted(self, weighted: Floats) -> Floats:
        """The fitted values of `weighted` / weights, which is never formed."""
        return self.graph.expand(self.effects(weighted))

    def residual(self, values: Floats) -> Floats:
        return values - self.fitted(values * self.weights)


def project(graph: Graph, weights: Floats) -> Projection:
    return _TwoWay(graph, weights) if graph.pair is None else _ThreeWay(graph, weights)


class _TwoWay(Projection):
    """No effect reaches across groups, so each part of the graph is solved on its own."""

    def __init__(self, graph: Graph, weights: Floats) -> None:
        super().__init__(graph, weights)
        senders, receivers = self.totals
        if not min(senders.min(), receivers.min()) > 1e-290:
            raise linalg.LinAlgError("a node has no weight")
        self.solvers = [
            _Solver(own, weights[part.rows], senders[part.senders], receivers[part.receivers])
            for part, own in zip(graph.parts, graph.subgraphs or [graph], strict=True)
        ]

    def solve(self, weighted: Floats, sums: list[Floats]) -> list[Floats]:
        found = [
            solver.solve(sums[0][..., part.senders], sums[1][..., part.receivers])
            for part, solver in zip(self.graph.parts, self.solvers, strict=True)
        ]
        return [np.concatenate(side, axis=-1) for side in zip(*found, strict=True)]


class _Solver:
    """Receiver effects are eliminated, and each component's heaviest sender is fixed at zero."""

    def __init__(self, graph: Graph, weights: Floats, senders: Floats, receivers: Floats) -> None:
        self.sender_weight, self.receiver_weight = senders, receivers
        own, order = graph.components[: graph.n_senders], np.argsort(-senders, kind="stable")
        fixed = order[np.unique(own[order], return_index=True)[1]] if own.any() else order[:1]
        self.free = np.ones(graph.n_senders, bool)
        self.free[fixed] = False

        cells = graph.n_senders * graph.n_receivers
        dense = graph.n_senders <= _FACTOR_UP_TO and (graph.is_dense or cells <= _FACTOR_UP_TO**2)
        self.matrix, self.factor = graph.matrix(weights, dense), None
        if dense:
            half = self.matrix / np.sqrt(receivers)
            system = half @ half.T
            # The diagonal as a sum of the other entries, which avoids a cancellation.
            np.fill_diagonal(system, 0)
            diagonal = np.where(self.free, system.sum(axis=1), 1)
            np.negative(system, out=system)
            system[fixed] = system[:, fixed] = 0
            np.fill_diagonal(system, diagonal)
            self.factor = np.linalg.cholesky(system).T  # SciPy's would hold the GIL

    def solve(self, senders: Floats, receivers: Floats) -> tuple[Floats, Floats]:
        by_receiver = receivers / self.receiver_weight
        target = (senders - by_receiver @ self.matrix.T) * self.free
        if self.factor is not None:
            sender = linalg.lapack.dpotrs(self.factor, target.T)[0].T
        else:
            sender = np.reshape([self._iterate(t) for t in np.atleast_2d(target)], target.shape)
        return sender, by_receiver - sender @ self.matrix / self.receiver_weight

    def _iterate(self, target: Floats) -> Floats:
        matrix, transposed, size = self.matrix, self.matrix.T, len(target)

        def apply(effects: Floats) -> Floats:
            through = matrix @ (transposed @ effects / self.receiver_weight)
            return (self.sender_weight * effects - through) * self.free

        scaling = LinearOperator((size, size), lambda v: v / self.sender_weight, dtype=float)
        return _conjugate_gradients(apply, target, rtol=1e-12, M=scaling)


class _ThreeWay(Projection):
    """Pair effects are eliminated. An effect whose rows all have zero weight is zero.

    The remaining system is singular in ways that depend on the data, so nothing is fixed:
    conjugate gradients never move along those directions, if they stop short of rounding error.
    """

    def __init__(self, graph: Graph, weights: Floats) -> None:
        super().__init__(graph, weights)
        assert graph.pair is not None
        order, pair, size = graph.by_receiver, graph.pair, graph.n_senders + graph.n_receivers
        self.node_weight, self.per_pair = np.concatenate(self.totals[:2]), _inverse(self.totals[2])
        left = weights * (1 - weights * self.per_pair[pair])
        diagonal = np.concatenate([graph.sender_sums(left), graph.receiver_sums(left)])
        self.scale = np.sqrt(_inverse(diagonal * (diagonal > 1e-14 * self.node_weight)))

        ends = graph.n_rows + np.cumsum(np.bincount(graph.receiver))
        start, both = np.concatenate([graph.start, ends]), np.concatenate([weights, weights[order]])
        partners = np.concatenate([graph.receiver + graph.n_senders, graph.sender[order]])
        self.links = sparse.csr_array((both, partners, start), (size, size))
        pairs = np.concatenate([pair, pair[order]])
        self.pairs = sparse.csr_array((both, pairs, start), (size, len(self.per_pair)))
        self.transposed = self.pairs.T

    def solve(self, weighted: Floats, sums: list[Floats]) -> list[Floats]:
        nodes, means = np.concatenate(sums[:2], axis=-1), sums[2] * self.per_pair
        found, usual = np.zeros(nodes.shape), np.sqrt(self.weights.mean()) or 1.0
        for k in np.ndindex(nodes.shape[:-1]):
            target = (nodes[k] - self.pairs @ means[k]) * self.scale
            rounding = 1e-14 * np.linalg.norm(weighted[k]) / usual
            scaled = _conjugate_gradients(self._apply, target, rtol=1e-11, atol=rounding)
            found[k] = scaled * self.scale
            means[k] -= self.transposed @ found[k] * self.per_pair
        return [*np.split(found, [self.graph.n_senders], axis=-1), means]

    def _apply(self, scaled: Floats) -> Floats:
        effects = scaled * self.scale
        through = self.pairs @ (self.transposed @ effects * self.per_pair)
        return (self.node_weight * effects + self.links @ effects - through) * self.scale


def _inverse(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 1e-290)


def _conjugate_gradients(
    apply: Callable[[Floats], Floats], target: Floats, **options: object
) -> Floats:
    size = len(target)
    system = LinearOperator((size, size), apply, dtype=float)
    with np.errstate(all="ignore"):
        solution, failed = cg(system, target, maxiter=1000 + 10 * size, **options)
    if failed or not np.isfinite(solution).all():
        raise linalg.LinAlgError("conjugate gradients did not converge")
    return solution
