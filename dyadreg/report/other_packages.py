"""Other packages' fits in our reports, and our fits in their tables."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.report import wording
from dyadreg.vocabulary.axes import OneColumn, Pooled, Quantiles, show_label
from dyadreg.vocabulary.estimands import LOG_ODDS, LOG_POINTS, Estimand
from dyadreg.vocabulary.model import ModelInfo
from dyadreg.vocabulary.notes import Note
from dyadreg.vocabulary.terms import read_term
from dyadreg.vocabulary.views import FitView, Named, State, View

# --------------------------------------------------------------------------------------------------
# Make a view of a fit from pyfixest or statsmodels, by its attributes and without importing it.

_VARIANCES = {"iid": "model", "nonrobust": "model", "hetero": "robust", "cluster": "clustered"}
_LOGGED = re.compile(r"(np\.)?(log|ln)\([^+]*\)")
# By family and link, each estimator's usual name and the unit of its coefficients.
_ESTIMATORS = {
    ("gaussian", "identity"): ("OLS", None),
    ("poisson", "log"): ("PPML", LOG_POINTS),
    ("binomial", "logit"): ("Logit", LOG_ODDS),
    ("binomial", "probit"): ("Probit", "probit index"),
}
_PYFIXEST = {
    "feols": ("gaussian", "identity"),
    "gaussian": ("gaussian", "identity"),
    "fepois": ("poisson", "log"),
    "logit": ("binomial", "logit"),
    "probit": ("binomial", "probit"),
}
_STATSMODELS = {"OLS": "feols", "Poisson": "fepois", "Logit": "logit", "Probit": "probit"}
_LINEAR = "WLS", "GLS", "GLSAR", "RLM", "MixedLM"
_LOG_LINEAR = dict.fromkeys(("NegativeBinomial", "NegativeBinomialP"), "Negative binomial")
# What is read from a fit of pyfixest: its public name, and that of version 0.60, which has none.
_PYFIXEST_NAMES = {
    "model.method": "_method",
    "model.depvar": "_depvar",
    "model.fixef": "_fixef",
    "model.is_iv": "_is_iv",
    "options.quantile": "_quantile",
    "variance_covariance.spec.vcov_type": "_vcov_type",
    "variance_covariance.spec.clustervar": "_clustervar",
    "sample_info.n_obs": "_N",
}
_INTERCEPTS = "Intercept", "const"


@dataclass(frozen=True)
class ForeignCoefficients(Estimand):
    unit: str | None = None
    is_on_mean: bool = False

    noun = "coefficient"


def foreign_view(fit: Any, alpha: float, ids: Collection[str] = ()) -> View | None:
    """The view, or None if this is no such fit. Dummies of `ids` count as fixed effects."""
    statsmodels = "params", "bse", "pvalues", "conf_int", "nobs", "model"
    if all(hasattr(fit, name) for name in ("coef", "se", "pvalue", "confint", "fixef")):
        return _from_pyfixest(fit, alpha, ids)
    if all(hasattr(fit, name) for name in statsmodels) and np.ndim(fit.params) == 1:
        return _from_statsmodels(fit, alpha, ids)
    return None


def _view(
    table: pd.DataFrame,
    ids: Collection[str],
    *,
    outcome: str,
    estimator: str,
    unit: str | None,
    variance: str,
    is_clustered: bool,
    nobs: int,
    absorbed: Iterable[tuple[str, ...]] = (),
    level: str | None = None,
) -> View:
    """The view of what can be learnt from another package's fit.

    `table` is by term: the estimate, its error, its p-value and its interval's ends. `absorbed` has
    the fixed effects that are not in it. If the outcome has two levels, the fit models `level`.
    """
    terms, fixed_effects = [], dict.fromkeys(absorbed)
    for term in map(read_term, table.index):
        if all(part.level is not None and part.column in ids for part in term.parts):
            fixed_effects[tuple(part.column for part in term.parts)] = None
        elif term.name not in _INTERCEPTS:
            terms.append(term)
    numbers = table.loc[[term.name for term in terms]].to_numpy(float)
    estimates, se, pvalues, lower, upper = numbers.T[:, None]
    fit = FitView(
        model=ModelInfo(outcome, nobs, above=level not in ("False", "0")),
        axis=OneColumn(),
        estimator=Named(estimator, estimator),
        variance=Named(variance, variance),
        fixed_effects=tuple(fixed_effects),
        is_clustered=is_clustered,
        is_foreign=True,
    )
    # The log points of a logged outcome come from the outcome, and not from a link to its mean.
    is_on_mean = unit == LOG_POINTS and not _LOGGED.fullmatch(outcome)
    return View(
        estimand=ForeignCoefficients(unit, is_on_mean),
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
        outside=np.array([""]),
        notes=(Note(f"Models the chance that {outcome} is {level}."),) if level else (),
    )


def _from_pyfixest(fit: Any, alpha: float, ids: Collection[str]) -> View:
    def read(name: str) -> Any:
        """None if the fit lacks it, as one without fixed effects may."""
        try:
            return attrgetter(name if hasattr(fit, "sample_info") else _PYFIXEST_NAMES[name])(fit)
        except AttributeError:
            return None

    method, outcome = read("model.method").rpartition("-")[2], read("model.depvar")
    estimator, unit = _ESTIMATORS.get(_PYFIXEST.get(method, ("", "")), (method.capitalize(), None))
    is_quantile = method.startswith("quantreg")
    if estimator == "OLS" or is_quantile:
        unit = _linear_unit(outcome)
    if is_quantile:
        estimator = f"Quantile {read('options.quantile'):g}"
    elif read("model.is_iv"):
        estimator = "IV"
    fixed_effects = [
        tuple(re.split(r"[:^]", keys.strip())) for keys in (read("model.fixef") or "").split("+")
    ]
    numbers = np.column_stack([fit.coef(), fit.se(), fit.pvalue(), fit.confint(alpha=alpha)])
    kind = read("variance_covariance.spec.vcov_type")
    clusters = read("variance_covariance.spec.clustervar") if kind == "CRV" else ()
    return _view(
        pd.DataFrame(numbers, fit.coef().index),
        ids,
        outcome=outcome,
        estimator=estimator,
        unit=unit,
        variance=", ".join(clusters) or _variance(kind),
        is_clustered=bool(clusters),
        nobs=int(read("sample_info.n_obs")),
        absorbed=[keys for keys in fixed_effects if keys != ("",)],
    )


def _from_statsmodels(fit: Any, alpha: float, ids: Collection[str]) -> View:
    outcome, level = fit.model.endog_names, None
    if not isinstance(outcome, str):
        # A binomial GLM gets a column for each level of its outcome, and models the first.
        first = read_term(str(outcome[0])).parts[0]
        outcome, level = first.stem, first.level
    estimator, unit = _statsmodels_estimator(fit, outcome)
    cov_type = getattr(fit, "cov_type", "nonrobust")
    if type(fit.model).__name__ == "QuantReg":  # Its results do not say which of its two it used.
        cov_type = "kernel"
    if type(fit.model).__name__ == "GEE":  # What it calls robust is clustered by its groups.
        cov_type = "nonrobust" if cov_type == "naive" else "cluster"
    numbers = np.column_stack([fit.params, fit.bse, fit.pvalues, fit.conf_int(alpha)])
    names = getattr(fit.params, "index", fit.model.exog_names)
    # Variances, dispersions and cut points follow the coefficients. A model of zeros leads them.
    start = getattr(fit.model, "k_inflate", 0)
    coefficients = slice(start, start + fit.model.exog.shape[1])
    return _view(
        pd.DataFrame(numbers[coefficients], [str(name) for name in names[coefficients]]),
        ids,
        outcome=outcome,
        estimator=estimator,
        unit=unit,
        variance=_variance(cov_type),
        is_clustered=cov_type == "cluster",
        nobs=int(fit.nobs),
        level=level,
    )


def _statsmodels_estimator(fit: Any, outcome: str) -> tuple[str, str | None]:
    """The estimator's name, and the unit of its coefficients if that is one of ours."""
    model, name = fit.model, type(fit.model).__name__
    if name == "QuantReg":
        return f"Quantile {fit.q:g}", _linear_unit(outcome)
    if name in _LINEAR:
        return name, _linear_unit(outcome)
    if name in _LOG_LINEAR:
        return _LOG_LINEAR[name], LOG_POINTS
    if name in _STATSMODELS:
        family, link = _PYFIXEST[_STATSMODELS[name]]
    elif hasattr(getattr(model, "family", None), "link"):
        family, link = (type(one).__name__.lower() for one in (model.family, model.family.link))
    else:
        return name, None
    shown = "Negative binomial" if family == "negativebinomial" else family.capitalize()
    other = f"{shown} GLM, {link} link", LOG_POINTS if link == "log" else f"{link} index"
    estimator, unit = _ESTIMATORS.get((family, link), other)
    if name == "GEE":
        estimator = f"{shown} GEE"
    return estimator, _linear_unit(outcome) if link == "identity" else unit


