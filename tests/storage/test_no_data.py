"""A saved file leaves the secure room, so it holds no id and no value of the data."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import dyadreg
from tests.networks import flat

PLANTED = 0.123456  # Every value of the data ends in these digits.


@pytest.fixture(scope="module")
def panel():
    """Wages with a reporting limit, a top code, a missing value and a dummy that a row decides."""
    rng = np.random.default_rng(0)
    worker, firm, year = np.indices((36, 26, 2)).reshape(3, -1)
    x, odd = rng.normal(size=len(year)), rng.integers(1, 9000, (2, len(year))) + PLANTED
    wage = np.floor(np.exp(9 + x / 2 + year + rng.logistic(size=len(x)) / 2)) + PLANTED
    wage = np.where(wage < 2500, rng.choice([0, 1 + PLANTED], len(x)), wage)
    wage = np.where(wage > 150_000, 999_999 + PLANTED, wage)
    rare = (wage > 30_000) & (rng.random(len(x)) < 0.1)
    rare[np.flatnonzero(wage == 0)[0]] = True
    data = pd.DataFrame(
        {
            "worker": [f"SECRET-w{n}" for n in worker],
            "firm": [f"SECRET-f{n}" for n in firm],
            "name": [f"SECRET-name{n}" for n in worker],
            "year": 2000 + year,
            "wage": wage,
            "x": x,
            "lagwage": odd[0],
            "rare": rare,
        }
    )
    stray = data[:1].assign(worker="SECRET-stray")
    return pd.concat([data, stray, stray.assign(x=np.nan, year=2001)], ignore_index=True)


FORMULA = (
    "wage ~ x + rare + I(lagwage != -9) + I(worker != 'nobody') + I(lagwage > 0) + C(firm)"
    " | worker + firm^year"
)


def every_result(data):
    model = dyadreg.distreg(FORMULA, data)
    res, corrected = model.fit([0.4, 0.6]), model.fit([0.4, 0.6], method="bc")
    effects = res.elasticities()
    untopped = data[data.wage < 999_999]
    return {
        "coefficients": res,
        "clustered": model.fit(0.5, cluster=["worker", "firm"]),
        "one threshold": res.at(0.4),
        "pooled": model.fit_pooled([0.4, 0.6]).elasticities(),
        "elasticities": effects,
        "placebo": dyadreg.distreg(FORMULA, untopped).fit(0.5).elasticities().placebo(2),
        "aggregate": effects.aggregate("x", by="year"),
        "difference": dyadreg.difference(res, corrected),
        "margins": corrected.get_margeff(where="worker != 'nobody'"),
        "link": dyadreg.logit(FORMULA.replace("wage ~", "I(wage > 9000) ~", 1), data).fit(),
    }


def test_no_kind_of_result_saves_an_id_or_a_value(panel, tmp_path):
    results = every_result(panel)
    live = " ".join(flat(res.summary()) for res in results.values())
    for provoked in (
        "without (SECRET-w",
        "is never -9",
        "it holds 'SECRET-w",
        "measured only from",
    ):
        assert provoked in live
    limit = f"{panel.wage[panel.wage > 2].min():g}"
    for kind, res in results.items():
        res.save(path := tmp_path / "saved")
        with zipfile.ZipFile(path) as archive:
            text = archive.read("meta.json").decode()
        assert "SECRET" not in text, kind
        assert ".123" not in text, kind
        assert limit not in text, kind
        with np.load(path) as arrays:
            for name in (name for name in arrays if name != "meta.json"):
                values = arrays[name]
                assert "SECRET" not in str(values.tolist()), (kind, name)
                # A window's ends are thresholds too.
                if values.dtype.kind == "f" and not name.endswith(("values", "_low", "_high")):
                    known = np.r_[panel.wage[panel.wage > 0], panel.lagwage]
                    assert not np.isin(values, known).any(), (kind, name)
        assert str(dyadreg.load(path).table()).count("§") == str(res.table()).count("§")


def test_a_pickled_model_has_only_its_own_columns(panel):
    model = dyadreg.distreg("wage ~ x | worker + firm^year", panel)
    for thing in (model, model.fit(0.5)):
        assert b"SECRET-name" not in pickle.dumps(thing)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.fit(0.5, cluster="firm").bse.equals(model.fit(0.5, cluster="firm").bse)


def test_no_message_lists_the_numbers_of_a_column(panel):
    with pytest.raises(dyadreg.DyadregError, match="lagwage holds numbers, but"):
        dyadreg.distreg("wage ~ x + I(lagwage == 'low') | worker + firm^year", panel)
