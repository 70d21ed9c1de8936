import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from tests.networks import FORMULA, assert_same, network

DATA = network(20)
DATA["g"] = np.array(["low", "mid", "top"])[DATA.index * 7 % 11 % 3]
DATA["mid"], DATA["top"] = DATA.g == "mid", DATA.g == "top"
DATA["k"] = (DATA.mid * 100 + DATA.top * 120).astype("int8")


def fit(terms, data=DATA, outcome="y"):
    return dyadreg.distreg(f"{outcome} ~ {terms} | i + j", data).fit([0.4, 0.6])


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("g", lambda d: [d.mid, d.top]),
        ("0 + g", lambda d: [d.mid, d.top]),
        ("C(k) - 1", lambda d: [d.mid, d.top]),
        ("C(g, contr.treatment('top'))", lambda d: [d.g == "low", d.mid]),
        ("a * b", lambda d: [d.a, d.b, d.a * d.b]),
        ("a:g", lambda d: [d.a * (d.g == "low"), d.a * d.mid, d.a * d.top]),
        ("I(k * k)", lambda d: [d.k.astype(float) ** 2]),
        ("I(mid - top) + np.abs(a)", lambda d: [1.0 * d.mid - d.top, d.a.abs()]),
        ("I(mid | (a > 0))", lambda d: [d.mid | (d.a > 0)]),
        ("I(g == 'mid') + Q('a')", lambda d: [d.mid, d.a]),
    ],
)
def test_terms_mean_what_they_say(terms, columns):
    plain = {f"z{c}": 1.0 * column for c, column in enumerate(columns(DATA))}
    assert_same(fit(terms), fit(" + ".join(plain), DATA.assign(**plain)))


@pytest.mark.parametrize("kind", ["object", "string", "string[pyarrow]", "category"])
def test_text_factors(kind):
    assert_same(fit("g", DATA.astype({"g": kind})), fit("mid + top"))


def test_unused_levels_and_dot():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["none", "low", "mid", "top"]))
    assert list(fit("g", data).params.index) == ["g[T.mid]", "g[T.top]"]
    assert list(fit(".", DATA[["i", "j", "y", "a", "b"]], "exp(y)").params.index) == ["a", "b"]


def test_splines_come_from_the_rows_that_stay():
    data = DATA.assign(c=np.where(DATA.index < 30, 0, DATA.b + 1))
    res = fit("bs(a, df=4) + log(c)", data)
    assert len(res.params) == 5
    assert_same(res, fit("bs(a, df=4) + log(c)", data[30:]))


def test_backticks_and_the_callers_own_names():
    def shifted(x):
        return x**2 + power

    power, log = 3, "not a function"  # noqa: F841
    data = DATA.rename(columns={"y": "y ~ $", "a": "a|b", "i": "from + 1", "j": "to^2"})
    formula = "`y ~ $` ~ `a|b` + log(shifted(`a|b`) * power) | `from + 1` + `to^2`"
    assert_same(dyadreg.distreg(formula, data).fit([0.4, 0.6]), fit("a + log(a**2 + 3)"))


def test_a_vector_outside_the_frame_is_refused():
    z = DATA.a.sample(frac=1, random_state=0)  # noqa: F841
    with pytest.raises(DyadregError, match="Add it to the data"):
        dyadreg.distreg("y ~ I(z * b) | i + j", DATA)


