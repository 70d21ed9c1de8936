"""Terms, which keep the parts that their names were made from."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import accumulate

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


def describe_omitted(
    omissions: Iterable[Omission], name: Callable[[Term], str] = lambda term: term.name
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


# --------------------------------------------------------------------------------------------------
# Read a term from its name.
#
# Our own terms keep their parts. This is for names that arrive as text: in a user's `labels=` or
# `terms=`, in another package's fit, and in a file saved by an earlier release.

_WITH_LEVEL = re.compile(r"(?P<stem>.+?)(?:::(?P<fixest>.*)|\[(?:T\.)?(?P<patsy>.*)\])")
_FACTOR_CALL = re.compile(r"(?:C|factor|as\.factor|relevel\((?:factor)?)\(`?([^,()`]+)`?[,)].*")
# A colon inside a level has a space after it, or a digit on each side.
_IN_LEVEL = re.compile(r". |\d\d")
_INDICATORS = re.compile(r"i\((.*)\)")
# An argument of i() that is a variable, and neither a keyword nor a reference level.
_VARIABLE = re.compile(r"\s*(?:var\s*=\s*)?(?!(?:ref|keep)\s*=(?!=)|c\(|var\s*=)([^\W\d].*|[`(].*)")


def read_term(name: str) -> Term:
    return Term(name, tuple(_read_part(text) for text in split_outside_brackets(name, ":")))


def with_levels(names: Iterable[str], terms: Collection[Term]) -> list[str]:
    """The names, with each factor's replaced by those of its levels. Unknown ones are kept."""
    known, expanded = {term.name for term in terms}, []
    for name in names:
        levels = [] if str(name) in known else levels_named(str(name), terms)
        expanded += [term.name for term in levels] or [name]
    return expanded


def levels_named(name: str, terms: Iterable[Term]) -> list[Term]:
    """The terms of a factor, or of its product with others, as a formula writes that."""
    written = split_outside_brackets(name, ":")
    stems = _in_any_order(written)
    columns = _in_any_order(column for text in written for column in _columns_in(text.strip()))
    found = []
    for term in terms:
        has_level = any(part.level is not None for part in term.parts)
        has_stems = _in_any_order(part.stem for part in term.parts) == stems
        has_columns = _in_any_order(part.column for part in term.parts) == columns
        if has_level and (has_stems or has_columns):
            found.append(term)
    return found


def _columns_in(text: str) -> list[str]:
    """The variables of a call such as C(g) or i(g, x, ref=1); or else the text itself."""
    if not _is_one_call(text):
        return [text]
    if indicators := _INDICATORS.fullmatch(text):
        first, *others = split_outside_brackets(indicators[1], ",")
        return [first, *(found[1] for found in map(_VARIABLE.fullmatch, others) if found)]
    return [called[1] if (called := _FACTOR_CALL.fullmatch(text)) else text]


def _in_any_order(texts: Iterable[str]) -> list[str]:
    """A key for the parts of a product, whatever their order, spacing and quotes."""
    return sorted(spelling_key(text).replace("`", "").replace('"', "'") for text in texts)


def _is_one_call(text: str) -> bool:
    """Whether nothing follows the first bracket's end, as a level or a further term would."""
    depths = list(accumulate((sign == "(") - (sign == ")") for sign in text.partition("(")[2]))
    return -1 in depths and depths.index(-1) == len(depths) - 1


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at each single separator. A double colon is fixest's mark of a level."""
    depth, cuts = 0, [-1]
    for index, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        neighbours = text[index - 1] + text[index + 1 : index + 2]
        # A level may hold a colon too, as '1: FTA' and '12:30' do.
        in_level = "::" in text[cuts[-1] + 1 : index] and bool(_IN_LEVEL.fullmatch(neighbours))
        if character == separator and depth == 0 and separator not in neighbours and not in_level:
            cuts.append(index)
    ends = [*cuts[1:], len(text)]
    return [text[start + 1 : end] for start, end in zip(cuts, ends, strict=True)]


def _read_part(text: str) -> Part:
    if not (found := _WITH_LEVEL.fullmatch(text)):
        return Part.plain(text)
    stem, called = found["stem"], _FACTOR_CALL.fullmatch(found["stem"])
    level = found["patsy"] if found["fixest"] is None else found["fixest"]
    return Part(text, stem, called[1] if called else stem, plain_level(level), stem)


def plain_level(level: str) -> str:
    """A whole number without a float column's decimal, or a date without its midnight."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", level).removesuffix(" 00:00:00")
