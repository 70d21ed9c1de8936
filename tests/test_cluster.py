"""joblib's Dask backend, on real worker processes over loopback."""

import os
import pickle
import signal
import sys

import joblib
import numpy as np
import pytest

import dyadreg
from dyadreg import parallel, simulate
from tests.networks import FORMULA, assert_same, network

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


JOBS = {
    "thresholds": lambda: (
        dyadreg.distreg(FORMULA, network(60)).fit(np.arange(0.2, 0.8, 0.005)).cov_params()
    ),
    "corrected": lambda: (
        dyadreg.distreg(FORMULA, network(30)).fit(np.arange(0.2, 0.8, 0.01), method="bc").params
    ),
    "blocks": lambda: dyadreg.distreg(FORMULA, network(280)).fit(0.5).cov_params(),
    "replications": lambda: simulate.monte_carlo(simulate.single_threshold(25), 30).estimates(),
}


@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.parametrize("name", JOBS)
def test_the_same_numbers(client, name, kill, monkeypatch):
    if kill and sys.platform == "win32":
        pytest.skip("needs SIGKILL")
    wanted, run, sizes = JOBS[name](), parallel.run, []
    client.wait_for_workers(2)
    victims = list(client.run(os.getpid).values())[:kill]

    def watched(function, tasks, n_jobs):
        sizes.extend(len(pickle.dumps(task)) for task in tasks)
        for result in run(function, tasks, n_jobs):
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)
            yield result

    monkeypatch.setattr(parallel, "run", watched)
    with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as stream:
        found = JOBS[name]()
    assert found.equals(wanted) and not victims
    assert len(stream.data) > 4 and max(sizes) < 1000  # the workers ran them, and no task held data
    client.wait_for_workers(2)
    assert not any(client.run(lambda: len(dyadreg.parallel._published)).values())


def test_a_local_fit_after_the_cluster(client):
    model = dyadreg.distreg(FORMULA, network(20))
    with joblib.parallel_config(backend="dask"):
        there = model.fit(0.5)
    assert_same(there, model.fit(0.5), 0)
