"""Tables and figures that go into a paper as they are."""

import io
import re
import shutil
import subprocess
import sys
from itertools import combinations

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
from tests.networks import flat, network
from tests.report.reading import Cells, numbers, rows_of

PANEL = simulate.panel(26, 6).draw()
YEAR = PANEL[PANEL.year == 2004]
LABELS = {"rta": "RTA & 5% #1", "trade": "Trade_$", "exporter": "Origin", "year": "Year"}
BY_YEAR = "exporter^year + importer^year"


def fit(terms="rta + ldist", data=YEAR, effects="exporter + importer", event="below", **options):
    model = dyadreg.distreg(f"trade ~ {terms} | {effects}", data, event=event)
    return model.fit(**{"quantiles": [0.2, 0.5, 0.7]} | options)


@pytest.fixture(scope="module")
def ppml():
    formula = "trade ~ rta + ldist + C(exporter) + C(importer)"
    return smf.glm(formula, YEAR, family=sm.families.Poisson()).fit(cov_type="HC1")


def test_facts_go_in_rows():
    fits = [
        fit("rta * ldist"),
        fit("ldist * rta", PANEL, BY_YEAR, cov_type="node"),
        fit("rta", PANEL, "year^importer + exporter^year + importer^exporter"),
        dyadreg.distreg("I(2 * trade) ~ rta | exporter + importer", YEAR).fit(0.5, method="bc"),
    ]
    own = {"Sample": ["2004", "All", "All", 2004], "Controls": True}
    rows = rows_of(dyadreg.table(fits, quantiles=[0.5], labels=LABELS, rows=own))
    assert rows["Outcome"] == ["Trade_$"] * 3 + ["I(2 * trade)"]
    assert rows["Origin FE"] == ["Yes", "No", "No", "Yes"]
    assert rows["Origin × Year FE"] == ["No", "Yes", "Yes", "No"]
    assert rows["importer × Origin FE"] == ["No", "No", "Yes", "No"]
    assert rows["Sample"] == ["2004", "All", "All", "2004"] and rows["Controls"] == ["Yes"] * 4
    assert len(numbers(rows["RTA & 5% #1 × ldist"])) == 2 and sum("ldist" in k for k in rows) == 2
    assert rows_of(dyadreg.table(fits[:2], rows={"S": ["a", "b"]}))["S"] == [*"aaabbb"]
    with pytest.raises(DyadregError, match="has 3 values"):
        dyadreg.table(fits[:2], rows={"S": [1, 2, 3]})


def test_labels_cover_levels():
    data = YEAR.assign(kind=np.array(["fta", "cu", "none"])[YEAR.index % 7 % 3])
    res = fit("C(kind) + i(since, ldist, keep=c(0, 1))", data)
    labels = {"fta": "Free trade", "since": "Age", 0: "new", "ldist": dyadreg.Latex("$d$")}
    rows = rows_of(res.table(labels=labels))
    assert {"Free trade", "C(kind)[T.none]", r"Age: new $\times$ $d$"} <= {*rows}
    assert "Type: none" in rows_of(res.table(labels={"kind": "Type"}))


def test_notes_are_short_and_can_go():
    rare = YEAR.assign(
        few=YEAR.index.isin([YEAR.trade.idxmin(), YEAR.trade.idxmax(), YEAR.index[9]])
    )
    fits = [
        fit("rta + few", rare, method=m, cov_type=c) for m, c in (("cmle", "dyad"), ("bc", "pair"))
    ]
    table = dyadreg.table(fits, quantiles=[0.5])
    notes = table.as_latex().split("Notes:}")[1]
    assert (
        len(notes) < 450 and "§" in rows_of(table)["few"][0] and "§" not in rows_of(table)["rta"][0]
    )
    assert "shows 1 of 3 thresholds" in notes and notes.count("Logit for") == 1
    for latex in (
        notes,
        *(res.summary().as_latex() for res in fits),
        fit(maxiter=1).summary().as_latex(),
    ):
        assert not re.search(r"cov\\_type|method=|influence\(|maxiter|diagnostics|full=", latex)
    assert "Notes" not in dyadreg.table(fits, notes=False).as_latex()
    assert "Notes" not in fits[0].equality_table(notes=False).as_latex()


def test_headings_and_pvalues():
    res = fit()
    assert rows_of(res.table())["Quantile"] == ["0.2 (zeros)", "0.5", "0.7"]
    assert "0 (zeros)" in str(fit(quantiles=None, thresholds=[0, 3]).table())
    rows = Cells(res.equality_table(pvalues=True).as_html()).rows
    assert_allclose(
        numbers(rows[3]),
        res.test_equality().loc["rta", ["supt_pvalue", "wald_pvalue"]].astype(float),
        atol=5e-4,
    )
    assert res.table().as_html() == res._repr_html_()


