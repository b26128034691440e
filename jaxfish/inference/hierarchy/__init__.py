"""Several problems, the members of a panel, fitted together under priors that they share."""
