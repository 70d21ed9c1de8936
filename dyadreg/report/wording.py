"""The phrases that summaries, tables and plots share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dyadreg.design.thresholds import show_label
from dyadreg.errors import DyadregError, suggest
from dyadreg.fitting.record import About, Record
from dyadreg.report.escaping import Latex


def either(about: About, fact: Callable[[About], str]) -> str:
    """A fact about a fit; for a difference, about both if they differ in it."""
    return " vs. ".join(dict.fromkeys(map(fact, about.fits)))


def event(record: Record) -> str:
    outcome = either(record.about, lambda own: own.outcome)
    return f"P({outcome} = 1)" if record.path.by == "link" else f"P({outcome} ≤ threshold)"


def sign_note(record: Record) -> str:
    if record.about.minus:
        return f"The first fit's coefficients less the second's, in logits for {event(record)}."
    meaning = "a link is more likely" if record.path.by == "link" else "a lower outcome"
    return f"Logit for {event(record)}: a positive coefficient means {meaning}."


def infinite_notes(record: Record, drawn: bool = False) -> list[str]:
    values = record.measures.values
    if values.dtype.kind != "f" or values[0] != -np.inf:
        return []
    ending = ", which this axis cannot show." if drawn else "."
    return [f"The lowest threshold, minus infinity, stands for the zeros under the log{ending}"]


def effects(about: About) -> list[str]:
    nodes = ["^".join([side, *about.groups]) for side in (about.sender, about.receiver)]
    if about.pair_keys is None:
        return nodes
    return [*nodes, "^".join([about.sender, about.receiver, *about.pair_keys])]


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def panel_notes(about: About) -> list[str]:
    """What a reader must know to interpret a panel or a pooled fit."""
    notes = []
    for own in about.fits:
        if own.pooled_over:
            notes.append(f"One slope for {own.pooled_over}, with the effects free at each.")
        if own.within_groups:
            notes.append(f"Thresholds are the quantiles within each {joined(own.groups)}.")
        if own.pair_effects:
            notes.append("With pair effects, shocks are assumed independent over time.")
    return list(dict.fromkeys(notes))


def column_title(record: Record, place: int) -> str:
    """One threshold as a dependent variable, as in 'trade ≤ q0.9'."""
    path, outcome = record.path, record.about.outcome
    if not path.on_axis:
        return outcome + " (pooled)" * bool(record.about.pooled_over)
    within = f" within {joined(record.about.groups)}" if record.about.within_groups else ""
    return f"{outcome} ≤ {'q' * (path.by == 'quantile')}{show_label(path.labels[place])}{within}"


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def relabel(
    labels: Mapping[str, str] | None, records: Sequence[Record], names: Sequence[str]
) -> list[str]:
    """`names` under the user's labels. A spare label is fine; a near miss is taken for a typo."""
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise DyadregError("labels must map terms to text, as in {'ldist': 'Log distance'}.")
    known = [n for r in records for n in (*r.path.terms, *r.about.omitted, r.about.outcome)]
    for name in labels:
        hint = (
            ""
            if name in known or not known
            else suggest(name, [k for k in known if k not in labels])
        )
        if hint.startswith("Did"):
            raise DyadregError(f"{name!r} in labels is not a term. {hint}")
    return [labels.get(name, name) for name in names]


def relabelled(record: Record, labels: Mapping[str, str] | None) -> Record:
    """The record with its terms as notes should name them. Raw LaTeX cannot sit inside a note."""
    plain = {k: v for k, v in (labels or {}).items() if not isinstance(v, Latex)}
    terms = tuple(plain.get(term, term) for term in record.path.terms)
    return replace(record, path=replace(record.path, terms=terms))
