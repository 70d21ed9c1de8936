"""Data that would give a plausible wrong number, and calls written for other packages."""

import warnings

import duckdb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.ticker import StrMethodFormatter

import dyadreg
from dyadreg import DyadregError, DyadregWarning, simulate
from tests.networks import FORMULA, assert_same, network

PANEL = simulate.panel(30, 6).draw(seed=0)
BY_YEAR = "exporter^year + importer^year"


@pytest.mark.parametrize("period", ["year", "anno"])
def test_a_period_as_one_side(period):
    data = PANEL.assign(pair=PANEL.exporter + PANEL.importer).rename(columns={"year": period})
    formula = f"trade ~ rta | pair + {period}"
    with pytest.raises(DyadregError, match=r"If one of them is a period, write '\| exporter\^year"):
        dyadreg.distreg(formula, data)
    assert dyadreg.distreg(formula, data, network="bipartite").nobs == len(data)


@pytest.mark.parametrize("labels", [["0", "2", "8", "12"], ["0", "1-4", "5-9", "10+"]])
def test_ordered_labels_that_are_numbers_out_of_order(labels):
    data = network(15)
    text = np.array(labels)[np.digitize(data.y, [-1, 0, 1])]
    with pytest.raises(DyadregError, match="numbers in the order of text.*reorder_categories"):
        dyadreg.distreg(FORMULA, data.assign(y=pd.Categorical(text, ordered=True)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", DyadregWarning)
        for order in (labels, labels[::-1]):
            dyadreg.distreg(FORMULA, data.assign(y=pd.Categorical(text, order, ordered=True)))
        grades = np.array(["A1", "A2", "B1", "B2"])[np.digitize(data.y, [-1, 0, 1])]
        wanted = dyadreg.distreg(FORMULA, data.assign(y=pd.Categorical(grades, ordered=True))).fit()
    mended = pd.Categorical(text, ordered=True).reorder_categories(labels)
    assert_same(dyadreg.distreg(FORMULA, data.assign(y=mended)).fit(), wanted)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_dates_keep_their_time_zone(convert):
    data = PANEL.assign(date=pd.to_datetime(PANEL.year.astype(str)).dt.tz_localize("Asia/Tokyo"))
    formula = f"trade ~ I(rta * (date.dt.year >= 2003)) | {BY_YEAR}"
    assert_same(*(dyadreg.distreg(formula, frame).fit(0.6) for frame in (data, convert(data))), 0)


@pytest.mark.parametrize("as_categories", [True, False])
def test_an_event_study_keeps_the_order_of_its_bins(as_categories):
    order = ["<=-3", "-2", "-1", "0", "1-2", "3+"]
    bins = pd.cut(PANEL.since, [-9, -3, -2, -1, 0, 2, 9], labels=order)
    data = PANEL.assign(bin=bins if as_categories else bins.astype(str))
    res = dyadreg.distreg(f"trade ~ i(bin, ref='-1') | {BY_YEAR}", data).fit(0.6)
    ax = res.plot_event_study().axes[0]
    shown = [tick.get_text().replace("$", "").replace("−", "-") for tick in ax.get_xticklabels()]
    assert shown == order
    drawn = dict(zip(*ax.lines[0].get_data(), strict=True))
    assert drawn[ax.get_xticks()[0]] == res.params.loc["bin::<=-3", 0.6]


def test_the_advice_for_a_lag_is_right_where_years_are_missing():
    data = PANEL[PANEL.year != 2002].rename(columns={"rta": "x"})
    with pytest.raises(DyadregError, match="lagged outcome") as error:
        dyadreg.distreg(f"trade ~ lag(x) | {BY_YEAR}", data)
    first, second = str(error.value).partition("missing: ")[2].split(". Do not")[0].split(", then ")
    names = {"data": data}
    exec(first, names)
    lagged = eval(second, names)
    assert set(lagged.year[lagged.x_lag.isna()]) == {2000, 2003}


def test_other_frames():
    data = network(12)
    wanted = dyadreg.distreg(FORMULA, data).fit(0.5)
    nested = pl.from_pandas(data).with_columns(both=pl.struct("a", "b"))
    frames = duckdb.from_df(data), pa.RecordBatch.from_pandas(data), nested, nested.to_arrow()
    for frame in frames:
        assert_same(dyadreg.distreg(FORMULA, frame).fit(0.5), wanted, 0)
    for frame in frames[2:]:
        with pytest.raises(DyadregError, match="'both' must hold one plain value"):
            dyadreg.distreg("y ~ both | i + j", frame)


def test_a_users_formatter_is_kept(fit):
    ax = plt.subplots()[1]
    ax.xaxis.set_major_formatter(formatter := StrMethodFormatter("{x:.1f}"))
    fit.plot("a", x="threshold", ax=ax)
    assert ax.xaxis.get_major_formatter() is formatter


@pytest.mark.parametrize(
    ("right", "remedy"),
    [
        (f"rta | {BY_YEAR} + region_pair", "C(region_pair)"),
        (f"sunab(cohort, year) | {BY_YEAR}", "i(since, ref=-1):i(cohort, ref=0)"),
    ],
)
def test_fixest_calls_get_a_remedy_that_works(right, remedy):
    start = PANEL.year.where(PANEL.rta == 1).groupby([PANEL.exporter, PANEL.importer])
    regions = PANEL.exporter.str[1] + PANEL.importer.str[1]
    data = PANEL.assign(cohort=start.transform("min").fillna(0), region_pair=regions)
    with pytest.raises(DyadregError) as error:
        dyadreg.distreg(f"trade ~ {right}", data)
    assert remedy in str(error.value)
    res = dyadreg.distreg(f"trade ~ {remedy} | {BY_YEAR}", data).fit(0.6)
    assert res.params.notna().sum().item() > 3


@pytest.mark.parametrize("cell", ["1-19", "<20", "1 to 19", "fewer than 20", "1–19"])
def test_suppressed_cells_are_to_be_coded_and_not_dropped(cell):
    data = network(25)
    counts = np.rint(np.exp(data.y + 3.5)).astype(int)
    data["y"] = counts.astype(str).where(counts >= 20, cell)
    with pytest.raises(DyadregError, match="Code each range as a number within it") as error:
        dyadreg.distreg(FORMULA, data)
    assert "na_values" not in str(error.value)
    coded = data.assign(y=pd.to_numeric(data.y.replace(cell, "10")))
    fits = (
        dyadreg.distreg(FORMULA, one).fit(thresholds=40) for one in (coded, data.assign(y=counts))
    )
    assert_same(*fits, 0)
