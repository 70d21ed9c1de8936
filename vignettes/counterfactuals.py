# %% [markdown]
# # Counterfactuals
#
# What would the distribution of trade be with other covariates? That needs the fixed effects, which
# the conditional estimator never estimates, so use `method="bc"`, and only where the network is
# dense. The effects stay as they are: this is a partial effect, not a new equilibrium. The data
# is simulated.

# %%
from pathlib import Path

import numpy as np

import dyadreg

out = Path("output")
out.mkdir(exist_ok=True)
data = dyadreg.simulate.gravity(100, seed=0)
model = dyadreg.distreg("trade ~ ldist + legal + border | exporter + importer", data)
res = model.fit(quantiles=np.arange(0.52, 0.901, 0.01), method="bc")

# %% [markdown]
# ## Every distance doubled
#
# The difference is the rise in the share of pairs at or below each threshold.

# %%
farther = res.counterfactual({"ldist": lambda d: d.ldist + np.log(2)})
print(farther.distribution().loc["difference"].iloc[::10].round(3))
farther.plot(names=("Observed", "Distance doubled")).savefig(out / "distance.pdf")

# %% [markdown]
# ## A common legal system for all, against none
#
# Quantile effects are in log points, and do not depend on the grid fitted above.

# %%
law = res.counterfactual({"legal": 1}, baseline={"legal": 0})
print(law.table([0.6, 0.7, 0.8, 0.9], names=("None", "All")))
law.plot("quantile", names=("None", "All")).savefig(out / "legal.pdf")

# %% [markdown]
# ## The pieces

# %%
print(res.at(0.75).fixed_effects().head(3), res.at(0.75).predict().head(3), sep="\n\n")
