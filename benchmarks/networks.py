"""The networks that the benchmarks fit."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import dyadreg

TERMS = ["ldist", "legal", "border", "language", "religion"]
NAMES = "Log distance", "Legal system", "Border", "Language", "Religion"
LABELS = dict(zip(TERMS, NAMES, strict=True))
GRAVITY = f"trade ~ {' + '.join(TERMS)} | exporter + importer"
PAPER_GRID = np.arange(0.545, 0.9901, 0.005)
PANEL_GRID = np.linspace(0.6, 0.9, 13)
COUNTIES = "households ~ log(km) + same_state | origin + destination"
BY_YEAR = "trade ~ log(dist) + contig + language + colony + rta | exporter^year + importer^year"
THREE_WAY = "trade ~ rta | exporter^year + importer^year + exporter^importer"


def long_panel() -> pd.DataFrame:
    """Trade and agreements in every fourth year from 1964 to 2016."""
    return pd.read_csv(Path(os.environ["DYADREG_DATA"]) / "long_panel.csv.gz")


def counties() -> pd.DataFrame:
    """Every ordered pair of US counties, with the IRS's count of moving households or zero."""
    folder = Path(os.environ["DYADREG_DATA"])
    moves = pd.read_csv(folder / "county_moves.csv.gz")
    places = pd.read_csv(folder / "counties.csv.gz").set_index("fips")
    pairs = dyadreg.complete_pairs(moves, "origin", "destination", fill={"households": 0})
    i, j = (places.index.get_indexer(pairs[side]) for side in ("origin", "destination"))
    lat, lon = np.radians(places[["lat", "lon"]].to_numpy().T)
    across = np.cos(lat[i]) * np.cos(lat[j]) * np.sin((lon[i] - lon[j]) / 2) ** 2
    km = 2 * 6371 * np.arcsin(np.sqrt(np.sin((lat[i] - lat[j]) / 2) ** 2 + across))
    state = pd.factorize(places["state"])[0]
    return pairs.assign(km=km, same_state=state[i] == state[j])


def workers_and_firms(workers: int = 200_000, firms: int = 5_000) -> pd.DataFrame:
    """Simulated wages of workers at five firms each, out of fifty near them. θ is (−1, 0.5)."""
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(workers), 5)
    steps = np.cumsum(rng.integers(1, 11, size=(workers, 5)), axis=1)
    firm = ((rng.integers(firms, size=(workers, 1)) + steps) % firms).ravel()
    x = rng.normal(size=(2, len(worker)))
    wage = x[0] - 0.5 * x[1] + rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm]
    wage += rng.logistic(size=len(worker))
    return pd.DataFrame({"worker": worker, "firm": firm, "wage": wage, "a": x[0], "b": x[1]})
