"""Summaries, tables and plots. They see results as views only, and do no statistics."""
