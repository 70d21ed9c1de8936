import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pooch
import pytest

from dyadreg import DyadregError, datasets


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A made-up trade.dta on a loopback server, and the requests for it."""
    numbers = dict.fromkeys(["trade", *datasets._COVARIATES.split()], [np.nan, 1.0, 0.0])
    ids = {"expcode": pd.Categorical([None, "A", "B"]), "impcode": pd.Categorical([None, "B", "A"])}
    pd.DataFrame({**ids, **numbers, "vtrade": [np.nan, 7.0, 0.0]}).to_stata(tmp_path / "trade.dta")
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *args):
            requests.append(self.path)

    server = http.server.HTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.delenv("DYADREG_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(datasets, "_URL", f"http://127.0.0.1:{server.server_port}/trade.dta")
    monkeypatch.setattr(
        datasets, "_SHA256", hashlib.sha256((tmp_path / "trade.dta").read_bytes()).hexdigest()
    )
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    yield server, requests
    server.shutdown()
    server.server_close()


def test_downloads_once(served):
    assert datasets.load_trade().equals(datasets.load_trade())
    assert datasets.load_trade()["trade"].tolist() == [7, 0]
    assert len(served[1]) == 1


def test_a_wrong_hash_keeps_nothing(served, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "_SHA256", "0" * 64)
    with pytest.raises(DyadregError, match="match its hash"):
        datasets.load_trade()
    assert not list((tmp_path / "cache").iterdir())


def test_offline_says_what_to_do(served):
    served[0].shutdown()
    served[0].server_close()
    with pytest.raises(DyadregError, match="DYADREG_DATA"):
        datasets.load_trade()


def test_local_files_come_first(served, tmp_path, monkeypatch):
    monkeypatch.setenv("DYADREG_DATA", str(tmp_path / "elsewhere"))
    with pytest.raises(DyadregError, match="DYADREG_DATA leads to"):
        datasets.load_trade()
    assert len(datasets.load_trade(tmp_path / "trade.dta")) == 2
    monkeypatch.setenv("DYADREG_DATA", str(tmp_path))
    assert len(datasets.load_trade()) == 2
    assert not served[1]
    (tmp_path / "trade.dta").write_text("<html>")
    with pytest.raises(DyadregError, match="not the paper's"):
        datasets.load_trade()


def test_the_real_file(trade, data_folder):
    assert trade.shape == (24_492, 13)
    assert trade.notna().all().all()
    assert hashlib.sha256((data_folder / "trade.dta").read_bytes()).hexdigest() == datasets._SHA256
