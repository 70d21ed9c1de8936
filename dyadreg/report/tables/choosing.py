"""Which thresholds and terms a table shows."""

from collections.abc import Sequence

import numpy as np

from dyadreg.errors import DyadregError, suggest
from dyadreg.report.tables.style import Style
from dyadreg.vocabulary.axes import Axis, Quantiles, show_label
from dyadreg.vocabulary.parsing import read_term
from dyadreg.vocabulary.terms import Term, TermKey
from dyadreg.vocabulary.views import View

# By what stands under the estimates: the columns that fit across a portrait page.
_PAGE_COLUMNS = {"se": 6, "ci": 3}
_MOST_THRESHOLDS = 5  # Of one fit, by default.


def choose_thresholds(views: Sequence[View], style: Style) -> list[list[int]]:
    """The indices of each view's thresholds to show."""
    ours = [view for view in views if not view.is_foreign]
    free = _PAGE_COLUMNS[style.show] - (len(views) - len(ours))
    count = max(1, min(_MOST_THRESHOLDS, free // max(len(ours), 1)))
    chosen = [_asked_for(view.axis, style, count) for view in views]
    if not ours or style.thresholds is not None or style.quantiles is not None:
        return chosen
    # Side by side, fits are compared at the same thresholds wherever they all have them.
    lead = ours[0].axis
    labels = lead.labels[_asked_for(lead, style, count)]
    for n, axis in enumerate(view.axis for view in views):
        found = [axis.find(label) for label in labels] if axis.is_like(lead) else [None]
        if None not in found:
            chosen[n] = [index for index in found if index is not None]
    return chosen


def _asked_for(axis: Axis, style: Style, count: int) -> list[int]:
    argument = "thresholds" if style.quantiles is None else "quantiles"
    asked = getattr(style, argument)
    if asked is None or not axis.has_thresholds:
        return _spaced(axis, count)
    if argument == "quantiles" and not isinstance(axis, Quantiles):
        raise DyadregError("This fit's thresholds are outcome values; choose with thresholds=.")
    if isinstance(asked, str) and asked == "all":
        return list(range(len(axis)))
    if len(labels := np.atleast_1d(np.asarray(asked, object))) == 0:
        raise DyadregError(f"{argument} must name at least one threshold, or be 'all'.")
    return list(dict.fromkeys(axis.locate(label) for label in labels))


def _spaced(axis: Axis, count: int) -> list[int]:
    """About evenly spaced thresholds, each moved to the roundest label near it."""
    size = len(axis)
    if size <= count:
        return list(range(size))
    chosen = [0, size - 1] if count > 2 else []  # The ends alone would not be typical.
    targets, step = np.linspace(0, size - 1, count - len(chosen) + 2, retstep=True)
    for target in targets[1:-1]:
        ranked = []
        for index, label in enumerate(map(show_label, axis.labels)):
            if (distance := abs(index - target)) <= max(step / 3, 0.5):
                ranked.append((len(label), not label.endswith("5"), distance, index))
        chosen.append(min(ranked)[-1])
    return sorted(set(chosen))


def choose_terms(views: Sequence[View], names: str | Sequence[str] | None) -> list[Term]:
    """The terms to show, in our own spelling where another package has them too."""
    known: dict[TermKey, Term] = {}
    for view in sorted(views, key=lambda view: view.is_foreign):
        for term in view.terms:
            known.setdefault(term.key, term)
    if names is None:
        return list(known.values())
    by_name = {term.name: term for view in views for term in view.terms}
    chosen = []
    for name in [names] if isinstance(names, str) else list(names) or [""]:
        term = by_name.get(name) or read_term(str(name))
        if term.key not in known:
            hint = suggest(name, [candidate.name for candidate in known.values()])
            raise DyadregError(f"{name!r} is not a term here. {hint}")
        chosen.append(term)
    return chosen
