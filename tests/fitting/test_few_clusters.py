"""The reference distribution, and what happens where nodes or clusters are too few."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from tests.networks import FORMULA, assert_near, assert_same, flat, flows, network


@pytest.mark.parametrize(
    ("how", "df"),
    [
        ({}, 19),
        ({"method": "bc"}, 19),
        ({"cov_adjust": False}, 19),
        ({"cluster": "region"}, 3),
        ({"cov_type": "dyad"}, np.inf),
    ],
)
def test_one_constraint_has_one_p_value(how, df, tmp_path):
    data = flows(20).assign(region=lambda d: d.i % 4)
    res = dyadreg.distreg("y ~ x + d | i + j", data).fit(0.5, **how)
    derived = res.get_margeff() if "method" in how else res.elasticities()
    res.save(tmp_path / "res")
    for found in (res, derived, res.aggregate("d"), dyadreg.load(tmp_path / "res")):
        one = found.at(0.5)
        wanted = 2 * stats.t.sf(abs(one.tvalues["d"]), df)
        pvalues = one.pvalues["d"], one.t_test("d").pvalue, one.wald_test("d").pvalue
        assert_allclose([float(p) for p in pvalues], wanted)
        upper = one.params["d"] + stats.t.isf(0.025, df) * one.bse["d"]
        assert_allclose(one.conf_int().loc["d", "upper"], upper)
        assert_allclose(found.conf_band(terms="d")["upper"], upper)
        zero = found.test_equality("d", contrast="zero").iloc[0]
        assert zero["supt_pvalue"] == pytest.approx(wanted, abs=0.005)
        assert zero["wald_pvalue"] == pytest.approx(wanted)


def villages(size):
    return pd.concat([network(size, seed).assign(village=seed) for seed in range(150)])


def test_villages_of_four_that_are_numbered_alike_get_advice_that_works():
    model = dyadreg.distreg("y ~ a + b | i^village + j^village", villages(4))
    with pytest.raises(DyadregError, match="more than 4 nodes.*cluster='village'"):
        model.fit(0.5)
    assert_near(model.fit(0.5, cluster="village"), {"a": -0.7, "b": 0.5})


def test_larger_villages_that_are_numbered_alike_are_told_so():
    data, formula = villages(6), "y ~ a + b | i^village + j^village"
    res = dyadreg.distreg(formula, data).fit(0.5)
    assert "same node in every village" in flat(res.summary())
    own_ids = data.assign(i=data.i + 10 * data.village, j=data.j + 10 * data.village)
    mended = dyadreg.distreg(formula, own_ids).fit(0.5)
    assert "same node" not in flat(mended.summary())
    assert_near(mended, {"a": -0.7, "b": 0.5})


def test_a_threshold_that_four_nodes_inform_is_a_gap_with_a_remedy():
    data = pd.concat([network(6, seed).assign(year=seed) for seed in range(200)])
    data["y"] = data.y.where((data.i < 4) & (data.j < 4), np.minimum(data.y, -0.5))
    data = data[(data.i < 4) == (data.j < 4)]
    model = dyadreg.distreg("y ~ a | i^year + j^year", data)
    with pytest.warns(DyadregWarning, match="too few clusters.*cov_type='dyad'"):
        assert model.fit(thresholds=0).params.isna().all(axis=None)
    assert_near(model.fit(thresholds=0, cov_type="dyad"), {"a": -0.7})


def test_a_term_that_varies_in_one_pair_is_a_gap():
    """Both of its nodes hold all of its score, which is zero, so nothing measures its noise."""
    data = flows(20, years=12).assign(one=lambda d: d.i + d.j == 1, two=lambda d: d.i + d.j == 3)
    model = dyadreg.distreg("y ~ x + one + two | i^t + j^t", data)
    with pytest.warns(DyadregWarning, match="one at 0.5: too few clusters"):
        res = model.fit(0.5)
    assert res.params[0.5].isna().tolist() == [False, True, False]
    assert model.fit(0.5, cov_type="dyad").params.notna().all(axis=None)


def test_the_default_does_not_depend_on_the_sides_or_the_names():
    data = network(25, absent=0.3)
    renamed = data.assign(i=(7 * data.i) % 25, j=(7 * data.j) % 25)
    wanted = dyadreg.distreg(FORMULA, data).fit([0.3, 0.8])
    assert_same(dyadreg.distreg("y ~ a + b | j + i", renamed).fit([0.3, 0.8]), wanted)


def test_the_simulated_truth_has_the_sign_of_a_default_fit():
    formula = "trade ~ ldist + legal + border + language + religion | exporter + importer"
    res = dyadreg.distreg(formula, dyadreg.simulate.gravity(80)).fit(thresholds=0)
    assert_near(res, dyadreg.simulate.gravity_params([0])[0].to_dict())
