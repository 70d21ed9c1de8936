"""Something that a reader should be told."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from itertools import compress

import numpy as np

from dyadreg.arrays import Mask
from dyadreg.errors import listed, warn
from dyadreg.vocabulary.axes import Axis

FIT_NAMES = "First fit", "Second fit"  # Of a difference.
_MENTION = re.compile("\x1e(.*?)\x1f", re.DOTALL)
_PRIVATE = re.compile("\x1c(.*?)\x1d", re.DOTALL)
_MOST_NAMED = 8  # Terms, in one phrase of a caution.


class NoteKind(str, Enum):
    """The values are part of the saved format."""

    DATA = "data"  # What was dropped, merged or suspected while the model was set up.
    MEANING = "meaning"  # How to read the numbers.
    ONE_TERM = "one term"  # How to read a term on its own, which does not hold of a sum of terms.
    ASSUMPTION = "assumption"  # What the numbers rest on. Only a summary gives it.
    # Such a note begins "With pair effects", so a table need not name the columns that it is about.
    PAIR_EFFECTS = "pair effects"
    GAP = "gap"  # Why a number is missing.
    CAUTION = "caution"  # Why a number needs care.


@dataclass(frozen=True)
class Note:
    """A paper gets the `fact`. A summary or a warning adds the `advice`, which may hold code."""

    fact: str
    advice: str = ""
    kind: NoteKind = NoteKind.DATA
    marked: str = field(default="", compare=False)  # The fact with any `mention` or `private`.

    def __post_init__(self) -> None:
        if _MENTION.search(self.fact) or _PRIVATE.search(self.fact):
            object.__setattr__(self, "marked", self.fact)
            object.__setattr__(self, "fact", _PRIVATE.sub(r"\1", _MENTION.sub(r"\1", self.fact)))

    def without_data(self) -> "Note":
        """The note as a saved file has it."""
        return Note(_PRIVATE.sub("[not saved]", self.marked or self.fact), self.advice, self.kind)

    def labelled(self, label: Callable[[str], str]) -> "Note":
        """The same note, with the user's label for each name that it mentions."""
        fact = _MENTION.sub(lambda name: label(name[1]), self.marked or self.fact)
        return Note(fact, self.advice, self.kind)

    def __str__(self) -> str:
        return f"{self.fact} {self.advice}".strip()

    def prefixed(self, whose: str) -> "Note":
        """The same note, said of one fit or column among several."""
        return Note(f"{whose}: {self.marked or self.fact}", self.advice, self.kind)


@dataclass(frozen=True)
class Caution:
    """Why some numbers need care. `inference/viewing.py` has the rules that find these.

    `fact` and `brief` are filled in for whichever cells a report shows: ``{at}`` becomes their
    thresholds, as in ' at 0.9', ``{terms}`` their terms, and ``{terms_at}`` both, term by term.

    Attributes
    ----------
    cells
        The numbers that it is about, thresholds by terms.
    fact
        What a summary says.
    brief
        What a table says; nothing, unless the numbers are unfit to print without it. If the cells
        are marked, this is what the mark says of an estimate.
    advice
        What a summary or a warning adds.
    marks
        Whether tables and plots mark the cells. Only what a refit has confirmed is marked.
    warns
        Whether the call that makes the result also gives it as a warning.
    names_estimator
        Whether its words name the estimator, and so tell which of a difference's fits is meant.
    whose
        In a difference, the fit that it is about, if that has to be said.
    """

    cells: Mask
    fact: str
    brief: str = ""
    advice: str = ""
    marks: bool = False
    warns: bool = False
    names_estimator: bool = False
    kind: NoteKind = NoteKind.CAUTION
    whose: str = ""

    def notes(self, axis: Axis, names: Sequence[str], briefly: bool = False) -> list[Note]:
        """Its words, with the terms called by `names`."""
        wording = self.brief if briefly else self.fact
        if not (wording and self.cells.any()):
            return []
        sentences = self.sentences(wording, axis, names)
        notes = [Note(sentence, self.advice, self.kind) for sentence in sentences]
        is_prefixed = self.whose and not (briefly and self.marks)  # A mark has one meaning.
        return [note.prefixed(self.whose) for note in notes] if is_prefixed else notes

    def sentences(self, wording: str, axis: Axis, names: Sequence[str]) -> list[str]:
        filled = wording.format(
            at=axis.at(np.asarray(self.cells.any(axis=1))),
            terms=name_terms(names, np.asarray(self.cells.any(axis=0))),
            terms_at="; ".join(name_cells(axis, names, self.cells, _MOST_NAMED)),
        )
        return [filled]

    def says_the_same(self, other: "Caution") -> bool:
        """Whether the two differ in nothing but their cells."""
        if type(self) is not type(other):
            return False
        for member in fields(self):
            ours, theirs = getattr(self, member.name), getattr(other, member.name)
            has_gaps = isinstance(ours, np.ndarray) and ours.dtype.kind == "f"
            if member.name != "cells" and not np.array_equal(ours, theirs, equal_nan=has_gaps):
                return False
        return True

    def said_of(self, fit: str) -> "Caution":
        """The caution as a difference gives it."""
        return self if self.names_estimator else replace(self, whose=fit)


def mention(name: str) -> str:
    """A term's or a column's name inside a note's fact, which a table replaces by its label."""
    return f"\x1e{name}\x1f"


def private(text: str) -> str:
    """Ids or values of the data inside a note's fact, which a saved file leaves out."""
    return f"\x1c{text}\x1d"


def mentioned(names: Iterable[str]) -> str:
    return listed([*map(mention, names)])


def as_literal(text: str) -> str:
    """The user's text for a caution's wording, in which a brace would otherwise be a blank."""
    return text.replace("{", "{{").replace("}", "}}")


def name_terms(names: Sequence[str], chosen: Mask) -> str:
    return "all terms" if chosen.all() else ", ".join(compress(names, chosen))


def name_cells(axis: Axis, names: Sequence[str], cells: Mask, most: int = 0) -> list[str]:
    """Phrases such as 'fta, colony at 0.99', with terms that share thresholds named together.

    Past the `most` in one phrase, if that is given, the terms are only counted.
    """
    names_by_place: dict[str, list[str]] = {}
    for name, chosen in zip(names, cells.T, strict=True):
        if chosen.any():
            names_by_place.setdefault(axis.at(chosen), []).append(name)
    return [
        listed(together, most or len(together)) + place
        for place, together in names_by_place.items()
    ]


def of_fits(by_fit: Sequence[Sequence[Note]]) -> list[Note]:
    """Each note once. In a difference, one that holds for one fit alone says for which."""
    notes = []
    for fit_name, of_fit in zip(FIT_NAMES, by_fit, strict=False):
        for note in of_fit:
            is_shared = all(note in others for others in by_fit)
            # Advice that stands without a fact has nothing to say of either fit.
            notes.append(note if is_shared or not note.fact else note.prefixed(fit_name))
    return list(dict.fromkeys(notes))


def facts(notes: Iterable[Note]) -> list[str]:
    return [note.fact for note in notes if note.fact]


def warn_each(notes: Iterable[Note]) -> None:
    for note in notes:
        warn(str(note))
