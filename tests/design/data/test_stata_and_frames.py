"""Labelled Stata columns, comparisons across types, other frames, and ids built by hand."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.io.stata import StataMissingValue

import dyadreg
from dyadreg import DyadregError, DyadregWarning, simulate
from tests.networks import FORMULA, assert_same, flat, network

DATA = network(18)
DATA = DATA.assign(
    b=DATA.b.astype(int),
    count=DATA.index * 5 % 13 % 5,
    link=1 * (DATA.y > 0),
    rating=np.where(DATA.index % 23 == 0, -9, DATA.y.clip(0, 3).round()).astype(int),
)
LABELS = {
    "b": {0: "No", 1: "Yes"},
    "link": {0: "None", 1: "Linked"},
    "count": {0: "none"},
    "rating": {-9: "not reported"},
}


def fit(formula, data, grid=0.5):
    return dyadreg.distreg(f"{formula} | i + j", data).fit(grid)


def quietly(make):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DyadregWarning)
        return make()


@pytest.fixture
def stata(tmp_path):
    DATA.to_stata(tmp_path / "d.dta", write_index=False, value_labels=LABELS)
    return lambda **options: pd.read_stata(tmp_path / "d.dta", **options)


@pytest.mark.parametrize(
    "term",
    ["I((b == 1) | (a > 0))", "I(1 != b)", "I(b > 0)", "b.isin([1])", "I(b %in% c(0, 2))", (
        "ifelse(b == TRUE, a, 0)"
    ), "I(count == 0)", "I(b == i)"],
)  # fmt: skip
def test_comparing_labels_with_codes(stata, term):
    with pytest.raises(DyadregError, match="can never hold.*holds.*'(No|Yes|none)'"):
        fit(f"y ~ {term}", stata())
    assert_same(fit(f"y ~ {term}", stata(convert_categoricals=False)), fit(f"y ~ {term}", DATA))


def test_a_labelled_dummy_in_a_condition():
    data, formula = (
        simulate.gravity(30),
        "trade ~ ldist + I((legal == {}) | (border == 1)) | exporter + importer",
    )
    labelled = data.assign(
        legal=pd.Categorical.from_codes(data.legal.astype(int), ["No", "Yes"], True)
    )
    with pytest.raises(DyadregError, match="can never hold"):
        dyadreg.distreg(formula.format(1), labelled)
    res = dyadreg.distreg(formula.format("'Yes'"), labelled).fit(0.6)
    assert res.params.iat[1, 0] == pytest.approx(0.121, abs=5e-4)


def test_comparing_years():
    data = DATA.assign(year=2000 + DATA["count"])
    wanted = fit("y ~ I(year != 2001)", data)
    text = data.astype({"year": str})
    dated = data.assign(year=pd.to_datetime(text.year))
    for frame, message, remedy in (
        (text, "holds '2000'", "year != '2001'"),
        (dated, "holds 2000-01-01", "year.dt.year != 2001"),
        (dated, "holds 2000-01-01", "year != '2001'"),
        (dated, "holds 2000-01-01", "!(year %in% c('2001'))"),
    ):
        with pytest.raises(DyadregError, match=message):
            fit("y ~ I(year != 2001)", frame)
        assert_same(quietly(lambda: fit(f"y ~ I({remedy})", frame)), wanted)  # noqa: B023
    with pytest.raises(DyadregError, match="can never hold"):
        fit("y ~ I(year == '2001')", data)
    with pytest.raises(DyadregError, match="can never hold"):
        fit("y ~ year.isin(['2001'])", dated)
    with pytest.warns(DyadregWarning, match=r"never '2001'.*year\.dt\.year"):
        fit("y ~ I(a * (year != '2001'))", dated.assign(year=dated.year + pd.Timedelta(days=90)))


def test_partly_labelled_columns(stata):
    with pytest.warns(DyadregWarning, match="'none'.*convert_categoricals=False"):
        fit("y ~ count", stata())
    with pytest.raises(DyadregError, match="'none'.*convert_categoricals=False"):
        fit("y ~ log(count + 1)", stata())
    quietly(lambda: fit("y ~ C(count) + b", stata()))
    with pytest.raises(DyadregError, match="'not reported'.*set those rows to NaN.*rename it"):
        dyadreg.distreg("rating ~ a | i + j", stata())
    renamed = stata().assign(
        rating=lambda d: d.rating.cat.rename_categories({"not reported": "low"})
    )
    model = dyadreg.distreg("rating ~ a | i + j", renamed)
    wanted = dyadreg.distreg("rating ~ a | i + j", DATA).fit(thresholds=[1, 2])
    assert_same(model.fit(thresholds=[1, 2.0]), wanted)
    assert_same(model.fit().at(1), wanted.at(1), 1e-7)
    with pytest.raises(DyadregError, match="1.5 is not a category"):
        model.fit(thresholds=1.5)
    worded = DATA.assign(
        rating=pd.cut(DATA.rating, [-10, -1, 1, 9], labels=["Refused", "low", "high"])
    )
    with pytest.raises(DyadregError, match="'Refused'"):
        fit("rating ~ a", worded)
    with pytest.warns(DyadregWarning, match="'Refused'"):
        dyadreg.logit("I(rating <= 'low') ~ a | i + j", worded)
    with pytest.raises(DyadregError, match=r"Cannot evaluate I\(a \* b\)"):
        fit("y ~ I(a * b)", stata())


def test_a_labelled_link(stata):
    wanted = dyadreg.logit("link ~ a | i + j", DATA).fit()
    with pytest.warns(DyadregWarning, match="The event is link = 'Linked'"):
        assert_same(dyadreg.logit("link ~ a | i + j", stata()).fit(), wanted)
    text = stata().astype({"link": str})[::-1].sort_values("link")
    with pytest.raises(DyadregError, match=r"I\(link == 'Linked'\)"):
        dyadreg.logit("link ~ a | i + j", text)
    assert_same(dyadreg.logit("I(link == 'Linked') ~ a | i + j", text).fit(), wanted)


def test_statas_missing_value_objects(tmp_path):
    data = DATA.assign(a=DATA.a.mask(DATA.index % 17 == 0), y=DATA.y.mask(DATA.index == 3))
    data.to_stata(tmp_path / "d.dta", write_index=False)
    read = pd.read_stata(tmp_path / "d.dta", convert_missing=True)
    assert isinstance(read.a[0], StataMissingValue)
    assert_same(fit("y ~ a + b", read), fit("y ~ a + b", data))


NAMED = DATA.assign(i=DATA.i.map("n{}".format), j=DATA.j.map("n{}".format))
FRAMES = {
    "index": NAMED.set_index(["i", "j"]),
    "one level": NAMED.set_index("j"),
    "lazy": pl.from_pandas(NAMED).lazy(),
    "arrow": pa.Table.from_pandas(NAMED),
    "arrow dictionaries": pa.Table.from_pandas(NAMED.astype({"i": "category", "j": "category"})),
}


@pytest.mark.parametrize("name", FRAMES)
def test_other_frames(name):
    assert_same(quietly(lambda: fit("y ~ a + b", FRAMES[name])), fit("y ~ a + b", DATA))
    assert len(dyadreg.complete_pairs(FRAMES[name], "i", "j", fill={"y": 0})) == len(DATA)


def test_the_text_nan():
    for column in ("i", "g"):
        data = NAMED.assign(g=np.where(DATA.b, "yes", "no"))
        data[column] = data[column].mask((DATA.i == 4) & (DATA.j > 5), "nan")
        expected = (
            (pytest.raises, DyadregError) if column == "i" else (pytest.warns, DyadregWarning)
        )
        with expected[0](expected[1], match=f"'nan' in {column}"):
            fit("y ~ a + g", data)
        assert fit("y ~ a + g", data.replace("nan", np.nan)).dropped.sum() == 12


def test_separately_encoded_ids():
    data = NAMED[NAMED.j != "n12"]
    coded = data.assign(
        i=data.i.astype("category").cat.codes, j=data.j.astype("category").cat.codes
    )
    with pytest.raises(DyadregError, match="numbered separately"):
        fit("y ~ a", coded)
    assert fit("y ~ a", network(18, 0, 0.2, loops=True)).dropped["self-pair"]


PANEL = simulate.panel(14, 3).draw()
BUILT = {
    "text": lambda side: PANEL[side].astype(str) + "_" + PANEL.year.astype(str),
    "numbers": lambda side: PANEL.groupby([side, "year"], observed=True).ngroup(),
    "tuples": lambda side: list(zip(PANEL[side], PANEL.year, strict=True)),
}


@pytest.mark.parametrize("kept", [["year"], ["ldist"]])
@pytest.mark.parametrize("name", BUILT)
def test_ids_built_by_hand(name, kept):
    data = PANEL[["trade", "rta", *kept]].assign(
        i=BUILT[name]("exporter"), j=BUILT[name]("importer")
    )
    if name == "numbers" and "year" not in kept:  # Nothing shows that the networks are years.
        assert "split the data into 3 networks" in flat(fit("trade ~ rta", data).summary())
        return
    with pytest.raises(DyadregError, match=r"errors would be too small.*exporter\^year"):
        fit("trade ~ rta", data)
    assert dyadreg.distreg("trade ~ rta | i^year + j^year", data.assign(year=PANEL.year)).nobs


def test_ids_built_by_hand_with_the_year_as_well():
    data = PANEL.assign(i=BUILT["numbers"]("exporter"), j=BUILT["numbers"]("importer"))
    with pytest.warns(DyadregWarning, match="No id comes back in another year"):
        dyadreg.distreg("trade ~ rta | i^year + j^year", data)


def test_villages_get_a_note_only():
    villages = [network(14, v).assign(village=v) for v in range(5)]
    data = pd.concat(villages, ignore_index=True)
    data = data.assign(
        i=data.i + 100 * data.village, j=data.j + 100 * data.village, a=data.a.round(1)
    )
    assert "into 5 networks" in flat(
        quietly(lambda: dyadreg.distreg(FORMULA, data)).fit(0.5).summary()
    )
