"""The test of a path against its placebo, and how near the zeros an elasticity can be trusted.

The simulated trade has PPML's means for the paper's 100 largest exporters. It needs DYADREG_DATA.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import brentq

import dyadreg
from dyadreg.estimators.fixed_effects.poisson import fit_poisson
from dyadreg.inference import bands

PLACEBO_DRAWS, DRAWS = 8, 4000
Noise = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _ppml(model: dyadreg.DistReg) -> tuple[np.ndarray, np.ndarray]:
    """The slopes, and the means in the order of the sample."""
    design = model._design
    found = fit_poisson(design.network.graph, design.terms.x, design.row_outcome)
    means = np.empty(len(found.means))
    means[design.network.source] = found.means
    return found.slopes / design.terms.scale, means


@cache
def _countries(terms: str) -> tuple[pd.DataFrame, float]:
    """The rows with their `mean`, and the elasticity of distance behind it."""
    trade = dyadreg.datasets.load_trade()
    largest = trade.groupby("exporter", observed=True)["trade"].sum().nlargest(100).index
    rows = trade[trade["exporter"].isin(largest) & trade["importer"].isin(largest)]
    slopes, means = _ppml(dyadreg.distreg(f"trade ~ {terms} | exporter + importer", rows))
    return rows.assign(mean=means)[means > 0], slopes[0]


def _standardised(means: np.ndarray) -> np.ndarray:
    return (np.log(means) - np.log(means).mean()) / np.log(means).std()


def falling(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    spread = 1.2 * np.exp(-0.35 * _standardised(means))
    return means * np.exp(spread * rng.normal(size=len(means)) - spread**2 / 2)


def gamma(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return means * rng.gamma(1.0, size=len(means))


def tweedie(
    means: np.ndarray, rng: np.random.Generator, zeros: float = 0.54, size: float = 1.0
) -> np.ndarray:
    """A Poisson number of shipments, each with a gamma value whose shape is `size`."""
    rates = means ** (size / (1 + size))
    rates *= np.exp(brentq(lambda log: np.exp(-np.exp(log) * rates).mean() - zeros, -40, 10))
    return rng.gamma(size * rng.poisson(rates), means / rates / size)


def counts(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(means / np.quantile(means, 0.6))


def varying(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The elasticity of the mean falls with size."""
    bend = 0.12 * np.log(means).std() * _standardised(means) ** 2
    return means * np.exp(rng.normal(size=len(means)) - bend)


