"""Plots of coefficient paths, their differences and ratios, and of sparsity."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats
from dyadreg.errors import DyadregError
from dyadreg.fitting.diagnostics import diagnostics
from dyadreg.fitting.path import normal_critical
from dyadreg.fitting.record import FitResult
from dyadreg.report import wording
from dyadreg.report.escaping import Latex
from dyadreg.report.foreign import Foreign
from dyadreg.report.labels import term_key
from dyadreg.report.plots import canvas, ticks
from dyadreg.report.plots.canvas import Canvas, text
from dyadreg.report.plots.look import PlotOptions, positions

Compared = Mapping[str, FitResult | Foreign]


def quantity(record: FitResult) -> str:
    """The vertical axis's title."""
    about = record.about
    chance = "P(link)" if record.path.by == "link" else f"P(y {wording.relation(about)} c)"
    name = "Effect on" if about.average_effects else "Coefficient in"
    if about.minus:  # "Difference in P" would read as one of probabilities
        return f"Difference of {'effects' if about.average_effects else 'coefficients'}"
    return f"{name} {chance}"


def plot_bands(
    record: FitResult,
    band: pd.DataFrame,
    title: str,
    look: PlotOptions,
    compare: Compared,
    name: str,
) -> Any:
    """One panel a term, for rows like those of `conf_band`; without its ends, there is no band."""
    terms = list(band.index.unique("term"))
    shown = record.select(np.array([record.path.locate(k) for k in band.index.unique(0)]))
    (at, kind), margin, banded = (
        positions(shown, look.x),
        normal_critical(look.alpha),
        "lower" in band,
    )
    others = {other_name: _overlay(other, shown, kind) for other_name, other in compare.items()}
    sheet = Canvas(len(terms), look.ax)
    for ax, term, heading in zip(sheet.axes, terms, look.names(record, terms), strict=True):
        own = band.xs(term, level="term")
        estimate, se = own["estimate"].to_numpy(), own["se"].to_numpy()
        canvas.line(ax, at, estimate, name, zorder=3)
        if banded:
            canvas.shade(
                ax, at, own["lower"].to_numpy(), own["upper"].to_numpy(), look.level("sup-t band")
            )
        pointwise = canvas.dashes if banded else canvas.shade
        pointwise(ax, at, estimate - margin * se, estimate + margin * se, look.level("pointwise"))
        for (other_name, other), style in zip(compare.items(), cycle(canvas.OTHERS)):
            _draw_other(ax, others[other_name], other, term, other_name, look.alpha, style, banded)
        canvas.crosses(ax, at, shown.path.broken, canvas.INK)
        canvas.zero_line(ax)
        ax.set_title(heading)
        look.label_axis(ax, shown)
    sheet.label_y(text(title))
    notes = look.gaps(record, terms) + _compared_notes(record, terms, compare, look)
    if not np.isfinite(at).all():
        notes += wording.infinite_notes(shown, drawn=True)
    return sheet.finish(notes)


def _overlay(other: FitResult | Foreign, main: FitResult, kind: str) -> Floats | None:
    """Where another fit's thresholds lie, or None for one number across the whole panel."""
    if isinstance(other, Foreign) or other.about.pooled_over:
        return None
    if other.path.by == "link":
        raise DyadregError("compare takes distribution-regression results, not a logit's.")
    at, other_kind = positions(other, "quantile" if kind == "quantile" else "threshold")
    if other_kind != kind or (
        kind == "category" and not np.array_equal(other.measures.values, main.measures.values)
    ):
        raise DyadregError("These fits' thresholds do not share an axis; use x='quantile'.")
    return at


def _place(other: FitResult | Foreign, term: str) -> int | None:
    keys = [*map(term_key, other.terms if isinstance(other, Foreign) else other.path.terms)]
    return keys.index(term_key(term)) if term_key(term) in keys else None


def _draw_other(
    ax: Any, at: Floats | None, other: FitResult | Foreign, term: str, name: str, alpha: float,
    style: dict[str, Any], banded: bool,
) -> None:  # fmt: skip
    if (place := _place(other, term)) is None:
        return
    if isinstance(other, Foreign):
        values, (lower, upper) = other.params[[place]], other.interval(alpha)[place, :, None]
    else:
        known = np.where(other.path.usable[:, place], 1, np.nan)
        values, lower, upper = (
            own[:, place] * known for own in (other.path.params, *other.path.interval(alpha))
        )
    if at is not None:
        canvas.line(ax, at, values, name, **style)
        if banded:  # a tint on top of the band would hide its edge
            canvas.dashes(
                ax, at, lower, upper, "", color=style["color"], linestyle="-", linewidth=0.4
            )
        else:
            canvas.shade(ax, at, lower, upper, "", color=style["color"], alpha=0.13)
        if isinstance(other, FitResult):
            canvas.crosses(ax, at, other.path.broken, style["color"])
    elif np.isfinite(values[0]):
        ax.axhline(values[0], linewidth=1.3, label=canvas.entry(name), **style | {"marker": None})
        ax.axhspan(lower[0], upper[0], color=style["color"], alpha=0.12, linewidth=0, zorder=1.5)


