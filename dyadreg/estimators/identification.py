"""Which terms an information matrix identifies."""

from dataclasses import dataclass

import numpy as np

from dyadreg.arrays import Floats, Ints, Mask
from dyadreg.estimators.problem import Status

# Eigenvalues, as shares of the sums that cancel to give them. Below NULL one is rounding error.
# Below SUSPECT a Newton step is too inexact to prove that a maximum exists.
NULL = 1e-13
SUSPECT = 1e-9
# The last search keeps to directions with eigenvalues above NULL, so it gives up only below that.
LAST_FLOOR = NULL / 10

_NEGLIGIBLE = 1e-6  # a term's part in the flat directions, below which they do not move it


@dataclass(frozen=True)
class Identification:
    """The directions and the terms that an information matrix identifies."""

    basis: Floats  # orthonormal columns: the directions in which the likelihood is curved
    identified: Mask  # terms that no flat direction moves
    constant: Mask  # terms along which the likelihood is flat, whatever the other terms do

    def invert(self, gram: Floats) -> Floats:
        """The inverse of `gram` within the curved directions."""
        return self.basis @ np.linalg.solve(self.basis.T @ gram @ self.basis, self.basis.T)


def identify(gram: Floats, scale: float) -> Identification:
    """Split the directions of `gram` into curved and flat ones.

    `scale` is the size of the sums that cancel to give `gram`, which sets its rounding error.
    """
    values, vectors = np.linalg.eigh(gram)
    flat = values <= NULL * scale
    basis = vectors[:, ~flat] if flat.any() else np.eye(len(gram))
    identified = np.linalg.norm(vectors[:, flat], axis=1) < _NEGLIGIBLE
    return Identification(basis, identified, np.diag(gram) <= NULL * scale)


def statuses(before: Identification, after: Identification) -> Ints:
    """Each term's status, from before and after separated cases are set aside."""
    return np.select(
        [after.identified, before.constant, ~before.identified],
        [Status.OK, Status.NO_VARIATION, Status.COLLINEAR],
        Status.SEPARATED,
    )
