"""Each kind of plot, drawn from a view."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError, listed, suggest
from dyadreg.report import wording
from dyadreg.report.escaping import Latex
from dyadreg.report.labels import Labels
from dyadreg.report.plots import canvas, measuring
from dyadreg.report.plots.canvas import PlotOptions, Sheet, positions, text
from dyadreg.vocabulary.notes import facts
from dyadreg.vocabulary.terms import Factor, Term, spelling_key
from dyadreg.vocabulary.views import CounterfactualView, Curve, Curves, Named, State, View

# --------------------------------------------------------------------------------------------------
# Plots of estimates along the thresholds, with other fits laid over them.

_DODGE = 3.0  # Points between the whiskers of overlaid fits.


def plot_paths(
    view: View,
    terms: list[int],
    rows: pd.DataFrame,
    options: PlotOptions,
    name: str,
    compare: Mapping[str, View],
    title: str | None = None,
) -> Any:
    """One panel for each term.

    `rows` are by (label, term): an `estimate`, its interval from `pointwise_lower` to
    `pointwise_upper`, and any band from `lower` to `upper`. `name` is their entry in the legend.
    """
    shown = view.select(np.array([view.axis.locate(label) for label in rows.index.unique(0)]))
    at, kind = positions(shown, options.x)
    has_band = "lower" in rows
    overlays = {key: _positions_of(other, shown, kind) for key, other in compare.items()}
    n_paths = sum(at is not None for at in overlays.values())
    # One tint can be told from the shading under it, but not from a band or another tint.
    has_bars = n_paths > 1 or (n_paths == 1 and has_band)
    sheet = options.sheet(len(terms))
    for ax, index, heading in zip(sheet.axes, terms, options.titles(view, terms), strict=True):
        term = view.terms[index]
        path = {key: column.to_numpy() for key, column in rows.xs(term.name, level="term").items()}
        canvas.line(ax, at, path["estimate"], name, zorder=3)
        canvas.rings(ax, at, path["estimate"], shown.fragile[:, index])
        if has_band:
            canvas.shade(ax, at, path["lower"], path["upper"], options.level("sup-t band"))
        ends = path["pointwise_lower"], path["pointwise_upper"]
        if not has_band:
            canvas.shade(ax, at, *ends, options.level("pointwise"))
        elif n_paths <= 1:  # With more, the panel would be a tangle of lines.
            canvas.dashes(ax, at, *ends, options.level("pointwise"))
        options.mark_missing(ax, shown, [index], canvas.INK)
        for n, (key, style) in enumerate(zip(compare, cycle(canvas.OTHERS))):
            shift = _DODGE * (n - (len(compare) - 1) / 2) if has_bars else None
            _draw_other(ax, overlays[key], compare[key], term, key, style, shift)
        canvas.baseline(ax)
        ax.set_title(heading)
        options.label_axis(sheet, ax, shown)
    sheet.label_y(options.estimates_title(view) if title is None else text(title))
    sentences = _on_compared(view, terms, compare, options, has_bars)
    if not np.isfinite(at).all():
        sentences += facts(wording.on_infinite_threshold(shown, drawn=True))
    return sheet.finish(sentences)


def _intervals(view: View) -> Floats:
    """The estimates, the lower ends and the upper ends, with NaN wherever there is no estimate."""
    return view.trusted(np.array([view.estimates, view.lower, view.upper]))


def _positions_of(other: View, main: View, kind: str) -> Floats | None:
    """Where another fit's thresholds lie, or None for one number across the whole panel."""
    if wording.is_link(other):
        raise DyadregError("compare takes distribution-regression results, not a logit's.")
    if not other.axis.has_thresholds:
        return None
    at, other_kind = positions(other, "quantile" if kind == "quantile" else "threshold")
    same_categories = kind != "category" or np.array_equal(other.axis.values, main.axis.values)
    if other_kind != kind or not same_categories:
        raise DyadregError("These fits' thresholds do not share an axis; use x='quantile'.")
    return at


