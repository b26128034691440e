"""The command line's arguments, messages and exit status. It holds no modelling code."""
