"""Make a view of a fit from pyfixest or statsmodels, by its attributes and without importing it."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.vocabulary.axes import OneColumn
from dyadreg.vocabulary.estimands import LOG_ODDS, Estimand
from dyadreg.vocabulary.model import ModelInfo
from dyadreg.vocabulary.parsing import read_term
from dyadreg.vocabulary.views import FitView, Named, State, View

_TITLES = {"fepois": "PPML", "feols": "OLS", "Poisson": "PPML", "Gaussian": "OLS"}
_VARIANCES = {"iid": "model", "nonrobust": "model", "hetero": "robust", "cluster": "clustered"}
_INTERCEPTS = "Intercept", "const"


@dataclass(frozen=True)
class ForeignCoefficients(Estimand):
    in_unit: str | None

    noun = "coefficient"

    @property
    def unit(self) -> str | None:
        return self.in_unit


@dataclass(frozen=True)
class _Reading:
    """What can be learnt from another package's fit."""

    table: pd.DataFrame  # By term: the estimate, its error, its p-value and its interval's ends.
    outcome: str
    estimator: str
    variance: str
    effects: tuple[tuple[str, ...], ...]
    nobs: int


def foreign_view(fit: Any, alpha: float, ids: Collection[str] = ()) -> View | None:
    """The view, or None if this is no such fit. Dummies of the columns `ids` count as effects."""
    statsmodels = "params", "bse", "pvalues", "conf_int", "nobs", "model"
    if all(hasattr(fit, name) for name in ("coef", "se", "pvalue", "confint", "_depvar")):
        return _view(_from_pyfixest(fit, alpha), ids)
    if all(hasattr(fit, name) for name in statsmodels) and np.ndim(fit.params) == 1:
        return _view(_from_statsmodels(fit, alpha), ids)
    return None


def _view(reading: _Reading, ids: Collection[str]) -> View:
    terms, effects = [], dict.fromkeys(reading.effects)
    for term in map(read_term, reading.table.index):
        if all(part.level is not None and part.column in ids for part in term.parts):
            effects[tuple(part.column for part in term.parts)] = None
        elif term.name not in _INTERCEPTS:
            terms.append(term)
    numbers = reading.table.loc[[term.name for term in terms]].to_numpy(float)
    estimates, se, pvalues, lower, upper = numbers.T[:, None]
    fit = FitView(
        model=ModelInfo(reading.outcome, reading.nobs),
        axis=OneColumn(),
        estimator=Named(reading.estimator, reading.estimator),
        variance=Named(reading.variance, reading.variance),
        effects=tuple(effects),
        is_foreign=True,
    )
    nowhere = np.zeros(estimates.shape, bool)
    return View(
        estimand=ForeignCoefficients(LOG_ODDS if reading.estimator == "Logit" else None),
        axis=fit.axis,
        terms=tuple(terms),
        fits=(fit,),
        estimates=estimates,
        se=se,
        z=estimates / np.where(se > 0, se, np.nan),
        pvalues=pvalues,
        lower=lower,
        upper=upper,
        states=np.where(np.isnan(estimates), State.MISSING, State.ESTIMATED),
        few_quadruples=nowhere,
        few_dyads=nowhere,
        outside=np.array([""]),
    )


def _from_pyfixest(fit: Any, alpha: float) -> _Reading:
    method, kind = fit._method.rpartition("-")[2], fit._vcov_type
    effects = [tuple(re.split(r"[:^]", keys.strip())) for keys in (fit._fixef or "").split("+")]
    numbers = np.column_stack([fit.coef(), fit.se(), fit.pvalue(), fit.confint(alpha=alpha)])
    return _Reading(
        table=pd.DataFrame(numbers, fit.coef().index),
        outcome=fit._depvar,
        estimator=_TITLES.get(method, method.capitalize()),
        variance=", ".join(fit._clustervar) if kind == "CRV" else _variance(kind),
        effects=tuple(keys for keys in effects if keys != ("",)),
        nobs=int(fit._N),
    )


def _from_statsmodels(fit: Any, alpha: float) -> _Reading:
    family = getattr(fit.model, "family", fit.model)
    name = type(family).__name__
    numbers = np.column_stack([fit.params, fit.bse, fit.pvalues, fit.conf_int(alpha)])
    names = getattr(fit.params, "index", fit.model.exog_names)
    return _Reading(
        table=pd.DataFrame(numbers, [str(name) for name in names]),
        outcome=str(fit.model.endog_names),
        estimator=type(family.link).__name__ if name == "Binomial" else _TITLES.get(name, name),
        variance=_variance(getattr(fit, "cov_type", "nonrobust")),
        effects=(),
        nobs=int(fit.nobs),
    )


def _variance(kind: str) -> str:
    return "robust" if kind.upper().startswith("HC") else _VARIANCES.get(kind, kind)
