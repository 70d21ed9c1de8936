"""Read files of format versions 1 and 2, written by releases 0.1 and 0.2.

Those kept flags, names and sentences where results now have estimands, axes, terms and notes. This
is the one place that parses our own words back into their parts.
"""

import re
from dataclasses import replace

import numpy as np

from dyadreg.fitting.result import CoefficientPath, Fit, FitDiagnostics, FitResult
from dyadreg.storage import current
from dyadreg.storage.archive import Archive
from dyadreg.storage.current import Json
from dyadreg.vocabulary.axes import Axis, Categories, Link, Pooled, Quantiles, Values
from dyadreg.vocabulary.estimands import AverageEffects, Coefficients, Difference, Estimand
from dyadreg.vocabulary.model import ModelInfo
from dyadreg.vocabulary.notes import Note
from dyadreg.vocabulary.terms import Factor, Omission, Term, read_term

_UNCHANGED_FIELDS = (
    *("outcome", "nobs", "formula", "sender", "receiver", "groups", "pair_keys", "network"),
    *("self_pairs", "method", "cov_type", "n_senders", "n_receivers", "n_groups", "n_absent"),
    *("periods_per_pair", "dropped"),
)
# The words and bits of code that mark a sentence of an old note as advice.
_ADVICE = re.compile(
    r"^(Use|Write|To|For|If|Check|Drop|Raise|Prefer|Take|pandas)\b|\w=|\w\(\)|\bI\(|dyadreg\.|see "
    r"diag"
)


def read(saved: Archive) -> FitResult:
    meta, about = saved.meta, saved.meta["about"]
    axis = _axis(saved, about)
    terms = tuple(_term(name, about) for name in meta["terms"])
    shape = len(axis), len(terms)
    path = CoefficientPath(
        axis,
        terms,
        saved.array("params", *shape),
        current.read_covariance(saved, shape),
        saved.array("converged", len(axis)),
        current.array_or_unknown(saved, "", "broken", len(axis)),
        current.array_or_unknown(saved, "", "df", *shape),
        meta.get("n_clusters", 0),
    )
    diagnostics = FitDiagnostics(**current.read_diagnostics(saved, "", shape))
    first = current.checked(Fit(_model(about, meta["by"]), axis, diagnostics))
    estimand: Estimand = AverageEffects() if about.get("average_effects") else Coefficients()
    if not (minus := about.get("minus")):
        return FitResult(estimand, path, (first,), current.read_sample(saved))

    # A difference saved one set of diagnostics for both fits, and both fits' notes as the first's.
    # It did not save what either had set aside, so that is marked as unknown.
    diagnostics = replace(diagnostics, removed=np.full_like(diagnostics.removed, -1))
    first = replace(first, diagnostics=diagnostics)
    second = current.checked(Fit(_model(minus, meta["by"]), _axis(saved, minus), diagnostics))
    notes = _unprefixed(first.model.notes, "First fit: ")
    first = replace(first, model=replace(first.model, notes=notes))
    of_both = (note for note in about["notes"] if not re.match("(First|Second) fit: ", note))
    sample, notes = current.read_sample(saved), tuple(map(read_note, of_both))
    if axis.within != second.axis.within:
        path = replace(path, axis=replace(axis, within=(), value_range=None))
    return FitResult(Difference(estimand), path, (first, second), sample, notes)


def _unprefixed(notes: tuple[Note, ...], prefix: str) -> tuple[Note, ...]:
    chosen = (note for note in notes if note.fact.startswith(prefix))
    return tuple(replace(note, fact=note.fact.removeprefix(prefix)) for note in chosen)


def _axis(saved: Archive, about: Json) -> Axis:
    by, labels = saved.meta["by"], saved.array("labels")
    within = tuple(about["groups"]) if about.get("within_groups") else ()
    if by == "link":
        return Link()
    if by == "pooled":
        return Pooled(within=within, over=about["pooled_over"])
    kind = {"quantile": Quantiles, "threshold": Values if labels.dtype.kind == "f" else Categories}
    return kind[by](
        labels,
        saved.array("values", len(labels)),
        tuple(map(tuple, saved.meta.get("merged", ()))),
        about.get("zeros_at"),
        within,
        current.array_or_unknown(saved, "", "value_range", len(labels), 2) if within else None,
    )


def _model(about: Json, by: str) -> ModelInfo:
    omitted = (
        Omission(_term(name, about), reason, reason.startswith("collinear"))
        for name, reason in about["omitted"].items()
    )
    references = about.get("references", {})
    return ModelInfo(
        **current.with_tuples({name: about[name] for name in _UNCHANGED_FIELDS if name in about}),
        above=about.get("above", False) or by == "link",
        outcome_has_scale=by != "link",
        n_observed_quadruples=about["n_observed_quadruples"] * _n_pooled(about.get("pooled_over")),
        omitted=tuple(omitted),
        factors=tuple(_factor(pattern, base) for pattern, base in references.items()),
        notes=tuple(map(read_note, about["notes"])),
    )


def _n_pooled(words: str | None) -> int:
    """From '40 quantiles from 0.5 to 0.9' or 'quantiles 0.5, 0.7'."""
    if not words:
        return 1
    counted = re.match(r"([\d,]+) \w+ from ", words)
    return int(counted[1].replace(",", "")) if counted else words.count(", ") + 1


def _factor(pattern: str, base: list[str]) -> Factor:
    """From the pattern of its terms' names: 'year::{}:rta' or 'C(g)[T.{}]'."""
    name = pattern.replace("::{}", "").removesuffix("[T.{}]")
    column = read_term(pattern).parts[0].column
    return Factor(name, column, (), tuple(base), from_indicators="::{}" in pattern)


def _term(name: str, about: Json) -> Term:
    """A name cannot show whether 'year::2001:rta' is one factor or two, but the patterns do."""
    term = read_term(name)
    for pattern, base in about.get("references", {}).items():
        if "::{}:" in pattern and read_term(pattern).family == term.family:
            factor = _factor(pattern, base).name
            return Term(name, tuple(replace(part, factor=factor) for part in term.parts))
    return term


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
