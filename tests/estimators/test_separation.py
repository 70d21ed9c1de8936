"""Gaps must be where a linear programme over every quadruple, or every row, puts them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import dyadreg
from tests import oracles
from tests.networks import FORMULA, assert_same, network

TERMS = ["a", "b", "c", "d"]


def rare_dummies(seed):
    data, rng = network(10, seed, 0.1), np.random.default_rng(seed)
    data[["c", "d"]] = 1.0 * (rng.random((len(data), 2)) < 0.08)
    data.loc[[3, 50], ["c", "d"]] = np.eye(2)
    if seed % 3 == 0:
        data["c"] += data["b"]  # now only a combination can separate
    return data, dyadreg.distreg("y ~ a + b + c + d | i + j", data)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("seed", range(25))
def test_conditional(seed):
    data, model = rare_dummies(seed)
    res = model.fit([0.1, 0.3, 0.6, 0.85], kernel=["direct", "cubic"][seed % 2], cov_type="dyad")
    for level in res.params:
        rows, _ = oracles.quadruples(data, data.y > np.quantile(data.y, level))
        r = oracles.differences(data, TERMS, rows)
        r = r[~oracles.separated(r)] if len(r) else r
        known = oracles.identified(r, 4)
        assert (
            res.params[level].notna().tolist() == res.bse[level].notna().tolist() == known.tolist()
        )
        assert bool(res.diagnostics.loc[level, "reason"]) != known.all()
        if known.any():
            basis = np.linalg.svd(r)[2][: np.linalg.matrix_rank(r, 1e-9)].T
            assert_allclose(
                res.params[level][known], (basis @ oracles.plain_logit(r @ basis))[known], rtol=1e-6
            )


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("seed", range(25))
def test_fixed_effects(seed):
    data, model = rare_dummies(seed)
    res = model.fit([0.15, 0.3, 0.6, 0.8], method="mle", cov_type="dyad")
    for level in res.params:
        sign = 2 * (data.y > np.quantile(data.y, level)).to_numpy() - 1
        z = np.c_[data[TERMS], oracles.dummies(data)] * sign[:, None]
        z = z[~oracles.separated(z)]
        known = oracles.identified(z, 4)
        if "broke down" in res.diagnostics.loc[level, "reason"]:
            # Giving no number is right only where the maximum lies beyond double precision.
            best = minimize(lambda beta, z=z: np.logaddexp(0, -z @ beta).sum(), 0 * z[0]).x
            assert (z @ best).max() > 100
            assert res.params[level].isna().all()
            continue
        assert res.params[level].notna().tolist() == known.tolist()
        assert res.diagnostics.loc[level, "rows_kept"] == len(z)
        if known.any():
            basis = np.linalg.svd(z)[2][: np.linalg.matrix_rank(z, 1e-9)].T
            assert_allclose(
                res.params[level][known],
                (basis @ oracles.plain_logit(z @ basis))[:4][known],
                rtol=1e-6,
            )


@pytest.mark.parametrize("method", ["cmle", "bc"])
def test_separation_by_two_continuous_terms(method):
    data = network(20)
    data["c"] = data.a + ((data.y <= 0) & (data.index % 9 == 0))
    with pytest.warns(dyadreg.DyadregWarning, match="a, c at 0: separation"):
        res = dyadreg.distreg("y ~ a + b + c | i + j", data).fit(thresholds=[-1, 0], method=method)
    assert res.params[0].isna().tolist() == [True, False, True]
    assert res.params[-1].notna().all()


def test_a_large_coefficient_is_not_separation():
    data = network(25)
    data["y"] -= 12 * data.a
    res = dyadreg.distreg(FORMULA, data).fit(0.5).at(0.5)
    assert res.params["a"] < -8
    assert_allclose(res.params, oracles.conditional(data, ["a", "b"], data.y > data.y.median())[0])


@pytest.mark.parametrize("method", ["cmle", "bc"])
def test_thresholds_without_information_leave_the_rest(method):
    model = dyadreg.distreg(FORMULA, network(14))
    with pytest.warns(dyadreg.DyadregWarning, match="at -99: no outcome is so low.*at 99"):
        res = model.fit(thresholds=[-99, 0, 1, 99], method=method)
    assert res.params[[-99, 99]].isna().all().all()
    assert_same(res.between(0, 1), model.fit(thresholds=[0, 1], method=method))
