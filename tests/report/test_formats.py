"""Tables as LaTeX, HTML, Markdown, CSV and text, read by the programs that users have."""

import io
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError
from tests.networks import GRAVITY, flat, network
from tests.report.examples import (
    AWKWARD,
    TRADE,
    fit_year,
    in_panel,
)
from tests.report.reading import READERS, Cells, numbers


@pytest.mark.parametrize("options", [{}, {"show": "ci"}, {"digits": 4}])
def test_a_cell_is_its_number_and_its_stars(five, options):
    """An author can edit the source, since a cell holds no spacing or other machinery."""
    latex = five.to_latex(tabular_only=True, **options)
    lines = [line for line in latex.splitlines() if line.endswith(r"\\")]
    rows = [[cell.strip() for cell in line[:-2].split("&")] for line in lines]
    for term, row in zip(five.params.index, rows[1::2], strict=False):
        assert row[0] == term
        for level, cell in zip(map(float, rows[0][1:]), row[1:], strict=True):
            estimate = five.params.loc[term, level]
            number = f"{estimate:.{options.get('digits', 3)}f}"
            stars = "*" * sum(five.pvalues.loc[term, level] < size for size in (0.1, 0.05, 0.01))
            wanted = f"${number}$" if estimate < 0 else number
            assert cell == wanted + (rf"\rlap{{$^{{{stars}}}$}}" if stars else "")
    assert max(len(cell) for row in rows for cell in row) <= 40
    assert max(map(len, lines)) <= 150
    assert "phantom" not in latex


def test_tables_compile_anywhere(five, pdflatex):
    labels = {"ldist": "Common legal systems", "language": "x" * 20}
    latex = five.to_latex(labels=labels, caption="Five columns")
    text, log = pdflatex(latex + five.summary().as_latex())
    assert "Overfull" not in log
    assert "Common legal systems" in text
    assert "Quadruples" in pdflatex(five.to_latex(tabular_only=True))[0]
    long = dyadreg.distreg(GRAVITY, TRADE[:3000]).fit(np.arange(0.6, 0.95, 0.005))
    latex += long.to_latex(quantiles="all", caption="Long", label="long")
    text, log = pdflatex(latex, "booktabs,graphicx", "[twocolumn]{article}")
    assert "Overfull" not in log
    assert "Table 2: Long (continued)" in flat(text)
    assert "0.945" in text
    if subprocess.run(["kpsewhich", "beamer.cls"], capture_output=True).stdout:
        frame = rf"\begin{{frame}}{five.to_latex(terms='ldist', caption='Slide')}\end{{frame}}"
        assert "Overfull" not in pdflatex(frame, "booktabs", "{beamer}")[1]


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
    assert "βij" in text
    assert "*star" in text
    assert "[a]" in text
    assert "%&#$" in text
    assert "{}<>|" in text
    printed = next(line for line in text.splitlines() if line.strip().startswith("=b"))
    assert_allclose(numbers([printed]), awkward.params.loc["=b"], atol=5e-4)


def test_decimal_points_line_up(pdflatex, tmp_path):
    pdflatex(fit_year("I(rta / 30) + ldist + I(ldist > 4)", quantiles=0.5).to_latex(notes=False))
    boxes = subprocess.check_output(["pdftotext", "-bbox", tmp_path / "t.pdf", "-"]).decode()
    found = re.findall(r'xMin="([\d.]+)"[^>]*>([(−]?\d+)\.\d{3}\b', boxes)[:6]
    widths = {"(": 0.389, "−": 0.778}  # in ems of nine points, and a digit is a half
    points = [float(x) + 9.2 * sum(widths.get(sign, 0.5) for sign in left) for x, left in found]
    assert len(points) == 6
    assert len({left for _, left in found}) > 2
    assert np.ptp(points) < 0.6


@pytest.mark.slow
def test_ninety_thresholds_fit_the_page(pdflatex):
    formula = "trade ~ ldist + legal + border + language + religion | exporter + importer"
    res = dyadreg.distreg(formula, dyadreg.simulate.gravity(157)).fit(
        np.arange(0.545, 0.9901, 0.005)
    )
    tables = [res.to_latex(), res.to_latex(show="ci"), dyadreg.table([res, res]).as_latex()]
    _, log = pdflatex("\\clearpage\n".join(tables))
    assert "Overfull" not in log
    assert "too large" not in log
    text, _ = pdflatex(res.to_latex(thresholds="all", caption="All"))
    assert all(f"{abs(value):.3f}" in text for value in res.params.loc["ldist"])


def test_a_wide_table_shrinks_to_the_text(pdflatex, fit):
    labels = {"a": "Regional trade agreement in force"}
    table = dyadreg.table([fit] * 3, quantiles=[0.3, 0.5, 0.7], labels=labels).as_latex()
    assert table.startswith(r"% Needs \usepackage{booktabs,graphicx}.")
    text, log = pdflatex(table, "booktabs,graphicx")
    assert "Overfull" not in log
    assert text.count(f"{fit.bse.loc['a', 0.5]:.3f}") >= 3


