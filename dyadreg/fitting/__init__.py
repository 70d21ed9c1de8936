"""Run an estimator over a grid, and keep its coefficients and their covariance as a record."""
