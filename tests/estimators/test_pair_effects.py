from functools import partial
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import dyadreg
from dyadreg import DyadregError, DyadregWarning, simulate
from dyadreg.design.network import graph
from dyadreg.estimators.conditional import passes
from dyadreg.fitting.options import Options
from tests import oracles
from tests.networks import PANELS, THREE_WAY, assert_same, flat, panel_of_kind

CUTS = [-0.2, 0.4]


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("kind", PANELS)
def test_conditional_equals_brute_force(kind, monkeypatch):
    formula, data, options = panel_of_kind(kind, 10 if kind == "undirected" else 15)
    thetas, influences, counts = zip(
        *(
            oracles.conditional(data, ["a", "b"], data.y > c, kind == "undirected", True)
            for c in CUTS
        ),
        strict=True,
    )
    for cov_type, kernel in (("dyad", "direct"), ("pair", "cubic")):
        model = dyadreg.distreg(formula, data, **options)
        res = model.fit(thresholds=CUTS, cov_type=cov_type, kernel=kernel)
        unordered = res.cov_type == "pair" and options.get("network") != "bipartite"
        assert_allclose(res.params.T, thetas, rtol=1e-8)
        assert_allclose(res.cov_params(), oracles.clustered(data, influences, unordered), rtol=1e-6)
        assert res.diagnostics["n_quadruples"].tolist() == list(counts)
        # Again with each period on its own, in tiles, from a sampled start.
        monkeypatch.setattr(graph, "_ALONE_FROM", 1)
        monkeypatch.setattr(passes, "TILE_WORK", 500)
        monkeypatch.setattr(passes, "_SAMPLE_FROM", 0)


@pytest.mark.sweep("self", "undirected")
@pytest.mark.parametrize("kind", PANELS)
def test_fixed_effects_logit_equals_statsmodels_with_dummies(kind, monkeypatch):
    # With fewer periods, weights of 1e-38 leave the oracle's own Hessian to rounding error.
    formula, data, options = panel_of_kind(kind, 11, 8)
    undirected, event = kind == "undirected", data.y > 0
    fit, kept = oracles.fixed_effects(data, ["a", "b"], event, undirected, True)
    model = dyadreg.distreg(formula, data, **options)
    res = model.fit(thresholds=0, method="mle", cov_type="model").at(0)
    assert_allclose(res.params, fit.params[:2], rtol=1e-8)
    assert_allclose(res.bse, fit.bse[:2], rtol=1e-6)
    assert_allclose(res.predict()[kept], fit.predict(), atol=1e-8)
    assert res.diagnostics["rows_kept"] == kept.sum()

    p, loading = fit.predict(), fit.model.exog @ fit.cov_params()[:, :2]
    effects, w = oracles.dummies(data, undirected, True)[kept].T, p * expit(-fit.fittedvalues)
    effects = effects[effects.any(axis=1)]
    shift = ((effects * w * (1 - 2 * p)) @ loading / (effects @ w)[:, None]).sum(axis=0) / 2
    # In so small a panel the correction may break down, but its formula still holds.
    monkeypatch.setattr(dyadreg.models, "Options", partial(Options, keeps_broken=True))
    assert_allclose(model.fit(thresholds=0, method="bc").params[0], fit.params[:2] + shift, 1e-7)

    moved = fit.model.exog.copy()
    moved[:, 1] = 1
    share = (expit(moved @ fit.params).sum() + event[~kept].sum()) / len(data)
    found = res.counterfactual({"b": 1}, draws=500).distribution().loc["counterfactual"]
    assert_allclose(found["estimate"], share, rtol=1e-7)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("seed", range(12))
