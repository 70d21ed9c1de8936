"""Odds ratios and factors, in tables and in frames."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError
from tests.networks import flat, network
from tests.report.examples import EFFECTS, LINKED, YEAR, fit_above, fit_year
from tests.report.reading import numbers, rows_of


def test_a_frame_of_odds_ratios():
    res = fit_year()
    plain, ratios = res.tidy(0.1), res.tidy(0.1, exponentiate=True)
    transformed = ["estimate", "lower", "upper"]
    assert_allclose(ratios[transformed], np.exp(plain[transformed]))
    slope = (np.exp(plain.estimate + 1e-6) - np.exp(plain.estimate - 1e-6)) / 2e-6
    assert_allclose(ratios["se"], slope * plain["se"], rtol=1e-7)
    assert ratios.drop(columns=[*transformed, "se"]).equals(
        plain.drop(columns=[*transformed, "se"])
    )


@pytest.mark.parametrize(("show", "under"), [("se", ["se"]), ("ci", ["lower", "upper"])])
def test_a_table_of_factors_beside_ppml(show, under, ppml):
    effects = fit_year().elasticities().at(0.7)
    fits = {"Quantile": effects, "Mean": ppml}
    plain, ratios = (
        dyadreg.table(fits, terms="rta", show=show, exponentiate=on).as_text().splitlines()
        for on in (False, True)
    )
    (at,) = (number for number, line in enumerate(ratios) if line.startswith("rta"))
    wanted = effects.tidy(exponentiate=True).set_index("term").loc["rta"]
    assert_allclose(numbers([ratios[at]]), [wanted.estimate, np.exp(ppml.params["rta"])], atol=5e-4)
    assert_allclose(numbers([ratios[at + 1]])[: len(under)], wanted[under].astype(float), atol=5e-4)
    assert ratios[at].count("*") == plain[at].count("*")
    notes = " ".join(ratios)
    assert "Factors by which" in notes
    assert "Stars test a ratio of 1" in notes
    assert "log points" not in notes
    assert ("Delta-method" in notes) == (show == "se")


def test_stars_test_a_ratio_of_one():
    noise = YEAR.assign(z=np.random.default_rng(1).normal(size=len(YEAR)))
    res = fit_year("rta + z", noise).at(0.7)
    assert res.pvalues["z"] > 0.1
    assert "*" not in rows_of(res.table(exponentiate=True))["z"][0]
    assert "Odds ratios for" in res.to_latex(exponentiate=True)


def test_a_difference_becomes_a_ratio():
    fits = [fit_year().at(0.7), fit_year(method="bc").at(0.7)]
    table = dyadreg.table([*fits, dyadreg.difference(*fits)], exponentiate=True, digits=5)
    first, second, ratio = numbers(rows_of(table)["rta"])
    assert ratio == pytest.approx(first / second, abs=1e-4)
    assert rows_of(table)["Shows"] == ["odds ratio", "odds ratio", "ratio"]


def test_what_has_no_ratio_is_refused():
    margins = dyadreg.logit(f"link ~ ldist | {EFFECTS}", LINKED).fit(method="bc").get_margeff()
    in_levels = fit_year().elasticities(scale="level")
    for res in (margins, in_levels):
        for call in (res.table, res.to_latex, res.tidy):
            with pytest.raises(DyadregError, match="log odds or log points"):
                call(exponentiate=True)
    for other in (smf.ols("trade ~ ldist", LINKED), smf.probit("link ~ ldist", LINKED)):
        with pytest.raises(DyadregError, match="those of (OLS|Probit)"):
            dyadreg.table([fit_above(), other.fit()], exponentiate=True)


def test_a_pooled_factor_is_called_a_geometric_mean():
    model = dyadreg.distreg("exp(y) ~ a + b | i + j", network(24))
    pooled, each = (fit([0.4, 0.6]).elasticities() for fit in (model.fit_pooled, model.fit))
    factors = each.tidy(exponentiate=True).query("term == 'b'")["estimate"]
    found = pooled.tidy(exponentiate=True).query("term == 'b'")["estimate"].item()
    assert found == pytest.approx(np.sqrt(factors.prod()))
    assert "geometric mean" in flat(pooled.table(exponentiate=True))
    assert "geometric mean" not in flat(pooled.table()) + flat(each.table(exponentiate=True))
