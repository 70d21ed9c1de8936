"""Coverage and size on every kind of network, and of averages in panels, under each variance."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from kinds import Kind, logistic
from scipy.special import expit

CUTS = np.array([-0.5, 0.5, 1.5])
SLOPES = np.array([1.0, 0.5])  # Of x and d, at every threshold.
DRAWS = 4000


def _index(data: pd.DataFrame, **changes: float) -> np.ndarray:
    return (data.assign(**changes)[["x", "d"]] @ SLOPES + data["effects"]).to_numpy()


def _covers(frame: pd.DataFrame, truth: np.ndarray | float) -> np.ndarray:
    return ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy()


def _coefficients(kind: Kind, cov_type: str, node_spread: float, seed: int) -> list[float]:
    rng = np.random.default_rng([7, seed])
    data = kind.draw(rng)
    # A node's own slope breaks the independence of dyads, and scales x and d alike.
    tilt = 1 + node_spread * rng.normal(size=2 * kind.nodes)[data[["i", "j"]]].sum(axis=1)
    index = (data[["x", "d"]] @ SLOPES) * tilt + data["effects"]
    model = kind.model(data.assign(y=index + logistic(data["normal"])))
    options = {"thresholds": CUTS, "cov_type": cov_type, "n_jobs": 1}
    res, pooled = model.fit(**options), model.fit_pooled(**options)
    band = res.conf_band(terms="x", draws=DRAWS)
    return [
        *band["estimate"],
        *(band["upper"] - band["estimate"]),
        pooled.params["x"],
        pooled.conf_int().loc["x"].iloc[1] - pooled.params["x"],
        _covers(res.ratio("d", "x"), SLOPES[1] / SLOPES[0]).mean(),
        res.test_monotone("x", draws=DRAWS)["supt_pvalue"].item() < 0.05,
    ]


def coefficient_study(count: int, kind: Kind, cov_type: str, node_spread: float) -> pd.Series:
    """Where slopes vary by node, the target is the estimator's own mean."""
    tasks = (delayed(_coefficients)(kind, cov_type, node_spread, seed) for seed in range(count))
    path, margin, pooled, rest = np.split(np.array(Parallel(-1)(tasks)), [3, 6, 8], axis=1)
    path_truth, pooled_truth = SLOPES[0], SLOPES[0]
    if node_spread:
        path_truth, pooled_truth = path.mean(axis=0), pooled[:, 0].mean()
    figures = {
        "Band covers": (np.abs(path - path_truth) <= margin).all(axis=1).mean(),
        "Pooled interval covers": (np.abs(pooled[:, 0] - pooled_truth) <= pooled[:, 1]).mean(),
        "Fieller covers": rest[:, 0].mean(),
        "Monotonicity rejects": rest[:, 1].mean(),
    }
    return pd.Series(figures)


def _averages(kind: Kind, cov_type: str, autocorrelation: float, seed: int) -> list[float]:
    data = kind.draw(np.random.default_rng([8, seed]), autocorrelation)
    model = kind.model(data.assign(y=_index(data) + logistic(data["normal"])))
    res = model.fit(thresholds=CUTS[:2], method="bc", cov_type=cov_type, n_jobs=1)
    margins, shares = res.get_margeff(), res.counterfactual({"d": 0}, draws=DRAWS).distribution()
    observed, without, treated = (
        expit(_index(data, **change) - CUTS[:2, None]).mean(axis=1)
        for change in ({}, {"d": 0}, {"d": 1})
    )
    inside = _covers(shares, np.concatenate([observed, without, without - observed]))
    return [
        _covers(margins.conf_band(terms="d", draws=DRAWS), treated - without).all(),
        inside[:4].all(),
        inside[4:].all(),
        margins.bse.loc["d"].iloc[0],
        margins.params.loc["d"].iloc[0],
    ]


def average_study(count: int, kind: Kind, cov_type: str, autocorrelation: float) -> pd.Series:
    """The effect of a dummy by the corrected estimator. The truth is each sample's own."""
    tasks = (delayed(_averages)(kind, cov_type, autocorrelation, seed) for seed in range(count))
    found = np.array(Parallel(-1)(tasks), float)
    names = ["Average effect covers", "Both distributions", "Their difference"]
    figures = pd.Series(found[:, :3].mean(axis=0), names)
    figures["Error over spread"] = np.nanmean(found[:, 3]) / np.nanstd(found[:, 4])
    return figures
