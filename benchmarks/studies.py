"""Simulations of what goes beyond the paper: pair clustering and counterfactuals."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, logit, ndtr

import dyadreg

FORMULA = "y ~ x | i + j"
CUTS = np.array([-1.0, 0.0, 1.0])


def _network(n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Fixed nodes and a symmetric covariate, with each dyad's mean outcome. θ is 1."""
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
    covers = [bool(abs(fit.params.iat[0, 0] - 1) < 1.96 * fit.bse.iat[0, 0]) for fit in fits]
    return [*covers, "cov_type='pair'" in str(fits[0].summary())]


def reciprocity_study(
    count: int, n: int = 60, rhos: tuple[float, ...] = (0, 0.5, 0.9)
) -> pd.DataFrame:
    """Coverage of 95% intervals when the shocks of a pair's directions have a Gaussian copula."""
    rows = [
        np.mean(Parallel(-1)(delayed(_reciprocal)(n, rho, s) for s in range(count)), 0)
        for rho in rhos
    ]
    columns = ['"dyad" covers', '"pair" covers', "Summary suggests pair"]
    return pd.DataFrame(rows, pd.Index(rhos, name="Correlation"), columns)


def _counterfactual(n: int, method: str, seed: int) -> list[float]:
    data, mean = _network(n)
    data["y"] = mean + np.random.default_rng([2, seed]).logistic(size=len(data))
    fit = dyadreg.distreg(FORMULA, data).fit(thresholds=CUTS, method=method, n_jobs=1)
    found = fit.counterfactual({"x": lambda d: d.x + 1}, draws=10_000).distribution()
    before, after = (expit(CUTS[:, None] - mean + shift).mean(axis=1) for shift in (0, 1))
    truth = np.concatenate([before, after, after - before])
    inside = ((found["lower"] <= truth) & (truth <= found["upper"])).to_numpy()
    return [(found["estimate"].to_numpy() - truth)[3:6].mean(), inside[:6].all(), inside[6:].all()]


def counterfactual_study(count: int, sizes: tuple[int, ...] = (40, 80)) -> pd.DataFrame:
    """Bias of the distribution with x raised by one, and the coverage of the 95% bands."""
    rows = []
    for n in sizes:
        for method in ("mle", "bc"):
            draws = np.array(
                Parallel(-1)(delayed(_counterfactual)(n, method, s) for s in range(count))
            )
            bias, both, effect = draws.mean(axis=0)
            rows.append(
                [f"{n}, {method.upper()}", bias, draws[:, 0].std() / np.sqrt(count), both, effect]
            )
    columns = ["Nodes, method", "Bias", "Its error", "Distributions covered", "Difference covered"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[0])
