import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dyadreg
from dyadreg.design.network.graph import Graph
from dyadreg.estimators.conditional import fit, passes
from tests import oracles
from tests.networks import FORMULA, KINDS, assert_same, network, of_kind

LEVELS = [0.35, 0.5, 0.7]
seeded = settings(max_examples=10, deadline=None, derandomize=True, database=None)


def assert_brute_force(res, data, terms, undirected=False):
    events = [data.y > np.quantile(data.y, level) for level in res.params.columns]
    thetas, influences, counts = zip(
        *(oracles.conditional(data, terms, e, undirected) for e in events), strict=True
    )
    unordered = res.cov_type == "pair" and res._result.model.network != "bipartite"
    assert_allclose(res.params.T, thetas, rtol=1e-9, atol=1e-10)
    assert_allclose(
        res.cov_params(), oracles.clustered(data, influences, unordered), rtol=1e-7, atol=1e-9
    )
    assert res.diagnostics["n_quadruples"].tolist() == list(counts)


@pytest.mark.parametrize("kernel", ["direct", "cubic"])
@pytest.mark.parametrize("cov_type", ["dyad", "pair"])
@pytest.mark.parametrize("kind", KINDS)
def test_equals_brute_force(kind, cov_type, kernel):
    formula, data, options = of_kind(kind)
    res = dyadreg.distreg(formula, data, **options).fit(LEVELS, cov_type=cov_type, kernel=kernel)
    assert_brute_force(res, data, ["a", "b"], "undirected" in kind)


@pytest.mark.parametrize("kind", KINDS)
def test_informative_share(kind):
    formula, data, options = of_kind(kind)
    rows, observed = oracles.quadruples(data, data.y <= 0, "undirected" in kind)
    for method in ("cmle", "mle"):
        found = dyadreg.distreg(formula, data, **options).fit(thresholds=0, method=method)
        assert found.diagnostics["informative_share"].iloc[0] == len(rows) / observed


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("p", [1, 3, 4, 5, 6, 8, 9, 13])
@pytest.mark.parametrize("kernel", ["direct", "cubic", "stacked"])
def test_any_number_of_terms(p, kernel):
    data, terms = network(20, absent=0.1), [f"z{c}" for c in range(p)]
    data[terms] = np.random.default_rng(p).normal(size=(len(data), p))
    model = dyadreg.distreg(f"y ~ {' + '.join(terms)} | i + j", data)
    res = (
        model.fit([0.5, 0.51, 0.52, 0.53], cov_type="dyad")
        if kernel == "stacked"
        else model.fit(0.5, kernel=kernel, cov_type="dyad")
    )
    assert_brute_force(res, data, terms)


@pytest.mark.parametrize("kind", ["absent", "self", "tall", "undirected"])
def test_close_thresholds_share_passes(kind, monkeypatch):
    monkeypatch.setattr(fit, "fit_conditional", None)  # so only the stacked kernel can answer
    monkeypatch.setattr("dyadreg.fitting.run.suspects_of", lambda *args: [])
    formula, data, options = of_kind(kind)
    res = dyadreg.distreg(formula, data, **options).fit(np.arange(0.4, 0.55, 0.02), cov_type="dyad")
    assert_brute_force(res, data, ["a", "b"], kind == "undirected")


def test_stacked_kernel_on_more_receivers_than_a_word(monkeypatch):
    model, levels = dyadreg.distreg(FORMULA, network(90, absent=0.2)), np.arange(0.5, 0.7, 0.02)
    together = model.fit(levels)
    monkeypatch.setattr(fit, "_SWITCHING", 0)
    assert_same(together, model.fit(levels))


@pytest.mark.parametrize("kernel", ["direct", "cubic"])
@pytest.mark.parametrize("n", [14, 64, 130])
def test_both_ways_of_matching_senders_agree(n, kernel, monkeypatch):
    data = network(n, absent=0.2)
    data["separating"] = (data.y > 0) & (data.index % 9 == 0)
    model = dyadreg.distreg("y ~ a + b + separating | i + j", data)
    by_bits = model.fit(thresholds=0, kernel=kernel)
    monkeypatch.setattr(Graph, "is_dense", False)
    by_receivers = model.fit(thresholds=0, kernel=kernel)
    assert by_bits.params[0].isna().tolist() == [False, False, True]
    assert_same(by_bits, by_receivers)


def test_sparsely_observed():
    data = network(150, absent=0.9, receivers=150).iloc[::2].reset_index(drop=True)
    table = data.reset_index().rename(columns={"index": "row"})
    wedges = table.merge(table, on="j").query("i_x < i_y")
    both = wedges.merge(wedges, on=["i_x", "i_y"])
    rows = both[["row_x_x", "row_y_y", "row_x_y", "row_y_x"]].to_numpy()
    rows = rows[((data.y > 0).to_numpy()[rows] == [1, 1, 0, 0]).all(axis=1)]
    res = dyadreg.distreg(FORMULA, data, network="bipartite").fit(thresholds=0).at(0)
    assert res.n_quadruples == len(rows) > 50
    assert_allclose(
        res.params, oracles.plain_logit(oracles.differences(data, ["a", "b"], rows)), rtol=1e-9
    )


