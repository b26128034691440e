"""Full-size measurements. Run one with `make bench B=NAME`; each ends with a line of JSON."""
