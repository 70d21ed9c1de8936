"""Large jobs from start to end, each in a process of its own so that its peak memory is known."""

import pickle
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import networks
import numpy as np
import pandas as pd
from timing import peak_gb, timed, warm_up

import dyadreg


def from_list_to_elasticities(n_simulated: int = 0) -> dict[str, Any]:
    """The seconds of each step, the peak memory, and the size; for real tracts by default."""
    simulated = networks.simulated_tracts(n_simulated) if n_simulated else None
    clock = [time.perf_counter()]
    trips, places = simulated or networks.tracts()
    pairs = networks.tract_pairs(trips, places)
    clock.append(time.perf_counter())
    model = dyadreg.distreg(networks.TRACTS, pairs)
    clock.append(time.perf_counter())
    res = model.fit(thresholds=200)
    clock.append(time.perf_counter())
    res.elasticities()
    clock.append(time.perf_counter())
    steps = ["Completing the pairs", "`distreg`", "The fit at 200", "Its elasticities"]
    return {
        "seconds": pd.Series(np.diff(clock), steps),
        "peak": peak_gb(),
        "size": (len(pairs), int((trips["trips"] > 200).sum())),
    }


def from_workers_to_elasticities(workers: int, largest: float) -> dict[str, float]:
    panel = networks.matched_panel(workers, largest=largest)
    set_up, model = timed(lambda: dyadreg.distreg(networks.MATCHED, panel))
    fit, res = timed(lambda: model.fit(0.5))
    last, effects = timed(res.elasticities)
    return {
        "`distreg`, in seconds": set_up,
        "The fit": fit,
        "Its elasticities": last,
        "All three": set_up + fit + last,
        "Peak memory, in GB": peak_gb(),
        "Effect of union, whose truth is 0.15": effects.params.iloc[0, 0],
    }


def alone(job: Callable[..., Any], *arguments: Any) -> Any:
    """Run a job in a new process."""
    done = subprocess.run(
        [sys.executable, __file__],
        input=pickle.dumps((job.__name__, arguments)),
        stdout=subprocess.PIPE,
        check=True,
    )
    return pickle.loads(done.stdout)


def tracts() -> str:
    """New York's tracts, from the two files to elasticities."""
    alone(warm_up)  # Compiling takes memory that a later run does not.
    found = alone(from_list_to_elasticities)
    steps = found["seconds"]
    steps["All, in seconds"], steps["Peak memory, in GB"] = steps.sum(), found["peak"]
    return steps.rename("Measured").rename_axis("Step").to_markdown(floatfmt=".1f")


def ten_times_the_pairs() -> str:
    """Simulated tracts, from the list to elasticities."""
    alone(warm_up)
    columns = {}
    for n in (3_162, 10_000):
        found = alone(from_list_to_elasticities, n)
        seconds, name = found["seconds"], "{:,} pairs, {:,} links".format(*found["size"])
        columns[name] = {
            "Completing and setting up, in seconds": seconds.iloc[:2].sum(),
            "The fit and its elasticities, in seconds": seconds.iloc[2:].sum(),
            "Peak memory, in GB": found["peak"],
        }
    table = pd.DataFrame(columns)
    table["Growth"] = table.iloc[:, 1] / table.iloc[:, 0]
    return table.to_markdown(floatfmt=".1f")


def ten_times_the_workers() -> str:
    """A simulated matched panel of ten years at its median."""
    alone(warm_up)
    table = pd.DataFrame()
    for name, largest in (("", 0.0), (", one large firm", 0.2)):
        small, large = (
            pd.Series(alone(from_workers_to_elasticities, n, largest)) for n in (200_000, 2_000_000)
        )
        table[f"2 million rows{name}"], table[f"20 million{name}"] = small, large
        table[f"Growth{name}"] = (large / small)[:-1]
    return table.to_markdown(floatfmt=".2f").replace(" nan ", "   – ")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, arguments = pickle.load(sys.stdin.buffer)
    warm_up()
    pickle.dump(globals()[name](*arguments), sys.stdout.buffer)
