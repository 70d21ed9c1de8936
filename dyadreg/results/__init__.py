"""The results classes: a thin public face over `inference` and `report`."""

from dyadreg.results.counterfactual import Counterfactual
from dyadreg.results.fitted import DistRegResults, LogitResults, difference, load, table

__all__ = ["Counterfactual", "DistRegResults", "LogitResults", "difference", "load", "table"]
