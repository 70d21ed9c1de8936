"""Counterfactuals where a term separates, the outcome is logged, or only some rows are chosen."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg import DyadregError, DyadregWarning, simulate
from tests.networks import flat

GRAVITY = simulate.gravity(60, seed=0)
PANEL = simulate.panel(30, 6).draw(seed=0)
PAIRS = "trade ~ rta | exporter^year + importer^year + exporter^importer"


def legal_effect(outcome="trade", data=GRAVITY, **options):
    model = dyadreg.distreg(f"{outcome} ~ ldist + legal | exporter + importer", data)
    return model.fit([0.6, 0.8], method="bc").counterfactual(
        {"legal": 1}, baseline={"legal": 0}, **options
    )


def test_shares_have_errors_under_pair_effects():
    model = dyadreg.distreg(PAIRS, simulate.panel(20, 30).draw(seed=0))
    found = {
        by: model.fit(thresholds=0, method="bc", cov_type=by)
        .counterfactual({"rta": 0})
        .zero_share()
        for by in ("dyad", "pair", "model")
    }
    for by in ("dyad", "pair"):
        np.testing.assert_allclose(found[by]["se"].iloc[:2], [0.0036, 0.0053], rtol=0.12)
        np.testing.assert_allclose(found[by]["se"], found["model"]["se"], rtol=0.2)


def test_node_errors_of_average_effects_under_pair_effects():
    model = dyadreg.distreg(PAIRS, simulate.panel(40, 5).draw(seed=0))
    by_dyad, by_node = (
        model.fit(thresholds=0, method="bc", cov_type=by).get_margeff() for by in ("dyad", "node")
    )
    assert 1 < by_node.bse.iat[0, 0] / by_dyad.bse.iat[0, 0] < 1.7
    assert abs(by_node.influence("node").sum().item()) < 1e-10
    assert "cov_type='node'" not in flat(by_dyad.summary())


@pytest.mark.parametrize("cov_type", ["dyad", "pair"])
def test_a_difference_of_average_effects_matches_periods(cov_type):
    def margins(formula, data):
        model = dyadreg.distreg(formula, data)
        return model.fit(thresholds=0, method="bc", cov_type=cov_type).get_margeff()

    early, late = (margins(PAIRS, PANEL[rows]) for rows in (PANEL.year < 2004, PANEL.year > 0))
    swapped = "trade ~ rta | importer^year + exporter^year + exporter^importer"
    gap, same = (dyadreg.difference(early, fit).bse for fit in (late, margins(swapped, PANEL)))
    np.testing.assert_allclose(gap, same, 1e-6)
    renamed = PANEL.assign(exporter=PANEL.exporter + "x", importer=PANEL.importer + "x")
    for formula in (PAIRS, PAIRS.removesuffix(" + exporter^importer")):
        apart = margins(formula, renamed)
        wanted = np.hypot(early.bse, apart.bse)
        np.testing.assert_allclose(dyadreg.difference(early, apart).bse, wanted, 1e-6)


def test_a_term_that_separates_at_zero_loses_only_the_share_of_zeros():
    change = legal_effect(data=GRAVITY[(GRAVITY.legal == 0) | (GRAVITY.trade > 0)])
    effects = change.quantile_effects([0.7, 0.8, 0.9])
    assert effects.notna().all(axis=None)
    assert (effects["lower"] > 0).all()
    with pytest.warns(
        DyadregWarning, match="share of zeros has no estimate: a coefficient is missing"
    ):
        assert change.zero_share()["estimate"].isna().all()


def test_a_logged_outcome_is_not_logged_again():
    wanted = legal_effect("log(1 + trade)").quantile_effects([0.7, 0.9], scale="level")
    for outcome in ("log(1 + trade)", "log1p(trade)", "I(np.log1p(trade))"):
        change = legal_effect(outcome)
        np.testing.assert_allclose(change.quantile_effects([0.7, 0.9]), wanted)
        assert "log points" not in flat(change.table([0.7]))
    assert "log points" in flat(legal_effect("log(trade)").table([0.7], scale="level"))
    named = legal_effect("ln_trade", GRAVITY.assign(ln_trade=np.log1p(GRAVITY.trade)))
    for call in (named.table, named.quantile_effects, lambda _: named.plot("effect")):
        with pytest.raises(DyadregError, match="named like a log.*scale='level'"):
            call([0.7])
    plain = legal_effect("value", GRAVITY.assign(value=np.log1p(GRAVITY.trade)))
    effects = (one.quantile_effects([0.7, 0.9], scale="level") for one in (named, plain))
    np.testing.assert_allclose(*effects)


@pytest.mark.parametrize(
    "where", ["trade > 0", "trade > 0 & legal == 1", lambda d: d.trade > 5, GRAVITY.trade > 0]
)
def test_rows_cannot_be_picked_by_their_outcome(where):
    with pytest.raises(DyadregError, match="by their outcome.*covariates or ids"):
        legal_effect(where=where)


def shares(where, data=PANEL):
    res = dyadreg.distreg("trade ~ rta | exporter^year + importer^year", data).fit(
        thresholds=0, method="mle"
    )
    return res.counterfactual({"rta": 0}, where=where).distribution()


def test_where_is_read_as_a_formulas_condition():
    as_text = PANEL.astype({"year": str})
    for where in ("year != 2001", "year >= 2002"):
        with pytest.raises(DyadregError, match="can never hold: year holds '2000'"):
            shares(where, as_text)
    for where, message in {"": "empty", "yr > 1": "'yr' in where", "year >": "Cannot read"}.items():
        with pytest.raises(DyadregError, match=message):
            shares(where)
    with pytest.warns(DyadregWarning, match="year is never 1999"):
        shares("year != 1999")
    wanted = shares(PANEL.year.isin([2001, 2002]))
    spellings = ["year %in% 2001:2002", "2000 < year < 2003", "year == [2001, 2002]"]
    for where in [*spellings, "`year` > 2000 and not year > 2002", "abs(year - 2001.5) < cos(0)"]:
        pd.testing.assert_frame_equal(shares(where), wanted)
    pd.testing.assert_frame_equal(shares("year %in% c('2001', '2002')", as_text), wanted)


def test_a_quantile_in_the_top_category():
    data = GRAVITY.assign(trade=np.digitize(GRAVITY.trade, [0.1, 3, 15]))
    res = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data).fit(method="bc")
    change = res.counterfactual({"legal": 1})
    assert (data.trade == 3).mean() > 0.12
    top = change.quantile_function([0.95]).droplevel(1)
    assert top.to_numpy().tolist() == [[3, 3, 3], [3, 3, 3], [0, 0, 0]]
    assert "Quantile 0.9 " in flat(change.table(scale="level"))


def test_a_list_in_the_formula_is_copied():
    members = ["C01", "C02", "C03", "C04", "C05", "C06", "C07", "C08"]
    terms = "ldist + I(exporter %in% members & importer %in% members)"
    res = dyadreg.distreg(f"trade ~ {terms} | exporter + importer", GRAVITY).fit(0.6, method="bc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        before = res.get_margeff().params
        members += [f"C{n}" for n in range(10, 40)]
        pd.testing.assert_frame_equal(res.get_margeff().params, before)
