"""Distribution regression on dyadic data, with sender and receiver fixed effects.

The public names are those in `__all__`, here and in `datasets` and `simulate`.
"""

from dyadreg import datasets, simulate
from dyadreg._version import __version__
from dyadreg.design.data.completion import complete_pairs, distance_km
from dyadreg.errors import DyadregError, DyadregWarning
from dyadreg.models import DistReg, Logit, distreg, logit
from dyadreg.report.escaping import Latex
from dyadreg.report.summary import Summary
from dyadreg.report.tables.formats import Table
from dyadreg.results import Counterfactual, DistRegResults, LogitResults, difference, load, table

__all__ = [
    "Counterfactual",
    "DistReg",
    "DistRegResults",
    "DyadregError",
    "DyadregWarning",
    "Latex",
    "Logit",
    "LogitResults",
    "Summary",
    "Table",
    "__version__",
    "complete_pairs",
    "datasets",
    "difference",
    "distance_km",
    "distreg",
    "load",
    "logit",
    "simulate",
    "table",
]
