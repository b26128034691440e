"""A study as a closed loop: from its keys to an `Evaluation`."""
