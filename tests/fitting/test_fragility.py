"""Estimates that one dyad decides."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dyadreg
from benchmarks import fragility
from tests.networks import flat, network, panel_of_kind


def nearly_separated(data, n_against=1):
    """A dummy whose dyads all have a high outcome, but for a few with a low one."""
    high = data.index[data.y > data.y.quantile(0.7)][::12]
    low = data.index[data.y.between(*data.y.quantile([0.2, 0.4]))][::3][:n_against]
    return data.assign(d=1.0 * data.index.isin([*high, *low])), low


def cell(res, term="d"):
    (row,) = (
        line
        for line in res.table(notes=False).as_text().splitlines()
        if line.startswith(term + " ")
    )
    return row.split()[1]


@pytest.mark.parametrize(
    ("method", "cov_type"),
    [("cmle", "dyad"), ("cmle", "pair"), ("cmle", "node"), ("mle", "dyad"), ("bc", "model")],
)
def test_one_dyad_from_separation_has_no_stars(method, cov_type, tmp_path):
    data, low = nearly_separated(network(40))
    fit = {"thresholds": data.y.median(), "method": method, "cov_type": cov_type}
    without = dyadreg.distreg("y ~ a + d | i + j", data.drop(low)).fit(**fit)
    assert without.params.loc["d"].isna().all()
    res = dyadreg.distreg("y ~ a + d | i + j", data).fit(**fit)
    res.save(tmp_path / "res")
    for result in (res, dyadreg.load(tmp_path / "res")):
        assert result.pvalues.loc["d"].item() < 0.05
        assert cell(result) == f"{res.params.loc['d'].item():.3f}§"
        assert cell(result, "a").endswith("***")
        assert "hinges on one dyad" in flat(result.table()).lower()
        assert "Without one dyad an estimate may be infinite" in flat(result.summary())


def test_many_dyads_on_each_side_keep_the_stars():
    data, _ = nearly_separated(network(40), n_against=12)
    res = dyadreg.distreg("y ~ a + d | i + j", data).fit(0.5)
    assert "*" in cell(res)
    assert "One dyad" not in flat(res.summary())


@pytest.mark.parametrize("term", ["I(1 - d)", "I(1000 * d)", "I(d * (2 + np.cos(a)))", "C(d)"])
def test_the_mark_does_not_depend_on_the_coding(term):
    data, _ = nearly_separated(network(40))
    res = dyadreg.distreg(f"y ~ a + {term} | i + j", data).fit(0.5)
    assert "hinges on one dyad" in flat(res.table()).lower()


def test_what_is_derived_from_such_a_fit():
    data, _ = nearly_separated(network(40))
    model = dyadreg.distreg("y ~ a + d | i + j", data)
    res, logit = model.fit(0.5), model.fit(0.5, method="mle")
    for derived in (
        model.fit_pooled([0.45, 0.55]),
        logit.get_margeff(),
        dyadreg.difference(res, logit),
    ):
        assert cell(derived).endswith("§")
        assert "*" not in cell(derived)
    # A dummy's finite move exists even under separation, so one dyad does not decide it.
    assert "hinges on one dyad" not in flat(res.elasticities(scale="level").table()).lower()


def test_all_periods_of_a_pair_are_one_dyad():
    _, data, _ = panel_of_kind("absent", 25, 3)
    by_pair = data.groupby(["i", "j"])["y"]
    lowest, highest = by_pair.transform("min"), by_pair.transform("max")
    against = highest == highest[highest < data.y.median()].max()
    data["d"] = against | ((lowest > data.y.median()) & (data.i % 3 == data.j % 3))
    assert against.sum() > 1
    res = dyadreg.distreg("y ~ a + d | i^t + j^t", data).fit(0.5)
    assert "hinges on one dyad" in flat(res.table()).lower()


@pytest.mark.parametrize("shape", ["directed", "undirected"])
def test_the_pull_is_a_dummys_largest_influence(shape):
    data = fragility.Design(50, 120, 0.05, 1, shape).draw(np.random.default_rng(1))
    res = dyadreg.logit("link ~ ldist + d | i + j", data, network=shape).fit()
    largest = res.influence()["d"].abs().max()
    assert_allclose(res._result.fit.diagnostics.largest_influence[0, 1], largest)


@pytest.mark.slow
def test_against_refits():
    found = fragility.estimates(12, fragility.DESIGNS["5% treated, and hardly ever linked"])
    assert found["separates"].sum() >= 3
    assert found["starless"][found["separates"]].all()
    assert found["marked"][found["moves"]].all()
    assert not found["marked"].all()
