"""Saving over what is there already, and a kernel cache that cannot be relied on."""

import json
import os
import threading
import zipfile

import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

import dyadreg
from dyadreg import DyadregError
from dyadreg.estimators.conditional.kernels import compiling
from tests.networks import network
from tests.processes import linux_only


def test_a_read_only_file_is_kept(fit, tmp_path):
    (file := tmp_path / "fit").write_text("earlier")
    file.chmod(0o444)
    with pytest.raises(DyadregError, match="read-only"):
        fit.save(file)
    assert file.read_text() == "earlier"


@linux_only
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_is_written_through(link, fit, tmp_path):
    (file := tmp_path / "fit").write_text("earlier")
    link(file, tmp_path / "link")
    fit.save(tmp_path / "link")
    assert file.samefile(tmp_path / "link") and dyadreg.load(file).params.equals(fit.params)


@linux_only
def test_a_pipe_stays_a_pipe(fit, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    copy = tmp_path / "copy"
    reader = threading.Thread(target=lambda: copy.write_bytes(pipe.read_bytes()), daemon=True)
    reader.start()
    fit.save(pipe)
    reader.join()
    assert pipe.is_fifo() and dyadreg.load(copy).params.equals(fit.params)


@linux_only
@pytest.mark.parametrize("may_give_away", [True, False])
def test_the_owner_and_group_are_kept(may_give_away, fit, tmp_path, monkeypatch):
    if os.geteuid() != 0:
        pytest.skip("only the superuser can make a file of another owner")
    (file := tmp_path / "fit").write_text("earlier")
    os.chown(file, 1234, 4321)
    if not may_give_away:
        monkeypatch.delattr(os, "chown")
    fit.save(file)
    assert (file.stat().st_uid, file.stat().st_gid) == (1234, 4321)
    assert dyadreg.load(file).params.equals(fit.params)


def test_an_unknown_method_is_refused_on_loading(fit, tmp_path):
    fit.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"cmle"', b'"gmm"'))
    with pytest.raises(DyadregError, match="method 'gmm' is unknown"):
        dyadreg.load(tmp_path / "new")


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
    assert "'-inf" in csv and ",-inf" not in csv


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling.numba.config, "CACHE_DIR", str(tmp_path))

    def make():
        def double(x):
            return 2 * x

        return compiling.entry(double)

    return make


def test_an_empty_cache_index_is_rebuilt(new_kernel, tmp_path):
    assert new_kernel()(1) == 2
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert new_kernel()(2) == 4
    assert (kernel := new_kernel())(3) == 6 and kernel.stats.cache_hits


def test_a_cache_that_cannot_be_written(new_kernel, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert new_kernel()(2) == 4


def test_each_processor_has_its_own_cache(new_kernel, monkeypatch):
    here = new_kernel().py_func.__qualname__
    monkeypatch.setattr(compiling, "get_host_cpu_features", lambda: "+sse2")
    assert new_kernel().py_func.__qualname__ != here
