"""Agreements that pairs sign in different years: cohorts that differ, untidy panels, and effects
by the size of the flow."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dyadreg

EFFECTS = "i^t + j^t + i^j"
PLAIN, BY_COHORT = "i(since, ref=-1)", "i(since, ref=-1):i(cohort, ref=0)"


def draw(seed: int, nodes: int = 45) -> pd.DataFrame:
    """Five periods. A third of the pairs sign in period 1, and a third in period 3."""
    rng = np.random.default_rng([39, seed])
    t, i, j = np.nonzero(np.broadcast_to(~np.eye(nodes, dtype=bool), (5, nodes, nodes)))
    cohort = rng.choice([0, 1, 3], (nodes, nodes))[i, j]
    since = np.where(cohort > 0, t - cohort, -1)
    effect = (since >= 0) * np.where(cohort == 1, 0.3 * (since + 1), 0.1)
    sender, receiver = rng.normal(0, 0.3, (2, 5, nodes))
    index = sender[t, i] + receiver[t, j] + rng.normal(0, 0.4, (nodes, nodes))[i, j] + effect
    y = np.exp(index + 0.5 * rng.logistic(size=len(t)))
    return pd.DataFrame(
        {"t": t, "i": i, "j": j, "cohort": cohort, "since": since, "effect": effect, "y": y}
    )


def truth(data: pd.DataFrame) -> pd.Series:
    return data[data["since"] != -1].groupby("since")["effect"].mean()


def effects_of(terms: str, data: pd.DataFrame) -> dyadreg.LogitResults:
    model = dyadreg.distreg(f"y ~ {terms} | {EFFECTS}", data)
    return model.fit(0.5, n_jobs=1).at(0.5).elasticities()


def _replicate(seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    data = draw(seed)
    found = {"Truth": truth(data)}
    fits = {
        "Plain": effects_of(PLAIN, data),
        "Aggregated": effects_of(BY_COHORT, data).aggregate("since", by="since"),
    }
    for name, res in fits.items():
        found[name] = res.params.to_numpy()
        found[f"{name} covers"] = np.abs(found[name] - found["Truth"]) < 1.96 * res.bse.to_numpy()
    return pd.DataFrame(found)


def study(count: int) -> pd.DataFrame:
    found = pd.concat(Parallel(-1)(delayed(_replicate)(seed) for seed in range(count)))
    return found.groupby("since").mean().rename_axis("Periods since")


YEARS = range(2000, 2006)


def cohort_panel(seed: int, cohorts: list[int], nodes: int = 40) -> pd.DataFrame:
    """Effects grow after signing, and more for early cohorts. The steepness is 1."""
    rng = np.random.default_rng([45, seed])
    t, i, j = np.nonzero(np.broadcast_to(~np.eye(nodes, dtype=bool), (len(YEARS), nodes, nodes)))
    year, cohort = YEARS[0] + t, rng.choice(cohorts, (nodes, nodes))[i, j]
    since = np.where(cohort > 0, year - cohort, -1)
    effect = (since >= 0) * (0.4 + 0.2 * since + 0.05 * (2004 - cohort))
    sender, receiver = rng.normal(0, 0.3, (2, len(YEARS), nodes))
    x = rng.normal(size=len(t))
    index = sender[t, i] + receiver[t, j] + rng.normal(0, 0.5, (nodes, nodes))[i, j] + effect
    y = np.exp(index + 0.3 * x + rng.logistic(size=len(t)))
    columns = {"year": year, "i": i, "j": j, "cohort": cohort, "since": since, "x": x, "y": y}
    return pd.DataFrame(columns).assign(effect=effect, rta=1 * (since >= 0))


@dataclass(frozen=True)
class Untidy:
    """A panel in which only some rows' effects are identified."""

    cohorts: list[int]
    identified: str  # Those rows, as worked out by hand.
    rows: str = "year > 0"  # Those that are observed.
    terms: str = BY_COHORT
    variable: str = "since"
    where: str = "since >= 0"

    def fit(self, seed: int, nodes: int = 40) -> tuple[dyadreg.LogitResults, float]:
        """The coefficients at the median, and the identified rows' mean effect."""
        data = cohort_panel(seed, self.cohorts, nodes).query(self.rows)
        formula = f"y ~ x + {self.terms} | i^year + j^year + i^j"
        res = dyadreg.distreg(formula, data).fit(0.5, within_groups=True, n_jobs=1).at(0.5)
        return res, data.query(self.where).query(self.identified)["effect"].mean()


_SIGNERS, _ALL_BUT_2003 = [2002, 2003, 2004], "cohort > 0 or year != 2003"
UNTIDY = {
    "A cohort that signed before the data begin": Untidy([0, 1998, *_SIGNERS], "cohort > 1998"),
    "2001 and 2004 are missing": Untidy(
        [0, *_SIGNERS, 2005], "cohort in (2003, 2004)", "year not in (2001, 2004)"
    ),
    "The controls lack 2003": Untidy(
        [0, *_SIGNERS], "cohort < 2004 and year != 2003", _ALL_BUT_2003
    ),
    "The same, before signing": Untidy(
        [0, *_SIGNERS], "cohort < 2004", _ALL_BUT_2003, where="since < -1"
    ),
    "No controls": Untidy(
        _SIGNERS, "year < 2004", terms="rta:C(cohort):C(year)", variable="rta", where="rta == 1"
    ),
    "The last cohort as controls": Untidy(
        _SIGNERS, "year < 2004", "year < 2004", "i(since, ref=-1):i(cohort, ref=2004)"
    ),
}


