"""Other packages' fits in our tables and plots, and our fits in their tables."""

import types

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dyadreg
from tests.networks import flat, network
from tests.report.examples import (
    BY_YEAR,
    EFFECTS,
    LINKED,
    PANEL,
    SMALL_PANEL,
    YEAR,
    events,
    fit_above,
    fit_year,
    in_panel,
)
from tests.report.reading import Cells, numbers, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def test_other_packages_fits(ppml):
    table = dyadreg.table({"Ours": fit_year(), "Mean": ppml}, quantiles=[0.5], show="ci")
    rows = Cells(table.as_html()).rows
    assert_allclose(
        numbers(rows[3] + rows[4])[1::3],
        [ppml.params["rta"], ppml.conf_int().loc["rta", 0]],
        atol=5e-4,
    )
    named = rows_of(table)
    assert named["Estimator"] == ["CMLE", "PPML"]
    assert named["exporter FE"] == ["Yes", "Yes"]
    assert "Intercept" not in named
    assert "opposite ways" in flat(table)
    assert "opposite" not in flat(dyadreg.table([fit_year(event="above"), ppml]))
    figure = fit_year().plot(
        "rta", compare={2004: ppml, ("a", 1): fit_year(method="bc")}, band=False
    )
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert_allclose(lines["2004"].get_ydata(), ppml.params["rta"])
    assert "opposite ways" in flat(figure.get_supxlabel())
    assert "('a', 1)" in lines
    assert not any("sup-t" in own.get_text() for own in figure.legends[0].texts)
    wanted = fit_year(method="bc").conf_int().xs("rta", level=1).to_numpy()
    assert any(
        {*wanted.ravel()} <= {*path.vertices[:, 1]}
        for own in figure.axes[0].collections
        for path in own.get_paths()
    )


def test_a_fit_from_pyfixest(pyfixest):
    other = pyfixest.fepois(
        f"trade ~ rta + log(ldist) | {BY_YEAR}", SMALL_PANEL, vcov={"CRV1": "exporter"}
    )
    rows = rows_of(
        dyadreg.table(
            [fit_year("rta + np.log(ldist)", SMALL_PANEL, BY_YEAR), other], quantiles=[0.5]
        )
    )
    assert numbers(rows["np.log(ldist)"])[1] == pytest.approx(other.coef()["log(ldist)"], abs=5e-4)
    assert rows["Variance"] == ["node", "exporter"]
    assert rows["exporter^year FE"] == ["Yes", "Yes"]


def test_other_estimators_are_named(pyfixest):
    log_link = sm.families.Gaussian(sm.families.links.Log())
    fits = [
        pyfixest.feols("trade ~ legal | exporter | ldist ~ border", LINKED),
        smf.glm("I(trade + 1) ~ ldist", LINKED, family=log_link).fit(),
        smf.quantreg("trade ~ ldist", LINKED).fit(q=0.75),
        pyfixest.quantreg("trade ~ ldist", LINKED[:400], quantile=0.9),
        pyfixest.feglm("link ~ ldist | exporter", LINKED, family="probit"),
    ]
    table = dyadreg.table([fit_above(levels=0.6), *fits])
    wanted = ["IV", "Gaussian GLM, log link", "Quantile 0.75", "Quantile 0.9", "Probit"]
    assert rows_of(table)["Estimator"][1:] == wanted
    assert rows_of(table)["Variance"][3] == "kernel"
    for quantile_fit in fits[2:4]:
        assert "clustered" not in flat(dyadreg.table([fit_above(), quantile_fit]))


def test_a_variance_shared_with_another_package_is_named(ppml):
    plain = smf.ols("trade ~ rta", YEAR).fit()
    text = flat(dyadreg.table([fit_year(method="mle", cov_type="model"), plain]))
    assert "as shown" not in text
    assert "Standard errors, model-based" in text
    assert "OLS estimates are in the units of their own model" in text
    assert "Units differ in PPML" in flat(dyadreg.table([fit_year(), ppml]))


