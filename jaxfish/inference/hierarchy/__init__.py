"""Hierarchical fits: several problems, the members of a panel, fitted together under shared priors."""
