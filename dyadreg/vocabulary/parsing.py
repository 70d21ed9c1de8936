"""Read a term from its name.

Our own terms keep their parts. This is for names that arrive as text: in a user's `labels=` or
`terms=`, in another package's fit, and in a file saved by an earlier release.
"""

import re

from dyadreg.vocabulary.terms import Part, Term

_WITH_LEVEL = re.compile(r"(?P<stem>.+?)(?:::(?P<fixest>.*)|\[(?:T\.)?(?P<patsy>.*)\])")
_FACTOR_CALL = re.compile(r"(?:C|factor|as\.factor|relevel\((?:factor)?)\(`?([^,()`]+)`?[,)].*")


def read_term(name: str) -> Term:
    return Term(name, tuple(_read_part(text) for text in _split_interaction(name)))


def _split_interaction(name: str) -> list[str]:
    """Split at each single colon outside brackets. A double one is fixest's mark of a level."""
    depth, cuts = 0, [-1]
    for index, character in enumerate(name):
        depth += (character in "([") - (character in ")]")
        neighbours = name[index - 1] + name[index + 1 : index + 2]
        if character == ":" and depth == 0 and ":" not in neighbours:
            cuts.append(index)
    ends = [*cuts[1:], len(name)]
    return [name[start + 1 : end] for start, end in zip(cuts, ends, strict=True)]


def _read_part(text: str) -> Part:
    if not (found := _WITH_LEVEL.fullmatch(text)):
        return Part.plain(text)
    stem, called = found["stem"], _FACTOR_CALL.fullmatch(found["stem"])
    level = found["patsy"] if found["fixest"] is None else found["fixest"]
    return Part(text, stem, called[1] if called else stem, plain_level(level), stem)


def plain_level(level: str) -> str:
    """A whole number without the decimal that a float column gives it."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", level)
