# %% [markdown]
# # Answering a referee
#
# Your paper says that distance and a common legal system matter for trade. The report asks five
# things. The data is simulated, and a common legal system matters more to some countries than to
# others.

# %%
import numpy as np

import dyadreg


def simulated_year(seed):
    data = dyadreg.simulate.gravity(90, seed=seed)
    own = 1.5 * np.random.default_rng(1).normal(size=90)
    both = sum(own[data[side].factorize(sort=True)[0]] for side in ("exporter", "importer"))
    return data.assign(trade=data["trade"] * np.exp(both * data["legal"]))


formula = "trade ~ ldist + legal + border | exporter + importer"
data, grid = simulated_year(0), [0.55, 0.65, 0.75, 0.85, 0.9]
model = dyadreg.distreg(formula, data)
res = model.fit(grid)
print(res.summary())

# %% [markdown]
# ## "The errors ignore dependence within countries"
#
# They do not: the default errors are clustered by country, in both of its roles. The table shows
# how much narrower they would be if dyads were taken to be independent.

# %%
by_dyad = model.fit(grid, cov_type="dyad")
print(dyadreg.table({"By dyad": by_dyad, "By node": res}, quantiles=[0.55, 0.9]))

# %% [markdown]
# ## "Is this driven by a few observations?"
#
# An influence is about how far the estimate would fall without that pair. Refit without the
# largest to see how far it really moves.

# %%
top = res.at(0.9)
influence = top.influence("pair")["border"]
pair = influence.abs().idxmax()
rest = data[~(data["exporter"].isin(pair) & data["importer"].isin(pair))]
without = dyadreg.distreg(formula, rest).fit(0.9).at(0.9)
print(f"{pair} has influence {influence[pair]:.2f}")
print(f"border is {top.params['border']:.2f} with it and {without.params['border']:.2f} without")

# %% [markdown]
# ## "Does it hold in another year?"
#
# Overlapping intervals do not answer that, since both years hold the same countries. Take the
# difference of the two fits, and test that it is zero at every threshold.

# %%
later = dyadreg.distreg(formula, simulated_year(1)).fit(grid)
change = dyadreg.difference(later, res)
print(change.test_equality(contrast="zero")[["supt", "supt_pvalue"]].round(3))
figure = change.plot(["ldist", "legal"])

# %% [markdown]
# ## "Is the path just heteroskedasticity?"
#
# The placebo is the path that these data would show if the mean of trade had one elasticity. Test
# whether the gap to it changes with the threshold. Use the default of 20 draws for a paper.

# %%
effects = res.between(0.75, 0.9).elasticities()
placebo = effects.placebo(draws=6)
print(dyadreg.difference(effects, placebo).test_equality()[["supt", "supt_pvalue"]].round(3))
figure = effects.plot("ldist", compare={"Placebo": placebo})

# %% [markdown]
# ## "If a path is flat, give one number"
#
# `fit_pooled` imposes one slope for all thresholds on every term, so it suits a model in which no
# equality test rejects. Otherwise, read it as a weighted average along the path.

# %%
print(model.fit_pooled(grid).table())
