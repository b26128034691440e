"""Stocks by length that are fished, surveyed and managed season by season."""
