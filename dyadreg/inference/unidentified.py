"""Say in the user's terms which rows have no identified effect, and why."""

import numpy as np
import pandas as pd

from dyadreg.arrays import Mask
from dyadreg.design.build import Design
from dyadreg.design.formula.functions import show_level
from dyadreg.errors import counted, listed
from dyadreg.vocabulary.notes import Note, NoteKind, mention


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
