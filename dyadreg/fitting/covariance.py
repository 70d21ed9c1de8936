"""From each row's influence to the joint covariance, for every estimator and network."""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.design.network.indexing import Clusters, Network
from dyadreg.fitting.spill import Spill
from dyadreg.fitting.variances import Variance, by_dyad, by_node, by_pair

FEW = 5


@dataclass(frozen=True)
class VarianceDiagnostics:
    """How one threshold's variances are made up."""

    effective: Floats  # by term, (Σψ²)² / Σψ⁴: the number of equal dyads or pairs that would match
    concentrated: Mask  # by term, whether FEW of those carry over half the variance
    cancelled: Mask  # by term, whether clustering left no variance at all
    node_dependence: Floats  # by term, z for dependence between the pairs of one node
    reciprocity: float = np.nan  # z for a correlation between the two directions of a pair


class Covariance:
    """Collects `size` influences at each of `count` thresholds, in order."""

    def __init__(
        self, network: Network, variance: Variance, count: int, size: int, budget: float,
        node_share: float = 1.0,
    ) -> None:  # fmt: skip
        self.network, self.variance, self.count, self.size = network, variance, count, size
        self.node_share = node_share
        if variance.model_based:
            self.held = Spill(count * (size + 1), network.graph.n_rows // network.copies, budget)
        else:
            self.held = Spill(count * size, variance.n_clusters(network.clusters), budget)

    def add(self, influence: Floats, probability: Floats | None) -> VarianceDiagnostics:
        """Take one threshold's influences."""
        network, clusters, variance = self.network, self.network.clusters, self.variance
        unknown = np.full(self.size, np.nan)
        if variance.model_based:
            assert probability is not None
            # A mirrored row has its original's outcome and, by symmetry, its influence.
            loading = influence[:, network.primary] * network.copies
            probability = probability[network.primary]
            self.held.append(np.vstack([loading, probability]))
            typical = loading * np.sqrt(probability * (1 - probability))
            second, effective, concentrated = _concentration(typical)
            return VarianceDiagnostics(effective, concentrated, second <= 0, unknown)

        unclustered = np.einsum("cn,cn->c", influence, influence)
        nodes, held = by_node(network, influence, self.node_share), by_dyad(clusters, influence)
        crossed: Floats = np.zeros(self.size)
        reciprocity = np.nan
        if variance.joins_directions:
            held = by_pair(clusters, held)
        else:
            crossed, reciprocity = _reciprocity(clusters, held, unclustered)
        second, effective, concentrated = _concentration(held)
        if variance.by_node:
            held, second, dependence = nodes, np.square(nodes).sum(axis=1), unknown
        else:
            dependence = _node_dependence(network, influence, nodes, second + 2 * crossed)
        self.held.append(held)
        return VarianceDiagnostics(
            effective, concentrated, second <= 1e-12 * unclustered, dependence, reciprocity
        )

    def result(self, n_jobs: int = 1) -> Floats:
        if not self.variance.model_based:
            return self.held.gram(n_jobs)
        total = np.zeros((self.count * self.size,) * 2)
        for block in self.held.blocks():
            total += self._model_based(block)
        return total

    def close(self) -> None:
        self.held.close()

    def _model_based(self, block: Floats) -> Floats:
        """Σ a_k a_l′ Cov(b_k, b_l), where nested events have Cov = min(P_k, P_l) − P_k P_l."""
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


def _concentration(influence: Floats) -> tuple[Floats, Floats, Mask]:
    """Each term's variance, and the first two fields of `VarianceDiagnostics`."""
    second, fourth = np.array([(s.sum(), s @ s) for s in map(np.square, influence)]).T
    effective = second**2 / np.where(fourth > 0, fourth, np.nan)
    concentrated = effective < 4 * FEW  # which that implies, and which spares most terms a sort
    for term in np.flatnonzero(concentrated):
        concentrated[term] = np.sort(influence[term] ** 2)[-FEW:].sum() > second[term] / 2
    return second, effective, concentrated


def _reciprocity(clusters: Clusters, dyads: Floats, scale: Floats) -> tuple[Floats, float]:
    """Each term's Σ ψ_ij ψ_ji over pairs, and one z for them all."""
    crossed, products = np.zeros(len(dyads)), np.zeros(len(clusters.forward))
    for term, row in enumerate(dyads):
        own = row.take(clusters.forward) * row.take(clusters.backward)
        crossed[term] = own.sum()
        products += own / (scale[term] or 1)
    return crossed, products.sum() / (np.linalg.norm(products) or np.nan)


def _node_dependence(network: Network, rows: Floats, nodes: Floats, by_pairs: Floats) -> Floats:
    """With independent pairs, the variance by node is twice that by pair, times a χ² over its df.

    The df are Satterthwaite's, and the cube root makes the ratio nearly normal.
    """
    some = np.split(rows, len(rows) if rows.size > 2**20 else 1)  # spares a large copy
    weights = np.vstack([by_node(network, np.square(own)) for own in some])
    with np.errstate(all="ignore"):
        noise = 2 / 9 * np.square(weights).sum(axis=1) / weights.sum(axis=1) ** 2
        ratio = np.square(nodes).sum(axis=1) / (2 * by_pairs)
        return (np.cbrt(ratio) - 1 + noise) / np.sqrt(noise)
