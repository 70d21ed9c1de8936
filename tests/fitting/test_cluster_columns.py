"""`cluster=` and `cov_adjust=`, against sums over every quadruple."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError, simulate
from tests import oracles
from tests.networks import (
    FORMULA,
    KINDS,
    PANELS,
    assert_same,
    flat,
    flows,
    network,
    of_kind,
    panel_of_kind,
)

CASES = [(kind, False) for kind in KINDS] + [(kind, True) for kind in PANELS]
CUTS, TERMS = [-0.2, 0.4], ["a", "b"]


def with_regions(data):
    return data.assign(ri=data.i % 7, rj=data.j % 7)


def sample(kind, pairs):
    formula, data, options = panel_of_kind(kind, 12) if pairs else of_kind(kind, 12)
    return formula, with_regions(data), options


def scores_of(data, rows):
    """Each quadruple's influence, and the inverse information."""
    r = oracles.differences(data, TERMS, rows)
    q = 1 / (1 + np.exp(r @ oracles.plain_logit(r)))
    inverse = np.linalg.inv((r.T * q * (1 - q)) @ r)
    return q[:, None] * r @ inverse, inverse


def by_cluster(data, rows, scores, ends):
    """The clusters' scaled influences, and how many of them a quadruple touches."""
    labels = np.hstack([data[end].to_numpy()[rows] for end in ends])
    touches = np.array([(labels == label).any(axis=1) for label in np.unique(data[ends])])
    count, m = touches.any(axis=1).sum(), touches.sum(axis=0).mean()
    return touches @ scores * np.sqrt(count * (count - 1)) / (count - m), m


def adjusted(sums, inverse, m):
    root = np.linalg.cholesky(np.linalg.inv(inverse))
    ratios, vectors = np.linalg.eigh(root.T @ sums.T @ sums @ root)
    factors = np.sqrt(np.maximum(ratios - m + 1, np.minimum(ratios, 1)) / ratios)
    return sums @ (np.linalg.inv(root.T) @ (vectors * factors) @ vectors.T @ root.T).T


def informative(data, cut, kind, pairs):
    event, undirected = data.y <= cut, "undirected" in kind
    if pairs:
        return oracles.cubes(data, event, undirected)
    return oracles.quadruples(data, event, undirected)[0]


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(("kind", "pairs"), CASES)
def test_clusters_equal_brute_force(kind, pairs):
    formula, data, options = sample(kind, pairs)
    model = dyadreg.distreg(formula, data, **options)
    choices = {"ri": [["ri"]], "rj": [["rj"]], "i": [["i"]], ("ri", "j"): [["ri"], ["j"]]}
    if "undirected" in kind:
        choices = {("ri", "rj"): [["ri", "rj"]], "i": [["i", "j"]]}
    for cluster, columns in choices.items():
        plain, narrowed = [], []
        for cut in CUTS:
            rows = informative(data, cut, kind, pairs)
            scores, inverse = scores_of(data, rows)
            sums, m = zip(*(by_cluster(data, rows, scores, ends) for ends in columns), strict=True)
            plain.append(np.vstack(sums))
            narrowed.append(adjusted(plain[-1], inverse, sum(m)))
        for cov_adjust, sums in ((False, plain), (True, narrowed)):
            res = model.fit(thresholds=CUTS, cluster=cluster, cov_adjust=cov_adjust)
            wanted = np.hstack(sums)
            assert_allclose(res.cov_params(), wanted.T @ wanted, rtol=1e-5, atol=1e-9)
            influence = res.influence("cluster").to_numpy()
            assert_allclose(influence.T @ influence, res.cov_params(), rtol=1e-7, atol=1e-12)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(("kind", "pairs"), CASES)
def test_the_adjustment_by_dyad_equals_brute_force(kind, pairs):
    formula, data, options = sample(kind, pairs)
    rows = informative(data, 0, kind, pairs)
    influence, inverse = oracles.conditional_on(data, TERMS, rows)[1], scores_of(data, rows)[1]
    ends = np.sort(data[["i", "j"]]) if "undirected" in kind else data[["i", "j"]].to_numpy()
    sums = adjusted(pd.DataFrame(influence).groupby(list(ends.T)).sum().to_numpy(), inverse, 4)
    res = dyadreg.distreg(formula, data, **options).fit(
        thresholds=0, cov_adjust=True, cov_type="dyad"
    )
    assert_allclose(res.cov_params(), sums.T @ sums, rtol=1e-6)


