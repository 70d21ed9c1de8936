"""What other packages' table makers read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.report import wording
from dyadreg.vocabulary.views import State, View


@dataclass(frozen=True)
class ModelNames:
    """The part of a statsmodels model that `summary_col` reads."""

    formula: str
    endog_names: str
    exog_names: list[str]

    @classmethod
    def of(cls, view: View) -> "ModelNames":
        return cls(view.model.formula, _dependent_name(view), [term.name for term in view.terms])


def _dependent_name(view: View) -> str:
    """The outcome, or for one threshold its event; marked if its numbers are not results."""
    name = wording.outcome(view)
    if len(view.axis) == 1:
        # Neither table maker escapes these signs for LaTeX.
        name = wording.column_title(view, 0, "above" if view.model.above else "at or below")
    if view.estimand.is_derived:
        name += f" ({view.estimand.plural})"
    if len(view.axis) > 1:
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
        table = pd.DataFrame(columns, [term.name for term in view.terms])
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
