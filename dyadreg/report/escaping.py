"""Make any text safe for LaTeX with no package needed, for Markdown, and for a terminal."""

import re
import sys
import unicodedata
from collections.abc import Sequence

from dyadreg.errors import warn


class Latex(str):
    r"""Text that LaTeX output takes as it is, where other text is escaped.

    Use it for any label, name, caption or note. Plots read it as matplotlib's mathtext.

    Examples
    --------
    >>> labels = {"ldist": Latex(r"$\log d_{ij}$")}
    """

    __slots__ = ()


class Phrase(str):
    """Text of our own that has a better form in LaTeX than escaping would give it."""

    latex: str

    def __new__(cls, text: str, latex: str) -> "Phrase":
        phrase = super().__new__(cls, text)
        phrase.latex = latex
        return phrase

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Phrase, (str(self), self.latex)


_MATH = {
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "−": "-",
    "×": r"\times",
    "·": r"\cdot",
    "±": r"\pm",
    "∞": r"\infty",
    "√": r"\surd",
    "→": r"\rightarrow",
    "†": r"\dagger",
    "‡": r"\ddagger",
    "²": "^2",
    "³": "^3",
    "′": "'",
    "µ": r"\mu",
    "ς": r"\varsigma",
    "ο": "o",
    "<": "<",
    ">": ">",
    "|": "|",
}
_PLAIN = {
    **{character: "\\" + character for character in "_%&#${}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "ß": r"\ss{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "ı": r"\i{}",
    "–": "--",
    "—": "---",
    "’": "'",
    "‘": "`",
    "“": "``",
    "”": "''",
    "…": r"\dots{}",
    "€": r"\texteuro{}",
    "£": r"\pounds{}",
    "°": r"\textdegree{}",
    "§": r"\S{}",
}
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0304": "=",
    "\u0306": "u",
    "\u0307": ".",
    "\u0308": '"',
    "\u030a": "r",
    "\u030b": "H",
    "\u030c": "v",
    "\u0323": "d",
    "\u0326": "textcommabelow",
    "\u0327": "c",
}
_OTHER_ENCODING = "ąĄęĘįĮųŲðÐþÞđĐ«»"  # These exist in T1 only.
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"


def escape(text: str) -> str:
    """Text as LaTeX must have it in a cell, a caption or a note."""
    if isinstance(text, Latex):
        return str(text)
    if isinstance(text, Phrase):
        return text.latex
    escaped = escape_characters(" ".join(text.split()))
    # At the start of a row, either sign would be read by the \\ before it.
    return re.sub(r"^[\[*]", r"{\g<0>}", escaped)


def escape_characters(text: str) -> str:
    plain, pieces = unicodedata.normalize("NFC", text), []
    for character, following in zip(plain, plain[1:] + " ", strict=False):
        # An empty group keeps two hyphens from becoming a dash.
        pieces.append("-{}" if character == following == "-" else _character(character))
    return "".join(pieces)


def escape_markdown(text: str) -> str:
    """Text as pandoc must have it, which also reads superscripts, citations and smart signs."""
    escaped = re.sub(r"""[\\`*_\[\]{}<>|#$~&^@"']|(?<=-)-|(?<=\.)\.""", r"\\\g<0>", text)
    # Some of Windows' code pages cannot print these signs of ours.
    return escaped.replace("≤", "&le;").replace("−", "&minus;")


def as_markdown_paragraph(text: str) -> str:
    """Escaped, and with no beginning that would make it a list, a title or a table's caption."""
    return re.sub(r"^(\w*)([.):])(?=\s)|^()([-+(%])", r"\1\3\\\2\4", escape_markdown(text))


def join(separator: str, pieces: Sequence[str]) -> str:
    """Text if every piece is, and otherwise LaTeX."""
    if not any(isinstance(piece, Latex) for piece in pieces):
        return separator.join(pieces)
    sign = separator.strip()  # Escaping would drop the spaces around it.
    return Latex(separator.replace(sign, escape(sign)).join(map(escape, pieces)))


def _character(character: str) -> str:
    if character in _PLAIN:
        return _PLAIN[character]
    if character in _MATH:
        return f"${_MATH[character]}$"
    if character.isascii():
        return character if character.isprintable() else ""
    if "α" <= character <= "ω" or character in _GREEK_CAPITALS:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if character.isupper() else name}$"
    if character in _OTHER_ENCODING:
        return rf"{{\fontencoding{{T1}}\selectfont {character}}}"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and marks and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            base = f"\\{_ACCENTS[mark]}{{{base}}}"
        return base
    warn(f"pdflatex has no glyph for {character!r}: compile with XeLaTeX or relabel it.")
    return character


def reference_key(label: str) -> str:
    """A key for \\label, which is never typeset and so cannot be escaped."""
    key = re.sub(r"[\\{}%#~^$&]", "-", label)
    if key != label:
        warn(f"A LaTeX label cannot hold those characters; {label!r} is written as {key!r}.")
    return key


_PLAIN_SIGNS = {
    "†": "+",
    "‡": "#",
    "§": "!",
    "×": "x",
    "—": "-",
    "–": "-",
    "−": "-",
    "≤": "<=",
    "≥": ">=",
}


def encodable(text: str) -> str:
    """Text that standard output can encode, as under gbk or cp1251 it cannot every sign."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, plain in _PLAIN_SIGNS.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)
