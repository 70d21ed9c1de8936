"""What users publish, word for word: each kind of result on each kind of grid.

After a deliberate change, rewrite the files with DYADREG_UPDATE_SNAPSHOTS=1 and read their diff.
"""

import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import dyadreg
from dyadreg import simulate

FOLDER = Path(__file__).parent / "snapshots"
PANEL = simulate.panel(24, 4).draw(seed=0)
GRAVITY = simulate.gravity(40, seed=0)
GRAVITY.loc[3, "ldist"] = np.nan
GRAVITY["bracket"] = pd.cut(GRAVITY.trade, [-1, 0, 20, np.inf], labels=["none", "small", "large"])
GRAVITY["giant"] = GRAVITY.trade > GRAVITY.trade.quantile(0.99)
LABELS = {"ldist": "Log distance", "trade": "Trade", "year": "Year", "since": "Years since"}
DRAWS = {"draws": 2000}
CROSS_SECTION = "ldist + legal | exporter + importer"
PAIRS = (
    "i(since, ref=-1, keep=c(-2, 0)) + ldist | exporter^year + importer^year + exporter^importer"
)


@cache
def fit(grid, method):
    if grid == "quantiles":
        model = dyadreg.distreg(f"trade ~ {CROSS_SECTION}", GRAVITY)
        return model.fit([0.3, 0.4, 0.7, 0.95], method=method)
    if grid == "values":
        model = dyadreg.distreg(f"trade ~ giant + {CROSS_SECTION}", GRAVITY, event="above")
        return model.fit(thresholds=[0, 10, 1e9], method=method, cov_type="pair")
    if grid == "categories":
        return dyadreg.distreg(f"bracket ~ {CROSS_SECTION}", GRAVITY).fit(method=method)
    if grid == "groups":
        model = dyadreg.distreg(f"trade ~ {PAIRS}", PANEL, event="above")
        return model.fit([0.5, 0.7], within_groups=True, method=method, cov_type="node")
    if grid == "pooled":
        rows = GRAVITY if method == "cmle" else GRAVITY[:1000]
        return dyadreg.distreg(f"trade ~ {CROSS_SECTION}", rows).fit_pooled([0.6, 0.7, 0.8])
    return dyadreg.logit(f"I(trade > 0) ~ {CROSS_SECTION}", GRAVITY).fit(method=method)


def words(figure):
    """Every text in a figure but its numbered ticks."""
    texts = [text for legend in figure.legends for text in legend.texts] + figure.texts
    for ax in figure.axes:
        texts += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
    return "\n".join(dict.fromkeys(text.get_text() for text in texts if text.get_text()))


def published(res):
    yield "repr", repr(res)
    yield "summary", res.summary()
    yield "summary's notes in LaTeX", res.summary().as_latex().rpartition(r"\noindent")[2]
    yield "diagnostics", res.diagnostics.T.to_string(float_format="{:.3g}".format)
    yield "table", res.table(labels=LABELS)
    yield "table in LaTeX", res.to_latex(labels=LABELS)
    if isinstance(res, dyadreg.LogitResults):
        yield "figure", words(res.plot(labels=LABELS))
        return
    yield "equality table", res.equality_table(labels=LABELS, **DRAWS)
    yield "figure", words(res.plot(labels=LABELS, **DRAWS))
    if "since::0" in res.params.index:
        yield "event study", words(res.plot_event_study(labels=LABELS, **DRAWS))


def coefficients(grid):
    yield from published(fit(grid, "cmle"))


def corrected(grid):
    yield from published(fit(grid, "bc"))


def average_effects(grid):
    yield from published(fit(grid, "bc").get_margeff())


def elasticities(grid):
    yield from published(fit(grid, "cmle").elasticities())


def difference(grid):
    yield from published(dyadreg.difference(fit(grid, "cmle"), fit(grid, "bc")))


def counterfactual(grid):
    change = {"since": 0} if grid == "groups" else {"legal": 1}
    found = fit(grid, "bc").counterfactual(change, **DRAWS)
    yield "table", found.table(labels=LABELS)
    yield "table in LaTeX", found.table(labels=LABELS).as_latex()
    if grid != "link":
        yield "figure", words(found.plot(labels=LABELS))
    if grid in ("quantiles", "values"):
        yield "figure of effects", words(found.plot("effect", labels=LABELS))


def side_by_side(grid):
    formula = "trade ~ ldist + legal + C(exporter) + C(importer)"
    ppml = smf.glm(formula, GRAVITY.dropna(), family=sm.families.Poisson()).fit(cov_type="HC1")
    ours, other = fit(grid, "cmle"), fit(grid, "bc")
    fits = {"Ours": ours, "Other": other, "Gap": dyadreg.difference(ours, other), "Mean": ppml}
    yield "table", dyadreg.table(fits, labels=LABELS)
    if isinstance(ours, dyadreg.DistRegResults):
        yield "figure", words(ours.plot(compare={"Other": other, "Mean": ppml}, **DRAWS))


# Each kind of result and each kind of grid is here at least once.
CASES = [
    (coefficients, "quantiles"),
    (coefficients, "categories"),
    (coefficients, "pooled"),
    (corrected, "values"),
    (average_effects, "link"),
    (difference, "groups"),
    (counterfactual, "quantiles"),
    (elasticities, "values"),
    (elasticities, "groups"),
    (side_by_side, "quantiles"),
]


@pytest.mark.parametrize(
    ("kind", "grid"), CASES, ids=lambda value: getattr(value, "__name__", value)
)
def test_snapshot(kind, grid):
    for method in ("cmle", "bc"):
        fit(grid, method)  # A cached fit would warn only in the first test that asks for it.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parts = list(kind(grid))
    warned = (str(w.message) for w in caught if w.category is dyadreg.DyadregWarning)
    parts.append(("warnings", "\n".join(dict.fromkeys(warned))))
    text = "".join(f"##### {title}\n{str(part).strip()}\n\n" for title, part in parts)
    file = FOLDER / f"{kind.__name__}-{grid}.txt"
    if os.environ.get("DYADREG_UPDATE_SNAPSHOTS"):
        file.write_text(text, encoding="utf-8")
    assert text == file.read_text(encoding="utf-8")
