"""Weighted least squares on the fixed effects, without dummy columns.

The normal equations of any one set of fixed effects are diagonal. One set is therefore eliminated,
the smaller system that remains is solved, and the eliminated fixed effects follow as weighted
means.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from dyadreg.arrays import Floats
from dyadreg.design.network.graph import Graph

_FACTOR_UP_TO = 400  # nodes on one side; past this, conjugate gradients are cheaper
_NO_WEIGHT = 1e-290  # a total this small counts as zero, since dividing by it could overflow
_ROUNDING = 1e-14  # the relative size below which a sum is taken for rounding error


class Projection(ABC):
    """The projection on all sets of fixed effects, for one set of weights.

    Raises `LinAlgError` where the weights leave it singular.
    """

    def __init__(self, graph: Graph, weights: Floats) -> None:
        self.graph = graph
        self.weights = weights
        self.totals = graph.sums(weights)

    @abstractmethod
    def solve(self, weighted: Floats, sums: list[Floats]) -> list[Floats]:
        """`fixed_effects`, for a caller that has `graph.sums(weighted)` at hand."""

    def fixed_effects(self, weighted: Floats) -> list[Floats]:
        """The fixed effects of each set that best fit `weighted` / weights, along the last axis."""
        return self.solve(weighted, self.graph.sums(weighted))

    def fitted(self, weighted: Floats) -> Floats:
        """The fitted values of `weighted` / weights, which is never formed."""
        return self.graph.expand(self.fixed_effects(weighted))

    def residual(self, values: Floats) -> Floats:
        """`values` with the fixed effects projected out."""
        return values - self.fitted(values * self.weights)

    def reach(self, values: Floats) -> slice:
        """The rows outside which `values` and their residual are both zero."""
        return slice(0, len(values))

    def residual_within(self, rows: slice, values: Floats) -> Floats:
        """`residual` under weights of 1, for values that are given only for their `reach`."""
        return self.residual(values)


def project(graph: Graph, weights: Floats) -> Projection:
    """The projection on this graph's fixed effects, with or without pair effects."""
    return _TwoWay(graph, weights) if graph.pair_effect is None else _ThreeWay(graph, weights)


class _TwoWay(Projection):
    """No fixed effect reaches across groups, so each segment of the graph is solved on its own."""

    def __init__(self, graph: Graph, weights: Floats) -> None:
        super().__init__(graph, weights)
        senders, receivers = self.totals
        if not min(senders.min(), receivers.min()) > _NO_WEIGHT:
            raise linalg.LinAlgError("a node has no weight")
        self.solvers = [
            _Solver(
                subgraph,
                weights[segment.rows],
                senders[segment.senders],
                receivers[segment.receivers],
            )
            for segment, subgraph in zip(graph.segments, graph.subgraphs or [graph], strict=True)
        ]

    def solve(self, weighted: Floats, sums: list[Floats]) -> list[Floats]:
        found = [
            solver.solve(sums[0][..., segment.senders], sums[1][..., segment.receivers])
            for segment, solver in zip(self.graph.segments, self.solvers, strict=True)
        ]
        return [np.concatenate(side, axis=-1) for side in zip(*found, strict=True)]

    def reach(self, values: Floats) -> slice:
        segments = self.graph.segments
        first = next((segment for segment in segments if values[segment.rows].any()), segments[0])
        last = next(
            (segment for segment in reversed(segments) if values[segment.rows].any()), segments[0]
        )
        return slice(first.rows.start, last.rows.stop)

    def residual_within(self, rows: slice, values: Floats) -> Floats:
        pieces = []
        subgraphs = self.graph.subgraphs or [self.graph]
        for segment, subgraph, solver in zip(
            self.graph.segments, subgraphs, self.solvers, strict=True
        ):
            if rows.start <= segment.rows.start < rows.stop:
                in_segment = values[
                    segment.rows.start - rows.start : segment.rows.stop - rows.start
                ]
                fitted = subgraph.expand(solver.solve(*subgraph.sums(in_segment)))
                pieces.append(np.subtract(in_segment, fitted, out=fitted))
        return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]