def censored(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The zeros are only a reporting limit, so the elasticity is the same at every threshold."""
    flows = means * np.exp(0.6 * rng.logistic(size=len(means)))
    return flows * (flows > np.quantile(flows, 0.54))


@dataclass(frozen=True)
class Design:
    noise: Noise
    grid: dict = field(default_factory=lambda: {"quantiles": [0.3, 0.6, 0.9]})
    terms: str = "ldist"
    kind: str = "directed"  # Or "undirected", or "years".
    n_countries: int = 100

    def model(self, rng: np.random.Generator) -> dyadreg.DistReg:
        rows, effects, network = _countries(self.terms)[0], "exporter + importer", "directed"
        if self.n_countries < 100:
            totals = rows.groupby("exporter", observed=True)["mean"].sum()
            largest = totals.nlargest(self.n_countries).index
            rows = rows[rows["exporter"].isin(largest) & rows["importer"].isin(largest)]
        if self.kind == "years":
            rows = pd.concat([rows.assign(year=year) for year in range(3)])
            effects = "exporter^year + importer^year"
        if self.kind == "undirected":
            ends = rows[["exporter", "importer"]].astype(str).to_numpy()
            pairs = np.log(rows["mean"]).groupby(list(np.sort(ends).T))
            rows = rows.assign(mean=np.exp(pairs.transform("mean")))[ends[:, 0] < ends[:, 1]]
            network = "undirected"
        rows = rows.assign(trade=self.noise(rows["mean"].to_numpy(), rng))
        formula = f"trade ~ {self.terms} | {effects}"
        return dyadreg.distreg(formula, rows, network=network)


DESIGNS = {
    "Lognormal noise that falls with size": Design(falling, terms="ldist + legal"),
    "Gamma noise, the same at every size": Design(gamma),
    "Tweedie, away from the zeros": Design(tweedie, {"quantiles": [0.75, 0.85, 0.92]}),
    "Tweedie, from just above the zeros": Design(tweedie, {"quantiles": [0.56, 0.75, 0.92]}),
    "Poisson counts, at 1, 3 and 10": Design(counts, {"thresholds": [1, 3, 10]}),
    "Undirected, falling noise": Design(falling, kind="undirected"),
    "Effects by year, falling noise": Design(falling, kind="years", n_countries=40),
    "31 countries, falling noise": Design(falling, n_countries=31),  # The fewest that it takes.
    "The mean's elasticity falls with size": Design(varying),
}


def _replicate(design: Design, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    model = design.model(np.random.default_rng([37, seed]))
    effects = model.fit(**design.grid, n_jobs=1).elasticities()
    gap = dyadreg.difference(effects, effects.placebo(PLACEBO_DRAWS, seed))
    tests = {
        "Against a flat path": (effects._path, "first"),
        "Against the placebo": (gap._path, "first"),
        "The gap is zero": (gap._path, "zero"),
    }
    return {
        name: bands.equality(path, [0], contrast, 0.05, DRAWS, 0).frame["supt_pvalue"].item()
        for name, (path, contrast) in tests.items()
    }


def rejections(count: int, name: str) -> pd.Series:
    """How often each test of distance rejects at 5%."""
    found = pd.DataFrame(Parallel(-1)(delayed(_replicate)(DESIGNS[name], n) for n in range(count)))
    return (found < 0.05).sum() / found.notna().sum()


NEAR_ZEROS = {
    "Tweedie, 54% zeros": (tweedie, 0.54),
    "Tweedie, 20% zeros": (lambda means, rng: tweedie(means, rng, 0.2), 0.2),
    "Tweedie, 80% zeros": (lambda means, rng: tweedie(means, rng, 0.8), 0.8),
    "Tweedie with more skewed shipments": (lambda means, rng: tweedie(means, rng, size=0.4), 0.54),
    "A reporting limit": (censored, 0.54),
}
_AMONG_POSITIVE = np.array([0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7])
_STEEPNESS = [0, 0.15, 0.25, 0.35, 0.5, 0.75, np.inf]


def _near_zeros(name: str, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    noise, zeros = NEAR_ZEROS[name]
    model = Design(noise).model(np.random.default_rng([38, seed]))
    effects = model.fit(zeros + (1 - zeros) * _AMONG_POSITIVE, n_jobs=1).elasticities()
    multiple = effects.params.loc["ldist"] / _countries("ldist")[1]
    return pd.DataFrame({"Design": name, "multiple": multiple, "s": effects.diagnostics["slope"]})


def near_zeros(count: int) -> pd.DataFrame:
    """The median elasticity over that of the mean, by the steepness that was estimated with it."""
    tasks = (delayed(_near_zeros)(name, seed) for name in NEAR_ZEROS for seed in range(count))
    found = pd.concat(Parallel(-1)(tasks), ignore_index=True).dropna()
    names = [f"under {high:g}" for high in _STEEPNESS[1:-1]] + ["more"]
    classes = pd.cut(found["s"], _STEEPNESS, labels=names).rename(None)
    medians = found.groupby(["Design", classes], sort=False, observed=True)["multiple"].median()
    return medians.unstack().reindex(index=list(NEAR_ZEROS), columns=names)


def _real_models() -> dict[str, tuple[str, pd.DataFrame, list[float]]]:
    folder = Path(os.environ["DYADREG_DATA"])
    ids = {"iso_o": "exporter", "iso_d": "importer", "flow": "trade"}
    later = pd.read_csv(folder / "gravity_zeros.csv.gz").rename(columns=ids)
    panel = pd.read_csv(folder / "trade_panel.csv.gz").query("exporter != importer & year == 2006")
    two_way = "exporter + importer"
    return {
        "Trade in 1986": (
            f"trade ~ ldist + legal + border + language + religion | {two_way}",
            dyadreg.datasets.load_trade(),
            [0.7, 0.8, 0.9, 0.95],
        ),
        "`gravity_zeros`": (
            f"trade ~ ldist + contig + comlang_off | {two_way}",
            later.assign(ldist=np.log(later["distw"])),
            [0.5, 0.7, 0.85, 0.95],
        ),
        "`trade_panel` in 2006": (
            f"trade ~ ldist + cntg + lang | {two_way}",
            panel.assign(ldist=np.log(panel["dist"])),
            [0.3, 0.5, 0.7, 0.9],
        ),
    }


def on_real_data() -> pd.DataFrame:
    """The fall in the effect of distance from small flows to large, by two routes.

    The second is pyfixest's PPML within classes of predicted size, each with its own fixed effects.
    The classes are centred on the lowest and the highest quantile, and end at the middle of those.
    """
    import pyfixest

    rows = {}
    for name, (formula, data, quantiles) in _real_models().items():
        model = dyadreg.distreg(formula, data)
        effects = model.fit(quantiles).elasticities()
        placebo, (low, *_, high) = effects.placebo(), quantiles
        gap = dyadreg.difference(effects, placebo)
        change = gap.t_test(f"ldist[{high}] - ldist[{low}]")

        rank = pd.Series(_ppml(model)[1]).rank(pct=True).to_numpy()
        middle = (low + high) / 2
        sample = data[effects.sample].assign(large=1 * (rank > middle))[rank > 2 * low - middle]
        terms = formula.partition("~")[2].partition("|")[0].split("+")
        slopes = " + ".join(f"{term} + {term}:large" for term in map(str.strip, terms))
        by_class = pyfixest.fepois(
            f"trade ~ {slopes} | exporter^large + importer^large",
            sample.astype({"exporter": str, "importer": str}),
            vcov={"CRV1": "exporter + importer"},
        )
        small, rise = by_class.coef()[["ldist", "ldist:large"]]
        rows[name] = {
            "Path": "{:.2f} to {:.2f}".format(*effects.params.loc["ldist", [low, high]]),
            "Placebo": "{:.2f} to {:.2f}".format(*placebo.params.loc["ldist", [low, high]]),
            "Change in the gap": f"{change.effect[0]:.2f} ({change.sd.item():.2f})",
            "p of the test": f"{gap.test_equality().loc['ldist', 'supt_pvalue']:.3f}",
            "PPML by class": f"{small:.2f} to {small + rise:.2f}",
            "Its change": f"{rise:.2f} ({by_class.se()['ldist:large']:.2f})",
        }
    return pd.DataFrame(rows).T.rename_axis("Data")
