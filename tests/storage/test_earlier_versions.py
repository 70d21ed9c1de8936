"""Files that earlier releases saved."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg.fitting import run
from dyadreg.inference import viewing
from tests.networks import assert_same, flat, panel_of_kind

FOLDER = Path(__file__).parent.parent / "data"


@pytest.fixture(autouse=True)
def without_what_earlier_files_lack(monkeypatch):
    """The fresh fits are compared without the informative rows, and without some cautions."""
    monkeypatch.setattr(run, "count_informative_rows", lambda network, roles: -1)
    rules = tuple(rule for rule in viewing._RULES if rule is not viewing._one_dyad_decides)
    monkeypatch.setattr(viewing, "_RULES", rules)


def on_the_normal(res):
    """Releases before 0.6 referred errors by node to the normal, except in Wald tests."""
    path = res._result.path
    path = replace(path, df=path.df * np.inf, n_wald_clusters=int(path.df.max()) + 1)
    return dyadreg.DistRegResults(replace(res._result, path=path))


def test_version_1_opens():
    """The file was written by 0.1.0 from a fit at three quantiles, and must never be rewritten."""
    res = dyadreg.load(FOLDER / "version1.dyadreg")
    assert res.params.loc["a", 0.4] == pytest.approx(0.6530494009622619, abs=1e-12)
    assert res.cov_params().iloc[2, 5] == pytest.approx(-0.031208124650134762, abs=1e-12)
    assert res.nobs == res.sample.sum() == 182
    assert res.dropped.to_dict() == {"self-pair": 14}
    assert list(res.omitted) == ["c"]
    assert "no informative quadruple" in res.diagnostics.loc[0.001, "reason"]
    assert "Conditional ML" in str(res.summary())
    assert res.test_equality()["df"].tolist() == [1, 1]


def version_2_fit():
    _, data, _ = panel_of_kind("absent", 14)
    model = dyadreg.distreg("y ~ a + i(t, b, ref=2000) | i^t + j^t + i^j", data, event="above")
    return model.fit([0.4, 0.6], within_groups=True, cov_adjust=False)


def test_version_2_opens():
    """The file was written by 0.2.0 from `version_2_fit`, and must never be rewritten."""
    res, fresh = dyadreg.load(FOLDER / "version2.dyadreg"), on_the_normal(version_2_fit())
    assert_same(res, fresh, 1e-7)
    assert res.cov_type == "node"
    assert np.array_equal(res.sample, fresh.sample)
    pd.testing.assert_frame_equal(res.diagnostics, fresh.diagnostics)
    pd.testing.assert_frame_equal(res.conf_int(), fresh.conf_int())
    assert str(res.summary()) == str(fresh.summary())
    assert res.to_latex() == fresh.to_latex()
    assert res.plot_event_study().axes


def version_2_fits():
    data = dyadreg.simulate.gravity(20, seed=0)
    data["k"] = np.array(["a", "b", "c"])[data.index % 7 % 3]
    terms, levels = "ldist + C(k) + i(k, legal) + I(2 * ldist)", [0.2, 0.3, 0.7]
    logged = dyadreg.distreg(f"log(trade) ~ {terms} | exporter + importer", data, event="below")
    plain = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data, event="below")
    return {
        "difference": dyadreg.difference(
            logged.fit(levels, cov_type="dyad"), logged.fit(levels, method="bc", cov_type="dyad")
        ),
        "pooled": logged.fit_pooled(np.linspace(0.6, 0.8, 7), cov_type="dyad"),
        "margins": plain.fit(thresholds=[0, 5], method="bc", cov_type="dyad").get_margeff(),
        "link": dyadreg.logit("I(trade > 0) ~ ldist | exporter + importer", data).fit(
            cov_type="dyad"
        ),
    }


@pytest.mark.parametrize("kind", ["difference", "pooled", "margins", "link"])
def test_each_kind_of_result_in_version_2_opens_whole(kind, tmp_path):
    """The files were written by 0.2.0 from `version_2_fits`, and must never be rewritten."""
    fresh = version_2_fits()[kind]
    old = dyadreg.load(FOLDER / f"version2_{kind}.dyadreg")
    old.save(tmp_path / "old")
    fresh.save(tmp_path / "fresh")
    labels = {"k": "Kind", "legal": "Law", "b": "Bee"}
    for res in (old, dyadreg.load(tmp_path / "old"), dyadreg.load(tmp_path / "fresh")):
        assert type(res) is type(fresh)
        assert repr(res) == repr(fresh)
        np.testing.assert_allclose(res.params, fresh.params, atol=1e-7)
        assert res.omitted == fresh.omitted
        if kind != "margins":  # Their errors have since been centred.
            assert_same(res, fresh, 1e-7)
            assert res.to_latex(labels=labels) == fresh.to_latex(labels=labels)
        if kind in ("pooled", "link"):
            assert str(res.summary()) == str(fresh.summary())
            pd.testing.assert_series_equal(res.diagnostics, fresh.diagnostics)
        if kind == "pooled":
            drawn = (fit.plot_event_study().axes[0].lines[0].get_xydata() for fit in (res, fresh))
            np.testing.assert_allclose(*drawn, atol=1e-7)


def version_3_fits():
    _, data, _ = panel_of_kind("absent", 20)
    model = dyadreg.distreg("exp(y) ~ a + b | i^t + j^t + i^j", data, event="below")
    half = dyadreg.distreg("exp(y) ~ a + b | i^t + j^t + i^j", data[data.i < 17], event="below")
    options = {"quantiles": [0.4, 0.6], "within_groups": True, "cov_adjust": False}
    return model.fit(**options), half.fit(**options)


def test_version_3_coefficients_open():
    """The files of version 3 were written by 0.3.0, and must never be rewritten."""
    res, fresh = dyadreg.load(FOLDER / "version3_coefficients.dyadreg"), version_3_fits()[0]
    assert_same(res, fresh, 1e-7)
    assert str(res.summary()) == str(on_the_normal(fresh).summary())


def test_version_3_elasticities_open_as_they_were_and_say_what_to_refit(tmp_path):
    with pytest.warns(dyadreg.DyadregWarning, match="those of dummies.*should be refitted"):
        res = dyadreg.load(FOLDER / "version3.dyadreg")
    fresh = version_3_fits()[0].elasticities()
    np.testing.assert_allclose(res.params.loc["a"], fresh.params.loc["a"], 1e-7)
    np.testing.assert_allclose(res.bse.loc["a"], fresh.bse.loc["a"], 1e-6)
    np.testing.assert_allclose(res.params.loc["b"], [1.2016445025030635, 0.0807106865442826], 1e-12)
    pd.testing.assert_series_equal(res.diagnostics["slope"], fresh.diagnostics["slope"])
    assert "Effects and errors are fragile" in flat(res.table())
    assert "their scale is poorly determined" in flat(res.summary())

    res.save(tmp_path / "again")
    for old in (
        res,
        *map(dyadreg.load, [tmp_path / "again", FOLDER / "version3_difference.dyadreg"]),
    ):
        assert flat(old.summary()).count("should be refitted") == 1
        assert "should be refitted" in flat(old.table())
    fresh.save(tmp_path / "fresh")
    assert "refitted" not in flat(dyadreg.load(tmp_path / "fresh").summary())


def test_version_4_opens():
    """The file was written by 0.4.0 from `version_3_fits`, and must never be rewritten."""
    res, fresh = dyadreg.load(FOLDER / "version4.dyadreg"), version_3_fits()[0].elasticities()
    np.testing.assert_allclose(res.params.loc["a"], fresh.params.loc["a"], 1e-7)
    np.testing.assert_allclose(res.bse.loc["a"], fresh.bse.loc["a"], 1e-6)
    np.testing.assert_allclose(res.params.loc["b"], [1.1049674809540944, 0.2774642987654566], 1e-12)
    pd.testing.assert_series_equal(res.diagnostics["slope"], fresh.diagnostics["slope"])
    assert "Effects and errors are fragile" in flat(res.table())
    assert "their scale is poorly determined" in flat(res.summary())


def test_version_4_elasticities_of_several_dummies_say_what_to_refit():
    with pytest.warns(dyadreg.DyadregWarning, match="shifted all dummies at once"):
        res = dyadreg.load(FOLDER / "version4_elasticities.dyadreg")
    assert "should be refitted" in flat(res.table())
    assert "refitted" not in flat(dyadreg.load(FOLDER / "version4.dyadreg").summary())
