"""Matched panels: the three estimators on simulated wages, and our errors on real salaries."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from networks import MATCHED, matched_panel, salaries

import dyadreg

WORKERS = 1500
MEDIAN_WAGE = 21.0
COEFFICIENT, ELASTICITY = 0.5, 0.15  # Of union.
BY_MATCH = "wage ~ union + log(hours) | worker^firm + year"


def _replicate(years: int, persistence: float, seed: int) -> list[dict]:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    panel = matched_panel(WORKERS, years, seed, persistence=persistence)
    model = dyadreg.distreg(MATCHED, panel, event="above")
    options = {"thresholds": MEDIAN_WAGE, "cluster": "worker", "n_jobs": 1}
    conditional = model.fit(**options, cov_adjust=True)
    within_matches = dyadreg.distreg(BY_MATCH, panel, event="above").fit(**options, cov_adjust=True)
    fits = {
        "Plain logit": (model.fit(**options, method="mle"), COEFFICIENT),
        "Bias-corrected": (model.fit(**options, method="bc"), COEFFICIENT),
        "Conditional": (conditional, COEFFICIENT),
        "Its elasticity": (conditional.elasticities(), ELASTICITY),
        "Elasticity within matches": (within_matches.elasticities(), ELASTICITY),
    }
    return [
        {"Estimate": name, "Truth": truth, "value": res.params.iloc[0, 0], "se": res.bse.iloc[0, 0]}
        for name, (res, truth) in fits.items()
    ]


def study(count: int, years: int, persistence: float) -> pd.DataFrame:
    found = Parallel(-1)(delayed(_replicate)(years, persistence, seed) for seed in range(count))
    cells = pd.DataFrame([row for rows in found for row in rows])
    cells["covers"] = np.abs(cells["value"] - cells["Truth"]) < 1.96 * cells["se"]
    return cells.groupby("Estimate", sort=False).agg(
        Truth=("Truth", "first"),
        Mean=("value", "mean"),
        Spread=("value", "std"),
        Error=("se", "median"),
        Covers=("covers", "mean"),
    )


def _gap_between_halves(panel: pd.DataFrame, seed: int) -> pd.Series:
    """The z statistic of the gap between the elasticities of two random halves of the players."""
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    players, quantiles = panel["player"].unique(), [0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
    chosen = np.random.default_rng(seed).choice(players, len(players) // 2, replace=False)
    is_chosen, thresholds = panel["player"].isin(chosen), panel["pay"].quantile(quantiles)
    first, second = (
        dyadreg.distreg("pay ~ tenure + first_team | player + team^year", half, event="above")
        .fit(thresholds=thresholds.tolist(), cluster="player", cov_adjust=True, n_jobs=1)
        .elasticities()
        for half in (panel[is_chosen], panel[~is_chosen])
    )
    z = (first.params - second.params) / np.hypot(first.bse, second.bse)
    return z.set_axis(pd.Index(quantiles, name="Quantile"), axis=1).stack()


def real_halves(count: int) -> pd.DataFrame:
    """Two halves of the players estimate the same thing, so with right errors z has a spread of 1.

    All splits are of one data set, so the figures do not converge to the truth as `count` grows.
    """
    panel = salaries()
    panel["pay"] = panel["salary"] / panel.groupby("year")["salary"].transform("mean")
    z = pd.DataFrame(Parallel(-1)(delayed(_gap_between_halves)(panel, s) for s in range(count)))
    spread, rejects = np.sqrt((z**2).mean()), (z.abs() > 1.96).sum() / z.count()
    return pd.DataFrame(
        {"Share estimated": z.count() / count, "Spread of z": spread, "Rejects": rejects}
    )
