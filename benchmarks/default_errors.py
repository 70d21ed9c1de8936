"""How often default intervals cover the truth, and how wide they are, on each kind of network."""

import warnings
from dataclasses import dataclass
from functools import partial

import few_quadruples
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from kinds import Kind, logistic
from networks import MATCHED, matched_panel

import dyadreg

SLOPES = pd.Series({"x": 1.0, "d": 0.5})
SLOPE_SPREAD = 0.3  # The standard deviation of what each of a dyad's nodes adds to its slopes.
LARGEST = 100  # Where slopes vary by node, the truth is the mean estimate on this many nodes.


@dataclass(frozen=True)
class Dense:
    """The steepness is 1, so that coefficients and elasticities have the same truth."""

    kind: Kind
    slopes_vary: bool = False
    count: int = 1000
    thresholds = 0.0, 1.0

    def model(self, seed: int) -> dyadreg.DistReg:
        rng = np.random.default_rng([43, self.kind.nodes, seed])
        data = self.kind.draw(rng)
        by_node = self.slopes_vary * SLOPE_SPREAD * rng.normal(size=2 * self.kind.nodes)
        receivers = data["j"] + self.kind.nodes // 2 * (self.kind.shape == "bipartite")
        index = (data[SLOPES.index] @ SLOPES) * (1 + by_node[data["i"]] + by_node[receivers])
        return self.kind.model(data.assign(y=index + data["effects"] + logistic(data["normal"])))

    def fits(self, seed: int) -> dict[str, tuple[dyadreg.DistRegResults, pd.Series]]:
        fit = partial(self.model(seed).fit, thresholds=self.thresholds, n_jobs=1)
        conditional = fit()
        found = {
            "Coefficients": conditional,
            "Elasticities": conditional.elasticities(scale="level"),
        }
        if not self.kind.has_pair_effects:  # A few periods are too short for the correction.
            found["Corrected"] = fit(method="bc")
        return {name: (res, SLOPES) for name, res in found.items()}


@dataclass(frozen=True)
class Sparse:
    """One of the designs of `few_quadruples`."""

    name: str
    count: int = 300
    slopes_vary = False

    def fits(self, seed: int) -> dict[str, tuple[dyadreg.DistRegResults, pd.Series]]:
        design = few_quadruples.DESIGNS[self.name]
        model = design.model(np.random.default_rng([43, seed]))
        res = model.fit(thresholds=few_quadruples.thresholds_of(self.name)[::2], n_jobs=1)
        effects = pd.Series(few_quadruples.EFFECTS)
        return {
            "Coefficients": (res, effects / few_quadruples.NOISE),
            "Elasticities": (res.elasticities(), effects),
        }


@dataclass(frozen=True)
class Wages:
    """The matched panel of `matched`, over four years."""

    count: int = 300
    slopes_vary = False

    def fits(self, seed: int) -> dict[str, tuple[dyadreg.DistRegResults, pd.Series]]:
        model = dyadreg.distreg(MATCHED, matched_panel(1500, 4, seed))
        res, slopes = model.fit(thresholds=21, n_jobs=1), pd.Series({"union": 0.5, "log(hours)": 1})
        return {"Coefficients": (res, slopes), "Elasticities": (res.elasticities(), 0.3 * slopes)}


_COUNTS = {10: 1000, 20: 1000, 50: 500, LARGEST: 300}
DESIGNS: dict[str, Dense | Sparse | Wages] = {
    f"{nodes} nodes{', own slopes' * vary}": Dense(Kind("directed", nodes), vary, count)
    for vary in (False, True)
    for nodes, count in _COUNTS.items()
}
DESIGNS |= {
    f"20 nodes, {shape}": Dense(Kind(shape, 20), count=500)
    for shape in ("undirected", "bipartite", "incomplete")
}
DESIGNS |= {
    "Effects by year, 20 nodes": Dense(Kind("directed", 20, 3, "years"), count=500),
    "Pair effects, 20 nodes": Dense(Kind("directed", 20, 4, "pairs"), count=500),
    "Pair effects, few switches": Sparse("Pair effects"),
    "Matches": Sparse("Matches"),
    "Careers": Sparse("Careers"),
    "Workers and firms": Wages(),
    "Top 1%": Sparse("Top 1%"),
}


def _replicate(name: str, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    found = []
    for estimand, (res, truth) in DESIGNS[name].fits(seed).items():
        cells = res.tidy()
        found.append(cells.assign(Estimand=estimand, truth=cells["term"].map(truth)))
    return pd.concat(found)


def replications(name: str) -> pd.DataFrame:
    """A row for each replication, estimand, threshold and term."""
    found = Parallel(-1)(delayed(_replicate)(name, seed) for seed in range(DESIGNS[name].count))
    return pd.concat(found, ignore_index=True)


def summarise(found: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """By design and estimand. A correction that broke down has no interval, and does not count."""
    cell = ["Estimand", "threshold", "term"]
    limits = found[f"{LARGEST} nodes, own slopes"].groupby(cell)["estimate"].mean().rename("truth")
    rows = {}
    for name, cells in found.items():
        if DESIGNS[name].slopes_vary:
            cells = cells.drop(columns="truth").join(limits, on=cell)
        for estimand, asked in cells.groupby("Estimand", sort=False):
            known = asked.dropna(subset="lower")
            covers = known["truth"].between(known["lower"], known["upper"])
            by_cell = known.groupby(cell)
            rows[name, estimand] = {
                "Share estimated": len(known) / len(asked),
                "Covers": covers.mean(),
                "The worse term covers": covers.groupby(known["term"]).mean().min(),
                "Error / spread": (by_cell["se"].median() / by_cell["estimate"].std()).mean(),
            }
    return pd.DataFrame(rows).T.rename_axis(["Design", "Estimand"])
