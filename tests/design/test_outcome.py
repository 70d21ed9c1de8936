"""Whether the outcome is a log already, which decides the unit of an effect."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import dyadreg
from tests.networks import assert_same, flat, network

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


@pytest.mark.parametrize("name", ["ln_wage", "log_pay", "lnx", "wage_log"])
def test_a_column_that_is_named_like_a_log_needs_its_scale(name):
    logs, amounts = (DATA.assign(**{name: y}) for y in (np.log(DATA.y), DATA.y))
    with pytest.raises(dyadreg.DyadregError, match="named like a log.*scale='level'.*scale='log'"):
        effects(name, logs)
    wanted = effects("y")
    assert_same(effects(name, amounts, scale="log"), wanted)
    error = wanted.bse.iloc[0, 0]
    np.testing.assert_allclose(effects(name, logs, scale="level").params, wanted.params, atol=error)


@pytest.mark.filterwarnings("error::dyadreg.DyadregWarning")
@pytest.mark.parametrize("name", ["loans", "hours", "logistics_cost", "catalog"])
def test_nothing_is_guessed_from_other_names_or_from_the_values(name):
    assert "log points" in flat(effects(name, DATA.assign(**{name: 30 + np.log(DATA.y)})).table())


@pytest.mark.parametrize(
    ("scale", "theirs", "said"),
    [("level", "np.log(y)", "Units differ in OLS"), ("log", "y", "units of their own model")],
)
def test_units_beside_another_package(scale, theirs, said):
    fits = [effects("y", DATA, scale=scale), smf.ols(f"{theirs} ~ a", DATA).fit()]
    assert said in flat(dyadreg.table(fits))
