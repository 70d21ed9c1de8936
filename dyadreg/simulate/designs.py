"""Designs from which to draw simulated data."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, log_ndtr

from dyadreg.arrays import Floats, Seed
from dyadreg.design.build import Design, build_design
from dyadreg.design.data.columns import Frame
from dyadreg.design.groups import grid_for
from dyadreg.design.thresholds import LINK, Events, Grid
from dyadreg.errors import DyadregError, check_choice, check_count, warn
from dyadreg.estimators.problem import Status
from dyadreg.fitting.options import Options
from dyadreg.fitting.refit import FitInputs, refits
from dyadreg.inference.bands import generator
from dyadreg.models import DistReg, Logit
from dyadreg.results.docstrings import fill_docstring
from dyadreg.runtime.limits import check_memory
from dyadreg.vocabulary.notes import warn_each
from dyadreg.vocabulary.terms import Term

# --------------------------------------------------------------------------------------------------
# Simulated trade data that follows the model exactly at every threshold.
#
# With t = log(1 + c) and a(t) = t / (t + HALF), P(trade ≤ c) = Λ(x′θ(t) + effects + SLOPE · t),
# where θ(t) = START + a(t) · CHANGE. Covariates enter as deviations small enough that this rises in
# t. Λ is the logistic distribution function, and the fixed effects are one for each exporter and
# importer. A default fit is of P(trade > c), so its coefficients are −θ.

_TERMS = ["ldist", "legal", "border", "language", "religion"]
_START = np.array([1.0, -0.2, 0.3, -0.5, -0.4])  # the coefficients at zero trade
_CHANGE = np.array([0.8, -1.4, -1.4, 0.0, 0.0])  # what they gain as trade grows without bound
_CENTRE = np.array([4.2, 0, 0, 0, 0])  # the covariates enter as deviations from this
_HALF = 12.0  # the t at which half of that change has happened
_SLOPE = 0.8
_BORDER_SHARE = 0.06  # the nearest pairs, which share a border
_PAIR_BYTES = 200.0  # the memory allowed for each ordered pair


def gravity(n: int = 100, *, seed: Seed = 0) -> pd.DataFrame:
    """Simulated trade between `n` countries, with about half the flows zero.

    The coefficients of ``ldist``, ``legal`` and ``border`` vary over the distribution, and those
    of ``language`` and ``religion`` do not. `gravity_params` gives their true values.

    Parameters
    ----------
    n : int
        The number of countries.
    seed : int, numpy.random.Generator or None
        For the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each ordered pair: ``exporter``, ``importer``, ``trade`` and the five
        covariates, named as in `datasets.load_trade`.

    See Also
    --------
    gravity_params : The true coefficients at any thresholds.
    dyadreg.datasets.load_trade : The real data that this imitates.

    Examples
    --------
    >>> gravity(30, seed=1).shape
    (870, 8)
    """
    check_count("n", n, 4)
    check_memory(_PAIR_BYTES * n * n, f"A network of {n:,} countries", "Use a smaller n.")
    rng = generator(seed)
    i, j = np.nonzero(~np.eye(n, dtype=bool))

    # Countries lie in the unit square, and each has one of three legal systems, one of four
    # languages, and a share of its people in a common religion.
    location = rng.uniform(size=(2, n))
    law = rng.integers(3, size=n)
    language = rng.integers(4, size=n)
    religion = rng.beta(0.6, 0.9, n)
    distance = np.hypot(*(location[:, i] - location[:, j]))
    ldist = np.log(150 * (distance + 0.04))
    border = distance < np.quantile(distance, _BORDER_SHARE)
    x = np.stack(
        [
            ldist,
            law[i] == law[j],
            border,
            language[i] == language[j],
            religion[i] * religion[j],
        ],
        axis=1,
    )

    # Large countries trade more in both roles, which lowers P(trade ≤ c).
    size = rng.normal(size=n)
    size -= size.mean()
    importer_noise = rng.normal(scale=0.3, size=n)
    fixed_effects = 0.3 - size[i] - 0.8 * size[j] + importer_noise[j]

    gap = rng.logistic(size=len(i)) - fixed_effects - (x - _CENTRE) @ _START
    trade = flows(gap, (x - _CENTRE) @ _CHANGE)
    names = countries(n)
    columns = {"exporter": names.take(i), "importer": names.take(j), "trade": trade}
    return pd.DataFrame(columns | dict(zip(_TERMS, x.T, strict=True)))


def countries(n: int) -> pd.Index:
    """Names such as C001 to C100, padded so that they sort in order."""
    digits = len(str(n))
    return pd.Index([f"C{k + 1:0{digits}d}" for k in range(n)])


def flows(gap: Floats, tilt: Floats) -> Floats:
    """The trade at which the model's index reaches each pair's logistic shock.

    `gap` is the shock less the index at zero trade, and `tilt` is x′CHANGE. A gap below zero means
    no trade. Otherwise t is the positive root of gap = SLOPE · t + tilt · a(t), a quadratic.
    """
    gap = np.maximum(gap, 0)
    linear = _SLOPE * _HALF + tilt - gap
    root = np.sqrt(linear**2 + 4 * _SLOPE * _HALF * gap)
    return np.expm1(2 * gap * _HALF / (root + linear))


def share_of_change(thresholds: ArrayLike) -> Floats:
    """a(t) at these values of trade: the share of their change that the coefficients have made."""
    values = np.atleast_1d(np.asarray(thresholds, float))
    if values.ndim != 1 or not np.all((values >= 0) & np.isfinite(values)):
        raise DyadregError("thresholds must be a flat list of values of trade, zero or above.")
    t = np.log1p(values)
    return t / (t + _HALF)


def gravity_params(thresholds: ArrayLike) -> pd.DataFrame:
    """The true coefficients behind `gravity`, with the signs of a default fit.

    Parameters
    ----------
    thresholds : array_like
        Values of trade, such as a fit's ``diagnostics["threshold"]``, whose labels are kept.

    Returns
    -------
    pandas.DataFrame
        Terms by thresholds, like ``params``.

    See Also
    --------
    gravity : The simulated data that has these coefficients.

    Examples
    --------
    >>> float(gravity_params([0, 1000]).loc["ldist", 0])
    -1.0
    """
    params = -(_START[:, None] + _CHANGE[:, None] * share_of_change(thresholds))
    values = np.atleast_1d(np.asarray(thresholds, float))
    columns = thresholds.index if isinstance(thresholds, pd.Series) else values
    return pd.DataFrame(params, pd.Index(_TERMS, name="term"), columns)


# --------------------------------------------------------------------------------------------------
# The paper's Monte Carlo designs.

# `calibrated` warns if constant coefficients move an event's share by more than this.
_SHARE_TOLERANCE = 0.03


class SimulationDesign(ABC):
    """A process with known coefficients, for `monte_carlo`.

    Made by `single_threshold`, `calibrated` and `panel`.
    """

    _grid: Grid
    _terms: tuple[Term, ...]
    _params: Floats  # The true coefficients are held as thresholds by terms.
    _nodes: int  # This counts the senders or the receivers, whichever are fewer.
    # The paper approximates the share of the rarer outcome for one design only.
    _tail_share: float | None = None

    @property
    def params(self) -> pd.DataFrame:
        """The true coefficients, terms by thresholds."""
        terms = pd.Index([term.name for term in self._terms], name="term")
        return pd.DataFrame(self._params.T.copy(), terms, self._grid.axis.index())

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        """Simulate one data set.

        Parameters
        ----------
        seed : int, numpy.random.Generator or None
            The seed of the random draws.

        Returns
        -------
        pandas.DataFrame
            The ids and covariates, with the outcome or with a 0/1 column for each event.

        See Also
        --------
        dyadreg.simulate.monte_carlo : Fit many draws from a design.
        """
        return self._frame(generator(seed))

    @abstractmethod
    def _frame(self, rng: np.random.Generator) -> pd.DataFrame:
        """Draw one data set, as the user sees it."""

    @abstractmethod
    def _sample(self, rng: np.random.Generator) -> tuple[Design, Events, Frame]:
        """The same draw as `_frame`, ready for an estimator, and the data to cluster by."""

    @abstractmethod
    def _identity(self) -> tuple[Any, ...]:
        """What tells this design from any other, for a checkpoint."""


class _SingleThreshold(SimulationDesign):
    """The design that `single_threshold` returns: fixed effects, with new covariates each draw."""

    def __init__(self, fixed_effects: Floats, theta: float) -> None:
        self._fixed_effects = fixed_effects
        self._nodes = len(fixed_effects)
        self._tail_share = float(np.mean(np.exp(-np.abs(fixed_effects))) ** 2)
        self._grid = LINK
        self._terms = (Term.plain("x"),)
        self._params = np.array([[theta]])

    def _frame(self, rng: np.random.Generator) -> pd.DataFrame:
        fixed_effects = self._fixed_effects
        i, j = np.nonzero(~np.eye(len(fixed_effects), dtype=bool))
        location = rng.beta(2, 2, len(fixed_effects))
        x = -np.abs(location[i] - location[j])
        link = x * self._params[0, 0] + fixed_effects[i] + fixed_effects[j] >= rng.logistic(
            size=len(i)
        )
        return pd.DataFrame({"sender": i, "receiver": j, "link": link.astype(int), "x": x})

    def _sample(self, rng: np.random.Generator) -> tuple[Design, Events, Frame]:
        frame = self._frame(rng)
        # The outcome is a stand-in, so that a draw with no variation counts as a failed fit.
        stand_in = Frame(frame.assign(link=np.arange(len(frame))))
        formula = "link ~ x | sender + receiver"
        design = build_design(formula, stand_in, {}, "directed", False, "raise", False)
        links = frame["link"].to_numpy(float)[design.network.source]
        return design, Events(links, LINK.cuts, True), stand_in

    def _identity(self) -> tuple[Any, ...]:
        return self._fixed_effects, self._params


class _Calibrated(SimulationDesign):
    """The design that `calibrated` returns: the user's network, with new shocks each draw."""

    def __init__(self, model: DistReg | Logit, grid: Grid, params: Floats, index: Floats) -> None:
        self._design = design = model._design
        self._data = model._data
        self._index = index  # The logit's index is held as thresholds by sample rows.
        self._nodes = min(design.network.n_senders, design.network.n_receivers)
        self._grid = grid
        self._terms = design.terms.kept
        self._params = params

    def _happens(self, rng: np.random.Generator) -> Any:
        """Draw whether each event happens, as thresholds by sample rows."""
        return self._index + rng.logistic(size=self._index.shape[1]) >= 0

    def _frame(self, rng: np.random.Generator) -> pd.DataFrame:
        frame = self._design.with_ids(self._design.expressions.covariate_columns)
        side = "above" if self._design.above else "below"
        grid = self._grid
        names = [f"{side}_{k}" for k in grid.labels] if grid.axis.has_thresholds else ["link"]
        return frame.assign(**dict(zip(names, self._happens(rng).astype(int), strict=True)))

    def _sample(self, rng: np.random.Generator) -> tuple[Design, Events, Frame]:
        # Events are values at or below a cut, so a miss is coded 1 and the cuts are zero.
        misses = ~self._happens(rng)[:, self._design.network.source]
        return self._design, Events(misses, np.zeros(len(misses))), self._data

    def _identity(self) -> tuple[Any, ...]:
        # Rounding lets a checkpoint resume on a machine whose last digits differ.
        # Adding zero turns -0.0 into 0.0 for the same reason.
        names = self._design.terms.names
        return names, self._grid.labels, self._params.round(6) + 0.0, self._index.shape


