"""The graph of observed dyads, and the terms on it."""
