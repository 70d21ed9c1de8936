import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dyadreg
from tests.networks import FORMULA, assert_same, network, panel_of_kind

DATA = network(14, loops=True).assign(c=1)
ORDERED = DATA.assign(y=pd.cut(DATA.y, [-99, -1, 1, 99], labels=["low", "mid", "high"]))
FITS = {
    "quantiles": lambda: dyadreg.distreg("y ~ a + b + c | i + j", DATA).fit([0.001, 0.4, 0.6]),
    "one threshold": lambda: dyadreg.distreg(FORMULA, DATA).fit(thresholds=0, method="bc").at(0),
    "categories": lambda: dyadreg.distreg(FORMULA, ORDERED).fit(cov_type="pair"),
    "logit": lambda: dyadreg.logit("I(y > 0) ~ a | i + j", DATA).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_round_trips(name, tmp_path):
    res = FITS[name]()
    res.save(tmp_path / "res")
    assert [file.name for file in tmp_path.iterdir()] == ["res"]
    for back in (dyadreg.load(tmp_path / "res"), pickle.loads(pickle.dumps(res))):
        assert type(back) is type(res) and back.omitted == res.omitted
        assert_same(back, res, 0)
        assert np.array_equal(back.sample, res.sample) and back.dropped.equals(res.dropped)
        assert back.diagnostics.equals(res.diagnostics) and back.conf_band().equals(res.conf_band())
        assert str(back.summary()) == str(res.summary()) and back.to_latex() == res.to_latex()
        drawn = (results.plot().axes[0].lines[0].get_xydata() for results in (back, res))
        np.testing.assert_array_equal(*drawn)


def test_results_with_a_local_function_pickle():
    def half(x):
        return x / 2

    res = dyadreg.distreg("y ~ half(np.abs(a)) | i + j", DATA).fit(0.5, method="mle")
    assert pickle.loads(pickle.dumps(res)).predict({"a": 1}).equals(res.predict({"a": 1}))


def test_version_1_opens():
    """The file was written by 0.1.0 from FITS["quantiles"], and must never be rewritten."""
    res = dyadreg.load(Path(__file__).parent / "data" / "version1.dyadreg")
    assert res.params.loc["a", 0.4] == pytest.approx(0.6530494009622619, abs=1e-12)
    assert res.cov_params().iloc[2, 5] == pytest.approx(-0.031208124650134762, abs=1e-12)
    assert res.nobs == res.sample.sum() == 182 and res.dropped.to_dict() == {"self-pair": 14}
    assert (
        list(res.omitted) == ["c"]
        and "no informative quadruple" in res.diagnostics.loc[0.001, "reason"]
    )
    assert "Conditional ML" in str(res.summary()) and res.test_equality()["df"].tolist() == [1, 1]


def version_2_fit():
    _, data, _ = panel_of_kind("absent", 14)
    model = dyadreg.distreg("y ~ a + i(t, b, ref=2000) | i^t + j^t + i^j", data, event="above")
    return model.fit([0.4, 0.6], within_groups=True, cov_type="node")


def test_version_2_opens():
    """The file was written by 0.2.0 from `version_2_fit`, and must never be rewritten."""
    res, fresh = dyadreg.load(Path(__file__).parent / "data" / "version2.dyadreg"), version_2_fit()
    assert_same(res, fresh, 1e-7)
    assert res.cov_type == "node" and np.array_equal(res.sample, fresh.sample)
    pd.testing.assert_frame_equal(res.diagnostics, fresh.diagnostics)
    pd.testing.assert_frame_equal(res.conf_int(), fresh.conf_int())
    assert str(res.summary()) == str(fresh.summary()) and res.to_latex() == fresh.to_latex()
    assert res.plot_event_study().axes


def version_3_fit():
    _, data, _ = panel_of_kind("absent", 20)
    model = dyadreg.distreg("exp(y) ~ a + b | i^t + j^t + i^j", data)
    return model.fit([0.4, 0.6], within_groups=True, cov_type="node").elasticities()


def test_version_3_opens():
    """The file was written by 0.3.0 from `version_3_fit`, and must never be rewritten."""
    res, fresh = dyadreg.load(Path(__file__).parent / "data" / "version3.dyadreg"), version_3_fit()
    assert_same(res, fresh, 1e-7)
    assert res.params.notna().all(axis=None) and res.to_latex() == fresh.to_latex()
    pd.testing.assert_series_equal(res.diagnostics["slope"], fresh.diagnostics["slope"])


def test_damage_is_reported_or_harmless(fit, tmp_path):
    file = tmp_path / "res"
    fit.save(file)
    whole = file.read_bytes()
    for content in (b"", whole[:-30], pickle.dumps(fit)):
        file.write_bytes(content)
        with pytest.raises(dyadreg.DyadregError, match="damaged or is not"):
            dyadreg.load(file)
    for place in range(0, len(whole), 23):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            back = dyadreg.load(file)
        except dyadreg.DyadregError:
            continue
        assert back.tidy().equals(fit.tidy())


def test_a_newer_version_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "res", "w") as archive:
        archive.writestr("meta.json", json.dumps({"format": "dyadreg-results", "version": 4}))
    with pytest.raises(dyadreg.DyadregError, match="version 4.*Upgrade"):
        dyadreg.load(tmp_path / "res")


def test_a_failed_write_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError("disk full")

    (tmp_path / "res").write_text("old")
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="disk full"):
        fit.save(tmp_path / "res")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def version_2_fits():
    data = dyadreg.simulate.gravity(20, seed=0)
    data["k"] = np.array(["a", "b", "c"])[data.index % 7 % 3]
    terms, levels = "ldist + C(k) + i(k, legal) + I(2 * ldist)", [0.2, 0.3, 0.7]
    logged = dyadreg.distreg(f"log(trade) ~ {terms} | exporter + importer", data)
    plain = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    return {
        "difference": dyadreg.difference(logged.fit(levels), logged.fit(levels, method="bc")),
        "pooled": logged.fit_pooled(np.linspace(0.6, 0.8, 7)),
        "margins": plain.fit(thresholds=[0, 5], method="bc").get_margeff(),
        "link": dyadreg.logit("I(trade > 0) ~ ldist | exporter + importer", data).fit(),
    }


@pytest.mark.parametrize("kind", ["difference", "pooled", "margins", "link"])
def test_each_kind_of_result_in_version_2_opens_whole(kind, tmp_path):
    """The files were written by 0.2.0 from `version_2_fits`, and must never be rewritten."""
    fresh = version_2_fits()[kind]
    old = dyadreg.load(Path(__file__).parent / "data" / f"version2_{kind}.dyadreg")
    old.save(tmp_path / "old")
    fresh.save(tmp_path / "fresh")
    labels = {"k": "Kind", "legal": "Law", "b": "Bee"}
    for res in (old, dyadreg.load(tmp_path / "old"), dyadreg.load(tmp_path / "fresh")):
        assert type(res) is type(fresh) and repr(res) == repr(fresh)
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
