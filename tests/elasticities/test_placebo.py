"""The placebo, its PPML, and the caution for thresholds near the zeros."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dyadreg
from benchmarks import placebo_studies
from dyadreg import DyadregError, DyadregWarning
from dyadreg.elasticities.placebo import Shuffling
from dyadreg.estimators.fixed_effects.poisson import fit_poisson
from tests.networks import GRAVITY, assert_near, assert_same, flat, flows

FORMULA = "y ~ x + d | i + j"


def with_noise(noise, n=45, years=1, seed=0):
    """The mean has elasticities of −1 in x and 0.4 in d, and is in the column `mean`."""
    data = flows(n, seed, years, noise=0.0)
    means = (data.y * np.exp(0.4 * data.d)).to_numpy()
    return data.assign(mean=means, y=noise(means, np.random.default_rng(seed)))


def effects_of(data, formula=FORMULA, grid=(0.4, 0.85), **how):
    return dyadreg.distreg(formula, data).fit(grid, **how).elasticities()


def poisson(formula, data, **options):
    design = dyadreg.distreg(formula, data, **options)._design
    found = fit_poisson(design.network.graph, design.terms.x, design.row_outcome)
    means = np.empty(design.network.graph.n_rows // design.network.copies)
    means[design.network.source] = found.means
    errors = np.linalg.norm(found.influence, axis=1)
    return found.slopes / design.terms.scale, errors / design.terms.scale, means


@pytest.mark.parametrize("effects", ["i + j", "i^t + j^t", "i^t + j^t + i^j"])
def test_ppml_equals_pyfixest(pyfixest, effects):
    data = with_noise(placebo_studies.tweedie, 25, 1 if effects == "i + j" else 4)
    data["never"] = 1.0 * ((data.y == 0) & (data.index % 9 == 0))
    data.loc[(data.i == 3) | (data.j == 5), "y"] = 0
    slopes, errors, means = poisson(f"y ~ x + d + never | {effects}", data)
    rows = data[data.never == 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = pyfixest.fepois(
            f"y ~ x + d | {effects}",
            rows,
            vcov="hetero",
            ssc=pyfixest.ssc(k_adj=False, G_adj=False),
            iwls_tol=1e-12,
            iwls_maxiter=200,
            demeaner=pyfixest.MapDemeaner(fixef_tol=1e-10, fixef_maxiter=100_000),
        )
    assert_allclose(slopes[:2], theirs.coef(), rtol=1e-5)
    assert_allclose(errors[:2], theirs.se(), rtol=1e-3)
    assert np.isnan(slopes[2])
    assert not means[(data.never == 1) | (data.i == 3) | (data.j == 5)].any()
    assert_allclose(pd.Series(means).groupby(data.i).sum(), data.y.groupby(data.i).sum(), 1e-6)


def test_ppml_finds_zeros_that_only_two_terms_together_separate():
    data = with_noise(placebo_studies.tweedie, 25)
    is_apart = (data.y == 0) & (data.index % 7 == 0)
    data["e"] = data.x + is_apart * (1 + data.x**2)
    slopes, _, means = poisson("y ~ x + e + d | i + j", data)
    assert np.isnan(slopes[:2]).all()
    assert not means[is_apart].any()
    assert slopes[2] == pytest.approx(poisson(FORMULA, data[~is_apart])[0][1])


def test_ppml_on_real_data(pyfixest, trade):
    theirs = pyfixest.fepois(
        GRAVITY, trade.astype({"exporter": str, "importer": str, "trade": float})
    )
    assert_allclose(poisson(GRAVITY, trade)[0], theirs.coef(), rtol=1e-4)


@pytest.mark.slow
def test_the_path_of_distance_on_the_papers_data(trade):
    placebo = effects_of(trade, GRAVITY, [0.7, 0.8, 0.9, 0.95]).placebo()
    assert_allclose(placebo.params.loc["ldist"], [-1.40, -0.96, -0.73, -0.65], rtol=0.1)


def test_it_follows_a_path_that_is_only_noise_and_not_one_that_is_more():
    only_noise = effects_of(with_noise(placebo_studies.falling, 70), grid=[0.2, 0.9])
    assert only_noise.test_equality().loc["x", "supt_pvalue"] < 0.01
    assert "effects.placebo()" in flat(only_noise.summary())
    gap = dyadreg.difference(only_noise, only_noise.placebo(6))
    assert np.all(np.abs(gap.tvalues) < 3)
    data = with_noise(lambda means, rng: placebo_studies.varying(means**2, rng), 90)
    varying = effects_of(data, grid=[0.2, 0.9])
    gap = dyadreg.difference(varying, varying.placebo(6))
    assert gap.test_equality().loc["x", "supt_pvalue"] < 0.01
    assert "placebo()" not in flat(gap.summary())
    assert "the same at every threshold?" in flat(gap.summary())


def test_a_flat_path_is_not_pointed_to_the_placebo():
    assert "placebo" not in flat(effects_of(flows(31)).summary())


def test_seeds_workers_and_codings(capsys):
    data = with_noise(placebo_studies.falling, 31)
    first = effects_of(data, n_jobs=1).placebo(3)
    assert_same(first, effects_of(data, n_jobs=2, progress=True).placebo(3), 0)
    assert "Placebo" in capsys.readouterr().err
    assert not np.allclose(first.params, effects_of(data).placebo(3, seed=1).params)
    assert_same(first, effects_of(data, "log(y) ~ x + d | i + j").placebo(3), 1e-5)
    assert_same(first, effects_of(data.assign(y=1000 * data.y)).placebo(3), 1e-5)
    doubled = effects_of(data.assign(x=2 * data.x)).placebo(3)
    assert_allclose(doubled.params.loc["x"], first.params.loc["x"] / 2, rtol=1e-5)


@pytest.mark.parametrize("how", [{}, {"cov_type": "node"}, {"cluster": "i", "cov_adjust": True}])
def test_the_variance_is_that_of_ppml_and_of_the_draws(how, tmp_path):
    effects = effects_of(with_noise(placebo_studies.gamma, 31), **how)
    placebo, by = effects.placebo(4), effects.cov_type
    of_draws = placebo.bse.T.stack() ** 2 - np.square(placebo.influence(by)).sum()
    assert (of_draws > 0).all()
    moves = effects.influence(by) - placebo.influence(by)
    gap = dyadreg.difference(effects, placebo)
    assert_allclose(gap.bse.T.stack() ** 2, np.square(moves).sum() + of_draws)
    assert_allclose(dyadreg.difference(placebo, effects).bse, gap.bse)
    one = dyadreg.difference(*(res.at(0.85).aggregate("x") for res in (effects, placebo)))
    assert one.bse["x"] == pytest.approx(gap.bse.loc["x", 0.85])
    placebo.save(tmp_path / "saved")
    assert str(dyadreg.load(tmp_path / "saved").summary()) == str(placebo.summary())
    assert "if the mean of y had one elasticity" in flat(dyadreg.table([effects, placebo]))


def test_a_pooled_placebo_is_the_mean_of_the_path():
    model = dyadreg.distreg(FORMULA, with_noise(placebo_studies.falling, 31))
    path, pooled = (
        fit([0.4, 0.85]).elasticities().placebo(3) for fit in (model.fit, model.fit_pooled)
    )
    assert_allclose(pooled.params, path.params.mean(axis=1))


def test_each_group_keeps_the_values_of_its_thresholds():
    data = with_noise(placebo_studies.falling, 36, years=2)
    effects = effects_of(
        data.assign(y=data.y * 10**data.t), "y ~ x + d | i^t + j^t", within_groups=True
    )
    source = effects._source
    problem = source.problem()
    drawn = source.problem(source.design.outcome[::-1], problem.windows)
    assert_array_equal(drawn.windows.thresholds, problem.windows.thresholds)
    assert np.all(np.abs(dyadreg.difference(effects, effects.placebo(4)).tvalues) < 3)


def drawn_like(data, **options):
    source = dyadreg.distreg(FORMULA, data, **options).fit(0.7).elasticities()._source
    problem = source.problem()
    means = fit_poisson(problem.graph, problem.x, problem.windows.outcome).means
    shuffling = Shuffling(source.design, problem.windows.outcome, means, problem.windows.recorded)
    return shuffling.draw(np.random.default_rng(0))


def test_draws_keep_the_zeros_the_counts_and_the_recorded_range():
    data = with_noise(placebo_studies.tweedie)
    assert np.mean(drawn_like(data) == 0) == pytest.approx(np.mean(data.y == 0), abs=0.01)
    assert np.mean((drawn_like(data) == 0) != (data.y == 0)) > 0.2
    counts = drawn_like(data := with_noise(placebo_studies.counts))
    assert_array_equal(counts, counts.round())
    assert counts.mean() == pytest.approx(data.y.mean(), rel=0.1)
    data = with_noise(placebo_studies.gamma)
    limited = drawn_like(data.assign(y=(data.y * (data.y > 20)).clip(upper=400)))
    assert limited[limited > 0].min() > 20
    assert limited.max() == 400
    undirected = data.query("i < j")
    assert (drawn_like(undirected, network="undirected") > 0).sum() == len(undirected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.placebo(), r"elasticities\(\).placebo\(\)"),
        (lambda res: res.elasticities(scale="level").placebo(), "needs an amount"),
        (lambda res: res.elasticities().placebo(1), "at least 2"),
        (lambda res: res.elasticities().placebo(seed="a"), "seed must be"),
        (lambda res: res.elasticities().placebo(2).placebo(), "of one fit"),
        (lambda _: effects_of(flows(31), "log1p(y) ~ x | i + j").placebo(), "needs an amount"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(DyadregError, match=message):
        call(dyadreg.distreg(FORMULA, flows(31)).fit(0.5))


def test_elasticities_just_above_the_zeros_draw_a_caution_only_if_they_explode(tmp_path):
    data = flows(70, noise=0.0)
    means, rng = data.y.to_numpy() ** 2, np.random.default_rng(0)
    with pytest.warns(DyadregWarning, match="Near the zeros at 0.55, effects"):
        effects = effects_of(data.assign(y=placebo_studies.tweedie(means, rng)), grid=[0.55, 0.9])
    assert effects.params.loc["x", 0.55] < 3 * -2
    effects.save(tmp_path / "saved")
    assert "Near the zeros" in flat(dyadreg.load(tmp_path / "saved").table())
    assert "Near the zeros" not in flat(effects.at(0.9).table())
    limited = effects_of(data.assign(y=placebo_studies.censored(means, rng)), grid=[0.56, 0.9])
    assert "Near the zeros" not in flat(limited.summary())


def test_pair_effects_are_refused_and_effects_by_year_are_not():
    data = with_noise(placebo_studies.gamma, 31, years=3)
    with pytest.raises(DyadregError, match="no placebo with pair effects.*without them"):
        effects_of(data, "y ~ x | i^t + j^t + i^j").placebo(2)
    assert_near(effects_of(data, "y ~ x | i^t + j^t").placebo(8), {"x": -1})


def test_few_rows_for_each_fixed_effect_are_refused():
    with pytest.raises(DyadregError, match=r"only 4\.\d rows for each fixed effect"):
        effects_of(flows(100).sample(900, random_state=0)).placebo(2)


def test_a_top_code_is_refused_unless_the_user_says_that_it_is_none():
    data = flows(31)
    with pytest.raises(DyadregError, match="top code, which 187 outcomes have"):
        effects_of(data.assign(y=data.y.clip(upper=data.y.quantile(0.8))), grid=0.5).placebo(2)
    tied = data.assign(y=data.y.mask(data.y.rank(ascending=False) < 4, data.y.nlargest(3).mean()))
    res = dyadreg.distreg(FORMULA, tied).fit(0.5)
    with pytest.raises(DyadregError, match=r"recorded=\(least, None\)"):
        res.elasticities().placebo(2)
    assert_near(res.elasticities(recorded=(tied.y.min(), None)).placebo(3), {"x": -1})


def test_counts_that_tie_at_the_top_by_chance_have_a_placebo():
    data = flows(45, noise=0.0)
    data["y"] = np.random.default_rng(2).binomial(12, 1 / (1 + 110 / data.y**0.75 / 2))
    assert 3 <= (data.y == data.y.max()).sum() < (data.y == data.y.max() - 1).sum()
    assert effects_of(data, grid=0.6).placebo(2).params.notna().all().all()


def test_the_placebo_of_logged_counts_is_that_of_the_counts():
    data = with_noise(placebo_studies.counts, 31)
    counts, logs = (
        dyadreg.distreg(f"{y} ~ x + d | i + j", data).fit([0.6, 0.8]).elasticities().placebo(3)
        for y in ("y", "log(y)")
    )
    assert_same(counts, logs, 1e-7)