@pytest.mark.sweep("False")
@pytest.mark.parametrize("undirected", [False, True])
def test_groups_as_clusters(undirected):
    villages = [of_kind("undirected" if undirected else "absent", 7, seed) for seed in range(6)]
    data = pd.concat(
        [
            one.assign(t=t, i=one.i + 20 * t, j=one.j + 20 * t)
            for t, (_, one, _) in enumerate(villages)
        ]
    ).reset_index(drop=True)
    rows = oracles.quadruples(data, data.y <= 0, undirected)[0]
    sums, m = by_cluster(data, rows, scores_of(data, rows)[0], ["t"])
    res = dyadreg.distreg("y ~ a + b | i^t + j^t", data, **villages[0][2])
    assert m == 1
    assert_allclose(
        res.fit(thresholds=0, cluster="t", cov_adjust=False).cov_params(), sums.T @ sums, rtol=1e-6
    )


def test_a_pooled_fit_equals_brute_force():
    data = with_regions(network(12, absent=0.2))
    rows = np.vstack([oracles.quadruples(data, data.y <= cut)[0] for cut in CUTS])
    scores, inverse = scores_of(data, rows)
    sums, m = by_cluster(data, rows, scores, ["rj"])
    for cov_adjust, wanted in ((False, sums), (True, adjusted(sums, inverse, m))):
        res = dyadreg.distreg(FORMULA, data).fit_pooled(
            thresholds=CUTS, cluster="rj", cov_adjust=cov_adjust
        )
        assert_allclose(res.cov_params(), wanted.T @ wanted, rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "pairs"), [("absent", False), ("undirected", False), ("tall", True)]
)
def test_elasticities_equal_brute_force(kind, pairs):
    formula, data, options = sample(kind, pairs)
    data = data.assign(y=np.exp(data.y), b=np.sin(np.arange(len(data))))
    ends = ["ri", "rj"] if kind == "undirected" else ["ri"]
    ((_, _, _, (rows, scores)),) = oracles.elasticities(
        data, TERMS, [1], kind == "undirected", pairs
    )
    sums = by_cluster(data, rows, scores, ends)[0]
    res = (
        dyadreg.distreg(formula, data, **options)
        .fit(thresholds=1, cluster=ends, cov_adjust=False)
        .elasticities()
    )
    assert_allclose(res.cov_params(), sums.T @ sums, rtol=1e-5)


@pytest.mark.parametrize("kind", ["absent", "tall", "panel"])
def test_the_fixed_effects_logit_against_statsmodels(kind):
    formula, data, options = of_kind(kind, 14)
    data = with_regions(data)
    fit, kept = oracles.fixed_effects(data, TERMS, data.y <= 0)
    wanted = fit.model.fit(
        fit.params,
        disp=0,
        cov_type="cluster",
        cov_kwds={"groups": data.rj[kept], "use_correction": False},
    )
    res = dyadreg.distreg(formula, data, **options).fit(thresholds=0, method="mle", cluster="rj")
    assert_allclose(res.cov_params(), wanted.cov_params()[:2, :2] * 7 / 6, rtol=1e-6)


@pytest.mark.parametrize("how", [{"cov_type": "dyad"}, {"cluster": "ri"}])
def test_the_adjustment_never_widens_and_ignores_the_coding(how):
    data = with_regions(network(40, absent=0.8))
    fit = lambda formula, adjust: dyadreg.distreg(formula, data).fit(  # noqa: E731
        thresholds=0, cov_adjust=adjust, **how
    )
    plain, res = fit(FORMULA, False), fit(FORMULA, True)
    assert plain.params.equals(res.params)
    assert np.linalg.eigvalsh(plain.cov_params() - res.cov_params()).min() > -1e-12
    assert (res.bse <= plain.bse + 1e-12).all(axis=None)
    recoded = fit("y ~ I(1000 * a + 7 * b) + b | j + i", True)
    change = np.array([[1000, 0], [7, 1]])
    assert_allclose(change @ recoded.cov_params().to_numpy() @ change.T, res.cov_params(), 1e-6)


def test_dummies_and_terms_by_group_keep_their_errors_when_transposed():
    data = with_regions(flows(24, years=2))
    for formula in ("y ~ x + d", "y ~ i(t, x) + i(t, d)"):
        one, other = (
            dyadreg.distreg(f"{formula} | {effects}", data)
            .fit([0.4, 0.6], cluster=["ri", "j"], cov_adjust=True)
            .elasticities()
            for effects in ("i^t + j^t", "j^t + i^t")
        )
        assert_allclose(one.bse, other.bse, rtol=0.02)
        influence = one.influence("cluster").to_numpy()
        assert_allclose(influence.T @ influence, one.cov_params(), rtol=1e-6, atol=1e-12)


