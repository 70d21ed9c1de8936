"""A fit of this package or of another, as tables and plots read it."""

from dyadreg.errors import DyadregError
from dyadreg.fitting.record import FitResult
from dyadreg.report.foreign import Foreign, read_foreign
from dyadreg.results.base import Results


def read_fit(fit: object) -> FitResult | Foreign:
    if isinstance(fit, Results):
        return fit._record
    if (found := read_foreign(fit)) is None:
        raise DyadregError(
            "A table or a comparison takes fitted results, each of one model, from dyadreg, "
            f"pyfixest or statsmodels; got {type(fit).__name__}."
        )
    return found
