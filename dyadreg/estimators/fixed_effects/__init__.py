"""The fixed-effects logit and its bias correction."""
