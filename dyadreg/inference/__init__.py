"""Bands, tests and effects, computed from a fit's coefficients or by repeating the fit."""
