"""Simulations of clustering by node, of the difference of two fits, and of a broken correction."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, logit, ndtr

import dyadreg
from dyadreg.design.groups import grid_for
from dyadreg.fitting.options import Options
from dyadreg.fitting.result import pointwise_critical
from dyadreg.fitting.run import estimates_of, result_of

FORMULA = "y ~ x | i + j"
CUTS = np.linspace(-1, 1, 5)
FITS = [(m, by) for m in ("cmle", "bc") for by in ("dyad", "pair", "node")] + [("bc", "model")]
DRAWS = 4000
NEARLY_SEPARATING_SLOPE = 12


def sampled_nodes(rng: np.random.Generator, n: int, spread: float) -> pd.DataFrame:
    """Fresh nodes with θ = 1. With a `spread`, each adds to the slope and to its trend in c."""
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    x, node = rng.uniform(-1.7, 1.7, len(i)), rng.normal(size=(4, n))
    slope = 1 + spread * (node[2, i] + node[2, j])
    trend = np.clip(spread / 3 * (node[3, i] + node[3, j]), -0.5, 0.5)
    frame = pd.DataFrame({"i": i, "j": j, "x": x, "scale": 1 + trend * x})
    frame["index"] = slope * x + 0.5 * (node[0, i] + node[1, j])
    return with_shock(frame, rng.logistic(size=len(i)))


def with_shock(frame: pd.DataFrame, shock: np.ndarray) -> pd.DataFrame:
    return frame.assign(y=(shock - frame["index"]) / frame["scale"])


def _variances(n: int, spread: float, seed: int) -> list[list[float]]:
    data = sampled_nodes(np.random.default_rng([3, n, seed]), n, spread)
    design = dyadreg.distreg(FORMULA, data, event="below")._design
    grid = grid_for(design, None, CUTS, False)
    events, estimates, rows = design.events(grid), {}, []
    for method, by in FITS:
        options = Options(method, by, n_jobs=1, progress=False)
        if (key := (method, by == "model")) not in estimates:  # one search serves each clustering
            estimates[key] = list(estimates_of(design, events, options))
        record = result_of(design, grid, events, options, estimates[key])
        res = dyadreg.DistRegResults(record)
        band, test = res.conf_band(draws=DRAWS), res.test_equality(draws=DRAWS).iloc[0]
        joint = band["critical_value"].iloc[0], test["supt_pvalue"], test["wald_pvalue"]
        critical = pointwise_critical(0.05, record.path.df[:, 0])
        rows.append([*band["estimate"], *band["se"], *joint, *critical])
    return rows


def variance_study(count: int, n: int, spread: float) -> pd.DataFrame:
    """Where slopes vary the logit is misspecified, and the target is the estimator's own mean."""
    found = np.array(Parallel(-1)(delayed(_variances)(n, spread, s) for s in range(count)))
    estimate, se, joint = np.split(found, [len(CUTS), 2 * len(CUTS)], axis=2)
    z = np.abs(estimate - (np.nanmean(estimate, axis=0) if spread else 1)) / se
    columns = {
        "Interval covers": (z < joint[..., 3:]).mean(axis=2),
        "Band covers": z.max(axis=2) < joint[..., 0],
        "Sup-t rejects": joint[..., 1] < 0.05,
        "Wald rejects": joint[..., 2] < 0.05,
    }
    index = pd.MultiIndex.from_tuples(FITS, names=["Estimator", "Variance"])
    return pd.DataFrame({name: own.mean(axis=0) for name, own in columns.items()}, index)


