"""All numba code: the sums over informative quadruples."""