def test_a_binomial_glm_of_true_and_false_models_false():
    glm = smf.glm("I(trade > 0) ~ ldist", LINKED, family=sm.families.Binomial()).fit()
    assert glm.params["ldist"] > 0 > fit_above().params.loc["ldist", 0.6]
    text = flat(dyadreg.table([fit_above(levels=0.6), glm]))
    assert "(2): Models the chance that I(trade > 0) is False" in text
    assert "positive means a lower outcome in (2)" in text
    assert "opposite ways" in flat(fit_above().plot("ldist", compare={"GLM": glm}).get_supxlabel())


def test_units_beside_average_effects(pyfixest):
    margins = dyadreg.logit(f"link ~ ldist | {EFFECTS}", LINKED).fit(method="bc").get_margeff()
    for linear in (
        smf.ols("link ~ ldist", LINKED).fit(),
        pyfixest.feols("link ~ ldist | exporter", LINKED),
        pyfixest.feols("link ~ ldist | exporter", LINKED, lean=True),
    ):
        assert "Units differ" not in flat(dyadreg.table([margins, linear]))
    logit = smf.logit("link ~ ldist", LINKED).fit(disp=0)
    assert "Units differ in Logit" in flat(dyadreg.table([margins, logit]))


def test_effects_that_are_not_known_are_left_blank(pyfixest):
    by_hand = pd.get_dummies(LINKED[["ldist", "exporter"]], dtype=float)
    fits = [
        fit_above(levels=0.6),
        sm.OLS(LINKED.trade, by_hand).fit(),
        smf.ols("trade ~ ldist", LINKED).fit(),
    ]
    assert rows_of(dyadreg.table(fits, terms="ldist"))["exporter FE"] == ["Yes", "", "No"]
    combined = PANEL.assign(ey=PANEL.exporter + PANEL.year.astype(str))
    fits = [in_panel(), pyfixest.feols("trade ~ rta | ey", combined)]
    rows = rows_of(dyadreg.table(fits, quantiles=0.5))
    assert rows["exporter^year FE"] == ["Yes", ""]
    assert rows["ey FE"] == ["", "Yes"]


def test_another_packages_base_is_inferred():
    ours = fit_above("C(kind)")
    other = smf.ols("trade ~ C(kind)", LINKED.astype({"kind": pd.CategoricalDtype([*"bac"])})).fit()
    assert rows_of(dyadreg.table([ours, other], quantiles=0.6))["Base of C(kind)"] == ["a", "b"]
    assert "differs: a vs. b" in flat(ours.plot(compare={"OLS": other}).get_supxlabel())


def test_an_event_study_takes_other_fits(pyfixest):
    ours, corrected = events(), events(method="bc")
    ppml = pyfixest.fepois(f"trade ~ i(since, ref=-1) | {BY_YEAR}", PANEL)
    ols = smf.ols("trade ~ C(since, Treatment(-1))", PANEL).fit()
    figure = ours.plot_event_study(compare={"BC": corrected, "PPML": ppml, "OLS": ols})
    lines = {line.get_label(): line for line in figure.axes[1].lines}
    wanted = {"BC": corrected.params[0.7], "PPML": ppml.coef(), "OLS": ols.params[1:]}
    for name, values in wanted.items():
        assert_allclose(lines[name].get_ydata(), values)
        assert np.round(lines[name].get_xdata()).tolist() == [-3, -2, 0, 1, 2, 3]
    assert len({lines[name].get_xdata()[0] for name in [*wanted, "Conditional ML"]}) == 4
    other_base = ours.plot_event_study(compare={"Other": events(reference=0)})
    assert "Other is measured from another reference" in flat(other_base.get_supxlabel())


def test_other_table_makers(fit):
    import maketables
    from statsmodels.iolib.summary2 import summary_col

    for text in (
        maketables.ETable(fit).make(type="tex"),
        maketables.ETable([fit.at(0.3), fit.at(0.7)]).make(type="tex"),
        summary_col([fit.at(0.3), fit.at(0.7)], float_format="%.3f").as_text(),
    ):
        assert "q0.7" in text
        assert all(f"{x:.3f}" in text for x in (*fit.params[0.7], *fit.bse[0.3]))


