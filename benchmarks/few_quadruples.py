"""Simulations of `cluster=` and `cov_adjust=`, on networks where quadruples are few."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from networks import salaries

import dyadreg

DRAWS = 2000
NOISE = 0.5  # The scale of the logistic shock in the log of the outcome.
EFFECTS = {"x": 0.4, "d": -0.4}  # In log points.
Layout = Callable[[np.random.Generator], pd.DataFrame]


@cache
def _salaries() -> pd.DataFrame:
    real = salaries()
    team_year = real.groupby(["team", "year"]).ngroup()
    return real.assign(i=real["player"], d=real["first_team"], team_year=team_year)


def _talent(data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Players differ so much that most stay on one side of a threshold, as in the real pay."""
    return rng.normal(0, 2, data["i"].max() + 1)[data["i"]]


def _matches(rng: np.random.Generator) -> pd.DataFrame:
    first_years = _salaries().query("tenure == 0").reset_index(drop=True)
    return first_years.assign(
        j=first_years["team"], x=first_years["experience"] / 4, further=_talent(first_years, rng)
    )


def _careers(rng: np.random.Generator) -> pd.DataFrame:
    data = _salaries()
    return data.assign(j=data["team_year"], x=data["tenure"] / 2, further=_talent(data, rng))


def _complete(
    rng: np.random.Generator, nodes: int, periods: int = 1, treated: float = 0.4
) -> pd.DataFrame:
    t, i, j = np.nonzero(np.broadcast_to(~np.eye(nodes, dtype=bool), (periods, nodes, nodes)))
    x, d = rng.normal(size=len(t)), 1 * (rng.random(len(t)) < treated)
    return pd.DataFrame({"t": t, "i": i, "j": j, "x": x, "d": d})


def _with_pair_effects(rng: np.random.Generator) -> pd.DataFrame:
    """Pairs differ so much that few of them cross a threshold."""
    data = _complete(rng, 60, 2)
    return data.assign(further=rng.normal(0, 2.1, (60, 60))[data["i"], data["j"]])


def _spatial(rng: np.random.Generator, side: int) -> pd.DataFrame:
    """Nodes on a square of side² regions, observed with their neighbours.

    The senders of a region share their own slopes, and a shock for each receiver.
    """
    places = rng.random((2, 300))
    is_near = np.hypot(*(places[:, :, None] - places[:, None])) < 0.14
    i, j = np.nonzero(is_near & ~np.eye(300, dtype=bool))
    region = ([side, 1] @ np.floor(side * places).astype(int))[i]
    x, d = rng.normal(size=len(i)), 1 * (rng.random(len(i)) < 0.4)
    slopes, shocks = rng.normal(0, 0.2, (2, side**2)), rng.normal(0, 0.3, (side**2, 300))
    further = slopes[0, region] * x + slopes[1, region] * d + shocks[region, j]
    return pd.DataFrame({"i": i, "j": j, "region": region, "x": x, "d": d, "further": further})


THE_PAPERS = {"dyad": {"cov_type": "dyad"}}
BY_DYAD = THE_PAPERS | {"dyad, adjusted": {"cov_type": "dyad", "cov_adjust": True}}
BY_SENDER = {"sender": {"cluster": "i"}}
BY_NODE = {"default": {}}
BY_TEAM = {"team": {"cluster": "team"}}
BY_REGION = {"region": {"cluster": "region"}}
UNADJUSTED = {"region, unadjusted": {"cluster": "region", "cov_adjust": False}}


@dataclass(frozen=True)
class Design:
    layout: Layout
    quantiles: tuple[float, ...]
    variances: dict[str, dict] = field(default_factory=lambda: BY_DYAD | BY_SENDER | BY_NODE)
    fixed_effects: str = "i + j"
    network: str = "directed"
    is_logit: bool = True  # If not, the truth is taken to be the estimator's own mean.

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        data = self.layout(rng)
        index = sum(effect * data[term] for term, effect in EFFECTS.items())
        for side in "ij":
            nodes = pd.factorize(data[side])[0]
            index += rng.normal(0, 0.4, nodes.max() + 1)[nodes]
        shock = NOISE * rng.logistic(size=len(data))
        return data.assign(y=np.exp(index + data.get("further", 0) + shock))

    def model(self, rng: np.random.Generator) -> dyadreg.DistReg:
        formula = f"y ~ x + d | {self.fixed_effects}"
        return dyadreg.distreg(formula, self.draw(rng), network=self.network)


