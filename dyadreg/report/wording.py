"""The phrases that summaries, tables and plots share."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from dyadreg.design.thresholds import show_label
from dyadreg.fitting.record import FitResult, ModelInfo

_ADVICE = re.compile(
    r"^(Use|Write|To|For|If|Check|Drop|Raise|Prefer|Take|pandas)\b|\w=|\w\(\)|\bI\(|dyadreg\.|see "
    r"diag"
)


def either(about: ModelInfo, fact: Callable[[ModelInfo], str]) -> str:
    """A fact about a fit; for a difference, about both if they differ in it."""
    return " vs. ".join(dict.fromkeys(map(fact, about.fits)))


def rows_are(*fits: ModelInfo) -> str:
    """In a panel a dyad has several rows."""
    return "Observations" if any(own.groups for fit in fits for own in fit.fits) else "Dyads"


def relation(about: ModelInfo) -> str:
    return ">" if about.above else "≤"


def event(record: FitResult, name: Callable[[str], str] = str) -> str:
    outcome = either(record.about, lambda own: name(own.outcome))
    if record.path.by == "link":
        return f"P({outcome} = 1)"
    return f"P({outcome} {relation(record.about)} threshold)"


def direction(record: FitResult) -> str:
    """What a positive number means."""
    if record.path.by == "link":
        return "a link is more likely"
    return "a higher outcome" if record.about.above else "a lower outcome"


def quantity(about: ModelInfo) -> str:
    return "average effect" if about.average_effects else "coefficient"


def sign_note(record: FitResult, name: Callable[[str], str] = str) -> str:
    about, chance = record.about, event(record, name)
    if about.minus:
        return f"The first fit's {quantity(about)}s less the second's, in logits for {chance}."
    if about.average_effects:
        return f"Average effects on {chance}: of a dummy from 0 to 1, or else the derivative."
    return f"Logit for {chance}: a positive coefficient means {direction(record)}."


def unit_notes(estimators: Sequence[str]) -> list[str]:
    """A caution on other packages' estimators, whose coefficients are not log odds."""
    others = [name for name in dict.fromkeys(estimators) if name != "Logit"]
    return [f"Units differ in {joined(others)}: compare signs and ratios."] if others else []


def threshold_notes(record: FitResult) -> list[str]:
    about, values = record.about, record.measures.values
    own = about.minus and record.path.by == "quantile" and not about.within_groups
    apart = bool(own and values.dtype.kind == "f" and np.isnan(values).all())
    return infinite_notes(record) + ["Each fit's thresholds are its own quantiles."] * apart


def infinite_notes(record: FitResult, drawn: bool = False) -> list[str]:
    values = record.measures.values
    if values.dtype.kind != "f" or values[0] != -np.inf:
        return []
    ending = ", which this axis cannot show." if drawn else "."
    return [f"The lowest threshold, minus infinity, stands for the zeros under the log{ending}"]


def effect_keys(about: ModelInfo) -> list[tuple[str, ...]]:
    nodes = [(side, *about.groups) for side in (about.sender, about.receiver)]
    return nodes + (
        [] if about.pair_keys is None else [(about.sender, about.receiver, *about.pair_keys)]
    )


def effects(about: ModelInfo) -> list[str]:
    return ["^".join(keys) for keys in effect_keys(about)]


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def panel_notes(about: ModelInfo, name: Callable[[str], str] = str) -> list[str]:
    """What a reader must know to interpret a panel or a pooled fit."""
    notes = []
    for own in about.fits:
        if own.pooled_over:
            notes.append(f"One slope for {own.pooled_over}, with the effects free at each.")
        if own.within_groups:
            notes.append(
                f"Thresholds are the quantiles within each {joined([*map(name, own.groups)])}."
            )
        if own.pair_effects:
            notes.append("With pair effects, shocks are assumed independent over time.")
    return list(dict.fromkeys(notes))


def column_title(record: FitResult, place: int) -> str:
    """One threshold as a dependent variable, as in 'trade ≤ q0.9'."""
    path, outcome = record.path, record.about.outcome
    if not path.on_axis:
        return outcome + " (pooled)" * bool(record.about.pooled_over)
    within = f" within {joined(record.about.groups)}" if record.about.within_groups else ""
    return (
        f"{outcome} {relation(record.about)} "
        f"{'q' * (path.by == 'quantile')}{show_label(path.labels[place])}{within}"
    )


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def without_advice(note: str) -> str:
    """A note for the reader of a paper, who has no Python to type."""
    first, *rest = re.split(r"(?<=\.) (?=[A-Z]|influence|pandas)", note)
    fact, _, tail = first.partition("; ")
    first = f"{fact}." if _ADVICE.search(tail) else first
    return " ".join([first, *(own for own in rest if not _ADVICE.search(own))])
