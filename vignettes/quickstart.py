# %% [markdown]
# # Quick start
#
# How much do trade barriers hold back small flows, and how much large ones? The data is simulated,
# with one row for each exporter and importer among 157 countries. Over half of the flows are zero.

# %%
import numpy as np

import dyadreg

data = dyadreg.simulate.gravity(157, seed=0)
labels = {"ldist": "Log distance", "legal": "Same legal system", "trade": "Trade"}
print(data[["exporter", "importer", "trade", "ldist", "legal"]].head().round(2))

# %% [markdown]
# ## Fit
#
# The fixed effects come after the bar. At each quantile of trade, which is called a *threshold*,
# the model is a logit for "this flow is larger". A positive coefficient thus means more trade.
# Errors are clustered by country. The summary ends with notes: read them.

# %%
model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
res = model.fit(quantiles=np.arange(0.65, 0.951, 0.05))
print(res.summary())

# %% [markdown]
# ## Get the effect on trade
#
# Those coefficients are log odds. `elasticities()` turns them into effects on trade itself, in log
# points, for flows of each size. The shaded band covers the whole path at once.

# %%
effects = res.elasticities()
print(effects.table(labels=labels))
figure = effects.plot(labels=labels)

# %% [markdown]
# ## Write the sentence
#
# Test whether the effect differs between thresholds, and do not compare intervals by eye.

# %%
small, large = effects.at(0.65), effects.at(0.95)
p_value = effects.test_equality()["supt_pvalue"]["ldist"]
test = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
print(
    f"Trade's elasticity to distance is {small.params['ldist']:.2f} "
    f"(s.e. {small.bse['ldist']:.2f}) for flows at the 65th percentile, and "
    f"{large.params['ldist']:.2f} (s.e. {large.bse['ldist']:.2f}) at the 95th "
    f"(test of equality: {test})."
)

# %% [markdown]
# Noise that shrinks as flows grow can make a path slope too. Before you claim that an effect varies
# with size, test the path against `effects.placebo()`, as the front page does.
#
# `effects.to_latex("table.tex", labels=labels)` and `figure.savefig("figure.pdf")` write the files
# for a paper.
