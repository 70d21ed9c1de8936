"""Print every figure in docs/performance.md: `python benchmarks/run.py [case ...]`.

It needs the "benchmarks" extra, the data files in DYADREG_DATA, and an otherwise idle machine.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

CASES = [
    "first_use",
    "later_use",
    "paper",
    "reports",
    "panel",
    "monte_carlo",
    "one_threshold",
    "thresholds_and_covariates",
    "nodes",
    "county",
    "county_memory",
    "worker_firm",
    "pair_effects",
    "pair_effects_memory",
    "sixty_years",
    "many_groups",
    "elasticities",
]

if __name__ == "__main__":
    chosen = sys.argv[1:] or CASES
    if unknown := set(chosen) - set(CASES):
        sys.exit(f"Unknown case {unknown.pop()}; choose from {', '.join(CASES)}.")
    if not os.environ.get("DYADREG_DATA"):
        sys.exit("Set DYADREG_DATA to the folder of data files; docs/development.md lists them.")
    with tempfile.TemporaryDirectory() as cache:
        # One empty cache for the run: the first case fills it, and peak memory is then the fit's.
        env = os.environ | ({"NUMBA_CACHE_DIR": cache} if "first_use" in chosen else {})
        script = Path(__file__).with_name("cases.py")
        failures = [
            subprocess.call([sys.executable, "-u", script, case], env=env) for case in chosen
        ]
    sys.exit(any(failures))
