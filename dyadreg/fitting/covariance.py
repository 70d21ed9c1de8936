"""From each row's influence to the joint covariance, within a budget of memory."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
from scipy import sparse

from dyadreg.arrays import Floats, Ints, Mask, chunks
from dyadreg.design.build import Design
from dyadreg.design.clustering import NODES_IN_QUADRUPLE, By, ByColumns, Clustering, by_dyad
from dyadreg.design.network.indexing import Network
from dyadreg.estimators.problem import Estimate, Overlap
from dyadreg.fitting.options import Options
from dyadreg.runtime.limits import check_disk
from dyadreg.runtime.parallel import ThreadPool

# --------------------------------------------------------------------------------------------------
# The covariance, for every estimator and network.
#
# Write ψ for a cluster's influence on the coefficients at all thresholds. The clustered covariance
# is
#
#     V = Σ (Aψ)(Aψ)′, over clusters,
#
# where A is the `adjustment` that counts each quadruple once, or else the identity. By dyad and
# with no adjustment, V is the Ω of Theorem 3 of the paper (section 4.1). The model-based covariance
# takes each row's variance from its fitted probability.

_CANCELLED = 1e-12  # a share of the unclustered variance that is only rounding error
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
    n_clusters: int = 0  # those with any influence, if they hold nodes


class Covariance:
    """Builds the joint covariance of `size` coefficients at each of `count` thresholds.

    Call `add` for each threshold in order, then `result`. Past `budget` bytes, the influences wait
    in a temporary file.
    """

    def __init__(
        self, network: Network, clustering: Clustering, count: int, size: int, budget: float
    ) -> None:
        self.network = network
        self.clustering = clustering
        self.count = count
        self.size = size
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
        """Take one threshold's influences, terms by rows, and describe the variances they give.

        What is kept is Aψ: each cluster's influence ψ, times the adjustment A if there is one.
        """
        network, clustering = self.network, self.clustering
        if clustering.model_based:
            assert probability is not None
            return self._add_model_based(influence, probability)
        of_rows = influence[:, : network.graph.n_rows]
        if (informing := _informing_pairs(network, of_rows)) is not None:
            network, of_rows = network.of_pairs(informing), of_rows.compress(informing, axis=1)
        of_pairs = clustering.join_dyads(network, by_dyad(network, of_rows))
        if isinstance(clustering, ByColumns):  # Their own influences come after the rows'.
            psi = clustering.add_up(self.network, influence, overlap.touched if overlap else None)
        else:
            psi = clustering.add_up(network, of_rows) if clustering.holds_nodes else of_pairs
        adjusted = _adjusted(psi, clustering, overlap, network.copies)

        if informing is None or clustering.holds_nodes:
            self.held.append(adjusted)
        else:
            columns = np.flatnonzero(informing[clustering.leading_dyads(self.network)])
            self.held.append_sparse(adjusted, columns)
        return VarianceDiagnostics(
            effective=_effective_count(of_pairs),
            se=np.sqrt(_variances(adjusted)),
            cancelled=_variances(psi) <= _CANCELLED * _variances(of_rows),
            n_clusters=clustering.count_informative(psi),
        )

    def _add_model_based(self, influence: Floats, probability: Floats) -> VarianceDiagnostics:
        network = self.network
        # A mirrored row has its original's outcome and, by symmetry, its influence.
        loading = influence[:, network.primary] * network.copies
        probability = probability[network.primary]
        self.held.append(np.vstack([loading, probability]))

        typical = loading * np.sqrt(probability * (1 - probability))
        variances, effective = _variances(typical), _effective_count(typical)
        return VarianceDiagnostics(effective, np.sqrt(variances), variances <= 0)

    def result(self, n_jobs: int = 1) -> Floats:
        """The covariance of all coefficients, ordered by threshold and then by term."""
        return self._model_based() if self.clustering.model_based else self.held.gram(n_jobs)

    def close(self) -> None:
        self.held.close()

    def _model_based(self) -> Floats:
        """The model-based covariance, Σ a_k a_l′ Cov(b_k, b_l) over the rows.

        At threshold k a row has loading a_k and an event b_k of probability P_k. Events are nested,
        so Cov(b_k, b_l) = min(P_k, P_l) − P_k P_l.
        """
        count, size = self.count, self.size
        total = np.zeros((count, size, count, size))
        for block in self.held.blocks():
            stacked = block.reshape(count, size + 1, -1)
            for k, other in zip(*np.tril_indices(count), strict=True):
                one, two = stacked[k, size], stacked[other, size]
                weights = np.minimum(one, two) - one * two
                total[k, :, other] += (stacked[k, :size] * weights) @ stacked[other, :size].T
                total[other, :, k] = total[k, :, other].T
        return total.reshape(count * size, count * size)


def adjustment(sums: Floats, overlap: Overlap, copies: int) -> Floats:
    """The matrix A by which `cov_adjust` multiplies the clusters' influences.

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
        m = NODES_IN_QUADRUPLE if overlap.touched is None else overlap.touched[terms[0]].sum()
        # A mirrored graph has each quadruple twice, and so twice the information.
        values, vectors = np.linalg.eigh(overlap.variance[block] * copies)
        root = vectors * np.sqrt(np.maximum(values, _CANCELLED * values[-1]))
        to_unit = np.linalg.inv(root)
        ratios, directions = np.linalg.eigh(to_unit @ plain[block] @ to_unit.T)
        ratios = np.maximum(ratios, 1)
        factors = np.sqrt(np.maximum(ratios - m + 1, 1) / ratios)
        matrix[block] = (root @ directions * factors) @ directions.T @ to_unit
    return matrix


