"""A cache of compiled kernels that cannot be relied on."""

import pytest
from numba.core import caching, codegen
from numba.core.caching import IndexDataCacheFile

from dyadreg.estimators.conditional.kernels import compiling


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
    assert (kernel := new_kernel())(3) == 6
    assert kernel.stats.cache_hits


def test_a_cache_that_cannot_be_written(new_kernel, monkeypatch, capsys):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    with compiling.announced():
        assert new_kernel()(2) == 4
    assert "each run will compile it. Set NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "name"), [(caching, "FunctionCache"), (codegen, "get_host_cpu_features")]
)
def test_a_numba_that_has_moved_its_parts(module, name, new_kernel, monkeypatch, tmp_path):
    with monkeypatch.context() as moved:
        moved.delattr(module, name)
        kernel = new_kernel()
    assert kernel(2) == 4
    assert not list(tmp_path.rglob("*.nbi"))


def test_each_processor_has_its_own_cache(new_kernel, monkeypatch):
    here = new_kernel().py_func.__qualname__
    monkeypatch.setattr(codegen, "get_host_cpu_features", lambda: "+sse2")
    assert new_kernel().py_func.__qualname__ != here
