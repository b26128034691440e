"""The command line: arguments, messages and exit status. No science."""
