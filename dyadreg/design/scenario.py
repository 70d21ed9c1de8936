"""How the terms move when the user changes some columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.design.build import Design
from dyadreg.design.data.values import is_missing
from dyadreg.design.network.indexing import agree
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
    before, after = design.covariates(design.frame), design.covariates(frame, changes)
    stacked = design.covariates(pd.concat([design.frame, frame], ignore_index=True), changes)
    hidden = design.expressions.hidden_gaps(frame, changes)
    for name in after:
        if not np.isfinite(after[name]).all() or any(
            r.any() for k, r in hidden.items() if k in name
        ):
            raise DyadregError(f"The change leaves {name} missing or infinite in some rows.")
        apart = np.concatenate([before[name], after[name]])
        if not agree(stacked[name], apart).all():
            raise DyadregError(
                f"{name} depends on other rows, as a mean or a quantile does, so the change would "
                "move its reference too. Use center(), scale() or a fixed number in the formula."
            )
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
        frame = design.with_ids(list(design.frame)).set_axis(design.index)
        try:
            value = value(frame)
        except (KeyError, AttributeError) as error:
            raise DyadregError(
                f"The function for {name!r} failed with {error!r}. It sees the columns "
                f"{', '.join(frame)}; to use others, pass one value for each row of the data."
            ) from error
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
    return _like(column, design.frame[name])


def _like(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """In the fitted column's own type: formulaic miscodes 1 for True, or a number for a level."""
    if fitted.dtype == float:
        if column.infer_objects().dtype.kind not in "fiub":
            raise DyadregError(f"The new {fitted.name!r} must be numbers, not {column.iloc[0]!r}.")
        return column.astype(float)
    levels = {level: level for level in fitted.unique().tolist()}
    for value in column.unique().tolist():
        if value not in levels:
            raise DyadregError(
                f"{value!r} is not a level of {fitted.name!r}. {suggest(value, levels)}"
            )
    return pd.Series([levels[value] for value in column.tolist()], dtype=fitted.dtype)