def test_text_stays_text(awkward):
    table = awkward.table(caption="<script>", notes="=1+1")
    page = Cells(table.as_html() + awkward.summary().as_html())
    assert page.rows[1][0] == AWKWARD
    assert "script" not in page.tags
    assert "y_$<b>" not in awkward.summary().as_html()
    first = [row[0] for row in READERS["csv"](table)]
    assert first[3] == "'=b"
    assert first[-1] == "'=1+1"
    assert first[1] == AWKWARD
    assert not any("(" in cell for row in READERS["csv"](table)[:5] for cell in row[1:])
    assert len(re.findall(r"(?<!\\)\|", table.as_markdown().splitlines()[4])) == 4


def test_markdown_as_pandoc_reads_it(five, tmp_path):
    if not shutil.which("pandoc"):
        pytest.skip("pandoc is not installed")
    awkward = {"ldist": "exporter^year^sector", "legal": '@smith [@b] a--b ... "q" it\'s {x} ~s~'}
    for caption in ("1986. Trade", "- a dash", "(1) First", "Table: one", "% of flows"):
        markdown = five.table(labels=awkward, caption=caption, quantiles=0.7).as_markdown()
        markdown.encode("cp1252")
        command = ["pandoc", "--from", "markdown", "--to", "html", "--wrap", "none"]
        html = subprocess.run(command, input=markdown, capture_output=True, encoding="utf-8").stdout
        assert f"<p>{caption}</p>" in html
        assert "trade &gt; threshold" in html
        assert set(awkward.values()) <= {row[0] for row in Cells(html).rows}
    with pytest.raises(DyadregError, match="pandoc table.md -o table.docx"):
        five.table().save(tmp_path / "t.docx")


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "cp949"])
def test_text_prints_on_any_console(encoding, fit, gappy):
    short = dyadreg.distreg("y ~ a | i + j", network(14)).fit([0.4, 0.6], maxiter=1, method="bc")
    for res in (fit, gappy, short):
        shown = res.summary(), res.table(), res.equality_table(), res.diagnostics, res.at(0.4).model
        text = "".join(map(str, shown))
        assert text.encode(encoding).decode(encoding) == text


@pytest.mark.parametrize("encoding", ["gbk", "cp950", "cp1251", "cp1252", "shift_jis", "ascii"])
def test_reports_print_in_any_encoding(encoding, gappy, monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    monkeypatch.setattr(sys, "stdout", output)
    panel = in_panel()
    for report in (
        gappy.summary(),
        gappy.table(),
        panel.summary(),
        panel.table(labels={"rta": "ő"}),
    ):
        print(report)
    output.seek(0)
    printed = output.read()
    assert f"{gappy.params.iloc[0, 1]:.3f}" in printed
    assert "\\u2" not in printed  # Our own signs have plain stand-ins.


@pytest.mark.parametrize("n_fits", [1, 2, 3, 5])
def test_a_table_fits_with_the_packages_that_it_names(n_fits, pdflatex):
    labels = {"rta": "Regional trade agreement"}
    latex = dyadreg.table([fit_year()] * n_fits, quantiles=[0.5, 0.7], labels=labels).as_latex()
    packages = re.match(r"% Needs \\usepackage\{(.*)\}", latex)[1]
    assert ("graphicx" in packages) == (n_fits > 2)
    assert "Overfull" not in pdflatex(latex, packages)[1]


def test_a_negative_level_has_a_minus_sign():
    data = network(20).assign(since=lambda d: d.index % 3 - 1)
    res = dyadreg.distreg("y ~ i(since, ref=0) | i + j", data).fit(0.5)
    assert "Years: $-$1 " in res.to_latex(labels={"since": "Years"})


def test_intervals_do_not_cost_a_fit_one_of_its_four_thresholds(pdflatex):
    res = dyadreg.distreg("y ~ a + b | i + j", network(24)).fit([0.3, 0.4, 0.5, 0.6])
    latex = res.to_latex(show="ci")
    assert latex == res.to_latex(show="ci", quantiles="all")
    assert "Overfull" not in pdflatex(latex)[1]


@pytest.mark.parametrize("label", ["Distance", "Log distance (km)", "Log distance, in km, by sea"])
def test_a_table_has_the_largest_type_that_fits(fit, pdflatex, label):
    sizes = [r"\small", r"\footnotesize", r"\scriptsize"]
    table = fit.table(labels={"a": label})
    (chosen,) = set(table.as_latex().splitlines()) & set(sizes)
    tabular = table.as_latex(tabular_only=True)
    measuring = "".join(
        rf"{{{size}\sbox0{{{tabular}}}\typeout{{WIDE \the\wd0}}}}" for size in sizes
    )
    widths = map(float, re.findall(r"WIDE ([\d.]+)pt", pdflatex(measuring + "x")[1]))
    shares = {size: width / 345 for size, width in zip(sizes, widths, strict=True)}
    assert shares[chosen] <= 1
    # The width is only estimated, so a type that would just fit may be passed over.
    assert all(shares[size] > 0.96 for size in sizes[: sizes.index(chosen)])
