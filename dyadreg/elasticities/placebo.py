"""The elasticities that the data would show if the outcome's mean had one elasticity.

Small flows are noisier than large ones, so effects on quantiles vary with size even then. This is
ours, and docs/method.md has the reasoning. The steps are:

1. Fit PPML, for the slopes β, the means μ and each row's influence on β.
2. Shuffle y/μ among rows with nearly the same μ, and multiply by μ again.
3. Estimate the elasticities of each such draw at the same thresholds, and take their mean.
4. That mean is nearly a multiple of β, so give it β's influences times that multiple, and add the
   noise of the draws.
"""

import contextlib
from collections.abc import Generator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.design.build import Design
from dyadreg.design.clustering import By
from dyadreg.elasticities.handoffs import ElasticityProblem
from dyadreg.elasticities.whole_path import ElasticityInputs
from dyadreg.elasticities.windows import PILE, Recorded
from dyadreg.errors import DyadregError
from dyadreg.estimators.fixed_effects.poisson import PoissonFit, fit_poisson
from dyadreg.estimators.problem import Status
from dyadreg.fitting.options import Options
from dyadreg.fitting.refit import Derived, FitInputs, SimulationNoise
from dyadreg.fitting.result import FitResult
from dyadreg.runtime.limits import check_memory
from dyadreg.runtime.parallel import one_blas_thread
from dyadreg.runtime.progress import progress_bar
from dyadreg.vocabulary.estimands import PLACEBO_ROWS_PER_FIXED_EFFECT, Placebo
from dyadreg.vocabulary.notes import Note, NoteKind

BIN_ROWS = 500
_POISSON_COLUMNS = 5, 10  # The numbers that PPML holds for each row: for each term, and besides.


@dataclass(frozen=True)
class PlaceboInfluences(Derived[FitInputs]):
    """PPML's influences, which each threshold takes some multiple of."""

    of_slopes: Floats  # Terms by the graph's rows, in the terms' own units.
    multiples: Floats  # By threshold.
    noise: Floats  # Thresholds by terms by draws: each draw's influence on their mean.
    groups_used: Mask  # Those of the elasticities, so that both are aggregated alike.

    def select(self, indices: Ints) -> "PlaceboInfluences":
        chosen = self.multiples[indices], self.noise[indices], self.groups_used[indices]
        return PlaceboInfluences(self.inputs, self.of_slopes, *chosen)

    def by_cluster(self, by: By | None = None) -> Floats:
        clustering = self.options.clustering(self.design, by)
        clustering = replace(clustering, of_quadruples=False, adjusts=False)
        return clustering.add_up(self.design.network, self.of_slopes)

    def influences(self, by: By) -> Generator[Floats, None, None]:
        sums = self.by_cluster(by)
        return (multiple * sums for multiple in self.multiples)

    def further_part(self, by: By) -> SimulationNoise:
        return SimulationNoise(self.noise)


def placebo(
    effects: FitResult, source: ElasticityInputs, n_draws: int, rng: np.random.Generator
) -> tuple[FitResult, PlaceboInfluences]:
    """The placebo for these elasticities, and what it takes to give its influences."""
    design, scale = source.design, source.design.terms.scale
    if not source.in_logs:
        raise DyadregError(
            "The placebo asks whether the mean has one elasticity, so it needs an amount, with "
            "effects in log points. Fit the amount or its plain log, and use scale='log'."
        )
    problem = source.problem()
    _check_ppml_serves(problem)
    poisson = _poisson(design, problem)
    draws, n_quadruples, reasons = _draws(source, problem, poisson.means, n_draws, rng)

    # A mean over the few draws that happen to have an estimate would be a selected one.
    has_draw = np.isfinite(draws)
    counts = has_draw.sum(axis=-1)
    is_known = (counts >= max(n_draws / 2, 2)) & np.isfinite(poisson.slopes)
    counts = np.maximum(counts, 2)
    means = np.where(is_known, np.nansum(draws, axis=-1) / counts, np.nan)
    noise = np.nan_to_num(draws - means[..., None]) / np.sqrt(counts * (counts - 1))[..., None]
    multiples = _multiples(means, np.square(noise).sum(axis=-1), poisson.slopes)
    influences = PlaceboInfluences(
        source.inputs,
        poisson.influence / scale[:, None],
        multiples,
        noise / scale[:, None],
        source.groups_used,
    )

    sums, by_draw = influences.by_cluster(), influences.noise.reshape(-1, n_draws)
    cov = np.kron(np.outer(multiples, multiples), sums @ sums.T) + by_draw @ by_draw.T
    known = np.where(is_known, 1, np.nan)
    path = replace(
        effects.path,
        params=means / scale,
        cov=cov * np.outer(known, known),
        converged=is_known.any(axis=1),
    )
    reasons = np.where(np.isfinite(poisson.slopes), reasons, Status.SEPARATED)
    diagnostics = replace(
        effects.fit.diagnostics.without_judgements(),
        status=np.where(is_known, Status.OK, reasons).astype(np.int8),
        n_quadruples=n_quadruples,
        n_informative_rows=np.full(len(means), -1),
    )
    fact = (
        f"The placebo is the mean of {n_draws} simulated data sets, which have PPML's means and "
        "the data's noise."
    )
    notes = (Note(fact, kind=NoteKind.ASSUMPTION),)
    fit = replace(effects.fit, diagnostics=diagnostics)
    return FitResult(Placebo(True), path, (fit,), effects.sample, notes), influences


