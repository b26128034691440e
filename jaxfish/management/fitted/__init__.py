"""Assessment models in a closed loop, as the estimator and as the operating model."""
