import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dyadreg
from dyadreg import simulate
from dyadreg.simulate import study
from tests.networks import FORMULA, GRAVITY, network, of_kind
from tests.report.reading import numbers, rows_of


def test_gravity_has_its_stated_coefficients():
    data = simulate.gravity(200, seed=3)
    assert 0.4 < (data.trade == 0).mean() < 0.6
    assert data.equals(simulate.gravity(200, seed=3))
    res = dyadreg.distreg(GRAVITY, data).fit([0.4, 0.7, 0.9])
    truth = simulate.gravity_params(res.diagnostics["threshold"])
    assert res.wald_test((np.eye(15), truth.T.to_numpy().ravel())).pvalue > 0.01
    assert res.test_equality().loc["legal", "supt_pvalue"] < 0.01


@pytest.mark.parametrize(("kind", "linked"), [("uniform", 0.9580), ("beta", 0.9419)])
def test_link_shares_match_the_paper(kind, linked):
    for tail, wanted in (("right", linked), ("left", 1 - linked)):
        design = simulate.single_threshold(50, np.log, heterogeneity=kind, tail=tail)
        assert np.mean([design.draw(seed).link.mean() for seed in range(100)]) == pytest.approx(
            wanted, abs=0.0015
        )


@pytest.mark.slow
def test_a_small_version_of_the_single_threshold_table():
    design = simulate.single_threshold(25)
    found = simulate.monte_carlo(
        design, 300, methods=["mle", "bc", "cmle"], cov_type="model", n_jobs=1
    ).pointwise()
    paper = {
        "bias": [-0.098, -0.004, -0.014],
        "size": [0.063, 0.037, 0.032],
        "se_sd": [0.93, 1.02, 1.05],
    }
    for figure, wanted in paper.items():
        assert (abs(found[figure] - wanted) < 3.5 * found[f"{figure}_mcse"]).all()
    assert found["bias"].iloc[1] - found["bias"].iloc[0] == pytest.approx(0.094, abs=0.015)


@pytest.mark.slow
def test_a_small_version_of_the_joint_tables():
    model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", simulate.gravity(70))
    levels = [0.5, 0.6, 0.7, 0.8, 0.9]
    constant, varying = (
        simulate.monte_carlo(
            simulate.calibrated(model, levels, coefficients=kind), 100, draws=2000
        ).joint()
        for kind in ("constant", "varying")
    )
    assert constant["constant"].all()
    assert not varying["constant"].any()
    assert (constant["supt_coverage"] > 0.88).all()
    assert (constant["pointwise_coverage"] < constant["supt_coverage"]).all()
    assert (constant[["supt_rejection", "wald_rejection"]] < 0.12).all().all()
    assert varying.loc[("cmle", "legal"), "supt_rejection"] > 0.3


@pytest.mark.slow
def test_a_small_version_of_the_tail_study(trade):
    design = simulate.calibrated(dyadreg.distreg(GRAVITY, trade), 0.99)
    found = simulate.monte_carlo(design, 60, methods=["bc", "cmle"], cov_type="model").pointwise()
    corrected, conditional = found.xs("ldist", level="term")["size"]
    assert corrected > 0.3
    assert conditional < 0.15


@pytest.mark.parametrize("kind", ["absent", "tall", "undirected", "panel"])
def test_calibrated_draws(kind):
    formula, data, options = of_kind(kind, 16)
    data.loc[(data.i == 0) | (data.j == 0), "y"] = -9
    model = dyadreg.distreg(formula, data, **options)
    design, truth = simulate.calibrated(model, [0.4, 0.6]), model.fit([0.4, 0.6], method="mle")
    assert_allclose(design.params, truth.params)
    draws = np.array([design.draw(seed)[["above_0.4", "above_0.6"]] for seed in range(200)])
    probability = truth.predict().to_numpy()
    assert abs(draws.mean(axis=0) - probability).max() < 0.16
    assert not draws[:, data.i == 0].any()
    # One shock serves both thresholds, so the likelier event happens whenever the other does.
    assert (np.diff(draws, axis=2) * np.diff(probability, axis=1) >= 0).all()

    rng = np.random.default_rng([int(np.random.default_rng(0).integers(2**63)), 1])
    direct = dyadreg.logit(formula.replace("y", "`above_0.6`"), design.draw(rng), **options).fit()
    assert_allclose(
        simulate.monte_carlo(design, 2, draws=100).estimates().loc[(1, "cmle", 0.6), "estimate"],
        direct.params,
    )


