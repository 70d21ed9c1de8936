import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import dyadreg
from benchmarks.studies import counterfactual_study
from dyadreg import DyadregError
from tests import oracles
from tests.networks import FORMULA, KINDS, network, of_kind

CUTS = [-0.5, 0.5]


@pytest.mark.parametrize("method", ["mle", "bc"])
@pytest.mark.parametrize("kind", KINDS)
def test_no_change_gives_the_empirical_distribution(kind, method):
    formula, data, options = of_kind(kind, 14)
    res = dyadreg.distreg(formula, data, **options).fit(thresholds=[-2, *CUTS, 99], method=method)
    found = res.counterfactual({"a": lambda d: d.a}, draws=1000).distribution()
    assert_allclose(
        found.loc["counterfactual", "estimate"],
        [(data.y > c).mean() for c in res.params],
        atol=1e-8,
    )
    assert_allclose(found.loc["difference", ["estimate", "lower", "upper"]], 0, atol=1e-12)


@pytest.mark.parametrize("kind", ["absent", "tall", "undirected", "panel"])
def test_equals_the_delta_method_with_dummies(kind):
    formula, data, options = of_kind(kind, 14)
    shares, influences = [], []
    for cut in CUTS:
        fit, kept = oracles.fixed_effects(data, ["a", "b"], data.y > cut, kind == "undirected")
        z = fit.model.exog.copy()
        z[:, 1] = 1
        moved, influence = expit(z @ fit.params), np.zeros((len(data), 1))
        shares.append((moved.sum() + (data.y > cut)[~kept].sum()) / len(data))
        gradient = (moved * (1 - moved)) @ z / len(data)
        influence[kept, 0] = fit.model.exog @ fit.cov_params() @ gradient * fit.resid_response
        influences.append(influence)
    res = dyadreg.distreg(formula, data, **options).fit(
        thresholds=CUTS, method="mle", cov_type="dyad"
    )
    found = res.counterfactual({"b": 1}, draws=1000).distribution().loc["counterfactual"]
    assert_allclose(found["estimate"], shares, rtol=1e-7)
    assert_allclose(res.predict({"b": 1}).mean(), shares, rtol=1e-7)
    assert_allclose(
        found["se"] ** 2,
        np.diag(oracles.clustered(data, influences, kind == "undirected")),
        rtol=1e-6,
    )


@pytest.mark.slow
def test_the_correction_reduces_bias_and_bands_cover():
    value, error = counterfactual_study(150, 30).to_numpy().T
    assert abs(value[2]) < 3 * error[2] < abs(value[1]) / 2
    assert (value[3:] > 0.95 - 3 * error[3:]).all()


def test_quantiles_invert_the_distribution():
    data = network(40)
    counts = data.assign(y=data.y.round().clip(-3, 3))
    found = (
        dyadreg.distreg(FORMULA, counts).fit(method="bc").counterfactual({"a": lambda d: d.a + 1.5})
    )
    levels = [0.05, 0.3, 0.5, 0.8]
    table = found.quantile_function([*levels, 0.999])
    assert (
        table.loc["baseline", "estimate"][:0.8].tolist()
        == np.quantile(counts.y, levels, method="inverted_cdf").tolist()
    )
    assert table.loc[("difference", 0.5), "estimate"] == -1
    assert table.loc[("baseline", 0.999)].tolist() == [3, 3, 3]
    short = dyadreg.distreg(FORMULA, counts).fit(thresholds=[-1, 0, 1], method="bc")
    past_the_grid = short.counterfactual({"a": 0}).quantile_function(0.999).iloc[0]
    assert np.isnan(past_the_grid["estimate"])
    assert past_the_grid["upper"] == np.inf

    # On a coarse grid of a continuous outcome, the band still holds the sample's own quantiles.
    coarse = (
        dyadreg.distreg(FORMULA, data).fit([0.2, 0.4, 0.6, 0.8], method="bc").counterfactual({})
    )
    band = coarse.quantile_function().loc["baseline"]
    own = data.y.quantile(band.index).to_numpy()
    assert ((band["lower"] <= own) & (own <= band["upper"])).all()
    assert band["estimate"][:0.19].isna().all()
    assert band["estimate"][0.81:].isna().all()
    inside = band.loc[0.2:0.8]
    assert_allclose(
        inside["estimate"], np.quantile(data.y, inside.index, method="inverted_cdf"), atol=0.01
    )

    # Raising a by 0.2 moves every quantile by −0.14, far less than a step of this grid.
    res = dyadreg.distreg(FORMULA, network(80)).fit([0.2, 0.4, 0.6, 0.8], method="bc")
    moved = res.counterfactual({"a": lambda d: d.a + 0.2}).quantile_function([0.3, 0.4, 0.5, 0.7])
    assert_allclose(moved.loc["difference", "estimate"], -0.14, atol=0.03)


