"""joblib's Dask backend, on real worker processes over loopback."""

import contextlib
import os
import pickle
import signal
import sys
import threading
from unittest import mock

import joblib
import numpy as np
import pytest

import dyadreg
from dyadreg import simulate
from dyadreg.estimators.conditional import passes
from dyadreg.runtime import parallel
from tests.networks import FORMULA, assert_same, network, panel_of_kind

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    # By default, a worker that is down again 15 s after its last death is never restarted.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def worker_pids(client):
    """Wait for two live workers; the scheduler may still list one that was just killed."""
    for _ in range(20):
        client.wait_for_workers(2, timeout=60)
        with contextlib.suppress(OSError):
            if len(pids := list(client.run(os.getpid).values())) == 2:
                return pids
    pytest.fail("the cluster did not recover")


def assert_no_data_left(client):
    worker_pids(client)
    assert not any(client.run(lambda: len(dyadreg.runtime.shared.on_worker)).values())


def pair_effects():
    with mock.patch.object(passes, "TILE_WORK", 1e5):  # so that a small panel is worth sending
        return dyadreg.distreg(*panel_of_kind("absent", 40, 5)[:2]).fit(0.5).cov_params()


JOBS = {
    "pair effects": pair_effects,
    "thresholds": lambda: (
        dyadreg.distreg(FORMULA, network(60)).fit(np.arange(0.2, 0.8, 0.005)).cov_params()
    ),
    "corrected": lambda: (
        dyadreg.distreg(FORMULA, network(30)).fit(np.arange(0.2, 0.8, 0.01), method="bc").params
    ),
    "blocks": lambda: dyadreg.distreg(FORMULA, network(280)).fit(0.5).cov_params(),
    "elasticities": lambda: (
        dyadreg.distreg(FORMULA, network(280)).fit(0.5).elasticities(scale="level").cov_params()
    ),
    "replications": lambda: simulate.monte_carlo(simulate.single_threshold(25), 30).estimates(),
}


@pytest.mark.sweep("blocks-True")
@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.parametrize("name", JOBS)
def test_the_same_numbers(client, name, kill, monkeypatch):
    wanted, run, sizes = JOBS[name](), parallel.run, []
    victims = worker_pids(client)[:kill]

    def watched(function, tasks, n_jobs):
        sizes.append([len(pickle.dumps(task)) for task in tasks])
        for result in run(function, tasks, n_jobs):
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)
            yield result

    monkeypatch.setattr(parallel, "run", watched)
    with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as stream:
        found = JOBS[name]()
    assert found.equals(wanted)
    assert not victims
    # While a cluster is down to one thread, joblib runs later passes here.
    sent = sum(map(len, sizes[:1] if kill else sizes))
    assert len(stream.data) >= sent > 1
    assert max(map(max, sizes)) < 1000
    assert_no_data_left(client)


@pytest.mark.slow
@pytest.mark.parametrize("step", ["register_plugin", "unregister_worker_plugin"])
def test_a_worker_that_dies_as_the_data_comes_or_goes(client, step, monkeypatch):
    wanted, call, victims = JOBS["replications"](), getattr(client, step), worker_pids(client)[:1]

    def interrupted(*args, **kwargs):
        if victims:
            # Frozen first, so that the scheduler is still talking to it when it dies.
            os.kill(victims[0], signal.SIGSTOP)
            threading.Timer(0.5, os.kill, (victims.pop(), signal.SIGKILL)).start()
        return call(*args, **kwargs)

    monkeypatch.setattr(client, step, interrupted)
    with joblib.parallel_config(backend="dask"):
        found = JOBS["replications"]()
    assert found.equals(wanted)
    assert not victims
    assert_no_data_left(client)


@pytest.mark.slow
def test_a_task_that_dask_gives_up_is_an_error(client, monkeypatch):
    worker_pids(client)
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    with (
        joblib.parallel_config(backend="dask"),
        pytest.raises(distributed.KilledWorker),
        parallel.broadcast(None, -1),
    ):
        list(parallel.run(lambda fatal: fatal and os._exit(1), [(True,), (False,)], -1))
    assert_no_data_left(client)


def test_a_local_fit_after_the_cluster(client):
    model = dyadreg.distreg(FORMULA, network(20))
    with joblib.parallel_config(backend="dask"):
        there = model.fit(0.5)
    assert_same(there, model.fit(0.5), 0)
