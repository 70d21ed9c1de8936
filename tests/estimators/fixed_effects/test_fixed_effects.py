import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg.design.network import projection
from tests import oracles
from tests.networks import FORMULA, KINDS, assert_same, network, of_kind

CUTS = [-0.4, 0.5]


def pieces(data, undirected):
    """For each cut, from statsmodels: the fit, its rows, P, and H⁻¹x̃ by row."""
    for cut in CUTS:
        fit, kept = oracles.fixed_effects(data, ["a", "b"], data.y > cut, undirected)
        probability, loading = 1.0 * (data.y > cut).to_numpy(), np.zeros((len(data), 2))
        probability[kept], loading[kept] = fit.predict(), fit.model.exog @ fit.cov_params()[:, :2]
        yield fit, kept, probability, loading


@pytest.mark.parametrize("kind", KINDS)
def test_equals_statsmodels_with_dummies(kind):
    formula, data, options = of_kind(kind, 14)
    undirected, model = "undirected" in kind, dyadreg.distreg(formula, data, **options)
    fits, kept, probability, loading = zip(*pieces(data, undirected), strict=True)
    res = model.fit(thresholds=CUTS, method="mle", cov_type="model")
    assert_allclose(res.params.T, [fit.params[:2] for fit in fits], rtol=1e-8)
    assert_allclose(res.bse.T, [fit.bse[:2] for fit in fits], rtol=1e-7)
    assert_allclose(res.predict().T, probability, atol=1e-8)
    assert res.diagnostics["rows_kept"].tolist() == [rows.sum() for rows in kept]
    across = (loading[0].T * (np.minimum(*probability) - np.prod(probability, axis=0))) @ loading[1]
    assert_allclose(res.cov_params().iloc[:2, 2:], across, rtol=1e-6)

    residuals = [(data.y > cut).to_numpy() - p for cut, p in zip(CUTS, probability, strict=True)]
    influences = [a * e[:, None] for a, e in zip(loading, residuals, strict=True)]
    clustered = model.fit(thresholds=CUTS, method="mle", cov_type="dyad").cov_params()
    assert_allclose(clustered, oracles.clustered(data, influences, undirected), rtol=1e-6)

    # The correction, with each node's sums taken through its dummy column.
    corrected = model.fit(thresholds=CUTS, method="bc", cov_type="dyad")
    for cut, fit, p, a in zip(CUTS, fits, probability, loading, strict=True):
        nodes, w = oracles.dummies(data, undirected).T, p * (1 - p)
        nodes = nodes[nodes @ w > 0]
        shift = ((nodes * w * (1 - 2 * p)) @ a / (nodes @ w)[:, None]).sum(axis=0) / 2
        assert_allclose(corrected.params[cut], fit.params[:2] + shift, rtol=1e-7)


@pytest.mark.parametrize("method", ["mle", "bc"])
@pytest.mark.parametrize("kind", KINDS)
def test_effects_rebuild_the_predictions(kind, method):
    formula, data, options = of_kind(kind, 14)
    data = data.set_axis(data.index[::-1] * 2)
    res = dyadreg.distreg(formula, data, **options).fit(thresholds=0, method=method).at(0)
    effects, index = res.fixed_effects().to_dict(), data[["a", "b"]] @ res.params
    for side in "ij":
        keys = data[[side, "t"] if "panel" in kind else [side]].itertuples(index=False)
        index += [effects[("node" if "undirected" in kind else side, *key)] for key in keys]
    known = np.isfinite(index)
    assert known.mean() > 0.7
    assert_allclose(
        res.predict().loc[index.index[known]], 1 / (1 + np.exp(-index[known])), atol=1e-7
    )
    assert res.predict().mean() == pytest.approx((data.y > 0).mean())


def test_conjugate_gradients_equal_the_factorisation(monkeypatch):
    formula, data, _ = of_kind("panel", 14)
    factored = dyadreg.distreg(formula, data).fit(thresholds=CUTS, method="bc")
    monkeypatch.setattr(projection, "_FACTOR_UP_TO", 0)
    assert_same(factored, dyadreg.distreg(formula, data).fit(thresholds=CUTS, method="bc"))


@pytest.mark.parametrize("kind", ["bipartite", "tall"])
def test_removed_nodes_are_reported(kind):
    formula, data, options = of_kind(kind, 20)
    data.loc[data.i < 2, "y"] = -99
    res = dyadreg.distreg(formula, data, **options).fit(thresholds=0, method="bc")
    assert res.diagnostics.loc[0, ["senders_removed", "receivers_removed"]].tolist() == [2, 0]
    assert res.fixed_effects().loc[("i", 0), 0] == -np.inf
    assert res.fixed_effects()[0]["j"].mean() == pytest.approx(0, abs=1e-12)
    assert "2 senders, 0 receivers" in str(res.summary())


def test_sparse_networks_get_a_note():
    model = dyadreg.distreg(FORMULA, network(40))
    assert "too sparse to trust the bias correction at 0.95:" in " ".join(
        str(model.fit([0.5, 0.95], method="bc").summary()).split()
    )
