"""A subgroup in which a variable has an effect of its own has a steepness of its own too."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import expit

import dyadreg
from dyadreg import DyadregWarning
from dyadreg.estimators.conditional import passes
from tests import oracles
from tests.networks import assert_near, assert_same, flat, flows, of_kind, panel_of_kind


def with_subgroup(noise=0.5, n=50, years=1, share=0.4):
    """x has the effect −1 everywhere, and g none. Its rows' noise is `noise` times the others'."""
    usual, own = flows(n, years=years, noise=0.6), flows(n, years=years, noise=0.6 * noise)
    g = np.random.default_rng(1).random(len(usual)) < share
    return usual.assign(y=own.y.where(g, usual.y), g=1.0 * g)


QUIET = with_subgroup()


def effects(terms, data=QUIET, fixed="i + j", **how):
    return dyadreg.distreg(f"y ~ {terms} | {fixed}", data).fit(0.5, **how).elasticities().at(0.5)


@pytest.mark.parametrize("how", [{"cov_type": "dyad"}, {"cluster": "i", "cov_adjust": False}])
@pytest.mark.parametrize("kind", ["absent", "undirected", "pairs"])
def test_it_equals_brute_force(kind, how, monkeypatch):
    monkeypatch.setattr(passes, "TILE_WORK", 2e4)
    pairs, undirected = kind == "pairs", kind == "undirected"
    if undirected and "cluster" in how:
        how = {"cov_type": "pair"}
    formula, data, options = panel_of_kind("self", 20, 3) if pairs else of_kind(kind, 20)
    data = data.assign(y=np.exp(data.y), ab=data.a * data.b)
    model = dyadreg.distreg(formula.replace("a + b", "a + a:b"), data, **options)
    found = model.fit(thresholds=1, **how).elasticities()

    h, rows, offset = oracles.window_quadruples(
        data, oracles.patterns(data, undirected, pairs), 1.0
    )
    low, high = found.diagnostics[["window_low", "window_high"]].iloc[0]
    fixed = oracles.dummies(data, undirected, pairs)
    x = data[["a", "ab"]] - fixed @ np.linalg.lstsq(fixed, data[["a", "ab"]], rcond=None)[0]
    inside = x.where(data.y.between(low, high))
    x = (x - inside.groupby(data.get("t", 0 * data.i)).transform("mean")).to_numpy()[rows]
    signs, level = np.repeat([1, -1], rows.shape[1] // 2), np.eye(2)[data.b.astype(int)][rows]

    def derivatives(point):
        by_row = signs * (x @ point[:2]) + offset[:, None] / rows.shape[1]
        of_steepness = np.einsum("qr,qrl->ql", by_row, level)
        r = np.c_[np.einsum("qr,qrc->qc", signs * (level @ point[2:]), x), of_steepness]
        return r, expit(-of_steepness @ point[2:])

    best = root(lambda point: np.matmul(*derivatives(point)[::-1]), [-0.7, 0, 1, 1], tol=1e-12).x
    r, q = derivatives(best)
    scores = q[:, None] * r @ np.linalg.inv((r.T * q * (1 - q)) @ r)[:, :2]
    assert_allclose(found.params[1], best[:2], 1e-5)
    if "cluster" in how:
        senders = data.i.to_numpy()[rows]
        sums = np.array([scores[(senders == one).any(axis=1)].sum(0) for one in data.i.unique()])
        wanted = sums.T @ sums * len(sums) * (len(sums) - 1) / (len(sums) - 2) ** 2
    else:
        influence = np.zeros((len(data), 2))
        for column in rows[:, :4].T:
            np.add.at(influence, column, scores)
        wanted = oracles.clustered(data, [influence], undirected)
    assert_allclose(found.cov_params(), wanted, 1e-4)


@pytest.mark.parametrize("noise", [0.4, 2])
def test_another_noise_makes_no_interaction(noise):
    data = with_subgroup(noise, 70).assign(z=lambda d: np.cos(d.index) + d.x / 2)
    with pytest.warns(DyadregWarning, match="g at 0.5: it may change the dispersion.*without its"):
        found = effects("x * g + z", data.assign(y=data.y * np.exp(data.z / 2)))
    assert_near(found, {"x": -1, "x:g": 0, "z": 0.5}, 2)
    assert found.bse["x:g"] < 0.2
    assert "Effects differ by subgroup" in flat(found.summary())
    assert_near(effects("x + g", data), {"g": 0})


def test_with_the_same_noise_the_subgroup_has_an_effect_of_its_own():
    data = with_subgroup(1, n=90)  # It takes this many rows to show that the noise is alike.
    found = effects("x * g", data.assign(y=data.y * np.exp(0.5 * data.g + 0.3 * data.g * data.x)))
    assert_near(found, {"x": -1, "x:g": 0.3, "g": 0.5})
    assert "The effect of g is that at x = 0" in flat(found.summary())


def test_any_coding_gives_the_same_effects():
    data = with_subgroup(1, n=90).assign(x=lambda d: d.x.clip(-0.5) + 0.5)  # Many are zero.
    data = data.assign(xg=data.x * data.g, h=1 - data.g, kind=np.where(data.g, "b", "a"))
    wanted = effects("x * g", data)
    slopes = wanted.aggregate("x", by="g")
    assert_same(effects("x + g + xg", data), wanted, 1e-6)
    assert_same(effects("x + g + I(x * g)", data), wanted, 1e-6)
    assert_same(effects("x * kind", data), wanted, 1e-6)
    assert_same(effects("g + i(g, x)", data).aggregate("x", by="g"), slopes, 1e-6)
    assert_allclose(effects("x * h", data).aggregate("x", by="h").params[::-1], slopes.params, 1e-6)
    moved = effects("x * g", data.assign(x=data.x + 8))
    assert_same(moved.aggregate("x", by="g"), slopes, 1e-6)
    assert_same(moved.aggregate("g"), wanted.aggregate("g"), 1e-6)
    assert_same(effects("x * g", data, "j + i", n_jobs=1), wanted, 1e-6)


@pytest.mark.parametrize("terms", ["x + x:g", "x + of_g", "x + x:I(i % 2 > 0)"])
def test_a_subgroup_of_senders(terms):
    quiet, noisy = flows(60, noise=0.3), flows(60, noise=0.7)
    data = noisy.assign(g=noisy.i % 2, y=quiet.y.where(noisy.i % 2 > 0, noisy.y))
    found = effects(terms, data.assign(of_g=data.x * data.g))
    assert_near(found, dict(zip(found.params.index, [-1, 0], strict=True)), 2)
    assert found.bse.iloc[1] < 0.15


def test_subgroups_beside_slopes_by_year():
    data = with_subgroup(0.4, 45, years=2)
    found = effects(
        "i(t, x) + x:g + g", data.assign(y=data.y ** (1 + data.t)), "i^t + j^t", within_groups=True
    )
    assert_near(found, {"t::0:x": -1, "t::1:x": -2, "x:g": 0})


def test_a_subgroup_with_no_outcome_near_the_threshold_has_gaps_of_its_own():
    kind = pd.Series(QUIET.g).mask(QUIET.index % 50 == 0, 2)
    data = QUIET.assign(
        kind=kind.map({0: "a", 1: "b", 2: "c"}), y=QUIET.y * np.exp(9 * (kind == 2))
    )
    with pytest.warns(DyadregWarning, match="effects at 0.5 leave out 49 observations"):
        found = effects("x * kind", data)
    assert found.params[["kind[T.c]", "x:kind[T.c]"]].isna().all()
    assert_near(found, {"x": -1, "x:kind[T.b]": 0})


def test_a_separated_control_takes_its_limit():
    data = QUIET.assign(top=QUIET.index % 97 == 0)
    data["y"] *= np.exp(20 * data.top)
    found, without = (
        dyadreg.distreg(f"y ~ {terms} | i + j", rows).fit(thresholds=60).elasticities().at(60)
        for terms, rows in (("x * g + top", data), ("x * g", data[~data.top]))
    )
    for term in ("x", "x:g"):
        assert found.params[term] == pytest.approx(without.params[term], abs=0.05 * found.bse[term])
