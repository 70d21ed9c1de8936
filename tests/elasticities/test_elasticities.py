"""Effects on the outcome, against brute force over all quadruples."""

from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError, DyadregWarning, simulate
from dyadreg.estimators.conditional import passes
from tests import oracles
from tests.networks import (
    FORMULA,
    KINDS,
    PANELS,
    assert_same,
    flat,
    network,
    of_kind,
    panel_of_kind,
)

LEVELS = [0.45, 0.65]
DETAILS = ["bandwidth", "slope", "n_loose", "n_strict"]
DATA = network(30).assign(y=lambda d: np.exp(d.y) * (d.y > -1))


def effects(data=DATA, formula=FORMULA, levels=(0.5, 0.7), model=None, **options):
    return dyadreg.distreg(formula, data, **model or {}).fit(levels, **options).elasticities()


def continuous(data):
    """The data with a third value in `b`, so that its effect too is a ratio."""
    return data.assign(b=data.b + 0.1 * ((data.i + data.j) % 3 == 0))


def check_against_brute_force(formula, data, options, pairs, scale="log", **grid):
    data = continuous(data)
    undirected, bipartite = (options.get("network") == kind for kind in ("undirected", "bipartite"))
    groups = [name for name in "ts" if name in data]
    by_group = data.groupby(groups).y if grid.get("within_groups") else None
    cuts = [
        data.y.quantile(level) if by_group is None else by_group.transform("quantile", level)
        for level in LEVELS
    ]
    wanted = list(oracles.elasticities(data, ["a", "b"], cuts, undirected, pairs, scale == "log"))
    eta, influence, details, quadruples = zip(*wanted, strict=True)

    by_node, ends = defaultdict(lambda: np.zeros((2, 2))), oracles.nodes_of(data, bipartite)
    for k, (rows, scores) in enumerate(quadruples):
        for dyads, score in zip(rows[:, :4], scores, strict=True):
            for node in set().union(*(ends[row] for row in dyads)):
                by_node[node][k] += score
    omegas = {
        "dyad": oracles.clustered(data, influence, undirected),
        "pair": oracles.clustered(data, influence, not bipartite),
        "node": sum(np.outer(sums, sums) for sums in by_node.values()),
    }
    model = dyadreg.distreg(formula, data, **options)
    for cov_type, omega in omegas.items():
        found = model.fit(LEVELS, cov_type=cov_type, **grid, cov_adjust=False).elasticities(
            scale=scale
        )
        assert_allclose(found.params.T, eta, rtol=1e-6, atol=1e-8)
        assert_allclose(found.cov_params(), omega, rtol=1e-5, atol=1e-8)
        assert_allclose(found.diagnostics[DETAILS], details, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_equals_brute_force(kind):
    formula, data, options = of_kind(kind)
    data["y"] = np.exp(data.y) * (data.y > -1.5)
    check_against_brute_force(formula, data, options, False, within_groups="panel" in kind)


@pytest.mark.parametrize("kind", PANELS)
def test_equals_brute_force_with_pair_effects(kind, monkeypatch):
    # Panels that brute force can afford have weak slopes, whose ratios are otherwise withheld.
    monkeypatch.setattr("dyadreg.elasticities.whole_path.LEAST_Z", 0)
    formula, data, options = panel_of_kind(kind, 12, 3, seed=1)
    data["y"] = np.exp(data.y + 0.3 * (data.t - 2000) + 0.4 * data.a)
    check_against_brute_force(formula, data, options, True, within_groups=kind != "absent")


def test_counts_and_levels_equal_brute_force():
    data = network(13)
    check_against_brute_force(FORMULA, data.assign(y=np.floor(9 * np.exp(data.y))), {}, False)
    check_against_brute_force(FORMULA, data, {}, False, scale="level")


def test_sparse_networks_equal_brute_force():
    """Few observed pairs take the other way of matching, and idle nodes are left out."""
    data = pd.concat(
        [network(9, seed).eval("i = i + 9 * @seed").eval("j = j + 9 * @seed") for seed in range(5)]
    )
    idle = network(26, 7).query("i > 10 or j > 10").assign(y=-np.inf)
    for rows in (data, pd.concat([network(11), idle])):
        rows = continuous(rows).assign(y=np.exp(rows.y)).reset_index(drop=True)
        cut = rows.y[rows.y > 0].median()
        ((eta, influence, details, _),) = oracles.elasticities(rows, ["a", "b"], [cut])
        found = dyadreg.distreg(FORMULA, rows).fit(thresholds=cut, cov_type="dyad").elasticities()
        assert_allclose(found.params[cut], eta, rtol=1e-6)
        assert_allclose(found.cov_params(), oracles.clustered(rows, [influence], False), rtol=1e-5)
        assert_allclose(found.diagnostics[DETAILS].iloc[0], details, rtol=1e-6)


def test_a_continuous_term_beside_a_dummy_is_the_ratio():
    data = network(13).assign(y=lambda d: np.exp(d.y))
    ((eta, influence, _, _),) = oracles.elasticities(data, ["a", "b"], [data.y.median()])
    found = effects(data, levels=0.5, cov_type="dyad")
    assert found.params.loc["a", 0.5] == pytest.approx(eta[0], rel=1e-6)
    assert found.bse.loc["a", 0.5] == pytest.approx(np.linalg.norm(influence[:, 0]), rel=1e-5)


def test_a_group_whose_threshold_is_at_the_zeros_takes_no_part():
    formula, data, options = of_kind("panel")
    data["y"] = np.exp(data.y) * (data.y > np.where(data.t == 2001, 0.3, -1.5))
    check_against_brute_force(formula, data, options, False, within_groups=True)


def test_what_cannot_matter(monkeypatch):
    wanted = effects()
    assert_same(effects(DATA.assign(y=1e6 * DATA.y)), wanted)
    assert_same(effects(formula="y ~ a + b | j + i"), wanted)
    assert_same(effects(model={"event": "above"}), wanted)
    assert_same(effects(DATA.assign(i=-DATA.i, j=-DATA.j, a=DATA.a + np.sin(DATA.i))), wanted)
    assert_same(effects(formula="log(y) ~ a + b | i + j"), wanted)
    assert_same(effects(kernel="cubic"), wanted, 1e-7)
    assert str(effects(model={"event": "above"}).summary()) == str(wanted.summary())
    monkeypatch.setattr(passes, "TILE_WORK", 2e4)
    assert_same(tiled := effects(n_jobs=2), wanted)
    assert_same(effects(n_jobs=1, memory_gb=1e-6), tiled, 1e-14)


def test_the_truth_is_recovered():
    data = network(90).assign(y=lambda d: np.exp(2 * d.y))
    found = effects(data, levels=[0.3, 0.6, 0.9])
    assert (np.abs(found.params.sub([-1.4, 1.0], axis=0)) < 3 * found.bse).all(axis=None)
    assert_allclose(found.diagnostics["slope"], 0.5, rtol=0.15)


def test_results_like_any_other(tmp_path):
    found = effects()
    assert_allclose(found.influence("node").pow(2).sum().unstack(0), found.bse**2)
    assert_allclose(found.at(0.7).influence("node").pow(2).sum(), found.bse[0.7] ** 2)
    assert_same(
        dyadreg.distreg(FORMULA, DATA).fit([0.5, 0.7]).at(0.7).elasticities(), found.at(0.7)
    )
    half = effects(DATA[DATA.i < 22], model={"event": "below", "network": "directed"})
    gap = dyadreg.difference(found, half)
    wanted = (
        found.influence("node").sub(half.influence("node"), fill_value=0).pow(2).sum().unstack(0)
    )
    assert_allclose(gap.bse**2, wanted)
    assert "effects on y, in log points, less the second's" in flat(gap.table())
    found.save(tmp_path / "saved")
    pd.testing.assert_frame_equal(dyadreg.load(tmp_path / "saved").diagnostics, found.diagnostics)
    with pytest.raises(DyadregError, match="Compare like with like"):
        dyadreg.difference(found, dyadreg.distreg(FORMULA, DATA).fit([0.5, 0.7]))


def test_a_pooled_fit_gives_the_mean():
    model, levels = dyadreg.distreg(FORMULA, DATA), [0.1, 0.5, 0.7]
    with pytest.warns(DyadregWarning, match="mean leaves out 0.1"):
        pooled = model.fit_pooled(levels, cov_adjust=False).elasticities()
    each, weights = effects(cov_adjust=False), np.kron([[0.5, 0.5]], np.eye(2))
    assert_allclose(pooled.params, each.params.mean(axis=1), 1e-6)
    assert_allclose(pooled.cov_params(), weights @ each.cov_params() @ weights.T, 1e-5)
    assert_allclose(pooled.influence("node").pow(2).sum(), pooled.bse**2)
    assert "The mean of the available effects at quantiles" in flat(pooled.table())


def test_a_chosen_bandwidth():
    res = dyadreg.distreg(FORMULA, DATA).fit(0.6)
    found = res.elasticities(bandwidth=0.2).diagnostics.iloc[0]
    wanted = oracles.window(DATA.y, DATA.y.quantile(0.6), 0.2)
    assert found["bandwidth"] == 0.2
    assert (found["window_low"], found["window_high"]) == wanted
    for bandwidth in (0, "wide", True):
        with pytest.raises(DyadregError, match="bandwidth must be a positive number"):
            res.elasticities(bandwidth=bandwidth)


def test_gaps():
    data = DATA.assign(rare=DATA.y * (DATA.y > DATA.y.quantile(0.99)))
    with pytest.warns(DyadregWarning, match="at 0.1: the threshold is at the zeros"):
        found = effects(data, "y ~ a + rare | i + j", [0.1, 0.6])
    assert found.params.notna().to_numpy().tolist() == [[False, True], [False, False]]
    assert "rare: separation" in found.diagnostics.loc[0.6, "reason"]
    # In the limit, the other term is estimated without the quadruples that `rare` decides.
    without = data[data.rare == 0].pipe(effects, "y ~ a | i + j", 0.6).params.iat[0, 0]
    assert found.params.loc["a", 0.6] == pytest.approx(without, rel=0.1)


def test_a_poorly_determined_slope():
    states = set()
    for level, bandwidth in product([0.6, 0.7, 0.8], [0.5, 0.05, 0.02]):
        res = dyadreg.distreg(FORMULA, continuous(DATA)).fit(level)
        if oracles.window(DATA.y, DATA.y.quantile(level), bandwidth) is None:
            continue
        found = res.elasticities(bandwidth=bandwidth)
        z = np.nan_to_num(found.diagnostics["slope"] / found.diagnostics["slope_se"]).item()
        assert found.params.isna().all(axis=None) == (z <= 1)
        assert ("scale is poorly determined" in flat(found.summary())) == (1 < z < 5)
        assert ("determine their scale" in found.diagnostics["reason"].item()) == (z <= 1)
        assert z > 1.6 or "*" not in found.table(notes=False).as_text()
        states.add(int(np.digitize(z, [1, 5])))
    assert states == {1, 2}
    # With one value on each side of it, a wide window leaves no strict quadruple.
    few = DATA.assign(
        y=np.select([DATA.index < 2, DATA.index == 9], [[0, 1] * 435, 9], 3 + (DATA.y > 1))
    )
    found = dyadreg.distreg(FORMULA, few).fit(thresholds=3).elasticities(bandwidth=0.5)
    assert found.params.isna().all(axis=None)
    assert "the window is too wide" in found.diagnostics["reason"].item()


def test_refusals_say_what_to_use():
    model = dyadreg.distreg(FORMULA, DATA)
    labels = pd.qcut(network(30).y, 4, [*"abcd"])
    cases = {
        "binary.*get_margeff": dyadreg.logit("I(y > 0) ~ a | i + j", DATA).fit(),
        "binary, so": dyadreg.distreg("I(1 * (y > 0)) ~ a | i + j", DATA).fit(),
        "ordered labels.*scale='level'": dyadreg.distreg(FORMULA, DATA.assign(y=labels)).fit(),
        "at the zeros, report the coefficient": model.fit(thresholds=0),
        "method='cmle'.*quantile_effects": model.fit(0.6, method="bc"),
        "negative values.*scale='level'": dyadreg.distreg(FORMULA, network(30)).fit(0.5),
        "ask the fit itself": effects(),
    }
    for message, res in cases.items():
        with pytest.raises(DyadregError, match=f"(?i){message}"):
            res.elasticities()


def test_a_logged_outcome_is_not_logged_again():
    res = dyadreg.distreg("log1p(y) ~ a + b | i + j", DATA).fit(0.7)
    assert_same(res.elasticities(), res.elasticities(scale="level"), 0)
    assert "log points" not in flat(res.elasticities().table())


def test_beside_an_effect_on_the_mean():
    data = simulate.gravity(40)
    found = effects(data, "trade ~ ldist | exporter + importer", 0.8)
    terms = "ldist + C(exporter) + C(importer)"
    ppml = smf.glm(f"trade ~ {terms}", data, family=sm.families.Poisson()).fit()
    ols = smf.ols(f"np.log(trade) ~ {terms}", data[data.trade > 0]).fit()
    text = flat(dyadreg.table([found, ppml, ols]))
    assert "Units differ" not in text
    assert "opposite" not in text
    assert "PPML effects are on the mean." in text
    assert "at zero" not in text
    assert "53% of outcomes at zero" in flat(found.summary())
    assert "OLS estimates are in the units of their own model" in flat(
        dyadreg.table([found, smf.ols("trade ~ ldist", data).fit()])
    )


def test_a_summary_of_coefficients_points_here():
    text = flat(dyadreg.distreg(FORMULA, DATA).fit(0.6).summary())
    assert "Coefficients are log odds. For effect sizes, see elasticities()." in text
    assert "elasticities" not in flat(dyadreg.logit("I(y > 0) ~ a | i + j", DATA).fit().summary())


def test_a_summary_says_where_counts_are_small():
    def summary(data, thresholds):
        return flat(
            dyadreg.distreg(FORMULA, data).fit(thresholds=thresholds).elasticities().summary()
        )

    counts = DATA.assign(y=np.round(3 * DATA.y))
    assert "Counts are small at 4." in summary(counts, [4, 12])
    assert "Counts are small" not in summary(counts, [12])
    assert "Counts are small" not in summary(DATA.assign(y=3 * DATA.y), [4, 12])


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_reports_say_why_an_effect_is_fragile_or_not_shown():
    formula, data, _ = panel_of_kind("absent", 14)
    model = dyadreg.distreg(formula.replace("y ~", "exp(y) ~"), data)
    grid = {"quantiles": [0.4, 0.6, 0.995], "within_groups": True}
    found = model.fit(**grid).elasticities()
    table = flat(found.table())
    assert "Shown are 2 of 3 thresholds; 1 other has no estimate." in table
    assert "Effects and errors are fragile" in table
    assert "Effects and errors are fragile" in flat(found.equality_table())
    assert "their scale is poorly determined. Use between()" in flat(found.summary())
    pooled = model.fit_pooled(**grid).elasticities()
    assert "Use fit() in place of fit_pooled()" in flat(pooled.summary())
    assert "Threshold by t" in flat(pooled.table())