def _draw_other(
    ax: Any,
    at: Floats | None,
    other: View,
    term: Term,
    name: str,
    style: dict[str, Any],
    shift: float | None,
) -> None:
    """A path gets whiskers, moved sideways by `shift` points, or with None a tint."""
    if (index := other.find(term)) is None:
        return
    estimate, lower, upper = _intervals(other)[:, :, index]
    color = style["color"]
    if at is None:
        if np.isfinite(estimate[0]):
            line = style | {"marker": None, "linewidth": 1.3, "label": canvas.entry(name)}
            ax.axhline(estimate[0], **line)
            ax.axhspan(lower[0], upper[0], color=color, alpha=0.12, linewidth=0, zorder=1.5)
        return
    canvas.line(ax, at, estimate, name, **style)
    if shift is None:
        canvas.shade(ax, at, lower, upper, "", color=color, alpha=0.13)
    else:
        canvas.whiskers(ax, at, lower, upper, color, shift)
    canvas.crosses(ax, at, other.anywhere(State.BROKEN), color, "Correction broke down")


def _on_compared(
    view: View, terms: list[int], compare: Mapping[str, View], options: PlotOptions, has_bars: bool
) -> list[str]:
    if not compare:
        return []
    marks = "Tints"
    if has_bars:
        are_all_paths = all(other.axis.has_thresholds for other in compare.values())
        marks = "Bars" if are_all_paths else "Bars and tints"
    whose = "fit's" if len(compare) == 1 else "fits'"
    sentences = [f"{marks} show the other {whose} {options.level('pointwise intervals')}."]
    sentences += wording.on_units([view, *compare.values()])
    labels, drawn = Labels(options.labels), {view.terms[index].family.key for index in terms}
    for family, bases in wording.differing_bases([view, *compare.values()], labels):
        if family.key in drawn:
            shown = " vs. ".join(filter(None, bases))
            sentences.append(f"The base of {labels.plain_term(family)} differs: {shown}.")
    for name, other in compare.items():
        if all(other.find(view.terms[index]) is None for index in terms):
            sentences.append(f"{name} has none of these terms.")
        else:
            sentences += wording.on_direction(view, other, name)
    return sentences


# --------------------------------------------------------------------------------------------------
# The plots that take no other fits: a ratio, the sparsity measures, and one threshold's terms.

_NAME_POINTS = 130  # The longest line of a term's name beside its point.
_WIDTHS_SHOWN = 3  # How many typical intervals of a ratio fit beyond its extreme estimates.


def plot_ratio(view: View, ratio: pd.DataFrame, terms: list[int], options: PlotOptions) -> Any:
    at, _ = positions(view, options.x)
    title = " / ".join(options.titles(view, terms))
    sheet = options.sheet(1)
    ax, bounded = sheet.axes[0], ratio["bounded"].to_numpy()
    # Where the denominator may be zero, a line would run through the pole.
    estimate, lower, upper = ratio[["estimate", "lower", "upper"]].where(ratio["bounded"]).T.values
    canvas.line(ax, at, estimate, "Ratio")
    canvas.shade(ax, at, lower, upper, options.level("Fieller interval"))
    canvas.baseline(ax)
    options.mark_missing(ax, view, terms, canvas.INK)
    notes = []
    if bounded.any() and _cut_off(ax, estimate[bounded], lower[bounded], upper[bounded]):
        notes.append("The widest intervals run off the axis.")
    if (unbounded := np.isinf(ratio["upper"].to_numpy())).any():
        along_axis = {"transform": ax.get_xaxis_transform(), "label": "Interval unbounded"}
        ax.plot(at[unbounded], np.full(unbounded.sum(), 0.03), "k|", markersize=6, **along_axis)
    ax.set_ylabel(title)
    options.label_axis(sheet, ax, view)
    return sheet.finish(notes, "No bounded interval")


def _cut_off(ax: Any, estimate: Floats, lower: Floats, upper: Floats) -> bool:
    """Limit the axis if intervals about to become unbounded would flatten everything else."""
    margin = _WIDTHS_SHOWN * np.median(upper - lower)
    low, high = min(estimate.min() - margin, 0), max(estimate.max() + margin, 0)
    if low <= lower.min() and upper.max() <= high:
        return False
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(low, bottom), min(high, top))
    return True


