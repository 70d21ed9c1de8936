"""The results classes: a thin public face over `inference` and `report`."""

from dyadreg.results.across_fits import difference, load, table
from dyadreg.results.counterfactual import Counterfactual
from dyadreg.results.distreg import DistRegResults
from dyadreg.results.logit import LogitResults

__all__ = ["Counterfactual", "DistRegResults", "LogitResults", "difference", "load", "table"]
