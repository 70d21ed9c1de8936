"""Average effects of columns that terms share or on some rows, and the mean of a score."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from tests.networks import FORMULA, assert_same, flat, network, panel_of_kind

DATA = network(26).assign(
    g=lambda d: np.array(["low", "mid", "top"])[d.index * 7 % 11 % 3],
    p=lambda d: np.exp(np.cos(1.7 * d.index)),
)


def fit(terms, method="mle", data=DATA, **options):
    return dyadreg.distreg(f"y ~ {terms} | i + j", data).fit([0.4, 0.6], method=method, **options)


def nudged(res, name, rows=slice(None)):
    up, down = (res.predict({name: lambda d, by=by: d[name] + by}) for by in (1e-5, -1e-5))
    return (up - down)[rows].mean() / 2e-5


def switched(res, name, base, level, rows=slice(None)):
    return (res.predict({name: level}) - res.predict({name: base}))[rows].mean()


@pytest.mark.parametrize("where", [None, "b == 1"])
def test_effects_by_column_equal_those_of_predictions(where):
    res, rows = (
        fit("a * b + I(a^2) + log(p):C(g) + C(g)"),
        slice(None) if where is None else DATA.b == 1,
    )
    wanted = {
        "a": nudged(res, "a", rows),
        "b": switched(res, "b", 0, 1, rows),
        "C(g)[T.mid]": switched(res, "g", "low", "mid", rows),
        "C(g)[T.top]": switched(res, "g", "low", "top", rows),
        "p": nudged(res, "p", rows),
    }
    found = res.get_margeff(where=where)
    assert found.params.index.tolist() == list(wanted)
    assert_allclose(found.params, list(wanted.values()), atol=1e-8)
    assert ("averages are over" in flat(found.table())) == (where is not None)


@pytest.mark.parametrize("cov_type", ["dyad", "node", "model"])
def test_errors_and_corrections_equal_those_of_a_counterfactual(cov_type):
    res = fit("a * b + I(a^2) + p", "bc", cov_type=cov_type)
    found = res.get_margeff(where="p > 1")
    changes = {
        "a": ({"a": lambda d: d.a + 5e-5}, {"a": lambda d: d.a - 5e-5}, 1e-4),
        "b": ({"b": 1}, {"b": 0}, 1),
    }
    for name, (after, before, size) in changes.items():
        shares = res.counterfactual(after, baseline=before, where="p > 1").distribution()
        wanted = shares.loc["difference", ["estimate", "se"]].T / size
        assert_allclose([found.params.loc[name], found.bse.loc[name]], wanted, rtol=1e-4)


def test_writing_a_column_twice_changes_nothing():
    assert_same(
        fit("a + I(a + p) + b", "bc").get_margeff().at(0.4),
        fit("a + p + b", "bc").get_margeff().at(0.4),
        1e-6,
    )


def test_columns_that_have_no_effect_say_why():
    with pytest.warns(DyadregWarning, match="No average effect for a: some term jumps"):
        assert fit("a + I(a > 1) + b").get_margeff().params.index.tolist() == ["b"]
    _, data, _ = panel_of_kind("absent", 16, 8)
    model = dyadreg.distreg(
        "y ~ i(t, a) + far * b | i^t + j^t + i^j", data.assign(far=np.cos(data.i * data.j))
    )
    with pytest.warns(DyadregWarning) as caught:
        found = model.fit(0.5, method="mle").get_margeff()
    said = " ".join(str(warning.message) for warning in caught)
    assert sorted(found.params.index) == ["a", "b"]
    assert "for t: it also defines" in said
    assert "for far: the fixed effects absorb" in said


def test_the_mean_of_a_score():
    data = DATA.assign(y=np.array([1, 2, 5, 10])[np.digitize(DATA.y, [-1, 0.3, 1.5])])
    model = dyadreg.distreg(FORMULA, data, event="above")
    found = model.fit(thresholds=2, method="mle", cov_type="dyad").counterfactual({"b": 1}).mean()
    above = model.fit(method="mle", cov_type="dyad").predict({"b": 1}).mean()
    assert_allclose(found["estimate"][:2], [data.y.mean(), 1 + above @ [1, 3, 5]])
    assert found.columns.tolist() == ["estimate", "lower", "upper", "se"]
    # The baseline's error is that of a mean of the residuals.
    fitted = 1 + model.fit(method="mle", cov_type="dyad").predict() @ [1, 3, 5]
    assert found.loc["baseline", "se"] == pytest.approx(np.linalg.norm(data.y - fitted) / len(data))


def test_where_there_is_no_mean():
    with pytest.raises(DyadregError, match="continuous.*quantile_effects"):
        fit("a + b").counterfactual({"b": 1}).mean()
    data = DATA.assign(y=np.digitize(DATA.y, [-1, 0.3, 1.5]) * 1.0)
    data.loc[(data.b == 1) & (data.y == 0), "y"] = 1
    with pytest.warns(DyadregWarning, match="mean has no estimate.*at 0"):
        assert np.isnan(fit("a + b", data=data).counterfactual({"b": 1}).mean()["estimate"].iloc[1])


@pytest.mark.parametrize("terms", ["a + a:size", "a * size", "a + a:log(size)", "a + a:C(large)"])
def test_a_column_whose_main_effect_is_absorbed_has_no_row(terms):
    data = DATA.assign(size=1.0 + DATA.i % 5, large=DATA.i % 5 > 2)
    with pytest.warns(DyadregWarning, match="the fixed effects absorb its main effect"):
        found = fit(terms, data=data).get_margeff()
    assert found.params.index.tolist() == ["a"]
    assert_allclose(found.params.loc["a"], nudged(fit(terms, data=data), "a"), atol=1e-8)


def test_nor_has_a_product_of_two_sizes_or_a_pairs_distance():
    data = DATA.assign(mass=(1.0 + DATA.i % 5) * (1.0 + DATA.j % 3))
    with pytest.warns(DyadregWarning, match="for mass: the fixed effects absorb"):
        assert fit("a + a:log(mass)", data=data).get_margeff().params.index.tolist() == ["a"]
    _, panel, _ = panel_of_kind("absent", 16, 8)
    panel["far"] = np.cos(panel.i * panel.j)
    res = dyadreg.distreg("y ~ b + b:far | i^t + j^t + i^j", panel).fit(0.5, method="mle")
    with pytest.warns(DyadregWarning, match="for far: the fixed effects absorb"):
        assert res.get_margeff().params.index.tolist() == ["b"]


def my_step(values):
    return 1.0 * (values > 0.37)


@pytest.mark.parametrize(
    "term",
    ["sqrt(k)", "ifelse(k, 1, 0)", "I(k^0.3)", "sign(k)", "my_step(k)", "I(k // 1)", "round(k)"],
)
def test_a_term_with_no_derivative_is_judged_by_its_numbers(term):
    data = DATA.assign(k=np.maximum(2 * DATA.p - 1.5, 0))
    res = dyadreg.distreg(f"y ~ b + k + {term} | i + j", data).fit([0.4, 0.6], method="mle")
    with pytest.warns(DyadregWarning, match="for k: some term jumps"):
        assert res.get_margeff().params.index.tolist() == ["b"]


@pytest.mark.parametrize("term", ["sqrt(p)", "log(p)", "abs(p - 1)", "ifelse(p > 1, p - 1, 0)"])
def test_a_continuous_term_keeps_its_derivative(term):
    res = fit(f"b + p + {term}")
    assert_allclose(res.get_margeff().params.loc["p"], nudged(res, "p"), atol=1e-7)


def test_rows_that_are_all_predicted_perfectly_give_a_gap():
    data = DATA.assign(y=DATA.y.where(DATA.i != 3, DATA.y.quantile(0.5)))
    data.loc[(data.i == 3) & (data.j % 2 == 0), "y"] = 99
    res = fit("a + b", data=data)
    with pytest.warns(DyadregWarning, match="all the chosen rows are predicted perfectly"):
        found = res.get_margeff(where="i == 3")
    assert found.params[0.4].isna().all()
    assert found.params[0.6].notna().all()
    assert "predicted perfectly" in flat(found.table(thresholds="all"))


def test_the_log_of_a_score_with_zeros_has_no_mean():
    data = DATA.assign(y=np.digitize(DATA.y, [-1, 0.3]) * 1.0)
    res = dyadreg.distreg("log(y) ~ a + b | i + j", data).fit(thresholds=0, method="mle")
    with pytest.raises(DyadregError, match="infinite in some rows.*Fit the scores themselves"):
        res.counterfactual({"b": 1}).mean()
    scores = dyadreg.distreg("y ~ a + b | i + j", data).fit(thresholds=1, method="mle")
    assert scores.counterfactual({"b": 1}).mean()["estimate"].notna().all()


def with_a_product():
    data = network(25).assign(depth=lambda d: (d.i * d.j + d.j) % 4)
    return data.assign(ab=data.a * data.b)


def corrected(terms):
    return dyadreg.distreg(f"y ~ {terms} | i + j", with_a_product()).fit(0.5, method="bc")


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.get_margeff(),
        lambda res: res.counterfactual({"b": 1}),
        lambda res: res.predict({"a": 0}),
        lambda res: res.aggregate("b"),
    ],
)
def test_a_product_made_by_hand_is_not_held_fixed_in_silence(call):
    with pytest.raises(dyadreg.DyadregError, match="ab is the product of a and b.*Write a:b"):
        call(corrected("a + b + ab"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", dyadreg.DyadregWarning)
        call(corrected("a + b + a:b"))
        call(corrected("a + b + I(a * b)"))
        corrected("a + b + ab").predict({"b": 1, "ab": lambda d: d.a})


def test_a_spline_whose_columns_add_up_to_one():
    whole, centred = corrected("cr(a, df=4)"), corrected("cr(a, df=3, constraints='center')")
    assert len(whole.omitted) == 1
    change = {"a": lambda d: d.a / 2}
    np.testing.assert_allclose(whole.predict(change), centred.predict(change), atol=1e-7)
    np.testing.assert_allclose(whole.get_margeff().params, centred.get_margeff().params, 1e-5)
    np.testing.assert_allclose(whole.aggregate("a").bse, centred.aggregate("a").bse, 1e-5)


def test_text_for_a_numeric_level():
    with pytest.raises(dyadreg.DyadregError, match="is the text '3', but its levels are not text"):
        corrected("a + C(depth)").predict({"depth": "3"})


def test_a_function_whose_values_have_changed_since_the_fit():
    settings = {"power": 2}

    def raised(values):
        return np.abs(values) ** settings["power"]

    res = dyadreg.distreg("y ~ raised(a) | i + j", with_a_product()).fit(0.5, method="bc")
    settings["power"] = 3
    with pytest.raises(dyadreg.DyadregError, match=r"values of raised\(a\) have changed"):
        res.predict({"a": 1})
