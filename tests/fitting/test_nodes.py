"""Clustering by node, and each cluster's influence."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dyadreg
from dyadreg import DyadregError, simulate
from dyadreg.runtime import limits
from tests import oracles
from tests.networks import FORMULA, KINDS, PANELS, flat, network, of_kind, panel_of_kind

CASES = [(kind, False) for kind in KINDS] + [(kind, True) for kind in PANELS]
CUTS = [-0.2, 0.4]


def varying(n, seed=0, spread=0.6):
    data = network(n, seed)
    slopes = spread * np.random.default_rng(seed).normal(size=n)
    return data.assign(y=data.y + data.a * (slopes[data.i] + slopes[data.j]))


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(("kind", "pairs"), CASES)
def test_node_sums_equal_brute_force(kind, pairs):
    formula, data, options = (
        panel_of_kind(kind, 10 + 4 * (kind != "undirected")) if pairs else of_kind(kind)
    )
    shape = "undirected" in kind, pairs, options.get("network") == "bipartite"
    res = dyadreg.distreg(formula, data, **options).fit(
        thresholds=CUTS, cov_type="node", cov_adjust=False
    )
    found = res.influence("node")
    sums = [oracles.node_sums(data, ["a", "b"], data.y > c, *shape) for c in CUTS]
    wanted = np.array([np.r_[tuple(own.get(v, [0, 0]) for own in sums)] for v in found.index])
    assert_allclose(found, wanted, atol=1e-7)
    assert_allclose(res.cov_params(), wanted.T @ wanted, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_fixed_effects_logit_against_statsmodels(kind):
    formula, data, options = of_kind(kind, 14)
    fit, kept = oracles.fixed_effects(data, ["a", "b"], data.y <= 0, "undirected" in kind)
    rows, sums = fit.model.score_obs(fit.params) @ fit.cov_params()[:, :2], defaultdict(float)
    for ends, row in zip(
        oracles.nodes_of(data[kept], options.get("network") == "bipartite"), rows, strict=True
    ):
        for node in ends:
            sums[node] += row
    res = dyadreg.distreg(formula, data, **options).fit(thresholds=0, method="mle", cov_type="node")
    assert_allclose(res.cov_params(), sum(np.outer(g, g) for g in sums.values()), rtol=1e-6)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("method", ["cmle", "mle", "bc"])
def test_near_a_real_jackknife(method):
    data, n = varying(60), 60

    def fit(rows):
        return (
            dyadreg.distreg("y ~ a | i + j", rows)
            .fit(thresholds=0, method=method, cov_type="node")
            .at(0)
        )

    res = fit(data)
    left = np.array([fit(data[(data.i != v) & (data.j != v)]).params["a"] for v in range(n)])
    assert res.bse["a"] == pytest.approx(np.sqrt((n - 1) * left.var()), rel=0.12)
    assert np.corrcoef(res.influence("node")["a"], left)[0, 1] < -0.98


@pytest.mark.parametrize("method", ["cmle", "bc"])
@pytest.mark.parametrize("kind", ["absent", "self", "tall", "undirected panel"])
def test_squares_add_up_to_the_variance(kind, method):
    formula, data, options = of_kind(kind, 16)
    model = dyadreg.distreg(formula, data, **options)
    res = model.fit(thresholds=CUTS, method=method, cov_type="model" if method == "bc" else None)
    for by in ("dyad", "pair", "node"):
        found = res.influence(by)
        assert found.index.is_unique
        wanted = model.fit(thresholds=CUTS, method=method, cov_type=by).cov_params()
        assert_allclose(found.T @ found, wanted, rtol=1e-6)
    assert_allclose(res.at(0.4).influence("node", terms="b")["b"], found[0.4, "b"], atol=1e-7)


@pytest.mark.parametrize("kind", ["absent", "tall", "bipartite", "panel"])
def test_influences_carry_the_users_ids(kind):
    formula, data, options = of_kind(kind)
    rows = oracles.conditional(data, ["a", "b"], data.y > 0)[1]
    named = data.assign(i=data.i.map("n{}".format), j=data.j.map("n{}".format))
    wanted = pd.DataFrame(rows, columns=["a", "b"]).groupby([named.i, named.j]).sum()
    found = dyadreg.distreg(formula, named, **options).fit(thresholds=0).at(0).influence()
    assert found.index.equals(wanted.index)
    assert found.index.names == ["i", "j"]
    assert_allclose(found, wanted, atol=1e-8)


def test_influence_refusals(fit, gappy, tmp_path, monkeypatch):
    assert gappy.influence()[0.2, "rare"].isna().all()
    fit.save(tmp_path / "res")
    with pytest.raises(DyadregError, match="Saved results hold no data"):
        dyadreg.load(tmp_path / "res").influence()
    with pytest.raises(DyadregError, match="by must be one of"):
        fit.influence("model")
    large = dyadreg.distreg(FORMULA, network(100)).fit(np.linspace(0.4, 0.6, 400))
    monkeypatch.setattr(limits, "available_memory", lambda: 4e7)
    with pytest.raises(DyadregError, match="Choose terms="):
        large.influence()
    assert large.between(0.4, 0.41).influence(terms="a").notna().all().all()


def test_wald_tests_use_f_and_need_more_nodes_than_constraints(tmp_path):
    model = dyadreg.distreg(FORMULA, network(20))
    model.fit([0.3, 0.5, 0.7], cov_type="node").save(tmp_path / "res")
    res = dyadreg.load(tmp_path / "res")
    row = res.test_equality().loc["a"]
    assert row.wald_pvalue == pytest.approx(stats.f.sf(row.wald * 18 / 38, 2, 18))
    assert res.wald_test("a[0.3] = a[0.5], a[0.3] = a[0.7]").pvalue == pytest.approx(
        row.wald_pvalue
    )
    many = model.fit(np.linspace(0.2, 0.8, 21), cov_type="node")
    row = many.test_equality().loc["a"]
    assert np.isnan(row.wald_pvalue)
    assert "no Wald test" in row.note
    assert 0 < row.supt_pvalue < 1
    assert "fewer thresholds than there are clusters" in flat(many.summary())
    with pytest.raises(DyadregError, match="42 constraints with only 20 clusters"):
        many.wald_test(np.eye(42))


def test_a_distribution_keeps_its_variance():
    """With nothing changed, it is the mean of the events, whose node variance is plain to write."""
    data = network(30)
    res = dyadreg.distreg(FORMULA, data).fit(thresholds=0, method="mle", cov_type="node")
    centred = ((data.y <= 0) - (data.y <= 0).mean()) / len(data)
    sums = centred.groupby(data.i).sum() + centred.groupby(data.j).sum()
    found = res.counterfactual({"b": 1}, draws=500).distribution().loc["baseline", "se"]
    assert_allclose(found, np.linalg.norm(sums), rtol=1e-6)


def test_monte_carlo():
    design = simulate.single_threshold(40)
    node, dyad = (
        simulate.monte_carlo(design, 10, methods="bc", cov_type=by) for by in (None, "dyad")
    )
    assert 1.2 < (node.estimates().se / dyad.estimates().se).mean() < 1.6
