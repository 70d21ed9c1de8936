"""The kinds of variance. Everything else asks these descriptions, and never compares a name."""

from collections.abc import Callable
from dataclasses import dataclass

from dyadreg.arrays import Floats
from dyadreg.design.network.indexing import Clusters


@dataclass(frozen=True)
class Variance:
    name: str  # as `cov_type`, and in saved files
    title: str
    meaning: str  # for the message that lists the choices
    # Adds influences, terms by dyads, up to clusters, and may overwrite them. None where the
    # variance is the model's own.
    add_up: Callable[[Clusters, Floats], Floats] | None
    joins_directions: bool = False  # whether i → j and j → i may be correlated

    @property
    def model_based(self) -> bool:
        return self.add_up is None


def _by_dyad(clusters: Clusters, influence: Floats) -> Floats:
    return influence


def _by_pair(clusters: Clusters, influence: Floats) -> Floats:
    for row in influence:
        row[clusters.forward] += row[clusters.backward]
        row[clusters.backward] = 0
    return influence


DYAD = Variance("dyad", "clustered by dyad", "each direction of a pair is a cluster", _by_dyad)
PAIR = Variance("pair", "clustered by pair", "both directions are one", _by_pair, True)
MODEL = Variance("model", "model-based", "the inverse information", None)
VARIANCES = {own.name: own for own in (DYAD, PAIR, MODEL)}
