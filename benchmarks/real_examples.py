"""The guide's figures from real data: the front page, and the cases in which little is learnt."""

import subprocess
import sys

import pandas as pd
from networks import THREE_WAY, real
from pages import DOCS, rewrite

import dyadreg

LABELS = {"rta": "Trade agreement", "trade": "trade"}


def front_page() -> None:
    """Run the README's own lines, which draw docs/front.png."""
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    code = readme.partition("```python\n")[2].partition("```")[0]
    subprocess.run([sys.executable, "-c", code], cwd=DOCS, check=True)


def weak_designs() -> None:
    panel = real("trade_panel")
    blocks = {"few-switches": _few_switches(panel), "border": _border(panel)}
    rewrite("little.md", blocks)


def _few_switches(panel: pd.DataFrame) -> str:
    res = dyadreg.distreg(THREE_WAY, panel).fit([0.25, 0.5, 0.75, 0.9, 0.95], within_groups=True)
    return res.elasticities().table(labels=LABELS).as_markdown()


def _border(panel: pd.DataFrame) -> str:
    panel = panel.assign(foreign=1 * (panel["exporter"] != panel["importer"]))
    formula = "trade ~ log(dist) + foreign | exporter^year + importer^year"
    model = dyadreg.distreg(formula, panel, self_pairs=True)
    res = model.fit([0.5, 0.75, 0.9, 0.95, 0.98], within_groups=True)
    labels = {"log(dist)": "Log distance", "foreign": "Foreign flow"}
    return res.elasticities().table(labels=labels).as_markdown()


if __name__ == "__main__":
    front_page()
    weak_designs()
