"""Surplus production in continuous time, with random F: the model of SPiCT."""
