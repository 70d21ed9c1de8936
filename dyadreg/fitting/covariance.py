"""From each row's influence to the joint covariance, for every estimator and network."""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.design.network.indexing import Network
from dyadreg.fitting.spill import Spill
from dyadreg.fitting.variances import Variance

FEW = 5


@dataclass(frozen=True)
class Spread:
    """How one threshold's variances are made up."""

    effective: Floats  # by term, (Σψ²)² / Σψ⁴: the number of equal clusters that would match
    concentrated: Mask  # by term, whether FEW clusters carry over half the variance
    cancelled: Mask  # by term, whether clustering left no variance at all
    reciprocity: float = np.nan  # z for a correlation between the two directions of a pair


class Covariance:
    """Collects `size` influences at each of `count` thresholds, in order."""

    def __init__(self, network: Network, variance: Variance, count: int, size: int, budget: float):
        self.network, self.variance, self.count, self.size = network, variance, count, size
        if variance.model_based:
            self.held = Spill(count * (size + 1), network.graph.n_rows // network.copies, budget)
        else:
            self.held = Spill(count * size, network.clusters.n_dyads, budget)

    def add(self, influence: Floats, probability: Floats | None) -> Spread:
        """Take one threshold's influences, which may be overwritten."""
        network, clusters = self.network, self.network.clusters
        if self.variance.add_up is None:
            assert probability is not None
            # A mirrored row has its original's outcome and, by symmetry, its influence.
            loading = influence[:, network.primary] * network.copies
            probability = probability[network.primary]
            self.held.append(np.vstack([loading, probability]))
            return _spread(loading * np.sqrt(probability * (1 - probability)), 0.0)

        unclustered = np.einsum("cn,cn->c", influence, influence)
        if clusters.dyad is not None:
            influence = np.array([np.bincount(clusters.dyad, row) for row in influence])
        reciprocity = np.nan
        if not self.variance.joins_directions and len(clusters.forward):
            products = np.zeros(len(clusters.forward))
            for row, variance in zip(influence, unclustered, strict=True):
                products += (
                    row.take(clusters.forward) * row.take(clusters.backward) / (variance or 1)
                )
            reciprocity = products.sum() / (np.linalg.norm(products) or np.nan)
        influence = self.variance.add_up(clusters, influence)
        self.held.append(influence)
        return _spread(influence, unclustered, reciprocity)

    def result(self) -> Floats:
        total = np.zeros((self.count * self.size,) * 2)
        for block in self.held.blocks():
            total += self._model_based(block) if self.variance.model_based else block @ block.T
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


def _spread(influence: Floats, unclustered: Floats | float, reciprocity: float = np.nan) -> Spread:
    second, fourth = np.array([(s.sum(), s @ s) for s in map(np.square, influence)]).T
    effective = second**2 / np.where(fourth > 0, fourth, np.nan)
    concentrated = effective < 4 * FEW  # which that implies, and which spares most terms a sort
    for term in np.flatnonzero(concentrated):
        concentrated[term] = np.sort(influence[term] ** 2)[-FEW:].sum() > second[term] / 2
    return Spread(effective, concentrated, second <= 1e-12 * unclustered, reciprocity)
