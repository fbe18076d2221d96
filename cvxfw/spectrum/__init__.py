"""The lowest eigenpairs of a gradient, and sound lower bounds on them."""
