"""Two fits are compared only where their terms and labels mean the same."""

import numpy as np
import pytest

import dyadreg
from dyadreg import DyadregError, DyadregWarning, simulate
from tests.networks import flat

GRAVITY = simulate.gravity(60, seed=0)
PANEL = simulate.panel(30, 6).draw(seed=0)
PANEL["ever"] = PANEL.groupby(["exporter", "importer"]).rta.transform("max")
PANEL = PANEL.assign(**{f"d{t}": PANEL.ever * (PANEL.year == 2000 + t) for t in range(6)})
EARLY = PANEL[PANEL.year < 2003]


def with_pairs(terms, data):
    formula = f"trade ~ {terms} | exporter^year + importer^year + exporter^importer"
    return dyadreg.distreg(formula, data).fit(thresholds=0)


@pytest.mark.parametrize("terms", ["i(year, ever)", "ever:C(year)", "d0 + d1 + d2 + d3 + d4 + d5"])
def test_collinearity_chooses_a_base(terms):
    with pytest.raises(DyadregError, match="Give both one base"):
        dyadreg.difference(with_pairs(terms, PANEL), with_pairs(terms, EARLY))


def test_with_one_base_the_fits_agree():
    fits = (with_pairs("i(year, ever, ref=2000)", data) for data in (PANEL, EARLY))
    assert (dyadreg.difference(*fits).pvalues > 0.1).all(axis=None)


def test_a_table_shows_bases_that_differ():
    first, second = (with_pairs(f"i(year, ever, ref={year})", EARLY) for year in (2000, 2001))
    assert "Base of year:ever 2000 2001" in flat(dyadreg.table([first, second]))
    assert "Base of" not in flat(dyadreg.table([first, first]))


def test_a_transform_that_differs_between_fits():
    def change(term, data=GRAVITY):
        formula = f"trade ~ {term} | exporter + importer"
        return dyadreg.difference(
            *(dyadreg.distreg(formula, d).fit(0.7) for d in (data, data[:2000]))
        )

    with pytest.raises(dyadreg.DyadregError, match="different scales.*as a column"):
        change("scale(ldist)")
    once = change("z", GRAVITY.assign(z=GRAVITY.ldist / GRAVITY.ldist.std()))
    for found in (once, change("center(ldist)")):
        np.testing.assert_allclose(found.tvalues, change("ldist").tvalues, 1e-6)


def test_ids_that_differ_between_fits_only_by_case():
    def fit(data):
        return dyadreg.distreg("trade ~ ldist | exporter + importer", data).fit(0.7)

    ids = ["exporter", "importer"]
    lower = GRAVITY[:2000].assign(**{name: GRAVITY[name].str.lower() for name in ids})
    with pytest.raises(dyadreg.DyadregError, match="'C.*' is 'c.*' in the second"):
        dyadreg.difference(fit(GRAVITY), fit(lower))
    others = lower.assign(**{name: "other " + lower[name] for name in ids})
    with pytest.warns(DyadregWarning, match="no id in common"):
        dyadreg.difference(fit(GRAVITY), fit(others))


def test_a_label_that_one_fit_merged():
    formula = "trade ~ ldist | exporter + importer"
    filled = GRAVITY.assign(trade=GRAVITY.trade + np.cos(GRAVITY.index))
    halved = GRAVITY[:2000].assign(trade=lambda d: d.trade * (d.trade > 1))
    merged, whole, also = (
        dyadreg.distreg(formula, data).fit([0.2, 0.4, 0.8]) for data in (GRAVITY, filled, halved)
    )
    with pytest.raises(DyadregError, match="no quantile 0.2"):
        dyadreg.difference(merged, whole).at(0.2)
    gap = dyadreg.difference(merged, also)
    assert gap.at(0.2).params.item() == (merged.at(0.2).params - also.at(0.2).params).item()


def test_the_informative_share_of_a_pooled_fit():
    model = dyadreg.distreg("trade ~ ldist | exporter + importer", GRAVITY)
    levels = np.linspace(0.55, 0.95, 40)
    each = model.fit(levels).diagnostics["informative_share"]
    assert model.fit_pooled(levels).diagnostics["informative_share"] == pytest.approx(each.mean())
