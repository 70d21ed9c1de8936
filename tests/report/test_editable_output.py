"""Tables that an author can edit, and that need no editing."""

import shutil
import subprocess

import matplotlib
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError, simulate
from dyadreg.report.tables.cells import Notation
from tests.networks import GRAVITY, flat, network
from tests.report.reading import Cells, rows_of

DATA = simulate.gravity(100, seed=0)
PANEL = simulate.panel(30, 6).draw(seed=0)
BY_YEAR = "exporter^year + importer^year"
LEVELS = [0.55, 0.6, 0.7, 0.8, 0.9]


@pytest.fixture(scope="module")
def five():
    return dyadreg.distreg(GRAVITY, DATA).fit(LEVELS)


def events(data=PANEL, reference=-1, **options):
    model = dyadreg.distreg(f"trade ~ i(since, ref={reference}) | {BY_YEAR}", data, event="above")
    return model.fit([0.5, 0.7], **options)


def test_a_cell_is_its_number_and_its_stars(five):
    for options in ({}, {"show": "ci"}, {"digits": 4}):
        latex = five.to_latex(tabular_only=True, **options)
        rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
        assert max(len(cell.strip()) for row in rows for cell in row[:-2].split("&")) <= 40
        assert max(map(len, rows)) <= 150 and "phantom" not in latex


def test_tables_compile_anywhere(five, pdflatex):
    labels = {"ldist": "Common legal systems", "language": "x" * 20}
    latex = five.to_latex(labels=labels, caption="Five columns")
    text, log = pdflatex(latex + five.summary().as_latex())
    assert "Overfull" not in log and "Common legal systems" in text
    assert "Quadruples" in pdflatex(five.to_latex(tabular_only=True))[0]
    long = dyadreg.distreg(GRAVITY, DATA[:3000]).fit(np.arange(0.6, 0.95, 0.005))
    latex += long.to_latex(quantiles="all", caption="Long", label="long")
    text, log = pdflatex(latex, "booktabs,graphicx", "[twocolumn]{article}")
    assert "Overfull" not in log and "Table 2: Long (continued)" in flat(text) and "0.945" in text
    if subprocess.run(["kpsewhich", "beamer.cls"], capture_output=True).stdout:
        frame = rf"\begin{{frame}}{five.to_latex(terms='ldist', caption='Slide')}\end{{frame}}"
        assert "Overfull" not in pdflatex(frame, "booktabs", "{beamer}")[1]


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
    ppml = smf.glm("I(1e6 * trade) ~ ldist", DATA, family=sm.families.Poisson()).fit()
    table = dyadreg.table([five, ppml], quantiles=0.7, terms="ldist")
    assert "(<0.001)" in flat(table) and "e-0" not in flat(table)
    assert f"{ppml.bse['ldist']:.2e}" in table.as_csv()


def test_default_columns_have_estimates():
    data = network(30).assign(y=lambda d: np.floor(np.exp(d.y)))
    res = dyadreg.distreg("y ~ a | i + j", data).fit(thresholds=np.unique(data.y)[-25:])
    assert res.params.isna().sum().sum() > 1
    for table in (res.table(), dyadreg.table([res, res])):
        assert "—" not in rows_of(table)["a"] and len(rows_of(table)["a"]) >= 5


def test_default_quantile_effects_lie_above_the_zeros():
    data = network(110).assign(y=lambda d: np.exp(d.y) * (d.y > d.y.quantile(0.95)))
    res = dyadreg.distreg("y ~ a + b | i + j", data).fit(thresholds=0, method="bc")
    rows = Cells(res.counterfactual({"b": 1}, draws=500).table().as_html()).rows
    quantiles = [row for row in rows if row[0].startswith("Quantile 0.9")]
    assert len(quantiles) >= 3 and not any("—" in row for row in quantiles)


def test_one_label_for_two_terms_or_effects(five):
    other = dyadreg.distreg("trade ~ I(1 * ldist) | exporter + importer", DATA).fit(0.7)
    labels = {"ldist": "Distance", "I(1 * ldist)": "Distance", "legal": "Tie", "language": "Tie"}
    labels |= {"exporter": "Country", "importer": "Country"}
    rows = Cells(dyadreg.table([five, other], quantiles=0.7, labels=labels).as_html()).rows
    titles = [row[0] for row in rows if row[0]]
    assert len(set(titles)) == len(titles) and {"Tie (legal)", "Tie (language)"} <= set(titles)
    assert all(next(row for row in rows if row[0] == "Distance")) and "Country FE" in titles


