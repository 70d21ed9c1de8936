"""What other packages' table makers read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.fitting.diagnostics import unconverged
from dyadreg.fitting.record import FitResult
from dyadreg.report import wording


@dataclass(frozen=True)
class ModelNames:
    """The part of a statsmodels model that `summary_col` reads."""

    formula: str
    endog_names: str
    exog_names: list[str]


def dependent_name(record: FitResult) -> str:
    """The outcome, or for one threshold its event; marked if its numbers are not results."""
    one = len(record.path.labels) == 1
    name = wording.column_title(record, 0) if one else record.about.outcome
    name = name.replace(" ≤ ", " at or below ")  # neither table maker escapes it for LaTeX
    name = name.replace(" > ", " above ") if record.about.above else name
    name += " (correction broke down)" * bool(one and record.path.broken[0])
    return name + " (not converged)" * bool(one and unconverged(record)[0])


class MaketablesColumn:
    """One threshold for maketables, which would misread anything that has `params` and `bse`."""

    def __init__(self, record: FitResult) -> None:
        about, path = record.about, record.path
        params, se = path.params[0], path.se[0]
        lower, upper = path.interval(0.05)
        pvalues = np.where(path.usable[0], path.pvalues[0], np.nan)
        columns = {"b": params, "se": se, "t": path.z[0], "p": pvalues}
        columns |= {"ci95l": lower[0], "ci95u": upper[0]}
        table = pd.DataFrame(columns, list(path.terms))
        self.__maketables_coef_table__ = table[np.isfinite(params)]
        self.__maketables_depvar__ = dependent_name(record)
        self.__maketables_fixef_string__ = "+".join(wording.effects(about)).replace("^", "-")
        self.__maketables_vcov_info__ = {"vcov_type": about.variance.title}
        self.__maketables_stat_labels__ = {"n_quadruples": "Informative quadruples"}
        self.__maketables_default_stat_keys__ = ["N", "n_quadruples"]
        self._stats = {
            "N": about.nobs,
            "n_quadruples": int(record.measures.n_quadruples[0]),
            "se_type": about.variance.title,
        }

    def __maketables_stat__(self, key: str) -> Any:
        return self._stats.get(key)
