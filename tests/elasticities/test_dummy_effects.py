"""A dummy's effect is the shift of its rows' thresholds that leaves it nothing to predict."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import dyadreg
from dyadreg import DyadregWarning
from dyadreg.elasticities.shifts import ShiftedReading
from dyadreg.estimators.conditional import passes
from dyadreg.estimators.conditional.kernels.workspace import INFLUENCES
from dyadreg.runtime import parallel
from tests import oracles
from tests.networks import (
    KINDS,
    PANELS,
    assert_near,
    assert_same,
    flat,
    flows,
    network,
    of_kind,
    panel_of_kind,
)

DATA = flows(40).assign(y=lambda d: d.y * np.exp(1.5 * d.d), rich=lambda d: d.i % 2)


def effects(data=DATA, terms="x + d", thresholds=60, model=None, **options):
    fitted = dyadreg.distreg(f"y ~ {terms} | i + j", data, **model or {})
    return fitted.fit(thresholds=thresholds, **options).elasticities()


def every_kind():
    plain = [pytest.param(of_kind(kind), False, id=kind) for kind in KINDS]
    return plain + [pytest.param(panel_of_kind(k, 10, 3), True, id=f"pairs-{k}") for k in PANELS]


@pytest.mark.parametrize("kernel", ["direct", "cubic"])
@pytest.mark.parametrize(("case", "pairs"), every_kind())
def test_a_pass_over_split_rows_equals_brute_force(case, pairs, kernel, monkeypatch):
    formula, data, options = case
    data = data.assign(y=np.round(8 * np.exp(data.y)))
    model = dyadreg.distreg(formula, data, **options)
    source = model.fit(thresholds=8, kernel=kernel).elasticities()._data("tests")
    problem, rows_of = source.problem(), source.design.network.source
    centres = problem.windows.centres(0)
    reading = ShiftedReading(0, centres, np.array([0.4]), np.array([0.3]), np.array([0.8]))
    monkeypatch.setattr(passes, "TILE_WORK", 2e3)
    theta = np.array([-0.6, 0.2])
    with parallel.broadcast(problem, 1) as shared:
        sums = passes.Passes(shared, [reading], 1, list)(theta, np.zeros((0, 2)), INFLUENCES, 1e-13)

    split = reading.split_rows(problem)
    assert np.any((split.upper > 0.1) & (split.upper < 0.9))
    share = 1.0 * (data.y > 8.5 * np.exp(0.4 * data[["b"]].ne(problem.variables[0].untreated).b))
    share = share.to_numpy(copy=True)
    share[rows_of[split.rows]] = split.upper
    undirected = options.get("network") == "undirected"
    rows = oracles.patterns(data, undirected, pairs)
    r = oracles.differences(data, ["a", "b"], rows) / source.design.terms.scale
    q, half = 1 / (1 + np.exp(r @ theta)), rows.shape[1] // 2

    def weights(share):
        return share[rows[:, :half]].prod(axis=1) * (1 - share[rows[:, half:]]).prod(axis=1)

    copies, weight = 1 + undirected, weights(share)
    assert_allclose(sums.score / copies, (weight * q) @ r, 1e-7, 1e-9)
    assert_allclose(sums.information / copies, (r.T * weight * q * (1 - q)) @ r, 1e-7)
    for row in rows_of[split.rows[::7]]:
        upper, lower = (np.where(data.index == row, side, share) for side in (1, 0))
        flip = sums.flips[rows_of[split.rows] == row].sum(axis=0) / copies
        assert_allclose(flip, ((weights(upper) - weights(lower)) * q) @ r, 1e-7, 1e-9)


@pytest.mark.sweep("complete", "undirected", "pairs")
@pytest.mark.parametrize("kind", [*KINDS, "pairs"])
def test_the_effect_is_where_a_plain_logit_finds_nothing(kind):
    pairs = kind == "pairs"
    formula, data, options = panel_of_kind("self", 21, 3) if pairs else of_kind(kind, 24)
    data["y"] = np.exp(data.y)
    found = (
        dyadreg.distreg(formula, data, **options)
        .fit(thresholds=1.2, cov_type="dyad")
        .elasticities()
        .at(1.2)
    )
    effect, error = found.params["b"], found.bse["b"]
    undirected = options.get("network") == "undirected"
    rows = oracles.patterns(data, undirected, pairs)

    def coefficient(shift):
        event = (data.y > 1.2 * np.exp(shift * data.b)).to_numpy()
        informative = rows[(event[rows] == (np.arange(rows.shape[1]) < rows.shape[1] / 2)).all(1)]
        theta, influence, _ = oracles.conditional_on(data, ["a", "b"], informative)
        return theta[1], np.sqrt(oracles.clustered(data, [influence], undirected)[1, 1])

    assert coefficient(effect - error / 2)[0] > 0 > coefficient(effect + error / 2)[0]
    lower, upper = (
        brentq(
            lambda shift, z=z: np.divide(*coefficient(shift)) - z,
            effect,
            effect - 2 * z * error,
            xtol=error / 50,
        )
        for z in (1.96, -1.96)
    )
    assert error == pytest.approx((upper - lower) / 3.92, rel=0.25)


@pytest.mark.parametrize("factor", [0.02, 1.3, 7, 1e4])
def test_multiplying_the_treated_flows_adds_the_log(factor):
    before, after = effects(), effects(DATA.assign(y=DATA.y * factor**DATA.d))
    gain = (after.params - before.params).loc["d", 60]
    assert gain == pytest.approx(np.log(factor), abs=0.03 * before.bse.loc["d", 60])


def test_adding_to_the_treated_levels_adds_that():
    data = network(40)
    before, after = (
        dyadreg.distreg("y ~ a + b | i + j", frame).fit(thresholds=0).elasticities(scale="level")
        for frame in (data, data.assign(y=data.y + 3 * data.b))
    )
    gain = (after.params - before.params).loc["b", 0]
    assert gain == pytest.approx(3, abs=0.03 * before.bse.loc["b", 0])


@pytest.mark.parametrize(("low", "high"), [(1, 0), (1, 2), (5, -5)])
def test_recoding_changes_only_the_sign_and_the_unit(low, high):
    wanted, found = effects(), effects(DATA.assign(d=low + (high - low) * DATA.d))
    assert_allclose(found.params.loc["d"] * (high - low), wanted.params.loc["d"], 1e-7)
    assert_allclose(found.bse.loc["d"] * abs(high - low), wanted.bse.loc["d"], 1e-7)
    assert (f"where that dummy is {low}, as" in flat(found.summary())) == (low > high)


def test_recoding_a_dummy_that_exactly_half_the_rows_have():
    data = network(30, receivers=30).assign(y=lambda d: np.exp(d.y), d=lambda d: (d.i + d.j) % 2)
    one, other = (
        effects(frame, "a + d", 1, {"network": "bipartite"}).params.loc["d", 1]
        for frame in (data, data.assign(d=1 - data.d))
    )
    assert one == pytest.approx(-other, rel=1e-7)


def test_the_search_depends_on_nothing_else():
    data = DATA.assign(e=(DATA.i * DATA.j) % 5 == 1)
    wanted = effects(data, "x + d + d:rich + e").at(60)
    assert_same(effects(data, "x + d + d:rich + e", [20, 60, 200], n_jobs=1).at(60), wanted, 1e-7)
    shuffled = data.sample(frac=1, random_state=0).assign(i=lambda d: -d.i, j=lambda d: -d.j)
    found = effects(shuffled, "e + d + d:rich + x").at(60)
    assert_allclose(found.params[wanted.params.index], wanted.params, 1e-6)
    assert_allclose(found.bse[wanted.params.index], wanted.bse, 1e-6)
    assert_allclose(
        effects(data, "x + d + d:rich + e", cov_type="node").at(60).params, wanted.params
    )


def test_nested_dummies_agree_with_separate_ones():
    """Rich senders have half the noise, so θ/s would give them a larger effect."""
    quiet, noisy = flows(50, noise=0.4), flows(50, noise=0.8)
    data = noisy.assign(rich=noisy.i % 4 > 0)
    data["y"] = quiet.y.where(data.rich, noisy.y) * np.exp(data.d)
    data = data.assign(of_rich=data.d * data.rich, of_poor=data.d * ~data.rich)
    nested, separate = (effects(data, f"x + {d} + of_rich").at(60) for d in ("d", "of_poor"))
    assert_near(nested, {"d": 1, "of_rich": 0})
    to_nested = np.array([[1, 0], [-1, 1]])
    assert_allclose(nested.params[1:], to_nested @ separate.params[1:], atol=0.01 * nested.bse["d"])
    covariance = to_nested @ separate.cov_params().to_numpy()[1:, 1:] @ to_nested.T
    assert_allclose(nested.bse[1:], np.sqrt(np.diag(covariance)), rtol=0.01)


def test_a_factor_and_a_common_dummy():
    data = DATA.assign(g=(DATA.i * 7 + DATA.j**2) % 4, common=(DATA.i * DATA.j) % 7 != 3)
    data["y"] *= np.exp(0.5 * data.g - 2 * data.common)
    found = effects(data, "x + d + C(g) + common", [20, 50])
    assert_near(found, {"d": 1.5, "C(g)[T.1]": 0.5, "C(g)[T.3]": 1.5, "common": -2})


def test_a_separated_dummy_has_an_effect():
    data = network(40, loops=True).assign(border=lambda d: d.i != d.j)
    data["y"] = np.exp(data.y / 2 - 6 * data.border)
    res = dyadreg.distreg("y ~ a + border | i + j", data, self_pairs=True).fit([0.4, 0.7])
    assert res.params.loc["border"].isna().all()
    found = res.elasticities()
    assert_near(found, {"border": -6})
    assert (found.bse.loc["border"] < 0.5).all()
    assert "For border, a threshold is the outcome where that dummy is 1" in flat(found.summary())


def test_errors_do_not_depend_on_how_rare_dummies_are_nested():
    data = flows(30, years=3)
    home = data.drop_duplicates(["i", "t"]).assign(j=lambda d: d.i, y=lambda d: d.y * np.exp(5))
    data = pd.concat([data, home], ignore_index=True).assign(border=lambda d: 1 * (d.i != d.j))
    by_year, changes = (
        dyadreg.distreg(f"y ~ x + d + {terms} | i^t + j^t", data, self_pairs=True)
        .fit(0.6, within_groups=True, cov_type="node")
        .elasticities()
        .at(0.6)
        for terms in ("i(t, border)", "border + i(t, border, ref=0)")
    )
    to_changes = np.eye(5)
    to_changes[3:, 2] = -1
    assert_allclose(changes.params, to_changes @ by_year.params, atol=1e-3)
    wanted = to_changes @ by_year.cov_params().to_numpy() @ to_changes.T
    assert_allclose(changes.cov_params(), wanted, rtol=1e-2, atol=1e-5)


@pytest.mark.parametrize("lost", [0, 1])
def test_a_nested_dummy_has_a_gap_only_if_it_needs_a_lost_cell(lost):
    y = DATA.y * np.exp(-3.5 * DATA.d * (DATA.rich == lost))
    with pytest.warns(DyadregWarning, match="the effect could take the"):
        found = effects(DATA.assign(y=y * (y > 25)), "x + d + d:rich")
    assert np.isnan(found.params.loc["d:rich", 60])
    assert np.isnan(found.params.loc["d", 60]) == (lost == 0)
    assert_near(found, {"x": -1} | ({"d": 1.5} if lost else {}))


def test_counts_give_nearly_what_their_amounts_do():
    amounts = effects(DATA.assign(y=DATA.y / 20), thresholds=2.5)
    counts = effects(DATA.assign(y=np.round(DATA.y / 20)), thresholds=2)
    gap = counts.params.loc["d"].item() - amounts.params.loc["d"].item()
    assert abs(gap) < 0.25 * amounts.bse.loc["d"].item()


@pytest.mark.parametrize("limit", ["zeros", "top code"])
def test_an_effect_that_leads_past_what_is_recorded(limit):
    if limit == "zeros":
        y = DATA.y * np.exp(-3.5 * DATA.d)
        data = DATA.assign(y=y * (y > 25))
    else:
        data = DATA.assign(y=DATA.y.clip(upper=130))
    with pytest.warns(DyadregWarning, match="No estimate for d at 60: the effect could take the"):
        found = effects(data)
    assert_near(found, {"x": -1})


@pytest.mark.parametrize("flow", [157, 160, 166, 172, 200])
def test_an_effect_without_bound_has_a_gap_that_says_so(flow):
    """The one treated flow is its sender's only large one, so it can never speak against d."""
    data = flows(30, (flow - 70) // 3)
    treated = (data.i == 0) & (data.j == 1)
    data = data.assign(d=treated, y=data.y.mask(data.i == 0, 1 + data.j / 9).mask(treated, flow))
    with pytest.warns(
        DyadregWarning, match="No estimate for d at 60: too few treated flows lie on"
    ):
        found = effects(data)
    assert "leave out" not in flat(found.summary())


def test_rows_past_a_limit_are_left_out_and_counted():
    data = flows(40, years=2).assign(y=lambda d: d.y * np.exp(-0.8 * d.d))
    data["y"] *= data.y > np.where(data.t == 0, 10, 45)
    found = dyadreg.distreg("y ~ x + d | i^t + j^t", data).fit(thresholds=60).elasticities()
    assert_near(found, {"d": -0.8})
    assert f"leave out {data.d[data.t == 1].sum():.0f} observations" in flat(found.table())


@pytest.mark.parametrize("seed", [6, 8, 14])
def test_a_root_at_which_groups_leave_the_range(seed):
    """The step jumps there, and the search would circle it without ever shorter moves."""
    data = flows(25, seed, years=4).assign(y=lambda d: d.y * np.exp(-0.7 * d.d))
    data["y"] *= data.y > np.array([10, 30, 32, 34])[data.t]
    found = dyadreg.distreg("y ~ x + d | i^t + j^t", data).fit(thresholds=64).elasticities()
    assert_near(found, {"d": -0.7})


@pytest.mark.slow
def test_errors_where_the_steepness_differs_at_the_shifted_threshold():
    """Measured over a width that suits the unshifted threshold, they are twice too large."""
    estimates, errors = [], []
    for seed in range(60):
        data = flows(45, seed, noise=1)
        data["d"] = np.random.default_rng(seed).random(len(data)) < 0.02
        data["y"] = np.exp(2 - 2 * np.exp(-(np.log(data.y) - 4 + 4 * data.d) / 2))
        found = effects(data, thresholds=0.27, cov_type="dyad")
        estimates.append(found.params.loc["d"].item())
        errors.append(found.bse.loc["d"].item())
    assert np.isfinite(estimates).mean() > 0.5
    assert 0.65 < np.nanmedian(errors) / np.nanstd(estimates) < 1.4


@pytest.mark.parametrize("seed", [6, 44, 55])
def test_controls_that_nearly_separate_do_not_derail_the_search(seed):
    """With so little noise, an undamped Newton step for x overshoots until no row informs."""
    data = flows(30, seed, noise=0.15).assign(y=lambda d: d.y * np.exp(d.d / 2))
    assert_near(effects(data, thresholds=data.y.quantile(0.8)), {"d": 0.5})


def test_a_separated_control_takes_its_limit():
    """In the limit, the quadruples that hold its rows say nothing of the other terms."""
    data = DATA.assign(top=DATA.index % 97 == 0)
    data["y"] *= np.exp(20 * data.top)
    found, without = effects(data, "x + d + top"), effects(data[~data.top])
    assert_allclose(found.params[:2], without.params, atol=0.02 * without.bse.min().item())
    assert_allclose(found.bse[:2], without.bse, rtol=0.02)


@pytest.mark.parametrize("product", ["d * x", "(1 - d) * x"])
@pytest.mark.parametrize("flipped", [False, True])
def test_a_product_made_by_hand_is_found_whichever_value_is_common(product, flipped):
    data = DATA.assign(d=1 - DATA.d if flipped else DATA.d)
    by_hand, written = effects(data.eval(f"dx = {product}"), "x + d + dx"), effects(data, "x * d")
    assert_allclose(by_hand.params.loc["d"], written.params.loc["d"], 1e-6)
    assert_allclose(by_hand.bse.loc["d"], written.bse.loc["d"], 1e-6)


def test_a_variable_that_is_zero_under_the_treatment_is_no_product():
    found = effects(DATA.assign(tariff=np.abs(np.sin(DATA.index)) * (1 - DATA.d)), "x + d + tariff")
    assert "also multiplies" not in flat(found.summary())


def test_effects_by_year_agree_with_each_year_alone():
    data = flows(40, years=2, noise=[1, 0.5]).assign(y=lambda d: d.y * np.exp(d.d))
    formula = "y ~ i(t, x) + i(t, d) | i^t + j^t"
    together = dyadreg.distreg(formula, data).fit(0.6, within_groups=True).elasticities().at(0.6)
    assert_near(together, {"t::0:d": 1, "t::1:d": 1})
    for year, own in data.groupby("t"):
        alone = effects(own, thresholds=own.y.quantile(0.6))
        wanted, error = alone.params.loc["d"].item(), alone.bse.loc["d"].item()
        assert together.params[f"t::{year}:d"] == pytest.approx(wanted, abs=0.1 * error)
        assert together.bse[f"t::{year}:d"] == pytest.approx(error, rel=0.1)


def test_an_event_study():
    data = flows(45, years=4)
    start = pd.Series(np.array([1, 2, 3, 99, 99])[(data.i * 3 + data.j**2) % 5])
    data["since"] = (data.t - start).clip(-2, 1).where(start < 99, -1)
    data["y"] *= np.exp(np.cos(data.i * data.j) + 0.8 * (data.since >= 0))
    model = dyadreg.distreg("y ~ x + i(since, ref=-1) | i^t + j^t + i^j", data)
    found = model.fit(0.5, within_groups=True).elasticities()
    assert_near(found, {"since::-2": 0, "since::0": 0.8, "since::1": 0.8})
    assert len(found.plot_event_study().axes) == 1