def plot_sparsity(view: View, diagnostics: pd.DataFrame, options: PlotOptions) -> Any:
    at, _ = positions(view, options.x)
    sheet = options.sheet(2)

    def positive(name: str) -> Any:
        return diagnostics[name].where(diagnostics[name] > 0).to_numpy(float)

    counts, rates = sheet.axes
    canvas.line(counts, at, positive("n_quadruples"), "")
    counts.set_title("Informative quadruples")
    if diagnostics["n_times_p"].isna().all():  # Most pairs are absent, so it does not apply.
        canvas.line(rates, at, positive("n_informative_rows"), "")
        rates.set_title("Informative rows")
    else:
        canvas.line(rates, at, positive("n_times_p"), "n·p")
        tail = Latex(r"$\sqrt{n}\,\times$ smaller tail share")
        canvas.line(rates, at, positive("root_n_tail"), tail, **canvas.OTHERS[0])
        rates.set_title("Sparsity measures")
    for ax in sheet.axes:
        canvas.spread(ax, "y", np.concatenate([line.get_ydata() for line in ax.lines]))
        options.label_axis(sheet, ax, view)
    return sheet.finish()


def plot_coefficients(view: View, terms: list[int], options: PlotOptions) -> Any:
    """One threshold's estimates as points with intervals."""
    titles = options.titles(view, terms)
    estimate, lower, upper = _intervals(view)[:, 0, terms]
    sheet, rows = options.sheet(1), np.arange(len(terms))
    ax = sheet.axes[0]
    ax.plot(estimate, rows, "o", color=canvas.INK, markersize=4, label="Estimate")
    interval = text(options.level("interval"))
    ax.hlines(rows, lower, upper, color=canvas.INK, linewidth=1.2, label=interval)
    ax.axvline(0, color="black", linewidth=0.6)
    titles = [measuring.wrapped(title, measuring.TICK_SIZE, _NAME_POINTS) for title in titles]
    ax.set_yticks(rows, titles)
    row_height = max(measuring.height(title, measuring.TICK_SIZE) for title in titles) + 3
    sheet.grow(row_height * len(terms) - 0.9 * measuring.length_of(ax, "y"))
    if (missing := np.isnan(estimate)).any():
        along_axis = {"transform": ax.get_yaxis_transform(), "clip_on": False}
        edge = np.zeros(missing.sum())
        ax.plot(edge, rows[missing], "x", color=canvas.INK, label="No estimate", **along_axis)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.set_xlabel(options.estimates_title(view))
    return sheet.finish()


# --------------------------------------------------------------------------------------------------
# An event study: the terms of i() against their levels.

# A level this many usual steps from its neighbour is a code, as −99 is for "never treated". It is
# drawn just two steps away.
_MOST_STEPS = 6
_FRACTION = re.compile(r"-?\d+\.\d{5,}")
_LEVEL_DODGE = 0.5  # The share of a step over which several fits' points are spread.


def choose_factor(view: View, name: str | None) -> Factor:
    """The i() that the user means by its name or its column, or the only one."""
    factors = [factor for factor in view.model.factors if factor.from_indicators]
    if not factors:
        raise DyadregError("An event study needs a term such as i(since, ref=-1) in the formula.")
    found = [factor for factor in factors if name in (None, factor.name)]
    found = found or [factor for factor in factors if factor.column == name]
    if len(found) != 1:
        hint = suggest(name or "", [factor.name for factor in factors])
        raise DyadregError(f"Say which i() to plot. {hint}")
    if not terms_of(view, found[0]):
        raise DyadregError(f"No level of {found[0].column} has an estimate here.")
    _check_reference(view, found[0])
    return found[0]


def _check_reference(view: View, factor: Factor) -> None:
    """A level that was left out as collinear may be the one reference, and no further one.

    To draw it as a second would assume that its effect is zero, and tilt the other levels.
    """
    collinear = (omission.term for omission in view.model.omitted if omission.is_collinear)
    lost = list(filter(None, (term.level_of(factor) for term in collinear)))
    if lost and len(factor.base) > 1:
        raise DyadregError(
            f"The levels of {factor.column} are not all identified: {listed(lost)} had to be left "
            "out as collinear, and the other estimates take its effect to be zero. Plot "
            f"aggregate({factor.column!r}, by={factor.column!r}), which keeps what is identified. "
            "If that effect is known to be zero, add its level to ref=."
        )


