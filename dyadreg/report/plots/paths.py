"""Plots of coefficient paths, their differences and ratios, and of sparsity."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from dyadreg.errors import DyadregError
from dyadreg.fitting.diagnostics import diagnostics, gap_notes
from dyadreg.fitting.path import normal_critical
from dyadreg.fitting.record import Record
from dyadreg.report import wording
from dyadreg.report.plots import canvas
from dyadreg.report.plots.canvas import Canvas, text


@dataclass(frozen=True)
class Look:
    x: str | None
    labels: Mapping[str, str] | None
    alpha: float
    ax: Any

    def names(self, record: Record, terms: list[str]) -> list[str]:
        return [text(name) for name in wording.relabel(self.labels, [record], terms)]

    def label_axis(self, ax: Any, record: Record) -> None:
        outcome = wording.relabel(self.labels, [record], [record.about.outcome])[0]
        canvas.label_axis(ax, record, self.x, outcome)

    def gaps(self, record: Record, terms: list[str]) -> list[str]:
        return gap_notes(
            wording.relabelled(record, self.labels), record.path.locate_terms(terms), False
        )


def plot_bands(
    record: Record, band: pd.DataFrame, quantity: str, look: Look,
    compare: Mapping[str, Record], name: str,
) -> Any:  # fmt: skip
    """One panel a term, for the rows of `conf_band` or `differences`."""
    terms = list(band.index.unique("term"))
    shown = record.select(np.array([record.path.locate(k) for k in band.index.unique(0)]))
    (at, kind), titles = canvas.positions(shown, look.x), look.names(record, terms)
    margin, level = normal_critical(look.alpha), wording.percent(look.alpha)
    others = {title: _overlay(other, shown, kind) for title, other in compare.items()}
    sheet = Canvas(len(terms), look.ax)
    for ax, term, title in zip(sheet.axes, terms, titles, strict=True):
        own = band.xs(term, level="term")
        estimate, se = own["estimate"].to_numpy(), own["se"].to_numpy()
        canvas.line(ax, at, estimate, name, zorder=3)
        for (other_name, other), style in zip(compare.items(), cycle(canvas.OTHERS)):
            if term in other.path.terms:
                t = other.path.terms.index(term)
                values = np.where(other.path.usable[:, t], other.path.params[:, t], np.nan)
                canvas.line(ax, others[other_name], values, other_name, **style)
                canvas.crosses(ax, others[other_name], other.path.broken, style["color"])
        canvas.crosses(ax, at, shown.path.broken, canvas.INK)
        canvas.shade(
            ax, at, own["lower"].to_numpy(), own["upper"].to_numpy(), f"{level} sup-t band"
        )
        canvas.dashes(ax, at, estimate - margin * se, estimate + margin * se, f"{level} pointwise")
        canvas.zero_line(ax)
        ax.set_title(title)
        look.label_axis(ax, shown)
        if not sheet.own or ax.get_subplotspec().is_first_col():
            ax.set_ylabel(quantity)
    notes = look.gaps(record, terms)
    for title, other in compare.items():
        if shared := [term for term in terms if term in other.path.terms]:
            notes += [f"{title}: {note}" for note in look.gaps(other, shared)]
    if not np.isfinite(at).all():
        notes += wording.infinite_notes(shown, drawn=True)
    return sheet.finish(notes)


def _overlay(other: Record, main: Record, kind: str) -> Any:
    if other.path.by == "link":
        raise DyadregError("compare takes distribution-regression results, not a logit's.")
    if not other.path.on_axis:
        raise DyadregError("compare takes results across thresholds, not a pooled fit's.")
    at, other_kind = canvas.positions(other, "quantile" if kind == "quantile" else "threshold")
    if other_kind != kind or (
        kind == "category" and not np.array_equal(other.measures.values, main.measures.values)
    ):
        raise DyadregError("These fits' thresholds do not share an axis; use x='quantile'.")
    return at


def plot_ratio(record: Record, ratio: pd.DataFrame, terms: list[str], look: Look) -> Any:
    at, title = canvas.positions(record, look.x)[0], " / ".join(look.names(record, terms))
    sheet, level = Canvas(1, look.ax), wording.percent(look.alpha)
    ax, bounded = sheet.axes[0], ratio["bounded"].to_numpy()
    estimate, lower, upper = (ratio[c].to_numpy() for c in ("estimate", "lower", "upper"))
    # Where the denominator may be zero, a line would run through the pole.
    canvas.line(ax, at, np.where(bounded, estimate, np.nan), "Ratio")
    least, most = (np.where(bounded, end, np.nan) for end in (lower, upper))
    canvas.shade(ax, at, least, most, f"{level} Fieller interval")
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
    return sheet.finish(notes)


def plot_sparsity(record: Record, look: Look) -> Any:
    at, table = canvas.positions(record, look.x)[0], diagnostics(record)
    sheet = Canvas(2, look.ax)

    def positive(name: str) -> Any:
        return table[name].where(table[name] > 0).to_numpy(float)

    counts, rates = sheet.axes
    canvas.line(counts, at, positive("n_quadruples"), "")
    canvas.line(rates, at, positive("n_times_p"), "n·p")
    canvas.line(rates, at, positive("root_n_tail"), "√n × smaller tail share", **canvas.OTHERS[0])
    counts.set_title("Informative quadruples")
    rates.set_title("Sparsity measures")
    for ax in sheet.axes:
        if table["n_quadruples"].any():
            ax.set_yscale("log")
        look.label_axis(ax, record)
    return sheet.finish(look.gaps(record, list(record.path.terms)))


def plot_coefficients(record: Record, terms: list[int], look: Look) -> Any:
    """One threshold's coefficients as points with intervals."""
    path, names = record.path, [record.path.terms[t] for t in terms]
    titles, known = look.names(record, names), np.where(path.usable[0, terms], 1, np.nan)
    lower, upper = (end[0, terms] * known for end in path.interval(look.alpha))
    sheet, rows = Canvas(1, look.ax), np.arange(len(terms))
    ax, level = sheet.axes[0], wording.percent(look.alpha)
    ax.plot(
        path.params[0, terms] * known, rows, "o", color=canvas.INK, markersize=4, label="Estimate"
    )
    ax.hlines(rows, lower, upper, color=canvas.INK, linewidth=1.2, label=f"{level} interval")
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(rows, titles)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.set_xlabel("Coefficient")
    return sheet.finish(look.gaps(record, names))