def test_ways_to_state_a_change():
    data = network(20).assign(
        g=lambda d: np.where(d.b > 0, "yes", "no"), size=lambda d: np.exp(d.a)
    )
    data.loc[3, "y"] = np.nan
    data.index = data.index[::-1]
    plain = dyadreg.distreg(FORMULA, data).fit(0.5, method="bc")
    res = dyadreg.distreg("y ~ center(log(size)) + g | i + j", data).fit(0.5, method="bc")
    wanted = plain.predict({"a": lambda d: d.a + np.log(2), "b": 1})
    for doubled in (2 * data["size"], 2 * data["size"].to_numpy(), lambda d: 2 * d["size"]):
        pd.testing.assert_frame_equal(res.predict({"size": doubled, "g": "yes"}), wanted)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(res)).predict({"g": "no"}), plain.predict({"b": 0})
    )
    for changes, message in [
        ({"g": "maybe"}, "maybe"),
        ({"size": 0}, "infinite"),
        ({"Size": 1}, "Did you mean 'size'"),
        ({"y": 1}, "not a column behind"),
        ({"size": [1, 2]}, "one for each"),
        ({"size": data["size"].sort_values()}, "index"),
    ]:
        with pytest.raises(DyadregError, match=message):
            res.counterfactual(changes)


def test_what_cannot_be_computed(fit, tmp_path):
    for call in (fit.predict, fit.fixed_effects, lambda: fit.counterfactual({"a": 0})):
        with pytest.raises(DyadregError, match="method='bc'"):
            call()
    data = network(20).assign(own=lambda d: d.i, top=lambda d: (d.y > 0) & (d.index % 5 == 0))
    res = dyadreg.distreg("y ~ a + own + top | i + j", data).fit(thresholds=[0, 1], method="bc")
    with pytest.raises(DyadregError, match="since own has no coefficient"):
        res.counterfactual({"own": 0})
    with pytest.warns(dyadreg.DyadregWarning, match="No counterfactual at 1 threshold"):
        found = res.counterfactual({"top": 0}).distribution()
    assert found.loc["counterfactual", "estimate"].isna().tolist() == [True, False]
    res.save(tmp_path / "res")
    with pytest.raises(DyadregError, match="hold no data"):
        dyadreg.load(tmp_path / "res").predict()


def test_link_formation():
    data = network(20)
    res = dyadreg.logit("I(y > 0) ~ a + b | i + j", data).fit(method="bc")
    found = res.counterfactual({"b": 1}).distribution()["estimate"]
    assert found["baseline"] == pytest.approx((data.y > 0).mean())
    assert found["difference"] > 0


@pytest.mark.parametrize(
    ("term", "kind", "value"),
    [("b", "category", 1), ("C(b)", bool, 1), ("C(b)", int, True), ("C(b)", float, True)],
)
def test_a_level_in_another_type(term, kind, value):
    data = network(20)
    res = dyadreg.distreg(f"y ~ a + {term} | i + j", data.astype({"b": kind})).fit(0.5, method="bc")
    wanted = dyadreg.distreg(FORMULA, data).fit(0.5, method="bc").predict({"b": 1})
    pd.testing.assert_frame_equal(res.predict({"b": value}), wanted)
    with pytest.raises(DyadregError, match="7"):
        res.predict({"b": 7})


def test_changes_that_use_ids_or_other_rows():
    data = network(20)
    res = dyadreg.distreg("y ~ I(a - a.mean()) + b | i + j", data).fit(0.5, method="bc")
    moved = res.predict({"b": lambda d: d.b + (d.i == 3)}) != res.predict()
    assert moved[0.5].equals(data.i == 3)
    with pytest.raises(DyadregError, match="depends on other rows"):
        res.counterfactual({"a": lambda d: d.a + 1})
    with pytest.raises(DyadregError, match="sees the columns i, j, y, a, b"):
        res.counterfactual({"a": lambda d: d.other})
