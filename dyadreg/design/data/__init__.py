"""Frames, ids and rows, and their checks."""