def test_figures_follow_from_the_estimates():
    with pytest.warns(dyadreg.DyadregWarning, match="lack some estimate"):
        study = simulate.monte_carlo(simulate.single_threshold(10, 3.5), 80)
    found, draws = study.pointwise().iloc[0], study.estimates().dropna()
    error = draws["estimate"] + 1
    assert 0 < found["failed"] == 80 - len(draws)
    wanted = [
        error.mean(),
        stats.sem(error),
        error.median(),
        np.sqrt((error**2).mean()),
        draws["se"].mean() / error.std(),
        (error.abs() > 1.959964 * draws["se"]).mean(),
    ]
    assert_allclose(found[["bias", "bias_mcse", "median_bias", "rmse", "se_sd", "size"]], wanted)


def test_any_workers_and_resuming(tmp_path, monkeypatch):
    design, file = (
        simulate.calibrated(dyadreg.distreg(FORMULA, network(20)), [0.4, 0.6]),
        tmp_path / "study",
    )

    def run(**options):
        found = simulate.monte_carlo(design, 12, draws=500, **options)
        return pd.concat([found.estimates().stack(), found.joint().stack()]).tolist()

    wanted, replicate, calls = run(n_jobs=1), study._replicate, []
    assert run(n_jobs=3) == wanted
    with joblib.parallel_config(backend="loky"):
        assert run(n_jobs=2) == wanted

    def interrupted(*arguments):
        calls.append(arguments[-1])
        if calls == [0, 1, 2, 3, 4, 5]:
            raise KeyboardInterrupt
        return replicate(*arguments)

    monkeypatch.setattr(study, "_replicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(n_jobs=1, checkpoint=file)
    assert run(n_jobs=1, checkpoint=file) == wanted
    assert calls[6:] == list(range(5, 12))
    with pytest.raises(dyadreg.DyadregError, match="another design, seed"):
        run(checkpoint=file, seed=1)


def test_a_study_has_plots_tables_and_network_statistics(pdflatex):
    model = dyadreg.distreg("y ~ a + b | i + j", network(16))
    study = simulate.monte_carlo(
        simulate.calibrated(model, [0.4, 0.6]), 12, methods=["cmle", "bc"], draws=100
    )
    figure, found = study.plot(), study.pointwise()
    assert [ax.get_ylabel() for ax in figure.axes[::2]] == ["Mean bias", "RMSE", "Size"]
    assert_allclose(
        figure.axes[3].lines[1].get_ydata(), found.xs(("bc", "b"), level=(0, 2))["rmse"]
    )
    assert_allclose(
        numbers(rows_of(study.table("bias"))["a at 0.6"]),
        found.xs((0.6, "a"), level=(1, 2))["bias"],
        atol=5e-4,
    )
    assert "Sup-t covers" in pdflatex(study.table(joint=True).as_latex())[0]
    # The row for 25 nodes and g = log n in the paper's Table S.1.
    row = simulate.monte_carlo(simulate.single_threshold(25, np.log), 60).networks().iloc[0]
    assert row[["theory_tail_share", "theory_informative_share"]].round(4).tolist() == [
        0.0946,
        0.0089,
    ]
    for name, printed in (("event_share", 0.9410), ("informative_share", 0.0046)):
        assert abs(row[name] - printed) < 3 * row[f"{name}_mcse"] + 5e-5
