"""Threads, Dask, progress and memory limits."""
