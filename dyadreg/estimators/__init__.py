"""Estimators: binary events in, coefficients and each dyad's influence out."""
