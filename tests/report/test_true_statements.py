"""What is printed about a difference, average effects or another package's fit is true of it."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import dyadreg
from dyadreg import simulate
from tests.networks import flat
from tests.report.reading import rows_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

DATA = simulate.gravity(60, seed=0).assign(link=lambda d: 1 * (d.trade > 0))
DATA["kind"] = np.array(["a", "b", "c"])[DATA.index % 7 % 3]
PANEL = simulate.panel(30, 6).draw(seed=0)
EFFECTS, BY_YEAR = "exporter + importer", "exporter^year + importer^year"


def fit(terms="ldist + legal", levels=(0.6, 0.95), **options):
    model = dyadreg.distreg(f"trade ~ {terms} | {EFFECTS}", DATA, event="above")
    return model.fit(levels, **options)


def in_panel(effects=BY_YEAR, terms="rta", **options):
    return dyadreg.distreg(f"trade ~ {terms} | {effects}", PANEL).fit([0.5, 0.7], **options)


def test_a_difference_of_estimators_blames_the_right_one():
    conditional, corrected = fit(), fit(method="bc")
    for gap in (
        dyadreg.difference(conditional, corrected),
        dyadreg.difference(corrected, conditional),
    ):
        assert "too sparse to trust the bias correction at 0.95" in flat(gap.summary())
        assert "conditional estimator" not in flat(gap.summary()) + flat(gap.table())
        assert "Prefer method" not in flat(gap.summary())
        assert gap.diagnostics["rows_kept"].tolist() == corrected.diagnostics["rows_kept"].tolist()


def test_a_difference_says_what_it_is_a_difference_of():
    margins = (fit(terms, method="bc").get_margeff() for terms in ("ldist", "ldist + I(legal > 0)"))
    gap = dyadreg.difference(*margins)
    assert "first fit's average effects on P(trade > threshold) less" in flat(gap.table())
    assert "log" not in flat(gap.table()) and "differences of average effects" in repr(gap)
    assert "difference of average effects is the same" in flat(gap.equality_table())
    assert "Second fit: trade \\textasciitilde{} ldist + I(legal" in flat(gap.summary().as_latex())


def test_a_difference_of_fits_with_other_quantiles_or_effects():
    gap = dyadreg.difference(
        in_panel(within_groups=True), in_panel(f"{BY_YEAR} + exporter^importer")
    )
    rows = rows_of(gap.table())
    assert rows["Threshold"] == ["each fit's own"] * 2
    assert rows["exporter^importer FE"] == ["No vs. Yes"] * 2
    assert "First fit: Thresholds are the quantiles within each year" in flat(gap.table())
    assert gap.plot().axes[0].get_xlabel() == "Quantile of trade"


def test_average_effects_are_not_called_coefficients():
    margins = fit(method="bc").get_margeff()
    assert "coefficient" not in flat(margins.summary()) and "average effects" in repr(margins)
    assert "Prefer method" not in flat(margins.summary())
    below = dyadreg.distreg(f"trade ~ ldist | {EFFECTS}", DATA).fit(0.6, method="bc").get_margeff()
    text = flat(dyadreg.table([below, smf.ols("trade ~ ldist", DATA).fit()]))
    assert "(1): Average effects on" in text and "Logit" not in text and "opposite ways" in text
    assert "Units differ in the average effects" in flat(dyadreg.table([fit(), margins]))


def test_a_note_keeps_its_column():
    fits = [
        in_panel(effects, "rta + ldist") for effects in (BY_YEAR, f"{BY_YEAR} + exporter^importer")
    ]
    text = flat(dyadreg.table(fits, quantiles=0.5))
    assert "(2): ldist is absorbed by the pair effects" in text


def test_other_estimators_are_named():
    log_link = sm.families.Gaussian(sm.families.links.Log())
    fits = [
        pyfixest.feols("trade ~ legal | exporter | ldist ~ border", DATA),
        smf.glm("I(trade + 1) ~ ldist", DATA, family=log_link).fit(),
        smf.quantreg("trade ~ ldist", DATA).fit(q=0.75),
        pyfixest.quantreg("trade ~ ldist", DATA[:400], quantile=0.9),
        pyfixest.feglm("link ~ ldist | exporter", DATA, family="probit"),
    ]
    table = dyadreg.table([fit(levels=0.6), *fits])
    wanted = ["IV", "Gaussian GLM, log link", "Quantile 0.75", "Quantile 0.9", "Probit"]
    assert rows_of(table)["Estimator"][1:] == wanted and rows_of(table)["Variance"][3] == "kernel"
    for quantile_fit in fits[2:4]:
        assert "clustered" not in flat(dyadreg.table([fit(), quantile_fit]))


def test_a_binomial_glm_of_true_and_false_models_false():
    glm = smf.glm("I(trade > 0) ~ ldist", DATA, family=sm.families.Binomial()).fit()
    assert glm.params["ldist"] > 0 > fit().params.loc["ldist", 0.6]
    text = flat(dyadreg.table([fit(levels=0.6), glm]))
    assert "(2): Models the chance that I(trade > 0) is False" in text
    assert "positive means a lower outcome in (2)" in text
    assert "opposite ways" in flat(fit().plot("ldist", compare={"GLM": glm}).get_supxlabel())


def test_units_beside_average_effects():
    margins = dyadreg.logit(f"link ~ ldist | {EFFECTS}", DATA).fit(method="bc").get_margeff()
    for linear in (
        smf.ols("link ~ ldist", DATA).fit(),
        pyfixest.feols("link ~ ldist | exporter", DATA),
    ):
        assert "Units differ" not in flat(dyadreg.table([margins, linear]))
    logit = smf.logit("link ~ ldist", DATA).fit(disp=0)
    assert "Units differ in Logit" in flat(dyadreg.table([margins, logit]))


def test_effects_that_are_not_known_are_left_blank():
    by_hand = pd.get_dummies(DATA[["ldist", "exporter"]], dtype=float)
    fits = [
        fit(levels=0.6),
        sm.OLS(DATA.trade, by_hand).fit(),
        smf.ols("trade ~ ldist", DATA).fit(),
    ]
    assert rows_of(dyadreg.table(fits, terms="ldist"))["exporter FE"] == ["Yes", "", "No"]
    combined = PANEL.assign(ey=PANEL.exporter + PANEL.year.astype(str))
    fits = [in_panel(), pyfixest.feols("trade ~ rta | ey", combined)]
    rows = rows_of(dyadreg.table(fits, quantiles=0.5))
    assert rows["exporter^year FE"] == ["Yes", ""] and rows["ey FE"] == ["", "Yes"]


def test_another_packages_base_is_inferred():
    ours = fit("C(kind)")
    other = smf.ols("trade ~ C(kind)", DATA.astype({"kind": pd.CategoricalDtype([*"bac"])})).fit()
    assert rows_of(dyadreg.table([ours, other], quantiles=0.6))["Base of C(kind)"] == ["a", "b"]
    assert "differs: a vs. b" in flat(ours.plot(compare={"OLS": other}).get_supxlabel())


def test_a_separated_treatment_is_not_to_be_dropped():
    data = DATA.assign(treated=DATA.trade > DATA.trade.quantile(0.99))
    text = flat(dyadreg.distreg(f"trade ~ ldist + treated | {EFFECTS}", data).fit(0.6).summary())
    assert "may be large but has no finite estimate" in text and "Drop" not in text