def test_decimal_points_line_up(pdflatex, tmp_path):
    pdflatex(fit("I(rta / 30) + ldist + I(ldist > 4)", quantiles=0.5).to_latex(notes=False))
    boxes = subprocess.check_output(["pdftotext", "-bbox", tmp_path / "t.pdf", "-"]).decode()
    found = re.findall(r'xMin="([\d.]+)"[^>]*>([(−]?\d+)\.\d{3}\b', boxes)[:6]
    widths = {"(": 0.389, "−": 0.778}  # in ems of nine points, and a digit is a half
    points = [float(x) + 9.2 * sum(widths.get(sign, 0.5) for sign in left) for x, left in found]
    assert len(points) == 6 and len({left for _, left in found}) > 2 and np.ptp(points) < 0.6


def test_other_packages_fits(ppml):
    table = dyadreg.table({"Ours": fit(), "Mean": ppml}, quantiles=[0.5], show="ci")
    rows = Cells(table.as_html()).rows
    assert_allclose(
        numbers(rows[3] + rows[4])[1::3],
        [ppml.params["rta"], ppml.conf_int().loc["rta", 0]],
        atol=5e-4,
    )
    named = rows_of(table)
    assert named["Estimator"] == ["CMLE", "PPML"] and named["exporter FE"] == ["Yes", "Yes"]
    assert "Intercept" not in named and "opposite ways" in flat(table)
    assert "opposite" not in flat(dyadreg.table([fit(event="above"), ppml]))
    figure = fit().plot("rta", compare={2004: ppml, ("a", 1): fit(method="bc")}, band=False)
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert_allclose(lines["2004"].get_ydata(), ppml.params["rta"])
    assert "opposite ways" in flat(figure.get_supxlabel()) and "('a', 1)" in lines
    assert not any("sup-t" in own.get_text() for own in figure.legends[0].texts)
    wanted = fit(method="bc").conf_int().xs("rta", level=1).to_numpy()
    assert any(
        {*wanted.ravel()} <= {*path.vertices[:, 1]}
        for own in figure.axes[0].collections
        for path in own.get_paths()
    )


def test_a_fit_from_pyfixest():
    other = pyfixest.fepois(
        f"trade ~ rta + log(ldist) | {BY_YEAR}", PANEL, vcov={"CRV1": "exporter"}
    )
    rows = rows_of(
        dyadreg.table([fit("rta + np.log(ldist)", PANEL, BY_YEAR), other], quantiles=[0.5])
    )
    assert numbers(rows["np.log(ldist)"])[1] == pytest.approx(other.coef()["log(ldist)"], abs=5e-4)
    assert rows["Variance"] == ["dyad", "exporter"] and rows["exporter^year FE"] == ["Yes", "Yes"]


def test_an_event_study():
    res = fit("i(since, ref=-1) + i(year, ldist)", PANEL, BY_YEAR, quantiles=[0.5, 0.7])
    ax = res.at(0.5).plot_event_study("since").axes[0]
    assert_allclose(ax.lines[0].get_xydata().T, [[-3, -2, 0, 1, 2, 3], res.params[0.5][:6]])
    assert ax.lines[1].get_xydata().tolist() == [[-1, 0]]
    assert res.plot_event_study("year:ldist").axes[1].lines[0].get_xdata().tolist() == [
        *range(2000, 2006)
    ]
    for results, message in ((res, "Say which"), (fit(), r"needs a term such as i\(")):
        with pytest.raises(DyadregError, match=message):
            results.plot_event_study()


def figures():
    res, corrected = fit(), fit(method="bc")
    change = corrected.counterfactual({"rta": 1}, baseline={"rta": 0}, draws=500)
    look = {"labels": LABELS}
    return [
        res.plot(compare={"B_C": corrected}, draws=500, **look),
        res.plot_differences(0.2, draws=500, **look),
        res.plot_sparsity(**look),
        change.plot("quantile", **look),
    ]


def test_no_type_3_fonts_and_no_changed_settings():
    before = dict(matplotlib.rcParams)
    for figure in figures()[:2]:
        figure.savefig(file := io.BytesIO(), format="pdf")
        assert b"/Type3" not in file.getvalue() and b"/FontFile2" in file.getvalue()
    assert dict(matplotlib.rcParams) == before


def needs_tex(*files):
    found = shutil.which("kpsewhich") and subprocess.run(["kpsewhich", *files], capture_output=True)
    if not found or len(found.stdout.splitlines()) < len(files):
        pytest.skip(f"TeX lacks one of {files}")


