"""The kernel for rare events, made to run on networks small enough for brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg.estimators.conditional import passes, rare_events
from tests import oracles
from tests.networks import FORMULA, assert_same, network, of_kind


@pytest.fixture
def used(monkeypatch):
    calls, sum_over = [], rare_events.sum_over
    monkeypatch.setattr(rare_events, "FROM_ROWS", 0)
    monkeypatch.setattr(rare_events, "sum_over", lambda *a: calls.append(a[1]) or sum_over(*a))
    return calls


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("level", [0.045, 0.955])
@pytest.mark.parametrize("kind", ["absent", "self", "tall", "undirected"])
def test_equals_brute_force(kind, level, used):
    formula, data, options = of_kind(kind, 26 if kind == "undirected" else 33)
    res = dyadreg.distreg(formula, data, **options).fit(level)
    event, undirected = data.y <= data.y.quantile(level), kind == "undirected"
    theta, influence, count = oracles.conditional(data, ["a", "b"], event, undirected)
    assert used
    assert res.at(level).n_quadruples == count
    assert_allclose(res.params[level], theta, rtol=1e-8)
    assert_allclose(res.cov_params(), oracles.clustered(data, [influence], undirected), rtol=1e-6)


def test_with_samples_workers_many_terms_pooling_and_separation(used, monkeypatch):
    monkeypatch.setattr(passes, "_SAMPLE_FROM", 0)
    data = network(70)
    data["top"] = (data.y > data.y.quantile(0.98)) & (data.index % 5 == 0)
    for terms in ("bs(a, df=8) + b", "a + top"):
        model = dyadreg.distreg(FORMULA.replace("a + b", terms), data)
        for fit in (model.fit, model.fit_pooled):
            found = fit([0.96, 0.97], n_jobs=2)
            assert_same(found, fit([0.96, 0.97], kernel="direct"), 1e-7)
            assert_same(found, fit([0.96, 0.97], n_jobs=1), 0)
    assert np.isnan(found.params["top"])
    assert any(run.stride > 1 for run in used)