def test_perfectly_predicted_rows_are_those_of_a_linear_programme(seed):
    formula, data, _ = panel_of_kind("absent", 9 + seed % 3, 3 + seed % 2, seed)
    data["b"] = 1.0 * ((data.y > 0.5) & (data.index % 11 == 0)) if seed % 3 == 0 else data.b
    z = np.c_[data[["a", "b"]], oracles.dummies(data, pairs=True)]
    kept = ~oracles.separated(z * np.where(data.y <= 0.5, 1, -1)[:, None])
    res = dyadreg.distreg(formula, data).fit(thresholds=0.5, method="mle").at(0.5)
    assert res.diagnostics["rows_kept"] == kept.sum()
    assert res.params.notna().tolist() == oracles.identified(z[kept], 2).tolist()


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("method", ["mle", "bc"])
@pytest.mark.parametrize("kind", PANELS)
def test_effects_rebuild_the_predictions(kind, method):
    formula, data, options = panel_of_kind(kind, 15, 8)
    res = dyadreg.distreg(formula, data, **options).fit(thresholds=0, method=method).at(0)
    found, undirected = res.fixed_effects(), kind == "undirected"
    effects = {tuple(k for k in key if k == k): value for key, value in found.items()}
    index, sector = data[["a", "b"]] @ res.params, ["s"] * (kind == "sectors")
    for side in "ij":
        keys = data[[side, "t", *sector]].itertuples(index=False)
        index += [effects[("node" if undirected else side, *key)] for key in keys]
    order = sorted if undirected else list
    pairs = data[["i", "j", *sector]].itertuples(index=False)
    index += [effects[("i^j", tuple(order(key[:2])), *key[2:])] for key in pairs]
    known = np.isfinite(index)
    assert known.sum() == res.diagnostics["rows_kept"]
    assert_allclose(res.predict()[known], expit(index[known]), atol=1e-7)
    if not undirected:
        receivers = found[np.isfinite(found)].xs("j", level="side")
        for level in ("id", "t"):
            assert_allclose(receivers.groupby(level=level).mean(), 0, atol=1e-8)


@pytest.mark.parametrize("method", ["cmle", "bc"])
def test_invariances(method):
    formula, data, _ = panel_of_kind("absent", 16, 11)

    def fit(data, formula=formula):
        return dyadreg.distreg(formula, data).fit(thresholds=CUTS, method=method)

    wanted = fit(data)
    assert wanted.params.notna().all().all()
    for added in (data.i * data.j**2, data.i**2 * data.t, data.j * data.t**2):
        assert_same(fit(data.assign(a=data.a + 30 * np.sin(added))), wanted)
    assert_same(fit(data.assign(t=data.t * 3 % 11)), wanted)
    assert_same(fit(data.assign(i=data.j, j=data.i)), wanted)
    assert_same(fit(data.assign(i=data.i * 5 % 17, j=data.j * 5 % 17)), wanted)


@pytest.mark.parametrize("kind", ["absent", "bipartite"])
def test_parts_and_keys_in_any_order(kind):
    _, data, options = panel_of_kind(kind, 15)
    data["t"] -= 2000  # so that its values look like ids
    wanted = dyadreg.distreg(THREE_WAY, data, **options).fit([0.5], within_groups=True)
    for parts in permutations(["t^i", "j^t", "j^i"]):
        model = dyadreg.distreg("y ~ a + b | " + " + ".join(parts), data, **options)
        assert_same(model.fit([0.5], within_groups=True), wanted)


def test_a_period_without_a_telling_name():
    _, data, _ = panel_of_kind("absent", 15)
    renamed, formula = data.assign(k=data.t - 2000), "y ~ a + b | k^i + i^j + j^k"
    assert_same(
        dyadreg.distreg(formula, renamed).fit(0.5), dyadreg.distreg(THREE_WAY, data).fit(0.5)
    )
    with pytest.warns(DyadregWarning, match="Took i as the period"):
        dyadreg.distreg(formula, renamed, network="bipartite")


