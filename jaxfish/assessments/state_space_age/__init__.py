"""Numbers and F at age as random states: the model of SAM."""
