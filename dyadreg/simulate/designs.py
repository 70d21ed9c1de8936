"""The paper's Monte Carlo designs."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from dyadreg.arrays import Floats, Seed
from dyadreg.design.build import Design, build_design
from dyadreg.design.data.frame import Frame
from dyadreg.design.groups import grid_for
from dyadreg.design.thresholds import LINK, Events, Grid
from dyadreg.errors import DyadregError, check_choice, check_count, warn
from dyadreg.estimators.problem import Status
from dyadreg.fitting.options import Options
from dyadreg.fitting.refit import FitInputs, refits
from dyadreg.inference.supt import generator
from dyadreg.models import DistReg, Logit
from dyadreg.results.docstrings import fill_docstring
from dyadreg.vocabulary.axes import Link
from dyadreg.vocabulary.notes import warn_each
from dyadreg.vocabulary.terms import Term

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
        names = (
            ["link"]
            if isinstance(self._grid.axis, Link)
            else [f"{side}_{k}" for k in self._grid.labels]
        )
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
