"""Inputs that would give a wrong number: each refusal's remedy works, and look-alikes still fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from tests.networks import assert_near, assert_same, flat, flows, network, of_kind

B = flows(40)
quiet = pytest.mark.filterwarnings("error::dyadreg.DyadregWarning")


def fit(formula, data=B, **options):
    return dyadreg.distreg(formula, data, **options).fit(0.7)


@quiet
def test_zeros_that_were_added_without_their_covariates():
    whole = B.assign(y=B.y * (B.y > 60))
    with pytest.warns(DyadregWarning, match="No value for"):
        added = dyadreg.complete_pairs(whole[whole.y > 0], "i", "j", fill={"y": 0})
    with pytest.raises(DyadregError, match="x is missing in .* all with an outcome of zero"):
        fit("y ~ x | i + j", added)
    merged = added[["i", "j", "y"]].merge(B[["i", "j", "x"]])
    assert_same(fit("y ~ x | i + j", merged), fit("y ~ x | i + j", whole))
    isolated = whole.assign(x=whole.x.mask(whole.i == 0), y=whole.y.mask(whole.i == 0, 0))
    with pytest.warns(DyadregWarning, match="39 missing x"):
        fit("y ~ x | i + j", isolated)


@pytest.mark.parametrize("outcome", ["log(y)", "I(np.log(y) / 2)", "sqrt(y)", "log1p(y)"])
def test_a_negative_outcome_is_not_dropped(outcome):
    net = B.assign(y=B.y - 20)
    with pytest.raises(DyadregError, match="with a negative value.*in levels.*NaN"):
        fit(f"{outcome} ~ x | i + j", net)
    assert_same(fit("y ~ x | i + j", net), fit("y ~ x | i + j"))
    assert fit(f"{outcome} ~ x | i + j", B.assign(y=B.y * (B.y > 20))).nobs == len(B)
    assert fit(f"ifelse(y > 0, {outcome}, -99) ~ x | i + j", net).nobs == len(B)


def test_a_value_that_is_missing_where_it_is_needed_still_drops_its_row():
    data = B.assign(depth=np.cos(B.index).where((B.d == 1) & (B.i > 0)))
    lost = ((data.d == 1) & (data.i == 0)).sum()
    for term in ("ifelse(d == 1, depth > 0, 0)", "I(d & depth > 0)", "I(depth > 0 & d)"):
        res = fit(f"y ~ x + {term} | i + j", data)
        assert res.dropped.to_dict() == {"missing depth": lost}
        assert_same(res, fit("y ~ x + I(depth > 0) | i + j", data[res.sample].fillna(0)))
    res = dyadreg.distreg("y ~ x + I(d & depth > 0) | i + j", data).fit(0.7, method="bc")
    with pytest.raises(DyadregError, match="missing or infinite in some rows"):
        res.counterfactual({"d": 1})
    assert res.counterfactual({"d": 0}).distribution()["estimate"].notna().all()


@pytest.mark.parametrize("term", ["I(size_i**2)", "I(size_i - size_j)", "size_j"])
def test_an_undirected_covariate_that_depends_on_the_listing(term):
    _, data, options = of_kind("undirected", 25)
    data = data.assign(size_i=np.sin(data.i), size_j=np.sin(data.j))
    with pytest.raises(DyadregError, match="depends on which end.*absolute difference"):
        fit(f"y ~ a + {term} | i + j", data, **options)
    swapped = data.rename(columns={"i": "j", "j": "i", "size_i": "size_j", "size_j": "size_i"})
    formula = "y ~ a + abs(size_i - size_j) | i + j"
    assert_same(fit(formula, data, **options), fit(formula, swapped, **options))


@quiet
def test_an_undirected_network_may_list_both_directions_in_silence():
    once = network(25).query("i < j")
    twice = pd.concat([once, once.rename(columns={"i": "j", "j": "i"})])
    res = fit("y ~ a + pmax(i, j) | i + j", twice, network="undirected")
    assert res.dropped.to_dict() == {"second direction of a pair": len(once)}
    assert fit("y ~ a + abs(i - j) | i + j", once, network="undirected").nobs == len(once)


def test_the_keys_of_two_products_in_different_orders():
    data = network(24).assign(
        o=lambda d: "C" + (d.i // 4).astype(str),
        so=lambda d: "S" + (d.i % 4).astype(str),
        t=lambda d: "C" + (d.j // 4).astype(str),
        st=lambda d: "S" + (d.j % 4).astype(str),
    )
    with pytest.raises(DyadregError, match=r"different orders. Write t\^st"):
        fit("y ~ a | o^so + st^t", data)
    assert_same(fit("y ~ a | o^so + t^st", data), fit("y ~ a | i + j", data))
    assert fit("y ~ a | o^so + st^t", data, network="bipartite").nobs == len(data)


def test_ids_that_are_too_long_for_single_precision():
    long = B.assign(i=B.i + 10**11, j=B.j + 10**11)
    with pytest.raises(DyadregError, match="too long for their type, float32"):
        fit("y ~ x | i + j", long.astype({"i": "float32"}))
    for data in (long.astype({"i": float}), B.astype({"i": "float32"})):
        assert_same(fit("y ~ x | i + j", data), fit("y ~ x | i + j"))


@quiet
def test_a_slope_for_every_level_without_the_main_effect():
    data = B.assign(g=(B.i + B.j) % 3)
    wanted = fit("y ~ i(g, x) | i + j", data)
    assert_same(fit("y ~ i(g):x | i + j", data), wanted)
    beside = fit("y ~ i(g) + i(g):x | i + j", data)
    assert_same(beside, fit("y ~ i(g) + i(g, x) | i + j", data))
    assert_near(beside.aggregate("x"), {"x": -2})


def completed(nodes, covariates):
    listed = pd.DataFrame({"o": nodes.index[:-1], "d": nodes.index[1:], "y": 1})
    return dyadreg.complete_pairs(
        listed, "o", "d", fill={"y": 0}, nodes=nodes, covariates=covariates
    )


@quiet
@pytest.mark.parametrize("dtype", ["int64", "Int64", "int64[pyarrow]"])
def test_whole_numbers_that_overflow_only_between_unlike_nodes(dtype):
    nodes = pd.DataFrame({"gdp": pd.array([18 * 10**12, 10**9, 3 * 10**12], dtype)})
    pairs = completed(nodes, lambda o, d: {"gap": (o.gdp - d.gdp) ** 2, "is_rich": o.gdp > 10**10})
    gdp = nodes.gdp.to_numpy(float)
    wanted = (gdp[pairs.o.astype(int)] - gdp[pairs.d.astype(int)]) ** 2
    np.testing.assert_allclose(pairs["gap"].to_numpy(float), wanted)


def test_nodes_with_no_listed_row_are_counted():
    nodes, listed = (
        pd.DataFrame({"size": [1.0, 2, 3, 4]}),
        pd.DataFrame({"o": [0], "d": [1], "y": 5}),
    )
    how = {
        "fill": {"y": 0},
        "nodes": nodes,
        "covariates": lambda o, d: {"z": o["size"] * d["size"]},
    }
    with pytest.warns(DyadregWarning, match="Left out 2 nodes of nodes= .*To keep one, list"):
        dyadreg.complete_pairs(listed, "o", "d", **how)
    listed.loc[1] = 2, 3, 0
    assert len(dyadreg.complete_pairs(listed, "o", "d", **how)) == 12


def test_a_counterfactual_on_rows_that_are_all_predicted_perfectly():
    data = B.assign(y=B.y.mask(B.i == 0, 0))
    res = dyadreg.distreg("y ~ x | i + j", data).fit(0.7, method="bc")
    changes = [({"x": 0}, "i == 0"), ({"x": data.x.mask(data.i == 0, 0)}, None)]
    for change, where in changes:
        with pytest.warns(DyadregWarning, match="predicted perfectly"):
            found = res.counterfactual(change, where=where).distribution()
        assert found.loc["difference", ["estimate", "lower", "upper"]].isna().all(axis=None)


def test_a_third_is_found_again():
    res = dyadreg.distreg("y ~ x | i + j", B).fit([1 / 3, 2 / 3])
    assert res.at(1 / 3).params["x"] == res.params.iloc[0, 0]
    assert str(res.table(quantiles=[2 / 3])).count("***") == 2


def test_a_variance_or_a_dispersion_is_no_coefficient():
    data = B.assign(y=B.y.clip(upper=500).round())
    others = {
        "Mixed": smf.mixedlm("np.log1p(y) ~ x", data, groups=data.i).fit(),
        "NB": smf.negativebinomial("y ~ x", data).fit(disp=0),
    }
    text = flat(dyadreg.table({"Ours": fit("y ~ x | i + j", data), **others}))
    assert "Var" not in text.replace("Variance", "")
    assert "alpha" not in text
    assert f"{others['NB'].params['x']:.3f}" in text


@quiet
def test_absent_pairs_are_not_taken_for_zeros_where_they_cannot_be():
    fit("y ~ x | i^g + j^g", B.assign(g=(B.i + B.j) % 2))
    fit("growth ~ x | i + j", B.assign(growth=B.y)[B.index % 3 == 0])
    with pytest.warns(DyadregWarning, match="Dropped") as caught:
        fit("y ~ x | i + j", B.assign(x=B.x.where(B.index % 3 == 0)))
    assert len(caught) == 1


def test_a_threshold_that_sorts_the_grades_gets_a_note():
    student, grade = np.indices((600, 4)).reshape(2, -1)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"student": student, "grade": grade, "x": rng.normal(size=2400)})
    data = data.assign(school="S" + pd.Series(rng.integers(8, size=2400)).astype(str))
    for rise in (0, 3):
        score = data.x + rise * grade + rng.logistic(size=2400)
        res = fit("score ~ x | student + school^grade", data.assign(score=score))
        assert ("A threshold is the same for every grade" in flat(res.summary())) == bool(rise)


def test_a_warning_of_many_gaps_is_short_and_is_not_repeated():
    marks = {f"r{n}": (B.y.rank(pct=True) - n / 10).abs() < 0.01 for n in range(1, 10)}
    model = dyadreg.distreg(f"y ~ x + {' + '.join(marks)} | i + j", B.assign(**marks))
    with pytest.warns(DyadregWarning, match=r"No estimate in \d+ of 190 cells") as caught:
        res = model.fit()
    assert len(str(caught[0].message)) < 200
    assert "separation" in flat(res.summary())
    assert "at every threshold" not in flat(res.summary()).partition("No estimate")[2]


def test_a_table_gives_the_number_of_clusters_and_names_the_default_briefly():
    model = dyadreg.distreg("y ~ x | i + j", B.assign(school=B.i))
    text = flat(dyadreg.table([model.fit([0.4, 0.6], cluster="school"), model.fit(0.5)]))
    assert "Variance school school node" in text
    assert "Clusters 40 40" in text


@quiet
def test_hashes_that_differ_only_by_case_are_different_nodes():
    hashes = np.array([f"q{case}Z{n}" for n in range(20) for case in "aA"])
    assert_same(fit("y ~ x | i + j", B.assign(i=hashes[B.i], j=hashes[B.j])), fit("y ~ x | i + j"))
