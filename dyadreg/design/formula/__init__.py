"""Read a formula and evaluate it.

`parse.py` reads the text, `evaluate.py` runs each expression with the help of `functions.py`, and
`matrix.py` makes the columns. `expressions.py` ties these together.
"""
