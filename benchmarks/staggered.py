"""An event study in which early signers gain more than late ones, and nothing happens before."""

import warnings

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
    return model.fit(0.5, cov_type="dyad", cov_adjust=True, n_jobs=1).at(0.5).elasticities()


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
