"""Covariances, bands, tests and counterfactuals, shared by every estimator."""
