"""Every check of one stock's fit, and its result."""
