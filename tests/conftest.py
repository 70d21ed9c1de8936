import ipaddress
import os
import shutil
import socket
import subprocess
from collections import defaultdict
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import dyadreg
from tests.networks import FORMULA, GRAVITY, network

matplotlib.use("Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the cases of each `sweep` as slow, but for its sample."""
    sweeps = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sweep"):
            sweeps[item.function].append(item)
    for cases in sweeps.values():
        marker = cases[0].get_closest_marker("sweep")
        if marker.args:
            sample = [case for case in cases if case.callspec.id in marker.args]
        else:
            sample = cases[:: marker.kwargs["every"]]
        for case in cases:
            if case not in sample:
                case.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    look_up = socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        assert host in (None, "localhost") or ipaddress.ip_address(host).is_loopback, host
        return look_up(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("DYADREG_DATA"):
        pytest.skip("DYADREG_DATA does not name the folder of real data")
    return Path(os.environ["DYADREG_DATA"]).resolve()


@pytest.fixture(scope="session")
def pyfixest():
    """It has no wheel on some platforms."""
    return pytest.importorskip("pyfixest")


@pytest.fixture(scope="session")
def trade(data_folder):
    return dyadreg.datasets.load_trade(data_folder)


@pytest.fixture(scope="session")
def paper(trade):
    model = dyadreg.distreg(GRAVITY, trade, event="below")
    return model.fit(np.arange(0.545, 0.9901, 0.005), cov_type="dyad")


@pytest.fixture(scope="session")
def fit():
    return dyadreg.distreg(FORMULA, network(30)).fit([0.3, 0.4, 0.5, 0.6, 0.7])


@pytest.fixture(scope="session")
def gappy():
    """A fit where `rare` separates at the first and last thresholds only."""
    data = network(30)
    middle = data.y.between(*data.y.quantile([0.25, 0.75]))
    data["rare"] = middle & (np.arange(len(data)) % 7 == 0)
    with pytest.warns(dyadreg.DyadregWarning, match="rare at 0.2, 0.8: separation"):
        return dyadreg.distreg("y ~ a + rare | i + j", data).fit([0.2, 0.4, 0.5, 0.6, 0.8])


@pytest.fixture
def pdflatex(tmp_path):
    if not shutil.which("pdflatex") or not shutil.which("pdftotext"):
        pytest.skip("pdflatex and pdftotext are not installed")

    def run(body, packages="booktabs", document="{article}"):
        source = (
            rf"\documentclass{document}\usepackage{{{packages}}}\begin{{document}}"
            + f"\n{body}\\end{{document}}"
        )
        (tmp_path / "t.tex").write_text(source, encoding="utf-8")
        done = subprocess.run(
            ["pdflatex", "-interaction=nonstopmode", "t.tex"], cwd=tmp_path, capture_output=True
        )
        log = done.stdout.decode(errors="replace")
        assert done.returncode == 0, log[-2000:]
        return subprocess.check_output(
            ["pdftotext", "-layout", tmp_path / "t.pdf", "-"]
        ).decode(), log

    return run
