"""A check of the default errors that needs no model: do two random halves of a real network differ?

The nodes are split at random, and each half is fitted on its own dyads at the same thresholds. Both
estimate the same thing, so a 5% test should tell them apart in 5% of the splits. All splits are of
one data set, so the rates do not converge to a test's size as the splits grow in number.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import networks
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dyadreg

DRAWS = 4000


def _relative(data: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """The outcome over its year's median positive value, so that one threshold suits all years."""
    typical = data[outcome].where(data[outcome] > 0).groupby(data["year"]).transform("median")
    return data.assign(**{outcome: data[outcome] / typical})


def _trade_panel() -> pd.DataFrame:
    return _relative(networks.real("trade_panel").query("exporter != importer"), "trade")


def _long_panel() -> pd.DataFrame:
    return _relative(networks.long_panel().query("year >= 1996 and exporter != importer"), "trade")


def _migration() -> pd.DataFrame:
    return _relative(networks.real("migration").dropna(), "mig_flow")


def _salaries() -> pd.DataFrame:
    return _relative(networks.salaries(), "salary")


@dataclass(frozen=True)
class Network:
    load: Callable[[], pd.DataFrame]
    formula: str
    ids: tuple[str, str]
    quantiles: tuple[float, ...] = ()  # Of the whole network. A binary outcome has none.
    thresholds: tuple[float, ...] = ()  # In their place, where nearly all flows are zero.
    kind: str = "directed"
    splits: int = 200
    splits_receivers: bool = True


_COUNTRIES, _PLACES = ("exporter", "importer"), ("origin", "destination")
NETWORKS = {
    "trade in 1986": Network(
        dyadreg.datasets.load_trade, networks.GRAVITY, _COUNTRIES, (0.6, 0.8, 0.95)
    ),
    "gravity_zeros": Network(
        partial(networks.real, "gravity_zeros"),
        "flow ~ log(distw) + rta + contig + comlang_off | iso_o + iso_d",
        ("iso_o", "iso_d"),
        (0.5, 0.7, 0.9),
    ),
    "trade_panel": Network(
        _trade_panel,
        "trade ~ log(dist) + cntg + lang + rta | exporter^year + importer^year",
        _COUNTRIES,
        (0.3, 0.5, 0.8),
    ),
    "long_panel": Network(_long_panel, networks.BY_YEAR, _COUNTRIES, (0.5, 0.7, 0.9), splits=100),
    "long_panel, pair effects": Network(
        _long_panel, networks.THREE_WAY, _COUNTRIES, (0.5, 0.7, 0.9)
    ),
    "migration": Network(
        _migration,
        "mig_flow ~ log(dist) + comlang_ethno | origin^year + destination^year",
        _PLACES,
        (0.5, 0.7, 0.85),
        kind="bipartite",
    ),
    "lawyers": Network(
        partial(networks.real, "lawyers"),
        "advice ~ same_status + same_gender + same_office + diff_tenure + diff_age"
        " | asker + adviser",
        ("asker", "adviser"),
    ),
    "nyakatoke": Network(
        partial(networks.real, "nyakatoke"),
        "link ~ log(distance) + kinship_nnuacgg + kinship_other + same_religion | ego + alter",
        ("ego", "alter"),
        kind="undirected",
    ),
    "salaries": Network(
        _salaries,
        "salary ~ tenure + first_team | player + team^year",
        ("player", "team"),
        (0.3, 0.5, 0.7),
        kind="bipartite",
    ),
    # Half of the teams leave a quarter of the moves, so the players are also split alone.
    "salaries, players only": Network(
        _salaries,
        "salary ~ tenure + first_team | player + team^year",
        ("player", "team"),
        (0.3, 0.4, 0.5, 0.6, 0.7, 0.8),
        kind="bipartite",
        splits_receivers=False,
    ),
    "county_moves": Network(
        networks.counties, networks.COUNTIES, _PLACES, thresholds=(40, 100, 300), splits=100
    ),
    "tract_trips": Network(
        lambda: networks.tract_pairs(*networks.tracts()),
        networks.TRACTS,
        _PLACES,
        thresholds=(200, 400),
        splits=20,
    ),
}


@cache
def _loaded(name: str) -> tuple[pd.DataFrame, list[np.ndarray], list[float]]:
    """The data, a code for each row's sender and receiver, and the thresholds."""
    network = NETWORKS[name]
    data = network.load()
    ids = [data[column] for column in network.ids]
    if network.kind == "bipartite":
        codes = [pd.factorize(side)[0] for side in ids]
        codes[1] += codes[0].max() + 1
    else:
        codes = np.split(pd.factorize(pd.concat(ids))[0], 2)
    outcome = data[network.formula.partition(" ~")[0]].astype(float)
    return data, codes, [*network.thresholds, *outcome.quantile(network.quantiles)]


