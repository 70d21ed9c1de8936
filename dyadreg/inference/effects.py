"""Fixed effects and predicted probabilities.

They are refitted on request, so that results do not hold a number for each row and threshold.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.design.network.indexing import one_row_each
from dyadreg.design.network.projection import Projection
from dyadreg.design.thresholds import Grid
from dyadreg.estimators.fixed_effects.fit import Solution, at_reported_slopes, solve_in_turn
from dyadreg.estimators.fixed_effects.likelihood import Point
from dyadreg.estimators.problem import Status
from dyadreg.fitting.options import Options
from dyadreg.fitting.run import pose
from dyadreg.runtime.blas import one_blas_thread


@dataclass(frozen=True)
class Source:
    """What it takes to repeat a fit."""

    design: Design
    grid: Grid
    options: Options

    def select(self, places: Ints) -> "Source":
        grid = self.grid
        chosen = Grid(grid.by, grid.labels[places], grid.values[places], grid.cuts[places])
        return replace(self, grid=chosen)


@dataclass(frozen=True)
class Refit:
    """One threshold at its reported slopes. `point` is None where there is no fit."""

    event: Mask
    status: Ints
    solution: Solution | None
    point: Point | None

    def answers(self, shift: Floats) -> bool:
        """Whether every term that `shift` moves has a coefficient."""
        if self.solution is not None and self.point is None or Status.FAILED in self.status:
            return False
        return not shift[self.status != Status.OK].any()

    def probabilities(self, shift: Floats) -> Floats:
        """By graph row. Perfectly predicted rows keep their limit, 0 or 1."""
        if not self.answers(shift):
            return np.full(len(self.event), np.nan)
        values = self.event.astype(float)
        if self.solution is not None and self.point is not None:
            rows = self.solution.rows
            values[rows] = expit(self.point.index + self.solution.theta @ shift[:, rows])
        return values


def refits(source: Source) -> Iterator[Refit]:
    problem = pose(source.design, source.design.events(source.grid), source.options)
    for event, status, solution in solve_in_turn(problem, range(len(problem.events))):
        with one_blas_thread():
            point = at_reported_slopes(problem, event, solution) if solution else None
        yield Refit(event, status, solution, point)


def predict(source: Source, shift: Floats) -> Floats:
    """Sample rows by thresholds."""
    network = source.design.network
    values = np.empty((len(source.design.outcome), len(source.grid.cuts)))
    for k, refit in enumerate(refits(source)):
        values[network.source[network.primary], k] = refit.probabilities(shift)[network.primary]
    return values


def fixed_effects(source: Source) -> tuple[Floats, pd.MultiIndex]:
    """Nodes by thresholds, senders first."""
    design, network = source.design, source.design.network
    graph, columns = network.graph, design.covariates(design.frame)
    raw = np.array([columns[name][network.source] for name in design.terms.names])
    values = np.transpose([_effects(design, raw, refit) for refit in refits(source)])
    sides = [values[: graph.n_senders], values[graph.n_senders :]]
    rows = [graph.start[:-1], one_row_each(graph.receiver, graph.n_receivers)]
    if network.swapped:
        sides, rows = sides[::-1], rows[::-1]

    ids, parts = design.ids, design.parts
    own = network.source[rows[0]]
    if network.kind == "undirected":
        codes = np.where(network.primary[rows[0]], ids.sender[own], ids.receiver[own])
        named = [("node", codes, ids.sender_values, own)]
        sides = [(sides[0] + sides[1]) / 2]
    else:
        other = network.source[rows[1]]
        named = [
            (parts.sender, ids.sender[own], ids.sender_values, own),
            (parts.receiver, ids.receiver[other], ids.receiver_values, other),
        ]
    keys = [
        (side, names[code], *ids.group_values[group])
        for side, codes, names, places in named
        for code, group in zip(codes, ids.group[places], strict=True)
    ]
    return np.vstack(sides), pd.MultiIndex.from_tuples(keys, names=["side", "id", *parts.groups])


def _effects(design: Design, raw: Floats, refit: Refit) -> Floats:
    """The graph's senders and then its receivers, at one threshold."""
    graph, solution, counts = (
        design.network.graph,
        refit.solution,
        np.stack([refit.event, ~refit.event]),
    )
    ones, zeros = np.hstack([graph.sender_sums(counts * 1.0), graph.receiver_sums(counts * 1.0)])
    effects = np.select([zeros == 0, ones == 0], [np.inf, -np.inf], np.nan)
    if solution is None or refit.point is None or not refit.answers(raw[:, solution.rows]):
        return effects
    rows, kept = solution.rows, refit.point.projection.graph
    rest = refit.point.index - (solution.theta / design.terms.scale) @ raw[:, rows]
    found = np.concatenate(Projection(kept, np.ones(len(rows)), solution.component).effects(rest))
    # The formula's receivers average zero in each connected component.
    level = (np.arange(len(found)) < kept.n_senders) == design.network.swapped
    component = solution.component
    means = np.bincount(component, found * level) / np.bincount(component, level)
    nodes = np.unique(graph.sender[rows]), graph.n_senders + np.unique(graph.receiver[rows])
    effects[np.concatenate(nodes)] = found + np.where(level, -1, 1) * means[component]
    return effects
