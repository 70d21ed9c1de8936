"""From each row's influence to the joint covariance, for every estimator and network.

Write ψ for a cluster's influence on the coefficients at all thresholds. The clustered covariance
is Σ ψψ′ over clusters, which by dyad is the Ω of Theorem 3 of the paper (section 4.1). The
model-based one takes each row's variance from its fitted probability.
"""

from dataclasses import dataclass, replace

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask, chunks
from dyadreg.design.build import Design
from dyadreg.design.clustering import By, ByNode, Clustering, by_dyad
from dyadreg.design.network.indexing import Network
from dyadreg.estimators.problem import Estimate, Overlap
from dyadreg.fitting.options import Options
from dyadreg.fitting.spill import Spill

_CANCELLED = 1e-12  # a share of the unclustered variance that is only rounding error
_SQUARE_AT_ONCE = 2**20  # influences; more are squared a term at a time, to spare a large copy
# In a large network, only the pairs with any influence are looked at if they are few.
LARGE_FROM = 200_000  # rows
_FEW_INFORMING = 0.1  # the share of rows with any influence
_ROUNDING = 1e-9  # An influence under this share of the largest is what cancellation has left.


@dataclass(frozen=True)
class VarianceDiagnostics:
    """How one threshold's variances are made up."""

    effective: Floats  # by term, (Σψ²)² / Σψ⁴: the number of equal dyads or pairs that would match
    se: Floats  # by term
    cancelled: Mask  # by term, whether clustering left no variance at all
    node_dependence: Floats  # by term, z for dependence between the pairs of one node
    reciprocity: float = np.nan  # z for a correlation between the two directions of a pair
    n_clusters: int = 0  # those with any influence, if they hold nodes
    narrowing: Floats | float = 1.0  # by term, the adjusted error over the plain one


