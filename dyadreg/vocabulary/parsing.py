"""Read a term from its name.

Our own terms keep their parts. This is for names that arrive as text: in a user's `labels=` or
`terms=`, in another package's fit, and in a file saved by an earlier release.
"""

import re

from dyadreg.vocabulary.notes import Note
from dyadreg.vocabulary.terms import Part, Term

_WITH_LEVEL = re.compile(r"(?P<stem>.+?)(?:::(?P<fixest>.*)|\[(?:T\.)?(?P<patsy>.*)\])")
_FACTOR_CALL = re.compile(r"(?:C|factor|as\.factor|relevel\((?:factor)?)\(`?([^,()`]+)`?[,)].*")
_ADVICE = re.compile(
    r"^(Use|Write|To|For|If|Check|Drop|Raise|Prefer|Take|pandas)\b|\w=|\w\(\)|\bI\(|dyadreg\.|see "
    r"diag"
)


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


def read_note(text: str) -> Note:
    """Part a note's fact from its advice, by the words with which advice begins."""
    first, *rest = re.split(r"(?<=\.) (?=[A-Z]|influence|pandas)", text)
    fact, _, tail = first.partition("; ")
    facts, advice = [first], []
    if _ADVICE.search(tail) and not fact.startswith("Left out"):  # That one lists terms.
        facts, advice = [f"{fact}."], [tail[0].upper() + tail[1:]]
    for sentence in rest:
        (advice if _ADVICE.search(sentence) else facts).append(sentence)
    return Note(" ".join(facts), " ".join(advice))
