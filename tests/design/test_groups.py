import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError, simulate
from dyadreg.design.network.counting import count_quadruples
from dyadreg.design.network.graph import Graph
from tests.networks import assert_same, of_kind, panel_of_kind

LEVELS = [0.4, 0.6]


def growing(n=24):
    formula, data, _ = of_kind("panel", n)
    return dyadreg.distreg(formula, data.assign(y=data.y + 2 * (data.t - 2000)))


@pytest.mark.parametrize("method", ["cmle", "bc"])
@pytest.mark.parametrize("made", [of_kind("panel", 14), panel_of_kind("sectors", 16)])
def test_equals_thresholds_computed_by_hand(made, method):
    formula, data, _ = made
    data = data.assign(y=data.y * (data.t - 1999) + data.t)
    groups = data.groupby([key for key in "ts" if key in data]).y
    cuts = [groups.transform("quantile", level) for level in LEVELS]
    ranked = data.assign(y=sum(1 * (data.y > cut) for cut in cuts))
    res = dyadreg.distreg(formula, data).fit(LEVELS, within_groups=True, method=method)
    assert_same(res, dyadreg.distreg(formula, ranked).fit(thresholds=[0, 1], method=method))
    assert_allclose(res.diagnostics["threshold_max"], [cut.max() for cut in cuts])


def test_a_group_whose_rows_are_all_dropped():
    formula, data, _ = of_kind("panel", 14)
    gap = data.assign(a=data.a.where(data.t != 2001))
    fits = (
        dyadreg.distreg(formula, own).fit(LEVELS, within_groups=True) for own in (gap, gap.dropna())
    )
    assert_same(*fits)


def test_a_common_threshold_gets_a_note_only_where_groups_differ():
    formula, data, _ = of_kind("panel", 24)
    assert "within_groups" not in str(dyadreg.distreg(formula, data).fit([0.5, 0.9]).summary())
    assert "within_groups=True" in str(growing().fit([0.5, 0.9]).summary())
    assert "within_groups" not in str(growing().fit([0.5, 0.9], within_groups=True).summary())


def test_ties_within_groups_are_merged_or_noted():
    formula, data, _ = of_kind("panel", 24)
    model = dyadreg.distreg(formula, data.assign(y=(data.y + data.t - 2001).clip(0)))
    res = model.fit([0.05, 0.1, 0.5], within_groups=True)
    assert res.params.columns.tolist() == [0.1, 0.5]
    assert "Ties, such as zeros" in str(res.summary())


def test_what_needs_one_value_copes_or_refuses(tmp_path):
    res = growing().fit(LEVELS, within_groups=True, method="bc")
    res.save(tmp_path / "res")
    for own in (res, dyadreg.load(tmp_path / "res")):
        assert own.tidy()["threshold"].isna().all()
        assert own.diagnostics.equals(res.diagnostics)
        assert "by t" in str(own.table())
        assert "nan" not in str(own.summary()) + own.to_latex()
        assert own.plot().axes[0].get_xlabel() == "Quantile of y within t"
        with pytest.raises(DyadregError, match="no single value"):
            own.plot(x="threshold")
    assert_allclose(res.at(0.6).predict().mean(), 0.4, atol=0.003)
    changed = res.counterfactual({"b": 1}, draws=500)
    assert_allclose(
        changed.distribution().loc["baseline", "estimate"], 1 - np.array(LEVELS), atol=0.003
    )
    assert changed.plot().axes[0].get_xlabel() == "Quantile of y within t"
    with pytest.raises(DyadregError, match="no single value"):
        changed.quantile_function()
    truth = simulate.calibrated(growing(), LEVELS, within_groups=True).params
    assert_allclose(truth, growing().fit(LEVELS, within_groups=True, method="mle").params)


def test_refusals():
    with pytest.raises(DyadregError, match="takes quantiles"):
        growing().fit(thresholds=0, within_groups=True)
    with pytest.raises(DyadregError, match="needs groups"):
        dyadreg.distreg(*of_kind("absent")[:2]).fit(0.5, within_groups=True)


def test_a_nearly_complete_network_is_counted_from_its_absent_pairs():
    observed = np.random.default_rng(0).random((330, 340)) > 0.006
    i, j = np.nonzero(observed)
    shared = np.triu(1.0 * observed @ observed.T, 1)
    graph = Graph.from_sorted(i, j, np.zeros(330, int))
    assert count_quadruples(graph, None) == (shared * (shared - 1) / 2).sum()


@pytest.mark.parametrize("reach", [2, 60, 400, 700])
def test_quadruples_among_nearby_nodes(reach):
    """The four reaches take the sparse product, the table twice, and the count from the absent."""
    i, j = np.indices((700, 700)).reshape(2, -1)
    is_observed = (np.abs(i - j) <= reach) & (i != j) & ((i * 7 + j) % 1013 > 0)
    graph = Graph.from_sorted(i[is_observed], j[is_observed], np.zeros(700, int))
    table = is_observed.reshape(700, 700).astype(float)
    shared = np.triu(table @ table.T, 1)
    assert count_quadruples(graph, None) == (shared * (shared - 1) / 2).sum()
