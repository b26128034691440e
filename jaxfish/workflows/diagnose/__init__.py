"""Run the diagnostics of one stock's fit, and hold their result."""
