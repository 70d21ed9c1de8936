"""What summaries and the notes under tables say, which must be true of each kind of result."""

import re

import statsmodels.formula.api as smf

import dyadreg
from tests.networks import FORMULA, flat, network
from tests.report.examples import (
    BY_YEAR,
    EFFECTS,
    LINKED,
    PANEL,
    SMALL_PANEL,
    TRADE,
    YEAR,
    fit_above,
    fit_year,
    in_panel,
)
from tests.report.reading import READERS, rows_of


def test_summary_states_the_model():
    res = dyadreg.distreg(FORMULA, network(12, receivers=15), network="bipartite").fit(0.5)
    text = " ".join(str(res.summary()).split())
    parts = ["P(y > threshold)", "means a higher outcome", "Conditional ML", "clustered by node"]
    parts += ["Senders: 12", "Receivers: 15", "Dyads: 180", f"ples: {res.at(0.5).n_quadruples:,}"]
    assert all(part in text for part in parts)
    assert text.encode("cp1252")  # prints on Windows, also into a file


def test_notes_are_short_and_can_go():
    rare = YEAR.assign(
        few=YEAR.index.isin([YEAR.trade.idxmin(), YEAR.trade.idxmax(), YEAR.index[9]])
    )
    fits = [
        fit_year("rta + few", rare, method=m, cov_type=c)
        for m, c in (("cmle", "dyad"), ("bc", "pair"))
    ]
    table = dyadreg.table(fits, quantiles=[0.5])
    notes = table.as_latex().split("Notes:}")[1]
    assert len(notes) < 450
    assert "§" in rows_of(table)["few"][0]
    assert "§" not in rows_of(table)["rta"][0]
    assert "Shown are" not in notes
    assert notes.count("Logit for") == 1
    for latex in (
        notes,
        *(res.summary().as_latex() for res in fits),
        fit_year(maxiter=1).summary().as_latex(),
    ):
        assert not re.search(r"cov\\_type|method=|influence\(|maxiter|diagnostics|full=", latex)
    assert "Notes" not in dyadreg.table(fits, notes=False).as_latex()
    assert "Notes" not in fits[0].equality_table(notes=False).as_latex()


def test_a_note_keeps_its_column():
    fits = [
        in_panel(effects, "rta + ldist") for effects in (BY_YEAR, f"{BY_YEAR} + exporter^importer")
    ]
    text = flat(dyadreg.table(fits, quantiles=0.5))
    assert "(2): ldist is absorbed by the pair effects" in text


def test_gaps_have_no_number_and_a_reason(gappy):
    rows = READERS["html"](gappy.table())
    assert rows[3][1] == rows[3][5] == "—"
    assert rows[4][1] == ""
    assert "perfectly (separation)" in gappy.table().as_html()
    assert "rare at 0.2, 0.8: separation" in gappy.summary().as_html()
    assert "left out of its tests" in gappy.equality_table().as_html()


def test_a_separated_treatment_is_not_to_be_dropped():
    data = LINKED.assign(treated=LINKED.trade > LINKED.trade.quantile(0.99))
    text = flat(dyadreg.distreg(f"trade ~ ldist + treated | {EFFECTS}", data).fit(0.6).summary())
    assert "may be large, but has no finite estimate" in text
    assert "Drop" not in text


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
    assert f"changes in 60 dyads, of which {count} inform" in flat(res.summary())
    assert "rest on" not in flat(
        dyadreg.distreg("trade ~ legal | exporter + importer", TRADE).fit(0.7).summary()
    )


def test_a_panel_counts_observations_and_not_dyads():
    res = fit_year(data=SMALL_PANEL.iloc[3:], effects=BY_YEAR, method="bc")
    assert {"Observations", "Observations kept"} <= set(rows_of(res.table()))
    assert "Dyads" not in flat(res.table()) + flat(res.summary())
    assert "3 pairs, counting each year apart" in flat(res.summary())


def test_average_effects_are_not_called_coefficients():
    margins = fit_above(method="bc").get_margeff()
    assert "coefficient" not in flat(margins.summary())
    assert "average effects" in repr(margins)
    assert "Prefer method" not in flat(margins.summary())
    below = (
        dyadreg.distreg(f"trade ~ ldist | {EFFECTS}", LINKED, event="below")
        .fit(0.6, method="bc")
        .get_margeff()
    )
    text = flat(dyadreg.table([below, smf.ols("trade ~ ldist", LINKED).fit()]))
    assert "(1): Average effects on" in text
    assert "Logit" not in text
    assert "opposite ways" in text
    assert "Units differ in the average effects" in flat(dyadreg.table([fit_above(), margins]))


