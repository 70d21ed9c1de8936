import numpy as np
import pandas as pd
import pytest

import dyadreg
from dyadreg import DyadregError, DyadregWarning
from dyadreg.design.thresholds import choose_grid
from tests.networks import FORMULA, assert_same, network

DATA = network(20)
ZEROS = DATA.assign(y=(DATA.y - DATA.y.quantile(0.55)).clip(0))


@pytest.mark.parametrize("zeros", [0, 0.3, 0.55, 0.9, 0.99])
def test_default_grid(zeros):
    y = np.random.default_rng(0).lognormal(size=20_000) * (np.arange(20_000) >= zeros * 20_000)
    grid = choose_grid(y, None, None, None)
    assert 10 <= len(grid.labels) <= 21
    assert not grid.notes
    assert np.array_equal(grid.labels, grid.labels.round(4))
    assert grid.labels[1] >= zeros
    np.testing.assert_allclose(grid.axis.values, np.quantile(y, grid.labels), atol=1e-9)


def test_discrete_and_ordered_outcomes():
    codes = np.digitize(DATA.y, [-1, 0, 1])
    numbers = dyadreg.distreg(FORMULA, DATA.assign(y=codes)).fit()
    names = pd.Categorical.from_codes(codes, ["none", "few", "some", "many"], ordered=True)
    model = dyadreg.distreg(FORMULA, DATA.assign(y=names))
    res = model.fit()
    assert list(numbers.params) == [0, 1, 2]
    assert list(res.params) == ["none", "few", "some"]
    assert_same(res, numbers)
    assert_same(res.between("few", "some"), model.fit(thresholds=["some", "few"]))
    assert model.fit(0.5).diagnostics["threshold"].iloc[0] in ("few", "some")
    assert res.t_test("a[few] = a[none]").effect == pytest.approx(res.params.loc["a"].diff()["few"])
    assert [t.get_text() for t in res.plot().axes[0].get_xticklabels()] == list(res.params)
    assert "y > few" in str(res.summary())


@pytest.mark.parametrize(
    "grid",
    [{"quantiles": q} for q in (0, 1, 50, np.nan, [], "half", [[0.5]])]
    + [{"thresholds": np.nan}, {"quantiles": 0.5, "thresholds": 1}],
)
def test_bad_grids(grid):
    with pytest.raises(DyadregError, match="quantiles|thresholds"):
        dyadreg.distreg(FORMULA, DATA).fit(**grid)


def test_labels_are_sorted_and_round():
    model = dyadreg.distreg(FORMULA, DATA)
    assert list(model.fit(np.arange(0.1, 0.95, 0.1)[::-1]).params) == [k / 10 for k in range(1, 10)]
    assert list(model.fit(np.float32([0.3, 0.7])).params) == [0.3, 0.7]
    assert list(model.fit(thresholds=[0.1 + 0.7]).params) == [0.8]


def test_levels_that_split_alike_are_merged():
    with pytest.warns(DyadregWarning, match=r"Merged 2 quantiles \(0.1, 0.3\)"):
        res = dyadreg.distreg(FORMULA, ZEROS).fit([0.1, 0.3, 0.5, 0.7])
    assert list(res.params) == [0.5, 0.7]
    assert "0.5 is the lowest outcome" in str(res.summary())


def test_log_keeps_the_zeros():
    levels = [0.5, 0.55, 0.7]
    logs = dyadreg.distreg("log(y) ~ a + b | i + j", ZEROS).fit(levels)
    assert logs.nobs == len(DATA)
    assert logs.diagnostics["threshold"].iloc[0] == -np.inf
    assert_same(logs, dyadreg.distreg(FORMULA, ZEROS).fit(levels), 0)
    assert "-inf" in str(logs.summary())
    assert logs.plot(x="threshold").axes


@pytest.mark.parametrize("kind", ["float32", "float64"])
@pytest.mark.parametrize("cut", [0.1, 0.7])
def test_single_precision_ties(kind, cut):
    y = DATA.y.round(1)
    res = dyadreg.distreg(FORMULA, DATA.assign(y=y.astype("float32").astype(kind))).fit(
        thresholds=cut
    )
    assert res.diagnostics.loc[cut, "share_above"] == pytest.approx((y > cut).mean())
    assert (y == cut).any()


def test_noisy_and_large_thresholds_keep_their_ties():
    y = DATA.y.round()
    grid = choose_grid(y.to_numpy(), None, None, np.arange(-1, 0.05, 0.1))
    assert grid.labels[-1] == grid.cuts[-1] == 0
    large = (y + 123_456_790).astype("float32")
    assert choose_grid(large.to_numpy(float), None, None, large.unique()).cuts.max() == large.max()


def test_a_merged_level_can_still_be_asked_for(tmp_path):
    model, grid = (
        dyadreg.distreg("trade ~ ldist | exporter + importer", dyadreg.simulate.gravity(30)),
        [0.25, 0.5, 0.75],
    )
    model.fit(grid).save(tmp_path / "res")
    res = dyadreg.load(tmp_path / "res")
    assert str(res.table(quantiles=grid)) == str(res.table(quantiles=[0.5, 0.75]))
    assert res.at(0.25).params.equals(res.at(0.5).params)


def test_messages_name_the_cause():
    data = dyadreg.simulate.gravity(30)

    def model(formula, rows):
        return dyadreg.distreg(f"{formula} | exporter + importer", rows, self_pairs=True)

    with pytest.warns(dyadreg.DyadregWarning, match="No estimate at 0: no outcome is so low"):
        model("trade ~ ldist", data.assign(trade=data.trade + 1)).fit(thresholds=[0, 5])
    net = data.assign(trade=data.trade - 1.0 * (data.index % 50 == 0))
    with pytest.raises(dyadreg.DyadregError, match="with a negative value.*in levels"):
        model("log(trade) ~ ldist", net)
    assert model("trade ~ ldist", net).nobs == len(net)
    home = data.index % 29 == 0
    marked = data.assign(home=home, trade=data.trade + 1e9 * home)
    with pytest.warns(
        dyadreg.DyadregWarning, match="for home.*separation.*Other estimates are valid"
    ):
        res = model("trade ~ ldist + home", marked).fit(thresholds=[0, 5])
    without = model("trade ~ ldist", marked[~home]).fit(thresholds=[0, 5])
    assert np.allclose(res.params.loc["ldist"], without.params.loc["ldist"], rtol=0.02)