def _linear_unit(outcome: str) -> str | None:
    """A linear model's coefficients are known to be in log points only if it takes the log."""
    return LOG_POINTS if _LOGGED.fullmatch(outcome) else None


def _variance(kind: str) -> str:
    return "robust" if kind.upper().startswith("HC") else _VARIANCES.get(kind, kind)


# --------------------------------------------------------------------------------------------------
# What other packages' table makers read.


@dataclass(frozen=True)
class ModelNames:
    """The part of a statsmodels model that `summary_col` reads."""

    formula: str
    endog_names: str
    exog_names: list[str]

    @classmethod
    def of(cls, view: View) -> "ModelNames":
        return cls(view.model.formula, _dependent_name(view), view.names)


def _dependent_name(view: View) -> str:
    """The outcome, or for one threshold its event; marked if its numbers are not results."""
    axis, name = view.axis, wording.outcome(view)
    if isinstance(axis, Pooled):
        name += " (pooled)"
    elif axis.has_thresholds and len(axis) == 1:
        label = show_label(axis.labels[0])
        if isinstance(axis, Quantiles):
            label = f"q{label} within {wording.joined(axis.within)}" if axis.within else f"q{label}"
        # Neither table maker escapes the signs for these words in LaTeX.
        name += f" above {label}" if view.model.above else f" at or below {label}"
    if view.estimand.is_derived:
        name += f" ({view.estimand.plural})"
    if len(axis) > 1:
        return name
    if view.anywhere(State.BROKEN)[0]:
        return f"{name} (correction broke down)"
    return f"{name} (not converged)" if view.anywhere(State.UNCONVERGED)[0] else name


class MaketablesColumn:
    """One threshold for maketables, which would misread anything that has `params` and `bse`."""

    def __init__(self, view: View) -> None:
        columns = {
            "b": view.estimates[0],
            "se": view.se[0],
            "t": view.z[0],
            "p": view.trusted(view.pvalues)[0],
            "ci95l": view.lower[0],
            "ci95u": view.upper[0],
        }
        table = pd.DataFrame(columns, view.names)
        variance = view.fits[0].variance.title
        self.__maketables_coef_table__ = table[np.isfinite(view.estimates[0])]
        self.__maketables_depvar__ = _dependent_name(view)
        self.__maketables_fixef_string__ = "+".join(wording.fixed_effects(view)).replace("^", "-")
        self.__maketables_vcov_info__ = {"vcov_type": variance}
        self.__maketables_stat_labels__ = {"n_quadruples": "Informative quadruples"}
        self.__maketables_default_stat_keys__ = ["N", "n_quadruples"]
        n_quadruples = int(view.n_quadruples[0])
        self._stats = {"N": view.model.nobs, "n_quadruples": n_quadruples, "se_type": variance}

    def __maketables_stat__(self, key: str) -> Any:
        return self._stats.get(key)
