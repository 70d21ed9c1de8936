# %% [markdown]
# # Trade agreements, with pair effects
#
# Countries that sign agreements would trade more anyway. Pair effects take that out, so that only
# changes within a pair count. The panel is simulated: 80 countries over eight years.

# %%
import dyadreg

design = dyadreg.simulate.panel(80, 8)
panel = design.draw(seed=0)
two_way = "exporter^year + importer^year"
three_way = "exporter^year + importer^year + exporter^importer"

# %% [markdown]
# ## What do pair effects change?
#
# The true coefficients of `rta` at these three values of trade are 1, 0.81 and 0.63. Without pair
# effects, the estimate also picks up who signs.

# %%
values = [0, 5, 50]
fits = {
    "No pair effects": dyadreg.distreg(f"trade ~ rta + ldist | {two_way}", panel),
    "Pair effects": dyadreg.distreg(f"trade ~ rta | {three_way}", panel),
}
print(dyadreg.table({name: model.fit(thresholds=values) for name, model in fits.items()}))

# %% [markdown]
# ## Across the distribution
#
# Real flows grow over time, and a threshold is the same amount in every year. So divide by each
# year's mean. The elasticities are effects on trade, in log points.

# %%
panel["trade"] /= panel.groupby("year")["trade"].transform("mean")
model = dyadreg.distreg(f"trade ~ rta | {three_way}", panel)
effects = model.fit([0.6, 0.7, 0.8, 0.9]).elasticities()
figure = effects.plot(labels={"rta": "Trade agreement"})
print(effects.test_equality()[["supt", "supt_pvalue"]].round(3))

# %% [markdown]
# ## An event study
#
# `since` counts the years from an agreement's start, cut off at ±3. Pairs that never sign stay at
# −1, the reference. The simulated agreement acts in full at once, and not before.

# %%
study = dyadreg.distreg(f"trade ~ i(since, ref=-1) | {three_way}", panel)
events = study.fit(0.5).at(0.5)
figure = events.plot_event_study(labels={"since": "Years since the agreement began"})

# %% [markdown]
# Do the years before differ from the reference?

# %%
before = "since::-3 = 0, since::-2 = 0"
print(f"No trend before signing: p = {events.wald_test(before).pvalue:.2f}")

# %% [markdown]
# Pair effects assume that a pair's shocks neither persist nor lead it to sign. The guide to panels
# says what happens otherwise, and how to let the effect differ with the year of signing.