def test_a_difference_adds_up_by_cluster():
    data = with_regions(network(24))
    first = dyadreg.distreg(FORMULA, data).fit(thresholds=CUTS, cluster=["ri", "rj"])
    second = dyadreg.distreg("y ~ a + b | j + i", data[data.i > 2])
    second = second.fit(thresholds=CUTS, cluster=["rj", "ri"], method="bc")
    sums = first.influence("cluster").sub(second.influence("cluster"), fill_value=0).to_numpy()
    assert_allclose(dyadreg.difference(first, second).cov_params(), sums.T @ sums, rtol=1e-7)
    other = dyadreg.distreg(FORMULA, data)
    for how in ({"cluster": "ri"}, {}, {"cluster": ["ri", "rj"], "cov_adjust": False}):
        with pytest.raises(DyadregError, match="Fit both with the same"):
            dyadreg.difference(first, other.fit(thresholds=CUTS, **how))


def test_reports_name_the_clusters_and_the_adjustment(tmp_path):
    data = network(30).assign(**{"R&D_zone": lambda d: d.i % 6})
    res = dyadreg.distreg(FORMULA, data).fit([0.4, 0.6], cluster="R&D_zone", cov_adjust=True)
    assert res.cov_type == "cluster"
    assert "clustered by R&D_zone (adjusted)" in flat(res.summary())
    assert r"clustered by R\&D\_zone (adjusted)" in flat(res.table().as_latex())
    for report in (res.summary(), res.table()):
        assert "intervals can be too narrow" in flat(report)
    assert "too narrow" not in flat(dyadreg.distreg(FORMULA, data).fit(0.5, cluster="i").summary())
    res.save(tmp_path / "saved")
    loaded = dyadreg.load(tmp_path / "saved")
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.test_equality(), res.test_equality())


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"cluster": "rii"}, "Did you mean 'ri'"),
        ({"cluster": "gap"}, r"missing in 11 rows of the sample, such as \(3, \d\)"),
        ({"cluster": "b"}, r"constant within each i or within each j.* it is \d.0 for \(0, "),
        ({"cluster": "one"}, "one cluster gives no variance"),
        ({"cluster": ["ri", "rj", "i"]}, "one column of the data, or two"),
        ({"cluster": ["ri", "ri"]}, "two different ones"),
        ({"cluster": np.arange(3)}, "got ndarray"),
        ({"cluster": "ri", "cov_type": "dyad"}, "not both"),
        ({"cov_type": "cluster"}, "use cluster="),
        ({"cov_adjust": True, "method": "bc"}, "uses no quadruples"),
        ({"cov_adjust": "yes"}, "cov_adjust must be"),
    ],
)
def test_refusals(how, message):
    data = with_regions(network()).assign(gap=lambda d: d.ri.where(d.i != 3), one="all")
    with pytest.raises(DyadregError, match=message):
        dyadreg.distreg(FORMULA, data).fit(0.5, **how)


def test_a_cluster_cannot_change_under_pair_effects():
    formula, data, _ = panel_of_kind("absent")
    with pytest.raises(DyadregError, match="same in all, and 't' is 200"):
        dyadreg.distreg(formula, data).fit(0.5, cluster="t")


def test_an_undirected_column_must_reach_every_node():
    data = with_regions(network(12).query("i < j"))
    model = dyadreg.distreg(FORMULA, data, network="undirected")
    with pytest.raises(DyadregError, match="gives none for 11"):
        model.fit(0.5, cluster="ri")
    assert model.fit(0.5, cluster=["ri", "rj"]).bse.notna().all(axis=None)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_the_column_follows_the_rows_that_the_model_took(library):
    data = with_regions(network(16)).assign(a=lambda d: d.a.where(d.index % 9 > 0))
    wanted = dyadreg.distreg(FORMULA, data.dropna()).fit(0.5, cluster="ri")
    if library == "polars":
        data = pytest.importorskip("polars").DataFrame(data.to_dict("list"))
    model = dyadreg.distreg(FORMULA, data)
    if library == "pandas":
        data.sort_values("y", inplace=True)
    assert_allclose(model.fit(0.5, cluster="ri").bse, wanted.bse)
    unpickled = pickle.loads(pickle.dumps(model))
    assert_allclose(unpickled.fit(0.5, cluster="i").bse, model.fit(0.5, cluster="i").bse)


