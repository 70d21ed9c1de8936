"""The terms' derivatives in a column, and whether they have any.

A formula may call any function, so this is judged from the numbers and not from its text.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.design.build import Design
from dyadreg.design.network.screening import any_absorbed
from dyadreg.design.scenario import term_shifts
from dyadreg.errors import DyadregError

_STEP = 1e-6  # Relative. Its square, and rounding error over it, are far below any standard error.
_WIDER = 16  # A true derivative is the same with a step this many times as wide,
_AGREEMENT = 0.05  # to within this share.
_N_PROBES, _N_HALVINGS = 4000, 30  # Of the intervals in which a jump is looked for.
_JUMP = 1e-4  # The share of a term's range that it may not cross in what is left of an interval.


def term_derivatives(design: Design, name: str, raw: bool = False) -> Floats:
    """Each term's derivative in a column, laid out as `term_shifts` is."""
    if design.frame[name].dtype.kind != "f":
        raise DyadregError("some term jumps as it changes, so it has no derivative.")
    rates, wider = (_differences(design, name, step, raw) for step in (_STEP, _WIDER * _STEP))
    typical = np.abs(wider).mean(axis=1, keepdims=True)
    if np.any(np.abs(rates - wider) > _AGREEMENT * (np.abs(wider) + typical)):
        raise DyadregError(
            "some term jumps, or is infinitely steep, at some of its values, so it has no "
            "derivative."
        )
    if _jumps_between_values(design, name):
        raise DyadregError("some term jumps as it changes, so it has no derivative.")
    return rates


def _differences(design: Design, name: str, relative_step: float, raw: bool) -> Floats:
    """Central differences.

    Each row's step is relative to its own value, so that it cannot cross zero inside a log. No step
    passes the column's ends, where a spline stops.
    """
    values = design.frame[name].to_numpy()
    sizes = np.where(values == 0, np.abs(values).mean(), np.abs(values))
    step = relative_step * np.minimum(sizes, 100 * np.ptp(values))
    lower, upper = np.clip([values - step, values + step], values.min(), values.max())
    below, above = (term_shifts(design, {name: lambda _, to=to: to}, raw) for to in (lower, upper))
    return (above - below) / (upper - lower)[design.network.source]


def _jumps_between_values(design: Design, name: str) -> bool:
    """Halve intervals between the column's values, keeping the half in which the terms move more.

    A continuous term then stops moving, and one that jumps does not.
    """
    rng = np.random.default_rng(0)
    rows = rng.integers(len(design.frame), size=_N_PROBES)
    frame = design.frame.iloc[rows].reset_index(drop=True)
    values = design.frame[name].to_numpy()
    ends = np.array([values[rows], rng.choice(np.unique(values), _N_PROBES)])

    def terms_at(points: Floats) -> Floats:
        columns = design.covariates(frame.assign(**{name: points}), [name])
        return np.array([columns[term] for term in design.terms.names])

    terms = np.array([terms_at(points) for points in ends])
    ranges = np.ptp(terms, axis=(0, 2))[:, None] + np.finfo(float).tiny
    probes = np.arange(_N_PROBES)
    for _ in range(_N_HALVINGS):
        # A geometric middle suits a log, which is steep near zero and yet continuous.
        product = ends[0] * ends[1]
        geometric = np.sign(ends[0]) * np.sqrt(np.abs(product))
        middle = np.clip(
            np.where(product > 0, geometric, ends.mean(axis=0)), *np.sort(ends, axis=0)
        )
        at_middle = terms_at(middle)
        nearer = (np.abs(terms - at_middle) / ranges).sum(axis=1).argmin(axis=0)
        ends[nearer, probes], terms[nearer, :, probes] = middle, at_middle.T
    return not np.all(np.abs(terms[1] - terms[0]) <= _JUMP * ranges)


def is_absorbed(design: Design, name: str) -> bool:
    """Whether the fixed effects absorb a column's main effect, so that only part of it is known."""
    return any_absorbed(design.network.graph, _main_effects(design, name))


def _main_effects(design: Design, name: str) -> Iterator[Floats]:
    """By graph row: the column, and each function of it alone that enters the formula."""
    expressions, frame = design.expressions, design.frame
    for values in (frame[name], *expressions.functions_of(name, frame)):
        column = pd.Series(values)
        if column.dtype.kind not in "fiub":
            # Any other numbers for its levels are absorbed only if each level's dummy is.
            column = pd.Series(np.sin(1.0 + pd.factorize(column)[0]))
        yield column.to_numpy(float)[design.network.source]
