"""The table of a counterfactual's effects."""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats
from dyadreg.design.thresholds import show_label
from dyadreg.fitting.diagnostics import BROKEN, period_notes, too_sparse
from dyadreg.fitting.record import FitResult
from dyadreg.inference.quantile_effects import Curves
from dyadreg.report import wording
from dyadreg.report.labels import Labels
from dyadreg.report.tables import cells
from dyadreg.report.tables.layout import Layout, Row
from dyadreg.report.tables.style import Style

SPARSE_ZEROS = "The network is too sparse to trust the share of zeros."


@dataclass(frozen=True)
class Effects:
    """What a table or a plot of effects shows."""

    record: FitResult
    levels: Floats | None  # of the quantiles; None where the curves are shares at the thresholds
    curves: Curves
    zeros: Curves | None
    in_logs: bool
    alpha: float
    n_chosen: int | None  # the dyads averaged over, if not all
    sparse: str  # a note on the quantiles that the network is too sparse for
    zeros_are_sparse: bool

    @property
    def by_steps(self) -> bool:
        return self.curves[2].se is None

    def notes(self) -> list[str]:
        about = self.record.about
        unit = wording.rows_are(about).lower()
        notes = [f"Over {self.n_chosen:,} of {about.nobs:,} {unit}."] if self.n_chosen else []
        notes += ["Bands take in whole steps of the grid."] * self.by_steps
        if (self.levels is None or self.by_steps) and self.record.path.broken.any():
            notes.append(f"Gaps: {BROKEN}.")
        if self.sparse:
            notes.append(self.sparse)
        elif (self.levels is None or self.by_steps) and too_sparse(self.record).any():
            notes.append("The network is too sparse in places to trust these.")
        return notes + [SPARSE_ZEROS] * self.zeros_are_sparse + period_notes(self.record)


def effects_layout(effects: Effects, names: tuple[str, str], style: Style) -> Layout:
    record, digits, level = effects.record, style.digits, wording.percent(effects.alpha)
    about, labels = record.about, Labels(style.labels, [record])

    def row(title: str, curves: Curves, k: int, shares: bool) -> Row:
        effect = curves[2]
        se = float("nan") if effect.se is None else effect.se[k]
        sides = (
            cells.number(own.estimate[k], digits)
            if shares
            else cells.outcome_value(own.estimate[k])
            for own in curves[:2]
        )
        error = "" if se != se else cells.Number(f"({cells.fixed(se, digits, se)})")
        band = cells.interval(effect.lower[k], effect.upper[k], digits, se)
        return [title, *sides, cells.number(effect.estimate[k], digits, se), error, band]

    if effects.levels is None:
        path = record.path
        titles = [
            f"{path.by.capitalize()} {show_label(own)}" if path.on_axis else "Share linked"
            for own in path.labels
        ]
        notes = [f"{wording.event(record, labels.plain)}, averaged over dyads."]
    else:
        titles = [f"Quantile {show_label(own)}" for own in effects.levels]
        unit = "in log points" if effects.in_logs else "in the same units"
        notes = [f"Quantiles of {labels.plain(about.outcome)}, and their change {unit}."]
        if np.isnan(effects.curves[2].estimate).any():
            notes.append("No estimate at a mass point, or past the thresholds.")
    body = [row(title, effects.curves, k, effects.levels is None) for k, title in enumerate(titles)]
    pointwise = "; that for the share of zeros is pointwise" * bool(effects.zeros)
    notes.append(
        f"The band covers all {'quantiles' if effects.levels is not None else 'rows'} at "
        f"once{pointwise}."
    )
    notes.append(
        f"{about.estimator.title}, with the fixed effects held as they are; variance "
        f"{about.variance.title}."
    )
    notes += wording.panel_notes(about, labels.plain) + effects.notes()
    zeros = [[row("Share of zeros", effects.zeros, 0, True)]] if effects.zeros else []
    header: Row = ["", *names, "Effect", "Std. error", f"{level} band"]
    return Layout([header], [body, *zeros], aligned=True, **style.ends(notes))
