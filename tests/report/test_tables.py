import csv
import io
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg.report.tables import cells
from tests.networks import FORMULA, network
from tests.report.reading import Cells, numbers

AWKWARD = r"[a] _%&#$^~\{}<>| é ñ ş ą ő ß -- τ ≤ *"


@pytest.fixture(scope="module")
def awkward():
    data = network(20).rename(columns={"a": AWKWARD, "b": "=b", "y": "y_$<b>", "i": "i&"})
    return dyadreg.distreg(f"`y_$<b>` ~ `{AWKWARD}` + `=b` | `i&` + j", data).fit([0.4, 0.6])


READERS = {
    "latex": lambda t: [
        line.split("&") for line in t.as_latex(tabular_only=True).splitlines() if "&" in line
    ],
    "markdown": lambda t: [
        line.split("|")[1:-1] for line in t.as_markdown().splitlines() if line[:2] == "| "
    ],
    "html": lambda t: Cells(t.as_html()).rows,
    "csv": lambda t: list(csv.reader(io.StringIO(t.as_csv()))),
    "text": lambda t: [line.split() for line in t.as_text().splitlines() if line[0] not in "=-"],
}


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
    assert numbers(rows[0]) == levels and [rows[n][0].strip() for n in (1, 3)] == ["Other", "b"]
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
    shown = [str(cells.number(value, 3)) for value in (0.5, -0.00001, 2e12)]
    assert shown == ["0.500", "0.000", "2.00e+12"] and str(cells.pvalue(1e-5)) == "<0.001"


def test_side_by_side(fit):
    data = network(30)
    other = dyadreg.distreg("y ~ b | i + j", data).fit([0.4, 0.5], method="bc", cov_type="pair")
    link = dyadreg.logit("I(y > 0) ~ a | i + j", data).fit()
    rows = READERS["html"](
        dyadreg.table({"One": fit, "Two": other, "Link": link}, thresholds=[0.5])
    )
    assert rows[0] == ["", "One", "Two", "Link"] and rows[3][2] == rows[5][3] == ""
    assert rows[2] == ["", "(1)", "(2)", "(3)"]
    assert_allclose(
        numbers(rows[5]), [fit.params.loc["b", 0.5], other.params.loc["b", 0.5]], atol=5e-4
    )
    assert ["Variance", "dyad", "pair", "dyad"] in rows and [
        "Estimator",
        "CMLE",
        "BC",
        "CMLE",
    ] in rows


def test_equality_table(fit):
    rows = READERS["latex"](fit.equality_table([0.5, 0.7], digits=4))
    wanted = [
        fit.between(high=high).test_equality().loc["b", ["supt", "wald"]] for high in (0.5, 0.7)
    ]
    assert_allclose(numbers(rows[3]), np.concatenate(wanted).astype(float), atol=5e-4)


def test_gaps_have_no_number_and_a_reason(gappy):
    rows = READERS["html"](gappy.table())
    assert rows[3][1] == rows[3][5] == "—" and rows[4][1] == ""
    assert "perfectly (separation)" in gappy.table().as_html()
    assert "rare at 0.2, 0.8: separation" in gappy.summary().as_html()
    assert "left out of its tests" in gappy.equality_table().as_html()


def test_text_stays_text(awkward):
    table = awkward.table(caption="<script>", notes="=1+1")
    page = Cells(table.as_html() + awkward.summary().as_html())
    assert (
        page.rows[1][0] == AWKWARD
        and "script" not in page.tags
        and "y_$<b>" not in awkward.summary().as_html()
    )
    first = [row[0] for row in READERS["csv"](table)]
    assert first[3] == "'=b" and first[-1] == "'=1+1" and first[1] == AWKWARD
    assert not any("(" in cell for row in READERS["csv"](table)[:5] for cell in row[1:])
    assert len(re.findall(r"(?<!\\)\|", table.as_markdown().splitlines()[4])) == 4


def test_every_latex_table_compiles(pdflatex, fit, gappy, awkward):
    data = network(14)
    tiny = dyadreg.distreg("y ~ I(a * 1e9) | i + j", data).fit([0.4, 0.6], maxiter=1)
    link = dyadreg.logit("I(y > 0) ~ a | i + j", data).fit()
    logs = dyadreg.distreg("log(y) ~ a | i + j", data.assign(y=data.y.clip(0))).fit([0.3, 0.7])
    parts = [
        awkward.to_latex(caption=AWKWARD, notes=[AWKWARD], label="tab:a_b"),
        fit.to_latex(tabular_only=True),
    ]
    for res in (fit, gappy, awkward, tiny, link, logs):
        parts += [
            res.to_latex(show="ci"),
            res.summary().as_latex(),
            dyadreg.table([res, fit]).as_latex(),
        ]
        parts += [res.equality_table().as_latex()] if res is not link else []
    parts.append(fit.to_latex(labels={"a": dyadreg.Latex(r"$\beta_{ij}$"), "b": "*star"}))
    text, _ = pdflatex("\\clearpage\n".join(parts))
    assert (
        "βij" in text and "*star" in text and "[a]" in text and "%&#$" in text and "{}<>|" in text
    )
    printed = next(line for line in text.splitlines() if line.strip().startswith("=b"))
    assert_allclose(numbers([printed]), awkward.params.loc["=b"], atol=5e-4)


