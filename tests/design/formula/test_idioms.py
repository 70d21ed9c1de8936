"""Formulas as R, fixest and Stata users write them, and those that the algebra would misread."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from tests.networks import assert_same, assert_warns_until_mended, flat, network

DATA = network(22)
DATA = DATA.assign(
    g=np.array(["low", "mid", "top"])[DATA.index * 7 % 11 % 3],
    k=DATA.index * 5 % 13 % 4,
    c=1.0 * (DATA.index * 3 % 7 < 3),
    p=np.exp(np.cos(DATA.index * 1.7)),
)
DATA["dist.km"] = DATA.p


def model(terms, data=DATA, outcome="y"):
    return dyadreg.distreg(f"{outcome} ~ {terms} | i + j", data)


def by_hand(columns, data=DATA):
    plain = {f"z{n}": 1.0 * np.asarray(column) for n, column in enumerate(columns)}
    return model(" + ".join(plain), data.assign(**plain)).fit(0.5)


MEANINGS = {
    "i(k)": lambda d: {f"k::{v}": d.k == v for v in (1, 2, 3)},
    "i(k, ref=2)": lambda d: {f"k::{v}": d.k == v for v in (0, 1, 3)},
    "i(k, 2)": lambda d: {f"k::{v}": d.k == v for v in (0, 1, 3)},
    "i(k - 2, ref=c(-1, 1))": lambda d: {f"k - 2::{v}": d.k - 2 == v for v in (-2, 0)},
    "i(k, keep=c(1, 3))": lambda d: {f"k::{v}": d.k == v for v in (1, 3)},
    "i(g, ref = 'top')": lambda d: {f"g::{v}": d.g == v for v in ("low", "mid")},
    "i(k, a)": lambda d: {f"k::{v}:a": (d.k == v) * d.a for v in range(4)},
    "i(k, b, ref=1)": lambda d: {f"k::{v}:b": (d.k == v) * d.b for v in (0, 2, 3)},
    "a:i(g)": lambda d: {f"a:g::{v}": (d.g == v) * d.a for v in ("low", "mid", "top")},
    "a + a:i(g)": lambda d: {"a": d.a} | {f"a:g::{v}": (d.g == v) * d.a for v in ("mid", "top")},
    "a %in% b": lambda d: {"a:b": d.a * d.b},
    "I((a > 0) ^ (b > 0))": lambda d: (d.a > 0) ^ (d.b > 0),
    "factor(k)": lambda d: {f"factor(k)[T.{v}]": d.k == v for v in (1, 2, 3)},
    "as.factor(g)": lambda d: {f"as.factor(g)[T.{v}]": d.g == v for v in ("mid", "top")},
    "relevel(factor(b), ref='1')": lambda d: {"relevel(factor(b), ref='1')[T.0.0]": 1 - d.b},
    "ifelse(a > 0, log(a), -1)": lambda d: np.where(d.a > 0, np.log(d.a.abs()), -1),
    "ifelse(a > 0, 'up', 'down')": lambda d: {"ifelse(a > 0, 'up', 'down')[T.up]": d.a > 0},
    "I(a^2)": lambda d: d.a**2,
    "I(1 - 2 * a^2 / p)": lambda d: 1 - 2 * d.a**2 / d.p,
    "I(a > 0 & b == 0)": lambda d: (d.a > 0) & (d.b == 0),
    "I(k == 1 | !b && c == TRUE)": lambda d: (d.k == 1) | ((d.b == 0) & (d.c == 1)),
    "I((g %in% c('low', 'top')) + (a > 0))": lambda d: 1 * (d.g != "mid") + (d.a > 0),
    "as.numeric(k %% 2 == 1)": lambda d: d.k % 2,
    "log(dist.km)": lambda d: np.log(d.p),
    "log(p, 2)": lambda d: np.log2(d.p),
    "sqrt(pmax(a, 0))": lambda d: d.a.clip(0) ** 0.5,
    "pmax(a, b, c)": lambda d: d[["a", "b", "c"]].max(axis=1),
    "I(k %in% 1:2)": lambda d: d.k.isin([1, 2]),
    "I(a > mean(a, na.rm=TRUE))": lambda d: d.a > d.a.mean(),
    "(0 + a + b) - 1 + (1 + c):p": lambda d: {"a": d.a, "b": d.b, "p": d.p, "c:p": d.c * d.p},
    "exp10(a)": lambda d: 10**d.a,
    "a + a^2": lambda d: {"a": d.a, "I(a ** 2)": d.a**2},
    "log(p)**3 + dist.km^2": lambda d: {
        "I(log(p) ** 3)": np.log(d.p) ** 3,
        "I(dist.km ** 2)": d.p**2,
    },
    "(a + b)^2": lambda d: {"a": d.a, "b": d.b, "a:b": d.a * d.b},
    "100:a": lambda d: 100 * d.a,
    "a * b - b": lambda d: {"a": d.a, "a:b": d.a * d.b},
}


@pytest.mark.parametrize("terms", MEANINGS)
def test_meanings_and_names(terms):
    wanted = MEANINGS[terms](DATA)
    wanted = wanted if isinstance(wanted, dict) else {terms: wanted}
    with warnings.catch_warnings():
        warnings.simplefilter("error", DyadregWarning)
        res = model(terms).fit(0.5)
    assert res.params.index.tolist() == list(wanted)
    assert_same(res, by_hand(wanted.values()))


@pytest.mark.parametrize(
    ("terms", "message", "remedy"),
    [
        ("a + (b - c)", r"c is not in the model.*I\(x - c\)", "a + I(b - c)"),
        ("-a + b", "a is not in the model", "I(-a) + b"),
        ("a / p", r"For the ratio, write I\(a / p\)", "I(a / p)"),
        ("a * (a + b)", r"write I\(a\*\*2\)", "a * b + I(a**2)"),
        ("a + I((g == 'Mid') | b)", "g is never 'Mid'; it holds 'low'", "a + I((g == 'mid') | b)"),
        ("I(a > 50 | b == 1)", "a > 50 holds in no row", "I(a > 1 | b == 1)"),
        ("a + C(k > 9)", r"C\(k > 9\) is constant", "a"),
    ],
)
def test_doubtful_readings_warn(terms, message, remedy):
    assert_warns_until_mended(model, terms, message, remedy)


def test_a_sum_of_outcomes():
    with pytest.warns(DyadregWarning, match=r"one outcome.*I\(y \+ p\)"):
        summed = model("a", outcome="y + p").fit(0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DyadregWarning)
        assert_same(summed, model("a", outcome="I(y + p)").fit(0.5))
        model("a", outcome="y + 1")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + a * a | i + j", r"I\(a\*\*2\)"),
        ("y ~ a + a:a | i + j", r"I\(a\*\*2\)"),
        ("y ~ (a:b)^2 | i + j", "power of a product"),
        ("c(y, p) ~ a | i + j", "Several outcomes"),
        ("y ~ sw(a, b) | i + j", "Stepwise"),
        ("y ~ a + csw0(b, c) | i + j", "Stepwise"),
        ("y ~ c.a##i.k | i + j", r"a\*b for a##b"),
        ("y ~ a + i.k | i + j", r"write i\(k\)"),
        ("y ~ a + ib2.k | i + j", r"write i\(k, ref=2\)"),
        ("y ~ L.a | i + j", "Lags"),
        ("y ~ lag(a) | i + j", "Lags"),
        ("y ~ a + offset(b) | i + j", "Offsets"),
        ("y ~ ifelse(is.na(a), 0, a) | i + j", "Fill the column"),
        ("y ~ a | i + j | b ~ c", "Instrumental"),
        ("y ~ C(k, b) | i + j", "Cannot evaluate"),
        ("y ~ i(k, ref=7) | i + j", "7 is not among its levels, 0, 1, 2, 3"),
        ("y ~ i(k, g) | i + j", "must be a number or a condition"),
        ("y ~ i(k) + i(k, ref=1) | i + j", "both be named k::2"),
        ("y ~ log(dist.kms) | i + j", "Did you mean 'dist.km'"),
        ("y ~ a > 0 | i + j", r"inside I\(\)"),
        ("y ~ ifelse(b, g, 0) | i + j", "a number and the other is not"),
        *(
            (f"y ~ {terms} | i + j", "no arithmetic")
            for terms in ("b + 1/p", "p^(1/2)", "(a-4)^2", "(a-1):b", "a^(3-1)", "a - 4")
        ),
        ("y ~ np.maximum(a, b, c) | i + j", "takes 2 arguments"),
        ("y ~ I(k == 1 | 2) | i + j", "whole condition"),
        ("y ~ factor(k)^2 | i + j", "has no power"),
        ("y ~ I(C(k)^2) | i + j", "not a number"),
        ("y ~ Q(k) | i + j", "in quotes"),
        ("y ~ mean(a) | i + j", "one value for each row"),
        ("y ~ a | i + j + k", r"not offered.*C\(k\)"),
        ("y ~ a | i*k + j*k", r"not offered.*sender\^year"),
        ("y ~ a | i[a] + j", "not offered"),
        ("nosuch(y) ~ a | i + j", "'nosuch' in the formula is not defined"),
        ("log(g) ~ a | i + j", r"the outcome log\(g\)"),
    ],
)
def test_what_is_not_offered(formula, message):
    with pytest.raises(DyadregError, match=message) as error:
        dyadreg.distreg(formula, DATA)
    assert not any(
        f"_{name}_" in str(error.value)
        for name in ("keep", "call", "term", "quoted", "factor", "given", "count")
    )


def test_after_the_bar():
    data = pd.concat([network(12, seed).assign(t=seed) for seed in range(3)])
    wanted = dyadreg.distreg("y ~ a | i^t + j^t", data).fit(0.5)
    for effects in ("i:t + j:t", "t:i + j^t", "factor(i):C(t) + j:t"):
        assert_same(dyadreg.distreg(f"y ~ a | {effects}", data).fit(0.5), wanted, 0)


def test_the_callers_own_names_come_first():
    def factor(x):
        return 2 * x

    def i(x):
        return x**3

    res = dyadreg.distreg("y ~ factor(a) + i(p) | i + j", DATA).fit(0.5)
    assert_same(res, by_hand([2 * DATA.a, DATA.p**3]))


def test_names_that_functions_share():
    i, data = 2, DATA.rename(columns={"a": "C", "b": "I", "i": "s"})  # noqa: F841
    res = dyadreg.distreg("y ~ i(k, ref=i) + I(C * I) + C(g) | s + j", data).fit(0.5)
    assert_same(res, model("i(k, ref=2) + I(a * b) + g").fit(0.5))


def test_notes_on_factors_are_short_and_say_what_was_kept():
    with pytest.warns(DyadregWarning, match=r"21 columns of C\(i\) are absorbed") as caught:
        res = model("a + C(i) + C(j)").fit(0.5)
    assert len(str(caught[0].message)) < 200
    assert len(res.omitted) == 42
    assert len(res.to_latex()) < 1500
    data = pd.concat([network(12, seed).assign(t=seed) for seed in range(3)]).astype({"b": int})
    with pytest.warns(DyadregWarning, match=r"those for b = 0.*write i\(t, b == 1\)"):
        kept = dyadreg.distreg("y ~ C(t):C(b) | i^t + j^t", data).fit(0.5).params[0.5]
    each = dyadreg.distreg("y ~ i(t, b == 1) | i^t + j^t", data).fit(0.5).params[0.5].to_numpy()
    np.testing.assert_allclose(kept, [each[0], *(each[0] - each[1:])])


def total(values, by):
    return values.groupby(by).transform("sum")


def test_functions_see_the_rows_as_given():
    data = network(16, loops=True)
    data = data.assign(
        y=np.exp(data.y + 3 * (data.i == data.j)), b=data.b.mask(data.index % 9 == 0)
    )
    data.loc[5, "a"] = np.nan
    ready = data.assign(
        share=data.y / total(data.y, data.j),
        rank=data.a.rank(),
        above=data.a > data.a.median(),
        high=data.a > data.a.quantile(0.7),
    )
    share = dyadreg.distreg("y ~ I(b * total(factor(a > 0) == 1, j)) | i + j", data).fit(0.5)
    assert_same(share, dyadreg.distreg("y ~ I(b * total(a > 0, j)) | i + j", data).fit(0.5))
    terms = "b + a.rank() + I(a > median(a)) + I(a > np.quantile(a, 0.7))"
    res = dyadreg.distreg(f"y / total(y, j) ~ {terms} | i + j", data).fit(0.5, method="bc")
    wanted = dyadreg.distreg("share ~ b + rank + above + high | i + j", ready).fit(0.5, method="bc")
    assert_same(res, wanted)
    back = pickle.loads(pickle.dumps(res))
    np.testing.assert_allclose(back.predict({"b": 1}), wanted.predict({"b": 1}))
    with pytest.raises(DyadregError, match="depends on other rows"):
        res.predict({"a": lambda d: d.a + 1})


def test_a_counterfactual_through_i():
    res, wanted = (
        model(terms).fit(0.5, method="bc") for terms in ("i(k, ref=2) + i(g, a)", "C(k) + a:g")
    )
    change = {"k": 3, "a": lambda d: d.a + 1}
    np.testing.assert_allclose(res.predict(change), wanted.predict(change))
    other = model("relevel(factor(k), ref='2') + a:g").fit(0.5, method="bc")
    np.testing.assert_allclose(other.predict(change), wanted.predict(change))
    assert "k::3" in flat(res.summary())
    assert res.t_test("k::3 = k::1").pvalue > 0


@pytest.mark.parametrize("term", ["g[k]", "g[[k]]", "k[a]", "b:g[k]", "I(p[k])"])
def test_brackets_between_columns_are_refused(term):
    with pytest.raises(DyadregError, match=r"write i\((g|k|p), (k|a)\)") as error:
        model(f"a + {term}")
    remedy = str(error.value).rpartition("write ")[2].rstrip(".")
    if not remedy.startswith("i(p"):
        assert len(model(remedy).fit(0.5).params) > 2


def test_brackets_that_select_rows_still_work():
    assert_same(
        model("I(a > a[b == 1].mean())").fit(0.5), by_hand([DATA.a > DATA.a[DATA.b == 1].mean()])
    )


@pytest.mark.parametrize("second", ["h", "C(h)"])
def test_two_factors_get_a_remedy_that_keeps_the_reference(second):
    data = DATA.assign(h=np.where(DATA.c == 1, "u", "v"))
    with pytest.raises(DyadregError, match=r"write i\(a, ref=...\):C\(b\)"):
        model(f"i(g, {second}, ref='top')", data)
    wanted = [(data.g == g) & (data.h == h) for h in "uv" for g in ("low", "mid")]
    found = model("i(g, ref='top'):C(h)", data).fit(0.5).params
    np.testing.assert_allclose(sorted(found), sorted(by_hand(wanted).params))
