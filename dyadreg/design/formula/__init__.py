"""Reading a formula and evaluating it."""
