"""`aggregate`, against weights made by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dyadreg
from benchmarks import staggered
from dyadreg import DyadregError, DyadregWarning
from tests.networks import assert_same, flat, flows, of_kind

DATA = flows(36).assign(
    dist=lambda d: np.exp(d.x),
    w=lambda d: np.cos(d.i * d.j + d.j) + 1,
    g=lambda d: (d.i * d.j + d.i) % 3,
)
GRID = [0.4, 0.7]


def fit(terms, data=DATA, **how):
    return dyadreg.distreg(f"y ~ {terms} | i + j", data, event="above").fit(GRID, **how)


def assert_is_sum(found, res, weights, row=0):
    """One row of `found` is this weighted sum of the terms at each threshold."""
    weights = pd.Series(weights).reindex(res.params.index, fill_value=0)
    matrix = np.kron(np.eye(len(GRID)), weights)
    wanted, name = res.t_test(matrix), found.params.index[row]
    assert_allclose(found.params.loc[name], wanted.effect, rtol=1e-6)
    cov = found.cov_params().xs(name, level="term").xs(name, level="term", axis=1)
    assert_allclose(cov, matrix @ res.cov_params() @ matrix.T, rtol=1e-6)


@pytest.mark.parametrize(
    "how", [{}, {"method": "bc", "cov_type": "model"}, {"cluster": "i", "cov_adjust": True}]
)
def test_a_square_and_an_interaction(how):
    res = fit("x + I(x**2) + x:w + w", **how)
    weights = {"x": 1, "I(x ** 2)": 2 * DATA.x.mean(), "x:w": DATA.w.mean()}
    assert_is_sum(res.aggregate("x"), res, weights)
    some = DATA[DATA.w > 1]
    weights = {"x": 1, "I(x ** 2)": 2 * some.x.mean(), "x:w": some.w.mean()}
    assert_is_sum(res.aggregate("x", where="w > 1"), res, weights)
    by_class = res.aggregate("x", by=(DATA.w > 1).rename("high"))
    assert by_class.params.index.tolist() == ["high::False:x", "high::True:x"]
    assert_is_sum(by_class, res, weights, row=1)


def test_a_log_is_differentiated_by_itself():
    in_logs = fit("log(dist) + I(log(dist)**2)").elasticities()
    assert_allclose(
        in_logs.aggregate("log(dist)").params,
        fit("x + I(x**2)").elasticities().aggregate("x").params,
        rtol=1e-5,
    )
    res = fit("log(dist)")
    assert_is_sum(res.aggregate("dist"), res, {"log(dist)": (1 / DATA.dist).mean()})


def test_a_dummy_is_averaged_over_the_rows_that_have_it():
    res = fit("x + d * w")
    assert_is_sum(res.aggregate("d"), res, {"d": 1, "d:w": DATA.w[DATA.d == 1].mean()})
    assert f"averaged over {int(DATA.d.sum())} rows" in flat(res.aggregate("d").table())


def test_a_factor_is_averaged_over_the_rows_off_its_reference():
    res = fit("x + i(g, ref=1)")
    shares = DATA.g[DATA.g != 1].value_counts(normalize=True)
    assert_is_sum(res.aggregate("g"), res, {f"g::{level}": shares[level] for level in (0, 2)})
    assert_allclose(res.aggregate("g", by="g").params, res.params.loc[["g::0", "g::2"]])


@pytest.mark.parametrize(
    ("variable", "terms", "recoded"),
    [
        ("x", "x * w", "x * I(w - 5)"),
        ("x", "x + I(x**2)", "poly(x, 2)"),
        ("d", "x + C(g) + d * C(g)", "x + C(g) + i(g, d)"),
    ],
)
def test_the_coding_changes_nothing(variable, terms, recoded):
    assert_same(fit(terms).aggregate(variable), fit(recoded).aggregate(variable), 1e-5)


@pytest.mark.parametrize("kind", ["undirected", "tall", "panel"])
def test_other_networks(kind):
    formula, data, options = of_kind(kind, 16)
    res = dyadreg.distreg(formula.replace("a + b", "a * b"), data, **options).fit(GRID)
    assert_is_sum(res.aggregate("b"), res, {"b": 1, "a:b": data.a[data.b == 1].mean()})


def test_influences_differences_and_files(tmp_path):
    whole, part = (fit("x * w", rows, cov_type="node").aggregate("x") for rows in (DATA, DATA[::2]))
    assert_allclose(np.square(whole.influence("node")).sum(), whole.bse.loc["x"] ** 2)
    assert_allclose(np.square(whole.at(0.7).influence("node")).sum(), whole.bse[0.7] ** 2)
    moves = whole.influence("node").sub(part.influence("node"), fill_value=0)
    assert_allclose(dyadreg.difference(whole, part).bse.loc["x"], np.linalg.norm(moves, axis=0))
    whole.save(tmp_path / "saved")
    assert str(dyadreg.load(tmp_path / "saved").summary()) == str(whole.summary())


def test_a_mean_that_needs_a_separated_term_is_a_gap():
    data = DATA.assign(d=DATA.d * ((DATA.g < 2) | (DATA.y > DATA.y.quantile(0.6))))
    res = fit("x + i(g, d)", data)
    assert res.params.loc["g::2:d"].isna().tolist() == [True, False]
    with pytest.warns(DyadregWarning, match="at 0.4: separation.*A mean without g::2:d would be"):
        assert res.aggregate("d").params.loc["d"].isna().tolist() == [True, False]
    shares = data.g[(data.d == 1) & (data.g < 2)].value_counts(normalize=True)
    wanted = sum(shares[g] * res.params.loc[f"g::{g}:d", 0.4] for g in (0, 1))
    assert res.aggregate("d", where="g < 2").params.loc["d", 0.4] == pytest.approx(wanted)
    assert "No estimate for g::2:d at 0.4: separation" in flat(res.aggregate("d", by="g").summary())


def test_a_term_that_no_quadruple_informs_takes_its_rows_out():
    """The senders of the last level have no flow above the median."""
    data = DATA.assign(g=DATA.g.mask(DATA.i < 4, 3), y=DATA.y.mask(DATA.i < 4, DATA.y / 1e6))
    res = fit("x + i(g, d)", data)
    share = 100 * (data.g[data.d == 1] == 3).mean()
    with pytest.warns(DyadregWarning, match=f"leaves out up to {share:.3g}% of its rows"):
        found = res.aggregate("d")
    assert_same(found, res.aggregate("d", where="g < 3"))


@pytest.mark.parametrize("elasticities", [False, True])
def test_a_year_that_takes_no_part_is_not_in_the_mean(elasticities):
    data = flows(30, years=3)
    data["y"] *= np.exp(-0.3 * data.x * data.t) * np.where(data.t == 2, 1e-6, 1)
    res = dyadreg.distreg("y ~ x + x:t | i^t + j^t", data).fit(thresholds=60)
    res = res.elasticities() if elasticities else res
    with pytest.warns(DyadregWarning, match="leaves out 33.3% of its rows"):
        found = res.aggregate("x")
    assert_same(found, res.aggregate("x", where="t < 2"))


@pytest.mark.parametrize("noise", [1e-17, 1e-9])
def test_a_value_that_is_zero_but_for_rounding_has_the_derivative_at_zero(noise):
    exact = DATA.assign(change=DATA.w * (DATA.index % 2))
    rough = exact.assign(change=exact.change + noise)
    for call in (lambda res: res.aggregate("change"), lambda res: res.get_margeff()):
        one, other = (
            call(fit("x + log(1 + change) + x:change", data, method="bc"))
            for data in (exact, rough)
        )
        assert_same(one, other, 1e-5)


def test_a_tiny_value_inside_a_log_keeps_its_own_step():
    data = DATA.assign(dist=DATA.dist.mask(DATA.index % 50 == 0, 1e-9))
    res = fit("log(dist)", data)
    assert_is_sum(res.aggregate("log(dist)"), res, {"log(dist)": 1})


def test_too_many_aggregates_are_refused():
    res = dyadreg.distreg("y ~ x * w | i + j", DATA).fit(np.arange(30, 70) / 100)
    with pytest.raises(DyadregError, match="40 thresholds times 200 terms is past the limit"):
        res.aggregate("x", by=DATA.index % 200)


@pytest.mark.parametrize("where", ["'C1' in i", "['C1', 'C2'] in i", "'C1' not in i"])
def test_a_value_in_a_column_is_read_as_query_does(where):
    data = DATA.assign(i="C" + DATA.i.astype(str))
    res = dyadreg.distreg("y ~ x * w | i + j", data, network="bipartite").fit(GRID)
    assert_same(res.aggregate("x", where=where), res.aggregate("x", where=data.eval(where)))


def test_cohorts_that_differ_give_a_false_trend_unless_they_are_aggregated():
    data = staggered.draw(0, nodes=70)
    truth = staggered.truth(data).to_numpy()
    plain, by_cohort = (
        staggered.effects_of(terms, data) for terms in (staggered.PLAIN, staggered.BY_COHORT)
    )
    assert plain.wald_test("since::-3 = 0, since::-2 = 0").pvalue < 0.01
    study = by_cohort.aggregate("since", by="since")
    assert study.params.index.tolist() == plain.params.index.tolist()
    assert np.all(np.abs(study.params - truth) < 3 * study.bse)
    overall = by_cohort.aggregate("since", where="since >= 0")
    assert abs(overall.params.item() - data.effect[data.since >= 0].mean()) < 3 * overall.bse.item()
    axes = study.plot_event_study(compare={"Plain": plain}, draws=500).axes[0]
    assert [tick.get_text().replace("$-$", "−") for tick in axes.get_xticklabels()] == [
        "−3",
        "−2",
        "−1",
        "0",
        "1",
        "2",
        "3",
    ]


def test_controls_with_a_code_of_their_own_are_not_averaged_in():
    data = staggered.draw(0, nodes=25)
    coded = data.assign(since=data.since.where(data.cohort > 0, 99))
    formula = f"y ~ {staggered.BY_COHORT} | {staggered.EFFECTS}"
    wanted, res = (dyadreg.distreg(formula, rows).fit(0.5) for rows in (data, coded))
    with pytest.warns(DyadregWarning, match="rows in which no term changes with since"):
        assert_same(res.aggregate("since"), wanted.aggregate("since"), 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.aggregate("xx"), "neither a column behind a term.*Did you mean 'x'"),
        (lambda res: res.aggregate(["x"]), "must be a name"),
        (lambda res: res.aggregate("size"), "absorb the main effect of size"),
        (lambda res: res.aggregate("log(x)"), "not positive"),
        (lambda res: res.aggregate("x", where="x > 99"), "picks none"),
        (lambda res: res.aggregate("d", where="d == 0"), "reference level"),
        (lambda res: res.aggregate("x", where="y > 50"), "by their outcome"),
        (lambda res: res.aggregate("x", by="g"), "not a column of the model"),
        (lambda res: res.aggregate("x", by="y"), "must not be the outcome"),
        (lambda res: res.aggregate("x", by=(DATA.y > 50).to_numpy()), "classes of it"),
        (lambda res: res.aggregate("x", by={"d"}), "must name a column"),
        (lambda res: res.aggregate("x", by="x"), "past the limit"),
        (lambda res: res.aggregate("w"), "Cannot aggregate w: some term jumps"),
        (lambda res: res.aggregate("x").elasticities(), "These are aggregates"),
        (lambda res: res.aggregate("x").aggregate("x"), "of one fit"),
        (lambda res: res.elasticities().aggregate("x").placebo(), "Aggregate it"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(DyadregError, match=message):
        call(fit("x + x:size + d + I(w > 1)", DATA.assign(size=np.sqrt(DATA.i))))


@pytest.mark.parametrize(
    ("variable", "terms", "reordered"),
    [
        ("g", "C(g) + x + i(g, x, ref=2)", "x + i(g, x, ref=2) + C(g)"),
        ("d", "d * x", "x + i(d, x, ref=1) + d"),
    ],
)
def test_the_reference_of_a_slope_is_not_that_of_the_variable(variable, terms, reordered):
    found = fit(reordered).aggregate(variable)
    assert_same(found, fit(terms).aggregate(variable), 1e-6)
    assert f"the effect of {variable} against 0" in flat(found.table())


def test_only_notes_on_single_terms_are_dropped():
    effects = fit("d * x").elasticities()
    assert "is that at" in flat(effects.table())
    notes = flat(effects.aggregate("d").table())
    assert "is that at" not in notes
    assert "a rate at the threshold" in notes