def test_other_table_makers_latex_compiles(pdflatex):
    import maketables
    from statsmodels.iolib.summary2 import summary_col

    data = dyadreg.simulate.panel(20, 3).draw()
    res = dyadreg.distreg("trade ~ rta | exporter^year + importer^year", data).fit([0.5, 0.7])
    text, _ = pdflatex(summary_col([res.at(0.5), res.at(0.7)]).as_latex())
    assert "trade above q0.5" in text
    latex = maketables.ETable(res).make(type="tex")
    assert "exporter-year" in latex
    assert "^year" not in latex
    assert latex.isascii()


def test_two_way_clusters_and_a_logged_outcome_take_the_labels(pyfixest):
    positive = LINKED[LINKED.trade > 0]
    ols = pyfixest.feols("np.log(trade) ~ ldist", positive, vcov={"CRV1": "exporter + importer"})
    labels = {"trade": "Trade", "exporter": "Origin", "importer": "Destination"}
    table = dyadreg.table([fit_above(levels=0.6), ols], labels=labels)
    assert rows_of(table)["Outcome"] == ["Trade", "log(Trade)"]
    assert rows_of(table)["Variance"] == ["node", "two-way"]
    assert "(2) clusters by Origin and Destination" in flat(table)
    assert dyadreg.table([ols], labels={"trade": "Trade"}).as_text()


def beside_elasticities(other, terms="rta + ldist", data=YEAR):
    ours = dyadreg.distreg(f"trade ~ {terms} | exporter + importer", data).fit(0.6).elasticities()
    return dyadreg.table([ours, other])


def test_statsmodels_other_models_in_log_points():
    positive, counts = YEAR[YEAR.trade > 0], YEAR.assign(trade=YEAR.trade.clip(upper=50).round())
    weighted = flat(beside_elasticities(smf.wls("np.log(trade) ~ rta + ldist", positive).fit()))
    assert "on the mean" not in weighted
    assert "Effects on trade, in log points" in weighted
    negative = flat(beside_elasticities(smf.negativebinomial("trade ~ rta", counts).fit(disp=0)))
    assert "Negative binomial effects are on the mean." in negative
    unknown = sm.GeneralizedPoisson.from_formula("trade ~ rta", counts).fit(disp=0, maxiter=200)
    assert "Units differ" not in weighted + negative + flat(beside_elasticities(unknown))


def test_a_gee_is_called_what_it_is():
    gee = smf.gee("trade ~ rta + ldist", "exporter", YEAR, family=sm.families.Poisson()).fit()
    rows = rows_of(beside_elasticities(gee))
    assert (rows["Estimator"][1], rows["Variance"][1]) == ("Poisson GEE", "clustered")


def test_a_level_with_a_colon_shares_its_row(pyfixest):
    data = YEAR.assign(g=np.where(YEAR.rta == 1, "1: FTA", "0: none"))
    theirs = pyfixest.fepois("trade ~ i(g, ldist) | exporter + importer", data)
    rows = rows_of(beside_elasticities(theirs, "i(g, ldist)", data))
    assert [name for name in rows if "FTA" in name] == ["g::1: FTA:ldist"]
    assert all(rows["g::1: FTA:ldist"])


def test_the_public_attributes_of_later_versions_of_pyfixest_are_read(pyfixest):
    data = network(20)
    old = pyfixest.feols("y ~ a | i + j", data, vcov={"CRV1": "i"})
    space = types.SimpleNamespace
    new = space(
        **{name: getattr(old, name) for name in ("coef", "se", "pvalue", "confint", "fixef")},
        model=space(method="feols", depvar="y", fixef="i + j", is_iv=False),
        model_matrix=space(dependent=data[["y"]]),
        variance_covariance=space(spec=space(vcov_type="CRV", clustervar=("i",))),
        sample_info=space(n_obs=len(data)),
    )
    ours = dyadreg.distreg("y ~ a | i + j", data).fit(0.5)
    assert str(dyadreg.table([ours, new])) == str(dyadreg.table([ours, old]))
