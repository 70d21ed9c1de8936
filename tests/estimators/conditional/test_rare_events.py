"""The kernel for rare events, made to run on networks small enough for brute force."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg.estimators.conditional import layers, passes, tiles
from tests import oracles
from tests.networks import FORMULA, assert_same, flows, network, of_kind


@pytest.fixture
def used(monkeypatch):
    """The runs that the kernel is given. It is made to seem the cheapest wherever it suits."""
    calls, sum_over, work = [], tiles.sum_over_run, layers._rare_work
    monkeypatch.setattr(layers, "RARE_FROM_ROWS", 0)
    monkeypatch.setattr(layers, "_rare_work", lambda *a: work(*a) / 1e3)
    monkeypatch.setattr(tiles, "sum_over_run", lambda *a: calls.append(a[1]) or sum_over(*a))
    return calls


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("level", [0.045, 0.4, 0.955])
@pytest.mark.parametrize("kind", ["absent", "self", "tall", "undirected"])
def test_equals_brute_force(kind, level, used):
    formula, data, options = of_kind(kind, 26 if kind == "undirected" else 33)
    res = dyadreg.distreg(formula, data, **options).fit(level, cov_type="dyad")
    event, undirected = data.y > data.y.quantile(level), kind == "undirected"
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


@pytest.mark.sweep("0.93-x + d-1", "0.1-x + d-1", "0.93-i(t, x) + d-2")
@pytest.mark.parametrize(("terms", "years"), [("x", 1), ("x + d", 1), ("i(t, x) + d", 2)])
@pytest.mark.parametrize("level", [0.1, 0.93])
def test_windows_and_shifted_thresholds_equal_the_general_kernels(level, terms, years, used):
    data = flows(48, years=years).sample(frac=0.9, random_state=0)
    data["d"] = (data.i + 2 * data.j) % 5 == 0
    data["y"] = np.rint(data.y * np.exp(0.7 * data.d))
    model = dyadreg.distreg(f"y ~ {terms} | i^t + j^t", data)
    wanted = model.fit(level, kernel="direct").elasticities()
    assert not used
    found = model.fit(level).elasticities()
    assert (1 if level > 0.5 else -1) in {run.layer.sign for run in used}
    assert any(len(run.layer.split_rare) for run in used) == ("d" in terms)
    assert_same(found, wanted, 1e-6)
    counts = ["n_loose", "n_strict"]
    assert found.diagnostics[counts].equals(wanted.diagnostics[counts])


@pytest.mark.slow
def test_in_other_processes(used, monkeypatch):
    monkeypatch.setattr(passes, "TILE_WORK", 1.0)
    monkeypatch.setattr(passes, "_cut_into_tiles", lambda *_: ([], []))
    monkeypatch.setattr("dyadreg.fitting.run.suspects_of", lambda *_: [])  # Refits stay local.
    data = flows(40).assign(d=lambda rows: (rows.i + 2 * rows.j) % 5 == 0)
    model = dyadreg.distreg("y ~ x + d | i + j", data)
    wanted = model.fit(0.9, n_jobs=1).elasticities()
    used.clear()
    with joblib.parallel_config(backend="loky"):
        assert_same(model.fit(0.9, n_jobs=2).elasticities(), wanted, 0)
    assert not used
