"""The paper's data: coefficients beside elasticities, checked against quantile effects."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from networks import GRAVITY
from pages import DOCS

import dyadreg

LEVELS = np.arange(0.62, 0.981, 0.02)
CHECKED = [0.62, 0.7, 0.8, 0.9, 0.95, 0.98]
LABELS = {"ldist": "Log distance", "legal": "Common legal system"}
STEP = 0.1  # In log distance. The quantile effect of this change is shown per unit.


def draw() -> dict[str, str]:
    """Write docs/elasticities.png, and return the table of the check."""
    model = dyadreg.distreg(GRAVITY, dyadreg.datasets.load_trade())
    res, corrected = model.fit(LEVELS), model.fit(0.8, method="bc")
    effects = res.elasticities()
    nearer = corrected.counterfactual({"ldist": lambda data: data["ldist"] - STEP})
    common = corrected.counterfactual({"legal": 1}, baseline={"legal": 0})
    checks = {
        "ldist": nearer.quantile_effects(CHECKED)["estimate"] / -STEP,
        "legal": common.quantile_effects(CHECKED)["estimate"],
    }

    figure, axes = plt.subplots(2, 2, figsize=(7, 5.2), layout="constrained")
    res.plot(list(LABELS), labels=LABELS, ax=axes[:, 0], name="Coefficient")
    effects.plot(list(LABELS), labels=LABELS, ax=axes[:, 1], name="Elasticity")
    for ax, check in zip(axes[:, 1], checks.values(), strict=True):
        ax.plot(check, "s", color="#b5321e", markersize=4, label="Corrected quantile effect")
    axes[0, 1].legend(frameon=False, fontsize=8)
    figure.savefig(DOCS / "elasticities.png", dpi=130)

    res = model.fit(CHECKED)
    rows = {}
    for term, label in LABELS.items():
        rows[f"{label}, coefficient"] = res.params.loc[term]
        rows[f"{label}, elasticity"] = res.elasticities().params.loc[term]
        rows[f"{label}, corrected quantile effect"] = checks[term]
    table = pd.DataFrame(rows).T.rename_axis("Quantile")
    return {"elasticity-figure": table.to_markdown(floatfmt=".2f")}
