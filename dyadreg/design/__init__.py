"""From a formula and a frame to screened rows, a network index and thresholds.

Start with `build.py`, which runs the steps in order. `data/` reads columns and ids, `formula/`
evaluates expressions, `rows.py` uses both to choose the sample, `network/` indexes it, and
`checks.py` looks for users' mistakes.
"""
