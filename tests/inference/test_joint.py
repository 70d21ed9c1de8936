import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from dyadreg.fitting.result import CoefficientPath
from dyadreg.inference import bands, linear
from dyadreg.vocabulary.axes import Quantiles
from dyadreg.vocabulary.terms import Term
from tests.networks import FORMULA, assert_same, network


def path(params, cov, terms=("a",), df=np.inf):
    params = np.reshape(params, (-1, len(terms))).astype(float)
    labels = np.arange(1, len(params) + 1) / 100
    done = np.ones(len(params), bool)
    return CoefficientPath(
        Quantiles(labels, labels),
        tuple(map(Term.plain, terms)),
        params,
        np.asarray(cov, float),
        done,
        ~done,
        np.full(params.shape, df),
    )


def critical(cov, alpha=0.05, draws=400_000):
    return bands.band(path(np.zeros(len(cov)), cov), [0], False, alpha, draws, 0)[
        "critical_value"
    ].iloc[0]


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_critical_values_match_closed_forms(alpha):
    se, z = np.arange(1, 11), stats.norm.isf(alpha / 2)
    assert critical([[4]], alpha) == pytest.approx(z)
    assert critical(np.outer(se, se), alpha) == pytest.approx(z)
    assert critical(np.diag(se), alpha) == pytest.approx(
        stats.norm.isf((1 - (1 - alpha) ** 0.1) / 2), abs=0.01
    )
    two = np.kron(np.eye(2), np.outer(se, se))  # singular: two independent blocks
    assert critical(two, alpha) == pytest.approx(
        stats.norm.isf((1 - (1 - alpha) ** 0.5) / 2), abs=0.01
    )


