# %% [markdown]
# # Quick start
#
# How do trade barriers act on small flows and on large ones? This runs the paper's job, 90
# thresholds with joint inference, on simulated data with the size and columns of the real thing.

# %%
import numpy as np

import dyadreg

data = dyadreg.simulate.gravity(157, seed=0)
formula = "trade ~ ldist + legal + border + language + religion | exporter + importer"
res = dyadreg.distreg(formula, data).fit(quantiles=np.arange(0.545, 0.9901, 0.005))
print(res.summary())

# %% [markdown]
# Each column is a logit for "trade is at or below this threshold". Distance has a positive
# coefficient because it makes low trade more likely. The data is simulated, so the truth is known:

# %%
truth = dyadreg.simulate.gravity_params(res.diagnostics["threshold"])
print("\nTrue coefficients of the simulated data")
print(truth[[0.545, 0.65, 0.8, 0.9, 0.99]].round(3))

# %% [markdown]
# The band covers a whole path at once, so it shows where a coefficient changes.

# %%
figure = res.plot(["ldist", "legal"], labels={"ldist": "Log distance", "legal": "Legal system"})
