"""Simulations of `cluster=` for each estimator and kind of network, with regions that differ."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from kinds import Kind, logistic

import dyadreg

CUTS = 0.0, 1.0
N_REGIONS = 30
SLOPE_SPREAD = 0.3  # The standard deviation of a region's own slope.
KINDS = {
    "directed": Kind("directed", 60),
    "undirected": Kind("undirected", 60),
    "bipartite": Kind("bipartite", 60),
    "effects by year": Kind("incomplete", 60, 2, "years"),
}
SENDERS, BOTH = "sender's region", "both regions"


def _draw(kind: Kind, rng: np.random.Generator) -> pd.DataFrame:
    """Senders share their region's slope. If undirected, each end brings half of its own."""
    data = kind.draw(rng)
    data = data.assign(region_i=data["i"] % N_REGIONS, region_j=data["j"] % N_REGIONS)
    ends = ["region_i", "region_j"] if kind.shape == "undirected" else ["region_i"]
    slope = 1 + rng.normal(0, SLOPE_SPREAD, N_REGIONS)[data[ends]].mean(axis=1)
    index = slope * data["x"] + 0.5 * data["d"] + data["effects"]
    return data.assign(y=index + logistic(data["normal"]))


def _replicate(kind: Kind, seed: int) -> list[dict]:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    model = kind.model(_draw(kind, np.random.default_rng([36, seed])))
    both = ["region_i", "region_j"]
    clusters = {
        "dyad": {"cov_type": "dyad"},
        SENDERS: {"cluster": "region_i"},
        BOTH: {"cluster": both},
    }
    if kind.shape == "undirected":
        del clusters[SENDERS]
    rows = []
    for errors, how in clusters.items():
        options = {"thresholds": CUTS, "cov_adjust": False, "n_jobs": 1, **how}
        corrected = model.fit(method="bc", **options)
        fits = {
            "Conditional": model.fit(**options),
            "Pooled": model.fit_pooled(**options),
            "MLE": model.fit(method="mle", **options),
            "Corrected": corrected,
            "Average effect": corrected.get_margeff(),
        }
        cells = {
            name: [np.ravel(one.loc["x"])[0] for one in (res.params, res.bse)]
            for name, res in fits.items()
        }
        shares = corrected.counterfactual({"d": 0}, draws=100).distribution()
        cells["Share"], cells["Change in it"] = shares[["estimate", "se"]].to_numpy()[[0, 4]]
        rows += [
            {"Errors": errors, "number": name, "estimate": estimate, "se": se}
            for name, (estimate, se) in cells.items()
        ]
    return rows


def coverage(count: int, name: str) -> pd.DataFrame:
    """Of 95% intervals at the first threshold. The truth is the estimator's own mean."""
    found = Parallel(-1)(delayed(_replicate)(KINDS[name], seed) for seed in range(count))
    cells = pd.DataFrame([row for rows in found for row in rows])
    keys = [cells["Errors"], cells["number"]]
    error = cells["estimate"] - cells["estimate"].groupby(keys).transform("mean")
    covers = (error.abs() < 1.96 * cells["se"]).groupby(keys, sort=False).mean()
    return covers.unstack(sort=False)