def _figures(found: pd.DataFrame) -> pd.Series:
    known = found.dropna(subset="estimate")
    figures = {
        "Truth": known["truth"].mean(),
        "Mean": known["estimate"].mean(),
        "Spread": (known["estimate"] - known["truth"]).std(),
        "Covers": known["truth"].between(known["lower"], known["upper"]).mean(),
        "Gaps": 1 - len(known) / len(found),
    }
    return pd.Series(figures)


def _aggregates(case: Untidy, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    res, truth = case.fit(seed)
    found = {"Coefficients": res, "Elasticities": res.elasticities()}
    means = {
        name: one.aggregate(case.variable, where=case.where).tidy() for name, one in found.items()
    }
    return pd.concat(means, names=["Estimand"]).assign(truth=truth)


def untidy_study(name: str, count: int = 100) -> pd.DataFrame:
    found = Parallel(-1)(delayed(_aggregates)(UNTIDY[name], seed) for seed in range(count))
    return pd.concat(found).groupby("Estimand").apply(_figures)


@dataclass(frozen=True)
class BySize:
    """Four periods, in the last two of which some pairs sign. Only large flows gain, by 0.2."""

    autocorrelation: float = 0.0  # Under 1, a persistent shock reverts to the pair's mean.
    fall: float = 0.0  # Of the dispersion, from the first period to the last.
    nodes: int = 60

    def draw(self, seed: int) -> pd.DataFrame:
        rng, rho = np.random.default_rng([46, seed]), self.autocorrelation
        i, j = np.nonzero(~np.eye(self.nodes, dtype=bool))
        affinity, size = rng.normal(size=len(i)), rng.normal(size=self.nodes)
        # Pairs that trade much for lasting reasons are the ones that sign.
        signs = affinity + rng.normal(size=len(i)) > 1.2
        cohort = np.where(signs, rng.integers(2, 4, len(i)), 99)
        shock, gain, periods = rng.normal(size=len(i)), np.zeros(len(i)), []
        for year in range(4):
            shock = rho * shock + np.sqrt(1 - rho**2 if rho < 1 else 0.5) * rng.normal(size=len(i))
            if year >= 2:
                gain += 0.2 * (cohort == year) * (periods[-2]["trade"].rank(pct=True) > 0.5)
            sender, receiver = size + rng.normal(0, 0.2, (2, self.nodes))
            noise = 0.7 * (1 - self.fall * year / 3) * shock
            trade = np.exp(sender[i] + receiver[j] + affinity + gain + noise)
            columns = {"exporter": i, "importer": j, "trade": trade, "rta": 1 * (year >= cohort)}
            periods.append(pd.DataFrame(columns).assign(year=year))
        return pd.concat(periods, ignore_index=True)


def by_size(panel: pd.DataFrame, step: int = 1) -> dyadreg.LogitResults:
    """The manual's recipe, for spans of `step` years."""
    flows = spans = panel[["exporter", "importer", "year", "trade", "rta"]].query("trade > 0")
    for years, suffix in ((step, "_before"), (2 * step, "_earlier")):
        earlier = flows.assign(year=flows["year"] + years)
        spans = spans.merge(earlier, on=["exporter", "importer", "year"], suffixes=("", suffix))
    spans = spans.assign(
        growth=spans["trade"] / spans["trade_before"],
        signed=spans["rta"] - spans["rta_before"],
        large=spans.groupby("year")["trade_earlier"].rank(pct=True) > 0.5,
    ).query("signed >= 0")
    terms = "i(large, signed) + large + log(trade_earlier)"
    model = dyadreg.distreg(f"growth ~ {terms} | exporter^year + importer^year", spans)
    return model.fit_pooled([0.25, 0.5, 0.75], n_jobs=1).elasticities()


BY_SIZE = {
    "Independent shocks": BySize(),
    "Shocks that last": BySize(1.0),
    "Shocks that revert, by half each period": BySize(0.5),
    "Shocks that revert, by a fifth each period": BySize(0.8),
    "Independent shocks, dispersion falls by 45%": BySize(0.0, 0.45),
    "Shocks that revert by half, dispersion falls by 45%": BySize(0.5, 0.45),
}


def _effects_by_size(design: BySize, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    effects = by_size(design.draw(seed))
    small, large = effects.params.index[:2]
    change = effects.t_test(f"{large} - {small}")
    cells = effects.tidy()[["estimate", "lower", "upper"]][:2]
    cells.loc[2] = change.effect.item(), *change.conf_int()[0]
    return cells.assign(Flows=["Small", "Large", "Their difference"], truth=[0, 0.2, 0.2])


def size_study(name: str, count: int = 100) -> pd.DataFrame:
    found = Parallel(-1)(delayed(_effects_by_size)(BY_SIZE[name], seed) for seed in range(count))
    return pd.concat(found).set_index("Flows").groupby("Flows", sort=False).apply(_figures)
