"""The steps of each command, from a checked study to its result."""
