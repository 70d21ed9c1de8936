"""Tell the user what a model leaves out, and where it may not be the one they meant."""

import re

from dyadreg.design.data.rows import MISSING_ID, Rows, describe_dropped
from dyadreg.design.formula.aliases import written
from dyadreg.design.formula.expressions import Expressions
from dyadreg.errors import counted
from dyadreg.vocabulary.terms import Omission, describe_omitted

ONE_LEVEL = "constant, with one level only"


def left_out(rows: Rows, expressions: Expressions, omitted: tuple[Omission, ...]) -> list[str]:
    notes = []
    if rows.dropped:
        count = sum(rows.dropped.values())
        note = f"Dropped {count:,} of {len(rows.sample):,} rows: {describe_dropped(rows.dropped)}."
        if any(reason.startswith(MISSING_ID) for reason in rows.dropped):
            note += (
                " pandas reads the id 'NA' (Namibia) as missing unless the file is read with "
                "keep_default_na=False."
            )
        logged = re.fullmatch(r"(?:np\.)?(log|ln|sqrt)\w*\(.*\)", expressions.outcome)
        if logged and f"non-finite {expressions.outcome}" in rows.dropped:
            note += (
                f" A negative value has no {logged[1]}. The outcome in levels keeps every row, "
                "and gives the same events at the same quantiles."
            )
        notes.append(note)
    if omitted:
        notes.append(
            f"Left out {counted(len(omitted), 'term')}: {'; '.join(describe_omitted(omitted))}."
        )
    return notes + _other_level(rows, expressions, omitted) + _not_a_ratio(expressions)


def _other_level(rows: Rows, expressions: Expressions, omitted: tuple[Omission, ...]) -> list[str]:
    """Where the effects absorb one of two factors, formulaic's coding keeps the other's base."""
    notes, show = [], expressions.aliases.show
    for term in expressions.terms:
        factors = [own for own in term.factors if expressions.widths[own].levels]
        columns = rows.values.terms[show(term.name)]
        kept = [name for name in columns if all(name != lost.term.name for lost in omitted)]
        for own in factors if len(factors) == len(term.factors) == 2 and kept else ():
            pattern = re.compile(re.escape(show(own.name)) + r"\[(?!T\.)(.*?)\]")
            every, left = (
                [m[1] for n in some if (m := pattern.search(n))] for some in (columns, kept)
            )
            if len(set(every)) == 2 and len(set(left)) == 1:
                (lost,), other = set(every) - set(left), factors[factors[0] is own]
                name, by = (
                    written(f.name) if f.bare else re.sub(r"^[\w.]+\(|[,)].*", "", show(f.name))
                    for f in (own, other)
                )
                number = re.fullmatch(r"-?[\d.]+|True|False", lost)
                notes.append(
                    f"Of {show(term.name)}, the columns kept are those for {name} = {left[0]}, "
                    f"which reverses their signs. For {name} = {lost}, write "
                    f"i({by}, {name} == {lost if number else repr(lost)})."
                )
    return notes


def _not_a_ratio(expressions: Expressions) -> list[str]:
    return [
        expressions.aliases.show(
            f"In a formula, {top.name}/{bottom.name} means {top.name} + {top.name}:{bottom.name}. "
            f"For the ratio, write I({top.name} / {bottom.name})."
        )
        for top, bottom in expressions.nested
        if not any(
            own not in expressions.widths or expressions.widths[own].levels for own in (top, bottom)
        )
    ]
