"""Something that a reader should be told."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from dyadreg.errors import warn


class NoteKind(str, Enum):
    """The values are part of the saved format."""

    DATA = "data"  # What was dropped, merged or suspected while the model was set up.
    MEANING = "meaning"  # How to read the numbers.
    PAIR_EFFECTS = "pair effects"  # It says itself to which fits it applies.
    GAP = "gap"  # Why a number is missing.
    CAUTION = "caution"  # Why a number needs care.


@dataclass(frozen=True)
class Note:
    """A paper gets the `fact`. A summary or a warning adds the `advice`, which may hold code."""

    fact: str
    advice: str = ""
    kind: NoteKind = NoteKind.DATA

    def __str__(self) -> str:
        return f"{self.fact} {self.advice}".strip()

    def prefixed(self, whose: str) -> "Note":
        """The same note, said of one fit or column among several."""
        return Note(f"{whose}: {self.fact}", self.advice, self.kind)


def facts(notes: Iterable[Note]) -> list[str]:
    return [note.fact for note in notes if note.fact]


def warn_each(notes: Iterable[Note]) -> None:
    for note in notes:
        warn(str(note))


def warn_together(notes: Iterable[Note]) -> None:
    if text := " ".join(str(note) for note in notes):
        warn(text)
