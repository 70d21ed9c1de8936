"""Say what to write for the arguments that other packages take and this one does not."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from dyadreg.errors import DyadregError

P = ParamSpec("P")
T = TypeVar("T")

_CLUSTERS = (
    "Errors are clustered by node unless fit() is told otherwise, with cov_type='dyad' or 'pair', "
    "or with cluster= and the names of one or two columns."
)
_WEIGHTS = "Weights are not offered. To compare parts of the sample, fit each and use difference()."
_REMEDIES = {
    **dict.fromkeys(["cluster", "clusters", "vcov", "vce", "se", "cov_kwds", "robust"], _CLUSTERS),
    **dict.fromkeys(["weights", "weight", "freq_weights", "var_weights"], _WEIGHTS),
    "subset": "Select the rows of the data first, as with data.query(...).",
}
_AT_VALUES = (
    "Effects are averaged over the dyads as they are, since a fixed effect has no typical value. "
    "For some of them, use where=; for set values of a column, counterfactual()."
)
_REMEDIES_BY_FUNCTION = {
    "get_margeff": {
        **dict.fromkeys(["at", "atexog", "atmeans", "newdata"], _AT_VALUES),
        "method": "It gives effects on the probability. For elasticities, use elasticities().",
        **dict.fromkeys(["by", "over"], "Call it for each group, as in where='year == 2000'."),
        "dummy": "Leave it out: a dummy always goes from 0 to 1.",
        "count": "For a rise by one, use counterfactual({'x': lambda d: d.x + 1}).",
    }
}


class _UnknownArgumentError(DyadregError, TypeError):
    """Also a TypeError, which is what Python raises for any other unknown argument."""


def explains_keywords(function: Callable[P, T]) -> Callable[P, T]:
    remedies = _REMEDIES | _REMEDIES_BY_FUNCTION.get(function.__name__, {})
    for name in inspect.signature(function).parameters:
        remedies.pop(name, None)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name in remedies:
                raise _UnknownArgumentError(
                    f"{function.__name__}() has no argument {name}=. {remedies[name]}"
                )
        return function(*args, **kwargs)

    return checked
