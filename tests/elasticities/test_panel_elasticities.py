"""Elasticities where the outcome's dispersion differs between groups, or drifts over time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import dyadreg
from tests import oracles
from tests.networks import (
    assert_near,
    assert_same,
    assert_warns_until_mended,
    flat,
    flows,
    of_kind,
    panel_of_kind,
)

DATA = flows(40, years=3, noise=[1, 0.7, 0.5])
PAIRS = "y ~ x + d | i^t + j^t + i^j"


def effects(terms, data=DATA, effects="i^t + j^t", **options):
    model = dyadreg.distreg(f"y ~ {terms} | {effects}", data)
    return model.fit(0.5, within_groups=True).elasticities(**options).at(0.5)


@pytest.mark.parametrize("kind", ["panel", "undirected panel"])
def test_a_trend_equals_brute_force(kind):
    _, data, options = of_kind(kind, 16)
    data = data.assign(t=data.t - 2000, y=np.exp(data.y / (data.t - 1998)))
    data["trend"], undirected = data.a * data.t, "network" in options
    cuts = data.groupby("t").y.transform("median")
    _, rows, offset = oracles.window_quadruples(data, oracles.patterns(data, undirected), cuts)
    r, year = oracles.differences(data, ["a", "trend"], rows), np.eye(3)[data.t[rows[:, 0]]]

    def scores(point):
        index, slope = r @ point[:2] + offset, year @ point[2:]
        return expit(-slope * index)[:, None] * np.c_[slope[:, None] * r, index[:, None] * year]

    def loss(point):
        return -log_expit(year @ point[2:] * (r @ point[:2] + offset)).sum()

    best = minimize(loss, [0, 0, 2, 2, 2], jac=lambda point: -scores(point).sum(0), tol=1e-10).x
    steps = 1e-5 * np.eye(5)
    information = [(scores(best - step) - scores(best + step)).sum(0) / 2e-5 for step in steps]
    influence = np.zeros((len(data), 2))
    for column in rows.T:
        np.add.at(influence, column, scores(best) @ np.linalg.inv(information)[:, :2])

    model = dyadreg.distreg("y ~ a + trend | i^t + j^t", data, **options)
    found = model.fit(0.5, within_groups=True, cov_type="dyad").elasticities()
    assert_allclose(found.params[0.5], best[:2], 1e-5)
    assert_allclose(found.cov_params(), oracles.clustered(data, [influence], undirected), 1e-4)


def test_slopes_by_year_agree_with_each_year_alone():
    together = effects("i(t, x)", bandwidth=0.3)
    assert "Effects differ by t, so the outcome's dispersion is allowed" in flat(together.summary())
    for year, own in DATA.groupby("t"):
        # The ends of a window lie between the values of all years, and so differ very slightly.
        alone = dyadreg.distreg("y ~ x | i + j", own).fit(0.5).elasticities(bandwidth=0.3).at(0.5)
        error = alone.bse["x"]
        assert together.params[f"t::{year}:x"] == pytest.approx(alone.params["x"], abs=0.15 * error)
        assert together.bse[f"t::{year}:x"] == pytest.approx(error, rel=0.03)


def test_any_coding_gives_the_same_effects():
    by_year = effects("i(t, x)")
    assert_near(by_year, dict.fromkeys(by_year.params.index, -1))
    by_hand = DATA.assign(**{f"x{t}": (DATA.x * (DATA.t == t)).astype("float32") for t in range(3)})
    assert_allclose(effects("x0 + x1 + x2", by_hand).params, by_year.params, 1e-5)
    assert_allclose(
        effects("x + x1 + x2", by_hand).params @ np.array([1, 0, 1]), by_year.params.iloc[2], 1e-5
    )
    trend = effects("x + I(x * (t + 1990))").params
    assert_allclose(trend.iloc[1], effects("x + x:t").params["x:t"], 1e-5)


def test_falling_noise_makes_no_trend():
    assert_near(effects("x + x:t + d"), {"x": -1, "x:t": 0, "d": 0}, errors=2.5)


def test_terms_that_are_the_same_in_all_groups_keep_one_slope():
    assert "dispersion" not in flat(effects("x + i(t, d)").summary())


def test_sectors_with_pair_effects_have_their_own_slopes():
    sectors = [flows(35, s, 3, noise).assign(s=s) for s, noise in enumerate([1, 0.4])]
    found = effects("i(s, x)", pd.concat(sectors), "i^t^s + j^t^s + i^j^s", bandwidth=0.15)
    for s, own in enumerate(sectors):
        alone = effects("x", own, "i^t + j^t + i^j", bandwidth=0.15)
        assert found.params[f"s::{s}:x"] == pytest.approx(
            alone.params["x"], abs=0.15 * alone.bse["x"]
        )


def test_a_year_with_a_weak_slope_marks_only_its_own_effect():
    found = effects("i(t, x)", DATA[(DATA.t > 0) | (DATA[["i", "j"]].max(axis=1) < 14)])
    assert "fragile for t::0:x at 0.5: their scale" in flat(found.summary())


def test_a_separated_dummy_beside_slopes_by_year():
    data = DATA.assign(rare=(DATA.i + 1) % 40 == DATA.j)
    found = effects("i(t, x) + rare", data.assign(y=data.y * np.exp(12 * data.rare)))
    assert_near(found, {"t::0:x": -1, "t::2:x": -1, "rare": 12})


def test_splines_and_kinks_are_no_subgroups():
    for terms in ("bs(x, df=6)", "x + pmax(x - 1, 0)"):
        assert "subgroup" not in flat(effects(terms).summary())


def test_the_log_of_the_outcome_gives_the_same_within_groups():
    data = flows(25, years=4).assign(y=lambda d: d.y * np.exp(d.t) * (d.y > 10))
    one, other = (
        dyadreg.distreg(f"{y} ~ x + d | i^t + j^t", data).fit([0.33, 0.77], within_groups=True)
        for y in ("y", "log(y)")
    )
    assert_same(one.elasticities(), other.elasticities(), 1e-7)


def with_pair_effects(noise, seed=0, n=50):
    data = flows(n, seed, len(noise), noise)
    return data.assign(y=data.y * np.exp(np.cos(data.i * data.j)))


@pytest.mark.parametrize("fit", ["fit", "fit_pooled"])
def test_a_drifting_dispersion_gets_a_warning(fit, tmp_path):
    def run(noise):
        model = dyadreg.distreg(PAIRS, with_pair_effects(noise))
        getattr(model, fit)([0.4, 0.6], within_groups=True).elasticities().save(tmp_path / "saved")

    message = "dispersion falls over time.*growth.*i\\(t, log\\(dist\\)\\)"
    assert_warns_until_mended(run, np.linspace(1, 0.55, 6), message, [0.8] * 6)
    run(np.linspace(0.55, 1, 6))
    assert "dispersion rises over time" in flat(dyadreg.load(tmp_path / "saved").summary())


def test_a_table_gives_a_drift_whichever_thresholds_it_shows():
    def fitted(noise):
        model = dyadreg.distreg(PAIRS, with_pair_effects(noise))
        return model.fit([0.6, 0.9], within_groups=True).elasticities()

    drifting = fitted(np.linspace(1, 0.4, 6))
    assert "dispersion falls over time at 0.6 (z" in flat(drifting.summary())
    for quantile in (0.6, 0.9):
        assert "dispersion falls over time" in flat(drifting.table(quantiles=[quantile]))
    assert "dispersion" not in flat(fitted([0.8] * 6).table())


def drift_note(data, period="t"):
    model = dyadreg.distreg(f"y ~ x | i^{period} + j^{period} + i^j", data)
    return flat(model.fit(0.5, within_groups=True).elasticities().summary())


MONTHS = ["Sep", "Oct", "Nov", "Dec", "Jan", "Feb"]


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(
    ("name", "labels", "words"),
    [
        ("wave", [f"wave{n}" for n in range(7, 13)], "falls over time"),
        ("w", [f"wave{n}" for n in range(7, 13)], "falls by w"),
        ("month", [f"2018m{n}" for n in range(7, 13)], "falls over time"),
        ("month", pd.Categorical(MONTHS, MONTHS, ordered=True), "falls over time"),
        ("month", [f"{m} {2018 + (k > 3)}" for k, m in enumerate(MONTHS)], "falls over time"),
        ("quarter", [f"Q{k % 4 + 1} {2018 + k // 4}" for k in range(6)], "falls over time"),
        ("sector", [3, 0, 5, 1, 4, 2], "differs by sector"),
        ("date", pd.date_range("2020-01-01", periods=6), "falls over time"),
        ("period", ["war", "peace", "boom", "bust", "calm", "storm"], "differs over time"),
    ],
)
def test_a_drift_follows_the_order_of_the_periods(name, labels, words):
    # A test that needs no order has less power, and is given more nodes.
    data = with_pair_effects(np.linspace(1, 0.4, 6), n=80 if "differs" in words else 50)
    text = drift_note(data.assign(**{name: pd.Series(labels).take(data.t).array}), name)
    assert f"dispersion {words} at 0.5" in text
    assert f"i({name}, log(dist))" in text
    assert ("over time" in text) == ("over time" in words) == ("growth" in text)


def test_sectors_with_one_dispersion_get_no_warning():
    data = with_pair_effects([0.8] * 6).rename(columns={"t": "sector"})
    assert "dispersion" not in drift_note(data, "sector")


def test_slopes_by_sector_of_a_variable_with_zeros_are_no_subgroups():
    data = DATA.assign(x=DATA.x.clip(0))
    for terms in ("i(t, x)", "x + i(t, x, ref=0)"):
        text = flat(effects(terms, data).summary())
        assert "dispersion is allowed to differ" in text
        assert "subgroup" not in text


def test_two_periods_cannot_show_a_drift():
    model = dyadreg.distreg(PAIRS, with_pair_effects([1, 0.4]))
    text = flat(model.fit(0.5, within_groups=True).elasticities().summary())
    assert "dispersion falls" not in text
    assert "equally dispersed over time" in text


@pytest.mark.parametrize("kind", ["absent", "undirected"])
def test_the_z_of_drift_equals_brute_force(kind, monkeypatch):
    # Panels that brute force can afford have no strict quadruples in a wider window.
    monkeypatch.setattr("dyadreg.elasticities.steepness._LOOSE_PER_STRICT", 1)
    formula, data, options = panel_of_kind(kind, 17 if kind == "absent" else 13, 3)
    data["y"], undirected = np.exp(data.y), kind == "undirected"
    rows = oracles.patterns(data, undirected, pairs=True)
    _, rows, offset = oracles.window_quadruples(data, rows, 1.0)
    time = (data.t.to_numpy()[rows[:, :4]].mean(axis=1) - 2001) / 2
    r = np.c_[oracles.differences(data, ["a", "b"], rows), offset, offset * time]
    theta = np.append(oracles.plain_logit(r[:, :3]), 0)
    logit = sm.Logit(np.ones(len(r)), r, check_rank=False)
    steps = logit.score_obs(theta) @ np.linalg.inv(-logit.hessian(theta))[:, 3:]
    influence = np.zeros((len(data), 1))
    for column in rows[:, :4].T:
        np.add.at(influence, column, steps)
    wanted = steps.sum() / np.sqrt(oracles.clustered(data, [influence], True).item())

    found = dyadreg.distreg(formula, data, **options).fit(thresholds=1).elasticities()
    assert found._result.fit.diagnostics.drift_z.item() == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("truth", [0.0, 0.5])
def test_growth_is_free_of_a_drifting_dispersion(truth):
    data = flows(60, years=4, noise=[1.0, 0.8, 0.65, 0.5])
    size = np.cos(data.i * data.j)
    data["d"] = 1.0 * ((size > 0) & (data.t >= 2))
    data["y"] *= np.exp(data.x + 2 * size + truth * data.d)
    with pytest.warns(dyadreg.DyadregWarning, match="Fit each pair's growth"):
        model = dyadreg.distreg("y ~ d | i^t + j^t + i^j", data)
        biased = model.fit(0.6, within_groups=True).elasticities()
    assert biased.params.loc["d", 0.6] > truth + 3 * biased.bse.loc["d", 0.6]
    before = data.groupby(["i", "j"])[["y", "d"]].shift(2)
    spans = data.assign(y=data.y / before.y, d=data.d - before.d).dropna()
    assert_near(dyadreg.distreg("y ~ d | i^t + j^t", spans).fit(0.5).elasticities(), {"d": truth})
