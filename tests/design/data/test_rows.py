import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from dyadreg.design.data import columns
from dyadreg.runtime import progress
from tests.networks import FORMULA, assert_same, network, of_kind

DATA = network(12)


def fit(data, formula=FORMULA, **options):
    return dyadreg.distreg(formula, data, **options).fit([0.4, 0.6])


def ids(convert):
    return DATA.assign(i=convert(DATA.i), j=convert(DATA.j))


SAME = {
    "shuffled": DATA.sample(frac=1, random_state=0),
    "repeated index": pd.concat([DATA[:60], DATA[60:].reset_index(drop=True)]),
    "multi-index": DATA.set_index(["i", "j"], drop=False),
    "text": ids(lambda s: s.map("n{}".format)),
    "objects": ids(lambda s: s.map("n{}".format).astype(object)),
    "arrow": ids(lambda s: s.astype(str).astype("string[pyarrow]")),
    "float and int": DATA.astype({"i": float, "j": "uint8"}),
    "long ids": ids(lambda s: s + 2**60),
    "namibia": ids(lambda s: s.astype(str).replace("3", "NA")),
    "categoricals": DATA.assign(
        i=pd.Categorical(DATA.i, range(20)), j=pd.Categorical(DATA.j, range(11, -1, -1))
    ),
    "unused gaps": DATA.assign(other=np.nan),
    "polars": pl.from_pandas(DATA),
    "polars categories": pl.from_pandas(ids(lambda s: s.astype(str))).cast({"i": pl.Categorical}),
    "polars widest integers": pl.from_pandas(DATA).cast({"i": getattr(pl, "Int128", pl.Int64)}),
    "arrow backend": DATA.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": DATA.convert_dtypes(),
    **{
        kind: DATA.astype({"b": kind})
        for kind in ("bool", "int8", "uint8", "float32", "boolean", "object")
    },
}


