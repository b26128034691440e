"""Population processes, as pure array functions."""
