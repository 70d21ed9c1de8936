"""Read a term from its name.

Our own terms keep their parts. This is for names that arrive as text: in a user's `labels=` or
`terms=`, in another package's fit, and in a file saved by an earlier release.
"""

import re
from collections.abc import Collection, Iterable
from itertools import accumulate

from dyadreg.vocabulary.terms import Part, Term, spelling_key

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
