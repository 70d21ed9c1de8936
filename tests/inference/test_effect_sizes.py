"""Average effects, quantile effects, `where`, and the event above a threshold."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import dyadreg
from benchmarks.studies import quantile_study
from dyadreg import DyadregError, DyadregWarning, simulate
from tests import oracles
from tests.networks import FORMULA, assert_same, flat, network, of_kind, panel_of_kind

DATA = network(24)
DATA["g"] = np.array(["low", "mid", "top"])[DATA.index * 7 % 11 % 3]
GRID = [0.4, 0.6]
TRADE = simulate.gravity(60)


def fit(terms="a + b", data=DATA, event="below", **options):
    model = dyadreg.distreg(f"y ~ {terms} | i + j", data, event=event)
    return model.fit(GRID, **{"method": "bc"} | options)


def legal(data=TRADE, outcome="trade", grid=0.7, event="below", **options):
    model = dyadreg.distreg(f"{outcome} ~ ldist + legal | exporter + importer", data, event=event)
    res = model.fit(grid, method="bc")
    return res.counterfactual({"legal": 1}, baseline={"legal": 0}, draws=4000, **options)


def test_average_effects_equal_statsmodels():
    columns = np.c_[DATA[["a", "b"]], oracles.dummies(DATA)[:, 1:]]
    plain = sm.Logit(1 * (DATA.y > 0), columns).fit(disp=0, tol=1e-12)
    slopes, switches = plain.get_margeff(), plain.get_margeff(dummy=True)
    res = dyadreg.distreg(FORMULA, DATA).fit(thresholds=0, method="mle", cov_type="model")
    found = res.at(0).get_margeff()
    assert_allclose(found.params, [slopes.margeff[0], switches.margeff[1]], rtol=1e-7)
    assert_allclose(found.bse, [slopes.margeff_se[0], switches.margeff_se[1]], rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["dyad", "node", "model"])
@pytest.mark.parametrize("terms", ["a + g", "a + i(g)"])
def test_average_effects_are_counterfactuals(terms, cov_type):
    res = fit(terms, cov_type=cov_type)
    found = res.get_margeff()
    level = res.counterfactual({"g": "top"}, baseline={"g": "low"}, draws=100)
    up, down = ({"a": lambda d, h=h: d.a + h} for h in (1e-4, -1e-4))
    for term, change, step in (
        (2, level, 1),
        (0, res.counterfactual(up, baseline=down, draws=100), 2e-4),
    ):
        wanted = change.distribution().loc["difference"] / step
        assert_allclose(found.params.iloc[term], wanted["estimate"], rtol=1e-6)
        assert_allclose(found.bse.iloc[term], wanted["se"], rtol=1e-4)


def test_average_effects_are_results(tmp_path):
    found = fit().get_margeff()
    assert_allclose((found.influence("node") ** 2).sum() ** 0.5, found.bse.T.stack())
    assert_same(fit().at(0.6).get_margeff(), found.at(0.6), 1e-7)
    gap = dyadreg.difference(found, fit(data=network(24, 1)).get_margeff())
    found.save(tmp_path / "res")
    back = dyadreg.load(tmp_path / "res")
    assert "Average effects on P(y <= threshold)" in flat(back.table())
    assert "dP/dx" in flat(back.summary())
    assert back.test_equality()["df"].tolist() == gap.test_equality()["df"].tolist() == [1, 1]
    assert "Effect on" in back.plot().axes[0].get_ylabel()
    for call, message in (
        (found.predict, "These are average effects"),
        (fit(method="cmle").get_margeff, "method='bc'"),
        (lambda: dyadreg.difference(found, fit()), "like with like"),
    ):
        with pytest.raises(DyadregError, match=message):
            call()


@pytest.mark.parametrize("terms", ["a + a^2", "a * g", "bs(a, df=4)", "i(g, a)"])
def test_terms_that_share_a_column_give_the_columns_effect(terms):
    res = fit(f"b + {terms}", method="mle")
    # Inwards, because a spline stops at the ends of its column.
    nudged = res.predict({"a": lambda d: d.a - 1e-7 * np.sign(d.a)})
    wanted = (nudged - res.predict()).div(-1e-7 * np.sign(DATA.a), axis=0).mean()
    assert_allclose(res.get_margeff().params.loc["a"], wanted, rtol=1e-4)


@pytest.mark.parametrize("kind", ["absent", "undirected"])
def test_where_is_a_mean_over_some_dyads(kind):
    formula, data, options = of_kind(kind, 16)
    plain, kept = oracles.fixed_effects(data, ["a", "b"], data.y > 0, kind == "undirected")
    rows, moved = (data.b == 1).to_numpy(), plain.model.exog.copy()
    moved[:, 1] = 0
    chance = expit(moved @ plain.params)[rows[kept]]
    gradient = (chance * (1 - chance)) @ moved[rows[kept]] / rows.sum()
    res = dyadreg.distreg(formula, data, **options).fit(
        thresholds=0, method="mle", cov_type="model"
    )
    for where in ("b == 1", data.b == 1, rows, lambda d: d.b > 0):
        found = res.counterfactual({"b": 0}, where=where, draws=100).distribution().iloc[1]
        share = (chance.sum() + (data.y > 0)[rows & ~kept].sum()) / rows.sum()
        assert_allclose(
            found[["estimate", "se"]],
            [share, np.sqrt(gradient @ plain.cov_params() @ gradient)],
            1e-6,
        )
    for where in ("b > 7", "a", True, rows[1:], "nosuch == 1"):
        with pytest.raises(DyadregError, match="where"):
            res.counterfactual({"b": 0}, where=where)


def test_quantile_effects_do_not_depend_on_the_grid_or_the_units():
    levels = [0.65, 0.8, 0.9]
    wanted = legal().quantile_effects(levels)
    assert wanted.columns.tolist() == ["estimate", "se", "lower", "upper"]
    others = (
        legal(grid=[0.6, 0.9]),
        legal(TRADE.assign(trade=1e6 * TRADE.trade)),
        legal(outcome="log(trade)"),
        legal(event="above"),
        legal(where=np.ones(len(TRADE), bool)),
    )
    for other in others:
        assert_allclose(other.quantile_effects(levels), wanted, rtol=2e-4)
    cubed = legal(TRADE.assign(trade=TRADE.trade**3))
    assert_allclose(cubed.quantile_effects(levels), 3 * wanted, rtol=2e-4)


def test_levels_zeros_and_the_mass_point():
    change = legal()
    with pytest.warns(DyadregWarning, match="No estimate at quantile 0.2.*zero_share"):
        logs = change.quantile_effects([0.2, 0.8])
    levels = change.quantile_effects([0.2, 0.8], scale="level")
    assert logs.loc[0.2].isna().all()
    assert (levels.loc[0.2] == 0).all()
    fine = legal(grid=np.arange(0.6, 0.95, 0.01)).quantile_function(0.8)["estimate"].to_numpy()
    assert levels.loc[0.8, "estimate"] == pytest.approx(fine[2], rel=0.2)
    assert change.quantile_effects().index.min() > 0.55
    wanted = legal(grid=0.3).distribution()[["estimate", "se"]]
    assert_allclose(change.zero_share()[["estimate", "se"]], wanted, rtol=1e-6)
    assert f"{wanted.iloc[2, 0]:.3f}" in str(change.table()).split("Share of zeros")[1]


def test_outcomes_without_a_log_or_without_quantiles():
    signed = fit(data=network(50)).counterfactual({"b": 1}, baseline={"b": 0}, draws=2000)
    with pytest.raises(DyadregError, match="scale='level'"):
        signed.quantile_effects()
    with pytest.raises(DyadregError, match="no mass point"):
        signed.zero_share()
    found = signed.quantile_effects(scale="level")
    assert ((found["lower"] < 0.5) & (found["upper"] > 0.5)).all()
    assert signed.plot("effect").axes
    link = dyadreg.logit("I(y > 0) ~ a + b | i + j", DATA).fit(method="bc").counterfactual({"b": 1})
    assert "Share linked" in str(link.table())


def test_a_discrete_outcome_keeps_its_steps():
    counts = TRADE.assign(trade=np.log1p(TRADE.trade).round())
    change, levels = legal(counts, grid=None), [0.7, 0.8]
    found, wanted = change.quantile_effects(levels, scale="level"), change.quantile_function(levels)
    pd.testing.assert_frame_equal(found.drop(columns="se"), wanted.loc["difference"])
    ratio = wanted.loc["counterfactual", "estimate"] / wanted.loc["baseline", "estimate"]
    assert_allclose(change.quantile_effects(levels)["estimate"], np.log(ratio))
    assert "whole steps" in flat(change.table())
    assert change.plot("quantile").axes


@pytest.mark.slow
def test_the_band_covers():
    found = quantile_study(30, 40, True, False, True)
    assert found["Quantile band covers"] >= 0.8
    assert abs(found["Bias"]) < 0.05


@pytest.mark.parametrize(
    "options", [{}, {"method": "bc", "cov_type": "model"}, {"within_groups": True}]
)
def test_the_event_above_reverses_the_signs(options):
    formula, data, _ = panel_of_kind("absent", 16, 8)
    below, above = (
        dyadreg.distreg(formula, data, event=e).fit(GRID, **options) for e in ("below", "above")
    )
    assert_allclose(above.params, -below.params, rtol=1e-7)
    assert_allclose(above.cov_params(), below.cov_params(), rtol=1e-6)
    assert_allclose(above.diagnostics["share_above"], 1 - below.diagnostics["share_below"])
    rising, falling = above.test_monotone(), below.test_monotone(direction="decreasing")
    assert_allclose(rising["supt"], falling["supt"], rtol=1e-5)


def test_everything_follows_the_event(tmp_path):
    below, above = fit(), fit(event="above")
    assert_allclose(above.predict(), 1 - below.predict(), atol=1e-8)
    assert_allclose(above.get_margeff().params, -below.get_margeff().params, rtol=1e-6)
    one, other = (res.counterfactual({"b": 1}, draws=500) for res in (above, below))
    flipped = 1 - other.distribution().loc["counterfactual", ["estimate", "upper", "lower"]]
    assert_allclose(one.distribution().loc["counterfactual"].iloc[:, :3], flipped, atol=1e-4)
    assert_allclose(one.quantile_function([0.5]), other.quantile_function([0.5]))
    assert one.plot().axes[0].get_ylabel() == "Share above"
    above.save(tmp_path / "res")
    back = dyadreg.load(tmp_path / "res")
    for text in map(flat, (back.summary(), back.table())):
        assert "P(y > threshold)" in text
        assert "a higher outcome" in text
        assert "<=" not in text
    assert back.at(0.4).model.endog_names == "y above q0.4"
    assert ">" in back.plot().axes[0].get_ylabel()
    assert "opposite ways" in flat(dyadreg.table([back, below]))
    with pytest.raises(DyadregError, match="event='above'"):
        dyadreg.difference(above, below)
    design = simulate.calibrated(dyadreg.distreg(FORMULA, DATA, event="above"), 0.3)
    assert design.params.loc["a", 0.3] < 0
    assert design.draw()["above_0.3"].mean() > 0.6


def test_sparsity_is_judged_at_the_quantiles_asked_for():
    data = dyadreg.simulate.gravity(40)
    model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    rarer = model.fit([0.7, 0.95], method="bc").diagnostics["rarer_per_node"]
    assert rarer[0.95] < 5 < rarer[0.7]
    for grid in (0.7, 0.95):
        change = model.fit(grid, method="bc").counterfactual({"legal": 1}, draws=1000)
        with pytest.warns(dyadreg.DyadregWarning, match="trust the effect at quantile 0.95.$"):
            assert "too sparse" in str(change.table([0.7, 0.95]))
        assert "too sparse" not in str(change.table([0.7]))


def test_a_count_says_where_its_mass_points_end():
    data = dyadreg.simulate.gravity(50).assign(trade=lambda d: np.ceil(d.trade))
    res = dyadreg.distreg("trade ~ ldist | exporter + importer", data).fit(0.7, method="bc")
    last = data.trade.value_counts(normalize=True).loc[lambda share: share >= 0.01].index.max()
    with pytest.warns(dyadreg.DyadregWarning, match=f"Values up to {last:g} are mass points"):
        table = res.counterfactual({"ldist": 4}, draws=1000).table([0.3, 0.9])
    assert "at a mass point" in str(table)
