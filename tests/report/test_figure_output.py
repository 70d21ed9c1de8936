"""Figures as PDF and pgf, under usetex, and in a notebook."""

import io
import shutil
import subprocess
import sys

import matplotlib
import pandas as pd
import pytest

import dyadreg
from tests.networks import network
from tests.report.examples import LABELS, fit_year


def figures():
    res, corrected = fit_year(), fit_year(method="bc")
    change = corrected.counterfactual({"rta": 1}, baseline={"rta": 0}, draws=500)
    look = {"labels": LABELS}
    return [
        res.plot(compare={"B_C": corrected}, draws=500, **look),
        res.plot_differences(0.2, draws=500, **look),
        res.plot_sparsity(**look),
        change.plot("quantile", **look),
    ]


def needs_tex(*files):
    found = shutil.which("kpsewhich") and subprocess.run(["kpsewhich", *files], capture_output=True)
    if not found or len(found.stdout.splitlines()) < len(files):
        pytest.skip(f"TeX lacks one of {files}")


def test_no_type_3_fonts_and_no_changed_settings():
    before = dict(matplotlib.rcParams)
    for figure in figures()[:2]:
        figure.savefig(file := io.BytesIO(), format="pdf")
        assert b"/Type3" not in file.getvalue()
        assert b"/FontFile2" in file.getvalue()
    assert dict(matplotlib.rcParams) == before


@pytest.mark.slow
def test_as_pgf(pdflatex, tmp_path):
    needs_tex("pgf.sty", "underscore.sty")
    with matplotlib.rc_context({"pgf.texsystem": "pdflatex", "pgf.rcfonts": False}):
        for n, figure in enumerate(figures()):
            figure.savefig(tmp_path / f"{n}.pgf")
    text, _ = pdflatex("".join(rf"\input{{{n}.pgf}}\clearpage" for n in range(4)), "pgf")
    assert all(part in text for part in ("95% sup-t band", "RTA & 5% #1", "≤"))


def test_signs_survive_in_pgf(pdflatex, tmp_path):
    if not subprocess.run(["kpsewhich", "pgf.sty"], capture_output=True).stdout:
        pytest.skip("TeX lacks pgf")
    data = network(30).assign(y=lambda d: pd.qcut(d.y, 3, ["<5 | low", "5_9 {é}", "10+"]))
    res = dyadreg.distreg("y ~ a + b | i + j", data, event="above").fit()
    with matplotlib.rc_context({"pgf.texsystem": "pdflatex", "pgf.rcfonts": False}):
        figure = res.plot(labels={"a": "x < 1 ≥ $2 \\ 5%", "b": "a > b # $ & $"}, draws=200)
        figure.savefig(tmp_path / "f.pgf")
    text = pdflatex(r"\input{f.pgf}", "pgf")[0].replace(" ", "")
    assert "¿" not in text
    assert "¡" not in text
    assert all(part in text for part in ("x<1≥$2\\5%", "a>b#$&$", "<5|low", "y>c"))


def test_under_usetex(tmp_path):
    needs_tex("type1ec.sty", "type1cm.sty", "underscore.sty")
    with matplotlib.rc_context({"text.usetex": True}):
        figures()[0].savefig(tmp_path / "f.pdf")
    text = subprocess.check_output(["pdftotext", tmp_path / "f.pdf", "-"]).decode()
    assert all(part in text for part in ("95% sup-t band", "RTA & 5% #1", "≤"))


@pytest.mark.slow
def test_a_notebook_shows_a_plot_once():
    code = """
from IPython.core.interactiveshell import InteractiveShell
from matplotlib_inline import backend_inline
import matplotlib.pyplot as plt, dyadreg
shell = InteractiveShell.instance()
plt.switch_backend("module://matplotlib_inline.backend_inline")
data = dyadreg.simulate.gravity(20)
res = dyadreg.distreg("trade ~ ldist | exporter + importer", data).fit(method="bc")
figure = res.plot(band=False)
waiting = plt.get_fignums()
shell.display_formatter.format(figure)
print(waiting, plt.get_fignums())
"""
    pytest.importorskip("matplotlib_inline")
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.endswith("[1] []\n"), done.stderr