def _compared_notes(
    record: FitResult, terms: list[str], compare: Compared, look: PlotOptions
) -> list[str]:
    notes = ["A tint or thin lines in a fit's colour show its pointwise intervals."] * bool(compare)
    notes += wording.unit_notes(
        [own.estimator for own in compare.values() if isinstance(own, Foreign)]
    )
    for name, other in compare.items():
        shared = [place for term in terms if (place := _place(other, term)) is not None]
        if not shared:
            notes.append(f"{name} has none of these terms.")
        elif (isinstance(other, Foreign) or other.about.above) != record.about.above:
            notes.append(
                f"Signs run opposite ways: in {name}, positive means a "
                f"{'lower' if record.about.above else 'higher'} outcome."
            )
        if shared and isinstance(other, FitResult):
            gaps = look.gaps(other, [other.path.terms[place] for place in shared])
            notes += [f"{name}: {note}" for note in gaps]
    return notes


def plot_ratio(record: FitResult, ratio: pd.DataFrame, terms: list[str], look: PlotOptions) -> Any:
    at, title = positions(record, look.x)[0], " / ".join(look.names(record, terms))
    sheet = Canvas(1, look.ax)
    ax, bounded = sheet.axes[0], ratio["bounded"].to_numpy()
    estimate, lower, upper = (ratio[c].to_numpy() for c in ("estimate", "lower", "upper"))
    # Where the denominator may be zero, a line would run through the pole.
    canvas.line(ax, at, np.where(bounded, estimate, np.nan), "Ratio")
    least, most = (np.where(bounded, end, np.nan) for end in (lower, upper))
    canvas.shade(ax, at, least, most, look.level("Fieller interval"))
    canvas.zero_line(ax)
    notes = look.gaps(record, terms)
    if bounded.any():
        # Intervals about to become unbounded would flatten everything else.
        usual = 3 * np.median((upper - lower)[bounded])
        low, high = min(estimate[bounded].min() - usual, 0), max(estimate[bounded].max() + usual, 0)
        if lower[bounded].min() < low or upper[bounded].max() > high:
            ax.set_ylim(max(low, ax.get_ylim()[0]), min(high, ax.get_ylim()[1]))
            notes.append("The widest intervals run off the axis.")
    if (unbounded := np.isinf(upper)).any():
        place = {"transform": ax.get_xaxis_transform(), "label": "Interval unbounded"}
        ax.plot(at[unbounded], np.full(unbounded.sum(), 0.03), "k|", markersize=6, **place)
    ax.set_ylabel(title)
    look.label_axis(ax, record)
    return sheet.finish(notes, "No bounded interval")


def plot_sparsity(record: FitResult, look: PlotOptions) -> Any:
    at, table = positions(record, look.x)[0], diagnostics(record)
    sheet = Canvas(2, look.ax)

    def positive(name: str) -> Any:
        return table[name].where(table[name] > 0).to_numpy(float)

    counts, rates = sheet.axes
    canvas.line(counts, at, positive("n_quadruples"), "")
    canvas.line(rates, at, positive("n_times_p"), "n·p")
    canvas.line(
        rates,
        at,
        positive("root_n_tail"),
        Latex(r"$\sqrt{n}\,\times$ smaller tail share"),
        **canvas.OTHERS[0],
    )
    counts.set_title("Informative quadruples")
    rates.set_title("Sparsity measures")
    for ax in sheet.axes:
        ticks.spread(ax, "y", np.concatenate([own.get_ydata() for own in ax.lines]))
        look.label_axis(ax, record)
    return sheet.finish(look.gaps(record, list(record.path.terms)))


def plot_coefficients(record: FitResult, terms: list[int], look: PlotOptions) -> Any:
    """One threshold's coefficients as points with intervals."""
    path, names = record.path, [record.path.terms[t] for t in terms]
    titles, known = look.names(record, names), np.where(path.usable[0, terms], 1, np.nan)
    lower, upper = (end[0, terms] * known for end in path.interval(look.alpha))
    sheet, rows = Canvas(1, look.ax), np.arange(len(terms))
    ax = sheet.axes[0]
    ax.plot(
        path.params[0, terms] * known, rows, "o", color=canvas.INK, markersize=4, label="Estimate"
    )
    ax.hlines(
        rows, lower, upper, color=canvas.INK, linewidth=1.2, label=text(look.level("interval"))
    )
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(rows, titles)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.set_xlabel(text(quantity(record)))
    return sheet.finish(look.gaps(record, names))
