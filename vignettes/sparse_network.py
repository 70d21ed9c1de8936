# %% [markdown]
# # A sparse network
#
# Households move between few of the possible pairs of places, and a statistical office lists only
# flows of 20 or more. This goes from such a list to an elasticity. The data is simulated: the true
# elasticity to distance is −1, and being in one region adds 0.5 log points.

# %%
import numpy as np
import pandas as pd

import dyadreg

rng, n = np.random.default_rng(0), 400
places = pd.DataFrame({"lat": rng.uniform(32, 46, n), "lon": rng.uniform(-115, -80, n)})
places["region"] = places["lon"] // 6 + 100 * (places["lat"] // 5)

i, j = np.nonzero(~np.eye(n, dtype=bool))
lat, lon, region = places.to_numpy().T
km, size = dyadreg.distance_km(lat[i], lon[i], lat[j], lon[j]), rng.normal(3.5, 0.6, n)
log_flow = size[i] + size[j] - np.log(km) + 0.5 * (region[i] == region[j])
households = np.floor(np.exp(log_flow + 0.5 * rng.logistic(size=len(i))))
world = pd.DataFrame({"origin": i, "destination": j, "households": households})
moves = world[world["households"] >= 20]
print(f"The list has {len(moves):,} of {len(world):,} pairs.")

# %% [markdown]
# ## Add the missing pairs
#
# dyadreg takes a pair that is not listed as unobserved. Here it means "fewer than 20", so add those
# pairs as zeros. The function gets the origins' and the destinations' rows of `places`, and returns
# each pair's covariates. The ids are the index of `places`; for a column of ids, add `node_id=`.

# %%
pairs = dyadreg.complete_pairs(
    moves,
    "origin",
    "destination",
    fill={"households": 0},
    nodes=places,
    covariates=lambda o, d: {
        "km": dyadreg.distance_km(o.lat, o.lon, d.lat, d.lon),
        "same_region": o.region == d.region,
    },
)
formula = "households ~ log(km) + same_region | origin + destination"
model = dyadreg.distreg(formula, pairs)

# %% [markdown]
# ## Choose thresholds by value
#
# Nearly every quantile is zero here, so name numbers of households. The fit asks only whether a
# flow exceeds a threshold, so the unlisted flows do no harm at any threshold from 20 up. An
# elasticity also looks at flows a little below its threshold, so start well above 20.
#
# Information runs out in the tail. `effective_dyads` says how many equally influential pairs an
# error rests on. Below about 20, expect the error itself to be imprecise. Tables mark an estimate
# if a refit shows that one pair moves it by more than that error.

# %%
res = model.fit(thresholds=[35, 50, 75, 100])
print(res.diagnostics[["share_above", "n_quadruples", "effective_dyads"]].round(4))

# %% [markdown]
# ## The table and the sentence
#
# The default estimator never estimates the fixed effects, so it stays valid where most places have
# only a few flows. Counterfactuals and average effects do need them, and are not reliable here.
#
# An elasticity uses the flows in a *window* around its threshold. Check that each window starts
# above the lowest listed flow.

# %%
effects = res.elasticities()
print(effects.diagnostics[["window_low", "window_high"]])
labels = {"log(km)": "Log distance", "same_region": "Same region", "households": "Households"}
print(effects.table(labels=labels))

# %%
at_50 = effects.at(50)
print(
    f"Among flows of about 50 households, a distance that is 1% longer lowers migration by "
    f"{-at_50.params['log(km)']:.2f}% (s.e. {at_50.bse['log(km)']:.2f})."
)