def test_a_difference_names_its_columns_and_thresholds():
    early = fit_year(data=SMALL_PANEL[SMALL_PANEL.year == 2001])
    late = fit_year(data=SMALL_PANEL[SMALL_PANEL.year == 2005])
    gap = dyadreg.difference(late, early)
    text = flat(dyadreg.table([early, late, gap], quantiles=[0.7]))
    assert "first fit's" in text.partition("(3): ")[2]
    for report in (gap.table(), gap.summary()):
        assert "thresholds are its own quantiles" in flat(report)
        assert "first fit's" in flat(report)


def test_a_difference_of_estimators_blames_the_right_one():
    conditional, corrected = fit_above(), fit_above(method="bc")
    for gap in (
        dyadreg.difference(conditional, corrected),
        dyadreg.difference(corrected, conditional),
    ):
        assert "too sparse to trust the bias correction at 0.95" in flat(gap.summary())
        assert "conditional estimator" not in flat(gap.summary()) + flat(gap.table())
        assert "Prefer method" not in flat(gap.summary())
        assert gap.diagnostics["rows_kept"].tolist() == corrected.diagnostics["rows_kept"].tolist()


def test_a_difference_says_what_it_is_a_difference_of():
    margins = (
        fit_above(terms, method="bc").get_margeff() for terms in ("ldist", "ldist + I(legal > 0)")
    )
    gap = dyadreg.difference(*margins)
    assert "first fit's average effects on P(trade > threshold) less" in flat(gap.table())
    assert "log" not in flat(gap.table())
    assert "differences of average effects" in repr(gap)
    assert "difference of average effects is the same" in flat(gap.equality_table())
    assert "Second fit: trade \\textasciitilde{} ldist + I(legal" in flat(gap.summary().as_latex())


def test_a_difference_of_fits_with_other_quantiles_or_effects():
    gap = dyadreg.difference(
        in_panel(within_groups=True), in_panel(f"{BY_YEAR} + exporter^importer")
    )
    rows = rows_of(gap.table())
    assert rows["Threshold"] == ["each fit's own"] * 2
    assert rows["exporter^importer FE"] == ["No vs. Yes"] * 2
    assert "First fit: Thresholds are the quantiles within each year" in flat(gap.table())
    assert gap.plot().axes[0].get_xlabel() == "Quantile of trade"


def test_assumptions_and_advice_stay_in_the_summary(ppml):
    model = dyadreg.distreg(f"trade ~ rta | {BY_YEAR} + exporter^importer", PANEL)
    effects = model.fit([0.6, 0.7], within_groups=True, cov_type="node").elasticities()
    table = dyadreg.table({"Quantile": effects, "Mean": ppml})
    notes = table.as_text().rpartition("==\n")[2]
    assert "PPML effects are on the mean" in flat(notes)
    for words in ("are assumed", "outcomes at zero"):
        assert words in flat(effects.summary())
        assert words not in flat(table)


def test_thresholds_with_no_estimate_share_one_line_and_have_no_block():
    data = network(20)
    data["y"] = data.y.where(data.i != 0, 20 + data.j)  # Only one sender lies above 20.
    summary = flat(dyadreg.distreg(FORMULA, data).fit(thresholds=[0, 1, 22, 25, 28]).summary())
    assert summary.count("informative quadruples") == 2
    assert summary.count("No estimate") == 1
    assert "any term at 22 to 28" in summary


def test_notes_call_terms_by_their_labels(tmp_path):
    data = network(25).assign(
        y=lambda d: 2**d.y, c=lambda d: d.a * d.a * d.a, twice=lambda d: 2 * d.a
    )
    effects = dyadreg.distreg("y ~ a * c + twice | i + j", data).fit(0.5).elasticities()
    effects.save(tmp_path / "saved")
    for res in (effects, dyadreg.load(tmp_path / "saved")):
        notes = flat(res.table(labels={"a": "Age", "c": "Cost", "twice": "Double"}))
        assert "The effect of Age is that at Cost = 0." in notes
        assert "Double is collinear with Age and" in notes
        assert "The effect of a is that at c = 0." in flat(res.summary())


def test_an_estimate_too_large_to_exponentiate_is_a_gap():
    res = dyadreg.distreg("y ~ I(a / 10000) + b | i + j", network(20), event="below").fit(0.5)
    table = flat(res.table(exponentiate=True))
    assert "inf" not in table.split()
    assert "inf*" not in table
    assert "because it is too large to exponentiate" in table