def test_ninety_thresholds_fit_the_page(pdflatex):
    formula = "trade ~ ldist + legal + border + language + religion | exporter + importer"
    res = dyadreg.distreg(formula, dyadreg.simulate.gravity(157)).fit(
        np.arange(0.545, 0.9901, 0.005)
    )
    tables = [res.to_latex(), res.to_latex(show="ci"), dyadreg.table([res, res]).as_latex()]
    _, log = pdflatex("\\clearpage\n".join(tables))
    assert "Overfull" not in log and "too large" not in log
    text, _ = pdflatex(res.to_latex(thresholds="all", caption="All"))
    assert all(f"{value:.3f}" in text for value in res.params.loc["ldist"])


def test_a_wide_table_shrinks_to_the_text(pdflatex, fit):
    labels = {"a": "Regional trade agreement in force"}
    table = dyadreg.table([fit] * 3, quantiles=[0.3, 0.5, 0.7], labels=labels).as_latex()
    assert "Overfull" in pdflatex(table)[1]
    text, log = pdflatex(table, "booktabs,graphicx")
    assert "Overfull" not in log and text.count(f"{fit.bse.loc['a', 0.5]:.3f}") >= 3


def test_choosing_columns(fit):
    wanted = fit.table(thresholds=[0.7, 0.3]).as_text()
    assert fit.table(quantiles=[0.7, 0.3]).as_text() == wanted != fit.table().as_text()
    with pytest.raises(dyadreg.DyadregError, match="not both"):
        fit.table(quantiles=[0.7], thresholds=[0.7])
    with pytest.raises(dyadreg.DyadregError, match="outcome values"):
        dyadreg.distreg(FORMULA, network(12)).fit(thresholds=[0.5]).table(quantiles=[0.5])
    with pytest.raises(TypeError, match="captions"):
        fit.to_latex(captions="Title")


def test_files(fit, tmp_path):
    for suffix in ("tex", "md", "html", "csv", "txt"):
        fit.table().save(tmp_path / f"t.{suffix}")
        assert f"{fit.bse.iloc[0, 0]:.3f}" in (tmp_path / f"t.{suffix}").read_text(encoding="utf-8")
    assert fit.to_latex(tmp_path / "u.tex") == (tmp_path / "t.tex").read_text(encoding="utf-8")
    with pytest.raises(dyadreg.DyadregError, match="must end in"):
        fit.table().save(tmp_path / "t.xlsx")
    with pytest.raises(dyadreg.DyadregError, match="Did you mean 'a'"):
        fit.table(labels={"A": "x"})


def test_summary_states_the_model():
    res = dyadreg.distreg(FORMULA, network(12, receivers=15), network="bipartite").fit(0.5)
    text = " ".join(str(res.summary()).split())
    parts = ["P(y <= threshold)", "means a lower outcome", "Conditional ML", "clustered by dyad"]
    parts += ["Senders: 12", "Receivers: 15", "Dyads: 180", f"ples: {res.at(0.5).n_quadruples:,}"]
    assert all(part in text for part in parts)
    assert text.encode("cp1252")  # prints on Windows, also into a file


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


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "cp949"])
def test_text_prints_on_any_console(encoding, fit, gappy):
    short = dyadreg.distreg("y ~ a | i + j", network(14)).fit([0.4, 0.6], maxiter=1, method="bc")
    for res in (fit, gappy, short):
        shown = res.summary(), res.table(), res.equality_table(), res.diagnostics, res.at(0.4).model
        text = "".join(map(str, shown))
        assert text.encode(encoding).decode(encoding) == text


def test_other_table_makers_latex_compiles(pdflatex):
    import maketables
    from statsmodels.iolib.summary2 import summary_col

    data = dyadreg.simulate.panel(20, 3).draw()
    res = dyadreg.distreg("trade ~ rta | exporter^year + importer^year", data).fit([0.5, 0.7])
    text, _ = pdflatex(summary_col([res.at(0.5), res.at(0.7)]).as_latex())
    assert "trade at or below q0.5" in text
    latex = maketables.ETable(res).make(type="tex")
    assert "exporter-year" in latex and "^year" not in latex and latex.isascii()