@fill_docstring
def single_threshold(
    n: int,
    g: float | Callable[[int], float] = 0.0,
    *,
    heterogeneity: str = "uniform",
    tail: str = "right",
) -> SimulationDesign:
    """The paper's link-formation design, after Jochmans (2018).

    A link forms where xθ + α_i + α_j exceeds a logistic shock, with x = −|u_i − u_j| and u drawn
    from Beta(2, 2) in each replication. The fixed effects are spread from 0 to ±g.

    Parameters
    ----------
    n : int
        The number of nodes.
    g : float or callable
        The largest fixed effect's size, or a function of `n` such as ``np.log``. Larger is sparser.
    heterogeneity : {"uniform", "beta"}
        Effects evenly spaced, or at the quantiles of Beta(0.5, 0.5).
    tail : {"right", "left"}
        Right: θ = −1 and positive fixed effects, so few pairs lack a link. Left: the reverse.

    Returns
    -------
    SimulationDesign
        The process, with its true coefficients in ``params``.

    See Also
    --------
    monte_carlo : Fit many draws from a design.

    References
    ----------
    {szini}

    Jochmans (2018).

    Examples
    --------
    >>> single_threshold(25, np.log).draw(seed=1).columns.tolist()
    ['sender', 'receiver', 'link', 'x']
    """
    check_count("n", n, 4)
    check_choice("heterogeneity", heterogeneity, ("uniform", "beta"))
    check_choice("tail", tail, ("right", "left"))
    size = g(n) if callable(g) else g
    if not (isinstance(size, numbers.Real) and 0 <= size < np.inf):
        raise DyadregError(f"g must be zero or positive, and tail sets its sign; got {size!r}.")
    spacing = np.linspace(1, 0, n)
    sign = 1.0 if tail == "right" else -1.0
    if heterogeneity == "beta":
        spacing = np.sin(np.pi / 2 * spacing) ** 2
    return _SingleThreshold(sign * float(size) * spacing, -sign)


