"""The user's labels for terms, their parts and levels, the outcome and the effects."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dyadreg.errors import DyadregError, suggest
from dyadreg.fitting.record import FitResult
from dyadreg.report.escaping import Latex, join

_LEVEL = re.compile(r"(.+?)(?:::(.*)|\[(?:T\.)?(.*)\])")
_FACTOR = re.compile(r"(?:C|factor|as\.factor|relevel\((?:factor)?)\(`?([^,()`]+)`?[,)].*")


def factors_of(term: str) -> list[str]:
    """The parts of an interaction."""
    depth, cuts = 0, [-1]
    for place, sign in enumerate(term):
        depth += (sign in "([") - (sign in ")]")
        if sign == ":" and depth == 0 and ":" not in term[place - 1] + term[place + 1 : place + 2]:
            cuts.append(place)
    return [term[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(term)], strict=True)]


def term_key(term: str) -> tuple[str, ...]:
    """The same for a:b and b:a, and for other packages' spellings of one term."""
    plain = (re.sub(r"\bnp\.|\s|\[T\.True\]$", "", part) for part in factors_of(term))
    return tuple(sorted(part.replace("^", "**") for part in plain))


def level_of(factor: str) -> tuple[str, str] | None:
    """The column and the level, as in C(g)[T.b] or g::b."""
    if not (found := _LEVEL.fullmatch(factor)):
        return None
    called = _FACTOR.fullmatch(found[1])
    level = found[2] if found[2] is not None else found[3]
    return (called[1] if called else found[1]), re.sub(r"^(-?\d+)\.0$", r"\1", level)


class Labels:
    """A spare label is fine; a near miss of a name in `records` is taken for a typo."""

    def __init__(
        self,
        labels: Mapping[Any, str] | None,
        records: Sequence[FitResult] = (),
        others: Iterable[str] = (),
    ) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
            raise DyadregError("labels must map terms to text, as in {'ldist': 'Log distance'}.")
        self._given = {str(name): text for name, text in labels.items()}
        self._by_key = {term_key(name): text for name, text in self._given.items()}
        names = [*others]
        for about in (own for record in records for own in record.about.fits):
            names += [*about.omitted, about.outcome, about.sender, about.receiver, *about.groups]
        names += [term for record in records for term in record.path.terms]
        parts = [part for name in names for part in factors_of(name)]
        known = [*names, *parts, *(piece for part in parts for piece in level_of(part) or ())]
        keys, free = {*map(term_key, known)}, [name for name in known if name not in self._given]
        for name in self._given:
            plain = term_key(name) not in keys and not re.search(r"\^|::|\[|^[-\d.]+$", name)
            if plain and free and (hint := suggest(name, free)).startswith("Did"):
                raise DyadregError(f"{name!r} in labels is not a term. {hint}")

    def __call__(self, name: str) -> str:
        if (own := self._find(name)) is not None:
            return own
        parts = factors_of(name)
        found = [self._factor(part) for part in parts]
        if all(own is None for own in found):
            return name
        return join(
            " × ", [own or self._plain(part) for own, part in zip(found, parts, strict=True)]
        )

    def effect(self, keys: Sequence[str]) -> str:
        """One set of fixed effects."""
        for name, text in self._given.items():
            if sorted(name.split("^")) == sorted(keys):
                return text
        if not any(key in self._given for key in keys):
            return "^".join(keys)
        return join(" × ", [self._given.get(key, key) for key in keys])

    def in_notes(self, record: FitResult) -> FitResult:
        """The record with its terms as notes should name them."""
        return replace(
            record, path=replace(record.path, terms=tuple(map(self.plain, record.path.terms)))
        )

    def plain(self, name: str) -> str:
        """For use inside a sentence, where raw LaTeX cannot sit."""
        return name if isinstance(own := self(name), Latex) else own

    def _find(self, name: str) -> str | None:
        return self._given.get(name, self._by_key.get(term_key(name)))

    def _factor(self, part: str) -> str | None:
        if (own := self._find(part)) is not None or not (found := level_of(part)):
            return own
        column, level = found
        own = self._given.get(f"{column}::{level}", self._given.get(level))
        if (stem := self._find(column)) is None:
            return own
        return join(": ", [stem, own or level])

    def _plain(self, part: str) -> str:
        return " ".join(level_of(part) or [part])
