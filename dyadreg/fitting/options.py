"""The arguments of `fit`: checked, and held to the memory that the machine has."""

import numbers
from dataclasses import dataclass, replace

from dyadreg.design.build import Design
from dyadreg.design.clustering import CLUSTERINGS, By, ByColumns, ByNode, Clustering
from dyadreg.design.network.graph import NodeColumn
from dyadreg.errors import DyadregError, check_choice, check_count
from dyadreg.estimators.catalogue import ESTIMATORS, Estimator
from dyadreg.runtime import limits, parallel

_FLOAT_BYTES = 8
_COVARIANCE_COPIES = 3  # Room is left for this many arrays the size of the joint covariance.
_SMALL_FIT_BYTES = 1e8  # Below this, each worker runs a threshold and needs arrays for it.


@dataclass(frozen=True)
class Options:
    """How to fit: the estimator, the kind of variance, and the resources to use."""

    method: str = "cmle"
    cov_type: str | None = None
    kernel: str = "auto"
    n_jobs: int = -1
    progress: bool | None = None
    maxiter: int = 100
    memory_gb: float = 1.0
    pooled: bool = False
    cov_adjust: bool | None = None
    cluster: tuple[str, ...] = ()
    columns: tuple[NodeColumn, ...] = ()  # Those that `cluster` names, once they have been read.
    # Whether to count the informative rows, and refit without the dyads that may decide an
    # estimate.
    diagnoses: bool = True
    keeps_broken: bool = False  # Whether a correction that broke down counts, as in a study.

    def __post_init__(self) -> None:
        check_choice("method", self.method, tuple(ESTIMATORS))
        if self.cov_type not in (None, *CLUSTERINGS):
            choices = ", ".join(f"{kind.name!r} ({kind.meaning})" for kind in CLUSTERINGS.values())
            raise DyadregError(
                f"cov_type must be one of {choices}; got {self.cov_type!r}. To cluster "
                "by a column of the data, such as the sender, use cluster= in its place."
            )
        if self.cluster and self.cov_type is not None:
            raise DyadregError(
                f"Give cluster or cov_type, not both: cluster={self.cluster[0]!r} takes the place "
                f"of cov_type={self.cov_type!r}."
            )
        check_choice("cov_adjust", self.cov_adjust, (None, False, True))
        if self.cov_adjust and self.estimator.estimates_fixed_effects:
            raise DyadregError(
                "cov_adjust=True needs method='cmle'. It corrects for counting each quadruple "
                f"several times, and {self.estimator.phrase} uses no quadruples."
            )
        check_choice("kernel", self.kernel, ("auto", "direct", "cubic"))
        check_choice("progress", self.progress, (None, True, False))
        check_count("maxiter", self.maxiter)
        parallel.check_jobs(self.n_jobs)
        if not (isinstance(self.memory_gb, numbers.Real) and self.memory_gb > 0):
            raise DyadregError(f"memory_gb must be a positive number; got {self.memory_gb!r}.")
        if self.model_based and not self.estimator.estimates_fixed_effects:
            raise DyadregError(
                "cov_type='model' needs method='mle' or 'bc'. Quadruples share dyads, so the "
                "conditional likelihood's own variance is far too small."
            )
        if self.pooled and self.estimator.pool is None:
            raise DyadregError(
                f"One slope for all thresholds is not offered for {self.estimator.phrase}. Use "
                "method='cmle', which leaves the fixed effects free at each threshold."
            )

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.method]

    @property
    def model_based(self) -> bool:
        return CLUSTERINGS[self.cov_type or ByNode.name].model_based

    def clustering(self, design: Design, by: By | None = None) -> Clustering:
        """The fit's own clustering, or the one that `by` names."""
        by = by or self.cluster or self.cov_type or ByNode.name
        if by == "dyad" and design.network.kind == "undirected":  # There a dyad is a pair.
            by = "pair"
        kind = ByColumns if isinstance(by, tuple) else CLUSTERINGS[by]
        of_quadruples = not self.estimator.estimates_fixed_effects
        adjusts = of_quadruples and kind.holds_nodes if self.cov_adjust is None else self.cov_adjust
        if isinstance(by, tuple):
            return ByColumns(of_quadruples, bool(adjusts), self.cluster, self.columns)
        return kind(of_quadruples, bool(adjusts))


def within_limits(
    design: Design, count: int, options: Options, holds: bool = True, extra_terms: int = 0
) -> Options:
    """Lower `n_jobs` to the workers that memory allows, or raise if the fit cannot run at all.

    The number of workers changes no result.

    `holds` says whether the influences at all `count` thresholds are kept, and `extra_terms`
    counts coefficients that the search has besides the model's.
    """
    n_rows, n_terms = design.terms.x.shape
    n_estimates = 1 if options.pooled else count
    limits.check_coefficients(n_estimates, n_terms)

    held = 0.0
    if holds and n_estimates > 1:
        clustering = options.clustering(design)
        width = clustering.count(design.network) if clustering.holds_nodes else n_rows
        influence_bytes = _FLOAT_BYTES * n_estimates * (n_terms + 1) * width
        held = min(influence_bytes, options.memory_gb * 1e9)  # The rest goes to disk.

    per_term, besides = options.estimator.working_columns
    working = _FLOAT_BYTES * n_rows * (per_term * (n_terms + extra_terms) + besides)
    workers = parallel.local_workers(options.n_jobs)
    if working < _SMALL_FIT_BYTES:
        working *= min(n_estimates, workers)

    covariance_bytes = _FLOAT_BYTES * (n_estimates * n_terms) ** 2
    needed = held + working + _COVARIANCE_COPIES * covariance_bytes
    reserved = limits.BLAS_BYTES
    if options.estimator.must_compile():
        reserved += limits.COMPILER_BYTES
    limits.check_memory(
        needed,
        f"A fit of {n_rows:,} rows at {count:,} thresholds",
        "Lower memory_gb, so that influences go to disk; use fewer rows, terms or thresholds; or "
        "raise the limit.",
        reserved,
    )
    max_workers = (limits.address_room() - needed - reserved) / limits.THREAD_BYTES
    if workers <= max_workers:
        return options
    return replace(options, n_jobs=max(int(max_workers), 1))
