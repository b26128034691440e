"""An assessment model in the loop: as the estimator, and as the operating model."""
