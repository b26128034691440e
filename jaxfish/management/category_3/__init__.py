"""ICES's rules for category 3 stocks, which need no model, for advice sheets and for the closed loop."""