def test_a_study_takes_both_options():
    design = simulate.single_threshold(20)
    plain, narrowed = (
        simulate.monte_carlo(design, 4, methods=["cmle", "mle"], draws=20, **how)
        for how in ({"cluster": "sender", "cov_adjust": False}, {"cluster": "sender"})
    )
    errors = [study._se[:, :, 0, 0] for study in (plain, narrowed)]
    assert (errors[1][:, 0] < errors[0][:, 0]).any()
    assert_allclose(errors[1][:, 1], errors[0][:, 1])
    with pytest.raises(DyadregError, match="needs method='cmle'"):
        simulate.monte_carlo(design, 4, methods="mle", cov_adjust=True)


def test_a_product_clusters_as_the_column_made_by_hand():
    data = flows(20, years=3).assign(both=lambda d: 10 * d.j + d.t)
    model = dyadreg.distreg("y ~ x + d | i + j^t", data)
    product, by_hand = (model.fit(0.5, cluster=name) for name in ("j^t", "both"))
    assert_same(product, by_hand)
    assert "clustered by j^t" in flat(product.table())
    with pytest.raises(DyadregError, match="cluster names 'year'"):
        model.fit(0.5, cluster="j^year")


def test_clusters_inside_the_receivers_are_left_to_the_default():
    data = network(20, receivers=8).assign(teacher=lambda d: 2 * d.j + d.i % 2)
    with pytest.raises(DyadregError, match="default errors, by node, already allow"):
        dyadreg.distreg(FORMULA, data, network="bipartite").fit(0.5, cluster="teacher")


@pytest.mark.parametrize("spoil", [lambda d: d.rj.mask(d.j == 5, 0), lambda d: d.rj.astype(str)])
def test_undirected_columns_must_agree_on_each_node(spoil):
    data = with_regions(network(14).query("i < j")).assign(rj=spoil)
    with pytest.raises(DyadregError, match=r"two ends of a pair, but for [15] they are"):
        dyadreg.distreg(FORMULA, data, network="undirected").fit(0.5, cluster=["ri", "rj"])


def test_one_column_serves_an_undirected_network_with_both_directions():
    once = network(16).query("i < j")
    twice = with_regions(pd.concat([once, once.rename(columns={"i": "j", "j": "i"})]))
    model = dyadreg.distreg(FORMULA, twice, network="undirected")
    assert_same(model.fit(0.5, cluster="ri"), model.fit(0.5, cluster=["ri", "rj"]))


def test_fits_on_other_nodes_are_matched_by_their_clusters():
    data = with_regions(network(24))
    renamed = data.assign(i=data.i + 100, j=data.j + 100, y=data.y + data.a * data.ri / 7)
    first, second = (dyadreg.distreg(FORMULA, d).fit(0.5, cluster="ri") for d in (data, renamed))
    gap = dyadreg.difference(first, second)
    sums = first.influence("cluster") - second.influence("cluster")
    assert_allclose(gap.bse[0.5], np.linalg.norm(sums, axis=0))
    assert "independent" not in flat(gap.summary())


def test_the_caution_counts_the_clusters_in_which_a_term_varies():
    data = network(40).assign(local=lambda d: d.b * (d.i < 5))
    for terms in ("local", "local + a"):
        res = dyadreg.distreg(f"y ~ {terms} | i + j", data).fit(0.5, cluster="i")
        assert "Only 5 clusters inform local" in flat(res.summary())
        assert res.at(0.5).t_test("local").df_denom == 4
    assert res.at(0.5).t_test("a").df_denom == 39


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(("kind", "pairs"), CASES)
def test_the_default_equals_brute_force(kind, pairs):
    formula, data, options = sample(kind, pairs)
    shape, wanted = ("undirected" in kind, pairs, options.get("network") == "bipartite"), []
    res = dyadreg.distreg(formula, data, **options).fit(thresholds=CUTS)
    nodes = res.influence("node").index
    for cut in CUTS:
        by_node = oracles.node_sums(data, TERMS, data.y > cut, *shape)
        count, inverse = len(by_node), scores_of(data, informative(data, cut, kind, pairs))[1]
        sums = np.array([by_node.get(node, [0, 0]) for node in nodes])
        wanted.append(adjusted(sums * np.sqrt(count * (count - 1)) / (count - 4), inverse, 4))
        assert res.t_test(f"a[{cut}]").df_denom == count - 1
    assert_allclose(res.cov_params(), np.hstack(wanted).T @ np.hstack(wanted), rtol=1e-5)
