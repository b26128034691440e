"""Plots, the HTML report and terminal output, from results alone."""
