"""Make plots, HTML reports and terminal output from results alone."""
