"""Signs that a valid formula gives another model than the one the user meant."""

import re
from collections.abc import Iterable, Mapping

from dyadreg.design.formula.aliases import written
from dyadreg.design.formula.expressions import Expressions
from dyadreg.design.rows import Rows
from dyadreg.vocabulary.notes import Note
from dyadreg.vocabulary.terms import Omission, Part, Term


def reversed_sign_notes(
    rows: Rows,
    expressions: Expressions,
    model_terms: Mapping[str, Term],
    omitted: tuple[Omission, ...],
) -> list[Note]:
    """Warn where an interaction of two factors is left with the base level of one of them.

    formulaic may give both levels of a factor their columns. If the fixed effects make these
    collinear, the first level's are kept, and their signs are the reverse of those expected.
    """
    show = expressions.aliases.show
    omitted_names = {omission.term.name for omission in omitted}
    notes = []
    for term in expressions.terms:
        factors = [show(f.name) for f in term.factors if expressions.widths[f].levels]
        if not len(factors) == len(term.factors) == 2:
            continue
        columns = [model_terms[name] for name in rows.values.terms[show(term.name)]]
        kept = [column for column in columns if column.name not in omitted_names]
        for factor, partner in (factors, factors[::-1]):
            all_levels = _fully_coded_levels(columns, factor)
            kept_levels = _fully_coded_levels(kept, factor)
            if len(all_levels) != 2 or len(kept_levels) != 1:
                continue
            (kept_level,) = kept_levels
            (lost_level,) = all_levels - kept_levels
            name = _column_behind(factor, columns, expressions)
            by = _column_behind(partner, columns, expressions)
            is_literal = re.fullmatch(r"-?[\d.]+|True|False", lost_level)
            value = lost_level if is_literal else repr(lost_level)
            fact = (
                f"Of {show(term.name)}, the columns kept are those for {name} = {kept_level}, "
                "which reverses their signs."
            )
            advice = f"For {name} = {lost_level}, write i({by}, {name} == {value})."
            notes.append(Note(fact, advice))
    return notes


def _parts_from(factor: str, columns: Iterable[Term]) -> list[Part]:
    return [part for column in columns for part in column.parts if part.factor == factor]


def _fully_coded_levels(columns: Iterable[Term], factor: str) -> set[str]:
    """The factor's levels in these columns, without contrasts to a base, which have a "T."."""
    return {
        part.level
        for part in _parts_from(factor, columns)
        if part.level is not None and not part.text.startswith(f"{part.stem}[T.")
    }


def _column_behind(factor: str, columns: Iterable[Term], expressions: Expressions) -> str:
    """What the factor's levels are levels of, as a formula must spell it."""
    parts = _parts_from(factor, columns)
    column = parts[0].column if parts else factor
    return written(column) if column in expressions.columns else column


def ratio_notes(expressions: Expressions) -> list[Note]:
    """Warn where a/b joins two numbers, since it nests them and does not divide."""
    widths = expressions.widths
    notes = []
    for top, bottom in expressions.nested:
        if all(side in widths and not widths[side].levels for side in (top, bottom)):
            note = Note(
                f"In a formula, {top.name}/{bottom.name} means {top.name} + "
                f"{top.name}:{bottom.name}.",
                f"For the ratio, write I({top.name} / {bottom.name}).",
            )
            notes.append(expressions.aliases.show_note(note))
    return notes
