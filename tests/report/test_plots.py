"""What a plot draws."""

import io
from functools import partial
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError
from tests.networks import FORMULA, GRAVITY, flat, network
from tests.report.examples import (
    BY_YEAR,
    LEVELS,
    PANEL,
    SMALL_PANEL,
    TRADE,
    events,
    fit_year,
)
from tests.report.reading import rows_of


@pytest.fixture(scope="module")
def corrected():
    return dyadreg.distreg(FORMULA, network(30)).fit([0.3, 0.5, 0.7], method="bc")


def drawn(ax):
    return {line.get_label(): line for line in ax.lines}


def shaded(ax, which=0):
    """The heights of a band's corners."""
    return set(ax.collections[which].get_paths()[0].vertices[:, 1])


def test_paths_show_the_results(fit, corrected):
    figure = fit.plot(["b", "a"], compare={"_other": corrected}, labels={"b": "Second"})
    ax, band = figure.axes[0], fit.conf_band().xs("b", level=1)
    assert [a.get_title() for a in figure.axes] == ["Second", "a"]
    assert_allclose(drawn(ax)["Conditional ML"].get_xydata().T, [band.index, band["estimate"]])
    assert_allclose(drawn(ax)[" _other"].get_ydata(), corrected.params.loc["b"])
    assert_allclose(
        drawn(ax)["95% pointwise"].get_ydata(), fit.conf_int().xs("b", level=1)["lower"]
    )
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*band["lower"], *band["upper"]}
    assert any(list(line.get_ydata()) == [0, 0] for line in ax.lines)
    legend = figure.legends[0]
    entries = {
        t.get_text(): h for t, h in zip(legend.get_texts(), legend.legend_handles, strict=True)
    }
    for label, line in drawn(ax).items():
        assert label.startswith("_") or entries[label].get_color() == line.get_color()
    by_value = fit.plot("a", x="threshold").axes[0]
    assert_allclose(by_value.lines[0].get_xdata(), fit.diagnostics["threshold"])


def test_other_plots_show_the_results(fit):
    lagged = fit.differences(lag=0.2).xs("a", level=1)
    assert_allclose(
        fit.plot_differences(0.2).axes[0].lines[0].get_xydata().T,
        [lagged.index, lagged["estimate"]],
    )
    ratio = fit.ratio("a", "b")
    assert_allclose(
        fit.plot_ratio("a", "b").axes[0].lines[0].get_ydata(),
        ratio["estimate"].where(ratio["bounded"]),
    )
    assert_allclose(
        fit.plot_sparsity().axes[0].lines[0].get_ydata(), fit.diagnostics["n_quadruples"]
    )
    assert_allclose(fit.at(0.5).plot().axes[0].lines[0].get_xdata(), fit.params[0.5])


def test_counterfactual_plots_show_the_frames(corrected):
    change = corrected.counterfactual({"b": 1})
    shares = change.distribution()
    both, difference = change.plot(names=("Before", "After")).axes
    lines = {"baseline": drawn(both)["Before"], "counterfactual": drawn(both)["After"]}
    for scenario, line in (lines | {"difference": difference.lines[0]}).items():
        assert_allclose(line.get_xydata(), shares.loc[scenario, ["threshold", "estimate"]])
    assert shaded(difference) == {*shares.loc["difference", ["lower", "upper"]].to_numpy().ravel()}
    line = drawn(change.plot("effect", scale="level").axes[0])["Quantile effect"]
    wanted = change.quantile_effects(line.get_xdata(), scale="level")["estimate"]
    assert_allclose(line.get_ydata(), wanted)


def test_intervals_are_drawn_where_the_frames_have_them(fit):
    ends = [
        segment[:, 0]
        for segment in fit.at(0.5).plot(alpha=0.2).axes[0].collections[0].get_segments()
    ]
    assert_allclose(ends, fit.at(0.5).conf_int(0.2))
    changes = fit.differences(contrast="adjacent").xs("a", level=1)
    ax = fit.plot_differences(contrast="adjacent").axes[0]
    assert shaded(ax) == {*changes["lower"], *changes["upper"]}
    ratio = fit.ratio("b", "a")
    assert shaded(fit.plot_ratio("b", "a").axes[0]) == {*ratio["lower"], *ratio["upper"]}


def test_overlaid_fits_have_one_line_each(five):
    others = {m: dyadreg.distreg(GRAVITY, TRADE).fit(LEVELS, method=m) for m in ("mle", "bc")}
    ax = five.plot("ldist", compare=others).axes[0]
    assert sum(len(line.get_xdata()) == len(LEVELS) for line in ax.lines) == 3
    bars = [segment[:, 1] for segment in ax.collections[-1].get_segments()]
    assert_allclose(bars, others["bc"].conf_int().xs("ldist", level=1))


