"""The arguments of `fit`, checked."""

import numbers
from dataclasses import dataclass

from dyadreg.errors import DyadregError, check_choice, check_count
from dyadreg.estimators.catalogue import ESTIMATORS, Estimator
from dyadreg.fitting.variances import DYAD, PAIR, VARIANCES, Variance
from dyadreg.runtime import parallel


@dataclass(frozen=True)
class Options:
    """How to fit: the estimator, the kind of variance, and the resources to use."""

    method: str = "cmle"
    cov_type: str | None = None
    kernel: str = "auto"
    n_jobs: int = -1
    progress: bool | None = None
    maxiter: int = 100
    memory_gb: float = 1.0
    pooled: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, tuple(ESTIMATORS))
        if self.cov_type not in (None, *VARIANCES):
            choices = ", ".join(f"{kind.name!r} ({kind.meaning})" for kind in VARIANCES.values())
            raise DyadregError(
                f"cov_type must be one of {choices}; got {self.cov_type!r}. For clustering "
                "by sender, by receiver or two-way, use 'node', which allows for all of them."
            )
        check_choice("kernel", self.kernel, ("auto", "direct", "cubic"))
        check_choice("progress", self.progress, (None, True, False))
        check_count("maxiter", self.maxiter)
        parallel.check_jobs(self.n_jobs)
        if not (isinstance(self.memory_gb, numbers.Real) and self.memory_gb > 0):
            raise DyadregError(f"memory_gb must be a positive number; got {self.memory_gb!r}.")
        if self.asked.model_based and not self.estimator.has_effects:
            raise DyadregError(
                "cov_type='model' needs method='mle' or 'bc'. Quadruples share dyads, so the "
                "conditional likelihood's own variance is far too small."
            )
        if self.pooled and self.estimator.pool is None:
            raise DyadregError(
                f"One slope for all thresholds is not offered for {self.estimator.phrase}. Use "
                "method='cmle', which leaves the effects free at each threshold."
            )

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.method]

    @property
    def asked(self) -> Variance:
        """The kind of variance that the user asked for, before the network is known."""
        return VARIANCES[self.cov_type] if self.cov_type else DYAD

    def variance(self, network: str) -> Variance:
        """The kind of variance to use. In an undirected network a dyad is a pair."""
        return PAIR if network == "undirected" and self.asked is DYAD else self.asked
