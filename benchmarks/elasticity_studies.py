"""Simulations of elasticities: where the model is true, where it is false, and where they fail."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from kinds import Kind, logistic
from scipy import stats
from scipy.special import ndtr

import dyadreg

DRAWS = 4000
SLOPES = {"x": 1.0, "d": 0.5}  # In the index.
Outcome = Callable[[pd.DataFrame, pd.Series, np.random.Generator], pd.Series]


def _plain(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    """Zero in about a third of the rows. The elasticity of x is 1 at every positive threshold."""
    latent = index + logistic(data["normal"])
    return np.exp(latent) * (latent > -0.8)


def _with_shocks(distribution: stats.rv_continuous) -> Outcome:
    return lambda data, index, rng: np.exp(index + distribution.ppf(ndtr(data["normal"])))


def _rising_slope(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    """The index falls by t + 0.15 t² at t = log c, so s is 1 + 0.3 t."""
    latent = (index + logistic(data["normal"])).clip(lower=-1)
    return np.exp((np.sqrt(1 + 0.6 * latent) - 1) / 0.3) * (latent > -1)


def _slope_by_node(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    slope = rng.uniform(0.7, 1.3, data["i"].max() + 1)[data["i"]]
    return np.exp((index + logistic(data["normal"])) / slope)


def _slope_by_dummy(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    return np.exp((index + logistic(data["normal"])) / (0.85 + 0.4 * data["d"]))


def _rounded(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    return np.round(2 * np.exp(index + logistic(data["normal"])))


def _poisson(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    return pd.Series(rng.poisson(3 * np.exp(index)), data.index)


def _tiny_poisson(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    """Most counts are zero, so each threshold lies far above the mean of most dyads."""
    return pd.Series(rng.poisson(0.1 * np.exp(index)), data.index)


def _heaped(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    """Half the outcomes are reported as the nearest multiple of five."""
    exact = np.exp(index + logistic(data["normal"]))
    return exact.where(rng.random(len(exact)) < 0.5, 5 * np.round(exact / 5))


def _own_entry(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    """Whether a flow starts depends on x, and its size does not."""
    size = np.exp(index - data["x"] + logistic(data["normal"]))
    return size * (data["x"] + rng.logistic(size=len(size)) > 0)


def _noise_by_node(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    """Small senders' flows are far noisier, as in real trade. Every quantile still moves by 1."""
    small = data["effects"].groupby(data["i"]).transform("mean").rank(pct=True)
    return np.exp(index + logistic(data["normal"]) * (1.75 - 1.5 * small))


def _spread_by_x(data: pd.DataFrame, index: pd.Series, rng: np.random.Generator) -> pd.Series:
    """x moves the median by 1, and widens the distribution too."""
    return np.exp(index + logistic(data["normal"]) * np.exp(0.3 * data["x"]))


@dataclass(frozen=True)
class Case:
    kind: Kind = Kind()
    outcome: Outcome = _plain
    quantiles: tuple[float, ...] = (0.6, 0.75, 0.9)
    thresholds: tuple[float, ...] | None = None
    cov_type: str = "dyad"
    within_groups: bool = False
    autocorrelation: float = 0.0
    bandwidth: float | None = None
    is_flat: bool = True  # Whether the true effect is the same at every threshold.

    def truth(self, term: str, found: dyadreg.DistRegResults) -> np.ndarray:
        """The true effect of a term at each threshold."""
        slope = SLOPES[term]
        if self.outcome not in (_rising_slope, _slope_by_dummy):
            return np.full(found.params.shape[1], slope)
        t = np.log(found.diagnostics["threshold"].to_numpy())
        if self.outcome is _slope_by_dummy:
            return np.ones(len(t)) if term == "x" else (0.85 * t + slope) / 1.25 - t
        if term == "x":
            return slope / (1 + 0.3 * t)
        return (np.sqrt(1 + 0.6 * (t + 0.15 * t**2 + slope)) - 1) / 0.3 - t


def _pairs(periods: int, nodes: int, **options: object) -> Case:
    return Case(Kind("directed", nodes, periods, "pairs"), within_groups=True, **options)


