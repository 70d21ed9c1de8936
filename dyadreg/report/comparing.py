"""What must be said when results stand side by side, in a table or in a plot."""

from collections.abc import Sequence

from dyadreg.report import wording
from dyadreg.report.labels import Labels
from dyadreg.vocabulary.terms import Factor, Term
from dyadreg.vocabulary.views import View

Base = tuple[str, ...] | None  # None where a view does not have the factor.


def on_units(views: Sequence[View]) -> list[str]:
    """Name the results whose unit is not that of the first of our own."""
    lead = next((view for view in views if not view.is_foreign), None)
    if lead is None:
        return []
    unit = lead.estimand.unit
    others = [view for view in views if view.estimand.unit != unit]
    names = [wording.estimator(v) if v.is_foreign else f"the {v.estimand.plural}" for v in others]
    if not names:
        return []
    return [
        f"Units differ in {wording.joined(list(dict.fromkeys(names)))}: compare signs and ratios."
    ]


def differing_bases(views: Sequence[View]) -> list[tuple[Term, list[Base]]]:
    """Each family of terms that the views measure from different levels, with each one's base."""
    found: dict[Term, list[Base]] = {}
    for view in views:
        for factor in view.model.factors:
            members = [term for term in view.terms if term.level_of(factor)]
            if members and all(family.key != members[0].family.key for family in found):
                family = members[0].family
                found[family] = [_base_in(other, family, factor) for other in views]
    return [
        (family, bases)
        for family, bases in found.items()
        if len({frozenset(base) for base in bases if base is not None}) > 1
    ]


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


def knows_its_effects(view: View, views: Sequence[View], effect: tuple[str, ...]) -> bool:
    """Whether a view is certain to lack a set of fixed effects that it does not list.

    Another package's fit may hold it as hand-made dummies, or under a combined id such as
    `exporter_year`. Likewise, we cannot tell whether such an id stands for one of our own sets.
    """
    ours = [other for other in views if not other.is_foreign]
    ids = {name for other in ours for keys in other.fits[0].effects for name in keys}
    if not view.is_foreign:
        return set(effect) <= ids
    plain_terms = all(any(other.find(term) is not None for other in ours) for term in view.terms)
    return plain_terms and all(set(keys) <= ids for keys in view.fits[0].effects)
