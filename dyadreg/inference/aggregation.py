"""One effect of a variable from all the terms that hold it, over the rows that identify it."""

import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.design.clustering import By
from dyadreg.design.data.columns import is_dummy
from dyadreg.design.formula.functions import levels_of, show_level
from dyadreg.design.formula.parse import unquote
from dyadreg.design.network.graph import add_by
from dyadreg.design.scenario import (
    check_products,
    chosen_rows,
    column_by_row,
    is_absorbed,
    raw_shifts,
    term_derivatives,
)
from dyadreg.errors import DyadregError, counted, listed, suggest
from dyadreg.estimators.problem import Status
from dyadreg.fitting.refit import Derived, InfluenceSource, SimulationNoise
from dyadreg.fitting.result import BY_THRESHOLD, FitDiagnostics, FitResult, Verdict
from dyadreg.runtime.limits import MAX_TERMS, check_coefficients, check_memory
from dyadreg.vocabulary.axes import label_ranges
from dyadreg.vocabulary.notes import Note, NoteKind, mention
from dyadreg.vocabulary.terms import Factor, Part, Term

# --------------------------------------------------------------------------------------------------
# Say in the user's terms which rows have no identified effect, and why.


def on_unidentified(
    design: Design,
    name: str,
    base: tuple[str, ...] | None,
    chosen: Mask,
    is_identified: Mask,
    is_moved: Mask,
) -> Note:
    """Name the cohorts, years or other levels in which no `chosen` row's effect is identified.

    The masks are by graph row. `is_moved` has the rows in which some term changes with the column
    `name`, and `base` its reference levels, if it has any.
    """
    partners = [factor.column for factor in design.written_factors if factor.column != name]
    keys = list(design.parsed.groups)
    columns = [one for one in dict.fromkeys(partners) if one in design.given and one not in keys]
    frame = design.with_ids([name, *columns]).iloc[design.network.source].reset_index(drop=True)
    is_left_out = chosen & ~is_identified
    unnamed, phrases, remedies = is_left_out.copy(), [], []

    def name_levels(column: str, has_cause: Mask, cause: str = "", remedy: str = "") -> None:
        """Those that are left out whole, if each of their rows has the cause."""
        values = frame[column]
        is_named = ~values.isin(values[(chosen & is_identified) | ~has_cause]).to_numpy()
        if (unnamed & is_named).any():
            levels = pd.Index(values[unnamed & is_named].unique()).sort_values()
            phrases.append(f"{mention(column)} {listed([*map(show_level, levels)])}{cause}")
            remedies.append(remedy)
            unnamed[is_named] = False

    if base is not None:
        at_base = f"{mention(name)} = {' or '.join(base)}"
        for column in columns:
            remedy = (
                f"If a {column} is seen before the treatment, give its last such period the "
                f"reference level of {name}."
            )
            name_levels(column, is_moved, f", never seen at {at_base}", remedy)
        for column in keys:
            remedy = f"Rows that are untreated in that {column} would identify it."
            name_levels(column, is_moved, f", with no row at {at_base} to compare with", remedy)
    for column in (*columns, *keys, *([] if base is None else [name])):
        name_levels(column, np.ones(len(frame), bool))

    copies = design.network.copies
    if phrases and unnamed.any():
        phrases.append(f"and {counted(int(unnamed.sum()) // copies, 'other row')}")
    rows, which = counted(int(is_left_out.sum()) // copies, "row"), "; ".join(phrases)
    fact = f"Left out {rows} whose effect the data do not identify{': ' * bool(which)}{which}."
    return Note(fact, " ".join(filter(None, remedies)), NoteKind.GAP)


# --------------------------------------------------------------------------------------------------
# One effect of a variable from all the terms that hold it: a weighted sum of their estimates.
#
# A term's weight is the mean, over the chosen rows, of its change with the variable. For a dummy or
# a factor that is the change from the reference level, and for any other variable the derivative.
# Only rows whose change has an identified effect are averaged over.

_LOG_OF = re.compile(r"(?:np\.)?(?:log|ln)\((.+)\)")
_COPIES = 3  # Room is left for this many arrays the size of the covariance.
# These gaps say nothing of an effect's size. Any other may hold the largest effects, so a mean
# without its rows would be biased.
_IGNORABLE = (
    Status.NO_VARIATION,
    Status.COLLINEAR,
    Status.NO_VARIANCE,
    Status.ONE_SIDED,
    Status.WEAK_STEEPNESS,
)


@dataclass(frozen=True)
class AggregatedInfluences(Derived[InfluenceSource]):
    weights: Floats  # Thresholds by aggregates by terms.

    def select(self, indices: Ints) -> "AggregatedInfluences":
        return AggregatedInfluences(self.inputs.select(indices), self.weights[indices])

    def influences(self, by: By) -> Generator[Floats, None, None]:
        for weights, influence in zip(self.weights, self.inputs.influences(by), strict=True):
            yield weights @ influence

    def further_part(self, by: By) -> SimulationNoise | None:
        part = self.inputs.further_part(by)
        return (
            SimulationNoise(self.weights @ part.draws)
            if isinstance(part, SimulationNoise)
            else None
        )


def aggregate(
    result: FitResult,
    source: InfluenceSource,
    groups_used: Mask,
    variable: str,
    by: Any,
    where: Any,
) -> tuple[FitResult, AggregatedInfluences]:
    """`groups_used` says which groups take part in each of the result's estimates."""
    design, graph = source.design, source.design.network.graph
    column, in_logs = _column_of(design, variable)
    changes, off_base, base = _change(design, column, in_logs)
    name = variable if in_logs else column
    picked = chosen_rows(design, where)
    chosen = off_base if picked is None else off_base & picked
    check_products(design, changes)
    notes = []
    is_moved = np.asarray(changes.any(axis=0))
    if base is not None:
        # A control group is often kept out by another factor's reference, as with a cohort of 0.
        if n_unmoved := int((chosen & ~is_moved).sum()) // design.network.copies:
            rows = counted(n_unmoved, "row")
            fact = f"Left out {rows} in which no term changes with {mention(name)}."
            notes.append(Note(fact, kind=NoteKind.GAP))
        chosen = chosen & is_moved
    if not chosen.any():
        raise DyadregError(
            f"where picks only rows in which {name} is at its reference level, so there is no "
            "effect to average. Pick some rows that have another level."
        )
    is_identified = ~np.asarray(design.terms.unidentified(changes).any(axis=0))
    if not is_identified[chosen].all():
        notes.append(on_unidentified(design, column, base, chosen, is_identified, is_moved))
        if not (chosen := chosen & is_identified).any():
            raise DyadregError(f"No effect of {name} is identified. {notes[-1]}")

    terms, factors, aggregate_of = _rows_of_result(design, name, by, chosen, base)
    check_coefficients(len(result.axis), len(terms))
    check_memory(
        _COPIES * 8.0 * (len(result.axis) * len(terms)) ** 2,
        f"The covariance of {len(terms):,} aggregates at {len(result.axis):,} thresholds",
        "Group the values of by into classes, or take some thresholds with between().",
    )
    moves = changes[: len(design.terms.kept), chosen]
    takes_part = groups_used[:, graph.group[graph.sender[chosen]]]
    weights, shares_kept, status = _weights(result, moves, aggregate_of, takes_part)
    notes += _on_rows_left_out(result, shares_kept)
    notes += _on_terms_needed(result, moves, status)

    known = np.where(status == Status.OK, 1, np.nan)
    to_aggregates = sparse.block_diag(weights, "csr")
    cov = to_aggregates @ (to_aggregates @ np.nan_to_num(result.path.cov)).T
    path = replace(
        result.path,
        terms=terms,
        params=np.einsum("kat,kt->ka", weights, np.nan_to_num(result.path.params)) * known,
        cov=cov * np.outer(known, known),
        df=_most_of_terms(result.path.df, weights),
    )
    what = f"the derivative in {mention(name)}"
    if base is not None:
        what = f"the effect of {mention(name)} against {base[0]},"
    rows = counted(len(aggregate_of) // design.network.copies, "row")
    if base is not None and not (isinstance(by, str) and by == name):
        rows += _levels_in(design, column, chosen)
    up_to = "" if (shares_kept == 1).all() else "up to "
    fact = f"Shown is {what} through all its terms, averaged over {up_to}{rows}."
    kept = [note for note in result.notes if note.kind != NoteKind.ONE_TERM]
    fit = replace(
        result.fit,
        model=replace(result.model, factors=factors, omitted=()),
        diagnostics=_diagnostics(result, weights, path.se, status),
    )
    all_notes = Note(fact, kind=NoteKind.MEANING), *notes, *kept
    aggregated = replace(result, path=path, fits=(fit,), notes=all_notes)
    return aggregated, AggregatedInfluences(source, weights)


def _column_of(design: Design, variable: Any) -> tuple[str, bool]:
    """The column that the user means, and whether to differentiate by its log."""
    known = design.expressions.covariate_columns
    if not isinstance(variable, str):
        raise DyadregError(
            f"variable must be a name, as in 'rta' or 'log(dist)'; got {variable!r}."
        )
    of_factors = {factor.name: factor.column for factor in design.factors}
    if (name := unquote(variable)) in known or (name := of_factors.get(variable, "")) in known:
        return name, False
    if (call := _LOG_OF.fullmatch(variable)) and (name := unquote(call[1].strip())) in known:
        return name, True
    raise DyadregError(
        f"{variable!r} is neither a column behind a term nor the log of one. "
        f"{suggest(variable, known)}"
    )


def _change(
    design: Design, name: str, in_logs: bool
) -> tuple[Floats, Mask, tuple[str, ...] | None]:
    """How the terms move with a variable, the rows that are off its reference, and that reference.

    The moves are terms by graph rows, in the terms' own units and with the omitted terms last. A
    derivative holds in all rows, and has None for its reference levels.
    """
    if name in design.parsed.ids or is_absorbed(design, name):
        raise DyadregError(
            f"The fixed effects absorb the main effect of {name}, so only part of its effect is "
            "known. Its interactions can still be tested with t_test()."
        )
    values, source = design.frame[name], design.network.source
    is_binary = is_dummy(values)
    # The reference is the main effect's. That of a slope, as in i(g, x, ref=2), counts only for a
    # factor that has no main effect.
    factors = [factor for factor in design.written_factors if factor.column == name]
    alone = {term.parts[0].factor for term in design.terms.kept if len(term.parts) == 1}
    mains = [factor for factor in factors if factor.name in alone]
    factor = next(iter(mains or ([] if is_binary else factors)), None)
    if factor is None and not is_binary:
        if in_logs and not (values > 0).all():
            raise DyadregError(f"{name} is not positive in every row, so it has no log.")
        try:
            rates = term_derivatives(design, name)
        except DyadregError as error:
            raise DyadregError(f"Cannot aggregate {name}: {error}") from None
        rates *= values.to_numpy()[source] if in_logs else 1
        return rates, np.ones(len(source), bool), None
    if in_logs:
        raise DyadregError(f"{name} is a dummy or a factor here. Write aggregate({name!r}).")
    levels = {show_level(level): level for level in levels_of(values)}
    base = tuple(text for text in (factor.base if factor else ()) if text in levels)
    base = base or tuple(levels)[:1]
    at_base = values.isin([levels[text] for text in base]).to_numpy()
    to_base = raw_shifts(design, {name: levels[base[0]]})
    return -to_base, ~at_base[source], base


def _rows_of_result(
    design: Design, name: str, by: Any, chosen: Mask, base: tuple[str, ...] | None
) -> tuple[tuple[Term, ...], tuple[Factor, ...], Ints]:
    """The aggregates, named as i() names terms; their factor; and each chosen row's aggregate."""
    if by is None:
        return (Term.plain(name),), (), np.zeros(np.count_nonzero(chosen), int)
    by, values = column_by_row(design, "by", by)
    in_order = levels_of(values)
    codes = pd.Index(in_order).get_indexer(values)[design.network.source][chosen]
    used, aggregate_of = np.unique(codes, return_inverse=True)
    if len(used) > MAX_TERMS:
        raise DyadregError(
            f"by has {len(used):,} values, past the limit of {MAX_TERMS}. Group them into classes."
        )
    texts = [show_level(level) for level in in_order]
    factor_name, partners = (by, ()) if by == name else (f"{by}:{name}", (name,))
    terms = []
    for text in (texts[code] for code in used):
        level = Part(f"{by}::{text}", by, by, text, factor_name)
        parts = level, *(Part.plain(partner, factor_name) for partner in partners)
        terms.append(Term(":".join(part.text for part in parts), parts))
    own_base = base if by == name and base else ()
    return tuple(terms), (Factor(factor_name, by, tuple(texts), own_base, True),), aggregate_of


def _levels_in(design: Design, column: str, rows: Mask) -> str:
    """Words such as ' with since = −2, 0 to 4', so that a reader sees if leads are in a mean."""
    levels = levels_of(values := design.frame[column])
    is_used = pd.Index(levels).isin(values.iloc[design.network.source[rows]])
    shown = np.array([show_level(level) for level in levels], object)
    return f" with {mention(column)} = {label_ranges(shown, is_used)}" if len(levels) > 2 else ""


def _weights(
    result: FitResult, moves: Floats, aggregate_of: Ints, takes_part: Mask
) -> tuple[Floats, Floats, Ints]:
    """The weights; and by threshold and aggregate, the share of its rows that stay and a status.

    `takes_part` is thresholds by rows.
    """
    path, (n_thresholds, n_terms) = result.path, result.path.params.shape
    holds, sizes = moves != 0, np.bincount(aggregate_of)
    weights = np.zeros((n_thresholds, len(sizes), n_terms))
    shares, status = np.zeros(weights.shape[:2]), np.zeros(weights.shape[:2], np.int8)
    for k, of_terms in enumerate(result.fit.diagnostics.status):
        is_missing = np.isnan(path.params[k])
        reasons = np.where(of_terms == Status.OK, Status.FAILED, of_terms)[is_missing, None]
        lacks = holds[is_missing] * reasons.astype(np.int8)
        telling = (lacks * ~np.isin(reasons, _IGNORABLE)).max(axis=0, initial=0)
        reason = np.where(telling, telling, lacks.max(axis=0, initial=0))
        stays = takes_part[k] & (reason == Status.OK)
        n_rows = np.bincount(aggregate_of[stays], minlength=len(sizes))
        # The sum of two missing terms may be identified, and another coding would keep the row.
        spoils = takes_part[k] & ((telling > 0) | (np.count_nonzero(lacks, axis=0) > 1))
        status[k, n_rows == 0] = Status.NO_INFORMATION
        explains = spoils | (n_rows == 0)[aggregate_of]
        np.maximum.at(status[k], aggregate_of[explains], reason[explains])
        stays &= status[k, aggregate_of] == Status.OK
        weights[k] = (add_by(aggregate_of, moves * stays, len(sizes)) / np.maximum(n_rows, 1)).T
        shares[k] = (status[k] == Status.OK) * n_rows / sizes
    return weights, shares, status


def _on_rows_left_out(result: FitResult, shares_kept: Floats) -> Iterator[Note]:
    """An aggregate with no row left is a gap, which has its own note."""
    lost = np.where(shares_kept > 0, 1 - shares_kept, 0)
    if (is_partial := np.asarray(lost.any(axis=1))).any():
        up_to = "up to " if np.count_nonzero(lost) > 1 else ""
        fact = (
            f"A mean{result.axis.at(is_partial)} leaves out {up_to}{100 * lost.max():.3g}% of its "
            "rows, which have no estimate."
        )
        yield Note(fact, kind=NoteKind.GAP)


def _on_terms_needed(result: FitResult, moves: Floats, status: Ints) -> Iterator[Note]:
    """Name the terms whose gaps make a gap of a mean that has other terms too."""
    of_terms = result.fit.diagnostics.status[np.asarray(status.any(axis=1))]
    is_needed = np.asarray(moves.any(axis=1))
    lacks = is_needed & (~np.isin(of_terms, (Status.OK, *_IGNORABLE))).any(axis=0)
    if lacks.any() and (is_needed & ~lacks).any():
        names = listed(np.array(result.path.names)[lacks].tolist(), 4)
        advice = (
            f"A mean without {names} would be biased. Merge such small cells with others, or say "
            "with where= which rows you mean."
        )
        yield Note("", advice, NoteKind.GAP)


def _most_of_terms(counts: np.ndarray, weights: Floats) -> np.ndarray:
    """A sum rests on at least as many clusters as any of its terms does."""
    is_in_sum = (weights != 0) | ~weights.any(axis=2, keepdims=True)
    return np.where(is_in_sum, counts[:, None], 0).max(axis=2)


def _diagnostics(result: FitResult, weights: Floats, se: Floats, status: Ints) -> FitDiagnostics:
    """What is known of the terms, as far as it holds of their weighted sums."""
    of_terms, sizes = result.fit.diagnostics, np.abs(weights)
    main_terms = sizes.sum(axis=0).argmax(axis=1).tolist()
    # The refits were of single terms. They make a sum suspect if such a term weighs enough in it.
    moves = np.fmax(np.abs(of_terms.with_dyad - of_terms.without_dyad), 2 * result.path.se)
    moves = np.where(of_terms.verdict == Verdict.STANDS, 0, np.nan_to_num(moves))
    is_suspect = (sizes * moves[:, None]).max(axis=2) > se
    # What was judged of single terms is dropped. What holds of a whole threshold still holds.
    blank = of_terms.select_terms(main_terms).without_judgements()
    return replace(
        blank,
        status=status,
        n_clusters=_most_of_terms(of_terms.n_clusters, weights),
        verdict=np.where(is_suspect, Verdict.UNCHECKED, Verdict.STANDS).astype(np.int8),
        weak_scale=np.asarray(((sizes > 0) & of_terms.weak_scale[:, None]).any(axis=2)),
        **{name: getattr(of_terms, name) for name in BY_THRESHOLD},
        details=of_terms.details,
    )
