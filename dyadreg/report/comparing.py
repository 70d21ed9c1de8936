"""What must be said when results stand side by side, in a table or in a plot."""

from collections.abc import Sequence

from dyadreg.report import wording
from dyadreg.vocabulary.estimands import LOG_ODDS
from dyadreg.vocabulary.views import View


def on_units(views: Sequence[View]) -> list[str]:
    """A caution on other packages' estimators, whose coefficients are not log odds."""
    others = [view for view in views if view.is_foreign and view.estimand.unit != LOG_ODDS]
    if not others or all(view.is_foreign for view in views):
        return []
    names = list(dict.fromkeys(map(wording.estimator, others)))
    return [f"Units differ in {wording.joined(names)}: compare signs and ratios."]
