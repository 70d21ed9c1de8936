"""The guide's figures from real data: the front page, and the cases in which little is learnt."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from networks import THREE_WAY, long_panel
from pages import DOCS, rewrite

import dyadreg

LABELS = {"rta": "Trade agreement", "trade": "trade"}


def front_page() -> None:
    """Draw docs/front.png, and print the numbers of the sentence that goes with it."""
    model = dyadreg.distreg(THREE_WAY, long_panel())
    grid = {"quantiles": np.arange(0.6, 0.901, 0.05), "within_groups": True, "cov_type": "node"}
    effects = model.fit(**grid).elasticities()
    effects.plot(labels=LABELS, name="Effect").savefig(DOCS / "front.png", dpi=130)
    print(effects.table(quantiles="all"), effects.equality_table(pvalues=True), sep="\n")
    print(model.fit_pooled(**grid).elasticities().table())


def weak_designs() -> None:
    panel = pd.read_csv(Path(os.environ["DYADREG_DATA"]) / "trade_panel.csv.gz")
    blocks = {"few-switches": _few_switches(panel), "border": _border(panel)}
    rewrite("little.md", blocks)


def _few_switches(panel: pd.DataFrame) -> str:
    res = dyadreg.distreg(THREE_WAY, panel).fit(
        [0.25, 0.5, 0.75, 0.9, 0.95], within_groups=True, cov_type="node"
    )
    return res.elasticities().table(labels=LABELS).as_markdown()


def _border(panel: pd.DataFrame) -> str:
    panel = panel.assign(border=1 * (panel["exporter"] != panel["importer"]))
    formula = "trade ~ log(dist) + border | exporter^year + importer^year"
    model = dyadreg.distreg(formula, panel, self_pairs=True, event="above")
    res = model.fit([0.5, 0.75, 0.9, 0.95, 0.98], within_groups=True, cov_type="node")
    labels = {"log(dist)": "Log distance", "border": "Border"}
    return res.elasticities().table(labels=labels).as_markdown()


if __name__ == "__main__":
    front_page()
    weak_designs()
