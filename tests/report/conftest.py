"""Fits that several files of report tests use."""

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import dyadreg
from tests.networks import GRAVITY, network
from tests.report.examples import AWKWARD, LEVELS, TRADE, YEAR


@pytest.fixture(scope="session")
def five():
    return dyadreg.distreg(GRAVITY, TRADE).fit(LEVELS)


@pytest.fixture(scope="session")
def ppml():
    formula = "trade ~ rta + ldist + C(exporter) + C(importer)"
    return smf.glm(formula, YEAR, family=sm.families.Poisson()).fit(cov_type="HC1")


@pytest.fixture(scope="session")
def awkward():
    data = network(20).rename(columns={"a": AWKWARD, "b": "=b", "y": "y_$<b>", "i": "i&"})
    return dyadreg.distreg(f"`y_$<b>` ~ `{AWKWARD}` + `=b` | `i&` + j", data).fit([0.4, 0.6])
