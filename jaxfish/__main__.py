"""Run the command line as `python -m jaxfish`."""

from jaxfish.cli.commands import main

main()
