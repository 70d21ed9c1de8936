"""Matched panels: the three estimators on simulated wages."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from networks import MATCHED, matched_panel

import dyadreg

WORKERS = 1500
MEDIAN_WAGE = 21.0
COEFFICIENT, ELASTICITY = 0.5, 0.15  # Of union.
BY_MATCH = "wage ~ union + log(hours) | worker^firm + year"


def _replicate(years: int, persistence: float, seed: int) -> list[dict]:
    warnings.simplefilter("ignore", dyadreg.DyadregWarning)
    panel = matched_panel(WORKERS, years, seed, persistence=persistence)
    model = dyadreg.distreg(MATCHED, panel)
    options = {"thresholds": MEDIAN_WAGE, "n_jobs": 1}
    conditional = model.fit(**options)
    within_matches = dyadreg.distreg(BY_MATCH, panel).fit(**options)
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
