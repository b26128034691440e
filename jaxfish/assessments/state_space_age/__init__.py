"""The state-space age model, in which numbers and F at age are random effects, as in SAM."""
