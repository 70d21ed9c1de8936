"""Effects that are products of columns, against the same model with ids made by hand."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dyadreg
from benchmarks.networks import matched_panel
from dyadreg import DyadregError, DyadregWarning
from tests.networks import assert_same, flat, network, of_kind

TERMS = "wage ~ union + log(hours)"
PANEL = matched_panel(240, 8).assign(
    firm=lambda d: "F" + d.firm.astype(str),
    firm_year=lambda d: d.groupby(["firm", "year"]).ngroup(),
    match=lambda d: d.groupby(["worker", "firm"]).ngroup(),
    shift=lambda d: d.worker % 2,
)
BY_HAND = {
    "worker + firm^year": "worker + firm_year",
    "year:firm + worker": "firm_year + worker",
    "worker^firm + year": "match + year",
    "year + firm^worker": "year + match",
    "worker^shift + firm^year^shift": "worker^shift + firm_year^shift",
}


def model(effects, data=PANEL, **options):
    return dyadreg.distreg(f"{TERMS} | {effects}", data, event="above", **options)


def quietly(effects, data=PANEL, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DyadregWarning)
        return model(effects, data, **options)


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("method", ["cmle", "mle", "bc"])
@pytest.mark.parametrize("effects", BY_HAND)
def test_a_product_equals_ids_made_by_hand(effects, method, tmp_path):
    ours, by_hand = quietly(effects), model(BY_HAND[effects], network="bipartite")
    for how in ({}, {"cov_type": "node"}, {"cluster": "worker"}, {"cluster": ["firm", "worker"]}):
        res, wanted = (one.fit([0.4, 0.6], method=method, **how) for one in (ours, by_hand))
        assert_same(res, wanted, 1e-6)
    res.save(tmp_path / "fit.dyadreg")
    loaded = dyadreg.load(tmp_path / "fit.dyadreg")
    assert_same(loaded, wanted, 1e-6)
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.table().as_latex() == res.table().as_latex()
    if method == "cmle":
        assert_same(res.elasticities(), wanted.elasticities(), 1e-5)
        how = {"quantiles": [0.4, 0.6], "cluster": "year", "cov_adjust": True}
        assert_same(ours.fit_pooled(**how), by_hand.fit_pooled(**how), 1e-6)
    else:
        assert_allclose(res.predict(), wanted.predict(), atol=1e-6)
        assert_same(res.get_margeff(), wanted.get_margeff(), 1e-5)


def test_ids_keep_their_columns():
    res = model("worker + firm^year").fit(0.5)
    influence = res.influence()[0.5, "union"]
    assert influence.index.names == ["worker", "firm", "year"]
    by_hand = model("worker + firm_year", network="bipartite").fit(0.5).influence()[0.5, "union"]
    rows = PANEL.set_index(["worker", "firm", "year"]).loc[influence.index].reset_index()
    assert_allclose(
        influence, by_hand[list(zip(rows.worker, rows.firm_year, strict=True))], atol=1e-9
    )
    assert ("firm^year", ("F3", 2001)) in res.influence("node").index
    assert "Firm × Year FE" in flat(res.table(labels={"firm": "Firm", "year": "Year"}))
    assert "Observations" in flat(res.table())
    assert "bipartite" in flat(res.summary())


@pytest.mark.parametrize("effects", ["worker + firm^year", "firm^year + worker"])
def test_fixed_effects_and_scenarios_know_the_columns(effects):
    res = model(effects).fit(0.5, method="mle")
    found, chance = res.fixed_effects()[0.5], res.predict()[0.5]
    row = PANEL.loc[(chance - 0.5).abs().idxmin()]
    index = found["worker", row.worker] + found.loc["firm^year"].to_dict()[row.firm, row.year]
    index += res.params[0.5] @ [row.union, np.log(row.hours)]
    assert 1 / (1 + np.exp(-index)) == pytest.approx(chance[row.name])
    by_text, by_mask = (
        res.counterfactual({"union": 0}, where=where).distribution()
        for where in ("year > 2003 & firm != 'F1'", (PANEL.year > 2003) & (PANEL.firm != "F1"))
    )
    pd.testing.assert_frame_equal(by_text, by_mask)


def test_differences_match_rows_by_their_columns():
    forms = "worker + firm^year", "year + firm^worker"
    first, second = (model(effects).fit(0.5, cov_type="dyad") for effects in forms)
    moves = first.influence() - second.influence().reorder_levels(["worker", "firm", "year"])
    assert_allclose(dyadreg.difference(first, second).bse[0.5], np.linalg.norm(moves, axis=0))
    with pytest.raises(DyadregError, match="nodes cannot be matched.*cluster='worker'"):
        dyadreg.difference(*(model(effects).fit(0.5) for effects in forms))
    first, second = (model(effects).fit(0.5, cluster="worker") for effects in forms)
    moves = first.influence("cluster") - second.influence("cluster")
    assert_allclose(dyadreg.difference(first, second).bse[0.5], np.linalg.norm(moves, axis=0))


def test_nodes_are_matched_when_the_sides_are_written_in_the_other_order():
    first = model("worker + firm^year").fit(0.5, cov_type="node")
    early = PANEL.query("year < 2006")
    one, other = (
        dyadreg.difference(first, model(effects, early).fit(0.5, cov_type="node"))
        for effects in ("worker + firm^year", "firm^year + worker")
    )
    assert_same(one, other)


def test_products_of_one_kind_stay_directed():
    data = network(12, loops=True)
    split = data.assign(a0=data.i // 3, a1=data.i % 3, b0=data.j // 3, b1=data.j % 3)
    res, wanted = (
        dyadreg.distreg(f"y ~ a + b | {effects}", split).fit(0.5, cov_type="pair")
        for effects in ("a0^a1 + b0^b1", "i + j")
    )
    assert_same(res, wanted)
    assert res.dropped.to_dict() == {"self-pair": 12}


def suggested(effects, data=PANEL, terms=TERMS, **options):
    with pytest.raises(DyadregError) as refusal:
        dyadreg.distreg(f"{terms} | {effects}", data, **options)
    return re.findall(r"'\| ([^']*)'", str(refusal.value))


@pytest.mark.parametrize(
    "effects",
    [
        "worker + firm",
        "worker + firm + year",
        "worker^year + firm^year",
        "worker^year + firm^year + worker^firm",
    ],
)
@pytest.mark.parametrize("numbered", [False, True])
def test_advice_names_only_models_that_work(effects, numbered):
    data = PANEL.assign(firm=pd.factorize(PANEL.firm)[0]) if numbered else PANEL
    options = {"network": "bipartite"} if numbered else {}
    *panels, plain = suggested(effects, data, **options)
    assert panels == ["worker + firm^year", "worker^firm + year"]
    models = [quietly(one, data, **options) for one in panels]
    models.append(quietly(plain, data.drop_duplicates(["worker", "firm"]), **options))
    assert all(one.fit(0.5).params.notna().all(axis=None) for one in models)


def test_advice_for_a_panel_of_one_kind_of_node():
    _, data, _ = of_kind("panel")
    by_year = ["i^t + j^t", "i^t + j^t + i^j"]
    assert suggested("i + j", data, "y ~ a") == suggested("t + i + j", data, "y ~ a") == by_year
    sectors = pd.concat([data.assign(s=1), data.assign(s=2)])
    assert suggested("i + j", sectors, "y ~ a")[0] == "i^t^s + j^t^s"
    assert suggested("i + j", pd.concat([data, data]), "y ~ a") == []
    with pytest.raises(DyadregError, match=r"'\| i \+ j', with the term C\(g\)"):
        dyadreg.distreg("y ~ a | i + j + g", network().assign(g=lambda d: (d.i * d.j) % 3))


def test_quadruples_by_accident_draw_the_same_advice():
    swap = PANEL.query("year == 2000").drop_duplicates("firm").iloc[:2]
    data = pd.concat([PANEL, swap.assign(firm=swap.firm.to_numpy()[::-1], hours=[20, 50])])
    with pytest.warns(DyadregWarning, match=r"only 1 quadruple(.|\n)*worker \+ firm\^year"):
        model("worker^year + firm^year", data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("worker + firm^year + year"), "firm\\^year already hold those for year"),
        (lambda: model("worker + worker^year"), "already hold those for worker"),
        (lambda: model("worker + firm^year", network="undirected"), "different things"),
        (lambda: model("worker + firm^year").fit(0.5, within_groups=True), "its year's mean"),
        (lambda: model("worker + firm^year", pd.concat([PANEL, PANEL[:1]])), "Sum or drop"),
        (lambda: model("worker + firm | worker"), "needs one '\\|'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(DyadregError, match=message):
        call()


def test_a_missing_key_drops_its_row_and_says_so():
    with pytest.warns(DyadregWarning, match="1 missing id in year"):
        assert model("worker + firm^year", PANEL.assign(year=PANEL.year[1:])).nobs == len(PANEL) - 1


@pytest.mark.filterwarnings("error::dyadreg.DyadregWarning")
def test_an_id_made_by_hand_from_a_year_gives_what_the_product_does():
    data = PANEL.assign(firm_year=PANEL.firm + "_" + PANEL.year.astype(str))
    by_hand = model("worker + firm_year", data, network="bipartite")
    assert_same(by_hand.fit(0.5), model("worker + firm^year").fit(0.5))


def ratings():
    """Students and lecturers are both numbered from 1. Some students rate only one lecturer."""
    data = network(60, absent=0.5, receivers=20).assign(y=lambda d: np.exp(d.y))
    return data[(data.i % 10 > 0) | ~data.duplicated("i")].assign(
        i=lambda d: d.i + 1, j=lambda d: d.j + 1
    )


def test_two_sides_that_are_numbered_alike():
    with pytest.raises(DyadregError, match="numbered separately.*'bipartite'.*'directed'"):
        dyadreg.distreg("y ~ a | i + j", ratings())
    with warnings.catch_warnings():  # No advice on zeros, and none on spelling.
        warnings.simplefilter("error", DyadregWarning)
        dyadreg.distreg("y ~ a | i + j", ratings(), network="bipartite")
        dyadreg.distreg("y ~ a | i + j", network(20).query("j < 19"))  # One node never receives.
    assert dyadreg.distreg("y ~ a | i + j", ratings(), network="directed").nobs < len(ratings())


def test_names_against_numbers_are_one_kind_of_node_unless_their_counts_differ():
    data = network(12)
    with pytest.raises(DyadregError, match="ids mix"):
        dyadreg.distreg("y ~ a | i + j", data.assign(j="C" + data.j.astype(str)))


def test_domestic_flows_are_not_kept_in_silence():
    data = pd.concat([network(8, seed, loops=True).assign(s=10 + seed) for seed in range(2)])
    with pytest.raises(DyadregError, match="In some rows i equals j.*'directed'.*'bipartite'"):
        dyadreg.distreg("y ~ a | i^s + j", data)
    named = data.assign(i="C" + data.i.astype(str), j="C" + data.j.astype(str))
    for rows, options in ((data, {"network": "directed"}), (named, {})):
        with pytest.warns(DyadregWarning, match="16 self-pair"):
            res = dyadreg.distreg("y ~ a | i^s + j", rows, **options).fit(0.5)
        assert_same(res, dyadreg.distreg("y ~ a | i^s + j", data[data.i != data.j]).fit(0.5))
    with warnings.catch_warnings():
        warnings.simplefilter("error", DyadregWarning)
        dyadreg.distreg("y ~ a | i^s + j", data, self_pairs=True)
        dyadreg.distreg("y ~ a | i^s + j", data[data.i != data.j])
        model("worker + firm^year", matched_panel(240, 4))


def test_fixed_effects_come_in_the_order_of_their_ids_whatever_the_graph_has():
    data = network(40, receivers=60, absent=0.6)
    res = dyadreg.distreg("y ~ a | i + j", data, network="bipartite").fit(0.5, method="mle")
    effects = res.fixed_effects()[0.5]
    assert effects["j"].index.is_monotonic_increasing
    index = data.a * res.params.iloc[0, 0] + data.i.map(effects["i"]) + data.j.map(effects["j"])
    np.testing.assert_allclose(1 / (1 + np.exp(-index)), res.predict()[0.5], atol=1e-8)
