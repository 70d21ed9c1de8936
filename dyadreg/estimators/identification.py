"""Which terms an information matrix identifies."""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.estimators.problem import Status

# Eigenvalues, as shares of the sums that cancel to give them. Below NULL one is rounding error.
# Below SUSPECT a Newton step is too inexact to prove that a maximum exists.
NULL = 1e-13
SUSPECT = 1e-9


@dataclass(frozen=True)
class Span:
    basis: Floats  # orthonormal columns: the directions in which the likelihood is curved
    identified: Mask
    constant: Mask  # terms with no variation of their own


def span(gram: Floats, scale: float) -> Span:
    """A term is identified when no flat direction of the likelihood moves it."""
    values, vectors = np.linalg.eigh(gram)
    flat = values <= NULL * scale
    basis = vectors[:, ~flat] if flat.any() else np.eye(len(gram))
    identified = np.linalg.norm(vectors[:, flat], axis=1) < 1e-6
    return Span(basis, identified, np.diag(gram) <= NULL * scale)


def statuses(before: Span, after: Span) -> Ints:
    """Each term's status, from the spans before and after separated cases are set aside."""
    return np.select(
        [after.identified, before.constant, ~before.identified],
        [Status.OK, Status.NO_VARIATION, Status.COLLINEAR],
        Status.SEPARATED,
    )
