"""Dates as levels, and names that mean something else to Python."""

import math

import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg import DyadregError, simulate
from tests.networks import assert_same, network

PANEL = simulate.panel(25, 5).draw(seed=0)
BY_YEAR = "exporter^year + importer^year"
DATA = network(20).assign(dist=lambda d: np.exp(d.a), g=lambda d: (d.i * d.j + d.j) % 3)


def study(years, terms="i(year, ldist)"):
    data = PANEL.assign(year=pd.Series(years).take(PANEL.year - 2000).to_numpy())
    return dyadreg.distreg(f"trade ~ {terms} | {BY_YEAR}", data).fit(0.5).at(0.5)


def ticks(res):
    return [tick.get_text() for tick in res.plot_event_study(band=False).axes[0].get_xticklabels()]


@pytest.mark.parametrize("ref", ["2001-01-01", "2001-01-01 00:00:00"])
def test_dates_are_levels_without_their_midnight(ref):
    dates = pd.date_range("2000", periods=5, freq="YS")
    res = study(dates, f"ldist + i(year, ldist, ref={ref!r})")
    assert res.params.index[1] == "year::2000-01-01:ldist"
    assert_same(res, study(range(2000, 2005), "ldist + i(year, ldist, ref=2001)"))
    assert ticks(res) == [f"{year}-01-01" for year in range(2000, 2005)]


@pytest.mark.parametrize(
    "months",
    [
        ["Nov 2018", "Dec 2018", "Jan 2019", "Feb 2019", "Mar 2019"],
        ["2018m8", "2018m9", "2018m10", "2018m11", "2018m12"],
        ["Q3 2018", "Q4 2018", "Q1 2019", "Q2 2019", "Q3 2019"],
        ["28nov2018", "05dec2018", "12dec2018", "02jan2019", "09jan2019"],
    ],
)
def test_an_event_study_runs_in_the_order_of_time(months):
    assert ticks(study(months)) == months


def test_fractional_years_have_short_ticks():
    assert ticks(study(2018 + np.arange(9, 14) / 12)) == [
        "2018.75",
        "2018.83",
        "2018.92",
        "2019",
        "2019.08",
    ]


def test_a_square_of_the_year_gets_advice_that_works():
    panel = simulate.panel(25, 10).draw(seed=0).assign(year=lambda d: d.year + 1)
    with pytest.raises(dyadreg.DyadregError, match=r"Centre it, as with I\(year - 2006\)"):
        dyadreg.distreg(f"trade ~ rta + rta:year + rta:I(year^2) | {BY_YEAR}", panel)
    two_years = panel[panel.year < 2003]  # A square of these is truly collinear.
    assert dyadreg.distreg(
        f"trade ~ ldist + ldist:year + ldist:I(year^2) | {BY_YEAR}", two_years
    ).nobs
    centred = "rta + rta:I(year - 2001) + rta:I((year - 2001)^2)"
    assert len(dyadreg.distreg(f"trade ~ {centred} | {BY_YEAR}", panel).exog_names) == 3


def fit(terms, data=DATA, **how):
    return dyadreg.distreg(f"y ~ {terms} | i + j", data).fit(0.5, **how)


def test_reserved_words_are_columns_inside_calls_too():
    res = fit(
        "log(import) + C(class) + lambda",
        DATA.rename(columns={"dist": "import", "g": "class", "b": "lambda"}),
    )
    assert res.params.index.tolist() == ["log(import)", "C(class)[T.1]", "C(class)[T.2]", "lambda"]
    assert_same(res, fit("a + C(g) + b"))


def test_the_standard_librarys_functions():
    log, tanh = math.log, math.tanh  # noqa: F841 (the formulas see them)
    assert_same(dyadreg.distreg("y ~ log(dist) | i + j", DATA).fit(0.5), fit("a"))
    with pytest.raises(DyadregError, match=r"Cannot evaluate tanh\(dist\)"):
        dyadreg.distreg("y ~ tanh(dist) | i + j", DATA)


def test_a_polynomial_in_two_columns():
    with pytest.raises(DyadregError, match="Cannot evaluate poly"):
        fit("poly(a, dist, degree=2)")
    assert len(fit("poly(a, 2) + poly(dist, 2) + a:dist").params) == 5


@pytest.mark.parametrize("how", ["parquet", "polars"])
def test_arrow_dictionaries_are_read_as_their_source_has_them(how, tmp_path):
    pytest.importorskip("pyarrow")
    data = DATA.assign(name=np.array(["z", "m", "a"])[DATA.g])
    if how == "parquet":
        data["name"] = pd.Categorical(data["name"], ["m", "z", "a"])
        data["y"] = pd.cut(data.y, [-99, -1, 1, 99], labels=["low", "mid", "high"])
        data.to_parquet(tmp_path / "data.parquet")
        arrow = pd.read_parquet(tmp_path / "data.parquet", dtype_backend="pyarrow")
    else:
        polars = pytest.importorskip("polars")
        data = polars.from_pandas(data).with_columns(polars.col("name").cast(polars.Categorical))
        arrow = data.to_arrow()
    wanted, found = (fit("a + name", frame) for frame in (data, arrow))
    assert found.params.index.equals(wanted.params.index)
    assert_same(found, wanted)
