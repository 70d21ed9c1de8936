"""Whether a fit has the memory that it needs, and for how many workers."""

from dataclasses import replace

from dyadreg.design.build import Design
from dyadreg.fitting.options import Options
from dyadreg.runtime import limits, parallel

_FLOAT_BYTES = 8
_COVARIANCE_COPIES = 3  # Room is left for this many arrays the size of the joint covariance.
_SMALL_FIT_BYTES = 1e8  # Below this, each worker runs a threshold and needs arrays for it.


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
        width = len(design.network.clusters.node_ids) if options.asked.by_node else n_rows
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
