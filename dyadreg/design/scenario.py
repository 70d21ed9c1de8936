"""How the terms move when the user changes some columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.design.build import Design
from dyadreg.design.frame import is_missing
from dyadreg.errors import DyadregError, suggest


def term_shifts(design: Design, changes: Mapping[str, Any] | None) -> Floats:
    """x* − x on the scale of `design.terms.x`, terms by graph rows."""
    if changes is None:
        return np.zeros(design.terms.x.shape[::-1])
    if not isinstance(changes, Mapping):
        raise DyadregError("Give changes as a mapping from columns to values, as in {'legal': 1}.")
    frame = design.frame.copy()
    for name, value in changes.items():
        frame[name] = _new_column(design, name, value)
    before, after = design.covariates(design.frame), design.covariates(frame)
    for name in after:
        if not np.isfinite(after[name]).all():
            raise DyadregError(f"The change leaves {name} missing or infinite in some rows.")
        if name in design.terms.omitted and np.any(after[name] != before[name]):
            raise DyadregError(
                f"The change moves {name}, which has no coefficient: it is "
                f"{design.terms.omitted[name]}. Its effect cannot be computed."
            )
    shifts = np.array([after[name] - before[name] for name in design.terms.names])
    return shifts[:, design.network.source] / design.terms.scale[:, None]


def _new_column(design: Design, name: str, value: Any) -> pd.Series:
    known = design.expressions.covariate_columns
    if name not in known:
        raise DyadregError(f"{name!r} is not a column behind a covariate. {suggest(name, known)}")
    if callable(value):
        value = value(design.frame.set_axis(design.index).copy())
    elif np.ndim(value) == 1 and len(value) == len(design.sample):
        value = (value if isinstance(value, pd.Series) else np.asarray(value))[design.sample]
    if isinstance(value, pd.Series):
        if not value.index.equals(design.index):
            raise DyadregError(f"The new values of {name!r} do not have the data's index.")
        value = value.array
    if np.shape(value) not in ((), (len(design.frame),)):
        raise DyadregError(
            f"The new {name!r} must be one value, one for each of the data's "
            f"{len(design.sample):,} rows, or a function of the frame."
        )
    column = pd.Series(value, index=design.frame.index)
    if is_missing(column).any():
        raise DyadregError(f"The new values of {name!r} are missing in some rows.")
    return column
