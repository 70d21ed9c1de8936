"""A bias correction that has outgrown its estimate is never shown as a result."""

import numpy as np
import pandas as pd
import pytest

import dyadreg
from benchmarks.referee import nearly_separated
from dyadreg import DyadregError, DyadregWarning, simulate
from tests.networks import flat


@pytest.fixture(scope="module")
def model():
    return dyadreg.distreg("y ~ x | i + j", nearly_separated(0))


@pytest.fixture(scope="module")
def broken(model):
    with pytest.warns(
        DyadregWarning, match="at 0.5: the bias correction broke down.*method='cmle'"
    ):
        return model.fit(0.5, method="bc")


def test_it_is_a_gap_everywhere(broken, tmp_path):
    broken.save(tmp_path / "res")
    for res in (broken, dyadreg.load(tmp_path / "res")):
        assert "broke down" in res.diagnostics["reason"].iloc[0]
        assert res.tidy()[["estimate", "se", "pvalue", "lower", "upper"]].isna().all().all()
        for text in map(flat, (res.summary(), res.table(stars=[0.5]), res.to_latex())):
            assert "broke down" in text


def test_it_stays_out_of_inference(model, broken):
    assert broken.conf_band()["estimate"].isna().all()
    with pytest.raises(DyadregError, match="no estimate"):
        broken.t_test("x = 0")
    with pytest.warns(DyadregWarning, match="No counterfactual at 1 threshold"):
        assert broken.counterfactual({"x": 0}).distribution()["estimate"].isna().all()
    assert broken.predict().isna().all().all()
    assert dyadreg.difference(model.fit(0.5), broken).pvalues.isna().all().all()


def test_no_star_on_a_wrong_sign():
    fits = [
        dyadreg.distreg("y ~ x | i + j", nearly_separated(s)).fit(0.5, method="bc")
        for s in range(40)
    ]
    found = pd.concat([res.tidy() for res in fits])
    assert found.estimate.isna().sum() > 5
    assert not (found.z > 1.645).any()


def test_a_monte_carlo_counts_it():
    model = dyadreg.distreg("y ~ x | i + j", nearly_separated(0, 28))
    study = simulate.monte_carlo(simulate.calibrated(model, 0.5), 30, methods=["mle", "bc"])
    plain, corrected = study.estimates()["estimate"].to_numpy().reshape(-1, 2).T
    assert np.array_equal(np.isnan(plain), np.isnan(corrected))
    assert np.nanmin(corrected) < 0
