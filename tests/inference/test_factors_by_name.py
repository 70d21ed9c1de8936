"""A factor's name stands for all of its levels."""

import numpy as np
import pytest

import dyadreg
from dyadreg import DyadregError
from tests.networks import network
from tests.report.reading import rows_of

DATA = network(24).assign(
    g=lambda d: np.array(["low", "mid", "top"])[d.index * 7 % 11 % 3],
    k=lambda d: d.index * 5 % 13 % 3,
)
DATA["my group"] = DATA.g
WRITTEN = {
    "g": [],
    "C(g)": ["g"],
    "factor(k)": ["k"],
    "relevel(factor(k), ref='1')": [],
    "C(g, Treatment('top'))": ["C(g)"],
    "C(`my group`)": ["my group"],
    "i(k, ref=1)": ["k", "i(k)", "i(k,ref = 1)"],
    "i(k, 2)": [],
    "i(g, a, ref='low')": ["g:a", "i(g, var=a)"],
    "i(k, I(a > 0), ref=0)": [],
    "a:C(g)": ["C(g):a"],
    "bs(a, df=4)": [],
}


def fit(terms, levels=(0.4, 0.6)):
    return dyadreg.distreg(f"y ~ {terms} | i + j", DATA).fit(list(levels))


@pytest.mark.parametrize("written", WRITTEN)
def test_in_terms_and_in_a_wald_test(written):
    res = fit(f"b + {written}")
    levels = res.params.index[1:].tolist()
    assert len(levels) > 1
    wanted = res.wald_test([f"{level}[0.6] = 0" for level in levels])
    for name in [written, *WRITTEN[written]]:
        assert res.conf_band(terms=name, draws=100).index.unique("term").tolist() == levels
        assert res.table(terms=[name, "b"]).as_text() == res.table(terms=[*levels, "b"]).as_text()
        for found in (res.wald_test(f"{name}[0.6]"), res.at(0.6).wald_test(f"{name} = 0")):
            assert found.statistic == pytest.approx(wanted.statistic)
            assert found.df_num == len(levels)


def test_everywhere_that_terms_are_chosen():
    res = fit("a * C(g) + b")
    levels = ["C(g)[T.mid]", "C(g)[T.top]"]
    assert res.test_equality(terms="C(g)", draws=100).index.tolist() == levels
    assert res.influence(terms="C(g)").columns.unique("term").tolist() == levels
    assert [ax.get_title() for ax in res.plot("C(g)", draws=100).axes] == levels
    assert set(levels) <= set(rows_of(res.equality_table(terms="C(g)", draws=100)))
    assert res.conf_band(terms="a", draws=100).index.unique("term").tolist() == ["a"]


def test_constraints_go_level_by_level():
    res = fit("b + C(g) + i(k, a)")
    levels = ["C(g)[T.mid]", "C(g)[T.top]"]
    by_hand = [*(f"{level}[0.4] = {level}[0.6]" for level in levels), "b[0.4] = 1"]
    found = res.wald_test("C(g)[0.4] = C(g)[0.6], b[0.4] = 1")
    assert found.statistic == pytest.approx(res.wald_test(by_hand).statistic)
    with pytest.raises(DyadregError, match="Say at which threshold"):
        res.wald_test("C(g)")
    with pytest.raises(DyadregError, match="differ in their number of levels"):
        res.wald_test("C(g)[0.4] = i(k, a)[0.4]")
    for call in (lambda: res.ratio("C(g)", "b"), lambda: res.at(0.4).wald_test("C(g)[T.low]")):
        with pytest.raises(DyadregError, match="is not a term here"):
            call()


@pytest.mark.parametrize("text", ["C(g)[T.typo]", "C(g) + b", "C(g) - C(g)", "i(k, a) + i(k, a)"])
def test_more_than_a_name_is_never_read_as_the_factor(text):
    res = fit("b + C(g) + i(k, a)")
    with pytest.raises(DyadregError):
        res.table(terms=text)
    with pytest.raises(DyadregError):
        res.at(0.4).wald_test(text)