_NORMAL = _with_shocks(stats.norm(scale=1.8))
TRUE_MODELS = {
    "50 nodes": Case(),
    "50 nodes, by node": Case(cov_type="node"),
    "150 nodes, quantiles 0.9 to 0.99": Case(Kind(nodes=150), quantiles=(0.9, 0.97, 0.99)),
    "Undirected, 70 nodes": Case(Kind("undirected", 70)),
    "Bipartite": Case(Kind("bipartite")),
    "Incomplete, by pair": Case(Kind("incomplete", 60), cov_type="pair"),
    "Three years": Case(Kind("directed", 35, 3, "years"), within_groups=True),
    "Pair effects, 2 periods": _pairs(2, 90, quantiles=(0.55, 0.65, 0.75)),
    "Pair effects, 6 periods": _pairs(6, 35),
    "A slope that rises with c": Case(outcome=_rising_slope, is_flat=False),
    "Rounded, at 2, 5 and 20": Case(outcome=_rounded, thresholds=(2, 5, 20)),
}
FALSE_MODELS = {
    "s differs by node": Case(outcome=_slope_by_node),
    "s differs with the dummy": Case(outcome=_slope_by_dummy, is_flat=False),
    "Normal shocks": Case(outcome=_NORMAL),
    "t₃ shocks": Case(outcome=_with_shocks(stats.t(3))),
    "Skewed shocks": Case(outcome=_with_shocks(stats.gumbel_r(scale=1.4))),
    "Poisson counts, at 2, 5 and 10": Case(outcome=_poisson, thresholds=(2, 5, 10)),
    "The same, with most counts zero": Case(Kind(nodes=200), _tiny_poisson, thresholds=(2, 3)),
    **{
        f"Pair effects, {periods} periods, normal, autocorrelation {rho}": _pairs(
            periods, nodes, outcome=_NORMAL, autocorrelation=rho, quantiles=(0.4, 0.55, 0.7)
        )
        for periods, nodes in ((2, 90), (6, 35))
        for rho in (0, 0.5, 0.8)
    },
    "Small senders are noisier": Case(outcome=_noise_by_node),
    "Heaped at multiples of 5": Case(Kind(nodes=70), _heaped, thresholds=(12, 25, 50)),
    "x widens the distribution": Case(outcome=_spread_by_x, is_flat=False),
    "x only starts flows": Case(
        Kind(nodes=70), _own_entry, quantiles=(0.7, 0.8, 0.9), is_flat=False
    ),
}
BANDWIDTHS = {
    "Chosen by the data" if h is None else f"h = {h:g}": Case(
        Kind(nodes=70), _rising_slope, bandwidth=h, is_flat=False
    )
    for h in (0.05, 0.125, 0.25, 0.5, 1, None)
}


def _replicate(case: Case, seed: int) -> np.ndarray:
    """By term: its estimates and errors over the truth, the band's critical value, and the test."""
    rng = np.random.default_rng([9, seed])
    data = case.kind.draw(rng, case.autocorrelation)
    index = data[list(SLOPES)] @ list(SLOPES.values()) + data["effects"]
    model = case.kind.model(data.assign(y=case.outcome(data, index, rng)))
    grid = {"thresholds": case.thresholds} if case.thresholds else {"quantiles": case.quantiles}
    res = model.fit(**grid, cov_type=case.cov_type, within_groups=case.within_groups, n_jobs=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dyadreg.DyadregWarning)
        found = res.elasticities(bandwidth=case.bandwidth)
    by_term = np.full((len(SLOPES), 4, found.params.shape[1]), np.nan)
    for figures, term in zip(by_term, SLOPES, strict=True):
        if found.params.loc[term].count() > 1:
            band, truth = found.conf_band(terms=term, draws=DRAWS), case.truth(term, found)
            figures[0], figures[1] = band["estimate"] / truth, band["se"] / np.abs(truth)
            figures[2] = band["critical_value"].max()
            figures[3] = found.test_equality(term, draws=DRAWS)["supt_pvalue"].item() < 0.05
    return by_term


def elasticity_study(count: int, case: Case) -> pd.DataFrame:
    """A row for each term, over the replications and thresholds that have an estimate."""
    found = np.array(Parallel(-1)(delayed(_replicate)(case, seed) for seed in range(count)))
    rows = {}
    for term, (ratio, se, critical, rejects) in zip(
        SLOPES, found.transpose(1, 2, 0, 3), strict=True
    ):
        z, known = np.abs(ratio - 1) / se, np.isfinite(ratio)
        some = known.any(axis=1)
        by_threshold = np.nanmean(ratio, axis=0)
        rows[term] = {
            "Estimate / truth, least": by_threshold.min(),
            "Greatest": by_threshold.max(),
            "Spread": np.nanstd(ratio, axis=0).mean(),
            "Interval covers": (z[known] < 1.96).mean(),
            "Band covers": (np.nanmax(z[some], axis=1) < critical[some, 0]).mean(),
            "Equality rejects": rejects[some, 0].mean() if case.is_flat else np.nan,
            "Gaps": 1 - known.mean(),
        }
    return pd.DataFrame(rows).T.rename_axis("Term")
