"""What is saved comes back whole, and a file that cannot be read says why."""

import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg import DyadregError
from tests.networks import FORMULA, assert_same, network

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
        assert type(back) is type(res)
        assert back.omitted == res.omitted
        assert_same(back, res, 0)
        assert np.array_equal(back.sample, res.sample)
        assert back.dropped.equals(res.dropped)
        assert back.diagnostics.equals(res.diagnostics)
        assert back.conf_band().equals(res.conf_band())
        assert str(back.summary()) == str(res.summary())
        assert back.to_latex() == res.to_latex()
        drawn = (results.plot().axes[0].lines[0].get_xydata() for results in (back, res))
        np.testing.assert_array_equal(*drawn)


def test_results_with_a_local_function_pickle():
    def half(x):
        return x / 2

    res = dyadreg.distreg("y ~ half(np.abs(a)) | i + j", DATA).fit(0.5, method="mle")
    assert pickle.loads(pickle.dumps(res)).predict({"a": 1}).equals(res.predict({"a": 1}))


def test_a_threshold_of_minus_infinity(tmp_path):
    data = network(20).assign(y=lambda d: d.y.clip(0))
    res = dyadreg.distreg("log(y) ~ a | i + j", data).fit(thresholds=[-np.inf, -50, 0])
    lowest = dyadreg.distreg("log(y) ~ a | i + j", data).fit(thresholds=[-np.inf, 0])
    for saved in (res, lowest):
        saved.save(tmp_path / "fit")
        with zipfile.ZipFile(tmp_path / "fit") as archive:
            json.loads(archive.read("meta.json"), parse_constant=pytest.fail)
        assert dyadreg.load(tmp_path / "fit").at(-np.inf).params.equals(saved.at(-np.inf).params)
    csv = dyadreg.distreg("log(y) ~ a | i + j", data).fit([0.2, 0.8]).table().as_csv()
    assert "'-inf" in csv
    assert ",-inf" not in csv


def rewritten(fit, file, **members):
    fit.save(file)
    with zipfile.ZipFile(file) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, own in content.items():
            archive.writestr(name, members.get(name.partition(".")[0], lambda x: x)(own))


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


def test_a_small_file_that_declares_huge_arrays(fit, tmp_path):
    def header(_):
        np.lib.format.write_array_header_1_0(
            raw := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
        )
        return raw.getvalue()

    def terms(text):
        return json.dumps(json.loads(text) | {"terms": [{"name": "a", "parts": []}] * 4000})

    for members in ({"labels": header}, {"meta": terms}):
        rewritten(fit, tmp_path / "res", **members)
        with pytest.raises(DyadregError, match="damaged.*declares"):
            dyadreg.load(tmp_path / "res")


def test_too_little_memory_is_not_called_damage(fit, tmp_path, monkeypatch):
    def short(*args, **kwargs):
        raise MemoryError

    fit.save(tmp_path / "res")
    monkeypatch.setattr(np.lib.format, "read_array", short)
    with pytest.raises(DyadregError, match="^There is not enough memory"):
        dyadreg.load(tmp_path / "res")


def test_a_newer_version_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "res", "w") as archive:
        archive.writestr("meta.json", json.dumps({"format": "dyadreg-results", "version": 7}))
    with pytest.raises(dyadreg.DyadregError, match="version 7.*Upgrade"):
        dyadreg.load(tmp_path / "res")


def test_an_unknown_method_is_refused_on_loading(fit, tmp_path):
    fit.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"cmle"', b'"gmm"'))
    with pytest.raises(DyadregError, match="method 'gmm' is unknown"):
        dyadreg.load(tmp_path / "new")
