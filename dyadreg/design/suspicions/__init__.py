"""Guesses that the data or the formula is not what the user meant.

Each guess gives a note and changes no number. Checks that are made while an expression is evaluated
are in `formula/`, and those that refuse data are in `data/`.
"""
