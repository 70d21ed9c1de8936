"""What must be said when results stand side by side, in a table or in a plot."""

from collections.abc import Sequence

from dyadreg.report import wording
from dyadreg.report.labels import Labels
from dyadreg.vocabulary.estimands import LOG_POINTS
from dyadreg.vocabulary.terms import Factor, Term
from dyadreg.vocabulary.views import View

Base = tuple[str, ...] | None  # None where a view does not have the factor.


def on_units(views: Sequence[View], in_ratios: bool = False) -> list[str]:
    """Say which results need not measure what the first of our own does."""
    lead = next((view.estimand for view in views if not view.is_foreign), None)
    if lead is None:
        return []
    comparable = "directions" if in_ratios else "signs and ratios"
    sentences = {
        f"Units differ in {{}}, so only {comparable} are comparable.": [
            view for view in views if view.estimand.unit not in (lead.unit, None)
        ],
        "{} estimates are in the units of their own model.": [
            view for view in views if view.estimand.unit is None
        ],
        "{} effects are on the mean.": [
            view for view in views if view.estimand.is_on_mean and lead.unit == LOG_POINTS
        ],
    }
    return [sentence.format(_names(chosen)) for sentence, chosen in sentences.items() if chosen]


def _names(views: Sequence[View]) -> str:
    names = (wording.estimator(v) if v.is_foreign else f"the {v.estimand.plural}" for v in views)
    return wording.joined(list(dict.fromkeys(names)))


def on_direction(view: View, other: View, name: str) -> list[str]:
    """What a plot must say of an overlaid fit in which a positive number means something else."""
    sentences = [f"{name}: {note.fact}" for note in other.notes if other.is_foreign]
    if other.rises_with_outcome != view.rises_with_outcome:
        means = wording.direction(other.rises_with_outcome)
        sentences.append(f"Signs run opposite ways: in {name}, positive means {means}.")
    return sentences


def differing_bases(views: Sequence[View]) -> list[tuple[Term, list[Base]]]:
    """Each family of terms that the views measure from different levels, with each one's base."""
    found: dict[Term, list[Base]] = {}
    for view in views:
        for factor in view.model.factors:
            members = [term for term in view.terms if term.level_of(factor)]
            if members and all(family.key != members[0].family.key for family in found):
                family = members[0].family
                found[family] = [_base_in(other, family, factor) for other in views]
    differing = []
    for family, bases in found.items():
        distinct = {frozenset(base) for base in bases if base is not None}
        if len(distinct) > 1:
            differing.append((family, bases))
    return differing


def show_base(base: Base, labels: Labels) -> str:
    return "" if base is None else ", ".join(map(labels.plain_name, base)) or "none"


def _base_in(view: View, family: Term, factor: Factor) -> Base:
    members = [term for term in view.terms if term.family.key == family.key]
    if not members:
        return None
    if not view.is_foreign:
        return next((f.base for f in view.model.factors if f.name == factor.name), None)
    # Another package does not name its base, which is whichever level has no term.
    levels = {part.level for term in members for part in term.parts}
    return tuple(level for level in factor.levels or factor.base if level not in levels)


def knows_its_fixed_effects(
    view: View, views: Sequence[View], fixed_effect: tuple[str, ...]
) -> bool:
    """Whether a view is certain to lack a set of fixed effects that it does not list.

    Another package's fit may hold it as hand-made dummies, or under a combined id such as
    `exporter_year`. Likewise, we cannot tell whether such an id stands for one of our own sets.
    """
    ours = [other for other in views if not other.is_foreign]
    ids = set().union(*(other.model.fixed_effect_columns for other in ours))
    if not view.is_foreign:
        return set(fixed_effect) <= ids
    plain_terms = all(any(other.find(term) is not None for other in ours) for term in view.terms)
    return plain_terms and all(set(keys) <= ids for keys in view.fits[0].fixed_effects)
