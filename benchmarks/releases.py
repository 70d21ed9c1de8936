"""This checkout beside release 0.3.0, with each job in a process of its own.

The functions at the top run in those processes, under either version.
"""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import networks
import numpy as np
import pandas as pd
import races
from timing import median_time, peak_gb, timed, warm_up

import dyadreg

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "8a7dd74"


def _pairs_by_hand(trips: pd.DataFrame, places: pd.DataFrame) -> pd.DataFrame:
    """As `networks.tract_pairs`, for a version without nodes=. A merge would take more memory."""
    pairs = dyadreg.complete_pairs(trips, "origin", "destination", fill={"trips": 0})
    places = places.set_index("tract")
    i, j = (places.index.get_indexer(pairs[side]) for side in ("origin", "destination"))
    lat, lon = np.radians(places[["lat", "lon"]].to_numpy().T)
    across = np.cos(lat[i]) * np.cos(lat[j]) * np.sin((lon[i] - lon[j]) / 2) ** 2
    km = 2 * 6371 * np.arcsin(np.sqrt(np.sin((lat[i] - lat[j]) / 2) ** 2 + across))
    county = places["county"].to_numpy()
    return pairs.assign(km=km, border=county[i] != county[j])


def from_list_to_elasticities(n_simulated: int = 0) -> dict[str, Any]:
    """The seconds of each step, the peak memory, and the estimates; for real tracts by default."""
    simulated = networks.simulated_tracts(n_simulated) if n_simulated else None
    complete = networks.tract_pairs if hasattr(dyadreg, "distance_km") else _pairs_by_hand
    clock = [time.perf_counter()]
    trips, places = simulated or networks.tracts()
    pairs = complete(trips, places)
    clock.append(time.perf_counter())
    model = dyadreg.distreg(networks.TRACTS, pairs, event="above")
    clock.append(time.perf_counter())
    res = model.fit(thresholds=200)
    clock.append(time.perf_counter())
    effects = res.elasticities()
    clock.append(time.perf_counter())
    steps = ["Completing the pairs", "`distreg`", "The fit at 200", "Its elasticities"]
    return {
        "seconds": pd.Series(np.diff(clock), steps),
        "peak": peak_gb(),
        "size": (len(pairs), int((trips["trips"] > 200).sum())),
        "estimates": [*res.params[200], *res.bse[200], effects.params.iloc[0, 0]],
    }


def from_workers_to_elasticities(workers: int, largest: float) -> dict[str, float]:
    panel = networks.matched_panel(workers, largest=largest)
    set_up, model = timed(lambda: dyadreg.distreg(networks.MATCHED, panel, event="above"))
    fit, res = timed(lambda: model.fit(0.5, cluster="worker", cov_adjust=True))
    last, effects = timed(res.elasticities)
    return {
        "`distreg`, in seconds": set_up,
        "The fit": fit,
        "Its elasticities": last,
        "All three": set_up + fit + last,
        "Peak memory, in GB": peak_gb(),
        "Effect of union, whose truth is 0.15": effects.params.iloc[0, 0],
    }


def set_up_nearby() -> float:
    pairs = _pairs_by_hand(*networks.tracts()).query("km <= 25")
    return median_time(lambda: dyadreg.distreg(networks.TRACTS, pairs), 1)


def fit_job(name: str, frame: pd.DataFrame) -> float:
    return min(median_time(lambda: races.JOBS[name].fit(frame), 1) for _ in range(2))


def alone(job: Callable[..., Any], *arguments: Any, package: Path = ROOT) -> Any:
    """Run a job in a new process, with the dyadreg in the folder `package`."""
    done = subprocess.run(
        [sys.executable, __file__],
        input=pickle.dumps((job.__name__, arguments)),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(package)},
        check=True,
    )
    return pickle.loads(done.stdout)


@contextmanager
def _released() -> Iterator[Path]:
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "dyadreg"])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        alone(warm_up, package=Path(folder))  # Compiling takes memory that a later run does not.
        alone(warm_up)
        yield Path(folder)


def tracts() -> str:
    """New York's tracts, from the two files to elasticities."""
    with _released() as release:
        old, new = (alone(from_list_to_elasticities, package=one) for one in (release, ROOT))
        nearby = [alone(set_up_nearby, package=one) for one in (release, ROOT)]
    change = np.abs(np.divide(new["estimates"], old["estimates"]) - 1).max()
    print(f"Coefficients, errors and the elasticity of distance differ by a share of {change:.0e}.")
    table = pd.DataFrame({"0.3.0": old["seconds"], "Now": new["seconds"]})
    table.loc["All, in seconds"] = table.sum()
    table.loc["Peak memory, in GB"] = old["peak"], new["peak"]
    table.loc["`distreg` on the pairs within 25 km"] = nearby
    table["Ratio"] = table["0.3.0"] / table["Now"]
    return table.rename_axis("Step").to_markdown(floatfmt=".1f")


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
    """A simulated matched panel of ten years at its median, with errors by worker."""
    alone(warm_up)
    table = pd.DataFrame()
    for name, largest in (("", 0.0), (", one large firm", 0.2)):
        small, large = (
            pd.Series(alone(from_workers_to_elasticities, n, largest)) for n in (200_000, 2_000_000)
        )
        table[f"2 million rows{name}"], table[f"20 million{name}"] = small, large
        table[f"Growth{name}"] = (large / small)[:-1]
    return table.to_markdown(floatfmt=".2f").replace(" nan ", "   – ")


def against_the_release() -> str:
    """The jobs of the race against pyfixest: the best of four runs, in two turns."""
    rows = {}
    with _released() as release:
        for name, job in races.JOBS.items():
            frame = job.load()
            turns = [alone(fit_job, name, frame, package=one) for one in (release, ROOT) * 2]
            old, new = np.reshape(turns, (2, 2)).min(axis=0)
            rows[name] = {"0.3.0, seconds": old, "Now": new, "Ratio": old / new}
    return pd.DataFrame(rows).T.rename_axis("Job").to_markdown(floatfmt=".2f")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, arguments = pickle.load(sys.stdin.buffer)
    warm_up()
    pickle.dump(globals()[name](*arguments), sys.stdout.buffer)
