"""Summaries, tables and plots. Nothing here does statistics."""
