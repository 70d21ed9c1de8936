"""Measure the figures in docs/performance.md: `python benchmarks/run.py [case ...]`.

Every case prints its figures, and those that are ratios also rewrite their tables in that page. It
needs the "benchmarks" extra, the data files in DYADREG_DATA, and an otherwise idle machine.
"""

import multiprocessing
import os
import sys
import tempfile
import warnings

import cases
import races
import whole_jobs
from pages import rewrite

CASES = {
    case.__name__: case
    for case in (
        cases.first_use,
        cases.later_use,
        races.fereg_logit,
        races.special_kernels,
        races.ten_times_the_terms,
        races.errors_and_refits,
        races.elasticities,
        races.placebo_time,
        whole_jobs.tracts,
        whole_jobs.ten_times_the_workers,
        whole_jobs.ten_times_the_pairs,
        cases.reports,
        cases.monte_carlo,
        cases.one_threshold,
        cases.thresholds_and_covariates,
        cases.nodes,
        cases.county_memory,
        cases.pair_effects_memory,
        cases.sixty_years,
        cases.many_groups,
    )
}


def run_case(name: str) -> None:
    warnings.simplefilter("ignore")
    print(f"\n{name} ({os.cpu_count()} cores): {CASES[name].__doc__}", flush=True)
    if table := CASES[name]():
        print(table)
        rewrite("performance.md", {name: table})


def run_alone(name: str) -> int | None:
    """Give the case a new process, whose peak memory is then its own, and return the exit code."""
    process = multiprocessing.get_context("spawn").Process(target=run_case, args=(name,))
    process.start()
    process.join()
    return process.exitcode


if __name__ == "__main__":
    chosen = sys.argv[1:] or list(CASES)
    if unknown := set(chosen) - set(CASES):
        sys.exit(f"Unknown case {unknown.pop()}; choose from {', '.join(CASES)}.")
    if not os.environ.get("DYADREG_DATA"):
        sys.exit("Set DYADREG_DATA to the folder of data files; docs/development.md lists them.")
    with tempfile.TemporaryDirectory() as cache:
        if "first_use" in chosen:  # It must find the cache empty, and fills it for the others.
            os.environ["NUMBA_CACHE_DIR"] = cache
        exit_codes = [run_alone(name) for name in chosen]
    sys.exit(any(exit_codes))