@pytest.mark.parametrize("kind", ["absent", "panel"])
def test_tiles(kind, monkeypatch):
    formula, data, options = of_kind(kind)
    monkeypatch.setattr(passes, "TILE_WORK", 500)
    monkeypatch.setattr(passes, "_SAMPLE_FROM", 0)
    model = dyadreg.distreg(formula, data, **options)
    res = model.fit(LEVELS, n_jobs=1, cov_type="dyad")
    assert_brute_force(res, data, ["a", "b"])
    assert_same(res, model.fit(LEVELS, n_jobs=3, cov_type="dyad"), 0)


@pytest.mark.parametrize("kernel", ["direct", "cubic"])
@pytest.mark.parametrize("outlier", [40, 5000])
def test_index_out_of_the_fast_range(outlier, kernel):
    data = network(12)
    data.loc[data.y.idxmin(), "a"] = outlier
    with np.errstate(over="ignore"):
        res = dyadreg.distreg(FORMULA, data).fit(
            np.arange(0.5, 0.57, 0.02), kernel=kernel, cov_type="dyad"
        )
        assert_brute_force(res, data, ["a", "b"])


def test_kernels_agree_where_auto_mixes_them():
    model = dyadreg.distreg(
        "trade ~ ldist + legal | exporter + importer", dyadreg.simulate.gravity(260)
    )
    direct = model.fit(0.6, kernel="direct")
    for kernel in ("auto", "cubic"):
        assert_same(direct, model.fit(0.6, kernel=kernel), 1e-9)


@seeded
@given(st.integers(0, 1000), st.sampled_from(["cmle", "bc"]), st.sampled_from([1e-9, -3.0, 1e9]))
def test_invariances(seed, method, factor):
    data, rng = network(16, seed, 0.1), np.random.default_rng(seed)

    def fit(frame, formula=FORMULA):
        return dyadreg.distreg(formula, frame).fit([0.4, 0.6], method=method)

    res, names, effects = fit(data), rng.permutation(16), rng.normal(size=(2, 16))
    assert_same(
        res, fit(data.assign(i=names[data.i], j=names[data.j]).sample(frac=1, random_state=0))
    )
    assert_same(res, fit(data, "y ~ a + b | j + i"))
    assert_same(res, fit(data.assign(a=data.a + effects[0, data.i] + effects[1, data.j])))
    assert_same(res, fit(data.assign(b=data.b + 1e6 * data.i)), 1e-6)
    scaled = fit(data.assign(a=factor * data.a))
    assert_allclose(scaled.params.loc["a"] * factor, res.params.loc["a"], rtol=1e-8)
    assert_allclose(abs(scaled.tvalues), abs(res.tvalues), rtol=1e-7)


def test_the_event_below_has_the_opposite_sign_of_a_link():
    data = network(14)
    link = dyadreg.logit("I(y > 0) ~ a + b | i + j", data).fit()
    below = dyadreg.distreg(FORMULA, data, event="below").fit(thresholds=0).at(0)
    assert_allclose(link.params, -below.params)
    assert_allclose(link.bse, below.bse)
    assert link.n_quadruples == below.n_quadruples


@pytest.mark.parametrize("method", ["cmle", "mle"])
def test_a_search_that_does_not_converge_leaves_gaps(method):
    with pytest.warns(dyadreg.DyadregWarning, match="did not converge. Raise maxiter"):
        res = dyadreg.distreg(FORMULA, network(14)).fit(LEVELS, maxiter=1, method=method)
    assert not res.diagnostics["converged"].any()
    for numbers in (res.params, res.bse, res.pvalues, res.conf_band()["lower"]):
        assert numbers.isna().all(axis=None)
    assert "because the search did not converge" in " ".join(str(res.table()).split())


def test_too_few_clusters_give_no_number():
    years = [network(2, seed, receivers=2).assign(t=seed) for seed in range(300)]
    model = dyadreg.distreg("y ~ a | i^t + j^t", pd.concat(years), network="bipartite")
    with pytest.warns(dyadreg.DyadregWarning, match="too few clusters"):
        assert model.fit(0.5, cov_type="dyad").params.isna().all().all()


def test_close_thresholds_in_a_panel_share_passes(monkeypatch):
    from dyadreg.design.network import graph
    from dyadreg.estimators.conditional import fit

    monkeypatch.setattr(graph, "_ALONE_FROM", 1)
    monkeypatch.setattr(fit, "RUN_BYTES", 0)
    formula, data, _ = of_kind("panel", 20)
    model, grid = dyadreg.distreg(formula, data), np.arange(0.4, 0.6, 0.02)
    wanted = model.fit(grid, kernel="cubic")
    monkeypatch.setattr(fit, "fit_conditional", lambda *args: pytest.fail("not stacked"))
    monkeypatch.setattr("dyadreg.fitting.run.suspects_of", lambda *args: [])
    assert_same(model.fit(grid, n_jobs=3), wanted, 1e-7)
    assert_same(model.fit(grid, n_jobs=3), model.fit(grid, n_jobs=1), 0)


def test_ending_a_costly_search_sooner_changes_errors_only_past_six_digits(monkeypatch):
    model = dyadreg.distreg("y ~ a + b | i + j", network(90))
    sooner = model.fit([0.3, 0.4, 0.5, 0.6])
    monkeypatch.setattr("dyadreg.estimators.conditional.newton._COSTLY_FROM", np.inf)
    later = model.fit([0.3, 0.4, 0.5, 0.6])
    assert (sooner.diagnostics["iterations"] < later.diagnostics["iterations"]).any()
    np.testing.assert_allclose(sooner.params, later.params, 1e-10)
    np.testing.assert_allclose(sooner.bse, later.bse, 1e-6)
