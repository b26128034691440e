"""JABBA: a Bayesian state-space production model, with that program's settings and priors."""
