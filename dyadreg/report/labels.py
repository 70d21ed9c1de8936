"""The user's labels for terms, their parts and levels, the outcome and the fixed effects."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from dyadreg.errors import DyadregError
from dyadreg.report.escaping import Latex, join
from dyadreg.vocabulary.terms import Part, Term, read_term

_LOG_OF = re.compile(r"(?:np\.)?(log\w*|ln|asinh|arcsinh)\(`?([^()`]+)`?\)")


class Labels:
    """A spare label is fine, but a near miss of a name in the views is taken for a typo."""

    def __init__(self, labels: Mapping[Any, str] | None) -> None:
        """A spare label is no error, since one mapping often serves many tables."""
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
            raise DyadregError("labels must map terms to text, as in {'ldist': 'Log distance'}.")
        self._given = {str(name): text for name, text in labels.items()}
        self._by_key = {read_term(name).key: text for name, text in self._given.items()}

    def name(self, name: str) -> str:
        """The text for an outcome, a column or a category."""
        found = self._find(Term.plain(name))
        if found is None and (call := _LOG_OF.fullmatch(name)) and call[2] in self._given:
            return join("", [f"{call[1]}(", self._given[call[2]], ")"])
        return name if found is None else found

    def term(self, term: Term) -> str:
        """A term's own label, or else one put together from those of its parts."""
        if (whole := self._find(term)) is not None:
            return whole
        labels = [self._part(part) for part in term.parts]
        if all(label is None for label in labels):
            return term.name
        shown = zip(labels, term.parts, strict=True)
        return join(" × ", [label or _unlabelled(part) for label, part in shown])

    def fixed_effect(self, keys: Sequence[str]) -> str:
        """The text for one set of fixed effects."""
        for name, text in self._given.items():
            if sorted(name.split("^")) == sorted(keys):
                return text
        if not any(key in self._given for key in keys):
            return "^".join(keys)
        return join(" × ", [self._given.get(key, key) for key in keys])

    def plain_name(self, name: str) -> str:
        """For use inside a sentence, where raw LaTeX cannot sit."""
        label = self.name(name)
        return name if isinstance(label, Latex) else label

    def plain_term(self, term: Term) -> str:
        """For use inside a sentence, where raw LaTeX cannot sit."""
        label = self.term(term)
        return term.name if isinstance(label, Latex) else label

    def mentioned(self, name: str) -> str:
        """For a term or a column that a note knows only by its name."""
        return self.plain_term(read_term(name))

    def _find(self, term: Term) -> str | None:
        return self._given.get(term.name, self._by_key.get(term.key))

    def _part(self, part: Part) -> str | None:
        whole = self._find(Term.plain(part.text))
        if whole is not None or part.level is None:
            return whole
        level = self._given.get(f"{part.column}::{part.level}", self._given.get(part.level))
        column = self._find(Term.plain(part.column))
        return level if column is None else join(": ", [column, level or part.level])


def _unlabelled(part: Part) -> str:
    return part.text if part.level is None else f"{part.column} {part.level}"
