"""An event study: the terms of i() against their levels."""

from typing import Any

import numpy as np
import pandas as pd

from dyadreg.design.thresholds import show_label
from dyadreg.errors import DyadregError, suggest
from dyadreg.fitting.record import FitResult
from dyadreg.report.labels import Labels
from dyadreg.report.plots import canvas, ticks
from dyadreg.report.plots.canvas import Canvas, text
from dyadreg.report.plots.look import PlotOptions
from dyadreg.report.plots.paths import quantity


def levels_of(record: FitResult, factor: str | None) -> tuple[str, dict[str, str], list[str]]:
    """The column inside one i(), its terms by level, and its reference levels."""
    patterns = {name: own for name, own in record.about.references.items() if "::" in name}
    if not patterns:
        raise DyadregError("An event study needs a term such as i(since, ref=-1) in the formula.")
    names = {own.replace("::{}", ""): own for own in patterns}
    found = [own for name, own in names.items() if factor in (None, name)]
    found = found or [own for own in patterns if own.partition("::")[0] == factor]
    if len(found) != 1:
        raise DyadregError(f"Say which i() to plot. {suggest(factor or '', names)}")
    column, _, after = found[0].partition("::{}")
    own = [t for t in record.path.terms if t.startswith(f"{column}::") and t.endswith(after)]
    levels = {term[len(column) + 2 : len(term) - len(after)]: term for term in own}
    levels = {level: term for level, term in levels.items() if ":" not in level}
    if not levels:
        raise DyadregError(f"No level of {column} has an estimate here.")
    return column, levels, patterns[found[0]]


def plot_levels(
    record: FitResult, column: str, levels: dict[str, str], references: list[str],
    bands: list[pd.DataFrame] | None, look: PlotOptions,
) -> Any:  # fmt: skip
    """One panel a threshold."""
    path, labels, names = record.path, Labels(look.labels, [record]), [*references, *levels]
    at = pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
    numeric = bool(np.isfinite(at).all()) and np.ptp(at) < 50 * len(at)  # −1000 may mean "never"
    patterns = (name for name in record.about.levels if name.startswith(f"{column}::"))
    order = record.about.levels.get(next(patterns, ""), [])
    if not numeric and set(names) <= set(order):
        at = np.array([order.index(name) for name in names])
    if not numeric:
        at = np.argsort(np.argsort(at, kind="stable")).astype(float)
    base, rest = np.split(at, [len(references)])
    places, sheet = path.locate_terms(list(levels.values())), Canvas(len(path.labels), look.ax)
    known = np.where(path.usable[:, places], 1, np.nan)
    values, lower, upper = (
        own[:, places] * known for own in (path.params, *path.interval(look.alpha))
    )
    for k, ax in enumerate(sheet.axes):
        ax.plot(rest, values[k], "o", color=canvas.INK, markersize=4, label="Estimate", zorder=3)
        if len(base):
            ax.plot(
                base,
                0 * base,
                "o",
                color=canvas.INK,
                mfc="white",
                markersize=4,
                label="Reference",
                zorder=3,
            )
        ax.vlines(
            rest, lower[k], upper[k], canvas.INK, linewidth=1.1, label=text(look.level("pointwise"))
        )
        if bands:
            ends = bands[k]["lower"], bands[k]["upper"]
            ax.vlines(
                rest,
                *ends,
                canvas.SHADE,
                linewidth=5,
                zorder=1,
                label=text(look.level("sup-t band")),
            )
        canvas.zero_line(ax)
        rising = np.argsort(at)
        ticks.categories(
            ax,
            at[rising],
            [text(labels(names[n]).replace("-", "−", names[n][0] == "-")) for n in rising],
        )
        ax.set_xlabel(text(labels(column)))
        if path.on_axis:
            ax.set_title(text(f"{path.by.capitalize()} {show_label(path.labels[k])}"))
    sheet.label_y(text(quantity(record)))
    lost = [name for name in record.about.omitted if name.startswith(f"{column}::")]
    notes = [
        f"Left out as absorbed or collinear, and so also a reference: {', '.join(lost)}."
    ] * bool(lost)
    return sheet.finish(notes + look.gaps(record, list(levels.values())))
