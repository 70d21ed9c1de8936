"""A dummy has an effect only where its flows lie on both sides of the threshold."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregWarning
from tests.networks import assert_near, flat, flows, network

ONE_SIDED = "too few treated flows lie on one side of the threshold"


def among_the_largest(effect=0.0):
    """Half of the dyads among the 20 largest of 60 nodes are treated."""
    data, size = flows(60), np.linspace(3, -3, 60)
    data["d"] = (data[["i", "j"]].max(axis=1) < 20) & ((data.i + data.j) % 2 == 0)
    data["y"] *= np.exp(size[data.i] + size[data.j] + 1.5 * data.x + effect * data.d)
    return dyadreg.distreg("y ~ x + d | i + j", data)


def quantiles_named(warning):
    named = re.search(r"There is an estimate for \w+ at quantile ([\d., and]+\d)", str(warning))
    return [float(level) for level in re.findall(r"[\d.]+", named[1])]


def test_a_gap_names_the_thresholds_of_the_grid_that_have_an_estimate(tmp_path):
    res = among_the_largest().fit([0.2, 0.4, 0.8, 0.9, 0.95])
    message = f"d at 0.2, 0.4: {ONE_SIDED}. There is an estimate for d at quantile 0.8 to 0.95."
    with pytest.warns(DyadregWarning, match=message):
        found = res.elasticities()
    assert_near(found.between(0.8, 0.95), {"d": 0})
    assert_near(found, {"x": 0.5})
    found.save(tmp_path / "saved")
    assert "at quantile 0.8 to 0.95" in flat(dyadreg.load(tmp_path / "saved").summary())


@pytest.mark.parametrize("grid", [{"quantiles": [0.2, 0.4]}, {"thresholds": 10}])
def test_a_grid_without_any_estimate_is_told_where_to_go(grid):
    model = among_the_largest(0.7)
    with pytest.warns(DyadregWarning, match=ONE_SIDED) as caught:
        model.fit(**grid).elasticities()
    warning = next(one.message for one in caught if "There is an" in str(one.message))
    assert_near(model.fit(quantiles_named(warning)).elasticities(), {"d": 0.7})


def test_a_large_effect_is_sought_among_the_other_flows():
    data = flows(40, years=2).assign(home=lambda d: 1 * ((d.i + 1) % 40 == d.j))
    model = dyadreg.distreg("y ~ x + home | i^t + j^t", data.assign(y=data.y * 1e4**data.home))
    with pytest.warns(DyadregWarning, match=ONE_SIDED) as caught:
        model.fit(0.95, within_groups=True).elasticities()
    warning = next(one.message for one in caught if "There is an" in str(one.message))
    found = model.fit(quantiles_named(warning), within_groups=True).elasticities()
    assert_near(found, {"home": np.log(1e4)})


def test_a_pooled_mean_leaves_the_gaps_out():
    model, grid = among_the_largest(), [0.2, 0.8, 0.9]
    path, pooled = (fit(grid).elasticities() for fit in (model.fit, model.fit_pooled))
    assert pooled.params["d"] == pytest.approx(path.params.loc["d", [0.8, 0.9]].mean())
    assert "The mean for d leaves out 0.2" in flat(pooled.summary())


@pytest.mark.parametrize("years", [1, 4])
def test_nine_dyads_are_too_few_however_many_rows_they_have(years):
    data = flows(25, years=years).assign(d=lambda d: (d.i < 9) & (d.j == d.i + 10))
    for name in ("x", "y"):
        data[name] = data.groupby(["i", "j"])[name].transform("first")
    with pytest.warns(DyadregWarning, match=ONE_SIDED):
        found = dyadreg.distreg("y ~ x + d | i^t + j^t", data).fit(0.5).elasticities()
    assert found.params.loc["d"].isna().all()
    assert "There is an estimate" not in flat(found.summary())


def test_under_pair_effects_only_dyads_that_cross_count():
    data = flows(40, years=4)
    signs = (data.i * 7 + data.j) % 5 == 0
    data["d"] = signs & (data.t >= 2)
    # But for those of one sender, they lie far to either side of the median all the time.
    data["y"] *= np.exp(np.where(data.j % 2, 7, -7) * (signs & (data.i > 0)))
    with pytest.warns(DyadregWarning, match=ONE_SIDED):
        dyadreg.distreg("y ~ x + d | i^t + j^t + i^j", data).fit(0.5).elasticities()


@pytest.mark.sweep(every=12)
@pytest.mark.parametrize("seed", range(24))
def test_the_order_of_the_nodes_does_not_matter_near_separation(seed):
    rng = np.random.default_rng(seed)
    data = network(22, seed)
    for name, share, effect in (("c", 0.07, 2), ("e", 0.015, 5), ("f", 0.01, 6)):
        data[name] = 1.0 * (rng.random(len(data)) < share * (1 + data.b))
        data["y"] += effect * data[name]
    data["y"] = np.exp(data.y / 2)
    names = rng.permutation(22)
    renamed = data.assign(i=names[data.i], j=names[data.j]).sample(frac=1, random_state=seed)
    one, other = (
        dyadreg.distreg(f"y ~ a + b + c + e + f | {effects}", frame).fit([0.3, 0.6, 0.85])
        for effects, frame in (("i + j", data), ("j + i", renamed))
    )
    assert one.params.isna().any().any()
    one, other = one.elasticities(), other.elasticities()
    assert one.params.loc[["b", "c"]].notna().any().any()
    assert_allclose(one.params, other.params, 1e-5, 1e-6)
    assert_allclose(one.bse, other.bse, 1e-5)
    assert one.diagnostics["reason"].equals(other.diagnostics["reason"])


def test_a_step_that_is_zero_over_a_stretch_has_its_root_in_the_middle():
    """Treated flows lie 2 to 3 log points above the threshold or as far below, half on each side.

    Turning the outcome upside down must only turn the sign.
    """
    rng = np.random.default_rng(0)
    i, j = np.indices((20, 20)).reshape(2, -1)
    data = network(20, receivers=20).assign(d=(i == j) * 1.0)
    side = np.where((i + j // 2) % 2, 1, -1)
    data["y"] = side * np.where(data.d, 2 + rng.random(400), rng.random(400))
    one, other = (
        dyadreg.distreg("y ~ d | i + j", data.assign(y=sign * data.y), network="bipartite")
        .fit(thresholds=0)
        .elasticities(scale="level", recorded=(None, None))
        .params.loc["d", 0]
        for sign in (1, -1)
    )
    treated = data.y[data.d == 1]
    middle = (treated[treated > 0].min() + treated[treated < 0].max()) / 2
    assert one == pytest.approx(middle, abs=0.1)
    assert one == pytest.approx(-other, abs=1e-6)


def test_the_order_of_the_fixed_effects_on_forty_countries(trade):
    countries = trade.exporter.drop_duplicates().sample(40, random_state=3)
    rows = trade[trade.exporter.isin(countries) & trade.importer.isin(countries)]
    formula = "trade ~ ldist + legal + border + language + colony + fta | {}"
    one, other = (
        dyadreg.distreg(formula.format(effects), rows).fit([0.6, 0.7, 0.8, 0.9]).elasticities()
        for effects in ("exporter + importer", "importer + exporter")
    )
    assert_allclose(one.params, other.params, 1e-5)
    assert_allclose(one.bse, other.bse, 1e-5)