class _Solver:
    """The normal equations of a segment whose nodes have the weights `senders` and `receivers`.

    Receiver effects are eliminated. A constant can move between the two sides of a connected
    component, so each component's heaviest sender is fixed at zero.
    """

    def __init__(self, graph: Graph, weights: Floats, senders: Floats, receivers: Floats) -> None:
        self.sender_weight, self.receiver_weight = senders, receivers
        component = graph.components[: graph.n_senders]
        heaviest_first = np.argsort(-senders, kind="stable")
        if component.any():
            _, firsts = np.unique(component[heaviest_first], return_index=True)
            fixed = heaviest_first[firsts]
        else:
            fixed = heaviest_first[:1]
        self.free = np.ones(graph.n_senders, bool)
        self.free[fixed] = False

        cells = graph.n_senders * graph.n_receivers
        dense = graph.n_senders <= _FACTOR_UP_TO and (graph.is_dense or cells <= _FACTOR_UP_TO**2)
        self.matrix = graph.matrix(weights, dense)
        self.factor = None
        if dense:
            half = self.matrix / np.sqrt(receivers)
            system = half @ half.T
            # Each row sums to zero, so the other entries give the diagonal without cancellation.
            np.fill_diagonal(system, 0)
            diagonal = np.where(self.free, system.sum(axis=1), 1)
            np.negative(system, out=system)
            system[fixed] = system[:, fixed] = 0
            np.fill_diagonal(system, diagonal)
            self.factor = np.linalg.cholesky(system).T  # SciPy's would hold the GIL

    def solve(self, senders: Floats, receivers: Floats) -> tuple[Floats, Floats]:
        """The sender and receiver effects, from the weighted sums by sender and by receiver."""
        by_receiver = receivers / self.receiver_weight
        target = (senders - by_receiver @ self.matrix.T) * self.free
        if self.factor is not None:
            sender = linalg.lapack.dpotrs(self.factor, target.T)[0].T
        else:
            sender = np.reshape([self._iterate(t) for t in np.atleast_2d(target)], target.shape)
        return sender, by_receiver - sender @ self.matrix / self.receiver_weight

    def _iterate(self, target: Floats) -> Floats:
        """Solve for the sender effects by conjugate gradients, without forming the system."""
        matrix, transposed = self.matrix, self.matrix.T
        size = len(target)

        def apply(fixed_effects: Floats) -> Floats:
            through = matrix @ (transposed @ fixed_effects / self.receiver_weight)
            return (self.sender_weight * fixed_effects - through) * self.free

        scaling = LinearOperator((size, size), lambda v: v / self.sender_weight, dtype=float)
        return _conjugate_gradients(apply, target, rtol=1e-12, M=scaling)


class _ThreeWay(Projection):
    """Pair effects are eliminated. A fixed effect whose rows all have zero weight is zero.

    The remaining system is singular in ways that depend on the data, so nothing is fixed:
    conjugate gradients never move along those directions, if they stop short of rounding error.
    """

    def __init__(self, graph: Graph, weights: Floats) -> None:
        super().__init__(graph, weights)
        assert graph.pair_effect is not None
        order, pair = graph.by_receiver, graph.pair_effect
        size = graph.n_senders + graph.n_receivers
        self.node_weight = np.concatenate(self.totals[:2])
        self.per_pair = _inverse(self.totals[2])

        # The system is scaled to a unit diagonal. A node that the pair effects absorb has only
        # rounding error there, and a scale of zero leaves it out.
        remaining = weights * (1 - weights * self.per_pair[pair])
        diagonal = np.concatenate([graph.sender_sums(remaining), graph.receiver_sums(remaining)])
        diagonal = np.where(diagonal > _ROUNDING * self.node_weight, diagonal, 0)
        self.scale = np.sqrt(_inverse(diagonal))

        # Both matrices have a row for each sender, then for each receiver. They hold the weights
        # that tie it to its partners (`between_nodes`) and to its pair effects (`pairs`).
        ends = graph.n_rows + np.cumsum(np.bincount(graph.receiver))
        start = np.concatenate([graph.start, ends])
        both = np.concatenate([weights, weights[order]])
        partners = np.concatenate([graph.receiver + graph.n_senders, graph.sender[order]])
        self.between_nodes = sparse.csr_array((both, partners, start), (size, size))
        pairs = np.concatenate([pair, pair[order]])
        self.pairs = sparse.csr_array((both, pairs, start), (size, len(self.per_pair)))
        self.transposed = self.pairs.T

    def solve(self, weighted: Floats, sums: list[Floats]) -> list[Floats]:
        nodes = np.concatenate(sums[:2], axis=-1)
        means = sums[2] * self.per_pair
        found = np.zeros(nodes.shape)
        root_weight = np.sqrt(self.weights.mean()) or 1.0
        for k in np.ndindex(nodes.shape[:-1]):
            target = (nodes[k] - self.pairs @ means[k]) * self.scale
            rounding = _ROUNDING * np.linalg.norm(weighted[k]) / root_weight
            scaled = _conjugate_gradients(self._apply, target, rtol=1e-11, atol=rounding)
            found[k] = scaled * self.scale
            means[k] -= self.transposed @ found[k] * self.per_pair
        return [*np.split(found, [self.graph.n_senders], axis=-1), means]

    def _apply(self, scaled: Floats) -> Floats:
        """Multiply by the scaled system that remains once pair effects are eliminated."""
        fixed_effects = scaled * self.scale
        through = self.pairs @ (self.transposed @ fixed_effects * self.per_pair)
        return (
            self.node_weight * fixed_effects + self.between_nodes @ fixed_effects - through
        ) * self.scale


def _inverse(values: Floats) -> Floats:
    """1 / values, or zero where there is no weight."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > _NO_WEIGHT)


def _conjugate_gradients(
    apply: Callable[[Floats], Floats], target: Floats, **options: object
) -> Floats:
    """Solve apply(x) = target, or raise `LinAlgError`."""
    size = len(target)
    system = LinearOperator((size, size), apply, dtype=float)
    with np.errstate(all="ignore"):
        solution, failed = cg(system, target, maxiter=1000 + 10 * size, **options)
    if failed or not np.isfinite(solution).all():
        raise linalg.LinAlgError("conjugate gradients did not converge")
    return solution
