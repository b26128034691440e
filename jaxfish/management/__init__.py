"""Management procedures in closed loop: the parts, the loop that joins them, and its metrics."""
