# %% [markdown]
# # Link formation
#
# `logit` models the probability of a link, with the usual signs. Fixed effects absorb how outgoing
# and how popular each node is, so what is left is homophily. All data here is simulated, with
# coefficients of 1 for `same_group` and −0.5 for `age_gap`.

# %%
import numpy as np
import pandas as pd

import dyadreg

rng = np.random.default_rng(0)
people = pd.DataFrame({"id": range(120), "group": rng.integers(4, size=120)})
people["age"], people["effect"] = rng.normal(size=120), rng.normal(-1.2, 0.7, size=120)
pairs = people.merge(people, how="cross", suffixes=("_i", "_j")).query("id_i != id_j")
pairs["same_group"] = pairs["group_i"] == pairs["group_j"]
pairs["age_gap"] = (pairs["age_i"] - pairs["age_j"]).abs()
surplus = pairs["same_group"] - 0.5 * pairs["age_gap"] + pairs["effect_i"] + pairs["effect_j"]
pairs["link"] = surplus > rng.logistic(size=len(pairs))
formula = "link ~ same_group + age_gap | id_i + id_j"

# %% [markdown]
# ## Directed: who asks whom for advice
#
# Links are often returned, which the default errors allow for.

# %%
directed = dyadreg.logit(formula, pairs).fit()
print(directed.summary())

# %% [markdown]
# ## Undirected: friendships
#
# List each pair once, or in both directions if they agree. This is Graham's tetrad logit.

# %%
undirected = dyadreg.logit(formula, pairs.query("id_i < id_j"), network="undirected").fit()

# %% [markdown]
# ## Bipartite: borrowers and lenders
#
# The two sides are different things, even where their ids happen to be equal.

# %%
loans = pairs.query("id_i < 80 and id_j >= 80")
bipartite = dyadreg.logit(formula, loans, network="bipartite").fit()
print(dyadreg.table({"Directed": directed, "Undirected": undirected, "Bipartite": bipartite}))

# %% [markdown]
# How large an age gap offsets being in the same group?

# %%
print(directed.ratio("same_group", "age_gap")[["estimate", "lower", "upper"]])
figure = directed.plot()
