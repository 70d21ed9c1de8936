"""What stands in a table's cells, rows and columns."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError
from dyadreg.report.tables import layout
from dyadreg.report.tables.layout import Notation
from tests.networks import FORMULA, flat, network
from tests.report.examples import (
    BY_YEAR,
    LABELS,
    SMALL_PANEL,
    TRADE,
    YEAR,
    fit_year,
)
from tests.report.reading import READERS, Cells, numbers, rows_of


@pytest.mark.parametrize("show", ["se", "ci"])
@pytest.mark.parametrize("form", READERS)
def test_cells_belong_to_their_terms(fit, form, show):
    levels = [0.7, 0.3]
    table = fit.table(
        thresholds=levels,
        terms=["b", "a"],
        labels={"a": "b", "b": "Other"},
        digits=5,
        show=show,
        alpha=0.1,
    )
    rows = READERS[form](table)
    assert numbers(rows[0]) == levels
    assert [rows[n][0].strip() for n in (1, 3)] == ["Other", "b"]
    for term, top, under in (("b", *rows[1:3]), ("a", *rows[3:5])):
        assert_allclose(numbers(top), fit.params.loc[term, levels], atol=5e-6)
        intervals = fit.conf_int(0.1).xs(term, level=1).loc[levels].to_numpy().ravel()
        assert_allclose(
            numbers(under), fit.bse.loc[term, levels] if show == "se" else intervals, atol=5e-6
        )
        assert (
            "".join(top).count("*")
            == (fit.pvalues.loc[term, levels].to_numpy()[:, None] < [0.1, 0.05, 0.01]).sum()
        )


def test_number_formats():
    shown = [str(layout.number(value, 3)) for value in (0.5, -0.00001, 2e12)]
    assert shown == ["0.500", "0.000", "2.00e+12"]
    assert str(layout.pvalue(1e-5)) == "<0.001"


@pytest.mark.parametrize(
    ("estimates", "errors", "wanted"),
    [
        ([-0.836, 1.2], [3e-5, 0.1], "-0.836 1.200 (<0.001) (0.100)"),
        ([0.004, 0.0006], [0.001, 0.0002], "0.00400 0.00060 (0.00100) (0.00020)"),
        ([0.002, 0.5], [0.15, 0.2], "0.002 0.500 (0.150) (0.200)"),
        ([3e-8, 2e-9], [1e-8, 1e-9], "3.00e-08 2.00e-09 (1.00e-08) (1.00e-09)"),
        ([3e10, 2.0], [1e9, 1.0], "3.00e+10 2.00e+00 (1.00e+09) (1.00e+00)"),
    ],
)
def test_one_notation_in_a_row(estimates, errors, wanted):
    notation = Notation.for_row(estimates, errors, 3)
    cells = [*map(notation.estimate, estimates), *map(notation.error, errors)]
    assert " ".join(map(str, cells)) == wanted


def test_a_tiny_error_is_a_bound_in_print_and_a_number_in_a_spreadsheet(five):
    ppml = smf.glm("I(1e6 * trade) ~ ldist", TRADE, family=sm.families.Poisson()).fit()
    table = dyadreg.table([five, ppml], quantiles=0.7, terms="ldist")
    assert "(<0.001)" in flat(table)
    assert "e-0" not in flat(table)
    assert f"{ppml.bse['ldist']:.2e}" in table.as_csv()


def test_choosing_columns(fit):
    wanted = fit.table(thresholds=[0.7, 0.3]).as_text()
    assert fit.table(quantiles=[0.7, 0.3]).as_text() == wanted != fit.table().as_text()
    with pytest.raises(dyadreg.DyadregError, match="not both"):
        fit.table(quantiles=[0.7], thresholds=[0.7])
    with pytest.raises(dyadreg.DyadregError, match="outcome values"):
        dyadreg.distreg(FORMULA, network(12)).fit(thresholds=[0.5]).table(quantiles=[0.5])
    with pytest.raises(TypeError, match="captions"):
        fit.to_latex(captions="Title")


def test_default_columns_have_estimates():
    data = network(30).assign(y=lambda d: np.floor(np.exp(d.y)))
    res = dyadreg.distreg("y ~ a | i + j", data).fit(thresholds=np.unique(data.y)[-25:])
    assert res.params.isna().sum().sum() > 1
    for table in (res.table(), dyadreg.table([res, res])):
        assert "—" not in rows_of(table)["a"]
        assert len(rows_of(table)["a"]) >= 5


def test_default_quantile_effects_lie_above_the_zeros():
    data = network(110).assign(y=lambda d: np.exp(d.y) * (d.y > d.y.quantile(0.95)))
    res = dyadreg.distreg("y ~ a + b | i + j", data).fit(thresholds=0, method="bc")
    rows = Cells(res.counterfactual({"b": 1}, draws=500).table().as_html()).rows
    quantiles = [row for row in rows if row[0].startswith("Quantile 0.9")]
    assert len(quantiles) >= 3
    assert not any("—" in row for row in quantiles)


def test_headings_and_pvalues():
    res = fit_year()
    assert rows_of(res.table())["Quantile"] == ["0.2 (zeros)", "0.5", "0.7"]
    assert "0 (zeros)" in str(fit_year(quantiles=None, thresholds=[0, 3]).table())
    rows = Cells(res.equality_table(pvalues=True).as_html()).rows
    assert_allclose(
        numbers(rows[3]),
        res.test_equality().loc["rta", ["supt_pvalue", "wald_pvalue"]].astype(float),
        atol=5e-4,
    )
    assert res.table().as_html() == res._repr_html_()


def test_side_by_side(fit):
    data = network(30)
    other = dyadreg.distreg("y ~ b | i + j", data).fit([0.4, 0.5], method="bc", cov_type="pair")
    link = dyadreg.logit("I(y > 0) ~ a | i + j", data).fit()
    rows = READERS["html"](
        dyadreg.table({"One": fit, "Two": other, "Link": link}, thresholds=[0.5])
    )
    assert rows[0] == ["", "One", "Two", "Link"]
    assert rows[3][2] == rows[5][3] == ""
    assert rows[2] == ["", "(1)", "(2)", "(3)"]
    assert_allclose(
        numbers(rows[5]), [fit.params.loc["b", 0.5], other.params.loc["b", 0.5]], atol=5e-4
    )
    assert ["Variance", "node", "pair", "node"] in rows
    assert [
        "Estimator",
        "CMLE",
        "BC",
        "CMLE",
    ] in rows


def test_facts_go_in_rows():
    fits = [
        fit_year("rta * ldist"),
        fit_year("ldist * rta", SMALL_PANEL, BY_YEAR, cov_type="node"),
        fit_year("rta", SMALL_PANEL, "year^importer + exporter^year + importer^exporter"),
        dyadreg.distreg("I(2 * trade) ~ rta | exporter + importer", YEAR).fit(0.5, method="bc"),
    ]
    own = {"Sample": ["2004", "All", "All", 2004], "Controls": True}
    rows = rows_of(dyadreg.table(fits, quantiles=[0.5], labels=LABELS, rows=own))
    assert rows["Outcome"] == ["Trade_$"] * 3 + ["I(2 * trade)"]
    assert rows["Origin FE"] == ["Yes", "No", "No", "Yes"]
    assert rows["Origin × Year FE"] == ["No", "Yes", "Yes", "No"]
    assert rows["importer × Origin FE"] == ["No", "No", "Yes", "No"]
    assert rows["Sample"] == ["2004", "All", "All", "2004"]
    assert rows["Controls"] == ["Yes"] * 4
    assert len(numbers(rows["RTA & 5% #1 × ldist"])) == 2
    assert sum("ldist" in k for k in rows) == 2
    assert rows_of(dyadreg.table(fits[:2], rows={"S": ["a", "b"]}))["S"] == [*"aaabbb"]
    with pytest.raises(DyadregError, match="has 3 values"):
        dyadreg.table(fits[:2], rows={"S": [1, 2, 3]})


def test_labels_cover_levels():
    data = YEAR.assign(kind=np.array(["fta", "cu", "none"])[YEAR.index % 7 % 3])
    res = fit_year("C(kind) + i(since, ldist, keep=c(0, 1))", data)
    labels = {"fta": "Free trade", "since": "Age", 0: "new", "ldist": dyadreg.Latex("$d$")}
    rows = rows_of(res.table(labels=labels))
    assert {"Free trade", "C(kind)[T.none]", r"Age: new $\times$ $d$"} <= {*rows}
    assert "Type: none" in rows_of(res.table(labels={"kind": "Type"}))


def test_one_label_for_two_terms_or_effects(five):
    other = dyadreg.distreg("trade ~ I(1 * ldist) | exporter + importer", TRADE).fit(0.7)
    labels = {"ldist": "Distance", "I(1 * ldist)": "Distance", "legal": "Tie", "language": "Tie"}
    labels |= {"exporter": "Country", "importer": "Country"}
    rows = Cells(dyadreg.table([five, other], quantiles=0.7, labels=labels).as_html()).rows
    titles = [row[0] for row in rows if row[0]]
    assert len(set(titles)) == len(titles)
    assert {"Tie (legal)", "Tie (language)"} <= set(titles)
    assert all(next(row for row in rows if row[0] == "Distance"))
    assert "Country FE" in titles


def test_equality_table(fit):
    rows = READERS["latex"](fit.equality_table([0.5, 0.7], digits=4))
    wanted = [
        fit.between(high=high).test_equality().loc["b", ["supt", "wald"]] for high in (0.5, 0.7)
    ]
    assert_allclose(numbers(rows[3]), np.concatenate(wanted).astype(float), atol=5e-4)


def test_one_mapping_of_labels_serves_many_tables(fit):
    assert str(fit.table(labels={"A": "x", "bb": "y"})) == str(fit.table())


@pytest.mark.parametrize(("argument", "value"), [("thresholds", 0.5), ("quantiles", 0.4)])
def test_a_threshold_that_one_fit_lacks_names_that_fit(argument, value):
    model = dyadreg.distreg(FORMULA, network(20))
    fits = [model.fit(**{argument: [value, other]}) for other in (0.7, 0.8)]
    fits.insert(1, model.fit(**{argument: [0.3, 0.6]}))
    with pytest.raises(DyadregError, match=r"Fit 2 of 3 \(y ~ a.*thresholds='all'"):
        dyadreg.table(fits, **{argument: [value]})
    assert len(rows_of(dyadreg.table(fits, thresholds="all"))["a"]) == 6


def test_a_csv_down_the_page_names_its_errors_and_its_intervals():
    res = dyadreg.distreg("y ~ a | i + j", network(20)).fit(np.arange(2, 12) / 13)
    assert "(interval)" not in res.table(quantiles="all").as_csv()
    assert "(s.e.)" in res.table(quantiles="all").as_csv()
    assert "(interval)" in res.table(quantiles="all", show="ci").as_csv()


@pytest.mark.parametrize("option", [{"stars": ["a"]}, {"notes": 3}, {"caption": 3}])
def test_an_option_of_the_wrong_type_is_named(option, fit):
    with pytest.raises(dyadreg.DyadregError, match=next(iter(option))):
        fit.table(**option)
