"""The censored log-likelihood, its derivatives, its maximiser, and its place in PyMC."""