def test_as_pgf(pdflatex, tmp_path):
    needs_tex("pgf.sty", "underscore.sty")
    with matplotlib.rc_context({"pgf.texsystem": "pdflatex", "pgf.rcfonts": False}):
        for n, figure in enumerate(figures()):
            figure.savefig(tmp_path / f"{n}.pgf")
    text, _ = pdflatex("".join(rf"\input{{{n}.pgf}}\clearpage" for n in range(4)), "pgf")
    assert all(part in text for part in ("95% sup-t band", "RTA & 5% #1", "≤"))


def test_under_usetex(tmp_path):
    needs_tex("type1ec.sty", "type1cm.sty", "underscore.sty")
    with matplotlib.rc_context({"text.usetex": True}):
        figures()[0].savefig(tmp_path / "f.pdf")
    text = subprocess.check_output(["pdftotext", tmp_path / "f.pdf", "-"]).decode()
    assert all(part in text for part in ("95% sup-t band", "RTA & 5% #1", "≤"))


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


def test_ticks_do_not_collide_and_empty_panels_say_so():
    data = network(30).assign(c=lambda d: np.cos(d.index), never=lambda d: d.y > d.y.quantile(0.97))
    words = [f"category number {n}" for n in range(8)]
    cases = [
        data.assign(y=y)
        for y in (np.exp(9 * data.y) * (data.y > -1), 1e6 * data.y, pd.qcut(data.y, 8, words))
    ]
    for rows in cases:
        figure = (
            dyadreg.distreg("y ~ a + c + never | i + j", rows)
            .fit([0.2, 0.4, 0.5, 0.7, 0.9])
            .plot(x="threshold", draws=500)
        )
        figure.canvas.draw()
        low, high = figure.axes[0].get_xlim()
        shown = [
            own for own in figure.axes[0].get_xticklabels() if low <= own.get_position()[0] <= high
        ]
        boxes = [own.get_window_extent() for own in shown if not own.get_rotation()]
        assert len(shown) > 1 and not any(
            one.overlaps(other) for one, other in combinations(boxes, 2)
        )
        assert [[own.get_text() for own in ax.texts] for ax in figure.axes] == [
            [],
            [],
            ["No estimate"],
        ]


def test_a_study_has_plots_tables_and_network_statistics(pdflatex):
    model = dyadreg.distreg("y ~ a + b | i + j", network(16))
    study = simulate.monte_carlo(
        simulate.calibrated(model, [0.4, 0.6]), 12, methods=["cmle", "bc"], draws=100
    )
    figure, found = study.plot(), study.pointwise()
    assert [ax.get_ylabel() for ax in figure.axes[::2]] == ["Mean bias", "RMSE", "Size"]
    assert_allclose(
        figure.axes[3].lines[1].get_ydata(), found.xs(("bc", "b"), level=(0, 2))["rmse"]
    )
    assert_allclose(
        numbers(rows_of(study.table("bias"))["a at 0.6"]),
        found.xs((0.6, "a"), level=(1, 2))["bias"],
        atol=5e-4,
    )
    assert "Sup-t covers" in pdflatex(study.table(joint=True).as_latex())[0]
    # The row for 25 nodes and g = log n in the paper's Table S.1.
    row = simulate.monte_carlo(simulate.single_threshold(25, np.log), 60).networks().iloc[0]
    assert row[["theory_tail_share", "theory_informative_share"]].round(4).tolist() == [
        0.0946,
        0.0089,
    ]
    for name, printed in (("event_share", 0.9410), ("informative_share", 0.0046)):
        assert abs(row[name] - printed) < 3 * row[f"{name}_mcse"] + 5e-5


def test_a_variance_shared_with_another_package_is_named(ppml):
    plain = smf.ols("trade ~ rta", YEAR).fit()
    text = flat(dyadreg.table([fit(method="mle", cov_type="model"), plain]))
    assert "as shown" not in text and "Standard errors, model-based" in text
    assert "Units differ in OLS" in text
    assert "Units differ in PPML" in flat(dyadreg.table([fit(), ppml]))


def test_a_panel_counts_observations_and_not_dyads():
    res = fit(data=PANEL.iloc[3:], effects=BY_YEAR, method="bc")
    assert {"Observations", "Observations kept"} <= set(rows_of(res.table()))
    assert "Dyads" not in flat(res.table()) + flat(res.summary())
    assert "3 pairs, counting each year apart" in flat(res.summary())


def test_a_difference_names_its_columns_and_thresholds():
    early = fit(data=PANEL[PANEL.year == 2001])
    late = fit(data=PANEL[PANEL.year == 2005])
    gap = dyadreg.difference(late, early)
    text = flat(dyadreg.table([early, late, gap], quantiles=[0.7]))
    assert "Differences are (2) less (1)." in text
    for report in (gap.table(), gap.summary()):
        assert "thresholds are its own quantiles" in flat(report) and "first fit's" in flat(report)
