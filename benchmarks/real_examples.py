"""The guide's figures from real data: the front page, and the cases in which little is learnt."""

import subprocess
import sys
from collections.abc import Iterable

import numpy as np
import pandas as pd
import staggered
from networks import THREE_WAY, real
from pages import DOCS, rewrite

import dyadreg

LABELS = {"rta": "Trade agreement"}


def front_page() -> None:
    """Run the README's own lines, which draw docs/front.png."""
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    code = readme.partition("```python\n")[2].partition("```")[0]
    subprocess.run([sys.executable, "-c", code], cwd=DOCS, check=True)


def weak_designs() -> None:
    panel = real("trade_panel")
    panel["trade"] /= panel.groupby("year")["trade"].transform("mean")
    blocks = {"few-switches": _few_switches(panel), "border": _border(panel)}
    rewrite("little.md", blocks)


def agreements() -> None:
    """The guide's own lines for a real panel, beside PPML on the same rows and cohorts."""
    page = (DOCS / "panels.md").read_text(encoding="utf-8")
    code = (
        page.partition("## What does a real panel need")[2].split("```")[1].removeprefix("python")
    )
    found = {"panel": real("long_panel"), "dyadreg": dyadreg}
    exec(code, found)
    columns = {}
    for quantile in found["study"].params:
        both = pd.concat(found[name].at(quantile).tidy() for name in ("study", "overall"))
        columns[f"Quantile {quantile}"] = both[["estimate", "se"]].to_numpy()
    columns["PPML"] = _ppml_by_cohort(found["rows"])
    cells = {name: _with_errors(*values.T) for name, values in columns.items()}
    labels = ["−3 or before", "−2", "0", "1", "2", "3 or later", "All from 0"]
    table = pd.DataFrame(cells, pd.Index(labels, name="Periods since"))
    # The page's lines have divided this panel's trade by its year's mean.
    by_size = staggered.by_size(found["panel"], 4)
    small_less_large = by_size.t_test(" - ".join(by_size.params.index[:2]))
    blocks = {
        "cohorts": table.to_markdown(),
        "real-sizes": "On the real panel above, with spans of four years, the effect on small "
        f"flows less that on large ones is {small_less_large.effect.item():.2f} "
        f"(s.e. {small_less_large.sd.item():.2f}).",
    }
    rewrite("panels.md", blocks)


def _ppml_by_cohort(rows: pd.DataFrame) -> np.ndarray:
    """Means and errors for each period and then overall, weighted by rows as `aggregate` is."""
    import pyfixest

    is_moved = rows["since"] != -1
    sizes = rows[is_moved].groupby(["since", "cohort"]).size()
    dummies = {
        f"cell{n}": 1.0 * ((rows["since"] == since) & (rows["cohort"] == cohort))
        for n, (since, cohort) in enumerate(sizes.index)
    }
    formula = THREE_WAY.replace("rta", " + ".join(dummies))
    ppml = pyfixest.fepois(formula, rows.assign(**dummies), vcov={"CRV1": "exporter + importer"})
    since = sizes.index.get_level_values("since").to_numpy()
    weights = np.vstack([np.unique(since)[:, None] == since, since >= 0]) * sizes.to_numpy()
    weights = weights / weights.sum(axis=1, keepdims=True)
    errors = np.sqrt(np.diag(weights @ ppml._vcov @ weights.T))
    return np.c_[weights @ ppml.coef().to_numpy(), errors]


def _few_switches(panel: pd.DataFrame) -> str:
    res = dyadreg.distreg(THREE_WAY, panel).fit([0.25, 0.5, 0.75, 0.9, 0.95])
    return _estimates(res.elasticities(), LABELS)


def _border(panel: pd.DataFrame) -> str:
    panel = panel.assign(foreign=1 * (panel["exporter"] != panel["importer"]))
    formula = "trade ~ log(dist) + foreign | exporter^year + importer^year"
    model = dyadreg.distreg(formula, panel, self_pairs=True)
    res = model.fit([0.5, 0.75, 0.9, 0.95, 0.98])
    labels = {"log(dist)": "Log distance", "foreign": "Foreign flow"}
    return _estimates(res.elasticities(), labels)


def _estimates(effects: dyadreg.DistRegResults, labels: dict[str, str]) -> str:
    """Each estimate with its error and any mark."""
    cells = effects.params.apply(lambda column: _with_errors(column, effects.bse[column.name]))
    cells += np.where(effects._view().fragile.T, " §", "")
    return cells.rename(labels).rename_axis("Quantile").to_markdown()


def _with_errors(estimates: Iterable[float], errors: Iterable[float]) -> list[str]:
    """Each estimate with its error in parentheses, or a dash for a gap."""
    return [
        "–" if np.isnan(se) else f"{estimate:.2f} ({se:.2f})"
        for estimate, se in zip(estimates, errors, strict=True)
    ]


if __name__ == "__main__":
    front_page()
    weak_designs()
    agreements()
