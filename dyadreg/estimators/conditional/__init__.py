"""The conditional estimator: its search, separation and kernels."""