def terms_of(view: View, factor: Factor) -> dict[str, int]:
    """The index of each level's term, however the view's formula wrote the factor."""
    found = {}
    for index, term in enumerate(view.terms):
        levelled = [part for part in term.parts if part.level is not None]
        if len(levelled) != 1:
            continue
        partners = [part.text for part in term.parts if part.level is None]
        if spelling_key(":".join([levelled[0].column, *partners])) == spelling_key(factor.name):
            found[str(levelled[0].level)] = index
    return found


def plot_levels(
    view: View,
    factor: Factor,
    bands: list[pd.DataFrame] | None,
    compare: Mapping[str, View],
    options: PlotOptions,
) -> Any:
    """One panel for each threshold. `bands` holds each one's band over the levels."""
    labels, levels = Labels(options.labels), terms_of(view, factor)
    of_others = {name: terms_of(other, factor) for name, other in compare.items()}
    names = list(
        dict.fromkeys([*factor.base, *levels, *(k for v in of_others.values() for k in v)])
    )
    at = dict(zip(names, _positions(names, factor.levels), strict=True))
    in_order = sorted(at, key=at.__getitem__)
    step = np.diff(sorted(at.values())).min(initial=np.inf) if len(at) > 1 else 1.0
    shifts = (
        step * _LEVEL_DODGE * (np.arange(len(compare) + 1) - len(compare) / 2) / (len(compare) + 1)
    )
    tick_labels = [text(_with_minus(name)) for name in _shortened([*map(labels.name, in_order)])]

    sheet = options.sheet(len(view.axis))
    name = wording.estimator(view) if compare else "Estimate"
    terms = list(levels.values())
    at_terms = np.array([at[level] for level in levels]) + shifts[0]
    for k, ax in enumerate(sheet.axes):
        ours = {"color": canvas.INK, "marker": "o"}
        _points(ax, at_terms, view, k, terms, name, options.level("pointwise"), ours)
        if factor.base:
            # A square, since an open circle means that one dyad decides.
            hollow = {"mfc": "white", "markersize": 4, "zorder": 3, "color": canvas.INK}
            at_base = [at[level] for level in factor.base]
            ax.plot(at_base, np.zeros(len(at_base)), "s", label="Reference", **hollow)
        if bands:
            ends, band = (bands[k]["lower"], bands[k]["upper"]), text(options.level("sup-t band"))
            ax.vlines(at_terms, *ends, canvas.SHADE, linewidth=5, zorder=1, label=band)
        canvas.crosses(ax, at_terms, view.states[k, terms] != State.ESTIMATED, canvas.INK)
        canvas.rings(ax, at_terms, view.trusted(view.estimates)[k, terms], view.fragile[k, terms])
        for (key, other), shift, style in zip(compare.items(), shifts[1:], cycle(canvas.OTHERS)):
            if (index := _same_threshold(other, view, k)) is not None and of_others[key]:
                there = np.array([at[level] for level in of_others[key]]) + shift
                _points(ax, there, other, index, list(of_others[key].values()), key, "", style)
        canvas.baseline(ax)
        sheet.name_positions(ax, np.array([at[level] for level in in_order]), tick_labels)
        ax.set_xlabel(text(labels.name(factor.column)))
        if view.axis.has_thresholds:
            ax.set_title(text(view.axis.title(k)))
    sheet.label_y(options.estimates_title(view))
    return sheet.finish(_notes(view, factor, compare, of_others, labels))


def _points(
    ax: Any,
    at: Floats,
    view: View,
    threshold: int,
    terms: list[int],
    name: str,
    interval_name: str,
    style: dict[str, Any],
) -> None:
    estimate, lower, upper = _intervals(view)[:, threshold, terms]
    point = style | {"linestyle": "none", "markersize": 4, "zorder": 3}
    ax.plot(at, estimate, label=canvas.entry(name), **point)
    ax.vlines(at, lower, upper, style["color"], linewidth=1.1, label=text(interval_name))


def _same_threshold(other: View, view: View, index: int) -> int | None:
    """Which of another fit's columns belongs in a panel. A fit with one belongs in them all."""
    if not other.axis.has_thresholds or (len(other.axis) == 1 and not view.axis.has_thresholds):
        return 0
    if not other.axis.is_like(view.axis):
        raise DyadregError(
            f"This fit is by {view.axis.description} and one in compare by "
            f"{other.axis.description}. Fit both in the same way."
        )
    return other.axis.find(view.axis.labels[index])


