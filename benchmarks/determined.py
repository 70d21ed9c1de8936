"""Are elasticities right wherever they are reported, at the defaults?

The designs are those in which the data determine an effect only at some thresholds, or only if each
subgroup has a steepness of its own.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import networks
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dyadreg

DRAWS = 4000
QUANTILES = 0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99


def _complete(rng: np.random.Generator, n_nodes: int, spread: float) -> pd.DataFrame:
    """A complete network whose nodes have one size in both roles, with a normal x."""
    i, j = np.nonzero(1 - np.eye(n_nodes))
    size = rng.normal(0, spread, n_nodes)
    rank = (-size).argsort().argsort()
    columns = {"i": i, "j": j, "effects": size[i] + size[j], "rank": np.maximum(rank[i], rank[j])}
    return pd.DataFrame(columns).assign(x=rng.normal(size=len(i)))


def _by_pair(rng: np.random.Generator, sender: pd.Series, receiver: pd.Series) -> np.ndarray:
    """A uniform number that the two directions of a pair share."""
    ends = np.sort(pd.factorize(pd.concat([sender, receiver]))[0].reshape(2, -1), axis=0)
    pair = pd.factorize(ends[0] * (ends.max() + 1) + ends[1])[0]
    return rng.random(pair.max() + 1)[pair]


@dataclass(frozen=True)
class NoOverlap:
    """A dummy for some of the pairs among the 20 largest of 60 nodes."""

    effect: float
    share: float
    count: int = 250
    quantiles = QUANTILES

    def draw(self, rng: np.random.Generator) -> tuple[dyadreg.DistReg, dict[str, float]]:
        data = _complete(rng, 60, 1.8)
        data["d"] = 1.0 * ((data["rank"] < 20) & (_by_pair(rng, data["i"], data["j"]) < self.share))
        latent = data["effects"] + data["x"] / 2 + self.effect * data["d"]
        data["y"] = np.exp(latent + 0.55 * rng.logistic(size=len(data)))
        return dyadreg.distreg("y ~ x + d | i + j", data), {"d": self.effect}


@dataclass(frozen=True)
class Subgroup:
    """A random subgroup g with another noise, on 45 nodes. x has an effect of 0.5 outside it."""

    share: float
    noise: float  # Over that of the other rows.
    interaction: float
    has_control: bool = False
    count: int = 200
    quantiles = (0.5, 0.75)

    def draw(self, rng: np.random.Generator) -> tuple[dyadreg.DistReg, dict[str, float]]:
        data = _complete(rng, 45, 0.6)
        data["g"] = 1.0 * (rng.random(len(data)) < self.share)
        data["z"] = (data["x"] + data["effects"]) / 2 + rng.normal(size=len(data))
        truths = {"x": 0.5, "g": 0.3, "x:g": self.interaction} | (
            {"z": -0.4} if self.has_control else {}
        )
        columns = data.assign(**{"x:g": data["x"] * data["g"]})[list(truths)]
        shock = 0.5 * self.noise ** data["g"] * rng.logistic(size=len(data))
        data["y"] = np.exp(data["effects"] + columns @ pd.Series(truths) + shock)
        return dyadreg.distreg(f"y ~ x * g{' + z' * self.has_control} | i + j", data), truths


@dataclass(frozen=True)
class CoinFlip:
    """Real flows, and a dummy for a random half of the pairs among the largest countries."""

    load: Callable[[], pd.DataFrame]
    formula: str  # With a place for further terms.
    ids: tuple[str, str]
    quantiles: tuple[float, ...]
    n_largest: int = 20
    count: int = 200

    def draw(self, rng: np.random.Generator) -> tuple[dyadreg.DistReg, dict[str, float]]:
        data = self.load()
        sender, receiver = (data[column] for column in self.ids)
        totals = data[self.formula.partition(" ~")[0]].groupby(sender, observed=True).sum()
        largest = totals.nlargest(self.n_largest).index
        pool = sender.isin(largest) & receiver.isin(largest)
        data = data.assign(pool=pool, coin=pool & (_by_pair(rng, sender, receiver) < 0.5))
        return dyadreg.distreg(self.formula.format("pool + coin"), data), {"coin": 0.0}


NO_OVERLAP = {
    f"{share:.0%} treated, effect {effect}": NoOverlap(effect, share)
    for share in (0.5, 0.12)
    for effect in (0, 0.7)
}
_FIVE = (0.5, 0.5, 0), (0.15, 0.5, 0), (0.15, 0.5, 0.3), (0.15, 2, 0), (0.5, 1, 0.3)
SUBGROUPS = {
    f"{share:.0%}, noise {noise}, interaction {truth}{', a control' * control}": Subgroup(
        share, noise, truth, control
    )
    for control in (False, True)
    for share, noise, truth in _FIVE
}
_COUNTRIES = "exporter", "importer"
COIN_FLIPS = {
    "trade in 1986": CoinFlip(
        dyadreg.datasets.load_trade,
        "trade ~ ldist + {} | exporter + importer",
        _COUNTRIES,
        (0.6, 0.8, 0.9, 0.95, 0.97, 0.99, 0.995),
    ),
    "trade_panel in 2006": CoinFlip(
        lambda: networks.real("trade_panel").query("year == 2006 and exporter != importer"),
        "trade ~ log(dist) + {} | exporter + importer",
        _COUNTRIES,
        QUANTILES,
    ),
}
DESIGNS = NO_OVERLAP | SUBGROUPS | COIN_FLIPS


def _replicate(name: str, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    design = DESIGNS[name]
    model, truths = design.draw(np.random.default_rng([44, seed]))
    effects = model.fit(design.quantiles, n_jobs=1).elasticities()
    cells = effects.tidy()
    if name not in SUBGROUPS:
        ((term, _),) = truths.items()
        if effects.params.loc[term].count() > 1:
            cells["equality"] = effects.test_equality(term, draws=DRAWS)["supt_pvalue"].item()
    if name in NO_OVERLAP:
        pooled = model.fit_pooled(design.quantiles, n_jobs=1).elasticities().tidy()
        cells = pd.concat([cells, pooled.assign(quantile="pooled")])
    return cells.assign(truth=cells["term"].map(truths), seed=seed).dropna(subset="truth")


def replications(name: str) -> pd.DataFrame:
    """A row for each replication, quantile and term."""
    found = Parallel(-1)(delayed(_replicate)(name, seed) for seed in range(DESIGNS[name].count))
    return pd.concat(found, ignore_index=True)


def summarise(cells: pd.DataFrame) -> pd.DataFrame:
    """By term and quantile, among the replications that have an estimate."""
    rows = {}
    for (term, quantile), asked in cells.groupby(["term", "quantile"], sort=False):
        known = asked.dropna(subset="estimate")
        rows[term, str(quantile)] = {
            "Share estimated": len(known) / len(asked),
            "Bias": (known["estimate"] - known["truth"]).mean(),
            "Spread": known["estimate"].std(),
            "Median error": known["se"].median(),
            "Covers": known["truth"].between(known["lower"], known["upper"]).mean(),
        }
    if "equality" in cells:
        pvalues = cells.groupby("seed")["equality"].first()
        tested = {"Share estimated": pvalues.notna().mean()}
        rows[term, "equality test"] = tested | {"Covers": (pvalues.dropna() >= 0.05).mean()}
    return pd.DataFrame(rows).T.rename_axis(["Term", "Quantile"])
