"""A simulated panel of trade agreements, with pair effects."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from dyadreg.design.build import Design, build_design
from dyadreg.design.data.frame import Frame
from dyadreg.design.thresholds import Events, Grid
from dyadreg.errors import DyadregError, check_count
from dyadreg.runtime.limits import check_memory
from dyadreg.simulate.designs import SimulationDesign
from dyadreg.simulate.trade import countries, flows, share_of_change
from dyadreg.vocabulary.terms import Term

_FORMULA = "trade ~ rta | exporter^year + importer^year + exporter^importer"
# The coefficient's change as trade grows without bound, as a multiple of its value at zero trade.
_FADE = -1.5
_WINDOW = 3  # The column `since` is cut off this many periods either side of an agreement's start.
_ROW_BYTES = 200.0  # This much memory is allowed for each row of the panel.
_LDIST_CENTRE = 4.2  # Log distance enters as a deviation from this, as it does in `gravity`.


class _Panel(SimulationDesign):
    """The design that `panel` returns."""

    def __init__(
        self, n: int, periods: int, thresholds: ArrayLike, coefficient: float, correlation: float
    ) -> None:
        self._settings = int(n), int(periods), float(coefficient), float(correlation)
        self._nodes = int(n)
        values = np.unique(np.asarray(thresholds, float))
        self._grid = Grid.of_values(values)
        self._terms = (Term.plain("rta"),)
        self._params = coefficient * (1 + _FADE * share_of_change(values))[:, None]

    def _frame(self, rng: np.random.Generator) -> pd.DataFrame:
        n, periods, coefficient, correlation = self._settings
        i, j = np.nonzero(~np.eye(n, dtype=bool))
        # The two directions between two countries share one pair number.
        pair = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_inverse=True)[1]
        n_pairs = len(i) // 2
        location = rng.uniform(size=(2, n))
        ldist = np.log(150 * (np.hypot(*(location[:, i] - location[:, j])) + 0.04))

        # Pairs with a high affinity trade more and sign more often, which confounds `rta`.
        affinity = rng.normal(size=n_pairs)
        signs = np.argsort(np.argsort(affinity + rng.normal(size=n_pairs))) >= n_pairs // 2
        start = np.where(signs, rng.integers(1, periods, n_pairs), np.inf)[pair]
        since = np.arange(periods)[:, None] - start
        rta = 1.0 * (since >= 0)

        size = 0.6 * rng.normal(size=(2, 1, n)) + 0.4 * rng.normal(size=(2, periods, n))
        fixed_effects = (
            ldist - _LDIST_CENTRE - 0.7 * affinity[pair] - size[0][:, i] - size[1][:, j] - 0.3
        )

        # A Gaussian AR(1) is mapped to the logistic, so that the model holds in each period.
        normal = rng.normal(size=since.shape)
        for t in range(1, periods):
            normal[t] = correlation * normal[t - 1] + np.sqrt(1 - correlation**2) * normal[t]
        shock = log_ndtr(normal) - log_ndtr(-normal)
        trade = flows(shock - fixed_effects + coefficient * rta, -coefficient * _FADE * rta)
        columns = {
            "exporter": countries(n).take(np.tile(i, periods)),
            "importer": countries(n).take(np.tile(j, periods)),
            "year": np.repeat(2000 + np.arange(periods), len(i)),
            "trade": trade.ravel(),
            "rta": rta.ravel(),
            "since": np.where(signs[pair], since.clip(-_WINDOW, _WINDOW), -1).astype(int).ravel(),
            "ldist": np.tile(ldist, periods),
        }
        return pd.DataFrame(columns)

    def _sample(self, rng: np.random.Generator) -> tuple[Design, Events, Frame]:
        data = Frame(self._frame(rng))
        design = build_design(_FORMULA, data, {}, "directed", False, "raise", False)
        design = replace(design, above=True)
        return design, design.events(self._grid), data

    def _identity(self) -> tuple[Any, ...]:
        return "panel", self._settings, self._grid.labels


def panel(
    n: int,
    periods: int = 6,
    *,
    thresholds: ArrayLike | None = None,
    coefficient: float = 1.0,
    autocorrelation: float = 0.0,
) -> SimulationDesign:
    """A simulated panel of trade with exporter-year, importer-year and pair effects.

    Half the pairs sign an agreement at some time, mostly those that would trade more anyway, so a
    model without pair effects overstates its effect. About a third of the flows are zero.

    ``draw(seed)`` has the columns ``exporter``, ``importer``, ``year``, ``trade``, ``rta``,
    ``ldist`` and ``since``: the periods since the agreement began, cut off at ±3, and −1 for a pair
    that never signs. The agreement acts in full from its first period, and not before.

    Parameters
    ----------
    n, periods : int
        The numbers of countries and of years.
    thresholds : array_like, optional
        The values of trade at which ``params`` gives the truth and `monte_carlo` fits; 0, 5 and 50
        by default.
    coefficient : float
        That of ``rta`` for a flow above zero, from −4 to 4. It is about a third smaller at 50.
    autocorrelation : float
        Of a dyad's shocks from one year to the next. Pair effects assume that it is zero.

    Returns
    -------
    SimulationDesign
        The process, with its true coefficients in ``params``.

    See Also
    --------
    monte_carlo : Fit many draws from a design.
    gravity : Simulated trade in one year.

    Examples
    --------
    >>> design = panel(20, 4)
    >>> design.draw(seed=1).shape
    (1520, 7)
    >>> design.params.round(2).to_numpy().tolist()
    [[1.0, 0.81, 0.63]]
    """
    check_count("n", n, 8)
    check_count("periods", periods, 2)
    check_memory(_ROW_BYTES * n * n * periods, f"A panel of {n:,} countries", "Use a smaller n.")
    if not (isinstance(coefficient, numbers.Real) and -4 <= float(coefficient) <= 4):
        raise DyadregError(f"coefficient must lie between -4 and 4; got {coefficient!r}.")
    if not (isinstance(autocorrelation, numbers.Real) and -1 < float(autocorrelation) < 1):
        raise DyadregError(f"autocorrelation must lie between -1 and 1; got {autocorrelation!r}.")
    values = [0, 5, 50] if thresholds is None else thresholds
    return _Panel(n, periods, values, coefficient, autocorrelation)
