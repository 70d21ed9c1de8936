"""Plain stand-ins for column names that Python cannot read."""

import keyword
import re
from collections.abc import Iterable

from dyadreg.vocabulary.notes import Note

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_DOTTED = re.compile(r"[^\W\d]\w*(\.\w*)+")
# Any other reserved word of Python can only be a column's name.
_IN_EXPRESSIONS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_KEYWORDS = set(keyword.kwlist) - _IN_EXPRESSIONS


class Aliases:
    """A two-way table of aliases for backticked names, R's dotted ones, and words such as class.

    formulaic makes its own from NumPy's global generator, and they can collide or lose the state
    of a transform such as `center`.
    """

    def __init__(self, columns: Iterable[object]) -> None:
        self.names: dict[str, str] = {}
        self._not_identifiers = [
            n for n in columns if isinstance(n, str) and (_DOTTED.fullmatch(n) or n in _KEYWORDS)
        ]
        self._unquoted: set[str] = set()

    def hide(self, text: str) -> str:
        """Replace each such name in the text by its alias, leaving strings alone."""

        def alias(match: re.Match[str]) -> str:
            if match[0][0] in "'\"":
                return match[0]
            name = match[0].strip("`")
            if name == match[0]:
                self._unquoted.add(name)
            return self.key(name)

        longest_first = sorted(self._not_identifiers, key=len, reverse=True)
        bare = "|".join(map(re.escape, longest_first)) or "(?!)"
        return re.sub(rf"{QUOTED.pattern}|(?<![\w.])(?:{bare})(?![\w(])", alias, text)

    def key(self, name: str) -> str:
        """The alias of a column, which is made on first use."""
        known = {column: key for key, column in self.names.items()}
        key = known.get(name, f"_quoted_{len(known)}_")
        self.names[key] = name
        return key

    def column(self, name: str) -> str:
        """The column behind an alias. Any other name is returned as it is."""
        return self.names.get(name, name)

    def show(self, text: str) -> str:
        """A term's name as the user wrote it, with backticks only inside an expression."""

        def name(match: re.Match[str]) -> str:
            column = self.names[match[0]]
            before = text[: match.start()]
            after = text[match.end() :]
            alone = before[-1:] in ("", ":") and after[:1] in ("", ":", "[")
            return column if alone or column in self._unquoted else f"`{column}`"

        return re.sub("|".join(self.names) or "(?!)", name, text)

    def show_note(self, note: Note) -> Note:
        """The note with the user's column names in place of the aliases."""
        return Note(self.show(note.marked or note.fact), self.show(note.advice), note.kind)


def written(name: str) -> str:
    """A column's name as a formula must have it."""
    return name if name.isidentifier() or _DOTTED.fullmatch(name) else f"`{name}`"
