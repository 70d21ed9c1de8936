"""An effect does not depend on how the other variables are coded."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from tests.networks import assert_near, flat, flows

MODELS = {"one year": (1, "i + j"), "years": (3, "i^t + j^t"), "pairs": (4, "i^t + j^t + i^j")}


def bent(seed, years):
    """Effects fade as flows grow, so each depends on the flow at which it is measured.

    The dummy `near` lies inside one level of `band`, which lacks another level in the first year.
    """
    data, rng = flows(36, seed, years, noise=1), np.random.default_rng(seed)
    data["band"] = rng.integers(3, size=len(data))
    data["band"] = data.band.mask((data.t == 0) & (data.band == 1) & (years > 1), 2)
    data["near"] = 1 * ((data.band == 0) & (rng.random(len(data)) < 0.4))
    data["e"] = 1 * (rng.random(len(data)) < 0.3)
    index = np.log(data.y) - 4 + data.d + data.near / 2 - 1.5 * (data.band - 1) + data.e
    return data.assign(y=np.exp(6 * (1 - np.exp(-index / 6))))


def effects(data, terms, fixed="i + j", level=0.6):
    model = dyadreg.distreg(f"y ~ {terms} | {fixed}", data)
    return model.fit(level, within_groups="^" in fixed).elasticities().at(level)


def variables(data, terms, fixed="i + j"):
    source = effects(data, terms, fixed)._data("tests")
    names = np.array(source.design.terms.names)
    return sorted(" ".join(sorted(names[one.terms])) for one in source.problem().variables)


@pytest.mark.sweep("0-one year", "0-years", "0-pairs")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(4))
def test_recoding_the_controls_and_reversing_time(seed, model):
    (years, fixed), kept = MODELS[model], ["x", "d", "near"]
    data = bent(seed, years).assign(w=lambda d: np.sin(d.index))
    wanted = effects(data, "x + d + near + C(band) + e + w", fixed)
    assert wanted.params[kept].notna().all()
    recodings = [
        (data, "x + d + near + i(band, ref=2) + e + w"),
        (data, "x + d + near + C(band, contr.sum) + C(e, contr.sum) + w"),
        (data, "w + e + C(band, contr.helmert) + near + d + x"),
        (data.assign(e=7 - 2 * data.e, w=1000 + 3 * data.w), "x + d + near + C(band) + e + w"),
        (data.assign(t=-data.t), "x + d + near + C(band) + e + w"),
    ]
    for frame, terms in recodings:
        found, tenth = effects(frame, terms, fixed), 0.1 * wanted.bse[kept]
        assert (abs(found.params[kept] - wanted.params[kept]) < tenth).all(), terms
        assert (abs(found.bse[kept] - wanted.bse[kept]) < tenth).all(), terms


DATA = bent(0, 1).eval("de = d * e").eval("not_d = 1 - d").eval("not_d_e = not_d * e")
DATA = DATA.assign(b1=DATA.band == 1, b2=DATA.band == 2, d_b1=DATA.d * (DATA.band == 1))
DATA = DATA.assign(d_b2=DATA.d * DATA.b2, deep=DATA.d * (np.sin(DATA.index) > 0))


@pytest.mark.parametrize(
    ("terms", "wanted"),
    [
        ("d + e", ["d", "e"]),
        ("d * e + near", ["d d:e e", "near"]),
        ("d + e + de + near", ["d de e", "near"]),
        ("not_d + e + not_d_e + near", ["e not_d not_d_e", "near"]),
        ("d + deep + e", ["d deep", "e"]),
        ("b1 + b2 + d", ["b1 b2", "d"]),
        ("i(band, ref=2) + near", ["band::0 band::1", "near"]),
        ("i(band, ref=0) + near", ["band::1 band::2", "near"]),
        ("i(band, ref=0) + d + d_b1 + d_b2 + e", ["band::1 band::2 d d_b1 d_b2", "e"]),
    ],
)
def test_which_dummies_move_together(terms, wanted):
    assert variables(DATA, f"x + {terms}") == wanted


def test_dummies_by_year_are_not_tied_by_their_years():
    found = variables(bent(0, 2), "x + i(t, d) + i(t, e)", "i^t + j^t")
    assert found == ["t::0:d t::1:d", "t::0:e t::1:e"]


@pytest.mark.parametrize(
    ("written", "by_hand"),
    [("d * e", "d + e + de"), ("C(band)", "b1 + b2"), ("d * C(band)", "d + C(band) + d_b1 + d_b2")],
)
def test_dummies_made_by_hand_give_what_the_formula_does(written, by_hand):
    one, other = (effects(DATA, f"x + {terms}") for terms in (written, by_hand))
    assert_allclose(one.params, other.params, atol=0.02 * one.bse.min())
    assert_allclose(one.bse, other.bse, rtol=0.02)


def test_two_common_dummies_and_their_product_move_from_rows_that_exist():
    rng = np.random.default_rng(1)
    data = flows(45).assign(a=lambda d: rng.random(len(d)) < 0.68)
    data["b"] = rng.random(len(data)) < 0.68
    data["y"] *= np.exp(0.5 * data.a - 0.4 * data.b + 0.6 * (data.a & data.b))
    found = effects(data, "x + a * b")
    assert_near(found, {"a": 0.5, "b": -0.4, "a:b": 0.6})
    assert "For a, b, a:b, a threshold is the outcome where that dummy is 1" in flat(
        found.summary()
    )


def test_controls_get_the_scale_of_each_year():
    """The dummy follows x, so one coefficient for x would leave it a part of x's effect."""
    data = flows(60, years=2, noise=[1, 0.5])
    data["d"] = 1 * (data.x + np.random.default_rng(0).normal(size=len(data)) > 0.8)
    data["y"] *= np.exp(data.d / 2)
    found = effects(data, "x + i(t, d)", "i^t + j^t")
    assert_near(found, {"t::0:d": 0.5, "t::1:d": 0.5}, errors=2.5)
    by_year = effects(data, "i(t, x) + i(t, d)", "i^t + j^t")
    assert_allclose(found.params[1:], by_year.params[2:], atol=0.02 * found.bse.min())


def test_a_factor_says_from_which_level_it_moves():
    for base in (0, 2):
        text = flat(effects(DATA, f"x + d + i(band, ref={base})").table())
        assert f"For band, a threshold is the outcome at the base level, {base}." in text
    assert "base level" not in flat(effects(DATA, "x + C(d)").summary())
    mostly_one = DATA.assign(band=np.where(DATA.index % 3 > 0, 1, DATA.band))
    text = flat(effects(mostly_one, "x + i(band, ref=0)").summary())
    assert "base level" not in text
    assert "For band::1, a threshold is the outcome where that dummy is 1" in text
