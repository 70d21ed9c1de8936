# %% [markdown]
# # From the data to a paper
#
# Three tables and three figures on the effect of trade agreements, written to `output/` with the
# LaTeX document that holds them. The panel is simulated. For your own, change this first cell.

# %%
from pathlib import Path

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import dyadreg

panel = dyadreg.simulate.panel(70, 8).draw(seed=0)
year, controls, source = 2007, "ldist", "Simulated data."
labels = {
    "trade": "Trade",
    "rta": "Trade agreement",
    "ldist": "Log distance",
    "exporter": "Exporter",
    "importer": "Importer",
    "year": "Year",
    "since": "Years since the agreement began",
}
grid = [0.6, 0.75, 0.9]  # These quantiles lie above the zeros.

# %% [markdown]
# ## The main table, beside PPML
#
# Elasticities are in log points, as PPML's coefficients are. A fit from pyfixest goes into the
# table in the same way as this one from statsmodels.

# %%
out = Path("output")
out.mkdir(exist_ok=True)
last = panel[panel["year"] == year].dropna()
model = dyadreg.distreg(f"trade ~ rta + {controls} | exporter + importer", last)
elasticities = model.fit(grid).elasticities()
dummies = f"trade ~ rta + {controls} + C(exporter) + C(importer)"
ppml = smf.glm(dummies, last, family=sm.families.Poisson()).fit(cov_type="HC1")
main = dyadreg.table(
    {"Distribution regression": elasticities, "Mean": ppml},
    labels=labels,
    caption=f"Trade agreements across the distribution, {year}",
    label="tab:main",
)
main.save(out / "main.tex")
main

# %% [markdown]
# ## Robustness
#
# In the panel, trade is taken relative to its year's mean. What differs between columns gets a
# row, and `rows=` adds your own.

# %%
by_year = "exporter^year + importer^year"
panel["trade"] /= panel.groupby("year")["trade"].transform("mean")
pooled = dyadreg.distreg(f"trade ~ rta + {controls} | {by_year}", panel)
pairs = dyadreg.distreg(f"trade ~ rta | {by_year} + exporter^importer", panel)
fits = [one.fit(0.7) for one in (model, pooled, pairs)]
robustness = dyadreg.table(
    fits,
    labels=labels,
    rows={"Years": [year, "All", "All"]},
    caption="Other samples and fixed effects",
)
robustness.save(out / "robustness.tex")
robustness

# %% [markdown]
# ## What if every pair had an agreement?
#
# An elasticity is the effect on flows of one size. For the effect on the whole distribution,
# compare a world with agreements for all to one with none. That needs the fixed effects, and so the
# bias-corrected logit.

# %%
corrected = model.fit(grid, method="bc")
agreement = corrected.counterfactual({"rta": 1}, baseline={"rta": 0})
effects = agreement.table(
    [0.7, 0.8, 0.9],
    names=("No agreements", "Agreements for all"),
    labels=labels,
    caption=f"The effect of an agreement on the quantiles of trade, {year}",
)
effects.save(out / "effects.tex")
effects

# %% [markdown]
# ## Three figures

# %%
path = model.fit(np.arange(0.6, 0.951, 0.05)).elasticities()
figure = path.plot(path.params.index[:2], compare={"PPML": ppml}, labels=labels)
figure.savefig(out / "paths.pdf")

# %%
agreement.plot("effect", labels=labels).savefig(out / "effects.pdf")

# %%
formula = f"trade ~ i(since, ref=-1) | {by_year} + exporter^importer"
events = dyadreg.distreg(formula, panel)
study = events.fit([0.6, 0.8])
study.plot_event_study(labels=labels).savefig(out / "events.pdf")

# %% [markdown]
# ## The document
#
# It opens with the sentence for the abstract. Run `pdflatex paper` in `output/`.

# %%
figures = {
    "paths": (1, "Elasticities across the distribution, beside PPML"),
    "effects": (0.66, "The effect of an agreement on each quantile of trade"),
    "events": (1, "Before and after an agreement, with pair effects"),
}
top = elasticities.at(0.9)
sentence = (
    f"An agreement raises flows at the 90th percentile by {top.params['rta']:.2f} log points "
    f"(s.e.~{top.bse['rta']:.2f})."
)
lines = [
    r"\documentclass[11pt]{article}",
    r"\usepackage[margin=1in]{geometry}",
    r"\usepackage{booktabs,graphicx}",
    rf"\begin{{document}}\section*{{Results}} {sentence} {source}",
    *(rf"\input{{{name}}}" for name in ("main", "robustness", "effects")),
]
for name, (width, caption) in figures.items():
    picture = rf"\includegraphics[width={width}\linewidth]{{{name}.pdf}}"
    lines.append(rf"\begin{{figure}}[htbp]\centering{picture}\caption{{{caption}}}\end{{figure}}")
(out / "paper.tex").write_text("\n".join([*lines, r"\end{document}"]), encoding="utf-8")
print(sorted(file.name for file in out.glob("*.tex")))
