"""Signs that a network declared as directed is bipartite or undirected."""

import numpy as np

from dyadreg.arrays import take
from dyadreg.design.network.indexing import Network, agree, repeats
from dyadreg.design.rows import Rows
from dyadreg.vocabulary.notes import Note

# The usual outcome is found from a sample of about this many pairs, to save a full sort.
_SAMPLE_PAIRS = 10_000
# The directions count as copies if they agree in more than this share, which allows a few typos.
_MIRRORED_SHARE = 0.99


def direction_notes(rows: Rows, network: Network) -> list[Note]:
    """Warn if no node has both roles, no pair has both directions, or the two are copies."""
    if not network.any_on_both_sides:
        return [
            Note(
                "No id is both a sender and a receiver.",
                "Check that the two columns use the same codes, or say network='bipartite'.",
            )
        ]
    # Without groups the pairs are known already, but as rows of the graph.
    clusters, source = network.clusters, network.source
    one, other = clusters.forward, clusters.backward
    if clusters.dyad is not None:
        (one, other), source = repeats(rows.ids, unordered=True), np.arange(len(source))
    if len(one) == 0:
        return [
            Note(
                "No pair appears in both directions.",
                "If links have no direction, use network='undirected'.",
            )
        ]
    outcome = rows.values.outcome
    # Rare links agree on almost every pair by being absent, so only the rest is evidence.
    step = max(1, len(one) // _SAMPLE_PAIRS)
    sample = np.sort(outcome[source[one[::step]]])
    is_unusual = take(outcome != sample[len(sample) // 2], source)
    telling = take(is_unusual, one) | take(is_unusual, other)
    one, other = source[one[telling]], source[other[telling]]
    if telling.any() and all(
        agree(column[one], column[other]).mean() > _MIRRORED_SHARE
        for column in (outcome, *rows.values.columns.values())
    ):
        return [
            Note(
                "The outcome and covariates are the same in both directions of a pair, so each "
                "pair counts twice.",
                "Use network='undirected'.",
            )
        ]
    return []