class Covariance:
    """Builds the joint covariance of `size` coefficients at each of `count` thresholds.

    Call `add` for each threshold in order, then `result`. Past `budget` bytes, the influences wait
    in a temporary file.
    """

    def __init__(
        self,
        network: Network,
        clustering: Clustering,
        count: int,
        size: int,
        budget: float,
        adjusts: bool = False,
    ) -> None:
        self.network = network
        self.clustering = clustering
        self.count = count
        self.size = size
        self.adjusts = adjusts
        if count == 1 and not clustering.model_based:  # Its influences are in memory already.
            budget = np.inf
        if clustering.model_based:
            # Each threshold also stores its fitted probabilities, as one more row.
            self.held = Spill(count * (size + 1), network.graph.n_rows // network.copies, budget)
        else:
            self.held = Spill(count * size, clustering.count(network), budget)

    def add(
        self, influence: Floats, probability: Floats | None, overlap: Overlap | None = None
    ) -> VarianceDiagnostics:
        """Take one threshold's influences, terms by rows, and describe the variances they give."""
        if self.clustering.model_based:
            assert probability is not None
            return self._add_model_based(influence, probability)
        return self._add_clustered(influence, overlap)

    def _add_model_based(self, influence: Floats, probability: Floats) -> VarianceDiagnostics:
        network = self.network
        # A mirrored row has its original's outcome and, by symmetry, its influence.
        loading = influence[:, network.primary] * network.copies
        probability = probability[network.primary]
        self.held.append(np.vstack([loading, probability]))

        typical = loading * np.sqrt(probability * (1 - probability))
        variances, effective = _concentration(typical)
        unknown = np.full(self.size, np.nan)
        return VarianceDiagnostics(effective, np.sqrt(variances), variances <= 0, unknown)

    def _add_clustered(self, given: Floats, overlap: Overlap | None) -> VarianceDiagnostics:
        influence = given[:, : self.network.graph.n_rows]
        network, informing = self.network, _informing_pairs(self.network, influence)
        if informing is not None:
            network, influence = network.of_pairs(informing), influence.compress(informing, axis=1)
        clustering = self.clustering
        unclustered = np.einsum("cn,cn->c", influence, influence)
        sums = by_dyad(network, influence)
        crossed, reciprocity = _reciprocity(clustering.directions_apart(network), sums, unclustered)
        sums = clustering.join_dyads(network, sums)
        variances, effective = _concentration(sums)

        dependence: Floats = np.full(self.size, np.nan)
        if clustering.holds_nodes:
            touched = None if overlap is None else overlap.touched
            sums = clustering.add_up(self.network, given, touched)
            variances = np.square(sums).sum(axis=1)
        else:
            nodes = ByNode(clustering.of_quadruples).add_up(network, influence)
            dependence = _node_dependence(network, influence, nodes, variances + 2 * crossed)
        n_clusters = clustering.count_informative(network, sums)
        narrowing: Floats = np.ones(self.size)
        if overlap is not None:
            matrix, narrowing = adjustment(sums, overlap, network.copies)
            sums = matrix @ sums if self.adjusts else sums
        if informing is None or clustering.holds_nodes:
            self.held.append(sums)
        else:
            chosen = informing[clustering.leading_dyads(self.network)]
            self.held.append_sparse(sums, np.flatnonzero(chosen))
        cancelled = variances <= _CANCELLED * unclustered
        se = np.sqrt(variances) * (narrowing if self.adjusts else 1)
        return VarianceDiagnostics(
            effective, se, cancelled, dependence, reciprocity, n_clusters, narrowing
        )

    def result(self, n_jobs: int = 1) -> Floats:
        """The covariance of all coefficients, ordered by threshold and then by term."""
        if not self.clustering.model_based:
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


def adjustment(sums: Floats, overlap: Overlap, copies: int) -> tuple[Floats, Floats]:
    """The matrix A for `cov_adjust`, and each term's error with it over that without.

    A quadruple is in m clusters, so their covariance V counts its own variance m times. Those own
    variances add up to W, which is H⁻¹ for coefficients. In coordinates in which W is the identity
    and V is diagonal, each variance λ becomes max(λ − m + 1, min(λ, 1)), and A scales the
    influences to match. So no error grows, and recoding the terms changes nothing. This is ours.
    """
    plain, matrix = sums @ sums.T, np.eye(len(sums))
    has_variance = (np.diag(overlap.variance) > 0) & (np.diag(plain) > 0)
    for likelihood in np.unique(overlap.likelihood[has_variance]):
        terms = np.flatnonzero(has_variance & (overlap.likelihood == likelihood))
        block = np.ix_(terms, terms)
        m = 4 if overlap.touched is None else overlap.touched[terms[0]].sum()
        # A mirrored graph has each quadruple twice, and so twice the information.
        values, vectors = np.linalg.eigh(overlap.variance[block] * copies)
        root = vectors * np.sqrt(np.maximum(values, _CANCELLED * values[-1]))
        to_unit = np.linalg.inv(root)
        ratios, directions = np.linalg.eigh(to_unit @ plain[block] @ to_unit.T)
        ratios = np.maximum(ratios, 1)
        factors = np.sqrt(np.maximum(ratios - m + 1, 1) / ratios)
        matrix[block] = (root @ directions * factors) @ directions.T @ to_unit
    adjusted = np.einsum("ab,bc,ac->a", matrix, plain, matrix, optimize=len(sums) > 8)
    return matrix, np.sqrt(
        np.divide(adjusted, np.diag(plain), np.ones(len(sums)), where=has_variance)
    )


def influences_by_cluster(design: Design, options: Options, estimate: Estimate, by: By) -> Floats:
    """An estimate's influences as `Covariance` would square them, in the terms' own units."""
    network, overlap, influence = design.network, estimate.overlap, estimate.influence
    if not isinstance(by, tuple):  # The clusters of any columns are not asked for.
        influence = influence[:, : network.graph.n_rows]
        overlap = overlap and replace(overlap, touched=None)
    touched = None if overlap is None else overlap.touched
    sums = options.clustering(design, by).add_up(network, influence, touched)
    if options.cov_adjust and overlap is not None:
        sums = adjustment(sums, overlap, network.copies)[0] @ sums
    return sums / design.terms.scale[:, None]


def _informing_pairs(network: Network, influence: Floats) -> Mask | None:
    """Both rows of each pair that has any influence; or None, if all rows are to be looked at."""
    clusters, n_rows = network.clusters, influence.shape[1]
    if clusters.dyad is not None or n_rows < LARGE_FROM:
        return None
    chosen, count = np.empty(n_rows, bool), 0
    for chunk in chunks(n_rows):
        chosen[chunk] = (influence[:, chunk] != 0).any(axis=0)
        count += int(np.count_nonzero(chosen[chunk]))
        if count > _FEW_INFORMING * n_rows:
            return None
    chosen[0] = True  # A graph needs a row.
    for chunk in chunks(len(clusters.forward)):
        forward, backward = clusters.forward[chunk], clusters.backward[chunk]
        either = chosen.take(forward) | chosen.take(backward)
        chosen[forward[either]] = chosen[backward[either]] = True
    return chosen


def _concentration(influence: Floats) -> tuple[Floats, Floats]:
    """Each term's variance, and `effective` of `VarianceDiagnostics`."""
    variances, fourth_powers = np.zeros((2, len(influence)))
    for chunk in chunks(influence.shape[1]):
        squares = np.square(influence[:, chunk])
        variances += squares.sum(axis=1)
        fourth_powers += np.einsum("cn,cn->c", squares, squares)
    return variances, variances**2 / np.where(fourth_powers > 0, fourth_powers, np.nan)


def _reciprocity(pairs: tuple[Ints, Ints], dyads: Floats, scale: Floats) -> tuple[Floats, float]:
    """Each term's Σ ψ_ij ψ_ji over pairs, and one z-statistic that pools the terms.

    Each term is divided by its `scale` first, so that its units do not matter.
    """
    crossed, weights = np.zeros(len(dyads)), 1 / np.where(scale > 0, scale, 1)
    squares = 0.0
    for chunk in chunks(len(pairs[0])):
        forward, backward = (rows[chunk].astype(np.intp) for rows in pairs)
        products = np.array([row[forward] * row[backward] for row in dyads])
        crossed += products.sum(axis=1)
        squares += np.square(weights @ products).sum()
    return crossed, float(weights @ crossed) / (np.sqrt(squares) or np.nan)


def _node_dependence(
    network: Network, rows: Floats, nodes: Floats, pair_variances: Floats
) -> Floats:
    """Each term's z-statistic for dependence between the pairs that share a node.

    With independent pairs, the variance by node is twice that by pair, times a χ² over its degrees
    of freedom, df, which are Satterthwaite's. The cube root of that ratio is nearly normal, with
    variance 2 / (9 df) and a mean that much below one.
    """
    batches = np.split(rows, len(rows) if rows.size > _SQUARE_AT_ONCE else 1)
    squares = np.empty(batches[0].shape)
    weights = np.vstack(
        [ByNode().add_up(network, np.square(batch, out=squares)) for batch in batches]
    )
    with np.errstate(all="ignore"):
        root_variance = 2 / 9 * np.square(weights).sum(axis=1) / weights.sum(axis=1) ** 2
        ratio = np.square(nodes).sum(axis=1) / (2 * pair_variances)
        return (np.cbrt(ratio) - 1 + root_variance) / np.sqrt(root_variance)


def count_with_term(design: Design) -> Ints:
    """For each term that few dyads have, their number; and 0 for any other term."""
    return np.array(
        [0 if rows is None else _count_dyads(design, rows) for rows in design.terms.rows_with_term]
    )


def count_informing(design: Design, influence: Floats) -> Ints:
    """For each term, the dyads with any influence on it. If few have the term, only they count."""
    counts, of_any_term = np.zeros(len(influence), np.int64), None
    for term, (values, rows) in enumerate(zip(influence, design.terms.rows_with_term, strict=True)):
        if rows is not None:
            sizes = np.abs(values[rows])
            counts[term] = _count_dyads(design, rows[sizes > _ROUNDING * sizes.max(initial=0)])
        elif values.any():
            # A dyad in an informative quadruple has some influence on every such term.
            of_any_term = of_any_term or _count_nonzero_dyads(design, values)
            counts[term] = of_any_term
    return counts


def _count_nonzero_dyads(design: Design, values: Floats) -> int:
    if design.network.clusters.dyad is None:  # This spares a large network a list of its rows.
        return int(np.count_nonzero(values)) // design.network.copies
    return _count_dyads(design, np.flatnonzero(values))


def _count_dyads(design: Design, rows: Ints) -> int:
    dyad = design.network.clusters.dyad
    count = len(rows) if dyad is None else int(np.count_nonzero(np.bincount(dyad[rows])))
    return count // design.network.copies
