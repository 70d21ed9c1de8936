"""A term that is left out as collinear is neither a zero nor a reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dyadreg
from benchmarks.staggered import BY_COHORT, UNTIDY, cohort_panel
from dyadreg import DyadregError, DyadregWarning
from tests.networks import assert_near, assert_same, flat, flows

EFFECTS = "i^year + j^year + i^j"
WORDS = [
    r"cohort 1998, never seen at since = -1\. If a cohort is seen",
    r"cohort 2002(,| and) 2005, never seen at since = -1.*its last such period",
    r"cohort 2004; year 2003|year 2003.*; cohort 2004",
    r"cohort 2004",
    r"year 2004(,| and) 2005, with no row at rta = 0 to compare with",
]


def fit(terms, data, **how):
    model = dyadreg.distreg(f"y ~ {terms} | {EFFECTS}", data)
    return model.fit(0.5, within_groups=True, **how).at(0.5)


@pytest.mark.parametrize(("name", "words"), list(zip(UNTIDY, WORDS, strict=False)))
def test_only_the_identified_rows_are_averaged_and_the_others_are_named(name, words):
    case = UNTIDY[name]
    res, truth = case.fit(0, 30)
    with pytest.warns(DyadregWarning, match=words):
        found = res.aggregate(case.variable, where=case.where)
    assert_same(
        found, res.aggregate(case.variable, where=f"({case.where}) and ({case.identified})")
    )
    assert_near(found, {case.variable: truth})
    assert "do not identify" in flat(found.table())


def test_the_last_cohort_can_be_the_controls():
    res, truth = UNTIDY["The last cohort as controls"].fit(0, 45)
    assert_near(res.aggregate("since", where="since >= 0"), {"since": truth})


def test_the_last_period_seen_as_the_reference_identifies_every_cohort():
    data = cohort_panel(0, [0, 2002, 2005], 45).query("year not in (2001, 2004)")
    with pytest.raises(DyadregError, match="No effect of since is identified.*last such period"):
        fit(BY_COHORT, data).aggregate("since")
    last = data.since.where(data.since < 0).groupby(data.cohort).transform("max")
    mended = fit(BY_COHORT, data.assign(since=data.since.mask(data.since == last, -1)))
    truth = data.effect[data.since >= 0].mean()
    assert_near(mended.aggregate("since", where="since >= 0"), {"since": truth})


def test_a_level_of_by_goes_only_with_all_of_its_rows():
    res, _ = UNTIDY["2001 and 2004 are missing"].fit(0, 30)
    study = res.aggregate("since", by="since")
    assert study.params.index.tolist() == [f"since::{n}" for n in (-4, -3, -2, 0, 1, 2)]
    labels = [line.get_label() for line in study.plot_event_study(draws=200).axes[0].lines]
    assert "Reference" in labels
    assert "rows with since = -4 to -2, 0 to 2." in flat(res.aggregate("since").table())


def untidy(seed):
    rng = np.random.default_rng(seed)
    cohorts = rng.choice([0, 0, 0, 1998, 2001, 2002, 2003, 2004, 2005], 5, replace=False)
    data = cohort_panel(seed, cohorts.tolist(), 24)
    lost_years, lost_by_controls = rng.choice(np.arange(2000, 2008), (2, 2))
    is_lost = data.year.isin(lost_years) | (data.year.isin(lost_by_controls) & (data.cohort == 0))
    return data[~is_lost], rng


def by_level(res, variable, by, where=None):
    try:
        return (
            res.aggregate(variable, by=by, where=where).tidy().set_index("term")[["estimate", "se"]]
        )
    except DyadregError as error:
        assert "is identified" in str(error)
        return pd.DataFrame(columns=["estimate", "se"], dtype=float)


@pytest.mark.sweep(every=10)
@pytest.mark.parametrize("seed", range(20))
def test_no_aggregate_depends_on_which_term_is_left_out(seed):
    data, rng = untidy(seed)
    shuffled = data.assign(
        **{
            name: pd.Categorical(data[name], rng.permutation(data[name].unique()))
            for name in ("since", "cohort")
        }
    )
    control = ", ref=0" if (data.cohort == 0).any() else f", ref={data.cohort.max()}"
    cohorts = f"i(cohort{control})"
    one = fit(f"x + i(since, ref=-1):{cohorts}", data)
    other = fit(f"{cohorts}:i(since, ref=-1) + x", shuffled)
    saturated = fit("rta:C(cohort):C(year) + x", data)
    nested = fit("x + rta + rta:C(year) + rta:C(year):C(cohort)", shuffled)
    pairs = [
        (one, other, "since", "since", 1e-6),
        (one, other, "since", None, 1e-6),
        (saturated, nested, "rta", "year", 1e-6),
        (saturated, nested, "rta", None, 1e-6),
        (one.elasticities(), other.elasticities(), "since", None, 1e-2),
    ]
    for first, second, variable, by, tolerance in pairs:
        ours, theirs = (by_level(res, variable, by) for res in (first, second))
        assert set(ours.index) == set(theirs.index)
        both = ours.dropna().index.intersection(theirs.dropna().index)
        assert_allclose(ours.loc[both], theirs.loc[both], tolerance, tolerance)


def test_an_event_study_takes_no_second_reference():
    data = cohort_panel(0, [2002, 2003, 2004], 25)
    with pytest.raises(DyadregError, match="levels of since are not all identified: 3 had to"):
        fit("i(since, ref=-1)", data).plot_event_study()
    with pytest.raises(DyadregError, match="No effect of since is identified"):
        fit("i(since, ref=-1)", data).aggregate("since")
    assert fit("i(since, ref=c(-1, -4))", data).plot_event_study(draws=200).axes


def test_a_slope_for_each_year_may_be_measured_from_the_one_that_is_left_out():
    data = cohort_panel(0, [0], 25).assign(far=lambda d: np.cos(d.i * d.j))
    res = fit("i(year, far)", data)
    assert list(res.omitted) == ["year::2005:far"]
    assert res.plot_event_study(draws=200).axes


SHARES = flows(30).assign(a=lambda d: np.cos(d.index) ** 2, c=lambda d: np.sin(d.i) + 2)
SHARES["b"] = SHARES.c - SHARES.a  # Given the sender, b is collinear with a.


def test_a_change_in_one_of_two_collinear_terms_has_no_known_effect():
    res = dyadreg.distreg("y ~ x + a + b | i + j", SHARES).fit(0.5, method="bc")
    alone, together = {"a": SHARES.a + 1}, {"a": SHARES.a + 1, "b": SHARES.b - 1}
    for call in (res.predict, res.counterfactual):
        with pytest.raises(DyadregError, match="no known effect in 870 rows, since b has no coef"):
            call(alone)
    with pytest.warns(DyadregWarning, match="No average effect for a"):
        assert res.get_margeff().params.index.tolist() == ["x"]
    with pytest.raises(DyadregError, match="No effect of a is identified"):
        res.aggregate("a")
    without = dyadreg.distreg("y ~ x + a | i + j", SHARES).fit(0.5, method="bc")
    assert_allclose(res.predict(together), without.predict(alone))


def test_a_counterfactual_needs_only_the_rows_that_it_describes():
    data = cohort_panel(0, [0, 1998, 2003], 20)
    res = fit("rta:C(cohort):C(year)", data, method="mle")
    with pytest.raises(DyadregError, match="no known effect"):
        res.counterfactual({"rta": 0})
    change = res.counterfactual({"rta": 0}, where="cohort == 2003").distribution()
    assert change["se"].notna().all()
