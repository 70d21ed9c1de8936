# %% [markdown]
# # The paper's application
#
# Trade between 157 countries in 1986, from the data to figures and LaTeX tables in `output/`.
# `load_trade` reads `trade.dta` from the folder in `DYADREG_DATA`, or else downloads it once. Where
# it can do neither, this script says so and runs on simulated data.

# %%
from pathlib import Path

import numpy as np

import dyadreg

out = Path("output")
out.mkdir(exist_ok=True)
labels = {
    "ldist": "Log distance",
    "legal": "Legal system",
    "border": "Border",
    "language": "Language",
    "religion": "Religion",
}
try:
    trade = dyadreg.datasets.load_trade()
except dyadreg.DyadregError:
    print("The real data is not available here. ALL THAT FOLLOWS IS SIMULATED.")
    trade = dyadreg.simulate.gravity(157)
formula = f"trade ~ {' + '.join(labels)} | exporter + importer"

# %% [markdown]
# The paper differs from the defaults in two ways. Its event is that trade is at most the threshold,
# so **positive means less trade**, and its errors take dyads to be independent. Almost 55% of pairs
# do not trade, so the grid starts at 0.545, where the event is "no trade".

# %%
model = dyadreg.distreg(formula, trade, event="below")
grid = np.arange(0.545, 0.9901, 0.005)
res = model.fit(quantiles=grid, cov_type="dyad")
print(res.summary())

# %% [markdown]
# ## Coefficient paths, with the two fixed-effects logits for comparison

# %%
methods = {"Bias-corrected": "bc", "MLE": "mle"}
others = {name: model.fit(grid, method=method, cov_type="dyad") for name, method in methods.items()}
res.plot(["ldist", "legal"], compare=others, labels=labels).savefig(out / "paths.pdf")

# %% [markdown]
# ## Where do the coefficients change?
#
# Wherever this band excludes zero, the coefficient differs from its value 20 percentiles lower.

# %%
figure = res.plot_differences(lag=0.2, terms=["ldist", "legal"], labels=labels)
figure.savefig(out / "differences.pdf")

# %% [markdown]
# ## Tables
#
# Load `booktabs` in your preamble and `\input` these files.

# %%
tests = res.equality_table([0.95, 0.97, 0.99], labels=labels, stars=[0.05], caption="Equality")
tests.save(out / "equality.tex")
res.to_latex(out / "coefficients.tex", labels=labels, caption="Trade in 1986", label="tab:trade")
print(tests)

# %% [markdown]
# ## Beyond the paper
#
# In the real data, flows that share a country are correlated. The default errors allow for that,
# and only the rejection for the legal system survives them.

# %%
robust = model.fit(grid)
print(robust.test_equality()[["supt", "supt_pvalue"]])
robust.save(out / "trade.dyadreg")