def _halves(name: str, seed: int) -> list[pd.DataFrame]:
    data, (sender, receiver), _ = _loaded(name)
    rng, network = np.random.default_rng([43, seed]), NETWORKS[name]
    half = np.zeros(max(sender.max(), receiver.max()) + 1, int)
    n_first_side = sender.max() + 1 if network.kind == "bipartite" else len(half)
    for side in np.split(half, [n_first_side]):
        side[:] = rng.permutation(len(side)) % 2
    of_receiver = half[receiver] if network.splits_receivers else half[sender]
    return [data[(half[sender] == one) & (of_receiver == one)] for one in (0, 1)]


def _less(first: dyadreg.DistRegResults, second: dyadreg.DistRegResults) -> dyadreg.DistRegResults:
    """The difference of two independent fits, without the refits that `difference` makes."""
    a, b = first._result.path, second._result.path
    converged, df = a.converged & b.converged, np.minimum(a.df, b.df)
    path = replace(a, params=a.params - b.params, cov=a.cov + b.cov, converged=converged, df=df)
    return dyadreg.DistRegResults(replace(first._result, path=path))


def _compare(name: str, seed: int) -> list[pd.DataFrame]:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    network, thresholds = NETWORKS[name], _loaded(name)[2]
    models = [
        dyadreg.distreg(network.formula, h, network=network.kind) for h in _halves(name, seed)
    ]
    if models[0].exog_names != models[1].exog_names:  # A rare dummy is all in one half.
        return []
    fits = [model.fit(thresholds=thresholds or [0], n_jobs=1) for model in models]
    results = {"Coefficients": fits}
    if thresholds:
        results["Elasticities"] = [fit.elasticities() for fit in fits]
    found = []
    for estimand, pair in results.items():
        change = _less(*pair)
        cells = change.conf_band(draws=DRAWS).reset_index()
        cells["band_excludes"] = (cells["lower"] > 0) | (cells["upper"] < 0)
        if thresholds:
            cells["pvalue"] = cells["term"].map(change.test_equality(draws=DRAWS)["supt_pvalue"])
        found.append(cells.assign(Estimand=estimand, seed=seed))
    return found


def splits(name: str) -> pd.DataFrame:
    """A row for each split, estimand, threshold and term."""
    found = Parallel(-1)(delayed(_compare)(name, seed) for seed in range(NETWORKS[name].splits))
    cells = pd.concat([frame for frames in found for frame in frames], ignore_index=True)
    data = _loaded(name)[0]
    dummies = [term for term in set(cells["term"]) & set(data) if data[term].nunique() == 2]
    is_shift = (cells["Estimand"] == "Elasticities") & cells["term"].isin(dummies)
    return cells.assign(Estimand=cells["Estimand"].mask(is_shift, "Dummies' effects"))


def by_term(cells: pd.DataFrame) -> pd.DataFrame:
    """The rates among the splits in which both halves have an estimate."""

    def rates(of_term: pd.DataFrame) -> pd.Series:
        known = of_term.dropna(subset="estimate")
        rejects, by_split = known["estimate"].abs() > 1.96 * known["se"], known.groupby("seed")
        pvalues = by_split["pvalue"].first().dropna() if "pvalue" in known else pd.Series()
        figures = {
            "Share estimated": len(known) / len(of_term),
            "Rejects": rejects.mean(),
            "At the worst threshold": rejects.groupby(known["threshold"]).mean().max(),
            "Band excludes zero": by_split["band_excludes"].any().mean(),
            "Equality rejects": (pvalues < 0.05).mean(),
        }
        return pd.Series(figures)

    groups = cells.groupby(["Estimand", "term"], sort=False)
    table = pd.DataFrame({keys: rates(of_term) for keys, of_term in groups}).T
    return table.rename_axis(["Estimand", "Term"])


def by_network(terms: pd.DataFrame) -> pd.DataFrame:
    """The rates of `by_term`, with the network as its first level, averaged over terms."""
    means = terms.groupby(["Network", "Estimand"], sort=False).mean()
    table = means["Rejects"].unstack(sort=False)[["Coefficients", "Elasticities"]]
    of_coefficients = means.xs("Coefficients", level="Estimand")
    return table.join(of_coefficients[["Band excludes zero", "Equality rejects"]])
