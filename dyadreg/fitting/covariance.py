"""From each row's influence to the joint covariance, for every estimator and network.

Write ψ for a cluster's influence on the coefficients at all thresholds. The clustered covariance
is Σ ψψ′ over clusters. The model-based one takes each row's variance from its fitted probability.
"""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.design.network.indexing import Clusters, Network
from dyadreg.fitting.spill import Spill
from dyadreg.fitting.variances import Variance, by_dyad, by_node, by_pair

FEW = 5  # a variance is concentrated if this many dyads or pairs carry over half of it
_CANCELLED = 1e-12  # a share of the unclustered variance that is only rounding error
_SQUARE_AT_ONCE = 2**20  # influences; more are squared a term at a time, to spare a large copy


@dataclass(frozen=True)
class VarianceDiagnostics:
    """How one threshold's variances are made up."""

    effective: Floats  # by term, (Σψ²)² / Σψ⁴: the number of equal dyads or pairs that would match
    concentrated: Mask  # by term, whether FEW of those carry over half the variance
    cancelled: Mask  # by term, whether clustering left no variance at all
    node_dependence: Floats  # by term, z for dependence between the pairs of one node
    largest: Floats  # by term, the greatest |influence| of any one dyad
    reciprocity: float = np.nan  # z for a correlation between the two directions of a pair


