# %% [markdown]
# # Wages in matched data
#
# Does a union contract raise low wages more than high ones? Able workers go to good firms, and
# both are more often unionised, so the model needs an effect for each worker and each firm. A plain
# logit with those effects is badly biased, since each worker has only a few years. The conditional
# estimator never estimates them.
#
# The panel is simulated: 8,000 workers and 300 firms over ten years, with one row for each worker
# and year. A contract adds 0.2 log points to the lowest wages, and less to higher ones.

# %%
import numpy as np
import pandas as pd

import dyadreg

rng = np.random.default_rng(0)
n_workers, n_firms, n_years = 8000, 300, 10
shape = n_years, n_workers
ability, quality = rng.normal(0, 0.3, n_workers), np.sort(rng.normal(0, 0.15, n_firms))

# Each year one worker in seven takes an offer. Abler workers get offers from better firms.
offers = ability + rng.normal(0, 0.6, shape)
firm = offers.argsort().argsort() * n_firms // n_workers
for t in range(1, n_years):
    firm[t] = np.where(rng.random(n_workers) < 1 / 7, firm[t], firm[t - 1])

year, worker = np.indices(shape)
union = ability + quality[firm] + rng.normal(size=shape) > 0.5
hours = 35 * np.exp(rng.normal(0, 0.2, shape))
without = ability + quality[firm] + 0.3 * np.log(hours / 35) + 0.15 * rng.logistic(size=shape)
log_wage = without + union * np.clip(0.12 - 0.1 * without, 0, 0.2)
columns = {"worker": worker, "firm": firm, "year": 2010 + year, "union": union, "hours": hours}
columns["wage"] = 20 * np.exp(log_wage + 0.04 * year)  # Wages grow by 4% a year.
panel = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
print(panel.head(3).round(1))

# %% [markdown]
# ## Deflate first
#
# A threshold is the same number in every year. In nominal wages, a high one would be crossed only
# in the last years, and would mean a rich worker early on and an ordinary one later. So divide by
# a price index, or as here by each year's mean.

# %%
panel["pay"] = panel["wage"] / panel.groupby("year")["wage"].transform("mean")

# %% [markdown]
# ## Choose the fixed effects
#
# - `worker + firm^year` has an effect for each worker, and for each firm in each year. It is
#   informed by two workers who share two firm-years: colleagues who stay, or who move together.
# - `worker^firm + year` has an effect for each match of a worker with a firm, and for each year. It
#   is informed by any two matches that last over the same two years.
# - `worker + firm`, on one row for each match, is informed by two workers who have both worked at
#   the same two firms.
#
# In each case, one worker's pay must cross the threshold upwards while the other's crosses it
# downwards. The first model nests separate worker, firm and year effects, and is the usual choice.
# The second allows some workers to suit some firms, and needs a variable that changes within a
# match. Tenure will not do, since it rises in step with the year: only the matches with a break in
# them would inform it. Only the third serves a variable that never changes within a match, and only
# movers inform it.

# %%
terms = "pay ~ union + log(hours)"
by_firm_year = dyadreg.distreg(f"{terms} | worker + firm^year", panel)
by_match = dyadreg.distreg(f"{terms} | worker^firm + year", panel)

# %% [markdown]
# ## Fit
#
# The default errors allow for dependence among a worker's years, and among colleagues in one year.
# Do not replace them by `cluster="worker"`, which ignores the second. If a variable is set for a
# whole firm over many years, use `cluster=["worker", "firm"]`.

# %%
grid = [0.1, 0.25, 0.5, 0.75, 0.9]
effects = by_firm_year.fit(grid).elasticities()
within_matches = by_match.fit(grid).elasticities()

labels = {"union": "Union contract", "log(hours)": "Log hours", "pay": "relative pay"}
labels |= {"worker": "Worker", "firm": "Firm", "year": "Year"}
print(effects.table(labels=labels))

# %% [markdown]
# "Informative obs." counts the rows that are in some informative quadruple. Report it, since it is
# much less than the sample. The two models agree here:

# %%
figure = effects.plot(compare={"Match effects": within_matches}, name="Firm-years", labels=labels)

# %%
low, high = (effects.at(quantile) for quantile in (0.1, 0.9))
pvalue = effects.test_equality().loc["union", "supt_pvalue"]
print(
    f"A union contract raises pay at the 10th percentile by {low.params['union']:.2f} log points "
    f"(s.e. {low.bse['union']:.3f}), and at the 90th by {high.params['union']:.2f} "
    f"(s.e. {high.bse['union']:.3f}); a test of equality gives "
    + ("p < 0.001." if pvalue < 0.001 else f"p = {pvalue:.3f}.")
)

# %% [markdown]
# ## What this assumes
#
# Mobility must be *exogenous*. Where a worker goes may depend on the worker, on the firm and on the
# year, since those have fixed effects. It must not depend on the worker's passing shocks to pay. If
# workers leave after a bad year, or take a job because it suits them unusually well, the first
# model is biased. Match effects allow for the second of these, and not for the first.
#
# Shocks that persist from year to year inflate the coefficients. They leave the elasticities almost
# unchanged, which is one more reason to report those.
