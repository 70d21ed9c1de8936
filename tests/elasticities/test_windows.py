"""Where an elasticity's window lies, whom it leaves out, and what is said of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from tests.networks import assert_near, assert_same, flat, flows

ONE, BY_YEAR = "y ~ x | i + j", "y ~ x | i^t + j^t"
B = flows(50)


@pytest.mark.parametrize("code", [np.mean, np.max, lambda top: 999_999])
def test_a_top_code_apart_from_the_other_values(code):
    is_top = B.y > B.y.quantile(0.9)
    data = B.assign(y=B.y.mask(is_top, code(B.y[is_top])))
    found = dyadreg.distreg(ONE, data).fit([0.8, 0.89, 0.9]).elasticities()
    assert_near(found.between(0.8, 0.89), {"x": -1})
    assert found.diagnostics["window_high"].max() < B.y[~is_top].max()
    assert "end of the outcome's range" in found.diagnostics.loc[0.9, "reason"]


def test_suppressed_cells_coded_as_a_number():
    y = np.round(B.y)
    data = B.assign(y=y.mask(y.between(6, 39), 20).mask(y < 6, 0))
    found = dyadreg.distreg(ONE, data).fit(thresholds=43).elasticities()
    assert found.diagnostics["window_low"].item() > 40
    assert_near(found, {"x": -1})


@pytest.mark.parametrize("recording", ["zeros", "counts", "absent"])
def test_each_group_has_its_own_reporting_limit(recording):
    data = flows(70, years=2)
    is_small = data.y < np.where(data.t == 0, 30, 60)
    data["y"] = (np.round(data.y) if recording == "counts" else data.y).mask(is_small, 0)
    data = data[~is_small] if recording == "absent" else data
    source = dyadreg.distreg(BY_YEAR, data).fit(thresholds=62).elasticities()._data("tests")
    widest = source.problem().windows.candidates(0)[0]
    assert widest.low[0] < 45
    assert widest.low[1] > 59.5


def test_a_limit_by_group_leaves_no_bias():
    estimates = []
    for seed in range(6):
        data = flows(50, seed, years=2)
        data["y"] *= data.y >= np.where(data.t == 0, 30, 60)
        estimates.append(dyadreg.distreg(BY_YEAR, data).fit(thresholds=62).elasticities().params)
    assert np.mean(estimates) == pytest.approx(-1, abs=0.08)


def test_each_group_has_its_own_top_code():
    data = flows(50, years=6).assign(y=lambda d: d.y * np.exp(0.3 * d.t))
    data["y"] = data.groupby("t").y.transform(lambda y: y.clip(*y.quantile([0.05, 0.95])))
    found = dyadreg.distreg(BY_YEAR, data).fit([0.06, 0.94], within_groups=True).elasticities()
    assert_near(found, {"x": -1})
    assert "heaped" not in flat(found.summary())


def test_a_group_of_small_counts_widens_its_window():
    data = flows(40, 1, years=3).assign(y=lambda d: np.round(d.y * np.array([0.05, 0.05, 30])[d.t]))
    options = {"quantiles": 0.5, "within_groups": True}
    found = dyadreg.distreg(BY_YEAR, data).fit(**options).elasticities(bandwidth=0.05)
    large = dyadreg.distreg(BY_YEAR, data[data.t == 2]).fit(**options).elasticities(bandwidth=0.05)
    assert found.diagnostics["n_strict"].item() > 1.3 * large.diagnostics["n_strict"].item()
    assert found.diagnostics["window_low"].item() < 5
    assert "Left out" not in flat(found.summary())
    assert_near(found, {"x": -1})


@pytest.mark.parametrize("fit", ["fit", "fit_pooled"])
def test_groups_that_are_left_out_are_named(fit):
    data = flows(30, years=3).assign(y=lambda d: d.y * (d.y > np.where(d.t == 1, 70, 0)))
    res = getattr(dyadreg.distreg(BY_YEAR, data), fit)([0.4, 0.8], within_groups=True)
    message = "Left out at 0.4: t 1."
    with pytest.warns(DyadregWarning, match=f"{message} They record too few outcomes around"):
        found = res.elasticities()
    assert message in flat(found.table())
    assert found.nobs == len(data)


def test_the_rows_of_a_group_that_is_left_out_are_not_counted(tmp_path):
    data = flows(30, years=3).assign(y=lambda d: d.y * (d.y > np.where(d.t == 1, 70, 0)))
    model = dyadreg.distreg(BY_YEAR, data)
    model.fit([0.4, 0.8], within_groups=True).elasticities().save(tmp_path / "saved")
    found = dyadreg.load(tmp_path / "saved")
    assert "Observations 1,740 2,610" in flat(found.table())
    for one in (found.at(0.4), model.fit_pooled([0.3, 0.4], within_groups=True).elasticities()):
        assert one.nobs == 1740
        assert one.dropped.to_dict() == {"in a group without a window": 870}
        assert "Observations: 1,740" in flat(one.summary())


def test_a_pooled_effect_names_only_the_thresholds_that_it_uses():
    model = dyadreg.distreg(ONE, B.assign(y=B.y * (B.y > B.y.quantile(0.5))))
    text = flat(model.fit_pooled([0.4, 0.7]).elasticities().table())
    assert "The effects at quantile 0.7, the only pooled threshold that has any." in text
    text = flat(model.fit_pooled([0.4, 0.7, 0.8]).elasticities().table())
    assert "The mean of the available effects at quantiles 0.7, 0.8." in text


def test_means_over_different_thresholds_are_not_subtracted():
    def pooled(data, levels):
        return dyadreg.distreg(ONE, data).fit_pooled(levels).elasticities()

    censored = flows(50, seed=1).assign(y=lambda d: d.y * (d.y > d.y.quantile(0.4)))
    for levels in ([0.3, 0.6, 0.8], [0.6, 0.8]):
        with pytest.raises(DyadregError, match="mean over 0.3, 0.6, 0.8.*Pool both over 0.6, 0.8"):
            dyadreg.difference(pooled(B, [0.3, 0.6, 0.8]), pooled(censored, levels))
    gap = dyadreg.difference(pooled(B, [0.6, 0.8]), pooled(censored, [0.3, 0.6, 0.8]))
    assert_near(gap, {"x": 0})


def test_a_window_that_is_too_wide():
    res, said = dyadreg.distreg(ONE, B).fit(0.5), set()
    for bandwidth in (2.5, 3, 3.5, 4):
        text = flat(res.elasticities(bandwidth=bandwidth).summary())
        assert "scale" not in text
        said |= {words for words in ("No estimate", "too wide") if words in text}
    assert said == {"No estimate", "too wide"}
    with pytest.raises(DyadregError, match="too wide.*Leave bandwidth= out"):
        res.elasticities(bandwidth=20)


def test_a_window_that_holds_no_value():
    res = dyadreg.distreg(ONE, B.assign(y=np.round(B.y / 8))).fit([0.26, 0.95])
    found = res.elasticities(bandwidth=0.05)
    assert "holds no value" in found.diagnostics.loc[0.26, "reason"]
    assert "zeros" not in flat(found.summary())
    with pytest.raises(DyadregError, match="holds no value.*Leave bandwidth= out"):
        res.at(0.26).elasticities(bandwidth=0.05)
    assert_near(res.elasticities(), {"x": -1})


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("x * w", "The effect of x is that at w = 0. Centre"),
        ("x + w + xw", "The effect of x is that at w = 0. Centre"),
        ("x + x:size", "The effect of x is that at size = 0."),
        ("w + I(w^2)", "The effect of w is that at w = 0."),
        ("x * C(g)", "The effect of x is that at the base level of g."),
        ("x + w", None),
    ],
)
def test_a_main_effect_says_where_it_holds(terms, words):
    data = B.assign(w=3 + np.sin(B.index), size=np.cos(B.i), g=(B.i * B.j) % 3)
    model = dyadreg.distreg(f"y ~ {terms} | i + j", data.assign(xw=data.x * data.w))
    text = flat(model.fit(0.5).elasticities().summary())
    assert words in text if words else "is that at" not in text


def reported(floor=40, seed=0):
    data = flows(70, seed)
    y = data.y * np.exp(-0.8 * data.d)
    return data.assign(y=y * (y > floor))


def effects(data, threshold, terms="x + d", **options):
    model = dyadreg.distreg(f"y ~ {terms} | i + j", data)
    return model.fit(thresholds=threshold).elasticities(**options)


@pytest.mark.parametrize("rounding", [np.asarray, np.round])
@pytest.mark.parametrize("strays", [[1], [1] * 5, [0.2, 7, 22, 31], np.linspace(1, 30, 15)])
def test_stray_rows_below_the_reporting_floor_change_nothing(strays, rounding):
    data = reported().assign(y=lambda d: rounding(d.y))
    with_strays = data.copy()
    with_strays.loc[data.index[data.y == 0][: len(strays)], "y"] = strays
    found = effects(with_strays, [45, 95])
    assert_same(found, effects(data, [45, 95]), 1e-7)
    assert_near(found, {"x": -1})
    assert "taken as measured only from 40" in flat(found.summary())


def test_a_stray_row_below_the_floor_of_one_group():
    data = flows(60, years=2)
    data["y"] *= data.y >= np.where(data.t == 0, 30, 60)
    with_stray = data.copy()
    with_stray.loc[data.index[(data.y == 0) & (data.t == 1)][0], "y"] = 35
    one, other = (dyadreg.distreg(BY_YEAR, d).fit(thresholds=62) for d in (data, with_stray))
    assert_same(one.elasticities(), other.elasticities(), 1e-3)


@pytest.mark.parametrize("codes", [[300, 700, 2000], [200, 200, 200], [200, 200, 5000]])
def test_brackets_above_a_limit_are_as_one_top_code(codes):
    data = flows(70).assign(y=lambda d: d.y * np.exp(0.8 * d.d))
    bracket = np.digitize(data.y, [500, np.sort(data.y)[-1 if codes[-1] == 5000 else -100]])
    coded = data.assign(y=data.y.mask(data.y > 200, np.take(codes, bracket)))
    one_code = data.assign(y=data.y.mask(data.y > 200, 999))
    found = effects(coded, [70, 150])
    np.testing.assert_allclose(found.params, effects(one_code, [70, 150]).params, rtol=5e-3)
    assert np.isnan(found.params.loc["d", 150])
    assert "heaped" not in flat(found.summary())


def test_no_window_ends_in_a_hole_in_the_middle():
    """Outcomes from 60 to 150 are all recorded as 60, so nothing is known of a cut between."""
    data = flows(70).assign(y=lambda d: d.y.mask(d.y.between(60, 150), 60))
    for threshold in (55, 160):
        found = effects(data, threshold, "x")
        ends = found.diagnostics[["window_low", "window_high"]].to_numpy()
        assert not ((ends > 60) & (ends < 150)).any()
        assert_near(found, {"x": -1})


def test_a_stated_range_replaces_the_guess():
    """A fifth of the flows under 40 are reported all the same, which leaves no hole to find."""
    data = flows(70).assign(y=lambda d: d.y * ((d.y > 40) | (d.index % 5 == 0)))
    assert effects(data, 42).diagnostics["window_low"].item() < 40
    found = effects(data, 42, recorded=(40, None))
    assert_same(found, effects(data.assign(y=data.y * (data.y > 40)), 42), 1e-3)
    assert "taken as measured only from 40." in flat(found.summary())
    logged = dyadreg.distreg("log(y) ~ x + d | i + j", data).fit(thresholds=np.log(42))
    assert_same(logged.elasticities(recorded=[np.log(40), None]).at(np.log(42)), found.at(42), 1e-6)
    np.testing.assert_allclose(found.influence("node").pow(2).sum(min_count=1), found.bse[42] ** 2)


def test_a_stated_ceiling_bounds_a_dummy():
    data = flows(50).assign(y=lambda d: d.y * np.exp(0.8 * d.d))
    found = effects(data, [60, 150], recorded=(None, 200))
    assert found.params.loc["d"].notna().tolist() == [True, False]
    assert found.diagnostics["window_high"].max() < 200


def test_a_range_without_limits_reaches_the_least_count():
    counts = B.assign(y=np.round(B.y / 40))
    with pytest.raises(DyadregError, match="At the zeros"):
        effects(counts, 0)
    assert effects(counts, 0, recorded=(None, None)).diagnostics["window_low"].item() == 0.5


def test_a_range_that_excludes_a_threshold(tmp_path):
    with pytest.warns(DyadregWarning, match="at 30: the threshold is not inside the range given"):
        effects(B, [30, 60], recorded=(40, 500)).save(tmp_path / "saved")
    assert dyadreg.load(tmp_path / "saved").params.notna().all().tolist() == [False, True]
    with pytest.raises(DyadregError, match="inside the range given as recorded="):
        effects(B, 30, recorded=(40, 500))


@pytest.mark.parametrize(
    "recorded", [40, (40,), (50, 40), (40, 40), ("1", 9), "ab", (np.nan, 9), (True, 9), (1, 2, 3)]
)
def test_what_is_not_a_range(recorded):
    with pytest.raises(DyadregError, match=r"recorded must be a range \(least, most\)"):
        effects(B, 60, recorded=recorded)


def test_scores_and_ratings_are_not_called_counts_or_zeros():
    score = B.assign(y=np.round(1.5 * np.log(B.y) - 6).clip(-5, 5))
    assert "Counts" not in flat(effects(score, [-1, 1], scale="level").summary())
    rating = B.assign(y=np.round(np.log(B.y) - 1).clip(1, 5))
    text = flat(effects(rating, [2, 3], scale="level").summary())
    assert "at 2: the threshold is too near an end of the outcome's range" in text
    assert "zeros" not in text


def test_large_heaps_are_gaps_until_all_outcomes_are_rounded_alike():
    data = flows(60, noise=1)
    rounded = 10 ** np.round(np.log10(data.y))
    with pytest.warns(DyadregWarning, match="heaped near the threshold.*Round all outcomes"):
        found = effects(data.assign(y=data.y.where(data.index % 2 == 0, rounded)), [10, 30, 100])
    assert found.params.isna().all().all()
    assert_near(effects(data.assign(y=rounded), 10), {"x": -1, "d": 0})


def test_small_heaps_are_spanned():
    data = flows(70)
    heaped = data.assign(y=data.y.where(data.index % 3 > 0, (data.y / 5).round().clip(1) * 5))
    assert_allclose(effects(heaped, [60, 100]).params, effects(data, [60, 100]).params, atol=0.05)


@pytest.mark.filterwarnings("error::dyadreg.DyadregWarning")
def test_heaps_far_from_the_window_change_nothing():
    data = flows(50)
    small = data.y.rank(pct=True).pipe(lambda rank: rank.between(0.02, 0.3))
    low, high = data.y[small].quantile([0.4, 0.6])
    heaped = data.assign(y=data.y.mask(small, np.where(data.index % 2, low, high)))
    found = effects(heaped, 100)
    assert_allclose(found.params, effects(data, 100).params, 1e-6)
    assert "heap" not in flat(found.summary())


def test_a_dummy_that_leads_into_heaps_has_a_gap():
    data = flows(60).assign(y=lambda d: d.y * np.exp(3 * d.d))
    data["y"] = data.y.mask(data.y > 400, (data.y / 800).round() * 800).mask(
        data.index % 2 > 0, data.y
    )
    with pytest.warns(DyadregWarning, match="for d at 40: outcomes are heaped"):
        assert_near(effects(data, 40), {"x": -1})
