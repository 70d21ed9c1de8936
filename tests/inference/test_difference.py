import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dyadreg
from dyadreg import DyadregError, DyadregWarning, difference
from tests.networks import FORMULA, assert_same, flat, network, of_kind

GRID = [0.4, 0.6]


def fit(data, formula=FORMULA, grid=GRID, network="directed", **options):
    return dyadreg.distreg(formula, data, network=network).fit(grid, **options)


@pytest.mark.parametrize("cov_type", ["dyad", "pair", "node"])
@pytest.mark.parametrize(
    ("kind", "method"),
    [("absent", "cmle"), ("absent", "bc"), ("undirected", "cmle"), ("tall", "cmle")],
)
def test_two_years_equal_an_interaction(kind, method, cov_type):
    (_, one, options), (_, other, _) = of_kind(kind, 18), of_kind(kind, 20, 1)
    options |= {"method": method, "cov_type": cov_type, "cov_adjust": False}
    both = pd.concat([one.assign(t=1), other.assign(t=0)])
    wanted = fit(both, "y ~ a + b + a:t + b:t | i^t + j^t", within_groups=True, **options)
    cells = [2, 3, 6, 7]
    for formula in (FORMULA, "y ~ b + a | j + i"):
        found = difference(fit(one, **options), fit(other, formula, **options))
        assert_allclose(found.params, wanted.params.iloc[2:], rtol=1e-6)
        assert_allclose(found.cov_params(), wanted.cov_params().iloc[cells, cells], atol=1e-7)
    influence = found.at(0.6).influence(cov_type)
    assert_allclose((influence**2).sum() ** 0.5, found.bse[0.6], rtol=1e-6)


def test_a_difference_is_results_like_any_other(tmp_path):
    data = network(25)
    with pytest.warns(DyadregWarning, match="In one fit only.*b, quantile 0.5"):
        gap = difference(fit(data, grid=[0.4, 0.5, 0.6]), fit(data, "y ~ a | i + j", method="bc"))
    gap.save(tmp_path / "gap")
    back = dyadreg.load(tmp_path / "gap")
    assert_same(back, gap, 0)
    text = flat(back.summary())
    assert "Is the difference zero" in text
    assert "Conditional ML vs. Bias-corrected ML" in text
    assert "less the second's" in flat(back.table())
    assert back.plot().axes
    assert gap.test_equality(contrast="zero").loc["a", "supt"] == gap.tvalues.abs().max().max()
    with pytest.raises(DyadregError, match="A difference has no predicted"):
        gap.predict()


def test_one_dimensional_results():
    one, other = network(20), network(20, 1)
    for make in (
        lambda d: dyadreg.logit("I(y > 0) ~ a | i + j", d).fit(),
        lambda d: dyadreg.distreg(FORMULA, d).fit_pooled(GRID),
        lambda d: fit(d).at(0.6),
    ):
        a, b = make(one), make(other)
        gap = difference(a, b)
        assert gap.params.equals(a.params - b.params)
        assert "Difference" in str(gap.summary())
        assert_allclose(gap.bse**2, ((a.influence("node") - b.influence("node")) ** 2).sum())


def test_fits_without_a_common_id_are_independent():
    data = network(15)
    a, b = fit(data), fit(data.assign(i=data.i + 50, j=data.j + 50))
    with pytest.warns(DyadregWarning, match="no id in common"):
        assert_allclose(difference(a, b).bse, np.sqrt(2) * a.bse)


def test_refusals(tmp_path):
    data = network(15)
    a = fit(data)
    a.save(tmp_path / "a")
    others = {
        "share no quantile": fit(data, grid=0.5),
        "share no term": fit(data, "y ~ a:b | i + j"),
        "same cov_type": fit(data, cov_type="pair"),
        "same network": fit(data, network="bipartite"),
        "by values of the outcome": fit(data, grid=None, thresholds=0.4),
        "by a link": dyadreg.logit("I(y > 0) ~ a | i + j", data).fit(),
        "second's text": fit(data.astype({"i": str, "j": str})),
        "same influences": fit(data),
        "Saved results": dyadreg.load(tmp_path / "a"),
        "difference already": difference(a, fit(network(15, 1))),
        "two fitted results": a.params,
    }
    for message, other in others.items():
        with pytest.raises(DyadregError, match=message):
            difference(a, other)
    for message, cov_type in (("same influences", None), ("model-based", "model")):
        with pytest.raises(DyadregError, match=message):
            difference(*(fit(data, method=m, cov_type=cov_type) for m in ("mle", "bc")))


def test_other_bases_and_other_names():
    data = network(20).assign(k=lambda d: d.index % 7 % 3)
    for term in ("C(k)", "i(k)"):
        with pytest.raises(DyadregError, match="from 0 in the first fit and from 1"):
            difference(
                *(
                    fit(rows, f"y ~ {term} | i + j", cov_type="dyad")
                    for rows in (data, data[data.k > 0])
                )
            )
    with pytest.warns(DyadregWarning, match="Matched i with d, and j with o"):
        difference(
            fit(data, cov_type="dyad"),
            fit(data.rename(columns={"i": "o", "j": "d"}), "y ~ a + b | d + o", cov_type="dyad"),
        )


def test_a_difference_keeps_the_notes_of_its_fits():
    data = network(40).assign(y=lambda d: np.exp(d.y))
    res = dyadreg.distreg(FORMULA, data).fit(GRID)
    other = dyadreg.distreg(FORMULA, data[100:]).fit(GRID)
    gap = difference(other.elasticities(), res.elasticities(recorded=(0.01, None)))
    assert "Second fit: The outcome is taken as measured only from 0.01" in flat(gap.summary())


def test_a_difference_keeps_the_cautions_of_its_fits():
    data = network(40).assign(rare=lambda d: d.index % 60 == 0)
    rare, plain = (
        dyadreg.distreg("y ~ a + rare | i + j", rows).fit([0.4, 0.6])
        for rows in (data, data.assign(rare=data.b))
    )
    assert "rare is not zero in 26 dyads" in flat(rare.summary())
    gap = difference(rare, plain)
    assert "First fit: rare is not zero in 26 dyads" in flat(gap.summary())
