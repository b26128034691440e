"""Run a study as a closed-loop simulation (MSE), from its keys to an `Evaluation`."""