def _check_ppml_serves(problem: ElasticityProblem) -> None:
    """Refuse data whose true means PPML's are a poor stand-in for."""
    graph, recorded, outcome = problem.graph, problem.windows.recorded, problem.windows.outcome
    rows_each = graph.n_rows / sum(int(codes.max()) + 1 for codes in graph.codes)
    if graph.pair_effect is not None or rows_each < PLACEBO_ROWS_PER_FIXED_EFFECT:
        cause = f"only {rows_each:.1f} rows for each fixed effect"
        remedy = "Report the path as a description of quantiles, with no claim about the mean."
        if graph.pair_effect is not None:
            cause, remedy = "pair effects", "Make the placebo for the model without them."
        raise DyadregError(
            f"There is no placebo with {cause}: PPML's means then take up part of the noise, and a "
            f"test against it rejects too often. {remedy}"
        )
    # The largest counts may be tied by chance, but are then rarer than those just below them.
    caps = graph.by_row(np.where(recorded.is_capped, recorded.most, np.inf))
    n_coded = np.count_nonzero(outcome >= caps) // problem.network.copies
    n_next = recorded.counts[recorded.values.searchsorted(recorded.most.max()) - 1]
    if n_coded > n_next:
        raise DyadregError(
            f"There is no placebo under a top code, which {n_coded:,} outcomes have: PPML then "
            "understates effects on the mean. If the largest outcomes are measured, say so, as in "
            "elasticities(recorded=(least, None))."
        )


def _poisson(design: Design, problem: ElasticityProblem) -> PoissonFit:
    outcome, (n_rows, n_terms) = problem.windows.outcome, problem.x.shape
    if not np.isfinite(outcome).all():
        raise DyadregError(
            f"The outcome {design.expressions.outcome} is infinite in some rows, so it has no mean "
            "for the placebo to match."
        )
    per_term, besides = _POISSON_COLUMNS
    check_memory(
        8.0 * n_rows * (per_term * n_terms + besides),
        f"PPML on {n_rows:,} rows",
        "Use fewer rows or terms.",
    )
    try:
        with one_blas_thread():
            return fit_poisson(problem.graph, problem.x, outcome)
    except np.linalg.LinAlgError as error:
        raise DyadregError(
            f"The placebo starts from PPML, whose search failed on these data ({error}). Look for "
            "a term with a few extreme values, or one that only zeros have."
        ) from None


