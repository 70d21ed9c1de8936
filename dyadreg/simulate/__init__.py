"""Simulated data, and Monte Carlo studies of the estimators."""

from dyadreg.simulate.designs import (
    SimulationDesign,
    calibrated,
    gravity,
    gravity_params,
    panel,
    single_threshold,
)
from dyadreg.simulate.study import MonteCarloResults, monte_carlo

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