class Covariance:
    """Builds the joint covariance of `size` coefficients at each of `count` thresholds.

    Call `add` for each threshold in order, then `result`. Past `budget` bytes, the influences wait
    in a temporary file.
    """

    def __init__(
        self,
        network: Network,
        variance: Variance,
        count: int,
        size: int,
        budget: float,
        node_share: float = 1.0,
    ) -> None:
        self.network = network
        self.variance = variance
        self.count = count
        self.size = size
        self.node_share = node_share
        if variance.model_based:
            # Each threshold also stores its fitted probabilities, as one more row.
            self.held = Spill(count * (size + 1), network.graph.n_rows // network.copies, budget)
        else:
            self.held = Spill(count * size, variance.n_clusters(network.clusters), budget)

    def add(self, influence: Floats, probability: Floats | None) -> VarianceDiagnostics:
        """Take one threshold's influences, terms by rows, and describe the variances they give."""
        if self.variance.model_based:
            assert probability is not None
            return self._add_model_based(influence, probability)
        return self._add_clustered(influence)

    def _add_model_based(self, influence: Floats, probability: Floats) -> VarianceDiagnostics:
        network = self.network
        # A mirrored row has its original's outcome and, by symmetry, its influence.
        loading = influence[:, network.primary] * network.copies
        probability = probability[network.primary]
        self.held.append(np.vstack([loading, probability]))

        typical = loading * np.sqrt(probability * (1 - probability))
        variances, effective, concentrated = _concentration(typical)
        unknown = np.full(self.size, np.nan)
        return VarianceDiagnostics(effective, concentrated, variances <= 0, unknown, unknown)

    def _add_clustered(self, influence: Floats) -> VarianceDiagnostics:
        network, clusters = self.network, self.network.clusters
        unclustered = np.einsum("cn,cn->c", influence, influence)
        nodes = by_node(network, influence, self.node_share)
        sums = by_dyad(clusters, influence)
        largest = largest_of_a_dyad(network, sums)

        crossed: Floats = np.zeros(self.size)
        reciprocity = np.nan
        if self.variance.joins_directions:
            sums = by_pair(clusters, sums)
        else:
            crossed, reciprocity = _reciprocity(clusters, sums, unclustered)
        variances, effective, concentrated = _concentration(sums)

        dependence: Floats
        if self.variance.by_node:
            sums = nodes
            variances = np.square(nodes).sum(axis=1)
            dependence = np.full(self.size, np.nan)
        else:
            pair_variances = variances + 2 * crossed
            dependence = _node_dependence(network, influence, nodes, pair_variances)
        self.held.append(sums)
        cancelled = variances <= _CANCELLED * unclustered
        return VarianceDiagnostics(
            effective, concentrated, cancelled, dependence, largest, reciprocity
        )

    def result(self, n_jobs: int = 1) -> Floats:
        """The covariance of all coefficients, ordered by threshold and then by term."""
        if not self.variance.model_based:
            return self.held.gram(n_jobs)
        total = np.zeros((self.count * self.size,) * 2)
        for block in self.held.blocks():
            total += self._model_based(block)
        return total

    def close(self) -> None:
        self.held.close()

    def _model_based(self, block: Floats) -> Floats:
        """These rows' part of the model-based covariance, Σ a_k a_l′ Cov(b_k, b_l).

        At threshold k a row has loading a_k and an event b_k of probability P_k. Events are nested,
        so Cov(b_k, b_l) = min(P_k, P_l) − P_k P_l.
        """
        count, size = self.count, self.size
        stacked = block.reshape(count, size + 1, -1)
        total = np.zeros((count, size, count, size))
        for k in range(count):
            for other in range(k + 1):
                one, two = stacked[k, size], stacked[other, size]
                weights = np.minimum(one, two) - one * two
                total[k, :, other] = (stacked[k, :size] * weights) @ stacked[other, :size].T
                total[other, :, k] = total[k, :, other].T
        return total.reshape(count * size, count * size)


def largest_of_a_dyad(network: Network, dyads: Floats) -> Floats:
    """Each term's greatest |influence|. Each direction of an undirected pair has half of it."""
    return np.maximum(dyads.max(axis=1), -dyads.min(axis=1)) * network.copies


def _concentration(influence: Floats) -> tuple[Floats, Floats, Mask]:
    """Each term's variance, and `effective` and `concentrated` of `VarianceDiagnostics`."""
    moments = [(squares.sum(), squares @ squares) for squares in map(np.square, influence)]
    variances, fourth_powers = np.array(moments).T
    effective = variances**2 / np.where(fourth_powers > 0, fourth_powers, np.nan)
    # If FEW clusters carry over half the variance, Σψ⁴ > (Σψ² / 2)² / FEW, and so the effective
    # number is below 4 · FEW. Only the terms that meet this bound need to be sorted.
    concentrated = effective < 4 * FEW
    for term in np.flatnonzero(concentrated):
        largest = np.sort(influence[term] ** 2)[-FEW:]
        concentrated[term] = largest.sum() > variances[term] / 2
    return variances, effective, concentrated


def _reciprocity(clusters: Clusters, dyads: Floats, scale: Floats) -> tuple[Floats, float]:
    """Each term's Σ ψ_ij ψ_ji over pairs, and one z-statistic that pools the terms.

    Each term is divided by its `scale` first, so that its units do not matter.
    """
    crossed = np.zeros(len(dyads))
    pooled = np.zeros(len(clusters.forward))
    for term, row in enumerate(dyads):
        products = row.take(clusters.forward) * row.take(clusters.backward)
        crossed[term] = products.sum()
        pooled += products / (scale[term] or 1)
    return crossed, pooled.sum() / (np.linalg.norm(pooled) or np.nan)


def _node_dependence(
    network: Network, rows: Floats, nodes: Floats, pair_variances: Floats
) -> Floats:
    """Each term's z-statistic for dependence between the pairs that share a node.

    With independent pairs, the variance by node is twice that by pair, times a χ² over its degrees
    of freedom, df, which are Satterthwaite's. The cube root of that ratio is nearly normal, with
    variance 2 / (9 df) and a mean that much below one.
    """
    n_batches = len(rows) if rows.size > _SQUARE_AT_ONCE else 1
    batches = np.split(rows, n_batches)
    weights = np.vstack([by_node(network, np.square(batch)) for batch in batches])
    with np.errstate(all="ignore"):
        root_variance = 2 / 9 * np.square(weights).sum(axis=1) / weights.sum(axis=1) ** 2
        ratio = np.square(nodes).sum(axis=1) / (2 * pair_variances)
        return (np.cbrt(ratio) - 1 + root_variance) / np.sqrt(root_variance)
