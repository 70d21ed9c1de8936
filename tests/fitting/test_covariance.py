from functools import partial

import numpy as np
import pytest

import dyadreg
from benchmarks.studies import reciprocity_study
from dyadreg.design.network.indexing import Network
from dyadreg.fitting import covariance
from dyadreg.runtime import limits
from tests.networks import FORMULA, assert_same, network, of_kind


@pytest.mark.parametrize(
    "options", [{"cov_type": "dyad"}, {"cov_type": "pair"}, {"method": "bc", "cov_type": "model"}]
)
@pytest.mark.parametrize("kind", ["absent", "undirected panel"])
def test_spilling_to_disk_changes_nothing(kind, options, monkeypatch):
    formula, data, network_options = of_kind(kind, 14)
    model, asked = dyadreg.distreg(formula, data, **network_options), []
    monkeypatch.setattr("dyadreg.fitting.covariance.check_disk", asked.append)
    assert_same(
        model.fit([0.4, 0.5, 0.6], **options),
        model.fit([0.4, 0.5, 0.6], memory_gb=1e-6, **options),
        1e-12,
    )
    assert len(asked) == 1


def test_refusals_name_the_limit():
    with pytest.raises(dyadreg.DyadregError, match="limit of 5,000"):
        dyadreg.distreg(FORMULA, network(60)).fit(np.linspace(0.01, 0.99, 3000))
    with pytest.raises(dyadreg.DyadregError, match="temporary disk space"):
        limits.check_disk(1e18)


@pytest.mark.slow
def test_pair_intervals_cover_under_reciprocity():
    independent, correlated = reciprocity_study(400, n=60, rhos=(0, 0.98)).to_numpy()
    assert correlated[0] < 0.91 < correlated[1]
    assert independent.min() > 0.91


@pytest.mark.parametrize("cov_type", ["dyad", "pair", "node"])
@pytest.mark.parametrize("kind", ["absent", "self", "tall", "undirected"])
def test_looking_only_at_the_pairs_that_inform_changes_nothing(kind, cov_type, monkeypatch):
    formula, data, options = of_kind(kind, 60)
    model = dyadreg.distreg(formula, data, **options)
    fit = partial(model.fit, [0.008, 0.5, 0.99, 0.995], cov_type=cov_type)
    wanted, restricted, of_pairs = fit(), [], Network.of_pairs
    monkeypatch.setattr(covariance, "LARGE_FROM", 0)
    monkeypatch.setattr(covariance, "_FEW_INFORMING", 0.3)
    monkeypatch.setattr(Network, "of_pairs", lambda *a: restricted.append(1) or of_pairs(*a))
    for memory_gb in (1, 5e-5, 1e-6):  # The dense rows go to disk, and then the sparse ones too.
        found = fit(memory_gb=memory_gb)
        assert_same(found, wanted, 1e-10)
        assert str(found.summary()) == str(wanted.summary())
    assert 3 <= len(restricted) <= 9