@pytest.mark.parametrize("name", SAME)
def test_storage_does_not_matter(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DyadregWarning)
        res = fit(SAME[name])
    assert_same(res, fit(DATA))
    assert list(res.params.index) == ["a", "b"]
    assert res.dropped.empty


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.astype({"j": str}), "numbers in 'i'.*text in 'j'"),
        (ids(lambda s: s.astype(object).replace(3, "x")), "mix"),
        (DATA.assign(i=DATA.i.map("n{}".format), j=DATA.j.map("N{}".format)), "only by case"),
        (DATA.assign(i=DATA.i.map("n{}".format), j=DATA.j.map("n{}\xa0".format)), "spaces"),
        (DATA.assign(i=DATA.i.map("{:03}".format), j=DATA.j.astype(str)), "zeros"),
        (pd.concat([DATA, DATA[5:6]]), r"\(0, 6\) appears more than once.*Sum or drop"),
        (DATA[:0], "empty"),
        (network(3), "four nodes"),
        (DATA.assign(y=1), "one value"),
        (DATA.assign(a=np.nan), "No row is left: 132 missing a"),
        (pd.concat([DATA, DATA[["a"]]], axis=1), "2 columns named 'a'"),
        (DATA.to_dict(), "pandas or Polars"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(DyadregError, match=message):
        fit(data)


def test_every_row_is_accounted_for():
    data = network(14, loops=True).assign(c=1.0).astype({"j": float})
    data.loc[[1, 2], "a"] = data.loc[[2, 3], "y"] = data.loc[4, "j"] = np.nan
    data.loc[5, "c"], data.loc[6, "c"], data.loc[20:40, "c"] = 0, -1, 2
    data.index = data.index % 7
    before, formula = data.copy(), "y ~ I(a > 0) + log(c) | i + j"
    with pytest.warns(DyadregWarning, match="Dropped 20 of 196 rows") as caught:
        res = fit(data, formula)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    reasons = {
        "missing id in j": 1,
        "self-pair": 14,
        "missing y": 2,
        "missing a": 1,
        "non-finite log(c)": 2,
    }
    assert res.dropped.to_dict() == reasons
    assert res.nobs == res.sample.sum() == 176
    assert "Namibia" not in str(res.summary())
    named = data.assign(i=data.i.astype(str), j=data.j.map("{:.0f}".format, na_action="ignore"))
    assert "Namibia" in str(fit(named, formula).summary())
    assert_same(res, fit(data[res.sample], formula))
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(DyadregError, match="missing id in j.*position 4"):
        fit(data, formula, missing="raise")


@pytest.mark.parametrize("convert", [pd.DataFrame.convert_dtypes, pl.from_pandas])
def test_other_kinds_of_missing(convert):
    data = DATA.assign(b=DATA.b.mask(DATA.index == 3), i=DATA.i.astype(str), j=DATA.j.astype(str))
    data.loc[9, "i"] = " "
    assert_same(fit(convert(data)), fit(DATA.drop([3, 9])))


def test_later_changes_to_the_frame_do_not_reach_the_model():
    data = DATA.copy()
    model = dyadreg.distreg(FORMULA, data)
    data.loc[:, "y"] = 0.0
    assert_same(model.fit([0.4, 0.6]), fit(DATA))


def test_self_pairs():
    data = network(12, loops=True)
    assert fit(data).dropped.to_dict() == {"self-pair": 12}
    kinds = {"self_pairs": True}, {"network": "bipartite"}
    assert_same(*(dyadreg.distreg(FORMULA, data, **k).fit(0.5, cov_type="dyad") for k in kinds))
    assert fit(data.astype({"j": str}), network="bipartite").nobs == 144


def test_absent_pairs_are_counted_and_suspected():
    assert "zero: 5 pairs" in str(fit(DATA[5:]).summary())
    flows = network(20).query("y > 0")
    with pytest.warns(DyadregWarning, match="complete_pairs"):
        fit(flows)


@pytest.mark.parametrize("kind", ["undirected", "undirected panel"])
def test_undirected_lists(kind):
    formula, once, options = of_kind(kind)
    twice = pd.concat([once, once.rename(columns={"i": "j", "j": "i"})], ignore_index=True)
    for data in (
        twice,
        once.assign(i=once[["i", "j"]].min(axis=1), j=once[["i", "j"]].max(axis=1)),
    ):
        with pytest.warns(DyadregWarning, match="network='undirected'"):
            dyadreg.distreg(formula, data)
    res = fit(twice, formula, **options)
    assert_same(res, fit(once, formula, **options))
    assert res.nobs == res.dropped.sum() == len(once)
    assert dyadreg.distreg(formula, once, **options).fit(0.5, cov_type="dyad").cov_type == "pair"
    for column in "ya":
        with pytest.raises(DyadregError, match=f"disagree in {column}"):
            fit(twice.assign(**{column: twice[column] + (twice.index == 0)}), formula, **options)


def test_groups_in_any_order_and_number():
    formula, data, _ = of_kind("panel")
    data = data.assign(
        u=data.t > 2000, v=pd.to_datetime((data.t // 2).astype(str) + "0", format="%H%M%S")
    )
    assert_same(fit(data, formula), fit(data, "y ~ a + b | u^i^v + j^v^u"))


def test_direction_is_suspected_in_untidy_lists():
    formula, once, _ = of_kind("undirected panel")
    twice = pd.concat([once, once.rename(columns={"i": "j", "j": "i"})], ignore_index=True)
    for data in (once, twice[1:]):
        with pytest.warns(DyadregWarning, match="network='undirected'"):
            dyadreg.distreg(formula, data)


@pytest.mark.parametrize("share_from", [0, np.inf])
def test_a_later_change_to_the_frame_does_not_reach_the_model(share_from, monkeypatch):
    monkeypatch.setattr(columns, "_SHARE_FROM", share_from)
    data = network(20, loops=True)
    model, wanted = (dyadreg.distreg(FORMULA, one) for one in (data, data.copy()))
    data.loc[:50, ["y", "a"]] = 0.0
    data["b"] *= 3
    fits = (one.fit(0.5, method="mle") for one in (model, wanted))
    assert_same(*(res.get_margeff(where="a > 0") for res in fits), 0)


def test_a_long_set_up_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    dyadreg.distreg(FORMULA, network(10))
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_DELAY", 0)
    dyadreg.distreg(FORMULA, network(10))
    assert "Setting up" in capsys.readouterr().err
