"""Slopes by period and sets of dummies take short cuts, which must change no number."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg.design.network.screening import BandedColumn, find_collinear
from dyadreg.estimators.conditional import layers, passes
from tests.networks import assert_same, network

YEARS = range(4)
BY_YEAR = "y ~ i(t, a) + i(t, b) | i^t + j^t"


def panel(**options):
    """Each year is large enough to be a part of its own."""
    years = [network(36, seed=t, **options).assign(t=t) for t in YEARS]
    return pd.concat(years, ignore_index=True)


@pytest.mark.parametrize("absent", [0, 0.1])
@pytest.mark.parametrize("cut", [0, 3.5])  # At the second, idle nodes are left out.
def test_slopes_by_year_are_those_of_each_year_alone(cut, absent):
    data = panel(absent=absent)
    whole = dyadreg.distreg(BY_YEAR, data).fit(thresholds=cut, cov_type="dyad").at(cut)
    for t in YEARS:
        alone = (
            dyadreg.distreg("y ~ a + b | i + j", data[data.t == t])
            .fit(thresholds=cut, cov_type="dyad")
            .at(cut)
        )
        names = [f"t::{t}:a", f"t::{t}:b"]
        assert_allclose(whole.params[names], alone.params, rtol=1e-9)
        assert_allclose(whole.bse[names], alone.bse, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["dyad", "node"])
@pytest.mark.parametrize("terms", ["i(t, a) + b", "I(a * (t == 1)) + I(b * (t > 1))"])
def test_leaving_out_zero_terms_changes_nothing(terms, cov_type, monkeypatch):
    def results():
        model = dyadreg.distreg(f"exp(y) ~ {terms} | i^t + j^t", panel())
        res = model.fit([0.3, 0.7], cov_type=cov_type)
        return res, res.elasticities(), model.fit_pooled([0.3, 0.7], cov_type=cov_type)

    short = results()
    monkeypatch.setattr(layers, "_terms_in", lambda problem, part: None)
    for one, other in zip(short, results(), strict=True):
        assert_allclose(one.params, other.params, rtol=1e-9)
        assert_allclose(one.cov_params(), other.cov_params(), rtol=1e-7, atol=1e-12)


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
def test_separated_dummies_cost_few_passes(monkeypatch):
    data = panel()
    data["treated"] = np.where(data.t < 2, data.y > 3, data.index % 7 == 0)
    model = dyadreg.distreg("y ~ i(t, a) + i(t, treated) | i^t + j^t", data)
    made, make = [], passes.Passes.__call__
    monkeypatch.setattr(passes.Passes, "__call__", lambda *args: made.append(args) or make(*args))
    res = model.fit(thresholds=[0, 1], n_jobs=1)
    assert list(res.params.index[res.params.isna().all(axis=1)]) == ["t::0:treated", "t::1:treated"]
    # A search that must fail before separation is looked for takes 16 passes at each threshold.
    assert len(made) < 30
    # Neither the start from a neighbour nor the number of workers may change an estimate.
    assert_allclose(res.params[1], model.fit(thresholds=1).params[1], rtol=1e-9)
    assert_same(res, model.fit(thresholds=[0, 1], n_jobs=2), 0)


@pytest.mark.parametrize("gap", [1, 1e-3, 3e-5, 3e-6, 0])
def test_collinearity_is_that_of_least_squares_on_the_rows(gap):
    a, b, c, d = np.random.default_rng(0).normal(size=(4, 5000))
    x = np.array([a, a + 1e-4 * b, c, b + c + gap * d, a - c])
    x /= np.sqrt(np.mean(x**2, axis=1, keepdims=True))
    expected = {4: [0, 2]} | ({3: [0, 1, 2]} if gap < 1e-5 else {})
    found = find_collinear([BandedColumn(slice(0, 5000), row) for row in x], [0] * 5, 5000)
    assert {index: list(weights) for index, weights in found.items()} == expected
    np.testing.assert_allclose(list(found[4].values()) @ x[[0, 2]], x[4], atol=1e-6)
