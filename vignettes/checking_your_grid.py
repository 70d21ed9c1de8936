# %% [markdown]
# # How far into the tail can you go?
#
# Information runs out in the tails. Look at the diagnostics first, then simulate from a model
# calibrated to your data. Simulated data stands in for yours here.

# %%
from pathlib import Path

import dyadreg
from dyadreg import simulate

out = Path("output")
out.mkdir(exist_ok=True)
data = simulate.gravity(70, seed=0)
model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
grid = [0.6, 0.8, 0.9, 0.95, 0.98]
res = model.fit(grid)
print(res.diagnostics[["n_quadruples", "n_times_p", "root_n_tail", "effective_dyads"]].round(2))
res.plot_sparsity().savefig(out / "sparsity.pdf")

# %% [markdown]
# ## Simulate
#
# The design takes a fixed-effects logit on your data as the truth. Forty replications keep this
# short; use 500 or more, with `checkpoint="study.npz"` so that an interrupted run resumes.

# %%
design = simulate.calibrated(model, grid)
study = simulate.monte_carlo(design, 40, methods=["cmle", "bc"], draws=5_000)
figures = study.pointwise().xs("ldist", level="term")
print(figures[["truth", "bias", "bias_mcse", "size", "size_mcse", "failed"]].round(3))
study.plot(["bias", "size"]).savefig(out / "study.pdf")

# %% [markdown]
# Stop the grid before replications begin to fail, or before the size moves away from 0.05 by more
# than a few of its simulation errors (`_mcse`). Then check the band over the whole grid:

# %%
print(study.joint()[["pointwise_coverage", "supt_coverage", "supt_coverage_mcse"]].round(3))
