"""Functions of a path: bands, tests and effects."""
