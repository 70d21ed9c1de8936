"""Read a fit from pyfixest or statsmodels by its attributes, without importing either."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.report.labels import factors_of, level_of

_TITLES = {"fepois": "PPML", "feols": "OLS", "Poisson": "PPML", "Gaussian": "OLS"}
_VARIANCES = {"iid": "model", "nonrobust": "model", "hetero": "robust", "cluster": "clustered"}


@dataclass(frozen=True)
class Foreign:
    terms: tuple[str, ...]
    params: Floats
    se: Floats
    pvalues: Floats
    interval: Callable[[float], Floats]  # from alpha: terms by two ends
    outcome: str
    estimator: str
    variance: str
    effects: tuple[tuple[str, ...], ...]
    nobs: int

    def with_effects(self, ids: Collection[str]) -> "Foreign":
        """With the dummies of these columns counted as fixed effects, and no intercept."""
        kept, effects = [], dict.fromkeys(self.effects)
        for place, term in enumerate(self.terms):
            keys = [(level_of(part) or ("",))[0] for part in factors_of(term)]
            if all(key in ids for key in keys):
                effects[tuple(keys)] = None
            elif term not in ("Intercept", "const"):
                kept.append(place)
        return replace(
            self, terms=tuple(self.terms[place] for place in kept), params=self.params[kept],
            se=self.se[kept], pvalues=self.pvalues[kept], effects=tuple(effects),
            interval=lambda alpha: self.interval(alpha)[kept],
        )  # fmt: skip


def read_foreign(fit: Any) -> Foreign | None:
    if all(hasattr(fit, name) for name in ("coef", "se", "pvalue", "confint", "_depvar")):
        return _from_pyfixest(fit)
    wanted = "params", "bse", "pvalues", "conf_int", "nobs", "model"
    if all(hasattr(fit, name) for name in wanted) and np.ndim(fit.params) == 1:
        return _from_statsmodels(fit)
    return None


def _from_pyfixest(fit: Any) -> Foreign:
    method, kind = fit._method.rpartition("-")[2], fit._vcov_type
    effects = [tuple(re.split(r"[:^]", own.strip())) for own in (fit._fixef or "").split("+")]
    return Foreign(
        terms=tuple(fit.coef().index),
        params=np.asarray(fit.coef(), float),
        se=np.asarray(fit.se(), float),
        pvalues=np.asarray(fit.pvalue(), float),
        interval=lambda alpha: np.asarray(fit.confint(alpha=alpha), float),
        outcome=fit._depvar,
        estimator=_TITLES.get(method, method.capitalize()),
        variance=", ".join(fit._clustervar) if kind == "CRV" else _variance(kind),
        effects=tuple(own for own in effects if own != ("",)),
        nobs=int(fit._N),
    )


def _from_statsmodels(fit: Any) -> Foreign:
    family = getattr(fit.model, "family", fit.model)
    name = type(family).__name__
    return Foreign(
        terms=tuple(map(str, getattr(fit.params, "index", fit.model.exog_names))),
        params=np.asarray(fit.params, float),
        se=np.asarray(fit.bse, float),
        pvalues=np.asarray(fit.pvalues, float),
        interval=lambda alpha: np.asarray(fit.conf_int(alpha), float),
        outcome=str(fit.model.endog_names),
        estimator=type(family.link).__name__ if name == "Binomial" else _TITLES.get(name, name),
        variance=_variance(getattr(fit, "cov_type", "nonrobust")),
        effects=(),
        nobs=int(fit.nobs),
    )


def _variance(kind: str) -> str:
    return "robust" if kind.upper().startswith("HC") else _VARIANCES.get(kind, kind)
