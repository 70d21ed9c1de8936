"""Whether the outcome is a log already, which decides the unit of an effect."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import dyadreg
from tests.networks import assert_same, assert_warns_until_mended, flat, network

DATA = network(25).assign(y=lambda d: np.exp(4 + d.y / 2), z=lambda d: 2 + d.b, one=1)


@pytest.mark.parametrize(
    ("codes", "logged", "in_log_points"),
    [
        (["log(y)", "I(np.log(y / z))", "I(ln(y) - log(z))", "log(y + z)"], True, True),
        (["log(y * (1 + z))", "log(y / k)"], True, True),
        (
            ["asinh(y)", "log(y + 1)", "log(y, 2)", "I(100 * log(y))", "I(log(y) / log(10))"],
            True,
            False,
        ),
        (
            ["log(y + sqrt(y^2 + 1))", "log(sqrt(1 + y^2) + y)", "log(y + k)", "log(k + y)"],
            True,
            False,
        ),
        (["log(y + one)", "log((y + 1) / z)", "log(y + z + 1)", "log(y + y.min())"], True, False),
        (["I(y / log(z))", "I(y * log(2))", "sqrt(y)", "exp(log(y))"], False, False),
    ],
)
def test_which_outcomes_are_logs(codes, logged, in_log_points):
    k = 3  # noqa: F841 (the formulas use it)
    for code in codes:
        scale = dyadreg.distreg(f"{code} ~ a | i + j", DATA)._design.outcome_scale
        assert (scale.logged, scale.in_log_points) == (logged, in_log_points), code


def effects(outcome, data=DATA, **options):
    return dyadreg.distreg(f"{outcome} ~ a | i + j", data).fit(0.5).elasticities(**options)


def test_asinh_written_out_is_asinh():
    written_out = effects("log(y + sqrt(y^2 + 1))")
    assert_same(written_out, effects("asinh(y)"))
    assert "log points" not in flat(written_out.table())


@pytest.mark.parametrize("name", ["ltrade", "l_trade", "trade_l", "value", "lnx"])
def test_a_column_that_is_a_log_already(name):
    data = DATA.assign(**{name: np.log(DATA.y)})
    assert_warns_until_mended(
        lambda scale: effects(name, data, scale=scale), "log", "a log already.*'level'", "level"
    )


@pytest.mark.filterwarnings("error::dyadreg.DyadregWarning")
def test_amounts_and_counts_are_not_taken_for_logs():
    data = DATA.assign(loans=DATA.y, small=DATA.y / 40, likes=np.round(np.log(DATA.y) * 4))
    for name in ("loans", "small", "likes"):
        assert "log already" not in flat(effects(name, data).summary())


@pytest.mark.parametrize(
    ("ours", "scale", "theirs", "differ"),
    [
        ("ly", "level", "np.log(y)", False),
        ("ly", "level", "ly", False),
        ("y", "level", "np.log1p(y)", True),
        ("y", "level", "np.log(y)", True),
        ("y", "level", "np.sqrt(y)", True),
        ("y", "level", "y", False),
        ("log1p(y)", "log", "np.log1p(y)", False),
        ("log1p(y)", "log", "y", True),
        ("y", "log", "y", True),
        ("y", "log", "ly", False),
    ],
)
def test_units_beside_another_package(ours, scale, theirs, differ):
    data = DATA.assign(ly=np.log(DATA.y))
    fits = [effects(ours, data, scale=scale), smf.ols(f"{theirs} ~ a", data).fit()]
    assert ("Units differ" in flat(dyadreg.table(fits))) == differ