def _draws(
    source: ElasticityInputs,
    problem: ElasticityProblem,
    means: Floats,
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[Floats, Ints, Ints]:
    """The effects as thresholds by terms by draws, the mean number of quadruples at each threshold,
    and a reason for each cell that some draw lacks."""
    options = source.options
    # The draws' dyads are independent, whatever the data's are.
    plain = Options("cmle", "dyad", options.kernel, options.n_jobs, False, options.maxiter)
    source = replace(source, inputs=replace(source.inputs, options=plain))
    shuffling = Shuffling(source.design, problem.windows.outcome, means, problem.windows.recorded)
    shape = len(problem.events), problem.x.shape[1]
    found, n_quadruples = np.empty((*shape, n_draws)), np.zeros(shape[0])
    reasons = np.full(shape, Status.FAILED)
    with progress_bar(n_draws, "draw", options.progress, title="Placebo") as bar, one_blas_thread():
        for draw in range(n_draws):
            drawn = source.problem(shuffling.draw(rng), problem.windows)
            with contextlib.closing(source.estimates(drawn)) as running:
                for k, one in enumerate(running):
                    found[k, :, draw] = np.where(one.is_usable, one.estimate.params, np.nan)
                    n_quadruples[k] += one.n_strict / source.design.network.copies / n_draws
                    status = one.estimate.status
                    reasons[k] = np.where(status == Status.OK, reasons[k], status)
            bar.update()
    if source.averaged is not None:  # A pooled effect is a mean over the same thresholds.
        totals = np.where(source.averaged[..., None], found, 0).sum(axis=0, keepdims=True)
        counts = source.averaged.sum(axis=0)
        found = totals / np.where(counts > 0, counts, np.nan)[:, None]
        n_quadruples = n_quadruples[source.averaged.any(axis=1)].sum(keepdims=True)
        reasons = reasons.max(axis=0, keepdims=True)
    return found, n_quadruples.round().astype(np.int64), reasons


def _multiples(means: Floats, variances: Floats, slopes: Floats) -> Floats:
    """By threshold, the least-squares m in means ≈ m β, with each term weighted by its precision.

    One more observation says that m is 1, which decides only where no slope stands out of the
    noise.
    """
    weighted = np.nan_to_num(slopes / np.where(variances > 0, variances, np.nan))
    return (1 + np.nansum(weighted * means, axis=1)) / (1 + np.nansum(weighted * slopes, axis=1))


class Shuffling:
    """Draws of the outcome whose means are PPML's, and whose zeros and noise are the data's."""

    def __init__(self, design: Design, outcome: Floats, means: Floats, recorded: Recorded) -> None:
        self.design = design
        self.recorded = recorded
        graph = design.network.graph
        # An undirected pair is drawn once, and a row with a mean of zero never.
        rows = np.flatnonzero(design.network.primary & (means > 0))
        group = graph.group[graph.sender[rows]].astype(np.int64)
        group[np.bincount(group)[group] < 2 * BIN_ROWS] = -1  # Small groups share their bins.
        # Rounding errors must not decide the order of equal means, or a recoding would change it.
        order = np.lexsort((np.log(means[rows] / means.max()).round(5), group))
        self.rows = rows = rows[order]  # Of the graph, bin by bin.
        sizes = np.unique(group, return_counts=True)[1]
        starts = [
            np.linspace(end - size, end, max(round(size / BIN_ROWS), 1), endpoint=False, dtype=int)
            for size, end in zip(sizes, sizes.cumsum(), strict=True)
        ]
        self.bin_edges = edges = np.append(np.concatenate(starts), len(rows))
        self.ratios = outcome[rows] / means[rows]  # They get a mean of 1 in each bin.
        of_bins = np.add.reduceat(self.ratios, edges[:-1]) / np.diff(edges)
        self.ratios /= np.repeat(np.where(of_bins > 0, of_bins, 1), np.diff(edges))
        self.means = means[rows]

    def draw(self, rng: np.random.Generator) -> Floats:
        """An outcome for each row of the sample."""
        network, recorded, ratios = self.design.network, self.recorded, self.ratios.copy()
        for start, stop in pairwise(self.bin_edges.tolist()):
            rng.shuffle(ratios[start:stop])
        values = self.means * ratios
        if recorded.are_whole_numbers:
            values = np.floor(values + rng.random(len(values)))  # This rounding keeps the mean.
        group = network.graph.group[network.graph.sender[self.rows]]
        if recorded.counts[0] >= PILE:  # The least value stands for all that are not measured.
            values[values < recorded.least[group]] = recorded.values[0]
        is_coded = recorded.is_capped[group] & (values > recorded.most[group])
        values[is_coded] = recorded.top_codes()[group[is_coded]]
        outcome = np.zeros(len(self.design.ids.group))
        outcome[network.source[self.rows]] = values
        return outcome
