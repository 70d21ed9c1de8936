# %% [markdown]
# # Your own data
#
# dyadreg needs one row for each observed pair. The files here are simulated stand-ins for yours.

# %%
from pathlib import Path

import pandas as pd

import dyadreg

out = Path("output")
out.mkdir(exist_ok=True)
example = dyadreg.simulate.gravity(60, seed=1).replace({"C01": "NA"})
example.to_stata(out / "flows.dta", write_index=False)
example.to_csv(out / "flows.csv", index=False, sep=";", decimal=",")
formula = "trade ~ ldist + legal | exporter + importer"

# %% [markdown]
# ## Stata and CSV files
#
# Tell pandas how the file was written. `keep_default_na=False` keeps Namibia, whose code `NA`
# would be read as missing; `na_values` then lists what really is missing.

# %%
stata = pd.read_stata(out / "flows.dta")
data = pd.read_csv(out / "flows.csv", sep=";", decimal=",", keep_default_na=False, na_values=[""])
print(dyadreg.distreg(formula, stata).fit([0.6, 0.8]).params)

# %% [markdown]
# ## What was left out?
#
# Incomplete rows, and terms that the fixed effects absorb, give a warning and stay on record.

# %%
data.loc[:9, "ldist"] = None
data["openness"] = data.groupby("exporter")["legal"].transform("mean")
with_openness = "trade ~ ldist + legal + openness | exporter + importer"
res = dyadreg.distreg(with_openness, data).fit()
print(res.dropped, res.omitted, data[~res.sample].head(3), sep="\n\n")

# %% [markdown]
# ## A list of positive flows only
#
# An absent pair counts as unobserved, never as zero. If yours are zeros, add them first, and then
# merge in the covariates, which the added pairs need too.

# %%
flows = example.loc[example["trade"] > 0, ["exporter", "importer", "trade"]]
pairs = dyadreg.complete_pairs(flows, "exporter", "importer", fill={"trade": 0})
pairs = pairs.merge(example.drop(columns="trade"), on=["exporter", "importer"], how="left")
print(dyadreg.distreg(formula, pairs).fit([0.6, 0.8]).params)

# %% [markdown]
# ## A panel
#
# `exporter^year` gives each exporter its own effect in each year. The coefficients and the
# thresholds are common to all years, and errors are clustered by country across them.

# %%
years = [dyadreg.simulate.gravity(40, seed=year).assign(year=year) for year in (2000, 2005, 2010)]
by_year = "trade ~ ldist + legal | exporter^year + importer^year"
panel = dyadreg.distreg(by_year, pd.concat(years))
print(panel.fit([0.6, 0.8]).summary())
