"""The networks that the benchmarks fit."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

import dyadreg

TERMS = ["ldist", "legal", "border", "language", "religion"]
NAMES = "Log distance", "Legal system", "Border", "Language", "Religion"
LABELS = dict(zip(TERMS, NAMES, strict=True))
GRAVITY = f"trade ~ {' + '.join(TERMS)} | exporter + importer"
PAPER_GRID = np.arange(0.545, 0.9901, 0.005)
PANEL_GRID = np.linspace(0.6, 0.9, 13)
COUNTIES = "households ~ log(km) + same_state | origin + destination"
TRACTS = "trips ~ log(km) + border | origin + destination"
BY_YEAR = "trade ~ log(dist) + contig + language + colony + rta | exporter^year + importer^year"
MATCHED = "wage ~ union + log(hours) | worker + firm^year"
THREE_WAY = "trade ~ rta | exporter^year + importer^year + exporter^importer"


def real(name: str) -> pd.DataFrame:
    """One of the files of real data that docs/development.md lists."""
    return pd.read_csv(Path(os.environ["DYADREG_DATA"]) / f"{name}.csv.gz")


def long_panel() -> pd.DataFrame:
    """Trade and agreements in every fourth year from 1964 to 2016."""
    return real("long_panel")


def salaries() -> pd.DataFrame:
    """Real pay by player, team and year."""
    return real("salaries")


def _distance(o: pd.DataFrame, d: pd.DataFrame) -> np.ndarray:
    return dyadreg.distance_km(o.lat, o.lon, d.lat, d.lon)


def counties() -> pd.DataFrame:
    """Every ordered pair of US counties, with the IRS's count of moving households or zero."""
    return dyadreg.complete_pairs(
        real("county_moves"),
        "origin",
        "destination",
        fill={"households": 0},
        nodes=real("counties"),
        node_id="fips",
        covariates=lambda o, d: {"km": _distance(o, d), "same_state": o.state == d.state},
    )


def tracts() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The list of trips between New York's census tracts, and the table of those."""
    return real("tract_trips"), real("tracts")


def simulated_tracts(n: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Their like, with about three flows above 200 for each tract. Those under 50 are unlisted.

    The elasticity of distance is −1.5, and a border lowers a flow by 0.5 log points.
    """
    rng, side = np.random.default_rng(n), np.sqrt(n) / 50
    lat, lon = side * rng.random((2, n))
    places = pd.DataFrame({"tract": range(n), "lat": lat, "lon": lon})
    places["county"] = pd.factorize(lat // 0.25 + 100 * (lon // 0.25))[0]
    size, county, listed = rng.normal(0, 0.4, (2, n)), places["county"].to_numpy(), []
    for i in range(n):
        km = dyadreg.distance_km(lat[i], lon[i], lat, lon)
        km[i] = np.inf
        log_trips = 6.07 + size[0, i] + size[1] - 1.5 * np.log(km) - 0.5 * (county != county[i])
        trips = np.floor(np.exp(log_trips + 0.3 * rng.logistic(size=n)))
        (j,) = np.nonzero(trips >= 50)
        listed.append(np.column_stack([np.full(len(j), i), j, trips[j]]))
    flows = pd.DataFrame(np.vstack(listed), columns=["origin", "destination", "trips"])
    return flows.astype({"origin": int, "destination": int}), places


def tract_pairs(trips: pd.DataFrame, places: pd.DataFrame) -> pd.DataFrame:
    """Every ordered pair of the tracts in a list of trips."""
    return dyadreg.complete_pairs(
        trips,
        "origin",
        "destination",
        fill={"trips": 0},
        nodes=places,
        node_id="tract",
        covariates=lambda o, d: {"km": _distance(o, d), "border": o.county != d.county},
    )


def matched_panel(
    workers: int, years: int = 10, seed: int = 0, largest: float = 0.0, persistence: float = 0.0
) -> pd.DataFrame:
    """Simulated wages, with effects for workers and firm-years. Abler workers go to better firms.

    A firm has 20 workers on average, and one worker in seven moves each year. `largest` is a share
    of the workers that one firm holds, and `persistence` the autocorrelation of a worker's shocks.
    The coefficients of union and log(hours) are 0.5 and 1, and their elasticities 0.15 and 0.3.
    """
    rng, n_firms, shape = np.random.default_rng(seed), workers // 20, (years, workers)
    ability, quality = rng.normal(0, 0.4, workers), np.sort(rng.normal(0, 0.2, n_firms))
    firm = (n_firms * ndtr(ability + rng.normal(0, 0.9, shape))).astype(np.int32)
    firm[rng.random(shape) < largest] = n_firms // 2
    normal = rng.normal(size=shape)
    for t in range(1, years):
        firm[t] = np.where(rng.random(workers) < 1 / 7, firm[t], firm[t - 1])
        normal[t] = persistence * normal[t - 1] + np.sqrt(1 - persistence**2) * normal[t]
    year, worker = np.indices(shape, np.int32)
    premium = quality[firm] + rng.normal(0, 0.1, (n_firms, years))[firm, year]
    union = ability + premium + rng.normal(size=shape) > 0.5
    log_hours = 0.2 * ability + rng.normal(0, 0.3, shape)
    shock = 0.3 * (log_ndtr(normal) - log_ndtr(-normal))
    wage = np.exp(3 + ability + premium + 0.15 * union + 0.3 * log_hours + shock)
    columns = {"worker": worker, "firm": firm, "year": 2000 + year, "wage": wage}
    columns |= {"union": union.astype(np.int8), "hours": 35 * np.exp(log_hours)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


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
