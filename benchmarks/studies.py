"""Simulations of what goes beyond the paper: pair clustering and counterfactuals."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, logit, ndtr

import dyadreg

FORMULA = "y ~ x | i + j"
CUTS = np.array([0.0, 0.75, 1.5])


def _network(n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Fixed nodes and a symmetric covariate, with each dyad's mean outcome. θ is −1."""
    rng = np.random.default_rng(0)
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    x = rng.normal(size=(n, n)) / np.sqrt(2)
    x, (sender, receiver) = (x + x.T)[i, j], rng.normal(scale=0.5, size=(2, n))
    return pd.DataFrame({"i": i, "j": j, "x": x}), sender[i] + receiver[j] - x


def _reciprocal(n: int, rho: float, seed: int) -> list[bool]:
    data, mean = _network(n)
    shared, own = np.random.default_rng([1, seed]).normal(size=(2, n, n))
    normal = np.sqrt(rho / 2) * (shared + shared.T) + np.sqrt(1 - rho) * own
    model = dyadreg.distreg(FORMULA, data.assign(y=mean + logit(ndtr(normal[data.i, data.j]))))
    fits = [model.fit(thresholds=0, cov_type=kind, n_jobs=1) for kind in ("dyad", "pair")]
    return [bool(abs(fit.params.iat[0, 0] + 1) < 1.96 * fit.bse.iat[0, 0]) for fit in fits]


def reciprocity_study(
    count: int, n: int = 60, rhos: tuple[float, ...] = (0, 0.5, 0.9)
) -> pd.DataFrame:
    """Coverage of 95% intervals when the shocks of a pair's directions have a Gaussian copula."""
    rows = [
        np.mean(Parallel(-1)(delayed(_reciprocal)(n, rho, s) for s in range(count)), 0)
        for rho in rhos
    ]
    columns = ['"dyad" covers', '"pair" covers']
    return pd.DataFrame(rows, pd.Index(rhos, name="Correlation"), columns)


def _counterfactual(n: int, seed: int) -> list[float]:
    data, mean = _network(n)
    data["y"] = mean + np.random.default_rng([2, seed]).logistic(size=len(data))
    model, change = dyadreg.distreg(FORMULA, data, event="below"), {"x": lambda d: d.x + 2}
    options = {"thresholds": CUTS, "cov_type": "dyad", "n_jobs": 1}  # The nodes are fixed.
    plain, fit = (model.fit(method=method, **options) for method in ("mle", "bc"))
    found = fit.counterfactual(change, draws=10_000).distribution()
    before, after = (expit(CUTS[:, None] - mean + shift).mean(axis=1) for shift in (0, 2))
    truth = np.concatenate([before, after, after - before])
    inside = ((found["lower"] <= truth) & (truth <= found["upper"])).to_numpy()
    # Plain averages of predictions leave out the correction for the estimated effects.
    averages = [plain.predict(change).mean(), fit.predict(change).mean(), found["estimate"][3:6]]
    observed = fit.diagnostics["share_below"].to_numpy()
    errors = [1000 * np.mean(own.to_numpy() - observed - truth[6:]) for own in averages]
    return [*errors, inside[:6].all(), inside[6:].all()]


def counterfactual_study(count: int, n: int) -> pd.DataFrame:
    """The effect of raising x by 2: its bias in thousandths, and the coverage of 95% bands."""
    draws = np.array(Parallel(-1)(delayed(_counterfactual)(n, s) for s in range(count)))
    names = ["Bias, MLE", "Bias, corrected slopes only", "Bias, BC"]
    names += ["BC band covers both distributions", "BC band covers their difference"]
    columns = {"value": draws.mean(axis=0), "error": draws.std(axis=0) / np.sqrt(count)}
    return pd.DataFrame(columns, names)


def _quantile_effects(n: int, zeros: bool, treated: bool, logistic: bool, seed: int) -> list[float]:
    data, mean = _network(n)
    data["d"] = 1.0 * (data.x + np.random.default_rng(1).normal(size=len(data)) > 0.7)
    rng, floor = np.random.default_rng([6, seed]), -0.8 if zeros else -np.inf
    shock = rng.logistic(size=len(data)) if logistic else rng.normal(0, 1.8, len(data))
    latent = mean + 0.6 * data.d + shock
    model = dyadreg.distreg("y ~ x + d | i + j", data.assign(y=np.exp(latent) * (latent > floor)))
    fit = model.fit(thresholds=np.exp(CUTS), method="bc", cov_type="dyad", n_jobs=1)
    rows = (data.d == 1) | (not treated)
    change = fit.counterfactual({"d": 1}, baseline={"d": 0}, where=rows, draws=10_000)
    found, share = change.quantile_effects(), expit if logistic else lambda z: ndtr(z / 1.8)
    # The treatment shifts the log of every outcome, and so of every quantile, by 0.6.
    band = (found["lower"] <= 0.6) & (found["upper"] >= 0.6)
    margins = fit.get_margeff().conf_band(terms="d", draws=10_000)
    truth = (share(CUTS[:, None] - mean) - share(CUTS[:, None] - mean - 0.6)).mean(axis=1)
    lost = np.nan
    if zeros:
        true = np.mean(share(floor - mean[rows] - 0.6) - share(floor - mean[rows]))
        own = change.zero_share().loc["difference"]
        lost = own["lower"] <= true <= own["upper"]
    covered = ((margins["lower"] <= truth) & (truth <= margins["upper"])).all()
    return [band.all(), found["estimate"].mean() - 0.6, len(found), lost, covered]


def quantile_study(count: int, n: int, zeros: bool, treated: bool, logistic: bool) -> pd.Series:
    """A treatment worth 0.6 log points: the coverage of 95% bands for its effects."""
    tasks = (delayed(_quantile_effects)(n, zeros, treated, logistic, s) for s in range(count))
    names = [
        "Quantile band covers",
        "Bias",
        "Quantiles",
        "Zeros' interval covers",
        "Average-effect band covers",
    ]
    return pd.Series(np.mean(Parallel(-1)(tasks), axis=0), names)
