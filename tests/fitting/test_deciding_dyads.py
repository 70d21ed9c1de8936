"""Estimates that one dyad decides, against refits on data from which it has been dropped."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from benchmarks import fragility
from dyadreg import simulate
from dyadreg.estimators.conditional import layers
from dyadreg.fitting import deciding_dyads
from tests.networks import KINDS, flat, flows, network, of_kind, panel_of_kind

MEANING = "§ Moves by over its standard error, or ceases to exist, without one dyad."


def nearly_separated(data, n_against=1):
    """A dummy whose dyads all have a high outcome, but for a few with a low one."""
    high = data.index[data.y > data.y.quantile(0.7)][::12]
    low = data.index[data.y.between(*data.y.quantile([0.2, 0.4]))][::3][:n_against]
    return data.assign(d=1.0 * data.index.isin([*high, *low])), low


def with_a_far_value(res, data, size=40):
    """The data with `a` wrong in one informative row, and the data without that row's dyad."""
    i, j = res.influence()[res.params.columns[0], "a"].idxmin()[:2]
    is_dyad = (data.i == i) & (data.j == j)
    if res._result.model.network == "undirected":
        is_dyad |= (data.i == j) & (data.j == i)
    wrong = data.a + size * is_dyad * np.sign(data.y - 0.01)
    return data.assign(a=wrong), data[~is_dyad]


def cell(res, term="d"):
    lines = res.table(notes=False).as_text().splitlines()
    (row,) = (line for line in lines if line.startswith(term + " "))
    return row.split()[1]


def without_dyad(res):
    return res._result.fit.diagnostics.without_dyad[0]


@pytest.mark.parametrize(
    ("method", "how"),
    [
        ("cmle", {}),
        ("cmle", {"cov_type": "node"}),
        ("cmle", {"cluster": "i", "cov_adjust": True}),
        ("mle", {}),
        ("bc", {"cov_type": "model"}),
    ],
)
def test_one_dyad_from_separation_is_named_and_keeps_its_stars(method, how, tmp_path):
    data, low = nearly_separated(network(40))
    fit = {"thresholds": data.y.median(), "method": method, **how}
    without = dyadreg.distreg("y ~ a + d | i + j", data.drop(low)).fit(**fit)
    assert without.params.loc["d"].isna().all()
    res = dyadreg.distreg("y ~ a + d | i + j", data).fit(**fit)
    res.save(tmp_path / "res")
    i, j = map(int, data.loc[low[0], ["i", "j"]])
    for result, dyad in ((res, (i, j)), (dyadreg.load(tmp_path / "res"), "it")):
        assert cell(result).endswith("*§")
        assert cell(result, "a").endswith("***")
        assert MEANING in flat(result.table())
        wanted = f"({res.params.loc['d'].item():.3g}) has no estimate without {dyad}"
        assert wanted in flat(result.summary())


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("method", ["cmle", "bc"])
@pytest.mark.parametrize("kind", [*KINDS, "pairs", "undirected pairs"])
def test_a_far_value_gives_what_dropping_its_dyad_gives(kind, method):
    formula, data, options = (
        panel_of_kind(kind[:-6] or "absent", 16, 8) if "pairs" in kind else of_kind(kind, 24)
    )

    def fit(rows):
        return dyadreg.distreg(formula, rows, **options).fit(thresholds=0, method=method)

    wrong, rest = with_a_far_value(fit(data), data, 400)
    res, wanted = fit(wrong), fit(rest).params.loc["a"].item()
    assert_allclose(without_dyad(res)[0], wanted, rtol=1e-6)
    assert f"goes to {wanted:.3g} without" in flat(res.summary())


@pytest.mark.parametrize("rare", [False, True])
@pytest.mark.parametrize("pooled", [False, True])
def test_elasticities_and_pooled_fits_are_refitted_themselves(pooled, rare, monkeypatch):
    if rare:
        monkeypatch.setattr(layers, "RARE_FROM_ROWS", 0)
    data = flows(60)
    row = data.y.idxmax()
    data.loc[row, "x"] = 300
    cuts = data.y.quantile([0.95, 0.97]).tolist()
    models = (dyadreg.distreg("y ~ x + d | i + j", rows) for rows in (data, data.drop(row)))
    res, rest = ((m.fit_pooled if pooled else m.fit)(thresholds=cuts) for m in models)
    for one, other in ((res, rest), (res.elasticities(), rest.elasticities())):
        assert_allclose(without_dyad(one)[0], np.ravel(other.params.loc["x"])[0], rtol=1e-5)


def test_the_refit_of_a_dummys_move():
    data = flows(30)
    res = dyadreg.distreg("y ~ x + d | i + j", data).fit(thresholds=60)
    effects = res.elasticities()
    i, j = effects.influence()[60, "d"].abs().idxmax()
    rest = dyadreg.distreg("y ~ x + d | i + j", data[(data.i != i) | (data.j != j)])
    wanted, source = rest.fit(thresholds=60).elasticities(), effects._data("tests")
    senders, receivers, _ = source.design.row_ids()
    rows = np.flatnonzero((senders == i) & (receivers == j))
    found = source.refit(source.problem(), 0, rows, np.arange(2)).params / source.design.terms.scale
    moves = (wanted.params - effects.params)[60]
    assert_allclose(found - effects.params[60], moves, rtol=0.2, atol=1e-6)


def test_many_dyads_on_each_side_leave_no_mark():
    data, _ = nearly_separated(network(40), n_against=12)
    res = dyadreg.distreg("y ~ a + d | i + j", data).fit(0.5, cov_type="dyad")
    assert cell(res).endswith("*")
    assert "one dyad" not in flat(res.summary()).lower()