def test_a_factor_that_is_undefined_on_some_rows():
    import pandas  # noqa: F401

    res = dyadreg.distreg("y ~ pandas.cut(a, [-1, 0, 9]) | i + j", DATA).fit(0.5)
    assert res.dropped.sum() == (DATA.a <= -1).sum()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a", r"one '\|'.*sender \+ receiver"),
        ("y ~ a | i", "two ids"),
        ("y ~ a | i + j + k", "not offered"),
        ("y ~ a | i + i", "different"),
        ("y ~ a | i^j + j", "already hold"),
        ("y ~ | i + j", "no covariate"),
        ("y ~ 1 | i + j", "no covariate"),
        ("a + b | i + j", "outcome"),
        ("y ~ log(a | i + j", "unmatched"),
        ("y ~ a b | i + j", "Cannot read"),
        ("y ~ midd | i + j", "Did you mean 'mid'"),
        ("y ~ log(tops) | i + j", "Did you mean 'top'"),
        ("Y ~ a | i + j", "Did you mean 'y'"),
        ("y ~ a | I + j", r"after the '\|'.*Did you mean 'i'"),
        ("y ~ tanh(a) | i + j", "np.tanh"),
        ("y ~ C(a) | i + j", "limit of 200 terms"),
        ("y ~ C(g, levels=['low', 'mid']) | i + j", "top"),
        ("y ~ I(i + j) | i + j", "No term is left"),
        ("g ~ a | i + j", "ordered categorical"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(DyadregError, match=message):
        dyadreg.distreg(formula, DATA)


@pytest.mark.parametrize("value", ["1,5", "1 234", ".", "n/a", "12%", "#DIV/0!", "−3"])
@pytest.mark.parametrize("terms", ["a", "log(a)", "I(a * 2)", "a:b"])
def test_numbers_as_text(value, terms):
    data = DATA.assign(a=DATA.a.round(1).astype(str).mask(DATA.index == 7, value))
    with pytest.raises(DyadregError, match="numbers as text") as error:
        fit(terms, data)
    assert value in str(error.value)


def test_other_suspect_columns():
    with pytest.raises(DyadregError, match="only by case"):
        fit("g", DATA.assign(g=DATA.g.mask(DATA.index == 0, "Mid")))
    with pytest.raises(DyadregError, match="datetime"):
        fit("a", DATA.assign(a=pd.to_datetime(DATA.index)))
    with pytest.raises(DyadregError, match="numbers as text"):
        fit("a", DATA.astype({"y": str}))
    assert_same(fit("C(k)", DATA.assign(k=DATA.k.astype(str))), fit("mid + top"))


def test_absorbed_and_collinear_terms():
    rng = np.random.default_rng(0)
    size = np.exp(rng.normal(10, 2, 20)).astype("float32")
    data = DATA.assign(own=DATA.i**2, mass=size[DATA.i] * size[DATA.j], zero=0)
    with pytest.warns(DyadregWarning, match="Left out 5 terms") as caught:
        res = fit("own + a + log(mass) + b + I(1 - b) + I(a + own) + zero", data)
    assert len(caught) == 1
    assert "collinear with b" in res.omitted["I(1 - b)"]
    assert "absorbed" in res.omitted["log(mass)"]
    assert "log(mass)" in str(res.summary())
    assert_same(res, fit("a + b"))


@pytest.mark.parametrize("term", ["center(mass)", "scale(mass)", "I(mass - 50)"])
def test_a_rounded_sum_of_node_values_is_absorbed_after_centring(term):
    size = np.random.default_rng(0).normal(25, 2, 20)
    data = DATA.assign(mass=(size[DATA.i] + size[DATA.j]).astype("float32"))
    with pytest.warns(DyadregWarning, match="absorbed"):
        assert_same(fit(f"a + {term}", data), fit("a"))


def test_binary_outcomes():
    data = DATA.assign(flag=DATA.y > 0, number=1 * (DATA.y > 0), two=1 + (DATA.y > 0))
    fits = [dyadreg.logit(f"{y} ~ a | i + j", data).fit() for y in ("flag", "number", "I(y > 0)")]
    for other in fits[1:]:
        assert_same(fits[0], other, 0)
    with pytest.raises(DyadregError, match="0/1.*holds other values"):
        dyadreg.logit("two ~ a | i + j", data)


def test_unknown_keywords_and_choices():
    model = dyadreg.distreg(FORMULA, DATA)
    with pytest.raises(TypeError):
        dyadreg.distreg(FORMULA, DATA, weights="a")
    with pytest.raises(TypeError):
        model.fit(weights="a")
    bad = {
        "method": "ols",
        "cov_type": "model",
        "kernel": 1,
        "n_jobs": 0,
        "maxiter": 0,
        "memory_gb": 0,
    }
    for name, value in bad.items():
        with pytest.raises(DyadregError, match=name):
            model.fit(**{name: value})


def test_undefined_values_inside_an_expression_are_dropped():
    data = DATA.assign(c=DATA.a.clip(0), d=DATA.y.clip(0))
    res = dyadreg.logit("I(c / (c + d) > 0.5) ~ b | i + j", data).fit()
    assert res.dropped.to_dict() == {"non-finite c / (c + d)": (data.c + data.d == 0).sum()}
    assert_same(fit("scale(log(c))", data), fit("scale(log(c))", data[data.c > 0]))


def test_conditions_are_not_added_as_or():
    assert_same(fit("I((a > 0) + (b > 0))"), fit("I(1 * (a > 0) + b)"))
    assert_same(fit("I(-mid * a) + I(mid | top)"), fit("I(0 - a * mid) + I(mid + top)"))
    data = DATA.astype({"b": "int8"})
    assert_same(fit("I(b & mid) + I(1 * b + mid)", data), fit("I(b * mid) + I(b + mid)"))


def test_single_precision_ties_in_a_comparison():
    data = DATA.assign(c=DATA.a.round(1))
    terms = "I(c > 0.1) + I(-0.3 <= c)"
    assert_same(fit(terms, data.astype({"c": "float32"})), fit(terms, data))


def test_backticked_names_in_transforms():
    names = {"a": "x%", "b": "x$", "k": "class", "y": "km²"}
    state = np.random.get_state()[2]  # noqa: NPY002
    terms = "scale(`x%`) + scale(`x$`) + I(`x%` * `x%`) + `x$`:`class`"
    res = fit(terms, DATA.rename(columns=names), "exp(`km²`)")
    assert_same(res, fit("scale(a) + scale(b) + I(a * a) + b:k"))
    assert list(res.params.index) == ["scale(`x%`)", "scale(`x$`)", "I(`x%` * `x%`)", "x$:class"]
    assert np.random.get_state()[2] == state  # noqa: NPY002


def test_an_extreme_value_gives_the_right_estimates_or_is_refused():
    """So low a value for the largest outcome only takes that row's quadruples out."""
    row = DATA.index == DATA.y.idxmax()

    def fit_with(value):
        return dyadreg.distreg(FORMULA, DATA.assign(a=DATA.a.mask(row, value))).fit(thresholds=0)

    np.testing.assert_allclose(fit_with(-1e7).params, fit_with(np.nan).params, 1e-4)
    with pytest.raises(DyadregError, match="100 million times.*NaN"):
        fit_with(-999_999_999)