def _notes(
    view: View,
    factor: Factor,
    compare: Mapping[str, View],
    of_others: Mapping[str, dict[str, int]],
    labels: Labels,
) -> list[str]:
    sentences = wording.on_units([view, *compare.values()])
    for name, other in compare.items():
        panels = [_same_threshold(other, view, index) for index in range(len(view.axis))]
        if not of_others[name] or set(panels) == {None}:
            sentences.append(f"{name} has none of these estimates.")
            continue
        sentences += wording.on_direction(view, other, name)
        if set(factor.base) & set(of_others[name]):
            sentences.append(f"{name} is measured from another reference level.")
    return sentences


def _positions(names: list[str], order: Sequence[str]) -> Floats:
    """Levels that are numbers stand at their values, and any others side by side in `order`."""
    at = np.array(pd.to_numeric(pd.Series(names), errors="coerce"), float)
    if not np.isfinite(at).all():
        if set(names) <= set(order):
            at = np.array([order.index(name) for name in names])
        return np.argsort(np.argsort(at, kind="stable")).astype(float)
    rising = np.argsort(at)
    steps = np.diff(at[rising])
    if len(steps):
        usual = np.sort(steps)[(len(steps) - 1) // 2]
        excess = np.append(
            0, np.cumsum(np.where(steps > _MOST_STEPS * usual, steps - 2 * usual, 0))
        )
        at[rising] -= excess - excess[len(excess) // 2]  # The middle level keeps its own value.
    return at


def _shortened(labels: list[str]) -> list[str]:
    """Round long fractions to two decimals, or to as many more as keep them apart."""
    for decimals in range(2, 16):
        short = [
            f"{round(float(label), decimals):.15g}" if _FRACTION.fullmatch(label) else label
            for label in labels
        ]
        if len(set(short)) == len(set(labels)):
            break
    return short


def _with_minus(label: str) -> str:
    return f"−{label[1:]}" if label.startswith("-") else label


# --------------------------------------------------------------------------------------------------
# Plots of counterfactual distributions and quantiles, and of their differences.

_BASELINE_SHADE = "#dcdcdc"


def plot_distributions(
    change: CounterfactualView, names: tuple[str, str], options: PlotOptions
) -> Any:
    view, sheet = change.fit, options.sheet(2)
    at, _ = positions(view, options.x)
    _draw_scenarios(sheet, at, change.curves, names, options)
    for ax, title in zip(sheet.axes, ("Distribution", "Difference"), strict=True):
        ax.set_title(title)
        options.label_axis(sheet, ax, view)
    sheet.axes[0].set_ylabel("Share above" if view.model.above else "Share at or below")
    canvas.crosses(sheet.axes[1], at, np.isnan(change.curves[2].estimate), canvas.INK)
    return sheet.finish(facts(wording.on_infinite_threshold(view, drawn=True)))


def plot_quantiles(change: CounterfactualView, names: tuple[str, str], options: PlotOptions) -> Any:
    assert change.quantiles is not None
    sheet = options.sheet(2)
    _draw_scenarios(sheet, change.quantiles, change.curves, names, options)
    both, difference = sheet.axes
    both.set(title="Quantile function", xlabel="Quantile", ylabel=options.outcome(change.fit))
    canvas.spread(both, "y", np.append(change.curves[0].estimate, change.curves[1].estimate))
    difference.set_title("Difference")
    _label_effect(difference, change, options)
    return sheet.finish(_on_effects(change, options))


def plot_effects(change: CounterfactualView, options: PlotOptions) -> Any:
    assert change.quantiles is not None
    sheet = options.sheet(1)
    ax, band = sheet.axes[0], options.level("sup-t band")
    _draw(ax, change.quantiles, change.curves[2], "Quantile effect", band)
    canvas.baseline(ax)
    _label_effect(ax, change, options)
    return sheet.finish(_on_effects(change, options))


def _label_effect(ax: Any, change: CounterfactualView, options: PlotOptions) -> None:
    outcome = options.outcome(change.fit)
    ax.set_xlabel(f"Quantile of {outcome}")
    ax.set_ylabel(f"Effect in {change.unit}" if change.unit else f"Effect on {outcome}")


def _on_effects(change: CounterfactualView, options: PlotOptions) -> list[str]:
    sentences = [_on_zeros(change.zeros, options)] if change.zeros else []
    sentences += facts(change.notes)
    effect = change.curves[2]
    if np.isinf(effect.upper - effect.lower)[np.isfinite(effect.estimate)].any():
        sentences.append("No band is drawn where it passes the grid.")
    return sentences


def _on_zeros(zeros: Curves, options: PlotOptions) -> str:
    before, after, change = (curve.estimate[0] for curve in zeros)
    if np.isnan(change):
        return "The share of zeros has no estimate."
    sentence = (
        f"The share of zeros goes from {before:.3f} to {after:.3f}: a change of {change:.3f} "
        f"({options.level('interval')} {zeros[2].lower[0]:.3f} to {zeros[2].upper[0]:.3f})."
    )
    return sentence.replace(" -", " −")


def _draw_scenarios(
    sheet: Sheet, at: Floats, curves: Curves, names: tuple[str, str], options: PlotOptions
) -> None:
    both, difference = sheet.axes
    _draw(both, at, curves[0], names[0], "", canvas.OTHERS[1], color=_BASELINE_SHADE)
    _draw(both, at, curves[1], names[1], "", alpha=0.8)
    _draw(difference, at, curves[2], "", options.level("simultaneous band"))
    canvas.baseline(difference)


def _draw(
    ax: Any,
    at: Floats,
    curve: Curve,
    name: str,
    band_name: str,
    line: dict[str, Any] | None = None,
    **shade: Any,
) -> None:
    closed = np.isfinite(curve.lower) & np.isfinite(curve.upper) & np.isfinite(curve.estimate)
    lower, upper = (np.where(closed, end, np.nan) for end in (curve.lower, curve.upper))
    canvas.line(ax, at, curve.estimate, name, **line or {})
    canvas.shade(ax, at, lower, upper, band_name, **shade)


# --------------------------------------------------------------------------------------------------
# A Monte Carlo study along the thresholds: a row of panels for each figure, a column a term.

TITLES = {
    "bias": "Mean bias",
    "median_bias": "Median bias",
    "rmse": "RMSE",
    "se_sd": "se/sd",
    "size": "Size",
    "coverage": "Coverage",
}
_RANGES = {"size": (0, 1), "coverage": (0, 1), "rmse": (0, np.inf)}


def plot_study(
    frame: pd.DataFrame,
    figures: Sequence[str],
    term_titles: Mapping[str, str],
    estimators: Mapping[str, Named],
    in_ink: Collection[str],
    options: PlotOptions,
) -> Any:
    """`frame` is by (method, label, term). The methods `in_ink` get the main colour."""
    n_terms, alpha = len(term_titles), options.alpha
    sheet = options.sheet(len(figures) * n_terms, n_terms if n_terms > 1 else None)
    labels = frame.index.unique(1)
    numeric = labels.dtype.kind == "f"
    at = labels.to_numpy(float) if numeric else np.arange(len(labels), dtype=float)
    others = cycle(canvas.OTHERS)
    styles = {
        name: {"color": canvas.INK} if name in in_ink else next(others) for name in estimators
    }
    for panel, (figure, term) in zip(sheet.axes, product(figures, term_titles), strict=True):
        for method, style in styles.items():
            found = frame.xs((method, term), level=("method", "term"))
            values, margin = found[figure].to_numpy(), 2 * found[f"{figure}_mcse"].to_numpy()
            canvas.line(panel, at, values, estimators[method].title, **style)
            limits = _RANGES.get(figure, (-np.inf, np.inf))
            lower, upper = np.clip([values - margin, values + margin], *limits)
            canvas.shade(panel, at, lower, upper, "", color=style["color"], alpha=0.13)
        ideal = {"size": alpha, "coverage": 1 - alpha, "se_sd": 1}.get(figure, 0)
        canvas.baseline(panel, ideal)
        if not numeric:
            sheet.name_positions(panel, at, [text(str(label)) for label in labels])
        elif labels.name == "threshold":
            canvas.spread(panel, "x", at)
        panel.set_title(text(term_titles[term]))
        panel.set(xlabel=str(labels.name).capitalize(), ylabel=TITLES[figure])
    return sheet.finish(["Simulated data. Tinted: two simulation errors on either side."])
