"""Find the estimates that one dyad decides, by refitting without it.

A refit for every dyad is out of reach, so the influences pick the suspects. Nothing is said of an
estimate that a refit has not confirmed. This is ours, and docs/method.md has the reasoning.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
from dyadreg.design.clustering import by_dyad
from dyadreg.design.network.indexing import Network
from dyadreg.estimators.problem import Estimate, Status
from dyadreg.fitting.result import CoefficientPath, FitDiagnostics, Verdict

# A dyad is a suspect from this predicted move in standard errors, or from this influence in the log
# odds of a typical change in the term.
SUSPECT_MOVE, SUSPECT_INFLUENCE = 0.6, 0.2
_MOST_LEVERAGE = 0.95  # Past this the prediction means little, so it is held there.
# A refit costs about its rows times the square of its terms. Those at one threshold may cost this
# much in all, but there is always one.
REFIT_BUDGET = 20_000_000

# From an estimate's index on the axis, the rows to leave out, the estimate with all rows, and each
# term's margin: the move up to which its exact value is not needed. That is infinite for a term
# that is not asked about. Both are on the scale of the design's terms.
RefitWithout = Callable[[int, Ints, Floats, Floats], Estimate]


@dataclass(frozen=True)
class Suspect:
    dyad: int
    terms: Ints  # Those that it may decide.


def suspects_of(design: Design, influence: Floats, se: Floats, to_log_odds: float) -> list[Suspect]:
    """The dyads that may move some term by its `se`, with the likeliest first.

    Leaving out a dyad moves an estimate by about ψ / (1 − h), where ψ is its influence and h is its
    share of the information. That share is about |ψ′x|, with ψ in log odds. It is near 1 if the
    dyad alone keeps a dummy from separation, or has a value far from all others. Close to
    separation that prediction can still fail, so a large influence in log odds is a second measure.
    """
    network, x = design.network, design.terms.x
    dyads = by_dyad(network, influence)
    se = np.where(se > 0, se, np.inf) / network.copies  # Each direction has half of a pair's ψ.
    strong = SUSPECT_INFLUENCE / (design.terms.typical_sizes * abs(to_log_odds) * network.copies)
    least = np.minimum(SUSPECT_MOVE * (1 - _MOST_LEVERAGE) * se, strong)
    is_large = np.zeros(dyads.shape[1], bool)
    for of_term, limit in zip(dyads, least, strict=True):
        is_large |= (of_term > limit) | (of_term < -limit)
    if network.copies > 1:
        is_large[network.clusters.backward] = False
    chosen = np.flatnonzero(is_large)
    if network.clusters.dyad is None:
        leverage = np.einsum("cn,nc->n", influence[:, chosen], x[chosen])
    else:
        leverage = by_dyad(network, np.einsum("cn,nc->n", influence, x)[None])[0, chosen]
    leverage = np.minimum(np.abs(leverage) * to_log_odds * network.copies, _MOST_LEVERAGE)
    influences = dyads[:, chosen]
    # Each of the two measures is scaled so that a dyad is a suspect from 1, or from −1.
    predicted_moves = influences / (SUSPECT_MOVE * se[:, None] * (1 - leverage))
    measures = predicted_moves, influences / strong[:, None]

    # The four dyads of one quadruple often score alike. So each term has at most four suspects: the
    # dyad that raises it most and the one that lowers it most, by each measure.
    found: list[tuple[float, int, int]] = []
    for measure, direction in product(measures if len(chosen) else (), (1, -1)):
        worst = (direction * measure).argmax(axis=1)
        for term, index in enumerate(worst.tolist()):
            if (size := direction * measure[term, index]) > 1:
                found.append((size, int(chosen[index]), term))
    terms_of: dict[int, list[int]] = {}
    for _, dyad, term in sorted(found, reverse=True):
        terms_of.setdefault(dyad, []).append(term)
    return [Suspect(dyad, np.unique(terms)) for dyad, terms in terms_of.items()]


def with_verdicts(
    design: Design,
    path: CoefficientPath,
    diagnostics: FitDiagnostics,
    suspects: list[list[Suspect]],
    refit: RefitWithout,
) -> FitDiagnostics:
    """Refit without each threshold's suspects, until a term is found to move or has none left."""
    verdicts, without = diagnostics.verdict.copy(), diagnostics.without_dyad.copy()
    names, se = diagnostics.deciding_dyad.astype(object), path.se
    for k, of_threshold in enumerate(suspects):
        n_allowed = max(REFIT_BUDGET // (design.terms.x.size * len(path.terms)), 1)
        for suspect in of_threshold:
            is_open = path.usable[k] & (verdicts[k] != Verdict.DECIDED)
            if not len(terms := suspect.terms[is_open[suspect.terms]]):
                continue
            if (n_allowed := n_allowed - 1) < 0:
                verdicts[k, terms] = Verdict.UNCHECKED
                continue
            rows = _rows_of(design.network, suspect.dyad)
            margins = np.full(len(path.terms), np.inf)
            margins[terms] = (se[k] * design.terms.scale)[terms]
            found = refit(k, rows, path.params[k] * design.terms.scale, margins)
            values, status = found.params / design.terms.scale, found.status
            # A search that failed shows neither a move nor that there is no estimate.
            has_failed = (status == Status.FAILED) | (
                (status == Status.OK) & ~np.bool_(found.converged)
            )
            verdicts[k, terms[has_failed[terms]]] = Verdict.UNCHECKED
            has_moved = ~has_failed & ~(np.abs(values - path.params[k]) <= se[k])
            moved = terms[has_moved[terms]]
            verdicts[k, moved], without[k, moved] = Verdict.DECIDED, values[moved]
            names[k, moved] = design.describe_dyad(rows)
    return replace(
        diagnostics,
        verdict=verdicts,
        with_dyad=np.where(verdicts == Verdict.DECIDED, path.params, np.nan),
        without_dyad=without,
        deciding_dyad=names.astype(str),
    )


def _rows_of(network: Network, dyad: int) -> Ints:
    """All its periods, and in an undirected network both directions."""
    clusters, dyads = network.clusters, np.array([dyad])
    if network.copies > 1:
        dyads = np.append(dyads, clusters.backward[clusters.forward == dyad])
    return (
        np.sort(dyads) if clusters.dyad is None else np.flatnonzero(np.isin(clusters.dyad, dyads))
    )
