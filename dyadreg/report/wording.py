"""The phrases that summaries, tables and plots share."""

from collections.abc import Callable, Sequence

from dyadreg.vocabulary.axes import Link, Pooled, Quantiles, show_label
from dyadreg.vocabulary.estimands import Event
from dyadreg.vocabulary.views import FitView, View

Name = Callable[[str], str]  # From a column's name to the text that the reader sees.


def either(view: View, fact: Callable[[FitView], str]) -> str:
    """A fact about a fit; for a difference, about both if they differ in it."""
    return " vs. ".join(dict.fromkeys(map(fact, view.fits)))


def estimator(view: View) -> str:
    return either(view, lambda fit: fit.estimator.title)


def outcome(view: View, name: Name = str) -> str:
    return either(view, lambda fit: name(fit.model.outcome))


def rows_are(*views: View) -> str:
    """What to call the rows. In a panel, a dyad has several."""
    in_panel = any(
        fit.model.groups or fit.model.has_products for view in views for fit in view.fits
    )
    return "Observations" if in_panel or not views else "Dyads"


def in_short(rows_are: str) -> str:
    """What `rows_are` gives, for the end of a label."""
    return {"Observations": "obs."}.get(rows_are, rows_are.lower())


def is_link(view: View) -> bool:
    return isinstance(view.axis, Link)


def relation(view: View) -> str:
    return ">" if view.model.above else "≤"


def direction(higher: bool) -> str:
    return "a higher outcome" if higher else "a lower outcome"


def event(view: View, name: Name = str) -> Event:
    """The event in full, for a sentence."""
    shown = outcome(view, name)
    if is_link(view):
        return Event(shown, f"P({shown} = 1)", "a link is more likely")
    return Event(shown, f"P({shown} {relation(view)} threshold)", direction(view.model.above))


def axis_title(view: View, name: Name = str) -> str:
    """What a plot's estimates are, with the event in symbols to keep it short."""
    chance = "P(link)" if is_link(view) else f"P(y {relation(view)} c)"
    return view.estimand.axis_title(Event(outcome(view, name), chance, event(view).direction))


def fixed_effects(view: View) -> list[str]:
    return ["^".join(keys) for keys in view.fits[0].fixed_effects]


def column_title(view: View, index: int, side: str) -> str:
    """One threshold as a dependent variable, as in 'trade above q0.9'."""
    axis, name = view.axis, outcome(view)
    if not axis.has_thresholds:
        return f"{name} (pooled)" if isinstance(axis, Pooled) else name
    label = show_label(axis.labels[index])
    if isinstance(axis, Quantiles):
        label = f"q{label} within {joined(axis.within)}" if axis.within else f"q{label}"
    return f"{name} {side} {label}"


def joined(items: Sequence[str]) -> str:
    """As in 'a, b and c'."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def percent(alpha: float) -> str:
    """The level of an interval."""
    return f"{100 * (1 - alpha):g}%"
