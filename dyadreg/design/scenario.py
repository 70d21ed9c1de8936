"""How changed columns move the terms, and which rows `where` picks."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Mask, take
from dyadreg.design.build import Design
from dyadreg.design.data.columns import is_missing
from dyadreg.design.formula.evaluate import evaluate_condition
from dyadreg.design.interactions import is_multiple, multiplied_by_hand
from dyadreg.design.network.indexing import agree
from dyadreg.design.network.screening import any_absorbed
from dyadreg.errors import DyadregError, counted, listed, suggest, warn

# --------------------------------------------------------------------------------------------------
# Read a counterfactual: how changed columns move the terms, and which rows `where` picks.

# Any one row is a range of the outcome, and fewer rows than this may be one by chance.
_MIN_RANGE_ROWS = 5


def term_shifts(
    design: Design, changes: Mapping[str, Any] | None, rows: Mask | None = None
) -> Floats:
    """The change x* − x in each term, scaled as `design.terms.x` is: terms by graph rows.

    Its effect must be identified in these `rows`, or in all.
    """
    if changes is None:
        return np.zeros(design.terms.x.shape[::-1])
    return identified_shifts(design, raw_shifts(design, changes), rows)


def identified_shifts(design: Design, raw: Floats, rows: Mask | None) -> Floats:
    """From `raw_shifts` to `term_shifts`."""
    terms = design.terms
    unidentified = terms.unidentified(raw if rows is None else raw[:, rows])
    for omission, in_rows in zip(terms.omitted, unidentified, strict=False):
        if in_rows.any():
            n_rows = counted(int(in_rows.sum()) // design.network.copies, "row")
            raise DyadregError(
                f"The change has no known effect in {n_rows}, since {omission.term.name} has no "
                f"coefficient: it is {omission.reason}. Change those terms together, or in other "
                "rows."
            )
    return raw[: len(terms.kept)] / terms.scale[:, None]


def raw_shifts(design: Design, changes: Mapping[str, Any]) -> Floats:
    """Terms by graph rows, in the terms' own units and with the omitted terms last."""
    if not isinstance(changes, Mapping):
        raise DyadregError("Give changes as a mapping from columns to values, as in {'legal': 1}.")
    frame = design.frame.copy()
    for name, value in changes.items():
        frame[name] = _new_column(design, name, value)
    before = design.covariates(design.frame)
    after = design.covariates(frame, changes)
    # A term that depends on other rows changes when the two frames are evaluated as one.
    stacked = design.covariates(pd.concat([design.frame, frame], ignore_index=True), changes)
    hidden = design.expressions.hidden_gaps(frame, changes)
    for name in after:
        hides_missing = any(rows.any() for code, rows in hidden.items() if code in name)
        if hides_missing or not np.isfinite(after[name]).all():
            raise DyadregError(f"The change leaves {name} missing or infinite in some rows.")
        apart = np.concatenate([before[name], after[name]])
        if not agree(stacked[name], apart).all():
            _check_repeatable(design, name, before[name], changes)
            raise DyadregError(
                f"{name} depends on other rows, as a mean or a quantile does, so the change would "
                "move its reference too. Use center(), scale() or a fixed number in the formula."
            )
    omitted = (omission.term.name for omission in design.terms.omitted)
    names = [*design.terms.names, *(name for name in omitted if name in after)]
    return np.array([take(after[name] - before[name], design.network.source) for name in names])


def _check_repeatable(design: Design, name: str, fitted: Floats, changed: Collection[str]) -> None:
    """Refuse a term whose function no longer gives what it gave, on the very same rows."""
    if not design.sample.all():  # The fit's values were computed with rows that are now dropped.
        return
    if not agree(design.covariates(design.frame, changed)[name], fitted).all():
        raise DyadregError(
            f"The values of {name} have changed since the fit, as they do if its function reads a "
            "variable that you have set anew. Restore that, or fit the model again."
        )


def check_products(design: Design, *shifts: Floats) -> None:
    """Refuse a change that moves a term and not its product, which the user made by hand."""
    moves = np.any([one.any(axis=1) for one in shifts], axis=0)
    is_moved = dict(zip(design.terms.names, moves, strict=False))
    for one, other, product in multiplied_by_hand(design.terms):
        if (is_moved[one] or is_moved[other]) and not is_moved[product]:
            refuse_product(design, one, other, product)


def refuse_product(design: Design, one: str, other: str, product: str) -> None:
    """Some rows have shown the product, and all must bear it out."""
    columns = design.covariates(design.frame)
    if is_multiple(columns[product], columns[one] * columns[other]):
        written = f"I({one}**2)" if one == other else f"{one}:{other}"
        raise DyadregError(
            f"{product} is the product of {one} and {other}, and would stay fixed as they change. "
            f"Write {written} in the formula in its place."
        )


