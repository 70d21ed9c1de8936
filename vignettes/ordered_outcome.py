# %% [markdown]
# # An ordered outcome
#
# Each of 60 colleagues says how much they trust each of the others. Some trust everyone, and some
# are trusted by all; the fixed effects absorb both. The data is simulated: sharing an office adds
# 0.8 to the log odds of a higher answer, and each decade of difference in age takes off 0.4.

# %%
import numpy as np
import pandas as pd

import dyadreg

rng, n = np.random.default_rng(0), 60
i, j = np.nonzero(~np.eye(n, dtype=bool))
office, age = rng.integers(5, size=n), rng.uniform(2.5, 6.5, n)
trusting, trusted = rng.normal(0, 0.6, (2, n))
data = pd.DataFrame({"rater": i, "rated": j, "same_office": 1 * (office[i] == office[j])})
data["age_gap"] = np.abs(age[i] - age[j])
latent = 0.8 * data["same_office"] - 0.4 * data["age_gap"] + trusting[i] + trusted[j]
answers = ["none", "little", "some", "full"]
cuts = [-np.inf, -1.5, -0.3, 1, np.inf]
data["trust"] = pd.cut(latent + rng.logistic(size=len(i)), cuts, labels=answers)

# %% [markdown]
# ## One logit for each step
#
# The outcome must be numbers or an *ordered* categorical. For a column of text, write
# `pd.Categorical(column, answers, ordered=True)`. With no thresholds given, `fit` takes every step
# between two answers. The test asks whether a variable matters equally at each step.

# %%
model = dyadreg.distreg("trust ~ same_office + age_gap | rater + rated", data)
steps = model.fit()
print(steps.test_equality()[["supt", "supt_pvalue"]].round(2))

# %% [markdown]
# ## One coefficient for all steps
#
# If that test does not reject, `fit_pooled` gives the ordered logit. It is more precise, and still
# lets each person have their own effect at each step.

# %%
ordered = model.fit_pooled()
labels = {"same_office": "Same office", "age_gap": "Age gap, in decades", "trust": "Trust"}
print(dyadreg.table({"By step": steps, "Ordered logit": ordered}, labels=labels))

# %% [markdown]
# ## The sentence
#
# Labels have no unit, so there is no elasticity. Report an odds ratio, or score the answers and
# ask how the mean score moves. That needs the fixed effects, and so `method="bc"` and a network
# in which most people give and get each kind of answer.

# %%
scored = data.assign(score=data["trust"].cat.codes)
fit = dyadreg.distreg("score ~ same_office + age_gap | rater + rated", scored).fit(method="bc")
gain = fit.counterfactual({"same_office": 1}, baseline={"same_office": 0}).mean().loc["difference"]
print(
    f"Sharing an office multiplies the odds of a higher answer by "
    f"{np.exp(ordered.params['same_office']):.2f}, and raises trust by {gain['estimate']:.2f} "
    f"points (s.e. {gain['se']:.2f}) on a scale from 0 to 3."
)
