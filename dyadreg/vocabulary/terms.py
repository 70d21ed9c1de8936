"""Terms, which keep the parts that their names were made from."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from dyadreg.errors import listed

TermKey = tuple[str, ...]


@dataclass(frozen=True)
class Part:
    """One of the things that a term multiplies, such as `C(region)[T.Asia]` or `rta`."""

    text: str
    stem: str  # The text without its level: `C(region)`.
    column: str  # What the level is a level of: `region`.
    level: str | None = None
    factor: str | None = None  # The name of the `Factor` that it comes from, if any.

    @classmethod
    def plain(cls, text: str, factor: str | None = None) -> "Part":
        return cls(text, text, text, None, factor)


@dataclass(frozen=True)
class Term:
    """One column of the model, and so one row of its results."""

    name: str
    parts: tuple[Part, ...]

    @classmethod
    def plain(cls, name: str) -> "Term":
        return cls(name, (Part.plain(name),))

    @property
    def key(self) -> TermKey:
        """The same for a:b and b:a, and for other packages' spellings of one term."""
        return tuple(sorted(spelling_key(part.text) for part in self.parts))

    @property
    def family(self) -> "Term":
        """The term without its levels, which all the columns of one factor share."""
        parts = tuple(Part.plain(part.stem) for part in self.parts)
        return Term(":".join(part.text for part in parts), parts)

    def level_of(self, factor: "Factor") -> str | None:
        """This term's level of the factor, or None if it does not hold the factor."""
        levels = (part.level for part in self.parts if part.factor == factor.name)
        return next(levels, None)


@dataclass(frozen=True)
class Factor:
    """A column whose levels have terms of their own."""

    name: str  # As in `C(region)`, or `year:rta` for `i(year, rta)`.
    column: str
    levels: tuple[str, ...]  # In their order. Older files do not have it.
    base: tuple[str, ...]  # The levels from which the others are measured.
    from_indicators: bool  # Whether it was written with i(), as an event study is.


@dataclass(frozen=True)
class Omission:
    """A term that the model leaves out at every threshold."""

    term: Term
    reason: str
    is_collinear: bool = False
    partners: tuple[str, ...] = ()  # The terms that a collinear one is a sum of.


def spelling_key(text: str) -> str:
    """One part of a term, without the differences between R's, NumPy's and patsy's spellings."""
    return re.sub(r"\bnp\.|\s|\[T\.True\]$", "", text).replace("^", "**")


def name_of(term: Term) -> str:
    return term.name


def describe_omitted(
    omissions: Iterable[Omission], name: Callable[[Term], str] = name_of
) -> list[str]:
    """A phrase for each term, or one for all the levels of a factor if they are many."""
    families: dict[tuple[str, str], list[Omission]] = {}
    for omission in omissions:
        reason = omission.reason
        if omission.is_collinear:
            reason = "collinear with other terms and the fixed effects"
        families.setdefault((name(omission.term.family), reason), []).append(omission)
    phrases = []
    for (family, reason), members in families.items():
        if len(members) < 3:
            phrases += [f"{name(one.term)} is {_reason(one, name)}" for one in members]
        else:
            phrases.append(f"{len(members)} columns of {family} are {reason}")
    return phrases


def _reason(omission: Omission, name: Callable[[Term], str]) -> str:
    if not omission.partners:
        return omission.reason
    partners = listed([name(Term.plain(partner)) for partner in omission.partners])
    return f"collinear with {partners} and the fixed effects"