@pytest.mark.parametrize("term", ["I(1 - d)", "I(1000 * d)", "I(d * (2 + np.cos(a)))", "C(d)"])
def test_the_mark_does_not_depend_on_the_coding(term):
    data, _ = nearly_separated(network(40))
    assert MEANING in flat(dyadreg.distreg(f"y ~ a + {term} | i + j", data).fit(0.5).table())


@pytest.mark.parametrize("origin", [0, 8])
def test_the_origin_of_an_interacted_variable_brings_no_mark(origin):
    for seed in range(4):
        data = network(40, seed).assign(ldist=lambda d: d.a + origin)
        assert "§" not in flat(dyadreg.distreg("y ~ b * ldist | i + j", data).fit(0.5).table())


def test_what_is_derived_from_such_a_fit():
    data, _ = nearly_separated(network(40))
    model = dyadreg.distreg("y ~ a + d | i + j", data)
    res, logit = model.fit([0.45, 0.5]), model.fit([0.45, 0.5], method="mle")
    margins, difference = logit.get_margeff(), dyadreg.difference(res, logit)
    assert cell(model.fit_pooled([0.45, 0.55])).endswith("§")
    assert "§ Rests on a coefficient that moves" in flat(margins.table())
    assert flat(difference.table()).count("ests on an estimate that moves") == 1
    assert "Second fit: Without one dyad" in flat(difference.summary())
    by_term = {
        line.split()[0]: line for line in res.equality_table().as_text().splitlines() if line
    }
    assert (by_term["d"].count("§"), by_term["a"].count("§")) == (2, 0)


def test_all_periods_of_a_pair_are_one_dyad():
    _, data, _ = panel_of_kind("absent", 25, 3)
    by_pair = data.groupby(["i", "j"])["y"]
    lowest, highest = by_pair.transform("min"), by_pair.transform("max")
    against = highest == highest[highest < data.y.median()].max()
    data["d"] = against | ((lowest > data.y.median()) & (data.i % 3 == data.j % 3))
    assert against.sum() > 1
    assert MEANING in flat(dyadreg.distreg("y ~ a + d | i^t + j^t", data).fit(0.5).table())


def test_suspects_past_the_budget_are_named_and_not_marked(monkeypatch):
    data, _ = nearly_separated(network(40))
    data.loc[data.y.idxmax(), "a"] = 400
    model = dyadreg.distreg("y ~ a + d | i + j", data)
    assert model.fit(0.5)._view().fragile.all()
    monkeypatch.setattr(deciding_dyads, "REFIT_BUDGET", 0)
    res = model.fit(0.5)
    assert res._view().fragile.sum() == 1
    assert "which no refit has checked" in flat(res.summary())


def test_a_study_makes_no_refits(monkeypatch):
    monkeypatch.setattr(deciding_dyads, "_rows_of", None)
    study = simulate.monte_carlo(simulate.single_threshold(8), 5, draws=20, n_jobs=1)
    assert study.pointwise()["failed"].item() < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["5% treated, and hardly ever linked", "One distance wrong by 100"]
)
def test_against_refits_without_every_dyad(name):
    found = fragility.estimates(12, fragility.DESIGNS[name])
    assert (found["move"] > 2).sum() >= 3
    assert found["marked"][found["move"] > 2].all()
    assert not found["marked"][found["move"] < 0.99].any()


def test_what_an_earlier_release_marked_opens_as_unchecked():
    res = dyadreg.load(Path(__file__).parent.parent / "data" / "version3_coefficients.dyadreg")
    assert "which no refit has checked" in flat(res.summary())
    assert "§" not in flat(res.table())


def test_a_rare_event_that_many_dyads_inform_keeps_its_stars():
    data = simulate.gravity(60, seed=4)
    res = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data).fit(0.99)
    assert res.diagnostics["n_quadruples"].item() < 700
    assert cell(res, "ldist").endswith("***")
    assert not res._view().fragile.any()
    assert "infinite" not in flat(res.summary())


def test_many_unchecked_terms_are_counted_and_not_all_named(monkeypatch):
    monkeypatch.setattr(deciding_dyads, "REFIT_BUDGET", 0)
    data = network(30).assign(g=lambda d: (7 * d.i + d.j * d.j + d.i * d.j) % 29)
    summary = flat(dyadreg.distreg("y ~ a + C(g) | i + j", data).fit(0.8).summary())
    named = summary.partition("which no refit has checked: ")[2].partition(" more")[0]
    assert named.count("C(g)") == 8


def test_a_refit_that_stops_early_gives_the_verdicts_of_one_that_does_not(monkeypatch):
    monkeypatch.setattr("dyadreg.fitting.deciding_dyads.SUSPECT_MOVE", 0.05)
    data = network(25).assign(rare=lambda rows: rows.index % 45 == 0)
    model = dyadreg.distreg("y ~ a + rare | i + j", data)
    early = model.fit(cov_type="dyad")._result.fit.diagnostics
    monkeypatch.setattr("dyadreg.estimators.conditional.fit._PROVING_STEPS", 0)
    whole = model.fit(cov_type="dyad")._result.fit.diagnostics
    assert 0 < np.count_nonzero(whole.verdict) < whole.verdict.size
    np.testing.assert_array_equal(early.verdict, whole.verdict)
    np.testing.assert_allclose(early.without_dyad, whole.without_dyad, 1e-7)
