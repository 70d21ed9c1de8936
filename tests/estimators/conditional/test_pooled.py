import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dyadreg
from tests import oracles
from tests.networks import FORMULA, KINDS, assert_same, flat, network, of_kind, panel_of_kind

CUTS = [-1, 0, 0.8]


@pytest.mark.parametrize("kind", [*KINDS, "pair effects"])
def test_equals_brute_force(kind):
    pairs, undirected = kind == "pair effects", "undirected" in kind
    formula, data, options = panel_of_kind("absent", 13) if pairs else of_kind(kind)
    events = [data.y > c for c in CUTS]
    rows = np.vstack(
        [
            oracles.cubes(data, e) if pairs else oracles.quadruples(data, e, undirected)[0]
            for e in events
        ]
    )
    theta, influence, count = oracles.conditional_on(data, ["a", "b"], rows)
    res = dyadreg.distreg(formula, data, **options).fit_pooled(thresholds=CUTS, cov_type="dyad")
    assert_allclose(res.params, theta, rtol=1e-8)
    assert_allclose(res.cov_params(), oracles.clustered(data, [influence], undirected), rtol=1e-6)
    assert res.n_quadruples == count


def test_one_threshold_is_the_plain_fit():
    model = dyadreg.distreg(FORMULA, network(20))
    assert_same(model.fit_pooled(0.4, cov_type="node"), model.fit(0.4, cov_type="node").at(0.4))


def test_an_ordered_outcome_with_a_thin_category(tmp_path):
    data = network(30)
    edges = [-np.inf, -1, 1, data.y.nlargest(2).min(), np.inf]
    data["y"] = pd.cut(data.y, edges, labels=["poor", "fair", "good", "best"])
    model = dyadreg.distreg(FORMULA, data)
    assert model.fit().params["good"].isna().all()
    model.fit_pooled().save(tmp_path / "res")
    res = dyadreg.load(tmp_path / "res")
    assert res.wald_test("a = -0.7, b = 0.5").pvalue > 0.01
    for text in (res.summary(), res.table()):
        assert "One slope for thresholds poor, fair, good" in flat(text)
    assert res.tidy().columns[0] == "term"
    assert res.conf_band().index.tolist() == ["a", "b"]
    assert res.plot().axes
    assert "Pooled" in str(dyadreg.table([model.fit(), res]))
    with pytest.raises(dyadreg.DyadregError, match="Use method='cmle'"):
        model.fit_pooled(method="bc")