def test_gaps_are_blank_and_explained(gappy):
    figure = gappy.plot("rare")
    assert np.isnan(figure.axes[0].lines[0].get_ydata()).tolist() == [
        True,
        False,
        False,
        False,
        True,
    ]
    assert drawn(figure.axes[0])["No estimate"].get_xdata().tolist() == [0.2, 0.8]
    assert not figure.get_supxlabel()
    with pytest.raises(dyadreg.DyadregError, match="2 matplotlib axes"):
        gappy.plot(ax=plt.gca())


def test_a_number_that_is_no_estimate_is_not_drawn():
    res = dyadreg.distreg(FORMULA, network(30)).fit([0.3, 0.7], method="mle", maxiter=1)
    assert np.isnan(res.plot().axes[0].lines[0].get_ydata()).all()
    assert np.isnan(res.at(0.3).plot().axes[0].lines[0].get_xdata()).all()


def test_an_event_study():
    res = fit_year("i(since, ref=-1) + i(year, ldist)", SMALL_PANEL, BY_YEAR, quantiles=[0.5, 0.7])
    ax = res.at(0.5).plot_event_study("since").axes[0]
    assert_allclose(ax.lines[0].get_xydata().T, [[-3, -2, 0, 1, 2, 3], res.params[0.5][:6]])
    assert ax.lines[1].get_xydata().tolist() == [[-1, 0]]
    assert res.plot_event_study("year:ldist").axes[1].lines[0].get_xdata().tolist() == [
        *range(2000, 2006)
    ]
    for results, message in ((res, "Say which"), (fit_year(), r"needs a term such as i\(")):
        with pytest.raises(DyadregError, match=message):
            results.plot_event_study()


def test_an_event_study_rings_what_a_table_marks():
    data = SMALL_PANEL.assign(since=SMALL_PANEL.since.mask(SMALL_PANEL.index % 900 == 7, 4))
    res = fit_year("i(since, ref=-1)", data, BY_YEAR, quantiles=[0.5])
    marked = [name for name, cells in rows_of(res.table()).items() if "§" in "".join(cells)]
    (rings,) = (k for k in res.plot_event_study().axes[0].lines if "One dyad" in k.get_label())
    assert "since::4" in marked
    assert_allclose(rings.get_ydata(), res.params.loc[marked, 0.5])


def test_a_code_for_never_treated_does_not_squeeze_the_plot():
    ever = PANEL.groupby(["exporter", "importer"]).rta.transform("max") == 1
    ax = (
        events(PANEL.assign(since=PANEL.since.where(ever, -99)), "c(-1, -99)")
        .plot_event_study()
        .axes[0]
    )
    assert np.ptp(ax.get_xlim()) < 10
    assert ax.lines[0].get_xdata().tolist() == [-3, -2, 0, 1, 2, 3]


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("own_axes", [False, True])
def test_every_plot_renders_awkward_text(gappy, corrected, own_axes):
    labels, changed = {"a": r"$\x_$ % {", "y": "$^$"}, corrected.counterfactual({"b": 1})
    for plot, panels in [
        (gappy.plot, 2),
        (gappy.plot_differences, 2),
        (gappy.plot_sparsity, 2),
        (lambda **options: gappy.plot_ratio("a", "rare", **options), 1),
        (gappy.at(0.2).plot, 1),
        (gappy.between(0.2, 0.2).plot, 2),
        (changed.plot, 2),
        (lambda **options: changed.plot("quantile", names=("$_$", "b"), **options), 2),
    ]:
        mine, axes = plt.subplots(1, panels) if own_axes else (None, None)
        figure = plot(labels=labels, ax=axes)
        assert isinstance(figure, Figure)
        assert figure is mine or not own_axes
        figure.savefig(io.BytesIO(), format="png", dpi=40)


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
        assert len(shown) > 1
        assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
        assert [[own.get_text() for own in ax.texts] for ax in figure.axes] == [
            [],
            [],
            ["No estimate"],
        ]


def test_an_overlay_names_only_the_marks_that_it_draws(ppml):
    res, other = fit_year(), fit_year(method="bc")
    for options, opening in [
        ({"compare": {"BC": other}}, "Bars show the other fit's"),
        ({"compare": {"BC": other}, "band": False}, "Tints show the other fit's"),
        ({"compare": {"BC": other, "PPML": ppml}}, "Bars and tints show the other fits'"),
    ]:
        assert flat(res.plot(**options).get_supxlabel()).startswith(opening)


def test_notes_can_be_left_out(ppml):
    corrected = fit_year(method="bc")
    plots = [
        partial(fit_year().plot, "rta", compare={"PPML": ppml}),
        partial(events().plot_event_study, compare={"PPML": ppml}),
        partial(corrected.counterfactual({"rta": 1}, draws=100).plot, "effect"),
    ]
    for plot in plots:
        assert plot().get_supxlabel()
        assert not plot(notes=False).get_supxlabel()
    assert not plots[0](notes=False, ax=plt.subplots()[1]).axes[0].texts
