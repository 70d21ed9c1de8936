"""Which thresholds and terms a table shows."""

from collections.abc import Sequence

import numpy as np

from dyadreg.errors import DyadregError, suggest
from dyadreg.report.tables.layout import Style
from dyadreg.vocabulary.axes import Axis, Quantiles, show_label
from dyadreg.vocabulary.parsing import levels_named, read_term
from dyadreg.vocabulary.terms import Term, TermKey
from dyadreg.vocabulary.views import View

# By what stands under the estimates: the columns that fit across a portrait page.
_PAGE_COLUMNS = {"se": 6, "ci": 3}
_MOST_THRESHOLDS = 5  # Of one fit, by default.


def choose_thresholds(
    views: Sequence[View], terms: Sequence[Term], style: Style
) -> list[list[int]]:
    """The indices of each view's thresholds to show."""
    if style.thresholds is not None or style.quantiles is not None:
        return [_asked_of(views, index, style) for index in range(len(views))]
    n_paths = sum(view.axis.has_thresholds for view in views)
    free = _PAGE_COLUMNS[style.show] - (len(views) - n_paths)
    count = max(1, min(_MOST_THRESHOLDS, free // max(n_paths, 1)))
    filled = [_with_estimates(view, terms) for view in views]
    if style.show == "ci" and len(views) == 1 and len(filled[0]) == count + 1:
        count += 1  # Smaller type is better than leaving out a single threshold.
    chosen = [
        _spaced(view.axis, indices, count) for view, indices in zip(views, filled, strict=True)
    ]

    # Side by side, fits are compared at the same thresholds, if they all have estimates at some.
    lead = next((n for n, view in enumerate(views) if view.axis.has_thresholds), 0)
    axis = views[lead].axis
    alike = [n for n, view in enumerate(views) if view.axis.is_like(axis)]
    shared = []
    for index in filled[lead]:
        if all(views[n].axis.find(axis.labels[index]) in filled[n] for n in alike):
            shared.append(index)
    if len(shared) >= min(2, len(chosen[lead])):
        labels = axis.labels[_spaced(axis, shared, count)]
        for n in alike:
            chosen[n] = [views[n].axis.locate(label) for label in labels]
    return chosen


def _with_estimates(view: View, terms: Sequence[Term]) -> list[int]:
    """The thresholds at which any of these terms has a number, or all if there is none."""
    filled = np.flatnonzero(np.isfinite(view.estimates[:, view.find_all(terms)]).any(axis=1))
    return filled.tolist() or list(range(len(view.axis)))


def _asked_of(views: Sequence[View], index: int, style: Style) -> list[int]:
    """Among several fits, a refusal must say which is meant."""
    try:
        return _asked_for(views[index].axis, style)
    except DyadregError as error:
        if len(views) == 1:
            raise
        argument = "thresholds" if style.quantiles is None else "quantiles"
        which = f"Fit {index + 1} of {len(views)} ({views[index].model.formula})"
        raise DyadregError(
            f"{which}: {error} To show each fit at its own, write thresholds='all' or leave "
            f"{argument}= out."
        ) from None


def _asked_for(axis: Axis, style: Style) -> list[int]:
    argument = "thresholds" if style.quantiles is None else "quantiles"
    asked = getattr(style, argument)
    if not axis.has_thresholds:
        return [0]
    if argument == "quantiles" and not isinstance(axis, Quantiles):
        raise DyadregError("This fit's thresholds are outcome values; choose with thresholds=.")
    if isinstance(asked, str) and asked == "all":
        return list(range(len(axis)))
    if len(labels := np.atleast_1d(np.asarray(asked, object))) == 0:
        raise DyadregError(f"{argument} must name at least one threshold, or be 'all'.")
    return list(dict.fromkeys(axis.locate(label) for label in labels))


def _spaced(axis: Axis, candidates: list[int], count: int) -> list[int]:
    """About evenly spaced ones of the candidates, each moved to the roundest label near it."""
    size = len(candidates)
    if size <= count:
        return candidates
    chosen = [0, size - 1] if count > 2 else []  # The ends alone would not be typical.
    targets, step = np.linspace(0, size - 1, count - len(chosen) + 2, retstep=True)
    for target in targets[1:-1]:
        ranked = []
        for index, label in enumerate(map(show_label, axis.labels[candidates])):
            if (distance := abs(index - target)) <= max(step / 3, 0.5):
                ranked.append((len(label), not label.endswith("5"), distance, index))
        chosen.append(min(ranked)[-1])
    return [candidates[index] for index in sorted(set(chosen))]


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
        if term.key not in known and (levels := levels_named(str(name), known.values())):
            chosen += levels
            continue
        if term.key not in known:
            hint = suggest(name, [candidate.name for candidate in known.values()])
            raise DyadregError(f"{name!r} is not a term here. {hint}")
        chosen.append(term)
    return chosen
