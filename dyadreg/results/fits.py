"""Views of the fits that a user sets side by side, whichever package made them."""

from collections.abc import Mapping, Sequence
from typing import Any

from dyadreg.errors import DyadregError
from dyadreg.report.foreign import foreign_view
from dyadreg.results.estimates import Estimates
from dyadreg.vocabulary.views import View


def views_of(fits: Sequence[object], alpha: float) -> list[View]:
    """A view of each fit, whichever package made it.

    In another package's fit, dummies count as fixed effects if a dyadreg fit has effects for
    the same id column.
    """
    models = [fit._result.model for fit in fits if isinstance(fit, Estimates)]
    ids = set().union(*(model.fixed_effect_columns for model in models))
    views = []
    for fit in fits:
        view = fit._view(alpha) if isinstance(fit, Estimates) else foreign_view(fit, alpha, ids)
        if view is None:
            raise DyadregError(
                "A table or a comparison takes fitted results, each of one model, from dyadreg, "
                f"pyfixest or statsmodels; got {type(fit).__name__}."
            )
        views.append(view)
    return views


def compared_views(main: object, compare: Any, alpha: float) -> dict[str, View]:
    """The views of a plot's `compare`, by their names in the legend."""
    compare = {} if compare is None else compare
    if not isinstance(compare, Mapping):
        raise DyadregError("compare must map names to results, as in {'Corrected': other}.")
    _, *views = views_of([main, *compare.values()], alpha)
    return dict(zip(names_of(compare), views, strict=True))


def names_of(fits: Mapping[Any, object]) -> list[str]:
    """The keys as text. `str` would turn a `Latex` back into plain text."""
    return [key if isinstance(key, str) else str(key) for key in fits]