def test_how_few_dyads_inform_a_treatment():
    pair = PANEL.exporter + PANEL.importer
    chosen = pair.isin(pair[PANEL.rta == 1].unique()[:60])
    data = PANEL.assign(rta=PANEL.rta * chosen)
    model = dyadreg.distreg(f"trade ~ rta | {BY_YEAR} + exporter^importer", data)
    res = model.fit(thresholds=20)
    moved = res.at(20).influence()["rta"] != 0
    count = sum(a + b in set(pair[chosen]) for a, b in moved[moved].index)
    crossing = (data.trade > 20)[chosen].groupby(pair).nunique().eq(2).sum()
    assert 0 < count <= crossing < 60
    for report in (res.table(), res.summary()):
        assert f"changes in 60 dyads, of which {count} inform" in flat(report)
    assert "rest on" not in flat(
        dyadreg.distreg("trade ~ legal | exporter + importer", DATA).fit(0.7).table()
    )


def test_markdown_as_pandoc_reads_it(five, tmp_path):
    if not shutil.which("pandoc"):
        pytest.skip("pandoc is not installed")
    awkward = {"ldist": "exporter^year^sector", "legal": '@smith [@b] a--b ... "q" it\'s {x} ~s~'}
    for caption in ("1986. Trade", "- a dash", "(1) First", "Table: one", "% of flows"):
        markdown = five.table(labels=awkward, caption=caption, quantiles=0.7).as_markdown()
        markdown.encode("cp1252")
        command = ["pandoc", "--from", "markdown", "--to", "html", "--wrap", "none"]
        html = subprocess.run(command, input=markdown, capture_output=True, encoding="utf-8").stdout
        assert f"<p>{caption}</p>" in html and "trade ≤ threshold" in html
        assert set(awkward.values()) <= {row[0] for row in Cells(html).rows}
    with pytest.raises(DyadregError, match="pandoc table.md -o table.docx"):
        five.table().save(tmp_path / "t.docx")


def test_signs_survive_in_pgf(pdflatex, tmp_path):
    if not subprocess.run(["kpsewhich", "pgf.sty"], capture_output=True).stdout:
        pytest.skip("TeX lacks pgf")
    data = network(30).assign(y=lambda d: pd.qcut(d.y, 3, ["<5 | low", "5_9 {é}", "10+"]))
    res = dyadreg.distreg("y ~ a + b | i + j", data, event="above").fit()
    with matplotlib.rc_context({"pgf.texsystem": "pdflatex", "pgf.rcfonts": False}):
        figure = res.plot(labels={"a": "x < 1 ≥ $2 \\ 5%", "b": "a > b # $ & $"}, draws=200)
        figure.savefig(tmp_path / "f.pgf")
    text = pdflatex(r"\input{f.pgf}", "pgf")[0].replace(" ", "")
    assert "¿" not in text and "¡" not in text
    assert all(part in text for part in ("x<1≥$2\\5%", "a>b#$&$", "<5|low", "y>c"))


def test_a_code_for_never_treated_does_not_squeeze_the_plot():
    ever = PANEL.groupby(["exporter", "importer"]).rta.transform("max") == 1
    ax = (
        events(PANEL.assign(since=PANEL.since.where(ever, -99)), "c(-1, -99)")
        .plot_event_study()
        .axes[0]
    )
    assert np.ptp(ax.get_xlim()) < 10 and ax.lines[0].get_xdata().tolist() == [-3, -2, 0, 1, 2, 3]


def test_an_event_study_takes_other_fits():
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


def test_overlaid_fits_have_one_line_each(five):
    others = {m: dyadreg.distreg(GRAVITY, DATA).fit(LEVELS, method=m) for m in ("mle", "bc")}
    ax = five.plot("ldist", compare=others).axes[0]
    assert sum(len(line.get_xdata()) == len(LEVELS) for line in ax.lines) == 3
    bars = [segment[:, 1] for segment in ax.collections[-1].get_segments()]
    assert_allclose(bars, others["bc"].conf_int().xs("ldist", level=1))