def test_logit_is_the_fit_at_one_threshold():
    formula, data, _ = panel_of_kind("absent", 15)
    link = dyadreg.logit(formula.replace("y", "I(y > 0)"), data).fit()
    assert_allclose(link.params, dyadreg.distreg(formula, data).fit(thresholds=0).params[0])


def test_separation_leaves_the_other_terms_their_limit():
    formula, data, _ = panel_of_kind("absent", 16)
    data["b"] = 1.0 * ((data.y > 0) & (data.index % 9 == 0))
    res = dyadreg.distreg(formula, data).fit(thresholds=0).at(0)
    r = oracles.differences(data, ["a", "b"], oracles.cubes(data, data.y > 0))
    assert "b: separation" in res.diagnostics["reason"]
    assert_allclose(res.params["a"], oracles.plain_logit(r[r[:, 1] == 0, :1])[0], rtol=1e-8)


def test_what_pair_effects_cannot_do_is_said_plainly():
    data = simulate.panel(12, 3).draw()
    formula = "trade ~ rta + ldist | exporter^year + importer^year + exporter^importer"
    with pytest.warns(DyadregWarning, match="ldist is absorbed by the pair effects"):
        assert dyadreg.distreg(formula, data).exog_names == ["rta"]
    with pytest.raises(DyadregError, match="must vary over time within pairs"):
        dyadreg.distreg(formula.replace("rta + ", ""), data)
    without_pairs = r"(?s)each pair is observed in one only.*\| exporter\^year \+ importer\^year'"
    with pytest.raises(DyadregError, match=without_pairs):
        dyadreg.distreg(formula, data[data.year == 2001])
    still = data.assign(trade=data.groupby(["exporter", "importer"]).trade.transform("first"))
    for method in ("cmle", "bc"):
        with pytest.warns(DyadregWarning, match="no dyad crosses the threshold between periods"):
            dyadreg.distreg(formula, still).fit(0.6, method=method)
    for effects in ("i + j + t", "i^t + j^t + i^j^t", "i^t + j + i^j", "i^t + j^t + i^j^s"):
        with pytest.raises(DyadregError, match=r"not offered.*sender\^receiver"):
            dyadreg.distreg(f"y ~ a | {effects}", data)


def test_reports_name_the_effects_and_the_assumption(tmp_path):
    formula, data, _ = panel_of_kind("sectors", 16)
    model = dyadreg.distreg(formula, data)
    conditional, corrected = (model.fit([0.4, 0.6], method=m) for m in ("cmle", "bc"))
    corrected.save(tmp_path / "res")
    for res in (conditional, dyadreg.load(tmp_path / "res")):
        for text in map(flat, (res.summary(), res.table())):
            assert all(part in text for part in ("i^t^s", "j^t^s", "i^j^s"))
            assert ("only the conditional estimator is consistent" in text) == (res.method == "bc")
        assert "independent and equally dispersed" in flat(res.summary())


def test_the_simulated_panel_has_its_stated_coefficients():
    design = simulate.panel(110, 5)
    data, formula = design.draw(), "trade ~ rta | exporter^year + importer^year"
    assert 0.25 < (data.trade == 0).mean() < 0.42
    res = dyadreg.distreg(formula + " + exporter^importer", data).fit(
        thresholds=design.params.columns
    )
    assert res.wald_test((np.eye(3), design.params.loc["rta"])).pvalue > 0.01
    without = dyadreg.distreg(formula, data).fit(thresholds=0)
    assert without.params.iat[0, 0] > 1 + 4 * without.bse.iat[0, 0]


@pytest.mark.slow
def test_monte_carlo_on_the_panel():
    design = simulate.panel(24, 4, thresholds=0)
    found = simulate.monte_carlo(design, 40, methods=["cmle", "mle"], draws=100).pointwise()
    bias = (found["bias"] / found["bias_mcse"]).to_numpy()
    assert abs(bias[0]) < 3
    assert bias[1] > 4
    assert found["coverage"].iloc[0] > 0.87