def test_memory_does_not_grow_with_draws():
    peaks = []
    for draws in (20_000, 2_000_000):
        tracemalloc.start()
        critical(np.eye(3), draws=draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_bands(fit):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    band, joint = fit.conf_band(), fit.conf_band(joint=True)
    assert band.index.equals(fit.conf_int().index)
    assert band.index.equals(fit.cov_params().index)
    assert band.loc[(0.4, "b"), "estimate"] == fit.params.loc["b", 0.4]
    assert_allclose(band["upper"] - band["estimate"], band["critical_value"] * band["se"])
    assert (band["lower"] < fit.conf_int()["lower"]).all()
    assert joint["critical_value"].nunique() == 1
    assert (joint["upper"] > band["upper"]).all()
    pd.testing.assert_frame_equal(fit.conf_band(terms="b").droplevel(1), band.xs("b", level=1))
    assert band.equals(fit.conf_band(seed=np.random.default_rng(0)))
    assert not band.equals(fit.conf_band(seed=1))
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002

    cov = fit.cov_params().to_numpy()
    draws = np.random.default_rng(5).multivariate_normal(np.zeros(10), cov, 200_000) / np.sqrt(
        np.diag(cov)
    )
    tail = stats.norm.sf(np.quantile(abs(draws).max(1), 0.95))
    assert joint["critical_value"].iloc[0] == pytest.approx(stats.t.isf(tail, 29), abs=0.02)


def test_equality_by_hand(fit):
    theta, cov = fit.params.loc["a"].to_numpy(), fit.cov_params().to_numpy()[::2, ::2]
    first, adjacent = np.c_[-np.ones(4), np.eye(4)], np.diff(np.eye(5), axis=0)
    wald = first @ theta @ np.linalg.solve(first @ cov @ first.T, first @ theta)
    for contrast, matrix in (("first", first), ("adjacent", adjacent), (adjacent, adjacent)):
        z, found = (
            abs(matrix @ theta) / np.sqrt(np.diag(matrix @ cov @ matrix.T)),
            fit.test_equality(contrast=contrast).loc["a"],
        )
        assert_allclose(
            found[["supt", "wald", "wald_pvalue"]].astype(float),
            [z.max(), wald, stats.f.sf(wald * 26 / (4 * 29), 4, 26)],
        )
        changes = fit.differences(contrast=contrast).xs("a", level="term")
        assert_allclose(changes["estimate"], matrix @ theta)
        assert found["supt_at"] == changes.index[z.argmax()]
        assert found["critical_value"] == changes["critical_value"].iloc[0]
    lagged = fit.differences(lag=0.2).xs("a", level="term")
    assert lagged.index.tolist() == [0.5, 0.6, 0.7]
    assert_allclose(lagged["estimate"], theta[2:] - theta[:-2])


def test_simulated_pvalues():
    def pvalue(params):
        found = bands.equality(path(params, np.diag([1e-12, 1, 1])), [0], "first", 0.05, 100_000, 0)
        return found.frame["supt_pvalue"].iloc[0]

    assert pvalue([0, 2, 0]) == pytest.approx(1 - (1 - 2 * stats.norm.sf(2)) ** 2, abs=0.003)
    assert pvalue([0, 50, 0]) == 1 / 100_001


def test_singular_covariance():
    copies = np.eye(3)[[0, 1, 1, 2, 0]]
    found = bands.equality(
        path(copies @ [0, 1, 3], copies @ copies.T), [0], "first", 0.05, 1000, 0
    ).frame.iloc[0]
    assert found["df"] == 2
    assert "singular" in found["note"]
    assert found["wald"] == pytest.approx(3 * np.var([0, 1, 3]))


def test_gaps_are_left_out_and_named(gappy):
    whole = gappy.between(0.4, 0.6)
    for call in ("conf_band", "differences", "test_equality", "test_monotone"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = getattr(gappy, call)(terms="rare")
        assert ["For rare, the test leaves out" in str(one.message) for one in caught] == [True] * (
            "test" in call
        )
        wanted = getattr(whole, call)(terms="rare")
        columns = wanted.columns.drop("note", errors="ignore")
        pd.testing.assert_frame_equal(found.dropna()[columns], wanted[columns])
    with pytest.raises(DyadregError, match="rare has no estimate at 0.2"):
        gappy.t_test("rare[0.2] = 0")
    assert gappy.wald_test("a[0.2] = a[0.8]").pvalue > 0


def test_monotone():
    def run(params, direction="increasing"):
        return bands.monotone(
            path(params, np.eye(len(params))), [0], direction, 0.05, 200_000, 0
        ).iloc[0]

    assert run([0, 1])["critical_value"] == pytest.approx(stats.norm.isf(0.05), abs=0.015)
    falls = run([0, 9, 6, 4, 12])
    assert (falls["supt_from"], falls["supt_to"], falls["supt"]) == (
        0.02,
        0.04,
        pytest.approx(5 / 2**0.5),
    )
    assert falls["supt_pvalue"] < 0.01
    assert run([0, 3, 6, 9])["supt_pvalue"] > 0.99
    assert run([0, 3, 6, 9], "decreasing")["supt_pvalue"] < 0.001
    # Either direction's statistic is at most the range, whose distribution is known.
    bounds = stats.studentized_range.ppf([0.9, 0.95], 5, np.inf) / 2**0.5
    assert bounds[0] - 0.02 < falls["critical_value"] < bounds[1]


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("count", [4, 30])
def test_the_largest_fall_equals_a_search_over_pairs(count, kind):
    rng = np.random.default_rng(0)
    se, weights, sample = (rng.random(n).astype(kind) for n in (count, (count, count), (count, 50)))
    scaled, (k, later) = sample * se[:, None], np.triu_indices(count, 1)
    falls = (scaled[k] - scaled[later]) * weights[k, later, None]
    for counts_rises, moves in ((False, falls), (True, abs(falls))):
        found = bands._largest_in_draws(se, weights, counts_rises, sample.copy())
        assert np.array_equal(found, moves.max(axis=0))


def test_linear_hypotheses(fit):
    theta, cov, matrix = (
        fit.params.T.to_numpy().ravel(),
        fit.cov_params().to_numpy(),
        np.zeros((2, 10)),
    )
    matrix[0, [8, 0]], matrix[1, [3, 2]] = (1, -1), (2, 1)
    gap, middle = matrix @ theta - [0, 1e-1], matrix @ cov @ matrix.T
    text = ["a[0.7] = a[.3]", "2 * b[0.4] + a[0.40] = 1e-1"]
    for constraints in (text, ", ".join(text), (matrix, [0, 0.1])):
        assert_allclose(fit.t_test(constraints).statistic, gap / np.sqrt(np.diag(middle)))
        wald = fit.wald_test(constraints)
        statistic = gap @ np.linalg.solve(middle, gap) * 28 / (2 * 29)
        assert wald.pvalue == pytest.approx(stats.f.sf(statistic, 2, 28))
    assert fit.at(0.5).t_test("b").pvalue == pytest.approx(fit.pvalues.loc["b", 0.5])
    with pytest.warns(DyadregWarning, match="singular"):
        assert fit.wald_test(matrix[[0, 0]]).df_num == 1


def test_constraints_on_awkward_names():
    res = dyadreg.distreg("y ~ a * C(b) + I(a**2) | i + j", network(20)).fit([0.4, 0.6])
    found = res.t_test("a:C(b)[T.1.0][0.6] - I(a ** 2)[0.4] + C(b)[T.1.0][0.4]").effect
    assert found == pytest.approx(
        res.params.iloc[3, 1] - res.params.iloc[2, 0] + res.params.iloc[1, 0]
    )


@pytest.mark.parametrize(
    ("a", "b", "kind"), [(3, 5, "bounded"), (5, 0.5, "gap"), (0.5, 0.5, "line")]
)
def test_fieller_inverts_the_test(a, b, kind):
    cov = [[1, 0.3], [0.3, 1.5]]
    found = linear.fieller(path([a, b], cov, ("a", "b")), "a", "b", 0.05).iloc[0]
    ratios = np.linspace(-50, 50, 20_001)
    accepted = (a - ratios * b) ** 2 <= stats.chi2.isf(0.05, 1) * (
        1 - 0.6 * ratios + 1.5 * ratios**2
    )
    gap = (found["gap_lower"] < ratios) & (ratios < found["gap_upper"])
    assert np.array_equal(accepted, (found["lower"] <= ratios) & (ratios <= found["upper"]) & ~gap)
    assert (found["bounded"], gap.any()) == (kind == "bounded", kind == "gap")


def test_selection_equals_refitting(fit):
    model = dyadreg.distreg(FORMULA, network(30))
    assert_same(fit.between(0.35, 0.6), model.fit([0.4, 0.5, 0.6]))
    assert_same(fit.at(0.1 + 0.2), model.fit(0.3).at(0.3))
    assert fit.between(high=0.4).diagnostics.equals(fit.diagnostics[:0.4])
    params, cov = fit.params, fit.cov_params()
    params.iloc[0, 0] = cov.iloc[0, 0] = 99
    assert fit.params.iloc[0, 0] != 99
    assert fit.bse.iloc[0, 0] < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.at(0.52), "nearest: 0.4, 0.5, 0.6"),
        (lambda r: r.between(0.8, 0.9), "No quantile lies"),
        (lambda r: r.conf_band(95), "alpha"),
        (lambda r: r.conf_band(draws=5), "draws"),
        (lambda r: r.conf_band(seed="x"), "seed"),
        (lambda r: r.conf_band(terms="A"), "Did you mean 'a'"),
        (lambda r: r.differences(lag=0.15), "0.15 apart"),
        (lambda r: r.differences(lag=0.1, contrast="adjacent"), "not both"),
        (lambda r: r.test_equality(contrast=np.eye(2)), "one column a threshold"),
        (lambda r: r.between(0.5, 0.5).test_equality(), "at least two"),
        (lambda r: r.t_test("a = 0"), "which threshold"),
        (lambda r: r.t_test("c[0.5] = 0"), "not a term"),
        (lambda r: r.t_test("a[0.5] * b[0.5]"), "Cannot read"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(DyadregError, match=message):
        call(fit)


def test_tests_name_the_marked_thresholds():
    data = network(30)
    data["few"] = data.index.isin([*data.index[data.y < -1][:1], *data.index[data.y > 1][:3]])
    res = dyadreg.distreg("y ~ a + few | i + j", data).fit([0.45, 0.55])
    for tests in (res.test_equality(), res.test_monotone()):
        assert tests["note"]["a"] == ""
        assert "one dyad decides at 0.45, 0.55" in tests["note"]["few"]


def test_a_band_of_one_estimate_is_students_interval():
    found = bands.band(path([0], [[4]], df=5), [0], False, 0.05, 1000, 0)
    assert found["critical_value"].item() == pytest.approx(stats.t.isf(0.025, 5))


def test_every_two_thresholds_are_compared_by_the_studentised_range():
    found = bands.equality(path([0, 3, 1, -1], np.eye(4)), [0], "pairs", 0.05, 200_000, 0)
    row = found.frame.iloc[0]
    assert row["supt"] == pytest.approx(4 / 2**0.5)
    assert row["supt_at"] == (0.02, 0.04)
    assert row["supt_pvalue"] == pytest.approx(stats.studentized_range.sf(4, 4, np.inf), abs=0.002)


def test_a_noisy_first_threshold_does_not_hide_a_change_from_the_test_over_pairs(fit):
    noisy = path([0, -3, 3], np.diag([100, 1, 1]))
    first, pairs = (
        bands.equality(noisy, [0], contrast, 0.05, 20_000, 0).frame.iloc[0]
        for contrast in ("first", "pairs")
    )
    assert pairs["supt_pvalue"] < 0.001 < 0.5 < first["supt_pvalue"]
    assert pairs["wald"] == first["wald"]
    assert fit.test_equality(contrast="pairs")["supt"].ge(fit.test_equality()["supt"]).all()
    with pytest.raises(DyadregError, match="is for test_equality"):
        fit.differences(contrast="pairs")