def column_by_row(design: Design, what: str, given: Any) -> tuple[str, pd.Series]:
    """A column of the model by its name, or the user's own values; and what to call them."""
    if isinstance(given, str):
        frame = _frame_of(design)
        if given not in frame:
            raise DyadregError(
                f"{what} names {given!r}, which is not a column of the model. "
                f"{suggest(given, frame)} To use another, pass one value for each row of the data."
            )
        name, column = given, frame[given].reset_index(drop=True)
    elif not (callable(given) or np.ndim(given) == 1):
        raise DyadregError(
            f"{what} must name a column of the model, or give one value for each row of the data; "
            f"got {type(given).__name__}."
        )
    else:
        name, column = str(getattr(given, "name", None) or what), _by_row(design, what, given)
    if is_missing(column).any():
        raise DyadregError(f"The values of {what} are missing in some rows.")
    with_largest = (column == column.iloc[int(design.outcome.argmax())]).to_numpy(bool)
    is_opaque = not isinstance(given, str)
    if name in _outcome_only_columns(design) or (is_opaque and _follows(design, with_largest)):
        raise DyadregError(
            f"{what} must not be the outcome, or classes of it. Effects by its size are the path."
        )
    return name, column


def chosen_rows(design: Design, where: Any) -> Mask | None:
    """The graph's rows that `where` picks, by the data as observed."""
    if where is None:
        return None
    outcome_columns = _outcome_only_columns(design)
    if isinstance(where, str):
        holds, columns = evaluate_condition(where, _frame_of(design))
        column = pd.Series(holds, index=design.frame.index)
        used = [name for name in outcome_columns if name in columns]
    else:
        column = _by_row(design, "where", where)
        used = [name for name in outcome_columns if callable(where) and _reads(design, where, name)]
    is_constant = not isinstance(where, str) and np.isscalar(where)
    if is_constant or isinstance(where, Mapping) or not column.isin([0, 1]).all():
        raise DyadregError(
            "where must be true or false for each row: text such as 'rta == 1', a function of the "
            "frame, or one value for each row of the data."
        )
    chosen = column.to_numpy(bool)
    if not chosen.any():
        raise DyadregError("where picks none of the rows that the model uses.")
    # A column that is one of several in the outcome may be a mere denominator, such as GDP.
    is_opaque = not (isinstance(where, str) or callable(where))
    if (used and used == outcome_columns) or ((used or is_opaque) and _follows(design, chosen)):
        raise DyadregError(
            "where picks rows by their outcome, but effects are averaged over the outcomes that "
            "each row could have had. Pick rows by covariates or ids, as in "
            "where='rta == 1'; for the effect on large outcomes, read the upper quantiles."
        )
    if used:
        warn(f"where uses {listed(used)}, a part of the outcome. That must not hold its shock.")
    return chosen[design.network.source]


def _outcome_only_columns(design: Design) -> list[str]:
    """The columns behind the outcome that are neither covariates nor ids."""
    given = {*design.expressions.covariate_columns, *design.parsed.ids}
    return [name for name in dict.fromkeys(design.expressions.outcome_columns) if name not in given]


def _follows(design: Design, chosen: Mask) -> bool:
    """Whether the chosen rows are exactly those in some range of the outcome, or outside one."""
    in_order = chosen[np.argsort(design.outcome, kind="stable")]
    cuts = np.flatnonzero(in_order[1:] != in_order[:-1])
    ordered = np.sort(design.outcome)
    enough = min(chosen.sum(), (~chosen).sum()) >= _MIN_RANGE_ROWS
    return bool(enough and len(cuts) <= 2 and np.all(ordered[cuts] < ordered[cuts + 1]))


def _reads(design: Design, function: Callable[[pd.DataFrame], Any], name: str) -> bool:
    """Whether a function of the frame needs this column."""
    try:
        function(_frame_of(design).drop(columns=name))
    except (KeyError, AttributeError, NameError):
        return True
    return False


def _frame_of(design: Design) -> pd.DataFrame:
    """What a user's function sees: the ids and the formula's columns, under the data's index."""
    return design.with_ids(list(design.frame)).set_axis(design.index)


def _by_row(design: Design, what: str, value: Any) -> pd.Series:
    """One value, a function of the frame, or the data's or the sample's values, by sample row."""
    if callable(value):
        frame = _frame_of(design)
        try:
            value = value(frame)
        except (KeyError, AttributeError, NameError, SyntaxError) as error:
            raise DyadregError(
                f"The function for {what} failed with {error!r}. It sees the columns "
                f"{', '.join(frame)}; to use others, pass one value for each row of the data."
            ) from error
    elif np.ndim(value) == 1 and len(value) == len(design.sample):
        value = (value if isinstance(value, pd.Series) else np.asarray(value))[design.sample]
    if isinstance(value, pd.Series):
        if not value.index.equals(design.index):
            raise DyadregError(f"The values for {what} do not have the data's index.")
        value = value.array
    if np.shape(value) not in ((), (len(design.frame),)):
        raise DyadregError(
            f"For {what}, give one value, one for each of the data's {len(design.sample):,} rows, "
            "or a function of the frame."
        )
    return pd.Series(value, index=design.frame.index)