_MIDDLE, _MATCHED = (0.35, 0.5, 0.65), BY_DYAD | BY_SENDER | BY_TEAM
_ON_A_MAP = partial(Design, quantiles=(0.5, 0.7, 0.85), is_logit=False)
DESIGNS = {
    "Matches": Design(_matches, _MIDDLE, _MATCHED, network="bipartite"),
    "Careers": Design(_careers, _MIDDLE, _MATCHED, network="bipartite"),
    "Pair effects": Design(_with_pair_effects, (0.5, 0.65, 0.8), fixed_effects="i^t + j^t + i^j"),
    "Top 1%": Design(partial(_complete, nodes=100), (0.98, 0.985, 0.99)),
    "49 regions": _ON_A_MAP(
        partial(_spatial, side=7),
        variances=THE_PAPERS | BY_NODE | UNADJUSTED | BY_REGION,
    ),
    "25 regions": _ON_A_MAP(partial(_spatial, side=5), variances=BY_REGION),
    "9 regions": _ON_A_MAP(partial(_spatial, side=3), variances=BY_REGION),
}
# Designs with little information, for `signs_of_trouble`.
THIN = {
    "A rare dummy": Design(partial(_complete, nodes=40, treated=0.01), (0.3, 0.6, 0.9), THE_PAPERS),
    "Ten nodes": Design(partial(_complete, nodes=10), (0.3, 0.6, 0.85), THE_PAPERS),
    "A far tail": Design(partial(_complete, nodes=40), (0.97, 0.985, 0.993), THE_PAPERS),
    "Few switches": replace(DESIGNS["Pair effects"], variances=THE_PAPERS),
}


def _is_concentrated(res: dyadreg.DistRegResults) -> np.ndarray:
    squares = np.sort(np.square(res.influence("dyad").to_numpy()), axis=0)
    return squares[-5:].sum(axis=0) > squares.sum(axis=0) / 2


def _replicate(design: Design, thresholds: np.ndarray, seed: int) -> list[pd.DataFrame]:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    model, found = design.model(np.random.default_rng([35, seed])), []
    for variance, how in design.variances.items():
        res = model.fit(thresholds=thresholds, n_jobs=1, **how)
        for estimand, one in (("Coefficients", res), ("Elasticities", res.elasticities())):
            cells = one.conf_band(draws=DRAWS)[["estimate", "se", "critical_value"]].reset_index()
            pvalues = one.test_equality(draws=DRAWS)["supt_pvalue"]
            found.append(
                cells.assign(
                    margin=np.ravel(one.tidy().eval("upper - estimate")),
                    pvalue=cells["term"].map(pvalues),
                    n_quadruples=cells["threshold"].map(one.diagnostics["n_quadruples"]),
                    marked=one._view().fragile.ravel(),
                    weak=one._result.fit.diagnostics.weak_scale.ravel(),
                    concentrated=variance == "dyad" and _is_concentrated(one),
                    Estimand=estimand,
                    Errors=variance,
                    seed=seed,
                )
            )
    return found


@cache
def thresholds_of(name: str) -> np.ndarray:
    """The design's quantiles as outcomes, so that every replication has the same thresholds."""
    design = (DESIGNS | THIN)[name]
    outcomes = pd.concat([design.draw(np.random.default_rng(seed))["y"] for seed in range(20)])
    return outcomes.quantile(design.quantiles).to_numpy()


def replications(count: int, name: str) -> pd.DataFrame:
    """A row for each replication, estimand, variance, threshold and term."""
    design, thresholds = (DESIGNS | THIN)[name], thresholds_of(name)
    found = Parallel(-1)(delayed(_replicate)(design, thresholds, seed) for seed in range(count))
    return pd.concat([frame for frames in found for frame in frames], ignore_index=True)


def _truth(cells: pd.DataFrame) -> pd.Series:
    return cells["term"].map(EFFECTS) / np.where(cells["Estimand"] == "Coefficients", NOISE, 1)


def summarise(name: str, found: pd.DataFrame) -> pd.DataFrame:
    def figures(cells: pd.DataFrame) -> dict[str, float]:
        cells = cells.dropna(subset="estimate")
        by_cell = cells.groupby(["threshold", "term"])
        truth = _truth(cells) if DESIGNS[name].is_logit else by_cell["estimate"].transform("mean")
        z = (cells["estimate"] - truth).abs() / cells["se"]
        ratios = by_cell["se"].median() / by_cell["estimate"].std()
        paths = [cells["seed"], cells["term"]]
        return {
            "Error / spread, least": ratios.min(),
            "Greatest": ratios.max(),
            "Interval covers": (z < cells["margin"] / cells["se"]).mean(),
            "Band covers": (z < cells["critical_value"]).groupby(paths).all().mean(),
            "Equality rejects": (cells["pvalue"].groupby(paths).first().dropna() < 0.05).mean(),
            "Marked": cells["marked"].mean(),
        }

    groups = found.groupby(["Estimand", "Errors"], sort=False)
    table = pd.DataFrame({keys: figures(cells) for keys, cells in groups}).T
    return table.rename_axis(["Estimand", "Errors"])


def signs_of_trouble(found: pd.DataFrame) -> pd.DataFrame:
    """How often the intervals cover the truth, among the estimates that show each sign."""
    found = found.dropna(subset="estimate")
    covers = (found["estimate"] - _truth(found)).abs() < found["margin"]
    signs = {
        "Under 100 informative quadruples": found["n_quadruples"] < 100,
        "Five dyads carry half the variance": found["concentrated"],
        "The scale is poorly determined": found["weak"],
        "One dyad moves it by its error": found["marked"],
    }
    signs["None of these"] = ~pd.DataFrame(signs).any(axis=1)
    cell = "{:.3f} of {:,}".format
    rows = {
        name: covers[shown].groupby(found["Estimand"]).agg(lambda one: cell(one.mean(), len(one)))
        for name, shown in signs.items()
    }
    return pd.DataFrame(rows).T.fillna("–").rename_axis("Sign")
