"""Simulated data, and Monte Carlo studies of the estimators."""

from dyadreg.simulate.agreements import panel
from dyadreg.simulate.designs import SimulationDesign, calibrated, single_threshold
from dyadreg.simulate.runner import monte_carlo
from dyadreg.simulate.study import MonteCarloResults
from dyadreg.simulate.trade import gravity, gravity_params

__all__ = [
    "MonteCarloResults",
    "SimulationDesign",
    "calibrated",
    "gravity",
    "gravity_params",
    "monte_carlo",
    "panel",
    "single_threshold",
]
