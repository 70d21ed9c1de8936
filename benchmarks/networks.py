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


def tract_pairs(trips: pd.DataFrame) -> pd.DataFrame:
    """Every ordered pair of the census tracts in a list of New York's trips."""
    places = pd.read_csv(Path(os.environ["DYADREG_DATA"]) / "tracts.csv.gz").set_index("tract")
    pairs = dyadreg.complete_pairs(trips, "origin", "destination", fill={"trips": 0})
    i, j = (places.index.get_indexer(pairs[side]) for side in ("origin", "destination"))
    lat, lon = np.radians(places[["lat", "lon"]].to_numpy().T)
    across = np.cos(lat[i]) * np.cos(lat[j]) * np.sin((lon[i] - lon[j]) / 2) ** 2
    km = 2 * 6371 * np.arcsin(np.sqrt(np.sin((lat[i] - lat[j]) / 2) ** 2 + across))
    county = places["county"].to_numpy()
    return pairs.assign(km=km, border=county[i] != county[j])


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


def regional_panel(nodes: int = 170, regions: int = 9, years: int = 13) -> pd.DataFrame:
    """A simulated panel with 99% zeros, in which `regions` names each dyad's pair of regions.

    The node effects absorb 16 of that factor's 80 dummies. The three smallest regions have no flows
    with each other, so their dummies separate.
    """
    rng = np.random.default_rng(0)
    i, j = np.nonzero(~np.eye(nodes, dtype=bool))
    region = np.sort(
        rng.choice(regions, nodes, p=np.arange(regions, 0, -1) / sum(range(regions + 1)))
    )
    place = rng.normal(size=(regions, 2))[region] + 0.5 * rng.normal(size=(nodes, 2))
    ldist = np.log(np.hypot(*(place[i] - place[j]).T))
    affinity = 0.5 * rng.normal(size=(regions, regions))[region[i], region[j]]
    apart = (np.minimum(region[i], region[j]) >= regions - 3) & (region[i] != region[j])
    size = 1.5 * rng.normal(size=(2, nodes))
    frames = []
    for year in range(years):
        sender, receiver = size + 0.3 * rng.normal(size=(2, nodes))
        index = sender[i] + receiver[j] - ldist + affinity + rng.logistic(size=len(i))
        index[apart] = -np.inf
        flow = np.maximum(index - np.quantile(index, 0.99), 0)
        pairs = regions * region[i] + region[j]
        columns = {"origin": i, "destination": j, "year": year, "ldist": ldist, "regions": pairs}
        frames.append(pd.DataFrame(columns | {"flow": flow}))
    return pd.concat(frames, ignore_index=True)
