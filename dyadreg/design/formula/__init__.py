"""Read a formula and evaluate it.

`splitting.py` splits the text, `algebra.py` expands its right side into terms, `evaluation.py` runs
each expression, and `matrix.py` makes the columns. `expressions.py` ties these together.
"""