def _new_column(design: Design, name: str, value: Any) -> pd.Series:
    """Check the values that the user gave for a column, and return one for each sample row."""
    known = design.expressions.covariate_columns
    if name not in known:
        raise DyadregError(f"{name!r} is not a column behind a covariate. {suggest(name, known)}")
    column = _by_row(design, repr(name), value)
    if is_missing(column).any():
        raise DyadregError(f"The new values of {name!r} are missing in some rows.")
    return _like(column, design.frame[name])


def _like(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Convert to the fitted column's type, since formulaic miscodes 1 for True or for a level."""
    if fitted.dtype == float:
        if column.infer_objects().dtype.kind not in "fiub":
            raise DyadregError(f"The new {fitted.name!r} must be numbers, not {column.iloc[0]!r}.")
        return column.astype(float)
    levels = {level: level for level in fitted.unique().tolist()}
    for value in column.unique().tolist():
        if isinstance(value, str) and not isinstance(example := next(iter(levels)), str):
            raise DyadregError(
                f"The new {fitted.name!r} is the text {value!r}, but its levels are not text. Give "
                f"one such as {example!r}, without quotes."
            )
        if value not in levels:
            raise DyadregError(
                f"{value!r} is not a level of {fitted.name!r}. {suggest(value, levels)}"
            )
    return pd.Series([levels[value] for value in column.tolist()], dtype=fitted.dtype)


# --------------------------------------------------------------------------------------------------
# The terms' derivatives in a column, and whether they have any.
#
# A formula may call any function, so this is judged from the numbers and not from its text.

_STEP = 1e-6  # Relative. Its square, and rounding error over it, are far below any standard error.
_WIDER = 16  # A true derivative is the same with a step this many times as wide,
_AGREEMENT = 0.05  # to within this share.
_TINY = 1e-3  # Under this share of the mean size, a value's own step may be too short.
_SMOOTH = 1e-4  # A step is not too long if the wider one agrees to within this share.
_N_PROBES, _N_HALVINGS = 4000, 30  # Of the intervals in which a jump is looked for.
_JUMP = 1e-4  # The share of a term's range that it may not cross in what is left of an interval.


def term_derivatives(design: Design, name: str) -> Floats:
    """Each term's derivative in a column, laid out as `raw_shifts` is."""
    if design.frame[name].dtype.kind != "f":
        raise DyadregError("some term jumps as it changes, so it has no derivative.")
    # A step that is relative to a row's own value cannot cross zero inside a log. But in log(1 + v)
    # it is lost in rounding if v is tiny, so the usual step serves where a term is smooth over it.
    sizes = np.abs(design.frame[name].to_numpy())
    usual = sizes.mean()
    rates, wider = _differences(design, name, np.where(sizes == 0, usual, sizes))
    if np.any((sizes > 0) & (sizes < _TINY * usual)):
        at_usual = _differences(design, name, np.maximum(sizes, usual))
        is_smooth = np.isclose(*at_usual, rtol=_SMOOTH, atol=0)
        rates, wider = np.where(is_smooth, at_usual, (rates, wider))
    typical = np.abs(wider).mean(axis=1, keepdims=True)
    if np.any(np.abs(rates - wider) > _AGREEMENT * (np.abs(wider) + typical)):
        raise DyadregError(
            "some term jumps, or is infinitely steep, at some of its values, so it has no "
            "derivative."
        )
    if _jumps_between_values(design, name):
        raise DyadregError("some term jumps as it changes, so it has no derivative.")
    return rates


def _differences(design: Design, name: str, sizes: Floats) -> tuple[Floats, Floats]:
    """Central differences, with steps relative to these sizes, and with wider ones.

    No step passes the column's ends, where a spline stops.
    """
    values, rates = design.frame[name].to_numpy(), []
    for relative_step in (_STEP, _WIDER * _STEP):
        step = relative_step * np.minimum(sizes, 100 * np.ptp(values))
        lower, upper = np.clip([values - step, values + step], values.min(), values.max())
        below, above = (raw_shifts(design, {name: lambda _, to=to: to}) for to in (lower, upper))
        rates.append((above - below) / (upper - lower)[design.network.source])
    return rates[0], rates[1]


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
    if is_missing(design.frame[name]).any():
        raise DyadregError(
            f"{name} is missing in some rows, where no term needs it. Fill it there."
        )
    return any_absorbed(design.network.graph, _main_effects(design, name))


def _main_effects(design: Design, name: str) -> Iterator[Floats]:
    """By graph row: the column, and each function of it alone that enters the formula."""
    expressions, frame = design.expressions, design.frame
    # A factor's levels may be numbers that are absorbed, as the years since a treatment can be.
    is_factor = any(factor.column == name for factor in design.written_factors)
    for values in (frame[name], *expressions.functions_of(name, frame)):
        column = pd.Series(values)
        if is_factor or column.dtype.kind not in "fiub":
            # Any other numbers for its levels are absorbed only if each level's dummy is.
            column = pd.Series(np.sin(1.0 + pd.factorize(column)[0]))
        yield column.to_numpy(float)[design.network.source]
