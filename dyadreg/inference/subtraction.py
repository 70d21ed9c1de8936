"""The influence of a difference of two fits: the difference of theirs, matched by ids."""

import contextlib
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dyadreg.arrays import Floats, Ints
from dyadreg.design.build import Design
from dyadreg.design.clustering import By
from dyadreg.fitting.options import Options
from dyadreg.fitting.refit import Clustered, InfluenceSource, SimulationNoise
from dyadreg.fitting.spill import Spill
from dyadreg.runtime.blas import one_blas_thread


@dataclass(frozen=True)
class SubtractedInfluences:
    """Two fits at the same thresholds, and where each has the terms they share."""

    sources: tuple[InfluenceSource, InfluenceSource]
    terms: tuple[list[int], list[int]]
    transposed: bool  # whether the second formula names the two ids the other way round

    @property
    def options(self) -> Options:
        return self.sources[0].options

    def select(self, indices: Ints) -> "SubtractedInfluences":
        return replace(
            self, sources=(self.sources[0].select(indices), self.sources[1].select(indices))
        )

    @property
    def design(self) -> Design:
        return self.sources[0].design

    def keys(self, by: By) -> pd.Index:
        return _matched(*self.both_keys(by))[0]

    def influences(self, by: By) -> Generator[Floats, None, None]:
        return _subtracted(self.sources, self.terms, self.both_keys(by), by)

    def further_part(self, by: By) -> None:
        """A difference is never subtracted again, which is all that this part is asked for."""

    def covariance(self, by: By, n_thresholds: int) -> Floats:
        """The covariance of the differences, with any further part that either fit has."""
        size = n_thresholds * len(self.terms[0])
        budget = self.options.memory_gb * 1e9
        cov = _gram(self.influences(by), size, len(self.keys(by)), budget)
        one, other = (source.further_part(by) for source in self.sources)
        if one and other and not isinstance(one, SimulationNoise):
            keys = self.both_keys(by, (one, other))
            influences = _subtracted((one, other), self.terms, keys, by)
            return cov + _gram(influences, size, len(_matched(*keys)[0]), budget)
        for part, terms in zip((one, other), self.terms, strict=True):
            if part:
                influences = (influence[terms] for influence in part.influences(by))
                cov += _gram(influences, size, len(part.keys(by)), budget)
        return cov

    def both_keys(
        self, by: By, sources: tuple[Clustered, Clustered] | None = None
    ) -> tuple[pd.Index, pd.Index]:
        """Each fit's clusters, or those of other `sources`, with the second's named alike."""
        one, other = (source.keys(by) for source in sources or self.sources)
        clustering = self.options.clustering(self.design, by)
        return one, clustering.named_alike(self.design.network, other, one, self.transposed)


def _matched(one: pd.Index, other: pd.Index) -> tuple[pd.Index, Ints]:
    """The union of both fits' clusters, the first's leading, and the second's indices in it."""
    indices = one.get_indexer(other)
    new = indices < 0
    indices[new] = len(one) + np.arange(np.count_nonzero(new))
    return (one.append(other[new]) if new.any() else one), indices


def _subtracted(
    sources: tuple[Clustered, Clustered],
    terms: tuple[list[int], list[int]],
    keys: tuple[pd.Index, pd.Index],
    by: By,
) -> Generator[Floats, None, None]:
    """For each threshold, the first fit's influences less the second's; absent ones are zero."""
    union, indices = _matched(*keys)
    first, second = (source.influences(by) for source in sources)
    with contextlib.closing(first), contextlib.closing(second):
        for one, other in zip(first, second, strict=True):
            both = np.zeros((len(terms[0]), len(union)))
            both[:, : one.shape[1]] = one[terms[0]]
            both[:, indices] -= other[terms[1]]
            yield both


def _gram(influences: Iterable[Floats], size: int, n_clusters: int, budget: float) -> Floats:
    """The sum of the clusters' outer products, through the disk if they exceed `budget` bytes."""
    with contextlib.closing(Spill(size, n_clusters, budget)) as held, one_blas_thread():
        for influence in influences:
            held.append(influence)
        return held.gram()
