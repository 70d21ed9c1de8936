"""The notes under a table of coefficients: what its reader needs, and nothing to type."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from dyadreg.design.omissions import describe_omitted
from dyadreg.fitting.diagnostics import (
    FEW_NODES,
    gap_notes,
    period_notes,
    too_few_nodes,
    too_sparse,
)
from dyadreg.fitting.record import FitResult
from dyadreg.report import wording
from dyadreg.report.labels import Labels, term_key
from dyadreg.report.tables import cells
from dyadreg.report.tables.columns import Column
from dyadreg.report.tables.style import Style

_MARKS = {
    cells.FRAGILE: "Fragile: rests on few dyads.",
    cells.UNCONVERGED: "Not converged.",
    cells.BROKEN: "The bias correction broke down; not a result.",
}


@dataclass(frozen=True)
class Shown:
    """One fit's part of a table."""

    record: FitResult | None  # at the thresholds shown; None for another package's fit
    total: int  # of its thresholds
    columns: range


def coefficient_notes(
    shown: list[Shown], columns: list[Column], terms: list[str], marks: set[str], down: bool,
    labels: Labels, style: Style,
) -> list[str]:  # fmt: skip
    records = [own.record for own in shown if own.record]
    notes = _signs(shown, columns, labels)
    foreign = [columns[own.columns[0]].facts["Estimator"] for own in shown if not own.record]
    notes += wording.unit_notes([str(name) for name in foreign] if records else [])
    errors = (
        "Standard errors"
        if style.show == "se"
        else f"Pointwise {wording.percent(style.alpha)} intervals"
    )
    if len(records) == len(shown) and len({own.facts["Estimator"] for own in columns}) == 1:
        notes.append(f"{wording.either(records[0].about, lambda own: own.estimator.title)}.")
    else:
        titles = {own.estimator.short: own.estimator.title for r in records for own in r.about.fits}
        notes += ["; ".join(f"{k}: {v[0].lower()}{v[1:]}" for k, v in titles.items()) + "."] * bool(
            titles
        )
    kinds, variance = {own.facts["Variance"] for own in columns}, ""
    if len(kinds) == 1 and records:  # no row shows it
        variance = f", {records[0].about.variance.title},"
    elif len(kinds) > 1 and not {"model", "robust"} & kinds:
        variance = ", clustered as shown,"
    notes.append(f"{errors}{variance} in {'parentheses' if style.show == 'se' else 'brackets'}.")
    if down:
        effects = [labels.effect(keys) for keys in columns[0].effects]
        notes.append(f"Fixed effects: {wording.joined(effects)}.")

    # A note that holds for some fits only names their columns, once.
    where: dict[str, list[int]] = {}
    for own in shown:
        for note in _cautions(own, terms, labels) if own.record else ():
            where.setdefault(note, []).extend(own.columns)
    ours = sum(len(own.columns) for own in shown if own.record)
    notes += [
        note if len(at) == ours or "pair effects" in note else f"{_numbers(at)}: {note}"
        for note, at in where.items()
    ]
    notes += [f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in marks]
    return notes + cells.legend(cells.star_levels(style.stars))


def _signs(shown: list[Shown], columns: list[Column], labels: Labels) -> list[str]:
    records = [own.record for own in shown if own.record]
    one = len({own.facts["Outcome"] for own in columns}) == 1
    name = labels.plain if one else lambda outcome: "outcome"
    lower = [n for n, column in enumerate(columns) if column.lower_is_positive]
    if len(lower) in (0, len(columns)):
        return [_subtracts(own, shown) or wording.sign_note(own, name) for own in records]
    events = dict.fromkeys(wording.event(record, name) for record in records)
    higher = [n for n in range(len(columns)) if n not in lower]
    return [
        f"Logit for {' or '.join(events)}.",
        f"Signs run opposite ways: positive means a lower outcome in {_numbers(lower)}, and a "
        f"higher one in {_numbers(higher)}.",
    ]


def _subtracts(record: FitResult, shown: list[Shown]) -> str:
    """Which columns a difference is taken between, if the table has them."""
    if not record.about.minus:
        return ""
    terms, shape = record.path.terms, record.path.params.shape
    fits = [
        (own.record.path.params[:, own.record.path.locate_terms(terms)], _numbers(own.columns))
        for own in shown
        if own.record and set(terms) <= set(own.record.path.terms)
    ]
    for (a, first), (b, second) in permutations(fits, 2):
        if a.shape == b.shape == shape and np.array_equal(a - b, record.path.params, True):
            return f"Differences are {first} less {second}."
    return ""


def _cautions(shown: Shown, terms: list[str], labels: Labels) -> list[str]:
    assert shown.record is not None
    record, about, keys = shown.record, shown.record.about, {*map(term_key, terms)}
    notes = wording.panel_notes(about, labels.plain) + period_notes(record)
    if len(shown.columns) < shown.total:
        notes.append(f"Shows {len(shown.columns)} of {shown.total} thresholds.")
    notes += wording.threshold_notes(record)
    omitted = {labels.plain(name): why for name, why in about.omitted.items()}
    notes += [f"{phrase}." for phrase in describe_omitted(omitted)]
    # Marks in the cells stand for the rest of these notes.
    path = replace(
        record.path, converged=record.path.converged | True, broken=record.path.broken & False
    )
    own = [place for place, term in enumerate(path.terms) if term_key(term) in keys]
    notes += gap_notes(labels.in_notes(replace(record, path=path)), own, advice=False)
    if too_sparse(record).any():
        notes.append(f"The network is too sparse in places to trust {about.estimator.phrase}.")
    if too_few_nodes(about):
        notes.append(
            f"With under {FEW_NODES} senders or receivers, errors by node can be too small."
        )
    return list(dict.fromkeys(notes))


def _numbers(columns: Iterable[int]) -> str:
    """As in '(1)–(3), (5)'."""
    runs: list[list[int]] = []
    for n in sorted(columns):
        runs += [] if runs and runs[-1][-1] == n - 1 else [[]]
        runs[-1].append(n)
    return ", ".join(f"({run[0] + 1})" + f"–({run[-1] + 1})" * (len(run) > 1) for run in runs)
