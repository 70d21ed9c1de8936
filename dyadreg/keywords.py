"""Say what to write for the arguments that other packages take and this one does not."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from dyadreg.errors import DyadregError

P = ParamSpec("P")
T = TypeVar("T")

_CLUSTERS = (
    "Choose the variance in fit(), with cov_type='dyad', 'pair' or 'node'. 'node' allows for "
    "clustering by sender, by receiver and two-way."
)
_WEIGHTS = "Weights are not offered. To compare parts of the sample, fit each and use difference()."
_REMEDIES = {
    **dict.fromkeys(["cluster", "clusters", "vcov", "vce", "se", "cov_kwds", "robust"], _CLUSTERS),
    **dict.fromkeys(["weights", "weight", "freq_weights", "var_weights"], _WEIGHTS),
    "subset": "Select the rows of the data first, as with data.query(...).",
}


class _UnknownArgumentError(DyadregError, TypeError):
    """Also a TypeError, which is what Python raises for any other unknown argument."""


def explains_keywords(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name in _REMEDIES:
                raise _UnknownArgumentError(
                    f"{function.__name__}() has no argument {name}=. {_REMEDIES[name]}"
                )
        return function(*args, **kwargs)

    return checked