@fill_docstring
def calibrated(
    model: DistReg | Logit,
    quantiles: ArrayLike | None = None,
    *,
    thresholds: ArrayLike | None = None,
    coefficients: str = "varying",
    within_groups: bool = False,
) -> SimulationDesign:
    """The paper's design calibrated to your own data.

    The truth is the fixed-effects logit at each threshold. A replication keeps the covariates and
    draws one logistic shock a row for all thresholds, so its events need not nest. Rows that the
    logit predicts perfectly keep their event. All shocks are independent, even a dyad's over
    the years, so the estimates vary less than in real data whose flows persist.

    Parameters
    ----------
    model : DistReg or Logit
        The model on your data.
    {quantiles}
    {thresholds}
    coefficients : {"varying", "constant"}
        Each threshold's own slopes, or the first threshold's throughout, with the same fixed
        effects. Holding them constant moves the shares of the events, the more so the further a
        covariate's mean is from zero; centre the covariates to keep them.
    {within_groups}

    Returns
    -------
    SimulationDesign
        The process, with its true coefficients in ``params``.

    See Also
    --------
    monte_carlo : Fit many draws from a design.

    References
    ----------
    {szini}
    """
    check_choice("coefficients", coefficients, ("varying", "constant"))
    if not isinstance(model, DistReg | Logit):
        raise DyadregError("calibrated takes a model from distreg or logit, before it is fitted.")
    design = model._design
    grid = LINK
    if isinstance(model, DistReg):
        grid = grid_for(design, quantiles, thresholds, within_groups)
    elif quantiles is not None or thresholds is not None or within_groups:
        raise DyadregError("A logit model has one event, and takes no grid.")
    warn_each(grid.notes)

    network = design.network
    slopes = []
    index = np.empty((len(grid.cuts), len(design.outcome)))
    for k, refit in enumerate(refits(FitInputs(design, grid, Options("mle", "dyad")))):
        if refit.solution is None or refit.point is None or refit.status.any():
            missing = [
                t for t, s in zip(design.terms.names, refit.status, strict=True) if s != Status.OK
            ]
            raise DyadregError(
                f"The fixed-effects logit has no estimate of {', '.join(missing) or 'any term'} at "
                f"{grid.axis.name} {grid.labels[k]}, so there is no truth to simulate from. "
                "Leave out that threshold or term."
            )
        # An infinite index makes a perfectly predicted row keep its event in every draw.
        row_index = np.where(refit.event, np.inf, -np.inf)
        row_index[refit.solution.rows] = refit.point.index
        index[k, network.source[network.primary]] = row_index[network.primary]
        slopes.append(refit.solution.theta / design.terms.scale)
    params = np.array(slopes)
    if coefficients == "constant":
        columns = design.covariates(design.frame)
        before = expit(index).mean(axis=1)
        index += (params[0] - params) @ np.array([columns[name] for name in design.terms.names])
        after = expit(index).mean(axis=1)
        moves = np.abs(after - before)
        k = int(moves.argmax())
        if moves[k] > _SHARE_TOLERANCE:
            warn(
                f"Constant coefficients move the share with the event at {grid.axis.name} "
                f"{grid.labels[k]} from {before[k]:.2f} to {after[k]:.2f}. Centre the covariates "
                "to keep your sparsity."
            )
        params = np.tile(params[0], (len(params), 1))
    return _Calibrated(model, replace(grid, notes=()), params, index)


# --------------------------------------------------------------------------------------------------
# A simulated panel of trade agreements, with pair effects.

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
