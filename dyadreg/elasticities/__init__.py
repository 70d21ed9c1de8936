"""Effects on the outcome, in log points or in its own units, from the conditional likelihood.

With P(y > c) = Λ(π(c)), the *steepness* s = −∂π/∂log c says how fast the log odds fall as the
threshold rises. A conditional quantile that equals c then moves by η = θ/s log points for one unit
of a term. None of this is in the paper; docs/method.md has the derivations.

Start with `whole_path`, which finds the effects at each threshold and turns them into a result.
docs/architecture.md says what the other files do.
"""