def _differences(n: int, spread: float, seed: int) -> list[float]:
    rng = np.random.default_rng([4, seed])
    years = [sampled_nodes(rng, n, spread) for _ in range(2)]
    if not spread:  # the same covariate and effects, and shocks that persist
        shared, *own = rng.normal(size=(3, len(years[0])))
        years = [with_shock(years[0], logit(ndtr(0.8 * shared + 0.6 * e))) for e in own]
    half = years[0][years[0]["i"] < n // 2]
    models = [dyadreg.distreg(FORMULA, own, network="directed") for own in (*years, half)]
    rejects = []
    for by in ("dyad", "node"):
        options = {"thresholds": CUTS[::2], "cov_type": by, "n_jobs": 1}
        first, *others = (model.fit(**options) for model in models)
        for other in (*others, models[0].fit(method="bc", **options)):
            test = dyadreg.difference(first, other).test_equality(contrast="zero", draws=DRAWS)
            rejects += [test["supt_pvalue"].iloc[0] < 0.05, test["wald_pvalue"].iloc[0] < 0.05]
    return rejects


def difference_study(count: int, n: int, spread: float) -> pd.DataFrame:
    """How often the 5% tests find a difference somewhere on the path."""
    found = np.mean(Parallel(-1)(delayed(_differences)(n, spread, s) for s in range(count)), 0)
    rows = ["Two years", "All senders and half of them", "Conditional and corrected"]
    columns = [f"{test}, {by}" for by in ("dyad", "node") for test in ("Sup-t", "Wald")]
    return pd.DataFrame(np.hstack(found.reshape(2, 3, 2)), rows, columns)


def _population(n: int, seed: int, truth: np.ndarray) -> list[bool]:
    model = dyadreg.distreg(FORMULA, sampled_nodes(np.random.default_rng([5, seed]), n, 0))
    covers = []
    for by in ("dyad", "node"):
        fit = model.fit(thresholds=CUTS[::2], method="bc", cov_type=by, n_jobs=1)
        found = fit.counterfactual({"x": lambda d: d.x + 1}, draws=DRAWS).distribution()
        inside = ((found["lower"] <= truth) & (truth <= found["upper"])).to_numpy()
        covers += [inside[:6].all(), inside[6:].all()]
    return covers


def population_study(count: int, n: int) -> pd.DataFrame:
    """Coverage of a counterfactual's bands, for the population that the nodes are drawn from."""
    effect, weight = np.polynomial.hermite_e.hermegauss(40)
    index = np.add.outer(np.linspace(-1.7, 1.7, 2001), np.sqrt(0.5) * effect)
    before, after = (
        np.array([expit(-c - shift - index).mean(axis=0) @ weight for c in CUTS[::2]])
        / weight.sum()
        for shift in (0, 1)
    )
    truth = np.concatenate([before, after, after - before])
    found = np.mean(Parallel(-1)(delayed(_population)(n, s, truth) for s in range(count)), 0)
    columns = ["Band covers both distributions", "Band covers their difference"]
    return pd.DataFrame(found.reshape(2, 2), pd.Index(["dyad", "node"], name="Variance"), columns)


def nearly_separated(seed: int, n: int = 17) -> pd.DataFrame:
    """A small network in which distance and the effects predict almost every dyad."""
    rng = np.random.default_rng(seed)
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    place = rng.random((n, 2))
    x, effect = np.log(np.hypot(*(place[i] - place[j]).T)), 6 * rng.normal(size=n)
    y = effect[i] + effect[j] - NEARLY_SEPARATING_SLOPE * x + rng.logistic(size=len(i))
    return pd.DataFrame({"i": i, "j": j, "x": x, "y": y})


def breakdown_study(count: int, sizes: tuple[int, ...] = (17, 25, 30, 40, 60)) -> pd.DataFrame:
    """How often the correction breaks down, and how often a default interval misses the truth."""
    rows = {}
    for n in sizes:
        models = [dyadreg.distreg(FORMULA, nearly_separated(seed, n)) for seed in range(count)]
        rows[n] = {}
        for name, method in (("Corrected", "bc"), ("Conditional", "cmle")):
            cells = pd.concat([model.fit(0.5, method=method).tidy() for model in models])
            known = cells.dropna(subset="estimate")
            truth = -NEARLY_SEPARATING_SLOPE
            misses = (truth < known["lower"]) | (truth > known["upper"])
            rows[n][f"{name}, gaps"] = f"{count - len(known)} of {count}"
            rows[n][f"{name}, misses"] = f"{misses.sum()} of {len(known)}"
    return pd.DataFrame(rows).T.rename_axis("Nodes")
