"""Workers, processes, interruptions and caps."""

import io
import multiprocessing
import os
import shutil
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import dyadreg
from dyadreg.estimators.conditional.kernels.tile import sum_tile
from dyadreg.runtime import parallel
from dyadreg.runtime.progress import progress_bar
from tests.networks import FORMULA, assert_same, network
from tests.processes import linux_only, python

LEVELS = np.arange(0.2, 0.8, 0.025)


def job(n_jobs=-1, levels=LEVELS, n=40, **options):
    return dyadreg.distreg(FORMULA, network(n)).fit(levels, n_jobs=n_jobs, **options)


FIT = "dyadreg.distreg('trade ~ ldist | exporter + importer', dyadreg.simulate.gravity({}))"


@pytest.mark.sweep("options1", "options2")
@pytest.mark.parametrize(
    "options", [{}, {"method": "bc"}, {"levels": 0.5, "n": 130}, {"levels": 0.5, "n": 280}]
)
def test_any_number_of_workers(options):
    threads, one = threadpool_info(), job(1, **options)
    for n_jobs in (2, 5):
        assert_same(one, job(n_jobs, **options), 0)
    with joblib.parallel_config(backend="loky", max_nbytes=1000):
        assert_same(one, job(2, **options), 0)
    assert threadpool_info() == threads


@linux_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_inside_threads_and_a_forked_pool():
    wanted = job()
    with ThreadPoolExecutor(2) as threads:
        found = list(threads.map(job, [2, 2]))
    with multiprocessing.get_context("fork").Pool(2) as pool:
        found += pool.map_async(job, [2, 2]).get(120)
    for res in found:
        assert_same(res, wanted, 0)


def test_one_compilation_serves_all_inputs():
    data = network(12)
    dyadreg.distreg("y ~ b | i + j", data.astype({"b": "int8", "y": "float32"})).fit(
        0.5, kernel="cubic"
    )
    dyadreg.logit("I(y > 0) ~ a * b + I(y > 1) | i + j", data).fit()
    assert len(sum_tile.signatures) == 1


def test_import_is_light_and_the_cache_is_used():
    done = python(f"""
        import sys
        from dyadreg.estimators.conditional.kernels.tile import sum_tile
        assert not sum_tile.signatures
        assert not {{"matplotlib", "pooch", "distributed"}} & set(sys.modules)
        {FIT.format(30)}.fit(0.6)
        assert sum_tile.stats.cache_hits and not sum_tile.stats.cache_misses
    """)
    assert done.stderr == ""  # no bar and no notice in a log


@pytest.mark.slow
@linux_only
def test_nowhere_to_write(tmp_path):
    """Even root cannot make a folder beneath a file."""
    copy, blocked = tmp_path / "dyadreg", tmp_path / "file"
    shutil.copytree(
        os.path.dirname(dyadreg.__file__), copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked.touch()
    (copy / "estimators" / "conditional" / "kernels" / "__pycache__").touch()
    code = f"import dyadreg; assert {str(copy)!r} in dyadreg.__file__; "
    code += f"print({FIT.format(30)}.fit(0.6).nobs)"
    env = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout == "870\n", done.stderr
    assert done.stderr.count("compiling") == 1, done.stderr


@pytest.mark.slow
@linux_only
def test_ctrl_c_stops_a_long_fit():
    """Left alone, this fit would outlast the helper's time-out many times over."""
    done = python(f"""
        import os, signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = {FIT.format(1500)}
        threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            model.fit(kernel="direct")
        except KeyboardInterrupt:
            print({FIT.format(30)}.fit().nobs)
    """)
    assert done.stdout == "870\n"


@pytest.mark.slow
@linux_only
def test_a_refusal_under_a_memory_cap():
    done = python(f"""
        import numpy as np, psutil, resource
        model, levels = {FIT.format(400)}, np.linspace(0.6, 0.99, 600)
        cap = psutil.Process().memory_info().vms + 500_000_000
        resource.setrlimit(resource.RLIMIT_AS, (cap, -1))
        fit = lambda: model.fit(levels, cov_type="dyad")
        for call in (fit, lambda: dyadreg.simulate.gravity(5000)):
            try:
                call()
            except dyadreg.DyadregError as error:
                print(error)
    """)
    assert done.stdout.count("the limit here is 0.") == 2
    assert "Lower memory_gb" in done.stdout


@pytest.mark.parametrize("place", ["terminal", "notebook", "log"])
def test_progress_is_shown_to_people_only(place, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    if place == "notebook":
        shell = types.SimpleNamespace(kernel=1)
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
    with progress_bar(3, "threshold", None) as bar:
        assert bar.disable == (place == "log")
    assert stream.getvalue() == ""  # a short job shows nothing
    job(progress=True)
    assert f"/{len(LEVELS)} " in stream.getvalue()


@pytest.mark.slow
def test_a_long_study_moves_to_processes_with_the_same_numbers(monkeypatch):
    design = dyadreg.simulate.single_threshold(20)
    wanted = dyadreg.simulate.monte_carlo(design, 12, methods=["cmle", "bc"], n_jobs=1)
    assert set(parallel.run_many(lambda _: os.getpid(), range(6), 2)) == {os.getpid()}
    monkeypatch.setattr(parallel, "_START", 0)
    assert len(set(parallel.run_many(lambda _: os.getpid(), range(6), 2))) > 1
    found = dyadreg.simulate.monte_carlo(design, 12, methods=["cmle", "bc"], n_jobs=2)
    assert found.estimates().equals(wanted.estimates())
