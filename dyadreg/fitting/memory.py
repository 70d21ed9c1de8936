"""Whether a fit has the memory that it needs, and for how many workers."""

from dataclasses import replace

from dyadreg.design.build import Design
from dyadreg.fitting.options import Options
from dyadreg.runtime import limits, parallel


def within_limits(design: Design, count: int, options: Options, holds: bool = True) -> Options:
    """The options with no more workers than fit, which changes no result; or a refusal.

    `holds` says whether the influences at all `count` thresholds are kept.
    """
    n_rows, p = design.terms.x.shape
    estimates = 1 if options.pooled else count
    limits.check_coefficients(estimates, p)
    width = len(design.network.clusters.node_ids) if options.asked.by_node else n_rows
    held = min(8 * estimates * (p + 1) * width, options.memory_gb * 1e9) * holds
    per_term, besides = options.estimator.working_columns
    working, workers = 8 * n_rows * (per_term * p + besides), parallel.local_workers(options.n_jobs)
    if working < 1e8:  # small networks run one threshold on each worker
        working *= min(estimates, workers)
    needed = held + working + 24 * (estimates * p) ** 2
    reserved = limits.BLAS_BYTES + limits.COMPILER_BYTES * options.estimator.must_compile()
    limits.check_memory(
        needed,
        f"A fit of {n_rows:,} rows at {count:,} thresholds",
        "Lower memory_gb, so that influences go to disk; use fewer rows, terms or thresholds; or "
        "raise the limit.",
        reserved,
    )
    room = (limits.address_room() - needed - reserved) / limits.THREAD_BYTES
    return options if workers <= room else replace(options, n_jobs=max(int(room), 1))