def clustered(
    network: Network, clustering: Clustering, influence: Floats, overlap: Overlap | None
) -> Floats:
    """The clusters' influences, as `Covariance` would square them."""
    if not isinstance(clustering, ByColumns):  # The clusters of any columns are not asked for.
        influence = influence[:, : network.graph.n_rows]
        overlap = overlap and replace(overlap, touched=None)
    sums = clustering.add_up(network, influence, None if overlap is None else overlap.touched)
    return _adjusted(sums, clustering, overlap, network.copies)


def _adjusted(psi: Floats, clustering: Clustering, overlap: Overlap | None, copies: int) -> Floats:
    return adjustment(psi, overlap, copies) @ psi if clustering.adjusts and overlap else psi


def influences_by_cluster(design: Design, options: Options, estimate: Estimate, by: By) -> Floats:
    """The `clustered` influences of an estimate, in the terms' own units."""
    clustering = options.clustering(design, by)
    sums = clustered(design.network, clustering, estimate.influence, estimate.overlap)
    return sums / design.terms.scale[:, None]


def _variances(influence: Floats) -> Floats:
    return np.einsum("cn,cn->c", influence, influence)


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


def _effective_count(influence: Floats) -> Floats:
    """`effective` of `VarianceDiagnostics`."""
    variances, fourth_powers = np.zeros((2, len(influence)))
    for chunk in chunks(influence.shape[1]):
        squares = np.square(influence[:, chunk])
        variances += squares.sum(axis=1)
        fourth_powers += np.einsum("cn,cn->c", squares, squares)
    return variances**2 / np.where(fourth_powers > 0, fourth_powers, np.nan)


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


# --------------------------------------------------------------------------------------------------
# Hold influences within a memory budget, spilling to a temporary file past it.

_BLOCK_BYTES = 2**28  # larger reads gain nothing
_FLOAT_BYTES = 8
_ENTRY_BYTES = 16  # of a sparse row
_PIECES = 4  # into which a large block is cut, for threads to share
_CUT_FROM = 2**20  # entries of a block that is worth cutting
_CUT_UP_TO = 2**20  # entries of the product, of which each piece makes a copy


class Spill:
    """A wide matrix, written a few rows at a time and read in blocks of columns.

    Rows that are mostly zero may be kept apart, without their zeros.
    """

    def __init__(self, n_rows: int, n_columns: int, budget: float) -> None:
        self.shape = n_rows, n_columns
        self.budget = budget  # bytes
        self.is_sparse: list[bool] = []  # for each row so far
        self.sparse_rows: list[Any] = []
        self.file: IO[bytes] | None = None
        if _FLOAT_BYTES * n_rows * n_columns <= budget:
            self.array: Floats = np.empty(self.shape)  # It takes memory only as it is filled.
        else:
            check_disk(_FLOAT_BYTES * n_rows * n_columns)
            # The file is not memory-mapped, as that would count against the process's memory.
            self.file = tempfile.TemporaryFile(prefix="dyadreg-")  # noqa: SIM115

    @property
    def n_dense(self) -> int:
        return self.is_sparse.count(False)

    def append(self, rows: Floats) -> None:
        """If these are all the rows, they may be kept without a copy and must not change."""
        if self.file is not None:
            self.file.write(np.ascontiguousarray(rows).data)
        elif rows.shape == self.shape:
            self.array = rows
        else:
            self.array[self.n_dense : self.n_dense + len(rows)] = rows
        self.is_sparse += [False] * len(rows)

    def append_sparse(self, values: Floats, columns: Ints) -> None:
        """Append rows that are zero outside some `columns`, which are in order."""
        start = len(columns) * np.arange(len(values) + 1)
        entries = values.ravel(), np.tile(columns, len(values)), start
        rows = sparse.csr_array(entries, (len(values), self.shape[1]))
        if _ENTRY_BYTES * sum(one.nnz for one in (*self.sparse_rows, rows)) > self.budget / 2:
            self.append(rows.toarray())
        else:
            self.sparse_rows.append(rows)
            self.is_sparse += [True] * len(values)

    def blocks(self) -> Iterator[Floats]:
        """The dense rows, a block of columns at a time. Each block overwrites the one before it."""
        if self.file is None:
            yield self.array[: self.n_dense]
            return
        n_rows, n_columns = self.n_dense, self.shape[1]
        block_bytes = int(min(self.budget, _BLOCK_BYTES))
        width = max(1, block_bytes // (_FLOAT_BYTES * max(n_rows, 1)))
        buffer = np.empty((n_rows, width))
        for first in range(0, n_columns, width):
            block = buffer[:, : n_columns - first]
            for row in range(n_rows):
                self.file.seek(_FLOAT_BYTES * (row * n_columns + first))
                self.file.readinto(block[row].data)  # type: ignore[attr-defined]
            yield block

    def gram(self, n_jobs: int = 1) -> Floats:
        """The matrix times its transpose; zeros, if nothing was appended."""
        if not self.is_sparse:
            return np.zeros((self.shape[0],) * 2)
        is_sparse, pool = np.array(self.is_sparse, bool), ThreadPool(n_jobs)
        total = np.zeros((self.n_dense, self.n_dense))
        crossed = np.zeros((np.count_nonzero(is_sparse), self.n_dense))
        apart = sparse.vstack(self.sparse_rows, "csr") if self.sparse_rows else None
        first = 0
        for block in self.blocks() if self.n_dense else ():
            # Cut by size alone, so that no digit depends on the number of workers.
            count = _PIECES if block.size > _CUT_FROM and total.size <= _CUT_UP_TO else 1
            pieces = [(piece, piece.T) for piece in np.array_split(block, count, axis=1)]
            for product in pool.run(np.matmul, pieces):
                total += product
            if apart is not None:
                within = apart[:, first : first + block.shape[1]]
                crossed += np.transpose([within @ row for row in block])
            first += block.shape[1]
        if apart is None:
            return total
        joined = np.block([[total, crossed.T], [crossed, (apart @ apart.T).toarray()]])
        place = np.argsort(np.argsort(is_sparse, kind="stable"))
        return joined[np.ix_(place, place)]

    def close(self) -> None:
        if self.file is not None:
            self.file.close()
